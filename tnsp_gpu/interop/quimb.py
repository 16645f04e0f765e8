"""Finite PEPS and MPS to and from quimb, which is imported only when it is needed."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from itertools import pairwise
from typing import Any, TypeAlias

from tnsp_gpu.mps import MPS, PeriodicMPS
from tnsp_gpu.mps.site_order import Line
from tnsp_gpu.networks import State
from tnsp_gpu.peps import PEPS, PESS
from tnsp_gpu.physics import Lattice
from tnsp_gpu.tensor import Tensor

_Pair: TypeAlias = tuple[int, int]
_Link: TypeAlias = tuple[int, str, int, str]  # a site and its leg, at either end


def to_quimb(state: State) -> Any:
    """A copy of `state.tensors()` on the host, as a quimb network.

    An MPS in site order becomes a `MatrixProductState`, and a PEPS on the square lattice a `PEPS`
    with sites (row, column). Any other becomes a `TensorNetworkGenVector` with our site numbers.
    """
    if not isinstance(state, MPS | PeriodicMPS | PEPS | PESS):
        raise TypeError(f"quimb takes a PEPS, PESS or pure MPS, not {type(state).__name__}")
    lattice = state.lattice
    if lattice.is_infinite:
        raise ValueError(f"quimb takes a state on a finite lattice, not on {lattice}")
    if state.sector is not None:
        raise ValueError(
            f"this state is its network projected on Sz = {state.sector:g}, which quimb cannot "
            "express; dataclasses.replace(state, sector=None) is the network alone"
        )
    qtn, sites = _quimb(), range(lattice.site_count)
    is_line = isinstance(state, MPS | PeriodicMPS) and not state._line.by_columns
    is_grid = isinstance(state, PEPS) and lattice.kind == "square"
    bonds: dict[str | None, str] = defaultdict(qtn.rand_uuid)  # quimb expects them to be unique
    tensors = []
    for site, tensor in zip(sites, state.tensors(), strict=True):
        row, column, _ = lattice.position(site)
        label = f"{row},{column}" if is_grid else str(site)
        tags = [f"I{label}", *([f"X{row}", f"Y{column}"] if is_grid else [])]
        indices = [*(bonds[name] for name in tensor.names[:-1]), f"k{label}"]
        tensors.append(qtn.Tensor(tensor.numpy(), indices, tags))
    network = qtn.TensorNetwork(tensors)
    if is_grid:
        rows, columns = lattice.shape
        ids = {"site_tag_id": "I{},{}", "site_ind_id": "k{},{}"}
        return network.view_as_(
            qtn.PEPS, Lx=rows, Ly=columns, x_tag_id="X{}", y_tag_id="Y{}", **ids
        )
    ids = {"site_tag_id": "I{}", "site_ind_id": "k{}"}
    if is_line:
        cyclic = isinstance(state, PeriodicMPS)
        return network.view_as_(qtn.MatrixProductState, L=len(sites), cyclic=cyclic, **ids)
    return network.view_as_(qtn.TensorNetworkGenVector, sites=tuple(sites), **ids)


def from_quimb(
    network: Any, lattice: Lattice | None = None, *, device: str | None = None
) -> MPS | PeriodicMPS | PEPS:
    """A copy of a quimb state with one tensor for each site, its `exponent` included.

    Its sites, in order, become those of `lattice`. By default that is the chain, the square
    lattice or the graph that its bonds form.
    """
    qtn = _quimb()
    if not isinstance(network, qtn.TensorNetworkGenVector):
        raise TypeError(
            "expected a quimb MatrixProductState, PEPS or TensorNetworkGenVector, "
            f"not {type(network).__name__}"
        )
    sites = list(network.gen_site_coos())
    if lattice is not None and (lattice.is_infinite or lattice.site_count != len(sites)):
        raise ValueError(f"a quimb state of {len(sites)} sites does not cover {lattice}")
    tensors = _site_tensors(network, sites, device)
    shared = _shared_legs(tensors, sites)

    count, is_grid = len(sites), isinstance(network, qtn.PEPS)
    if isinstance(network, qtn.MatrixProductState):
        closes = _wraps(count, len(shared.get((0, count - 1), ())))
        lattice = lattice or Lattice("chain", count, "periodic" if closes else "open")
        links = [(n, "right", (n + 1) % count, "left") for n in range(count - 1 + closes)]
        arrays = _arrays(tensors, shared, links, [("left", "right")] * count, lattice)
        return MPS.from_arrays(lattice, arrays)
    if lattice is None:
        lattice = _grid(network.Lx, network.Ly, shared) if is_grid else Lattice.from_bonds(shared)
    line = Line(lattice, by_columns=True)
    is_line = {(min(pair), max(pair)) for pair in pairwise(line.sites)} == set(shared)
    if is_line and min(lattice.shape) > 1:
        links = [(a, "right", b, "left") for a, b in pairwise(line.sites)]
        arrays = _arrays(tensors, shared, links, [("left", "right")] * count, lattice)
        chain = MPS.from_arrays(Lattice("chain", count), [arrays[site] for site in line.sites])
        return MPS._on_line(line, chain.nodes)
    links = [(b.first, b.first_leg, b.second, b.second_leg) for b in lattice.bonds]
    legs = [lattice.legs(site) for site in range(lattice.site_count)]
    return PEPS.from_arrays(lattice, _arrays(tensors, shared, links, legs, lattice))


def _quimb() -> Any:
    try:
        import quimb.tensor
    except ImportError as error:
        raise ImportError("this needs quimb: pip install quimb") from error
    return quimb.tensor


def _site_tensors(network: Any, sites: Sequence[Hashable], device: str | None) -> list[Tensor]:
    """With quimb's index names, but "phys" for the physical one."""
    found = [list(network.tag_map.get(network.site_tag(site), ())) for site in sites]
    if sorted(n for numbers in found for n in numbers) != sorted(network.tensor_map) or any(
        len(numbers) != 1 for numbers in found
    ):
        raise ValueError(
            f"each site needs a tensor of its own, and this state has {network.num_tensors} "
            f"tensors on {len(sites)} sites; contract its gates and bond weights into the sites"
        )
    share = 10.0 ** (float(network.exponent) / len(sites))
    tensors = []
    for site, (number,) in zip(sites, found, strict=True):
        source = network.tensor_map[number]
        tensor = Tensor(source.data, source.inds, device=device)
        names = {name: f"bond {name}" for name in source.inds} | {network.site_ind(site): "phys"}
        tensors.append(tensor.rename(names) * share)
    return tensors


