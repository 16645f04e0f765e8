import copy
import pickle
from functools import cached_property

import numpy as np
import pytest
from support.tensors import ALL_KINDS, assert_holds, random_sizes, random_tensor, shuffled

import tnsp_gpu as tn
from tnsp_gpu.backend.cpu import CpuBackend
from tnsp_gpu.tensor import storage


@pytest.mark.parametrize("dtype", ALL_KINDS)
def test_values_survive_every_way_in_and_out(dtype, device):
    rng = np.random.default_rng(0)
    for _ in range(40):
        sizes = random_sizes(rng, "abcdefg"[: rng.integers(8)])
        tensor, array = random_tensor(rng, sizes, dtype, device)
        assert (tensor.shape, tensor.ndim, tensor.size) == (array.shape, array.ndim, array.size)
        assert tensor.contiguous().data.flags.c_contiguous
        for same in (
            tensor.copy(),
            tensor.contiguous(),
            tensor.to("cpu").to(device),
            tensor.astype(dtype),
            tn.Tensor(tensor),
            copy.deepcopy(tensor),
            pickle.loads(pickle.dumps(tensor)),
        ):
            assert_holds(same, array, sizes)
            assert same.device == tensor.device
        order = shuffled(rng, sizes)
        expected = array.transpose([list(sizes).index(leg) for leg in order])
        np.testing.assert_array_equal(tensor.numpy(*order), expected, strict=True)


def test_what_shares_memory_and_what_does_not():
    array = np.zeros((2, 3))
    tensor = tn.Tensor(array, ("a", "b"), device="cpu")
    assert tensor.data is array
    views = [tensor.contiguous(), tensor.permute(1, 0), tensor.named("A"), tensor.select({0: 1})]
    copies = [tensor.copy(), tensor.permute(1, 0).contiguous(), copy.deepcopy(tensor)]
    assert all(np.shares_memory(array, np.asarray(view)) for view in views)
    assert not any(np.shares_memory(array, other.data) for other in copies)
    assert not np.shares_memory(array, tensor.numpy())


def test_one_element_is_a_python_number(device):
    assert tn.Tensor([[2.5]], device=device).item() == 2.5
    assert tn.Tensor("up", device=device).item() == "up"
    assert complex(tn.Tensor(1 + 2j, device=device)) == 1 + 2j
    assert float(tn.Tensor(3 + 0j, device=device)) == 3
    assert int(tn.Tensor(2**60 + 1, device=device)) == 2**60 + 1
    assert not tn.Tensor(False, device=device)
    with pytest.raises(tn.LegError, match="x=2"):
        tn.ones({"x": 2}, device=device).item()


def test_repr_shows_legs_type_device_and_small_values(device):
    small = tn.Tensor([[1.5, 2.0]], ("a", None), dtype="real", device=device)
    assert repr(small) == f"Tensor(a=1, #1=2) float32 on {device}\n[[1.5 2. ]]"
    large = tn.zeros({"a": 10, "b": 20}, device=device).fuse(["a", "b"], "f")
    assert repr(large) == f"Tensor(f=200) float64 on {device}, f fuses (a=10, b=20)"


def test_operands_on_different_devices_are_refused(monkeypatch):
    other = CpuBackend()
    other.device = "cuda:7"
    monkeypatch.setattr(storage, "get_backend", lambda device: other)
    a = tn.Tensor([1.0, 2.0], "x")
    b = a.to("cuda:7")
    for work in (
        lambda: a + b,
        lambda: a @ b,
        lambda: a.scale(b),
        lambda: a.where(b > 0),
        lambda: a.put("x", [0, 1], b),
        lambda: tn.contract(a, a, b, output="x"),
        lambda: tn.stack([a, b], "n"),
    ):
        with pytest.raises(ValueError, match=r"cpu.*cuda:7"):
            work()


def test_an_unknown_device_is_named(device):
    with pytest.raises(tn.DeviceError, match="tpu"):
        tn.ones(2, device=device).to("tpu")


class WithDict(tn.Tensor):
    def __init__(self, data, names, site, device):
        super().__init__(data, names, device=device)
        self.site = site

    @cached_property
    def total(self):
        return self.sum()


class WithSlots(tn.Tensor):
    __slots__ = ("never_set", "site")

    def __init__(self, data, names, site, device):
        super().__init__(data, names, device=device)
        self.site = site


class WithBoth(WithSlots):
    pass


@pytest.mark.parametrize("kind", [WithDict, WithSlots, WithBoth])
def test_results_of_a_subclass_keep_its_class_and_attributes(kind, device):
    t = kind([[2.0, 1j], [-1j, 3.0]], ("a", "b"), 7, device)
    results = [
        t.conj(),
        2 * t + t,
        t.permute(1, 0).contiguous(),
        t.fuse([0, 1], "f").split("f"),
        t.astype("complex").to("cpu"),
        t.norm("a"),
        t.enlarge({"a": 3}),
        tn.contract(t, tn.ones({"b": 2}, device=device)),
        tn.stack([t, t], "n"),
        tn.direct_product(t, t.named("B")),
        *tn.svd(t, "a", max_dim=1),
        *tn.qr(t, "a"),
        *tn.eigh(t, "a"),
        tn.expm(t, "a"),
        tn.inv(t, "a"),
        tn.lanczos(lambda v: v, t).vector,
        copy.copy(t),
        copy.deepcopy(t),
        pickle.loads(pickle.dumps(t)),
    ]
    for result in results:
        assert type(result) is kind
        assert result.site == 7
        result.site = 8
    assert t.site == 7


def test_a_cached_property_is_not_inherited_by_results(device):
    tensor = WithDict([1.0, 2.0], "x", 0, device)
    assert tensor.total == 3
    assert (2 * tensor).total == 6
