"""The text files of the Fortran TNSPackage."""

from collections.abc import Iterable
from pathlib import Path

from tnsp_gpu.backend import get_backend
from tnsp_gpu.classic import Tensor as Classic
from tnsp_gpu.classic.layout import labelled, layout_of
from tnsp_gpu.classic.textfile.reading import read_records
from tnsp_gpu.classic.textfile.record import Record
from tnsp_gpu.classic.textfile.writing import record_text, write_text
from tnsp_gpu.networks.statefile import PathLike
from tnsp_gpu.tensor import Tensor, zeros
from tnsp_gpu.tensor.storage import require_tensors


def read_tnsp(path: PathLike, *, device: str = "cpu") -> list[Tensor]:
    """The tensors of a file that TNSPackage wrote. Element (i, j) stays element (i, j).

    A scalar has shape (1,), as in the original, and an empty tensor (0,). A fused leg can be split.
    """
    get_backend(device)
    return [
        zeros(0, device=device)
        if record.values is None
        else labelled(Tensor(record.values, device=device), record.layout)
        for record in read_records(Path(path))
    ]


def write_tnsp(path: PathLike, tensors: Tensor | Classic | Iterable[Tensor | Classic]) -> None:
    """Write a file that TNSPackage reads, whole or not at all.

    Names and values that the original would alter or misread are refused.
    """
    listed = list(tensors) if isinstance(tensors, Iterable) else [tensors]
    require_tensors(*(tensor for tensor in listed if not isinstance(tensor, Classic)))
    if not listed:
        raise ValueError(f"there are no tensors to write to {path}")
    write_text(Path(path), (text for tensor in listed for text in record_text(_record(tensor))))


def _record(tensor: Tensor | Classic) -> Record:
    if isinstance(tensor, Classic):
        return tensor._record()
    return Record(tensor.numpy() if tensor.size else None, layout_of(tensor))
