"""Random tensors in awkward memory layouts, and comparisons with plain arrays."""

import tracemalloc

import numpy as np

import tnsp_gpu as tn

FLOATING = ("float32", "float64", "complex64", "complex128")
NUMERIC = ("int32", "int64", *FLOATING)
ALL_KINDS = (*NUMERIC, "bool", "str")
LAYOUTS = ("plain", "transposed", "sliced", "reversed", "broadcast", "unaligned")


def random_array(rng, shape, dtype="complex128"):
    kind = np.dtype(dtype).kind
    if kind == "b":
        return np.asarray(rng.random(shape) < 0.5)
    if kind in "iU":
        return np.asarray(rng.integers(-3, 4, shape)).astype(dtype)
    values = rng.standard_normal(shape)
    return np.asarray(values + 1j * rng.standard_normal(shape) if kind == "c" else values, dtype)


def random_sizes(rng, names, empty=True):
    """Mostly from 2 to 4, often 1, and now and then 0."""
    weights = np.array([0.04 * empty, 0.2, 0.3, 0.3, 0.16])
    return {name: int(rng.choice(5, p=weights / weights.sum())) for name in names}


def shuffled(rng, items):
    items = list(items)
    return [items[position] for position in rng.permutation(len(items))]


def random_tensor(rng, sizes, dtype, device, layout=None):
    """A tensor with the legs of `sizes`, and an independent array of its values."""
    names, shape = tuple(sizes), tuple(sizes.values())
    layout = layout or rng.choice(LAYOUTS)
    if layout in ("transposed", "sliced", "reversed"):
        # The views are taken on the device, because a transfer would make them contiguous.
        steps = {"transposed": [1], "sliced": [1, 2], "reversed": [1, -1]}[layout]
        cuts = {name: slice(None, None, int(rng.choice(steps))) for name in names}
        order = shuffled(rng, names)
        base = random_array(rng, [sizes[name] * abs(cuts[name].step) for name in order], dtype)
        array = base[(*(cuts[name] for name in order), ...)]
        tensor = tn.Tensor(base, order, device=device).select(cuts).permute(names)
        return tensor, array.transpose([order.index(name) for name in names]).copy()

    array = random_array(rng, shape, dtype)
    if layout == "broadcast":
        kept = [slice(1) if rng.random() < 0.5 else slice(None) for _ in shape]
        array = np.broadcast_to(array[(*kept, ...)], shape)
    if layout == "unaligned":
        records = np.zeros(shape, [("pad", "u1"), ("value", array.dtype)])
        records["value"] = array
        array = records["value"]
    return tn.Tensor(array, names, device=device), array.copy()


def with_spectrum(rng, shape, values, dtype="complex128"):
    """A matrix whose singular values are `values`."""
    wide = np.result_type(dtype, np.float64)
    u, v = (np.linalg.qr(random_array(rng, (size, len(values)), wide))[0] for size in shape)
    return ((u * values) @ v.conj().T).astype(dtype)


def einsum(operands, output):
    """`numpy.einsum` of (array, names) pairs."""
    numbers = {}
    arguments = []
    for array, names in operands:
        arguments += [array, [numbers.setdefault(name, len(numbers)) for name in names]]
    return np.einsum(*arguments, [numbers[name] for name in output], optimize=len(operands) > 3)


def assert_close(actual, expected, roundings=200, scale=None):
    """Floating data agree to `roundings` times epsilon of the largest element; others exactly."""
    actual = actual.numpy() if isinstance(actual, tn.Tensor) else np.asarray(actual)
    expected = np.asarray(expected)
    assert actual.shape == expected.shape
    if actual.dtype.kind not in "fc":
        np.testing.assert_array_equal(actual, expected)
        return
    if scale is None:
        scale = float(np.abs(expected).max(initial=0))
    tolerance = roundings * float(np.finfo(actual.dtype).eps) * scale
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=False)


def assert_holds(tensor, expected, names):
    """Exactly these names, this data type and these values."""
    assert tensor.names == tuple(names)
    np.testing.assert_array_equal(tensor.numpy(), expected, strict=True)


def traced_peak(work):
    """The result of `work`, and the most host memory that it held at once."""
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def hard_matrices(rows, columns):
    """Eleven, so that the last group of lanes is not full."""
    generator = np.random.default_rng(rows * columns)

    def normal(*shape):
        return generator.standard_normal(shape or (rows, columns))

    def with_spectrum(values):
        return np.linalg.qr(normal())[0] * values @ np.linalg.qr(normal(columns, columns))[0]

    return np.stack(
        [
            normal(),
            np.zeros((rows, columns)),
            np.ones((rows, columns)),
            np.eye(rows, columns),
            normal() * 1e300,
            normal() * 1e-305,
            normal() * np.logspace(0, -200, columns),
            normal() * (normal() > 1),
            normal(rows, 1) @ normal(1, columns),
            with_spectrum(np.logspace(0, -20, columns)),
            with_spectrum(1.0 + np.arange(columns) // 3),
        ]
    )