def _shared_legs(tensors: list[Tensor], sites: Sequence[Hashable]) -> dict[_Pair, list[str]]:
    """The legs between each two sites, in the order that the earlier site has them."""
    holders: dict[str, list[int]] = defaultdict(list)
    for number, tensor in enumerate(tensors):
        for name in tensor.names:
            if name and name != "phys":
                holders[name].append(number)
    shared: dict[_Pair, list[str]] = defaultdict(list)
    for name, numbers in holders.items():
        if len(numbers) != 2:
            raise ValueError(
                f"a bond joins two sites, but {name} is on {[sites[n] for n in numbers]}"
            )
        shared[numbers[0], numbers[1]].append(name)
    return dict(shared)


def _wraps(length: int, bonds_between_ends: int) -> bool:
    """The ends of an axis of length 2 are neighbours anyway."""
    return length > 1 and bonds_between_ends > (length == 2)


def _grid(rows: int, columns: int, shared: dict[_Pair, list[str]]) -> Lattice:
    last_row = (rows - 1) * columns
    ends = (
        (rows, [(n, last_row + n) for n in range(columns)]),
        (columns, [(n, n + columns - 1) for n in range(0, rows * columns, columns)]),
    )
    wraps = [_wraps(n, max(len(shared.get(pair, ())) for pair in pairs)) for n, pairs in ends]
    return Lattice("square", [rows, columns], ["periodic" if w else "open" for w in wraps])


def _arrays(
    tensors: list[Tensor],
    shared: dict[_Pair, list[str]],
    links: list[_Link],
    legs: Sequence[tuple[str, ...]],
    lattice: Lattice,
) -> list[Any]:
    """Each site's array with the axes `legs`. A link that quimb lacks has size 1."""
    between: dict[_Pair, list[_Link]] = defaultdict(list)
    for a, a_leg, b, b_leg in links:
        between[min(a, b), max(a, b)].append(
            (a, a_leg, b, b_leg) if a < b else (b, b_leg, a, a_leg)
        )
    tensors = list(tensors)
    for pair, names in shared.items():
        own = sorted(between[pair], key=lambda link: legs[link[0]].index(link[1]))
        if not own:
            raise ValueError(f"sites {pair[0]} and {pair[1]} share a bond, which {lattice} lacks")
        for n, (a, a_leg, b, b_leg) in enumerate(own[: len(names)]):
            group = names[n:] if n == len(own) - 1 else names[n : n + 1]  # the last takes the rest
            for site, leg in ((a, a_leg), (b, b_leg)):
                tensors[site] = tensors[site].fuse(group, leg)
    return [
        tensor.expand(*(leg for leg in own if leg not in tensor.names)).permute(*own, "phys").data
        for tensor, own in zip(tensors, legs, strict=True)
    ]
