"""The HDF5 file of a state. docs/files.md describes the format."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from math import isfinite
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu._version import __version__
from tnsp_gpu.backend import OutOfMemoryError
from tnsp_gpu.networks.hdf5 import Reader, attribute, reading, writing
from tnsp_gpu.physics import Lattice
from tnsp_gpu.tensor import Tensor

FORMAT = "tnsp-gpu state"
FORMAT_VERSION = 1

PathLike = str | os.PathLike[str]


class StateFileError(ValueError):
    """A file is missing, damaged, of another kind or of a newer format."""


class StateRecord(NamedTuple):
    """What every ansatz comes down to."""

    ansatz: str
    lattice: Lattice
    tensors: tuple[Tensor, ...]
    weights: tuple[Tensor, ...]
    log_scale: float
    sector: float | None


def write_state(path: PathLike, record: StateRecord) -> None:
    lattice = record.lattice
    with writing(Path(path)) as file:
        file.attrs.update(
            format=FORMAT,
            format_version=FORMAT_VERSION,
            written_by=f"tnsp-gpu {__version__}",
            ansatz=record.ansatz,
            log_scale=record.log_scale,
        )
        if record.sector is not None:
            file.attrs["sector"] = record.sector
        group = file.create_group("lattice")
        group.attrs.update(kind=lattice.kind, size=lattice.size, boundary=list(lattice.boundary))
        for name, array in _bond_tables(lattice).items():
            _store(group, name, array)
        for name, tensors in (("tensors", record.tensors), ("weights", record.weights)):
            group = file.create_group(name)
            for number, tensor in enumerate(tensors):
                _store(group, str(number), tensor.numpy()).attrs["legs"] = list(tensor.names)


def read_state(path: PathLike, device: str) -> StateRecord:
    with _opened(path) as file:
        root = file.root
        ansatz, log_scale = str(attribute(root, "ansatz")), float(attribute(root, "log_scale"))
        sector = float(attribute(root, "sector")) if "sector" in root.attrs else None
        if sector is not None and not isfinite(sector):
            raise ValueError(f"its sector is {sector}")
        tensors, weights = (
            [Tensor(data[()], attribute(data, "legs")) for data in _numbered(file, name)]
            for name in ("tensors", "weights")
        )
        lattice = _lattice(file, len(tensors))
    return StateRecord(
        ansatz,
        lattice,
        tuple(tensor.to(device) for tensor in tensors),
        tuple(tensor.to(device) for tensor in weights),
        log_scale,
        sector,
    )


def read_weights(path: PathLike) -> list[NDArray[Any]]:
    """The bond weights alone, which are small however large the state is."""
    with _opened(path) as file:
        return [data[()].ravel() for data in _numbered(file, "weights")]


def _store(group: Any, name: str, array: NDArray[Any]) -> Any:
    if not array.size:
        return group.create_dataset(name, data=array)
    # In one chunk up to 1 GB, since HDF5 keeps checksums only for chunks.
    chunks = array.shape if array.nbytes < 1e9 else True
    return group.create_dataset(name, data=array, chunks=chunks, fletcher32=True)


def _bond_tables(lattice: Lattice) -> dict[str, NDArray[Any]]:
    return {
        "bonds": np.array([bond.sites for bond in lattice.bonds], np.int64).reshape(-1, 2),
        "bond_legs": np.array([bond[-2:] for bond in lattice.bonds], "S").reshape(-1, 2),
    }


@contextmanager
def _opened(path: PathLike) -> Iterator[Reader]:
    """The file, with whatever goes wrong in reading it turned into a `StateFileError`."""
    name = os.fspath(path)
    try:
        if not Path(path).is_file():
            raise StateFileError(f"there is no state file {name}")
        with reading(Path(path)) as file:
            if "format" not in file.root.attrs or attribute(file.root, "format") != FORMAT:
                raise StateFileError(f"{name} is not a tnsp-gpu state file")
            version = float(attribute(file.root, "format_version"))
            if version > FORMAT_VERSION:
                raise StateFileError(
                    f"{name} has format version {version:g}, and this release reads up to "
                    f"{FORMAT_VERSION}; upgrade tnsp-gpu"
                )
            if version not in range(1, FORMAT_VERSION + 1):
                raise ValueError(f"there is no format version {version:g}")
            yield file
    except StateFileError:
        raise
    except MemoryError as error:
        raise OutOfMemoryError(f"cannot load {name}: {error}") from None
    except PermissionError as error:
        raise StateFileError(f"cannot read the state file {name}: {error.strerror}") from None
    except Exception as error:  # h5py has a type of error for each way that a file can be wrong
        raise StateFileError(f"{name} is damaged, or is not a state file: {error}") from None


def _numbered(file: Reader, name: str) -> Iterator[Any]:
    group = file.group(name)
    return (file.dataset(group, str(number), "fc") for number in range(len(group)))


def _lattice(file: Reader, tensor_count: int) -> Lattice:
    """Its size is believed only as far as the file has tensors."""
    group = file.group("lattice")
    tables = {name: file.dataset(group, name, "iuS")[()] for name in ("bonds", "bond_legs")}
    kind = attribute(group, "kind")
    if kind == "graph":
        _require_tensors(int(tables["bonds"].max()) + 1, tensor_count)
        lattice = Lattice.from_bonds(tables["bonds"].tolist())
    else:
        lattice = Lattice(kind, attribute(group, "size"), attribute(group, "boundary"))
        _require_tensors(lattice.site_count, tensor_count)
    for name, expected in _bond_tables(lattice).items():
        if not np.array_equal(tables[name], expected):
            raise ValueError(f"/lattice/{name} is not that of {lattice}")
    return lattice


def _require_tensors(site_count: int, tensor_count: int) -> None:
    if site_count > tensor_count:
        raise ValueError(f"its lattice has {site_count} sites, but it has {tensor_count} tensors")
