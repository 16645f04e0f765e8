"""Writing TNSPackage's text format, byte for byte as the original does under gfortran."""

from collections.abc import Iterable, Iterator
from itertools import accumulate
from pathlib import Path

from tnsp_gpu.classic.layout import Layout, pieces_of, shape_of
from tnsp_gpu.classic.textfile.record import Record, type_name
from tnsp_gpu.classic.textfile.values import require_word, spelled
from tnsp_gpu.files import replacing

_LONGEST_HALF = 20


def write_text(path: Path, text: Iterable[str]) -> None:
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(text)


def record_text(record: Record) -> Iterator[str]:
    values, layout, title, is_static = record
    if not title.isprintable():
        raise ValueError(f"a title is one line of text, not {title!r}")
    heading = f" ==================\n readable data\n {title.strip() or '-'}\n"
    if values is None:
        yield heading + " There is no data\n END\n"
        return
    legs = "".join(_legs(layout))  # first, so that a bad name is refused before the long part
    yield (
        f"{heading} {'Static' if is_static else 'Dynamic'} class Tensor,data type is:\n"
        f" {type_name(values.dtype):20}\n"
        f" The rank of the Tensor is\n{_row([len(layout)])}"
        f" The number of  data of the Tensor is\n{_row([values.size])}"
    )
    is_complex = values.dtype.kind == "c"
    parts = {"(real)": values.real, "(imag)": values.imag} if is_complex else {"": values}
    for label, part in parts.items():
        yield f" The data of the Tensor is{label}\n"
        yield from spelled(part)
    yield f" ***   Dimension Data    ***\n{legs} ***   END   ***\n ***END***\n \n"


def _legs(layout: Layout) -> Iterator[str]:
    pieces = pieces_of(layout)
    is_fused = len(pieces) > len(layout)
    yield f" sample_flag  {'F' if is_fused else 'T'}\n"
    yield f" leng {_row([len(pieces)])}{_row(piece.size for piece in pieces)}"
    if is_fused:
        yield f" Dimsize\n{_row([len(layout)])} boundarysize\n{_row([len(layout) + 1])}"
        yield f" boundary\n{_row(accumulate(map(len, layout), initial=0))}"
        yield f" \t\tDimension   \t\n{_row(shape_of(layout))}"
    names = [piece.name for piece in pieces if piece.name]
    yield f" nameflag {_row([int(bool(names))])}"
    for name in names:
        for half in name.partition(".")[::2]:
            require_word(half, f"{half!r} in the leg name {name!r}", _LONGEST_HALF)
    if names:
        yield f" index Name are\n {'  '.join(names)}  \n"


def _row(numbers: Iterable[int]) -> str:
    return "".join(f"{number:12}" for number in numbers) + "\n"
