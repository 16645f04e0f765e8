import numpy as np
import pytest
from support.infinite import ising_array, regauged

import tnsp_gpu as tn

MODEL = tn.Model.heisenberg()


def infinite(size, arrays, device):
    return tn.PEPS.from_arrays(tn.Lattice("square", size, "infinite"), arrays, device=device)


def dense_length(array):
    """Of the chain of a tensor with the legs left, right and spin."""
    size = len(array) ** 2
    transfer = np.einsum("abp,cdp->acbd", array, array.conj()).reshape(size, size)
    second, first = np.sort(abs(np.linalg.eigvals(transfer)))[-2:]
    return 1 / np.log(first / second)


@pytest.mark.parametrize(("shift", "chain_is_longer"), [(0, True), (1, False), (2, False)])
@pytest.mark.parametrize("upright", [False, True])
def test_the_longest_of_separate_ladders_and_chains_counts(chain_is_longer, shift, upright, device):
    generator = np.random.default_rng(1)
    top, bottom = generator.normal(size=(2, 1, 2, 2, 2)), generator.normal(size=(2, 2, 2, 1, 2))
    chain = np.random.default_rng(0).normal(size=(2, 2, 2)) * 0.1
    chain[0, 0, 0], chain[1, 1, 1] = 1, 0.85 * chain_is_longer
    rung = np.einsum("lurdp,mdsvq->lmrspq", top, bottom).reshape(4, 4, 4)
    assert (dense_length(chain) > dense_length(rung)) == chain_is_longer

    rows = [top, bottom, chain[:, None, :, None]]
    rows = rows[shift:] + rows[:shift]
    if upright:
        state = infinite([1, 3], [row.transpose(1, 0, 3, 2, 4) for row in rows], device)
    else:
        state = infinite([3, 1], rows, device)
    found = tn.measure(state, MODEL, chi=16)
    lengths = [found.correlation_length, found.correlation_length_columns]
    longest = max(dense_length(chain), dense_length(rung))
    assert lengths[:: -1 if upright else 1] == pytest.approx([longest, 0], rel=1e-5)
    assert found.cautions == ()


def test_crossed_chains_have_a_length_each(device):
    across, down = np.random.default_rng(2).normal(size=(2, 2, 2, 2))
    array = np.einsum("lrp,udq->lurdpq", across, down).reshape(2, 2, 2, 2, 4)
    found = tn.measure(infinite([1, 1], [array], device), tn.Model.heisenberg(spin=1.5), chi=8)
    assert (found.correlation_length, found.correlation_length_columns) == pytest.approx(
        (dense_length(across), dense_length(down)), rel=1e-5
    )


@pytest.mark.parametrize(
    ("size", "branches", "seed"),
    [([1, 1], 2, None), ([1, 1], 3, None), ([1, 1], 2, 0), ([1, 2], 3, 1), ([3, 1], 2, 2)],
)
def test_a_cat_state_has_no_correlation_length(size, branches, seed, device):
    cat = np.zeros((branches,) * 5)
    np.fill_diagonal(cat, 1)
    lattice = tn.Lattice("square", size, "infinite")
    arrays = [cat] * lattice.site_count
    state = infinite(size, arrays if seed is None else regauged(lattice, arrays, seed), device)
    found = tn.measure(state, tn.Model.heisenberg(spin=(branches - 1) / 2), chi=8)
    assert (found.correlation_length, found.correlation_length_columns) == (0, 0)
    assert found.cautions == ()


def test_a_length_that_no_spin_shows_has_a_caution(device):
    """The bonds carry chains that never touch the spins."""
    hidden = np.einsum("lr,p->lrp", [[1, 0.2], [0.2, 0.8]], [1, 0])[:, None, :, None]
    found = tn.measure(infinite([1, 1], [hidden], device), MODEL)
    assert found.correlation_length == 0 or "bonds alone" in " ".join(found.cautions)


def test_a_result_has_both_lengths(tmp_path):
    infinite([1, 1], [ising_array(0.3)], "cpu").save(tmp_path / "ising.h5")
    job = {
        "lattice": {"kind": "square", "size": [1, 1], "boundary": "infinite"},
        "model": {"name": "ising", "h": 0},
        "state": {"load": str(tmp_path / "ising.h5")},
        "step": [{"method": "measure", "chi": 16}],
    }
    result, onsager = tn.run(job), 1 / (-np.log(np.tanh(0.3)) - 0.6)
    for record in (result, *result["steps"], *result["steps"][0]["history"]):
        assert record["correlation_length_columns"] == pytest.approx(onsager, rel=0.03)


def test_a_chain_has_no_columns(device):
    array = np.random.default_rng(3).normal(size=(2, 2, 2))
    state = tn.PEPS.from_arrays(tn.Lattice("chain", [1], "infinite"), [array], device=device)
    found = tn.measure(state, MODEL)
    assert (found.correlation_length_columns, found.cautions) == (None, ())
