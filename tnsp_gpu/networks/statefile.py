"""The HDF5 file of a state. docs/files.md describes the format."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tnsp_gpu._version import __version__
from tnsp_gpu.files import replacing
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
    import h5py

    lattice = record.lattice
    with replacing(Path(path)) as scratch, h5py.File(scratch, "w", libver=("v110", "v110")) as file:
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
        group["bonds"] = np.array([bond.sites for bond in lattice.bonds], np.int64).reshape(-1, 2)
        group["bond_legs"] = np.array([bond[-2:] for bond in lattice.bonds], "S").reshape(-1, 2)
        for name, tensors in (("tensors", record.tensors), ("weights", record.weights)):
            group = file.create_group(name)
            for number, tensor in enumerate(tensors):
                array = tensor.numpy()
                # In one chunk up to 1 GB, since HDF5 keeps checksums only for chunks.
                chunks = array.shape if array.nbytes < 1e9 else True
                stored = group.create_dataset(
                    str(number), data=array, chunks=chunks, fletcher32=True
                )
                stored.attrs["legs"] = list(tensor.names)


def read_state(path: PathLike, device: str) -> StateRecord:
    with _opened(path) as file:
        tensors, weights = (
            [Tensor(data[()], map(_text, data.attrs["legs"])) for data in _datasets(file, name)]
            for name in ("tensors", "weights")
        )
        ansatz, lattice = _text(file.attrs["ansatz"]), _lattice(file)
        log_scale = float(file.attrs["log_scale"])
        sector = float(file.attrs["sector"]) if "sector" in file.attrs else None
    return StateRecord(
        ansatz,
        lattice,
        tuple(tensor.to(device) for tensor in tensors),
        tuple(tensor.to(device) for tensor in weights),
        log_scale,
        sector,
    )


@contextmanager
def _opened(path: PathLike) -> Iterator[Any]:
    """The file, with whatever goes wrong in reading it turned into a `StateFileError`."""
    import h5py

    if not Path(path).is_file():
        raise StateFileError(f"there is no state file {os.fspath(path)}")
    try:
        with h5py.File(path, "r", locking=False) as file:
            if _text(file.attrs.get("format", "")) != FORMAT:
                raise StateFileError(f"{os.fspath(path)} is not a tnsp-gpu state file")
            if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
                raise StateFileError(
                    f"{os.fspath(path)} has format version {version}, and this release reads up to "
                    f"{FORMAT_VERSION}; upgrade tnsp-gpu"
                )
            yield file
    except StateFileError:
        raise
    except (OSError, KeyError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise StateFileError(
            f"{os.fspath(path)} is damaged, or is not a state file: {error}"
        ) from None


def _lattice(file: Any) -> Lattice:
    group = _member(file, "lattice")
    kind = _text(group.attrs["kind"])
    if kind == "graph":
        bonds: NDArray[np.int64] = _dataset(group, "bonds")[()]
        return Lattice.from_bonds(bonds.tolist())
    return Lattice(kind, group.attrs["size"].tolist(), list(map(_text, group.attrs["boundary"])))


def _datasets(file: Any, name: str) -> list[Any]:
    group = _member(file, name)
    return [_dataset(group, str(number)) for number in range(len(group))]


def _dataset(group: Any, name: str) -> Any:
    dataset = _member(group, name)
    if dataset.external or dataset.is_virtual:
        raise ValueError(f"{dataset.name} refers to data in another file")
    # Deflate shrinks by at most 1032, so a repacked file passes and an invented shape does not.
    if dataset.dtype.kind not in "ifc" or dataset.nbytes > 1100 * dataset.id.get_storage_size():
        raise ValueError(f"{dataset.name} does not hold the numbers that it declares")
    return dataset


def _member(group: Any, name: str) -> Any:
    import h5py

    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise ValueError(f"{group.name.rstrip('/')}/{name} is missing, or is a link")
    return group[name]


def _text(value: object) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)
