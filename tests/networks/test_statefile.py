from dataclasses import replace

import h5py
import numpy as np
import pytest
from support import dense
from support.jobs import ROOT
from support.states import generic_state

import tnsp_gpu as tn
from tnsp_gpu.networks.statefile import StateFileError
from tnsp_gpu.peps import PEPS, PESS
from tnsp_gpu.physics import Lattice


@pytest.fixture
def path(tmp_path, device):
    path = tmp_path / "state.h5"
    generic_state(Lattice("square", [2, 2]), 3, device).save(path)
    return path


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "complex128"])
@pytest.mark.parametrize(
    ("ansatz", "lattice"),
    [
        (PEPS, Lattice("triangular", [2, 2], ["periodic", "open"])),
        (PEPS, Lattice("chain", 1)),
        (PEPS, Lattice.from_bonds([(2, 0), (0, 2)])),
        (PESS, Lattice("kagome", [1, 1], "infinite")),
    ],
    ids=str,
)
def test_round_trip(ansatz, lattice, dtype, device, tmp_path):
    state = replace(generic_state(lattice, 2, device, ansatz=ansatz, dtype=dtype), log_scale=-1e3)
    state.save(str(tmp_path / "state.h5"))
    loaded = tn.load(tmp_path / "state.h5", device=device)
    assert (type(loaded), loaded.lattice, loaded.log_scale) == (ansatz, lattice, -1e3)
    for found, saved in zip(
        loaded.nodes + loaded.weights, state.nodes + state.weights, strict=True
    ):
        assert (found.names, found.dtype, found.device) == (saved.names, saved.dtype, device)
        assert np.array_equal(found.numpy(), saved.numpy())


def test_h5py_alone_gives_the_wave_function(path):
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 1
        labels = [
            {leg: 8 + 5 * site + n for n, leg in enumerate(file[f"tensors/{site}"].attrs["legs"])}
            for site in range(4)
        ]
        for n, ends in enumerate(
            zip(file["lattice/bonds"], file["lattice/bond_legs"], strict=True)
        ):
            for site, leg in zip(*ends, strict=True):
                labels[site][leg.decode()] = n
        operands = [x for s in range(4) for x in (file[f"tensors/{s}"][()], [*labels[s].values()])]
    psi = np.einsum(*operands, [legs["phys"] for legs in labels])
    assert np.allclose(psi, dense.wave_function(tn.load(path)))


def refused(path, message):
    with pytest.raises(StateFileError, match=message) as caught:
        tn.load(path)
    assert str(path) in str(caught.value)


def test_missing_and_foreign_files(tmp_path):
    path = tmp_path / "other.h5"
    refused(path, "there is no state file")
    refused(tmp_path, "there is no state file")
    path.write_text("[lattice]")
    refused(path, "is not a state file")
    h5py.File(path, "w").close()
    refused(path, "is not a tnsp-gpu state file")


def test_truncated_file(path):
    content = path.read_bytes()
    for length in (0, 100, len(content) // 2, len(content) - 1):
        path.write_bytes(content[:length])
        refused(path, "damaged")


def test_flipped_bit_is_noticed_or_harmless(path):
    content, expected = path.read_bytes(), dense.wave_function(tn.load(path))
    with h5py.File(path) as file:
        among_numbers = file["tensors/1"].id.get_chunk_info(0).byte_offset

    def flip(offset):
        path.write_bytes(content[:offset] + bytes([content[offset] ^ 1]) + content[offset + 1 :])

    flip(among_numbers)
    refused(path, "damaged")
    for offset in range(0, len(content), len(content) // 20):
        flip(offset)
        try:
            state = tn.load(path)
        except StateFileError:
            continue
        assert np.array_equal(dense.wave_function(state), expected)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("format_version", 2, "upgrade tnsp-gpu"),
        ("ansatz", "mera", "mera"),
        ("ansatz", "pess", "kagome"),
        ("log_scale", np.nan, "log_scale"),
    ],
)
def test_wrong_attribute(path, name, value, message):
    with h5py.File(path, "r+") as file:
        file.attrs[name] = value
    refused(path, message)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("tensors/1", None, "missing"),
        ("tensors/3", None, "has 4 tensors"),
        ("tensors/1", np.ones((2, 1, 1, 3, 2), complex), "size 2"),
        ("tensors/1", np.full((3, 1, 1, 3, 2), np.nan, complex), "NaN"),
        ("tensors/1", np.full((3, 1, 1, 3, 2), b"a"), "numbers"),
        ("weights/0", np.array([1.0, 0.0, -1.0]), "positive"),
        ("tensors/1", h5py.SoftLink("/tensors/2"), "link"),
        ("tensors/1", h5py.ExternalLink("other.h5", "/tensors/1"), "link"),
    ],
)
def test_wrong_dataset(path, name, value, message):
    with h5py.File(path, "r+") as file:
        legs = list(file.pop(name).attrs["legs"])
        if value is not None:
            file[name] = value
        if isinstance(value, np.ndarray):
            file[name].attrs["legs"] = legs
    refused(path, message)


def test_data_that_the_file_does_not_hold(path, tmp_path):
    (tmp_path / "raw").write_bytes(bytes(80))
    for options, message in [
        ({"shape": (10**6, 10**6), "chunks": True}, "numbers that it declares"),
        ({"shape": (10,), "external": str(tmp_path / "raw")}, "another file"),
    ]:
        with h5py.File(path, "r+") as file:
            del file["tensors/0"]
            file.create_dataset("tensors/0", dtype=float, **options)
        refused(path, message)


@pytest.mark.parametrize(
    ("ansatz", "lattice", "counts"),
    [
        ("peps", Lattice("square", [1, 2], "infinite"), (2, 4)),
        ("pess", Lattice("kagome", [1, 1], "periodic"), (5, 6)),
    ],
)
def test_files_of_format_1_still_open(ansatz, lattice, counts):
    state = tn.load(ROOT / "tests" / "stored" / f"{ansatz}-format-1.h5")
    assert (state.ansatz, state.lattice, state.log_scale) == (ansatz, lattice, 2.5)
    assert (len(state.nodes), len(state.weights)) == counts
    for number, node in enumerate(state.nodes):
        assert np.array_equal(node.numpy().ravel(), np.arange(node.size) + 1j * number)
    for number, weight in enumerate(state.weights):
        assert weight.numpy().tolist() == [1, 1 / (number + 2)]
