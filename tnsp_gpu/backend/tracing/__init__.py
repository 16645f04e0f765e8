"""Running real code on shapes alone, to learn its memory and arithmetic before it has numbers."""

from tnsp_gpu.backend.tracing.arrays import ShapeArray, Usage
from tnsp_gpu.backend.tracing.backend import SHAPES, each_alike, generated, rarely, tracing

__all__ = ["SHAPES", "ShapeArray", "Usage", "each_alike", "generated", "rarely", "tracing"]
