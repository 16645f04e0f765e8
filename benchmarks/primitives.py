"""Permutation, contraction and import, against NumPy, or against plain CuPy on a GPU."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from compileall import compile_dir
from importlib import import_module
from math import prod
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np

import tnsp_gpu as tn
from benchmarks.harness import Row, Settings, best_time, duration, isolated, require_close

RANKS = (2, 3, 4, 6, 8, 12, 16, 24)

# Steps of CTMRG and of the simple update. x and y have size χ, p is a spin, the others are bonds.
CONTRACTIONS = (
    ("corner: edge with edge", "xlLy", "yuUz"),
    ("corner: absorb the ket", "xlLuUz", "lurdp"),
    ("corner: absorb the bra", "xLUzrdp", "LURDp"),
    ("corner with projector", "xzrdRD", "zrRy"),
    ("ket with bra of one site", "lurdp", "luRDp"),
)


def rows(settings: Settings) -> Iterator[Row]:
    device, quick = settings.device, settings.quick
    plain = "NumPy" if device == "cpu" else "CuPy"
    to_copy, to_plain = isolated(permutations, device, 16 if quick else 24)
    mean = geometric_mean(to_copy)
    work = f"Permuting {'0.5' if quick else '128'} MB, ranks 2 to {16 if quick else 24}"
    yield Row(
        work, f"worst case {max(to_copy):.2f}", f"{mean:.2f}× a copy's time", "≤ 1.4×", mean <= 1.4
    )
    yield Row(
        work,
        f"best case {max(to_plain):.1f}",
        f"{min(to_plain):.2f}× {plain} or more",
        "≥ 1×",
        min(to_plain) >= 1,
    )

    ours, theirs = isolated(small_contraction, device)
    detail = f"{duration(ours)} against {duration(theirs)}"
    yield Row(
        "Contracting two 4×4 tensors",
        detail,
        f"{theirs / ours:.1f}× tensordot",
        "≥ 1×",
        ours <= theirs,
    )

    peak, results = isolated(large_contractions, device, *((3, 9) if quick else (8, 64)))
    for name, (rate, plain_rate) in results.items():
        detail = f"{rate / 1e9:.0f} GFLOP/s; {plain}'s tensordot {plain_rate / 1e9:.0f}"
        yield Row(f"  {name}", detail, f"{rate / peak:.0%} of GEMM")
    share = geometric_mean(rate for rate, _ in results.values()) / peak
    yield Row(
        "Large PEPS-shaped contractions",
        f"GEMM {peak / 1e9:.0f} GFLOP/s; geometric mean",
        f"{share:.0%} of GEMM",
        "75%",
        share >= 0.75,
    )

    compile_dir(Path(tn.__file__).parent, quiet=1)  # as pip has done for NumPy
    statements = ("from tnsp_gpu import Tensor", "import numpy")
    ours, theirs = (_import_time(statement, 2 if quick else 15) for statement in statements)
    detail = f"{duration(ours)} against {duration(theirs)}"
    yield Row(
        "Importing the package and its tensor layer",
        detail,
        f"{ours / theirs:.2f}× NumPy's time",
        "≤ 2×",
        ours <= 2 * theirs,
    )


def permutations(device: str, bits: int) -> tuple[list[float], list[float]]:
    """For each case, our time over a copy's, and the plain library's time over ours."""
    generator = np.random.default_rng(0)
    values = generator.random(1 << bits)
    times = []
    for rank in (rank for rank in RANKS if rank <= bits):
        shape = [1 << (bits * (n + 1) // rank - bits * n // rank) for n in range(rank)]
        tensor = tn.Tensor(values.reshape(shape), device=device)
        orders = {
            tuple(range(rank))[::-1],
            *(tuple(generator.permutation(rank).tolist()) for _ in range(2)),
        }
        times += [
            _time_permutation(tensor, order) for order in sorted(orders - {tuple(range(rank))})
        ]
    return [ours / copy for ours, copy, _ in times], [plain / ours for ours, _, plain in times]


def _time_permutation(tensor: tn.Tensor, order: tuple[int, ...]) -> tuple[float, ...]:
    works: tuple[Callable[[], Any], ...] = (
        lambda: tensor.permute(order).contiguous(),
        lambda: tensor.data.copy(),
        lambda: _library(tensor.device).ascontiguousarray(tensor.data.transpose(order)),
    )
    if not np.array_equal(np.ravel(works[0]().numpy()), np.ravel(tn.Tensor(works[2]()).numpy())):
        raise AssertionError(f"the permutation {order} is wrong")
    return tuple(best_time(work, 3, tensor.device) for work in works)


def small_contraction(device: str) -> tuple[float, float]:
    a = tn.random({"i": 4, "k": 4}, seed=0, device=device)
    b = tn.random({"k": 4, "j": 4}, seed=1, device=device)
    tensordot, x, y, calls = _library(device).tensordot, a.data, b.data, range(2000)
    ours = best_time(lambda: [tn.contract(a, b) for _ in calls], 7, device)
    theirs = best_time(lambda: [tensordot(x, y, (1, 0)) for _ in calls], 7, device)
    return ours / len(calls), theirs / len(calls)


def large_contractions(device: str, bond_dim: int, chi: int) -> tuple[float, dict[str, Any]]:
    """The rate of a large square GEMM, and ours and tensordot's for each contraction."""
    square = tn.random((chi * bond_dim**2,) * 2, seed=0, device=device).data
    matmul = _library(device).matmul
    peak = 2 * square.shape[0] ** 3 / best_time(lambda: matmul(square, square), 3, device)
    sizes = dict.fromkeys("xyz", chi) | {"p": 2}
    results = {}
    for name, *legs in CONTRACTIONS:
        # Without a leg of size χ, it takes twice the bond dimension to be large.
        size = bond_dim if "z" in legs[1] + legs[0] else 2 * bond_dim
        a, b = (
            tn.random({leg: sizes.get(leg, size) for leg in side}, seed=1, device=device)
            for side in legs
        )
        results[name] = _contraction_rates(name, a, b)
    return peak, results


def _contraction_rates(name: str, a: tn.Tensor, b: tn.Tensor) -> list[float]:
    shared = [leg for leg in a.names if leg and leg in b.names]
    axes = [[tensor.axis(leg) for leg in shared] for tensor in (a, b)]
    works: tuple[Callable[[], Any], ...] = (
        lambda: tn.contract(a, b),
        lambda: _library(a.device).tensordot(a.data, b.data, axes),
    )
    ours = works[0]()
    require_close(name, (ours - tn.Tensor(works[1](), ours.names)).norm() / ours.norm(), 0, 1e-12)
    del ours
    flops = 2 * a.size * b.size / prod(map(a.dim, shared))
    return [flops / best_time(work, 5, a.device) for work in works]


def _library(device: str) -> Any:
    return np if device == "cpu" else import_module("cupy")


def _import_time(statement: str, repeats: int) -> float:
    code = f"import time; t = time.perf_counter(); {statement}; print(time.perf_counter() - t)"
    return min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(repeats))
