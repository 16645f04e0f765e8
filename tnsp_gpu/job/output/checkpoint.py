"""The file that holds where a run stands. docs/files.md describes the format."""

import json
import zipfile
from collections.abc import Mapping, Sequence
from math import prod
from pathlib import Path
from typing import IO, Any, NamedTuple, cast

import numpy as np

from tnsp_gpu.job.input.schema import JobError
from tnsp_gpu.job.records import Record
from tnsp_gpu.networks import Snapshot
from tnsp_gpu.tensor import Tensor
from tnsp_gpu.tensor.storage import memory_order

FORMAT = "tnsp-gpu checkpoint"
FORMAT_VERSION = 1

_HEADER, _ARRAYS = "header.json", "arrays.bin"
_PIECE_BYTES = 1 << 22


class DamagedError(Exception):
    """The file is not as it was written."""


class Checkpoint(NamedTuple):
    result: Record
    """The result so far. If there is a `snapshot`, its last step is the one in progress."""
    state: Snapshot | None = None
    """After the last sweep; None before the first."""
    snapshot: Snapshot | None = None
    is_result: bool = False
    """True if it was made from a finished run's files."""

    @property
    def finished_steps(self) -> list[Record]:
        steps: list[Record] = self.result["steps"]
        return steps if self.snapshot is None else steps[:-1]


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    header: Record = {"format": FORMAT, "format_version": FORMAT_VERSION}
    header["result"] = checkpoint.result
    with zipfile.ZipFile(path, "w") as archive:
        with archive.open(_ARRAYS, "w", force_zip64=True) as stream:
            for key, part in (("state", checkpoint.state), ("snapshot", checkpoint.snapshot)):
                header[key] = part and {
                    "values": part.values,
                    "tensors": {
                        name: [_write_tensor(stream, tensor) for tensor in group]
                        for name, group in part.tensors.items()
                    },
                }
        archive.writestr(_HEADER, json.dumps(header))


def read_checkpoint(path: Path) -> Checkpoint:
    """With its tensors on the host. Every byte that is used has passed its checksum."""
    try:
        with zipfile.ZipFile(path) as archive:
            file_bytes = path.stat().st_size
            if any(e.compress_type or e.file_size > file_bytes for e in archive.infolist()):
                raise ValueError("its table of contents is wrong")
            header = json.loads(archive.read(_HEADER))
            _require_format(header, path)
            with archive.open(_ARRAYS) as stream:
                state, snapshot = (
                    _read_part(stream, header[key], file_bytes) for key in ("state", "snapshot")
                )
                if stream.read(1):
                    raise ValueError("it holds more numbers than it lists")
            return Checkpoint(header["result"], state, snapshot)
    except (JobError, MemoryError, PermissionError):
        raise
    except Exception as error:  # zipfile has a type of error for each field that can be wrong
        raise DamagedError(f"{path} is damaged ({error or 'it is cut short'})") from None


def read_result(path: Path) -> Record:
    """The result so far, without reading the tensors."""
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.getinfo(_HEADER).compress_type:
                raise ValueError("its table of contents is wrong")
            result: Record = json.loads(archive.read(_HEADER))["result"]
            return result
    except Exception as error:
        raise DamagedError(f"{path} is damaged ({error})") from None


def _require_format(header: Record, path: Path) -> None:
    if header["format"] != FORMAT:
        raise ValueError("it is no checkpoint")
    if header["format_version"] > FORMAT_VERSION:
        raise JobError(
            f"{path} has format version {header['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade tnsp-gpu"
        )


def _write_tensor(stream: IO[bytes], tensor: Tensor) -> Record:
    """In the order that it has in memory, since that decides how its sums will be rounded."""
    order = memory_order(tensor)
    array = np.asarray(tensor.permute(order).numpy(), order="C")
    stream.write(cast(bytes, array.reshape(-1).view(np.uint8)))  # as a buffer, with no copy
    return {"legs": tensor.names, "order": order, "shape": array.shape, "dtype": array.dtype.str}


def _read_part(stream: IO[bytes], part: Record | None, most_bytes: int) -> Snapshot | None:
    if part is None:
        return None
    groups: Mapping[str, Sequence[Record]] = part["tensors"]
    tensors = {
        name: [_read_tensor(stream, entry, most_bytes) for entry in group]
        for name, group in groups.items()
    }
    return Snapshot(part["values"], tensors)


def _read_tensor(stream: IO[bytes], entry: Mapping[str, Any], most_bytes: int) -> Tensor:
    dtype = np.dtype(entry["dtype"])
    if dtype.kind not in "bifc" or prod(entry["shape"]) * dtype.itemsize > most_bytes:
        raise ValueError("it lists an array that it cannot hold")
    array = np.empty(entry["shape"], dtype)
    raw = array.reshape(-1).view(np.uint8)
    for start in range(0, len(raw), _PIECE_BYTES):
        piece = raw[start : start + _PIECE_BYTES]
        piece[:] = np.frombuffer(stream.read(len(piece)), np.uint8, len(piece))
    return Tensor(array.transpose(np.argsort(entry["order"]).tolist()), entry["legs"])
