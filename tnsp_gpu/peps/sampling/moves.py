"""Moving the chains: every bond in turn draws its two spins anew, given all the others.

The table of a bond's amplitudes costs little more than one of them, so this heat bath does the
work of an exchange, a flip of either spin and a flip of both at once.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.peps.sampling.boundary import Boundary, boundaries_ahead
from tnsp_gpu.peps.sampling.single_layer import CHAIN, Batch, Lines, chainwise
from tnsp_gpu.peps.sampling.strip import FIRST, SECOND, strips
from tnsp_gpu.tensor import Tensor, stack
from tnsp_gpu.tensor.dtypes import real_dtype

_FLOOR = 1e-30  # a chain among zero amplitudes wanders until it finds others


def reachable(phys_dim: int, keeps_sz: bool) -> NDArray[np.bool_]:
    """Which states of a pair may follow which."""
    totals = np.add.outer(np.arange(phys_dim), np.arange(phys_dim)).ravel()
    return np.asarray(np.equal.outer(totals, totals) | (not keeps_sz))


def move(batch: Batch, waits: NDArray[Any], keeps_sz: bool) -> tuple[Tensor, list[Boundary]]:
    """Visit every bond. Returns how many visits changed each chain, and the boundaries to the left.

    `waits` are exponential random numbers, for each chain, bond and state of the pair. The state
    with the least wait / |amplitude|² wins, which happens with the right probability.
    """
    lattice, node = batch.layer.lattice, batch.layer.nodes[0]
    d, device, real = node.dim("phys"), node.device, real_dtype(node.dtype)
    speeds = np.maximum(waits, _FLOOR).transpose(1, 2, 0) ** -0.5
    noise = Tensor(speeds.astype(real, order="C"), ("visit", "pair", CHAIN), device=device)
    allowed = Tensor(reachable(d, keeps_sz), ("pair", "now"), dtype=real, device=device)
    numbers, firsts, seconds = (
        Tensor(values, "pair", device=device)
        for values in (np.arange(d * d), *np.divmod(np.arange(d * d), d))
    )

    before: list[Tensor] = []
    after: list[Tensor] = []
    for lines in (Lines.rows(lattice), Lines.columns(lattice)):
        behind = []
        for strip in strips(batch, lines, boundaries_ahead(batch, lines)):
            if lines.forth == "right":
                behind.append(strip.behind)
            for position, (start,), (end,) in strip.cuts():
                first, second = strip.lines[0][position : position + 2]
                before.append(batch.spins[first] * d + batch.spins[second])
                table = chainwise(start, end).permute(FIRST, SECOND, CHAIN)
                moduli = abs(table.fuse((FIRST, SECOND), "pair")) + _FLOOR
                race = (
                    noise.select({"visit": len(after)}) * moduli * allowed.take("now", before[-1])
                )
                winner = numbers.where(race >= race.max("pair")).max("pair")
                batch.spins[first] = firsts.take("pair", winner)
                batch.spins[second] = seconds.take("pair", winner)
                after.append(winner)
    changed = abs(stack(after, "visit") - stack(before, "visit")) > 0
    return changed.sum("visit"), behind


def flip(batch: Batch, waits: NDArray[Any]) -> None:
    """Let each chain race against itself with all spins flipped. `waits` are as for one bond.

    No local move crosses between the two orientations of an ordered state.
    """
    node = batch.layer.nodes[0]
    own, log_own = batch.spins, _log_modulus(batch)
    batch.spins = [node.dim("phys") - 1 - spin for spin in own]
    logs = np.log(np.maximum(waits[:, :2], _FLOOR, dtype=float))
    noise = Tensor((logs[:, 1] - logs[:, 0]) / 2, CHAIN, device=node.device)
    stays = log_own + noise >= _log_modulus(batch)
    batch.spins = [old.where(stays, new) for old, new in zip(own, batch.spins, strict=True)]


def _log_modulus(batch: Batch) -> Tensor:
    rows = Lines.rows(batch.layer.lattice)
    return next(strips(batch, rows, boundaries_ahead(batch, rows))).amplitude()[1]
