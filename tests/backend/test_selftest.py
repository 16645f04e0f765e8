import numpy as np
import pytest

from tnsp_gpu.backend import HOST, Backend
from tnsp_gpu.backend.selftest import run_selftest


class Spy:
    """The host's backend, with some methods replaced."""

    def __init__(self, **replacements):
        self.replacements, self.used = replacements, set()

    def __getattr__(self, name):
        self.used.add(name)
        return self.replacements.get(name) or getattr(HOST, name)


def failures(backend):
    return {outcome.primitive for outcome in run_selftest(backend) if outcome.problem}


def test_the_device_passes(backend):
    assert [outcome for outcome in run_selftest(backend) if outcome.problem] == []


def test_every_primitive_is_covered():
    spy = Spy()
    run_selftest(spy)
    methods = {name for name, value in vars(Backend).items() if callable(value) and name[0] != "_"}
    resources = {name for name in methods if "memory" in name} | {"synchronize", "workers"}
    assert methods - spy.used == resources


def test_each_kind_of_fault_is_caught_and_named():
    def svd_without_the_conjugate(matrices):
        u, s, vh = HOST.svd(matrices)
        return u, s, vh.conj()

    spy = Spy(
        svd=svd_without_the_conjugate,
        norm=lambda array, axes: HOST.norm(array, axes) * np.nan,
        expm=lambda matrices: HOST.expm(matrices).astype(complex),
        take=lambda array, positions, axis: 1 / 0,
    )
    assert failures(spy) == {"svd", "norm", "expm", "indexing"}


@pytest.mark.parametrize(
    "settings",
    [{"cutensor": "off"}, {"cutensor": "always"}, {"cutensor": "always", "tf32": True}]
    + [{"svd_driver": driver} for driver in ("gesvd", "gesvdj", "gesvdp", "syevj")],
    ids=str,
)
def test_every_setting_passes_without_falling_back(new_card, settings):
    card = new_card(**settings)
    assert failures(card) == set()
    assert card.describe()["fallbacks"] == "none"
