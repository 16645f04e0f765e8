import numpy as np
import pytest

import tnsp_gpu as tn
from tnsp_gpu.networks.forecast import traced
from tnsp_gpu.tensor import joined, normalise, pieces, resized
from tnsp_gpu.tensor.resizing import stored


@pytest.fixture
def tensor(device):
    return tn.random({"a": 3, "b": 7, "c": 2}, dtype="complex128", device=device, seed=0)


def test_legs_are_cut_and_padded_at_once(tensor):
    expected = np.pad(tensor.numpy()[:, :4], [(0, 2), (0, 0), (0, 0)])
    np.testing.assert_array_equal(resized(tensor, {"b": 4, "a": 5}).numpy(), expected)


@pytest.mark.parametrize(("most", "sizes"), [(3, [2, 2, 3]), (7, [7]), (0, [1] * 7)])
def test_pieces_cover_a_leg_and_join_again(tensor, most, sizes):
    parts = [(piece, piece.of(tensor, "b").permute(2, 0, 1)) for piece in pieces(tensor, "b", most)]
    assert [part.dim("b") for _, part in parts] == sizes
    np.testing.assert_array_equal(joined(parts, "b").numpy("a", "b", "c"), tensor.numpy())


def test_each_member_of_a_batch_is_normalised_and_zero_stays_zero(tensor):
    padded = resized(tensor, {"a": 4})
    unit, norms = normalise(padded, "a")
    np.testing.assert_allclose(norms.numpy(), np.linalg.norm(padded.numpy(), axis=(1, 2)))
    np.testing.assert_allclose(unit.norm(("b", "c")).numpy(), [1, 1, 1, 0])
    assert normalise(tensor)[0].norm() == pytest.approx(1)


def test_the_adjoint_gives_the_squared_norm(tensor):
    expected = np.vdot(tensor.numpy(), tensor.numpy())
    assert tn.contract(tensor.adjoint(), tensor).item() == pytest.approx(expected)


def test_a_forecast_holds_the_memory_of_all_stored_pieces():
    def work(device, usage):
        whole = tn.ones({"a": 1000, "b": 10}, device=device)
        kept = stored(((p, p.of(whole, "a").copy()) for p in pieces(whole, "a", 70)), "a")
        assert sum(part.dim("a") for _, part in kept) == 1000
        assert usage.bytes == 2 * 8 * whole.size

    traced(work, "cpu")
