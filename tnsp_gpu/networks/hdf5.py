"""HDF5 files that may be damaged or a stranger's, and disks that may be full.

Left to itself, the library opens other files that a file names, loads plug-ins for its filters,
invents the numbers that it lacks, and trusts its sizes.
"""

import io
import os
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from tnsp_gpu.backend import HOST
from tnsp_gpu.files import replacing
from tnsp_gpu.units import format_bytes

_DEFLATE, _SHUFFLE, _CHECKSUM = 1, 2, 3  # the filters that are part of the library itself
_DEFLATE_RATIO = 1032  # the most that the format can reach
_LONGEST_ATTRIBUTE = 64  # the most legs that an array can have
_HEAP_SIGNATURE = b"GCOL\x01"
_HEAP_ENTRY = struct.Struct("<H6xQ")  # an index and a size; a heap's own header ends alike


@contextmanager
def writing(path: Path) -> Iterator[Any]:
    """A new file, which appears whole or not at all. A full disk raises `OSError`."""
    import h5py

    try:
        # With a chunk cache, a write fails only as its dataset is closed, which crashes HDF5.
        # Nobody else knows the scratch name, and some cluster file systems have no locks.
        with (
            replacing(path) as scratch,
            h5py.File(scratch, "w", libver=("v110", "v110"), rdcc_nbytes=0, locking=False) as file,
        ):
            yield file
    except (OSError, RuntimeError) as error:
        if code := re.search(r"errno = (\d+)", f"{error.__context__} {error}"):
            raise OSError(int(code[1]), os.strerror(int(code[1])), os.fspath(path)) from None
        raise


class Reader:
    """Hands out only groups and numbers that lie in the file itself."""

    def __init__(self, root: Any, file_bytes: int) -> None:
        self.root = root
        self._unclaimed_bytes = file_bytes
        self._free_memory, self._handed_out = HOST.available_memory(), 0

    def group(self, name: str) -> Any:
        import h5py

        return _member(self.root, name, h5py.Group)

    def dataset(self, group: Any, name: str, kinds: str) -> Any:
        """An array of one of NumPy's `kinds`, not yet read. Ask for each only once."""
        import h5py

        dataset = _member(group, name, h5py.Dataset)
        # First, since even asking for the shape of a virtual dataset can open its sources.
        if dataset.external or dataset.is_virtual:
            raise ValueError(f"{dataset.name} refers to data in another file")
        options = dataset.id.get_create_plist()
        filters = [options.get_filter(number)[0] for number in range(options.get_nfilters())]
        if len({_DEFLATE, _SHUFFLE, _CHECKSUM}.intersection(filters)) != len(filters):
            raise ValueError(f"{dataset.name} is packed with a filter other than gzip")

        stored = dataset.id.get_storage_size()
        # Counted over all datasets, since any number of them can point at the same bytes.
        self._unclaimed_bytes -= stored
        if (
            dataset.dtype.kind not in kinds
            or self._unclaimed_bytes < 0
            or not _is_backed(dataset, stored * (_DEFLATE_RATIO if _DEFLATE in filters else 1))
        ):
            raise ValueError(f"{dataset.name} does not hold the numbers that it declares")
        self._handed_out += dataset.nbytes
        if self._handed_out > self._free_memory:
            raise MemoryError(f"it holds more than the {format_bytes(self._free_memory)} free")
        return dataset


@contextmanager
def reading(path: Path) -> Iterator[Reader]:
    import h5py

    with _HeapChecker(io.FileIO(path)) as stream, h5py.File(stream, "r", rdcc_nbytes=0) as root:
        yield Reader(root, stream.size)


def attribute(holder: Any, name: str) -> Any:
    """A number, a text or a short list of either, as Python's own types."""
    import h5py

    stored = holder.attrs.get_id(name)
    is_text = h5py.check_string_dtype(stored.dtype) is not None
    if not (is_text or stored.dtype.kind in "iuf") or prod(stored.shape) > _LONGEST_ATTRIBUTE:
        raise ValueError(f"the attribute {name} of {holder.name} is no short list of plain values")
    value = np.asarray(holder.attrs[name])
    return (value.astype(str) if value.dtype.kind == "S" else value).tolist()


def _member(group: Any, name: str, kind: type) -> Any:
    import h5py

    path = f"{group.name.rstrip('/')}/{name}"
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise ValueError(f"{path} is missing, or is a link")
    if not isinstance(member := group[name], kind):
        raise ValueError(f"{path} is not a {kind.__name__.lower()}")
    return member


def _is_backed(dataset: Any, capacity: int) -> bool:
    """Whether every element was written, and all fit in `capacity` bytes."""
    if dataset.chunks is None:
        return bool(dataset.nbytes <= capacity)
    count = prod(-(-size // step) for size, step in zip(dataset.shape, dataset.chunks, strict=True))
    padded = count * prod(dataset.chunks) * dataset.dtype.itemsize
    return bool(padded <= capacity and dataset.id.get_num_chunks() == count)


class _HeapChecker(io.BufferedReader):
    """HDF5 keeps text in heaps with no checksum, and one wrong bit there makes it loop for ever.

    So each heap is walked here, at the moment that the library asks for it.
    """

    @property
    def size(self) -> int:
        return os.fstat(self.fileno()).st_size

    def readinto(self, buffer: Any, /) -> int:
        start = self.tell()
        if self.read(len(_HEAP_SIGNATURE)) == _HEAP_SIGNATURE:
            self._walk_heap(start)
        self.seek(start)
        return super().readinto(buffer)

    def _walk_heap(self, start: int) -> None:
        end, position = start + self._entry(start)[1], start + _HEAP_ENTRY.size
        while position + _HEAP_ENTRY.size <= end <= self.size:
            index, size = self._entry(position)
            # Entry 0 is the free space, whose size counts its header too.
            step = _HEAP_ENTRY.size + -(-size // 8) * 8 if index else size
            if step < _HEAP_ENTRY.size:
                raise ValueError("its text is corrupt")
            position += step
        if not position <= end <= self.size:
            raise ValueError("its text is corrupt")

    def _entry(self, position: int) -> tuple[int, int]:
        self.seek(position)
        index, size = _HEAP_ENTRY.unpack(self.read(_HEAP_ENTRY.size).ljust(_HEAP_ENTRY.size))
        return index, size
