"""Which driver runs, how often the host waits, and what follows a failure."""

import numpy as np
import pytest

from tnsp_gpu.backend import DecompositionError, NonFiniteError
from tnsp_gpu.backend.cuda.demotion import FAILURES_IN_A_ROW, SKIPPED_CALLS


def positive(count, size):
    real, imaginary = np.random.default_rng(1).standard_normal((2, count, size, 2 * size))
    root = real + 1j * imaginary
    return root @ root.swapaxes(1, 2).conj() / size


def rebuilt(card, routine, matrices):
    """The matrices, as the routine's results imply them."""
    inputs = [card.from_host(matrices)]
    if routine == "solve":
        inputs.append(card.from_host(matrices @ matrices))
    results = getattr(card, routine)(*inputs)
    parts = [part.get() for part in (results if isinstance(results, tuple) else [results])]
    return {
        "svd": lambda u, s, vh: u * s[:, None] @ vh,
        "qr": lambda q, r: q @ r,
        "eigh": lambda w, v: v * w[:, None] @ v.swapaxes(1, 2).conj(),
        "eig": lambda w, v: v * w[:, None] @ np.linalg.inv(v),
        "cholesky": lambda lower: lower @ lower.swapaxes(1, 2).conj(),
        "solve": lambda solution: solution,
    }[routine](*parts)


@pytest.mark.parametrize("routine", ["svd", "qr", "eigh", "eig", "cholesky", "solve", "expm"])
@pytest.mark.parametrize(("count", "size"), [(1, 8), (2, 40), (50, 8), (9, 40)])
def test_one_wait_and_one_number_per_call(new_card, standin, routine, count, size):
    card = new_card()
    inputs = [card.from_host(positive(count, size))] * (2 if routine == "solve" else 1)
    with standin.measure() as counts:
        getattr(card, routine)(*inputs)
    assert counts.synchronisations == 1
    assert counts.bytes_to_host <= 8


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        ((1, 20, 20), {"gesvd": 1}),
        ((1, 500, 20), {"geqrf": 1, "gesvd": 1}),
        ((1, 20, 500), {"geqrf": 1, "gesvd": 1}),
        ((40, 32, 10), {"gesvdj": 1}),
        ((5, 100, 10), {"geqrf": 5, "gesvdj": 1}),
        ((40, 33, 33), {"syevj": 1}),
        ((2, 33, 33), {"gesvd": 2}),
        ((1, 260, 300), {"gesvdp": 1}),
    ],
)
def test_the_svd_driver_suits_the_stack(new_card, standin, shape, expected):
    card, matrices = new_card(), np.random.default_rng(2).standard_normal(shape)
    with standin.measure() as counts:
        np.testing.assert_allclose(rebuilt(card, "svd", matrices), matrices, 0, 1e-12)
    drivers = ("geqrf", "gesvd", "gesvdj", "gesvdp", "syevj")
    assert {name: counts.calls[name] for name in drivers if counts.calls[name]} == expected


@pytest.mark.parametrize("mode", ["nan", "wrong", "raise", "overflow"])
@pytest.mark.parametrize(
    ("routine", "count", "size", "broken", "rescuer"),
    [
        ("svd", 4, 6, ["gesvdj"], "gesvd"),
        ("svd", 1, 40, ["gesvd"], "gesvdj"),
        ("svd", 4, 40, ["syevj"], "gesvd"),
        ("svd", 4, 40, ["syevj", "gesvd", "gesvdj"], "the host"),
        ("qr", 3, 6, ["geqrf"], "the host"),
        ("eigh", 3, 6, ["syevj"], "syevd"),
        ("eigh", 1, 6, ["syevd"], "syevj"),
        ("eigh", 3, 6, ["syevj", "syevd"], "the host"),
        ("eig", 3, 6, ["geev"], "the host"),
        ("cholesky", 3, 6, ["potrf"], "the host"),
        ("solve", 3, 6, ["getrf"], "the host"),
    ],
)
def test_a_failure_is_noticed_repaired_and_reported_once(
    new_card, standin, caplog, mode, routine, count, size, broken, rescuer
):
    card, matrices = new_card(), positive(count, size)
    with standin.configured(fail=dict.fromkeys(broken, mode)):
        for _ in range(2):
            np.testing.assert_allclose(rebuilt(card, routine, matrices), matrices, 0, 1e-11)
    assert caplog.text.count(f" to {rescuer}:") == 1
    assert ("the host" in caplog.text) == (rescuer == "the host")
    assert f"to {rescuer} (2x)" in card.describe()["fallbacks"]


