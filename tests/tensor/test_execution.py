import re

import numpy as np
import pytest
from support.tensors import assert_close, einsum, random_tensor, traced_peak

import tnsp_gpu as tn
from tnsp_gpu.backend import get_backend
from tnsp_gpu.tensor import alignment, execution, ordering
from tnsp_gpu.tensor.linalg import matrices
from tnsp_gpu.units import parse_bytes

# The operands' legs, the output, and the size of every leg.
NETWORKS = {
    "pair": (["abcd", "dbec"], "ea", 23),
    "batch": (["xabc", "cxb"], "ax", 23),
    "ring": (["abx", "bcy", "cdx", "day"], "", 23),
    "cube": (["abc", "ade", "bfg", "dfh", "cij", "eik", "gjl", "hkl"], "", 17),
}


def network(name, device, dtypes=("complex128",), size=None, layout="transposed"):
    words, output, default = NETWORKS[name]
    rng = np.random.default_rng(0)
    made = [
        random_tensor(
            rng, dict.fromkeys(w, size or default), dtypes[n % len(dtypes)], device, layout
        )
        for n, w in enumerate(words)
    ]
    operands = [(array, word) for (_, array), word in zip(made, words, strict=True)]
    return [tensor for tensor, _ in made], list(output), operands


@pytest.mark.parametrize("name", NETWORKS)
@pytest.mark.parametrize("dtypes", [("complex128",), ("int32",), ("float32", "complex64")])
def test_slices_add_up_to_the_whole(name, dtypes, device):
    tensors, output, operands = network(name, device, dtypes, size=3, layout=None)
    legs = [dict.fromkeys(tensor.names, 3) for tensor in tensors]
    whole = tn.contraction_cost(legs, output=output, dtype=dtypes[-1]).peak_bytes
    result = tn.contract(*tensors, output=output, memory_limit=whole // 3)
    assert result.dtype == dtypes[-1]
    assert_close(result, einsum(operands, output))


@pytest.mark.parametrize("name", NETWORKS)
@pytest.mark.parametrize("dtypes", [("complex128",), ("float64", "complex128")])
def test_the_measured_peak_stays_under_the_limit(name, dtypes):
    tensors, output, _ = network(name, "cpu", dtypes)
    expected = tn.contract(*tensors, output=output).numpy()
    limit = 1_200_000

    def work():
        return tn.contract(*tensors, output=output, memory_limit=limit)

    work()  # the plans are cached, and are not what the limit is about
    result, peak = traced_peak(work)
    assert peak <= limit
    assert_close(result, expected, roundings=1e4)


def test_a_refusal_names_an_amount_that_suffices(device):
    tensors, output, operands = network("pair", device, size=4)
    with pytest.raises(tn.OutOfMemoryError, match=f"on {device} .* 100 B can be had") as refusal:
        tn.contract(*tensors, output=output, memory_limit=100)
    needed = parse_bytes(re.search("needs (.*?B)", str(refusal.value))[1])
    result = tn.contract(*tensors, output=output, memory_limit=needed * 1.01)
    assert_close(result, einsum(operands, output))


@pytest.mark.parametrize("inner", [0, 1])
def test_a_result_beyond_any_machine_is_refused_unasked(inner, device):
    a, b, c = (tn.ones({leg: 10**5, "k": inner}, device=device) for leg in "abc")
    with pytest.raises(tn.OutOfMemoryError, match="needs 8 PB"):
        tn.contract(a, b, c, output=("a", "b", "c"))


@pytest.fixture
def pair_sizes(monkeypatch):
    """The sizes of the pairwise results. One above 100 elements fails as a full device would."""
    sizes = []
    contract_pair = execution._contract_pair

    def cramped(*arguments):
        result = contract_pair(*arguments)
        sizes.append(result.size)
        if result.size > 100:
            raise MemoryError
        return result

    monkeypatch.setattr(execution, "_contract_pair", cramped)
    return sizes


def test_a_failed_allocation_is_retried_in_slices(pair_sizes, device):
    tensors, output, operands = network("ring", device, size=4)
    assert_close(tn.contract(*tensors), einsum(operands, output))
    assert pair_sizes[0] > 100


def test_retries_end_in_a_refusal(monkeypatch, device):
    def full(*arguments):
        raise MemoryError

    monkeypatch.setattr(execution, "_contract_pair", full)
    with pytest.raises(tn.OutOfMemoryError, match="needs"):
        tn.contract(*network("ring", device, size=4)[0])


def test_the_free_memory_is_the_default_limit(pair_sizes, monkeypatch, device):
    monkeypatch.setattr(execution, "_UNCHECKED_BYTES", 0)
    monkeypatch.setattr(type(get_backend(device)), "available_memory", lambda self: 16 * 100)
    tensors, output, operands = network("ring", device, size=4)
    assert_close(tn.contract(*tensors), einsum(operands, output))
    assert max(pair_sizes) <= 100


def test_a_repeated_contraction_is_planned_once(device):
    tensors, _, _ = network("ring", device, size=2)
    caches = (execution.plan_network, execution._plan_pair, ordering.best_schedule)
    tn.contract(*tensors)
    misses = [cache.cache_info().misses for cache in caches]
    tn.contract(*tensors)
    assert [cache.cache_info().misses for cache in caches] == misses


@pytest.mark.parametrize("module", [alignment, execution, matrices, ordering])
def test_plan_caches_are_bounded(module):
    caches = [
        value
        for value in vars(module).values()
        if hasattr(value, "cache_info") and value.__module__ == module.__name__
    ]
    assert caches
    assert all(cache.cache_info().maxsize <= 10_000 for cache in caches)
