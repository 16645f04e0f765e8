"""Contractions by the compiled kernel, which reads any strides and so needs no permuted copy."""

from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu.backend.cpu import recycling
from tnsp_gpu.backend.cpu.permute import kernel_name
from tnsp_gpu.backend.cpu.threads import thread_count
from tnsp_gpu.backend.protocol import Contraction, ContractionSpec

_INSTRUCTION_SET = kernel_name()
_SHARED_MULTIPLICATIONS = 1_000_000  # less work does not repay a second thread
_SQUARE_SIDE = 512  # with every side this long, BLAS runs at its peak and copies hardly count
_SMALL_MULTIPLICATIONS = 4096  # up to here, the cost of the call is all that counts
_TILE_ELEMENTS = 64  # a smaller result leaves most of the registers idle
_LONG_SUM = 256

if _INSTRUCTION_SET:
    import tnsp_gpu.backend.cpu._native as _native


def plan_contraction(
    spec: ContractionSpec, otherwise: Callable[[ContractionSpec], Contraction]
) -> Contraction:
    """`otherwise` plans what the kernel cannot do, or does worse. The operands are not empty."""
    if not _INSTRUCTION_SET or not spec.dtype.isnative:
        return otherwise(spec)
    # The smaller operand is the one that gets packed.
    swapped = prod(spec.right.shape) > prod(spec.left.shape)
    large, small = (spec.right, spec.left) if swapped else (spec.left, spec.right)
    sizes, dtype = spec.sizes(), spec.dtype
    in_large, in_small = (
        {mode: stride * dtype.itemsize for mode, stride in side.strides_by_mode().items()}
        for side in (large, small)
    )
    batch = [mode for mode in in_large if mode in in_small and mode in spec.output]
    rows = [mode for mode in in_large if mode not in in_small]
    inner = [mode for mode in in_large if mode not in spec.output]
    columns = [mode for mode in in_small if mode not in in_large]
    volumes = [prod(sizes[mode] for mode in group) for group in (batch, rows, inner, columns)]
    if not _suits_kernel(*volumes):
        return otherwise(spec)

    def described(modes: list[int]) -> tuple[tuple[int, int, int], ...]:
        return tuple((sizes[m], in_large.get(m, 0), in_small.get(m, 0)) for m in modes)

    plan = _native.plan_contraction(
        described(batch),
        described(rows),
        described(inner),
        described(columns),
        dtype.char,
        _INSTRUCTION_SET,
    )
    if plan is None:
        return otherwise(spec)
    kept = batch + rows + columns + [mode for mode in spec.output if sizes[mode] == 1]
    shape = tuple(sizes[mode] for mode in kept)
    axes = tuple(kept.index(mode) for mode in spec.output)
    is_small = prod(shape) * dtype.itemsize < recycling.NEGLIGIBLE_BYTES
    empty: Callable[..., NDArray[Any]] = np.empty if is_small else recycling.empty
    shared = prod(volumes) * (4 if dtype.kind == "c" else 1) >= _SHARED_MULTIPLICATIONS

    def contract(left: NDArray[Any], right: NDArray[Any]) -> Any:
        first, second = (right, left) if swapped else (left, right)
        result = empty(shape, dtype)
        if _native.contract(plan, first, second, result, thread_count() if shared else 1):
            return result.transpose(axes)
        # A field of a packed record array has strides that `spec` could only round.
        del result
        return otherwise(spec)(left, right)

    return contract


def _suits_kernel(batch: int, rows: int, inner: int, columns: int) -> bool:
    """NumPy is better at outer products, vectors, a few long sums, and large square products."""
    if batch * rows * inner * columns <= _SMALL_MULTIPLICATIONS:
        return True
    few_long_sums = rows * columns < _TILE_ELEMENTS and inner > _LONG_SUM
    return not few_long_sums and 1 < min(rows, inner, columns) < _SQUARE_SIDE
