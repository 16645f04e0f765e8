"""The permutation kernel and its NumPy fall-back, against NumPy."""

import importlib.util
import math
import sys

import numpy as np
import pytest

from tnsp_gpu.backend.cpu import permute

if permute.kernel_name():
    from tnsp_gpu.backend.cpu import _native

    INSTRUCTION_SETS = _native.instruction_sets()
else:
    INSTRUCTION_SETS = ()

needs_kernel = pytest.mark.skipif(not INSTRUCTION_SETS, reason="the kernel was not built")
each_instruction_set = pytest.mark.parametrize("instruction_set", INSTRUCTION_SETS)
each_item_size = pytest.mark.parametrize("dtype", ["uint8", "float32", "float64", "complex128"])

GUARD_BYTES = 128
GUARD_VALUE = 0xA5


@pytest.fixture(scope="module")
def noise():
    """Random bytes: as floats they include NaNs, whose bits a copy must keep."""
    return np.random.default_rng(0).integers(0, 2**64, 2**22, dtype=np.uint64).view(np.uint8)


def array_from(noise, shape, dtype, offset=0):
    return np.ndarray(shape, dtype, buffer=noise, offset=offset)


def random_shape(rng, items, sizes=(1, 2, 2, 3, 4, 5, 6, 7, 8, 17, 72)):
    shape = []
    while math.prod(shape) * (size := int(rng.choice(sizes))) <= items:
        shape.append(size)
    return (*shape, items // math.prod(shape))


def shuffled(rng, array):
    return array.transpose(rng.permutation(array.ndim))


def with_odd_strides(rng, array):
    """Reverses, thins, trims or broadcasts some of the axes."""
    cuts = [slice(None)] * 4 + [slice(None, None, -1), slice(None, None, 2), slice(-5, None)]
    view = array[tuple(cuts[i] for i in rng.integers(len(cuts), size=array.ndim))]
    kept = tuple(slice(1 if rng.random() < 0.15 else None) for _ in view.shape)
    return np.broadcast_to(view[kept], view.shape)


def assert_kernel_copies(source, instruction_set, threads=1, misalignment=0):
    start = GUARD_BYTES + misalignment
    memory = np.full(start + source.nbytes + GUARD_BYTES, GUARD_VALUE, np.uint8)
    target = array_from(memory, source.shape, source.dtype, start)
    _native.copy(source, target, threads, instruction_set)
    copied_exactly = target.tobytes() == source.copy().tobytes()
    assert copied_exactly, f"shape {source.shape}, strides {source.strides}"
    assert (memory[:start] == GUARD_VALUE).all()
    assert (memory[-GUARD_BYTES:] == GUARD_VALUE).all()


@each_instruction_set
@each_item_size
def test_random_permutations(noise, dtype, instruction_set):
    rng = np.random.default_rng(1)
    for _ in range(100):
        array = array_from(noise, random_shape(rng, int(2 ** rng.uniform(0, 16))), dtype)
        assert_kernel_copies(shuffled(rng, array), instruction_set)


@each_instruction_set
@each_item_size
def test_negative_zero_gapped_and_unaligned_strides(noise, dtype, instruction_set):
    rng = np.random.default_rng(2)
    for _ in range(100):
        shape = random_shape(rng, int(2 ** rng.uniform(0, 17)))
        array = array_from(noise, shape, dtype, offset=rng.integers(64))
        source = shuffled(rng, with_odd_strides(rng, array))
        assert_kernel_copies(source, instruction_set, misalignment=rng.integers(64))


@each_instruction_set
def test_last_axis_of_every_length_stays_in_place(noise, instruction_set):
    for length in [*range(1, 200), 5000]:
        source = array_from(noise, (5, 9, length), "uint8").transpose(1, 0, 2)
        assert_kernel_copies(source, instruction_set, misalignment=length % 64)


@each_instruction_set
@pytest.mark.parametrize(
    ("dtype", "shape", "order", "threads"),
    [
        ("float64", (1031, 1033), (1, 0), 1),
        ("float64", (2,) * 21, np.random.default_rng(3).permutation(21), 2),
        ("float32", (72, 7, 6, 5, 72, 2, 1), (4, 6, 1, 0, 5, 3, 2), 3),
        ("complex128", (37, 41, 401), (1, 0, 2), 64),
        ("uint8", (523, 517, 33), (1, 0, 2), 2),
        ("float64", (70, 71, 72), (2, 0, 1), 2),
    ],
)
def test_large_arrays_and_threads(noise, dtype, shape, order, threads, instruction_set):
    source = array_from(noise, shape, dtype).transpose(order)
    assert_kernel_copies(source, instruction_set, threads, misalignment=threads)


@each_instruction_set
def test_large_array_with_odd_strides(noise, instruction_set):
    array = array_from(noise, (99, 1, 101, 103), "float64")[::-1, :, :, ::2]
    source = np.broadcast_to(array, (99, 3, 101, 52)).transpose(3, 0, 2, 1)
    assert_kernel_copies(source, instruction_set, threads=2)


@each_instruction_set
@pytest.mark.parametrize("shape", [(), (1,), (0,), (3, 0, 2), (1, 1, 1), (1, 1, 1, 2) * 16])
def test_degenerate_shapes(noise, shape, instruction_set):
    assert_kernel_copies(array_from(noise, shape, "float64").T, instruction_set)


@each_instruction_set
def test_strides_that_are_no_multiple_of_the_item(noise, instruction_set):
    records = array_from(noise, (40, 50), [("flag", "u1"), ("value", "f8")])
    assert_kernel_copies(records["value"].T, instruction_set)


@needs_kernel
@pytest.mark.parametrize(
    ("source", "target", "message"),
    [
        (np.ones((2, 3)), np.zeros((3, 2)), "shape"),
        (np.ones(6), np.zeros((6, 1)), "shape"),
        (np.ones(4), np.zeros(4, "float32"), "item size"),
        (np.ones(4, "int16"), np.zeros(4, "int16"), "item size"),
        (np.ones((2, 3)), np.zeros((3, 2)).T, "contiguous"),
        (np.ones(1), np.frombuffer(bytes(8)), "read-only"),
    ],
)
def test_kernel_refuses_bad_buffers(source, target, message):
    with pytest.raises(ValueError, match=message):
        _native.copy(source, target, 1)
    assert not target.any()


@needs_kernel
def test_kernel_refuses_bad_arguments():
    source, target = np.ones((2, 2)), np.zeros((2, 2))
    with pytest.raises(TypeError):
        _native.copy([1.0], target, 1)
    with pytest.raises(ValueError, match="threads"):
        _native.copy(source, target, 0)
    with pytest.raises(ValueError, match="mmx"):
        _native.copy(source, target, 1, "mmx")
    with pytest.raises(BufferError, match="overlap"):
        _native.copy(target[::-1], target, 1)


@pytest.mark.parametrize(
    "dtype", ["bool", "int16", "int32", "int64", "float32", "complex128", "U2", "T", "object"]
)
@pytest.mark.parametrize("shape", [(2, 3, 4), (17, 18, 19)])
def test_copy_into_takes_every_dtype(shape, dtype):
    source = np.random.default_rng(4).integers(0, 50, shape).astype(dtype).transpose(2, 0, 1)
    target = np.empty(source.shape, dtype)
    permute.copy_into(source, target, 2)
    np.testing.assert_array_equal(target, source)


def test_copy_into_its_own_memory():
    array = np.arange(10_000.0).reshape(100, 100)
    expected = array.T.copy()
    permute.copy_into(array.T, array, 1)
    np.testing.assert_array_equal(array, expected)


def test_copy_into_never_reinterprets_bytes():
    with pytest.raises(TypeError):
        permute.copy_into(np.ones((100, 100), "int64").T, np.empty((100, 100)), 1)


@needs_kernel
def test_best_instruction_set_is_in_use():
    assert permute.kernel_name() == INSTRUCTION_SETS[0]
    assert INSTRUCTION_SETS[-1] == "baseline"


def test_numpy_stands_in_for_a_missing_kernel(monkeypatch):
    monkeypatch.setitem(sys.modules, "tnsp_gpu.backend.cpu._native", None)
    spec = importlib.util.spec_from_file_location("permute_without_kernel", permute.__file__)
    fallback = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(fallback)

    source, target = np.arange(10_000.0).reshape(100, 100).T, np.empty((100, 100))
    fallback.copy_into(source, target, 2)
    assert fallback.kernel_name() is None
    np.testing.assert_array_equal(target, source)
