"""Making tensors, from nothing or from other tensors."""

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache, partial
from math import prod
from operator import index
from typing import Literal, TypeAlias

import numpy as np

from tnsp_gpu.backend import HOST, Array, DType, get_backend
from tnsp_gpu.backend.tracing import generated
from tnsp_gpu.tensor.alignment import Placement, same_legs
from tnsp_gpu.tensor.core import T, Tensor
from tnsp_gpu.tensor.distributions import Seed, normal, uniform
from tnsp_gpu.tensor.dtypes import DTypeError, DTypeLike, common_dtype, joint_dtype, resolve_dtype
from tnsp_gpu.tensor.legs import Leg, LegError, Names, Shape, as_names, check_names, find_axis
from tnsp_gpu.tensor.storage import require_tensors

Sizes: TypeAlias = Mapping[str, int] | Sequence[int] | int
"""`{"left": 4, "right": 4}`, or a shape, which `names` may go with."""
NamesLike: TypeAlias = str | Iterable[str | None] | None


def zeros(
    shape: Sizes, names: NamesLike = None, *, dtype: DTypeLike = "float64", device: str = "cpu"
) -> Tensor:
    """Zeros, for `{"leg": size}` or for a shape and its names."""
    return _filled(0, shape, names, resolve_dtype(dtype), device)


def ones(
    shape: Sizes, names: NamesLike = None, *, dtype: DTypeLike = "float64", device: str = "cpu"
) -> Tensor:
    """Ones, for `{"leg": size}` or for a shape and its names."""
    return _filled(1, shape, names, resolve_dtype(dtype), device)


def random(
    shape: Sizes,
    names: NamesLike = None,
    *,
    dtype: DTypeLike = "float64",
    device: str = "cpu",
    seed: Seed = None,
    distribution: Literal["uniform", "normal"] = "uniform",
) -> Tensor:
    """Floating values, uniform in [0, 1) or standard normal; the same on every device.

    Complex values have independent real and imaginary parts.
    """
    sizes, legs = _shape_and_names(shape, names)
    dtype = resolve_dtype(dtype)
    if dtype.kind not in "fc":
        raise DTypeError(f"random tensors hold floating data, not {dtype}")
    if distribution not in ("uniform", "normal"):
        raise ValueError(f"distribution is 'uniform' or 'normal', not {distribution!r}")
    generator = np.random.default_rng(seed)
    draw = normal if distribution == "normal" else partial(uniform, low=0, high=1)
    make = partial(draw, generator, sizes, dtype)
    return Tensor(generated(get_backend(device), sizes, dtype, make), legs)


def identity(
    shape: Sizes, names: NamesLike = None, *, dtype: DTypeLike = "float64", device: str = "cpu"
) -> Tensor:
    """The unit matrix from the first half of the legs to the second; `n` means `(n, n)`."""
    if isinstance(shape, int | np.integer):
        shape = (shape, shape)
    sizes, legs = _shape_and_names(shape, names)
    if len(sizes) % 2:
        raise LegError(f"an identity has an even number of legs, not the shape {sizes}")
    half = len(sizes) // 2
    rows, columns = prod(sizes[:half]), prod(sizes[half:])
    dtype = resolve_dtype(dtype)
    kind = dtype if dtype.kind == "b" else common_dtype(dtype)

    def make() -> Array:
        return np.eye(rows, columns, dtype=kind).reshape(sizes)

    return Tensor(generated(get_backend(device), sizes, kind, make), legs)


def diagonal(values: object, names: NamesLike = None) -> Tensor:
    """The matrix with a vector on its diagonal."""
    vector = values if isinstance(values, Tensor) else Tensor(values)
    if vector.ndim != 1:
        raise LegError(f"a diagonal is made from a tensor of one leg, not {vector._legs()}")
    size = vector.size
    matrix = vector._backend.full((size * size,), 0, vector.dtype)
    vector._backend.assign(matrix, (slice(None, None, size + 1),), vector.data)
    return Tensor(vector._backend.reshape(matrix, (size, size)), names)


def direct_product(first: T, /, *others: Tensor) -> T:
    """The operator that acts as each factor on a space of its own.

    A factor has its row legs and then equally many column legs. The result has all rows, then
    all columns: `c[i, j, k, l] = a[i, k] b[j, l]`. Legs keep their names.
    """
    factors: tuple[Tensor, ...] = (first, *others)
    require_tensors(*factors)
    for factor in factors:
        if factor.ndim % 2:
            raise LegError(f"an operator has as many row legs as column legs, not {factor._legs()}")
    names = [name for factor in factors for name in factor.names]
    check_names(tuple(names), tuple(size for factor in factors for size in factor.shape))

    result = first.named("0")
    for number, factor in enumerate(others, 1):
        result = result * factor.named(str(number))
    is_column = [axis >= factor.ndim // 2 for factor in factors for axis in range(factor.ndim)]
    order = sorted(range(len(names)), key=is_column.__getitem__)
    return result.rename(dict(enumerate(names))).permute(order)


def stack(tensors: Iterable[T], name: str) -> T:
    """Tensors with the same legs, along a new first leg."""
    first, arrays = _joinable(list(tensors), None)
    names = (name, *first.names)
    check_names(names, (len(arrays), *first.shape))
    return first._like(first._backend.concatenate([array[None] for array in arrays], 0), names)


def concatenate(tensors: Iterable[T], leg: Leg) -> T:
    """Tensors whose other legs agree, one after another along `leg`."""
    first, arrays = _joinable(list(tensors), leg)
    return first._like(first._backend.concatenate(arrays, first.axis(leg)), first.names)


def _joinable(tensors: list[T], leg: Leg | None) -> tuple[T, list[Array]]:
    """The first tensor, and all arrays in its leg order and one type."""
    if not tensors:
        raise ValueError("there are no tensors to join")
    first = tensors[0]
    require_tensors(*tensors)
    dtype = joint_dtype(*{tensor.dtype for tensor in tensors})
    legs, arrays = (first._names, first._data.shape), []
    for tensor in tensors:
        first._require_same_device(tensor)
        placement = _placement(leg, legs, (tensor._names, tensor._data.shape))
        arrays.append(placement.view(tensor._as(dtype)))
    return first, arrays


@lru_cache(maxsize=4096, typed=True)
def _placement(
    leg: Leg | None, first: tuple[Names, Shape], other: tuple[Names, Shape]
) -> Placement:
    shape = list(other[1])
    if leg is not None:
        axis = find_axis(*first, leg)
        shape[find_axis(*other, first[0][axis] or leg)] = first[1][axis]
    return same_legs(first, (other[0], tuple(shape)))[1]


def _filled(value: int, shape: Sizes, names: NamesLike, dtype: DType, device: str) -> Tensor:
    sizes, legs = _shape_and_names(shape, names)
    backend = HOST if dtype.kind == "U" else get_backend(device)
    return Tensor(backend.full(sizes, value, dtype), legs)


def _shape_and_names(shape: Sizes, names: NamesLike) -> tuple[Shape, Names]:
    if isinstance(shape, Mapping):
        if names is not None:
            raise TypeError("give the names either as the keys of the shape, or as names=")
        return _shape_and_names(tuple(shape.values()), tuple(shape.keys()))
    sizes = tuple(map(index, shape)) if isinstance(shape, Iterable) else (index(shape),)
    legs = (None,) * len(sizes) if names is None else as_names(names)
    check_names(legs, sizes)
    if any(size < 0 for size in sizes):
        raise LegError(f"a leg cannot have a negative size: {sizes}")
    return sizes, legs
