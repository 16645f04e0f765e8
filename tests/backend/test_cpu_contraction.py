import numpy as np
import pytest
from support.tensors import (
    NUMERIC,
    assert_close,
    einsum,
    random_sizes,
    random_tensor,
    shuffled,
    traced_peak,
)

import tnsp_gpu as tn
from tnsp_gpu.backend import gemm
from tnsp_gpu.backend.cpu import contraction, native_contraction
from tnsp_gpu.backend.cpu.threads import limit_threads, parallel_map
from tnsp_gpu.tensor import execution


@pytest.fixture
def fresh_plans():
    caches = (execution.plan_network, execution._plan_pair)
    for cache in caches:
        cache.cache_clear()
    yield
    for cache in caches:
        cache.cache_clear()


@pytest.fixture
def block_counts(monkeypatch, fresh_plans):
    """Make small contractions run through BLAS in blocks, and record how many each has."""
    counts = []

    def counting_map(work, blocks):
        counts.append(len(blocks))
        return parallel_map(work, blocks)

    monkeypatch.setattr(native_contraction, "_INSTRUCTION_SET", None)
    monkeypatch.setattr(contraction, "parallel_map", counting_map)
    monkeypatch.setattr(contraction, "_SHARED_MULTIPLICATIONS", 1)
    monkeypatch.setattr(contraction, "_BLOCK_BYTES", 64)
    monkeypatch.setattr(contraction, "_BLOCK_ROWS", 5)
    return counts


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("favoured", ["copies", "loops", "neither"])
def test_blocks_give_einsum(block_counts, monkeypatch, threads, favoured):
    free = {
        "copies": ["_COPY_START_COST", "_COPY_COST"],
        "loops": ["_CALL_COST", "_SUM_START_COST"],
    }
    for cost in free.get(favoured, []):
        monkeypatch.setattr(gemm, cost, 0)
    rng = np.random.default_rng(threads)
    with limit_threads(threads):
        for _ in range(120):
            sizes = random_sizes(rng, "abcdefg", empty=False)
            roles = {leg: rng.choice(list("lllrssb")) for leg in sizes}
            left, right, output = (
                shuffled(rng, [leg for leg in sizes if roles[leg] in allowed])
                for allowed in ("lsb", "rsb", "lrb")
            )
            dtype = rng.choice(NUMERIC)
            a, x = random_tensor(rng, {leg: sizes[leg] for leg in left}, dtype, "cpu")
            b, y = random_tensor(rng, {leg: sizes[leg] for leg in right}, dtype, "cpu")
            result = tn.contract(a, b, output=output)
            assert result.dtype == dtype
            assert_close(result, einsum([(x, left), (y, right)], output))
    assert sum(count > 1 for count in block_counts) > 30


@pytest.mark.parametrize("kernel", [native_contraction._INSTRUCTION_SET, None])
def test_a_large_operand_is_never_permuted_whole(monkeypatch, fresh_plans, kernel):
    monkeypatch.setattr(native_contraction, "_INSTRUCTION_SET", kernel)
    rng = np.random.default_rng(0)
    a, x = random_tensor(rng, dict.fromkeys("abcdefghij", 4), "float64", "cpu", "plain")
    b, y = random_tensor(rng, dict.fromkeys("bejk", 4), "float64", "cpu", "plain")
    with limit_threads(2):
        tn.contract(a, b)  # imports and plans
        result, peak = traced_peak(lambda: tn.contract(a, b))
    assert_close(result, np.tensordot(x, y, ([1, 4, 9], [0, 1, 2])))
    assert peak < x.nbytes / 2
