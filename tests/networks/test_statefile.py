import errno
import os
import subprocess
import sys
from dataclasses import replace

import h5py
import numpy as np
import pytest
from support import dense
from support.jobs import ROOT
from support.memory import traced_peak
from support.states import generic_state

import tnsp_gpu as tn
from tnsp_gpu.backend import HOST
from tnsp_gpu.networks.statefile import StateFileError, read_weights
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
        ("format_version", 0, "no format version 0"),
        ("format_version", np.nan, "no format version nan"),
        ("format_version", "one", "damaged"),
        ("ansatz", ["peps"] * 100, "no short list"),
        ("sector", np.inf, "sector"),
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
        ("tensors/3", None, "has 4 sites, but it has 3 tensors"),
        ("tensors/1", np.ones((2, 1, 1, 3, 2), complex), "size 2"),
        ("tensors/1", np.full((3, 1, 1, 3, 2), np.nan, complex), "NaN"),
        ("tensors/1", np.full((3, 1, 1, 3, 2), b"a"), "numbers"),
        ("weights/0", np.array([1.0, 0.0, -1.0]), "positive"),
        ("tensors/1", h5py.SoftLink("/tensors/2"), "link"),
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


def rewrite(path, name, **options):
    with h5py.File(path, "r+") as file:
        old = file.pop(name)
        options = {"shape": old.shape, "dtype": old.dtype} | options
        file.create_dataset(name, **options).attrs["legs"] = old.attrs["legs"]


@pytest.mark.parametrize(
    "name", ["tensors", "tensors/1", "weights/0", "lattice", "lattice/bonds", "lattice/bond_legs"]
)
def test_a_link_is_refused_though_it_leads_to_the_right_data(path, name):
    other = path.with_name("other.h5")
    other.write_bytes(path.read_bytes())
    with h5py.File(path, "r+") as file:
        del file[name]
        file[name] = h5py.ExternalLink(other, name)
    refused(path, "is a link")


def test_external_and_virtual_storage_are_refused(path):
    other = path.with_name("other.h5")
    other.write_bytes(path.read_bytes())
    rewrite(path, "weights/0", external=str(other))
    refused(path, "another file")
    layout = h5py.VirtualLayout((3,), float)
    layout[:] = h5py.VirtualSource(other, "weights/0", (3,))
    with h5py.File(path, "r+") as file:
        del file["weights/0"]
        file.create_virtual_dataset("weights/0", layout)
    refused(path, "another file")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": (10**6, 10**6), "chunks": True}, "numbers that it declares"),
        ({"shape": (10**6, 10**6)}, "numbers that it declares"),
        ({"fillvalue": 1.0}, "numbers that it declares"),
        ({"compression": 32001, "allow_unknown_filter": True}, "filter"),
    ],
)
def test_numbers_that_the_file_does_not_hold(path, options, message):
    rewrite(path, "weights/0", **options)
    refused(path, message)


def test_a_missing_chunk_is_not_filled_in(path):
    rewrite(path, "weights/0", chunks=(1,), fillvalue=1.0, compression="gzip")
    with h5py.File(path, "r+") as file:
        file["weights/0"][:2] = 0.5
    refused(path, "numbers that it declares")


def test_the_same_bytes_do_not_count_twice(path):
    rewrite(path, "tensors/0", shape=(10, 10, 10, 5, 2), data=np.ones(10_000, complex))
    with h5py.File(path, "r+") as file:
        for number in range(4, 40):
            file[f"tensors/{number}"] = file["tensors/0"]
    refused(path, "numbers that it declares")


@pytest.mark.parametrize("kind", ["square", "graph"])
def test_an_invented_lattice_is_not_built(path, kind):
    with h5py.File(path, "r+") as file:
        file["lattice"].attrs.update(kind=kind, size=[1000, 1000])
        file["lattice/bonds"][0, 0] = 999_999
    assert traced_peak(lambda: refused(path, "1000000 sites, but it has 4 tensors")) < 1e6


def test_bonds_that_contradict_the_lattice(path):
    with h5py.File(path, "r+") as file:
        file["lattice/bonds"][0] = (0, 3)
    refused(path, "/lattice/bonds is not that of the 2×2")


def test_a_file_repacked_with_gzip_opens_if_it_fits(path, monkeypatch):
    weights = read_weights(path)
    rewrite(path, "weights/0", data=weights[0], compression="gzip", shuffle=True, chunks=(2,))
    assert np.array_equal([weight.numpy() for weight in tn.load(path).weights], weights)
    rewrite(path, "weights/0", shape=(10**6,), data=np.ones(10**6), compression="gzip")
    monkeypatch.setattr(HOST, "available_memory", lambda: 5_000_000)
    with pytest.raises(MemoryError, match=r"state\.h5: it holds more than the 5 MB free"):
        tn.load(path)


def python(code, *arguments):
    """In a process of its own, since the failure would be a crash or a loop inside HDF5."""
    command = [sys.executable, "-c", code, *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)


def test_damage_among_the_names_does_not_hang(tmp_path):
    tn.PEPS.random(Lattice("chain", 2), 2).save(tmp_path / "state.h5")
    code = """if True:
        import sys, pathlib, tnsp_gpu as tn
        path = pathlib.Path(sys.argv[1])
        content = path.read_bytes()
        for offset in range(content.index(b"GCOL"), content.index(b"GCOL") + 400, 8):
            damaged = bytearray(content)
            damaged[offset] ^= 16
            path.write_bytes(damaged)
            try:
                tn.load(path)
            except tn.StateFileError as error:
                print(error)
    """
    done = python(code, tmp_path / "state.h5")
    assert (done.returncode, done.stderr) == (0, "")
    assert "its text is corrupt" in done.stdout


@pytest.mark.skipif(os.name != "posix", reason="limits the size of files")
def test_a_write_without_room_is_an_os_error_and_keeps_the_old_file(path):
    before = path.read_bytes()
    code = """if True:
        import sys, resource, tnsp_gpu as tn
        state = tn.load(sys.argv[1])
        for size in range(0, 10_000, 1000):
            resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
            try:
                state.save(sys.argv[1])
            except OSError as error:
                print(error.errno, error.filename)
    """
    done = python(code, path)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout == f"{errno.EFBIG} {path}\n" * 10
    assert (path.read_bytes(), list(path.parent.iterdir())) == (before, [path])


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
