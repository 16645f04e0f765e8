import numpy as np
import pytest

import tnsp_gpu as tn

SPELLINGS = {
    "int32": ["integer", "integer*4", "integer(kind=4)", np.int32],
    "int64": ["integer*8", "integer(kind=8)", "i8"],
    "float32": ["real", "real*4", "real(kind=4)", "REAL (KIND = 4)", ">f4"],
    "float64": ["real*8", "real(kind=8)", "real(8)", "double", "double precision", float],
    "complex64": ["complex", "complex*8", "complex(kind=4)"],
    "complex128": ["complex*16", "complex(kind=8)", "Complex(8)", "double complex", complex],
    "bool": ["logical", bool],
    "str": ["character", "character(len=*)", str],
}


@pytest.mark.parametrize("dtype", SPELLINGS)
def test_every_spelling(dtype, device):
    expected = np.array([0, 1, 12]).astype(dtype)
    for spelling in [dtype, *SPELLINGS[dtype]]:
        made = tn.Tensor([0, 1, 12], dtype=spelling, device=device)
        for tensor in (made, tn.Tensor([0, 1, 12], device=device).astype(spelling)):
            np.testing.assert_array_equal(tensor.numpy(), expected, strict=True)
            assert tensor.device == ("cpu" if dtype == "str" else device)


@pytest.mark.parametrize("spelling", ["real*16", "quaternion", "float16", "uint8", object, bytes])
def test_other_types_are_refused_with_the_choices(spelling, device):
    with pytest.raises(tn.DTypeError, match="complex128"):
        tn.Tensor([1], dtype=spelling, device=device)


def test_foreign_data_needs_a_type_but_foreign_byte_order_does_not(device):
    with pytest.raises(tn.DTypeError, match="uint8"):
        tn.Tensor(np.ones(2, "uint8"), device=device)
    assert tn.Tensor(np.ones(2, "uint8"), dtype="real", device=device).sum() == 2
    assert tn.Tensor(np.arange(3, dtype=">f8"), device=device).dtype == np.float64


@pytest.mark.parametrize(
    ("left", "right", "expected"),
    [
        ("int32", "int32", "int32"),
        ("int32", "int64", "int64"),
        ("int64", "float32", "float32"),
        ("bool", "float32", "float32"),
        ("float32", "complex64", "complex64"),
        ("float32", "float64", "float64"),
        ("float64", "complex64", "complex128"),
    ],
)
def test_mixed_types(left, right, expected, device):
    a, b = (tn.ones({"x": 2}, dtype=dtype, device=device) for dtype in (left, right))
    for result in (a + b, b * a, a.scale(b), tn.contract(a, b), tn.stack([a, b], "n")):
        assert result.dtype == expected


@pytest.mark.parametrize("dtype", ["bool", "str"])
def test_bool_and_strings_have_no_arithmetic(dtype, device):
    a = tn.ones({"x": 2, "y": 2}, dtype=dtype, device=device)
    for work in (lambda: a + a, lambda: -a, a.norm, lambda: tn.contract(a, a), lambda: tn.qr(a, 0)):
        with pytest.raises(tn.DTypeError):
            work()