def test_only_the_failed_matrix_goes_to_the_host(new_card, standin):
    card, matrices = new_card(), positive(30, 6)
    with standin.configured(fail={"geqrf": "nan"}), standin.measure() as counts:
        card.qr(card.from_host(matrices))
    assert counts.largest_to_host == matrices[0].nbytes


def test_a_failed_polar_svd_falls_back(new_card, standin, caplog):
    card, matrices = new_card(svd_driver="gesvdp"), positive(1, 5)
    with standin.configured(fail={"gesvdp": "raise"}):
        np.testing.assert_allclose(rebuilt(card, "svd", matrices), matrices, 0, 1e-12)
    assert "from gesvdp to gesvd" in caplog.text


def test_an_indefinite_matrix_is_refused_on_the_card(new_card, standin, caplog):
    card, matrices = new_card(), positive(3, 6)
    matrices[1, 5, 0] = 100
    with standin.measure() as counts, pytest.raises(DecompositionError):
        card.cholesky(card.from_host(matrices))
    assert (counts.bytes_to_host, counts.bytes_to_device) == (3, matrices.nbytes)
    assert "fell back" not in caplog.text


@pytest.fixture
def attempts(standin):
    """How many of some calls, all of which must come out right, try a driver."""

    def count(card, routine, matrices, driver, calls, mode=None):
        tried = 0
        for _ in range(calls):
            failures = {driver: mode} if mode else {}
            with standin.configured(fail=failures), standin.measure() as counts:
                np.testing.assert_allclose(rebuilt(card, routine, matrices), matrices, 0, 1e-11)
            tried += counts.calls[driver] > 0
        return tried

    return count


@pytest.mark.parametrize("mode", ["wrong", "raise"])
@pytest.mark.parametrize(
    ("routine", "count", "size", "driver"),
    [
        ("svd", 4, 40, "syevj"),
        ("svd", 1, 6, "gesvd"),
        ("eigh", 2, 6, "syevj"),
        ("eig", 1, 6, "geev"),
    ],
)
def test_a_driver_that_keeps_failing_is_passed_over(
    new_card, attempts, routine, count, size, driver, mode
):
    card = new_card()
    assert attempts(card, routine, positive(count, size), driver, 8, mode) == FAILURES_IN_A_ROW
    assert f"{routine} passes over {driver} (1x)" in card.describe()["fallbacks"]


def test_a_demotion_holds_for_like_matrices_only(new_card, attempts):
    card = new_card()
    attempts(card, "qr", positive(1, 6), "geqrf", FAILURES_IN_A_ROW, "nan")
    assert attempts(card, "qr", positive(2, 7), "geqrf", 1) == 0
    assert attempts(card, "qr", positive(1, 9), "geqrf", 1) == 1
    assert attempts(card, "qr", positive(1, 6).real, "geqrf", 1) == 1
    with pytest.raises(NonFiniteError):
        card.qr(card.from_host(positive(1, 6) * np.nan))


def test_a_demoted_driver_gets_another_try(new_card, attempts):
    case = (new_card(), "qr", positive(1, 3), "geqrf")
    attempts(*case, FAILURES_IN_A_ROW, "nan")
    assert attempts(*case, 2 * SKIPPED_CALLS + 1, "nan") == 1
    assert attempts(*case, 5) == 5


def test_rare_failures_and_bad_matrices_demote_nothing(new_card, attempts):
    card = new_card()
    assert attempts(card, "svd", positive(30, 6), "gesvdj", 6, "nan") == 6
    for mode in ("nan", None) * 4:
        assert attempts(card, "qr", positive(1, 6), "geqrf", 1, mode) == 1
    for _ in range(6):
        with pytest.raises(DecompositionError):
            card.cholesky(card.from_host(-positive(1, 6)))
    assert "passes over" not in card.describe()["fallbacks"]
