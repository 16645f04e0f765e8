"""Tensors share memory with NumPy, CuPy and PyTorch, in both directions."""

import numpy as np
import pytest
from support.tensors import NUMERIC, assert_holds, random_array

import tnsp_gpu as tn

SHARED = (*NUMERIC, "bool")


class Foreign:
    """An array of another library, which offers DLPack and nothing else."""

    def __init__(self, array):
        self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__


def strided(dtype):
    return random_array(np.random.default_rng(0), (4, 3, 2), dtype)[::2].transpose(1, 2, 0)


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.mark.parametrize("dtype", SHARED)
def test_numpy_sees_the_same_memory(dtype):
    array = strided(dtype)
    tensor = tn.Tensor(array, tuple("abc")).permute("c", "a", "b")
    for view in (np.asarray(tensor), np.asarray(tensor, copy=False), np.from_dlpack(tensor)):
        np.testing.assert_array_equal(view, array.transpose(2, 0, 1), strict=True)
        assert np.shares_memory(view, array)
    for own in (np.array(tensor), np.from_dlpack(tensor, copy=True)):
        assert not np.shares_memory(own, array)


@pytest.mark.parametrize("dtype", SHARED)
def test_dlpack_alone_carries_a_tensor_both_ways(dtype, device):
    expected = strided(dtype)
    source = tn.Tensor(expected.copy(), device=device)
    tensor = tn.Tensor(Foreign(source.permute(2, 0, 1)), tuple("cab"))
    assert tensor.device == device
    assert_holds(tensor, expected.transpose(2, 0, 1), "cab")
    tensor.data[...] = 1
    assert (source.numpy() == 1).all()


def test_dlpack_gives_a_copy_on_request(device):
    source = tn.ones(3, device=device)
    copying = Foreign(source)
    copying.__dlpack__ = lambda **request: source.__dlpack__(**request | {"copy": True})
    tensor = tn.Tensor(copying)
    source.data[...] = 0
    assert_holds(tensor, np.ones(3), [None])


def test_only_a_tensor_on_a_card_claims_to_be_there(device):
    tensor = tn.ones(3, device=device)
    assert tensor.__dlpack_device__()[0] == (1 if device == "cpu" else 2)
    assert hasattr(tensor, "__cuda_array_interface__") == (device != "cpu")


def test_an_exchange_stays_on_its_own_card(standin):
    with standin.configured(devices=2):
        source = tn.ones(3, device="cuda:1")
        with standin.measure() as counts:
            tensor = tn.Tensor(Foreign(source))
    assert tensor.device == "cuda:1"
    assert (counts.launches, counts.bytes_to_host, counts.bytes_to_device) == (0, 0, 0)


def test_what_cannot_be_shared_is_refused():
    elsewhere = Foreign(np.ones(2))
    elsewhere.__dlpack_device__ = lambda: (8, 0)
    with pytest.raises(tn.DeviceError, match="neither on the host nor on a CUDA card"):
        tn.Tensor(elsewhere)
    with pytest.raises(BufferError):
        np.from_dlpack(tn.Tensor(["up", "down"]))
    with pytest.raises(BufferError, match="reversed leg"):
        np.from_dlpack(tn.Tensor(np.arange(3.0)[::-1]), copy=False)


@pytest.mark.parametrize("dtype", SHARED)
def test_pytorch_sees_the_same_memory(dtype, torch):
    array = strided(dtype)
    tensor = tn.Tensor(torch.from_numpy(array), tuple("abc"))
    assert_holds(tensor, array, "abc")
    back = torch.from_dlpack(tensor.permute("c", "a", "b"))
    np.testing.assert_array_equal(back.numpy(), array.transpose(2, 0, 1), strict=True)
    tensor.data[0] = 0
    back[:, 1:] = 1
    assert (array[0] == 0).all()
    assert (array[1:] == 1).all()


def test_pytorch_views_with_hidden_flags_keep_their_values(torch):
    values = torch.tensor([1 + 2j, 3 - 1j])
    assert tn.Tensor(values.conj()).numpy().tolist() == [1 - 2j, 3 + 1j]
    assert tn.Tensor(values.conj().imag).numpy().tolist() == [-2, 1]
    with pytest.raises(TypeError, match="detach"):
        tn.Tensor(torch.ones(2, requires_grad=True))


def test_pytorch_takes_a_reversed_leg(torch):
    tensor = tn.Tensor(np.arange(3.0), "x").select({"x": slice(None, None, -1)})
    assert torch.from_dlpack(tensor).tolist() == [2, 1, 0]
