"""Launching our own kernels. Each returns None if the caller must do the work."""

from collections.abc import Sequence
from typing import Any

import cupy
import numpy as np

from tnsp_gpu.backend.cuda import layouts
from tnsp_gpu.backend.cuda.notices import Notices, brief
from tnsp_gpu.backend.cuda.sources import OPTIONS, kernel_source
from tnsp_gpu.backend.protocol import Array, DType, Shape

_FEWEST_PERMUTED = 1 << 14  # an estimate: a smaller array is copied within the time of a launch
_WARP, _BLOCK_THREADS = 32, 256
_MOST_PER_BLOCK = 1 << 20  # an estimate: cuSOLVER, on the whole GPU, is faster on a larger matrix
_MOST_BLOCKS = 1 << 16  # enough to fill any GPU; the kernels loop over the rest


class Kernels:
    """The kernels of one GPU. One that fails to compile, or fails its probe, is switched off."""

    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._compiled: dict[tuple[str, DType], Any] = {}
        self.working = {"permute", "scale", "orthonormalise"}
        self._probe()

    def permute(self, array: Array) -> "Array | None":
        """A copy in C order."""
        return self._tiled(array) if array.size >= _FEWEST_PERMUTED else None

    def scale(self, array: Array, factors: Sequence[Array]) -> "Array | None":
        if "scale" not in self.working or array.dtype.kind not in "fc" or not array.size:
            return None
        # Elements are visited in the array's order in memory, which the result keeps.
        order, back = layouts.memory_order(array.strides)
        result = array.transpose(order)
        for start in range(0, len(factors), layouts.MAX_FACTORS):
            group = [f.transpose(order) for f in factors[start : start + layouts.MAX_FACTORS]]
            result = self._scaled(result, group)
            if result is None:
                return None
        return result.transpose(back)

    def orthonormalise(self, matrices: Array) -> "Array | None":
        """Of a contiguous stack."""
        count, rows, columns = matrices.shape
        fits = columns <= layouts.MAX_COLUMNS and rows * columns <= _MOST_PER_BLOCK
        if "orthonormalise" not in self.working or not fits:
            return None
        block = (min(-(-rows // _WARP) * _WARP, _BLOCK_THREADS),)
        return self._launch(
            "orthonormalise", count, block, matrices, *map(np.int32, matrices.shape)
        )

    def _tiled(self, array: Array) -> "Array | None":
        launch = layouts.permutation_launch(array.shape, array.strides, array.dtype.itemsize)
        if launch is None or "permute" not in self.working:
            return None
        block = (layouts.TILE, layouts.TILE_ROWS)
        return self._launch("permute", launch.work, block, array, launch.layout)

    def _scaled(self, array: Array, factors: list[Array]) -> "Array | None":
        described = tuple((f.shape, f.strides, f.dtype.kind == "c") for f in factors)
        launch = layouts.scaling_launch(array.shape, array.strides, described)
        if launch is None:
            return None
        unused = [factors[0]] * (layouts.MAX_FACTORS - len(factors))
        blocks = -(-launch.work // _BLOCK_THREADS)
        arguments = (launch.layout, *factors, *unused)
        return self._launch("scale", blocks, (_BLOCK_THREADS,), array, *arguments)

    def _launch(
        self, name: str, blocks: int, block: Shape, source: Array, *arguments: object
    ) -> "Array | None":
        target = cupy.empty(source.shape, source.dtype)
        if not target.size:  # CUDA refuses an empty launch
            return target
        key = (name, source.dtype)
        try:
            if key not in self._compiled:
                self._compiled[key] = cupy.RawKernel(kernel_source(*key), name, options=OPTIONS)
            self._compiled[key]((min(blocks, _MOST_BLOCKS),), block, (target, source, *arguments))
        except MemoryError:
            raise
        except Exception as error:  # CuPy's compiler errors derive from Exception itself
            self._switch_off(name, brief(error))
            return None
        return target

    def _probe(self) -> None:
        host = np.arange(105.0).reshape(3, 5, 7) * (1 + 2j)
        weights = [np.arange(5.0).reshape(1, 5, 1), np.arange(7.0).reshape(1, 1, 7) - 1j]
        array = cupy.asarray(host)
        scaled = self.scale(array, [cupy.asarray(weight) for weight in weights])
        columns = np.array([[[3, 7], [4j, 1j], [0, 0]]])
        basis = self.orthonormalise(cupy.asarray(columns))
        for name, result, expected in (
            ("orthonormalise", basis, np.array([[[0.6, 0.8], [0.8j, -0.6j], [0, 0]]])),
            ("permute", self._tiled(array.transpose(2, 0, 1)), host.transpose(2, 0, 1)),
            ("scale", scaled, host * weights[0] * weights[1]),
        ):
            if result is not None and not np.allclose(result.get(), expected, 1e-14, 1e-14):
                self._switch_off(name, "a test came out wrong")

    def _switch_off(self, name: str, cause: str) -> None:
        self.working.discard(name)
        self._notices.fell_back(
            f"the {name} kernel is off", f"{cause}. CuPy's slower general kernels take over"
        )
