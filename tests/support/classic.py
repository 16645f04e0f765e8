"""Comparing a classic tensor with a plain array."""

from support.tensors import assert_close


def assert_is(tensor, expected, names=None):
    """These values and, if given as one string, these names."""
    assert_close(tensor.numpy(), expected)
    if names is not None:
        assert (tensor.outName() if tensor.ifName() else []) == names.split()
