"""The classic tensor, and its input and output.

Its other methods come from a chain of base classes, one to a file, each built on those before:
storage, naming, arranging, elements, parts, arithmetic, reductions, factoring.
"""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import TextIO, TypeAlias

import numpy as np

from tnsp_gpu.classic.factoring import Factorable
from tnsp_gpu.classic.textfile.lines import Lines, lines_of
from tnsp_gpu.classic.textfile.reading import read_record
from tnsp_gpu.classic.textfile.record import Record
from tnsp_gpu.classic.textfile.values import parsed, spelled
from tnsp_gpu.classic.textfile.writing import record_text, write_text
from tnsp_gpu.tensor import DTypeError, LegError
from tnsp_gpu.tensor import Tensor as Core

Unit: TypeAlias = TextIO | str | PathLike[str]
"""An open text file, which takes the place of Fortran's unit; or the path of a whole file."""


class Tensor(Factorable):
    """TNSPackage's `type(Tensor)`. Positions count from 1, and the first index varies fastest.

    What Fortran does by `call` changes the tensor in place. `assign` is Fortran's `=`.
    """

    def write(self, unit: Unit, title: str = "-") -> None:
        """In the format that `read` and the original read."""
        _write(unit, record_text(self._record(title)))

    writeinfo = write

    def read(self, unit: Unit) -> None:
        """The next tensor of the file, in the type that the program pinned or else in its own.

        That own type is then pinned for assignments, but does not convert the next `read`.
        """
        with _lines(unit) as lines:
            record = read_record(lines)
        if self._is_pinned_by_file and record.values is not None:
            self.Dynamic()
        self._restore(record)
        if self.getFlag() and not self._is_static:
            self._is_static = self._is_pinned_by_file = True

    def writedata(self, unit: Unit) -> None:
        """The values alone, column-major. Imaginary parts follow on a second line."""
        values = self.numpy()
        parts = (values.real, values.imag) if values.dtype.kind == "c" else (values,)
        _write(unit, (text for part in parts for text in spelled(part)))

    def readData(self, unit: Unit) -> None:
        """Fill a vector, or a matrix row by row, which is not the order of `writedata`."""
        values = self._visible()
        if values.dtype.kind == "c":
            raise DTypeError("readData cannot read complex values; use write and read")
        if values.ndim > 2:
            raise LegError(f"readData fills a matrix or a vector, not {self._legs()}")
        dtype = np.dtype(str) if values.dtype.kind == "U" else values.dtype
        with _lines(unit) as lines:
            array = parsed(lines.words(values.size, "values", None), dtype, lines)
        self.setValue(array.reshape(values.shape))

    def print(self, title: str = "") -> None:
        self.printFile(sys.stdout, title)

    def printFile(self, unit: Unit, title: str = "") -> None:
        """For people: the legs, and all values with a matrix row by row."""
        values = [np.array2string(self.numpy(), threshold=sys.maxsize)] if self.getFlag() else []
        _write(unit, [f"{line}\n" for line in (title, self._heading(), *values) if line])

    info = print

    def diminfo(self, title: str = "") -> None:
        """For people: the legs alone."""
        _write(sys.stdout, [f"{line}\n" for line in (title, self._heading()) if line])

    def _record(self, title: str = "-") -> Record:
        return Record(
            self.numpy() if self.getFlag() else None, self._layout, title, self._is_static
        )

    def _restore(self, record: Record) -> None:
        if record.values is None:
            self.empty()
        else:
            self._hold(Core(record.values, device=self._place), record.layout)


def _write(unit: Unit, text: Iterable[str]) -> None:
    if isinstance(unit, str | PathLike):
        write_text(Path(unit), text)
    else:
        _opened(unit).writelines(list(text))  # a refused value must not leave half a tensor


@contextmanager
def _lines(unit: Unit) -> Iterator[Lines]:
    if isinstance(unit, str | PathLike):
        with lines_of(Path(unit)) as lines:
            yield lines
        return
    name = str(getattr(_opened(unit), "name", "the text"))
    try:
        is_at_start = unit.tell() == 0
    except OSError:
        is_at_start = False
    yield Lines(iter(unit.readline, ""), name if is_at_start else f"{name}, from where it was")


def _opened(unit: TextIO) -> TextIO:
    if not hasattr(unit, "encoding"):
        raise TypeError(f"in place of a unit, give a path or a file opened as text, not {unit!r}")
    return unit
