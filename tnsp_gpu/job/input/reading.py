"""From a job file, as any editor may have saved it, to plain tables."""

import codecs
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from tnsp_gpu.job.input.limits import MAX_BYTES, MAX_NESTING
from tnsp_gpu.job.input.schema import JobError
from tnsp_gpu.job.input.syntax import LimitError, LineError, parse
from tnsp_gpu.job.input.tables import Tables, joined
from tnsp_gpu.spelling import find

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_KINDS = (
    (b"\x89HDF", "an HDF5 file; a job names a stored state with load in [state]"),
    (b"{\\rtf", "rich text; save it as plain text"),
    (b"PK\x03\x04", "an archive or an office document; save the job as plain text"),
    (b'{"', "JSON; a job is TOML, and tnsp init writes one"),
    (b"{\n", "JSON; a job is TOML, and tnsp init writes one"),
)


def read_tables(path: Path) -> Tables:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise JobError(f"cannot read the job file {path}: {cause}") from None
    for start, kind in _OTHER_KINDS:
        if raw.startswith(start):
            raise JobError(f"{path} is {kind}")
    if len(raw) > MAX_BYTES:
        raise JobError(f"{path} is larger than the limit of {MAX_BYTES:,} bytes for a job file")
    try:
        parsed, lines = parse(_decoded(raw, path))
    except LineError as error:
        raise JobError(f"{path}, line {error.line}: {error}") from None
    if not parsed:
        raise JobError(f"{path} is empty; tnsp init writes a job to start from")
    tables = Tables(str(path))
    tables.update(parsed)
    for place, line in lines.items():
        tables.note(place, f"{path}, line {line}")
    return tables


def apply_settings(tables: dict[str, Any], settings: Iterable[str]) -> None:
    """Apply each `table.key=value`. Lists of tables are counted from 0, as in `step.1.chi=64`."""
    for setting in settings:
        option = f"--set {setting if len(setting) <= 100 else setting[:100] + '...'}"
        path, equals, text = setting.partition("=")
        keys = [key.strip() for key in re.split(r"[.\[\]]", path) if key.strip()]
        if not equals or not 0 < len(keys) <= MAX_NESTING:
            raise JobError(f"{option}: write KEY=VALUE, such as state.bond_dim=8")
        holder: Any = tables
        place = ""
        for key, following in zip(keys, [*keys[1:], None], strict=True):
            slot = _slot(holder, key, place, option)
            place = f"{place}[{slot}]" if isinstance(holder, list) else joined(place, slot)
            is_new = isinstance(holder, dict) and slot not in holder
            if isinstance(tables, Tables) and (is_new or following is None):
                tables.forget(place)
                tables.note(place, option)
            if following is None:
                holder[slot] = _value(text, option)
                break
            listed = following.lstrip("-").isdecimal()
            if is_new:
                holder[slot] = [] if listed else {}
            elif listed and isinstance(holder[slot], dict):  # a single step, as an inline table
                holder[slot] = [holder[slot]]
            holder = holder[slot]


def _slot(holder: object, key: str, place: str, option: str) -> Any:
    if isinstance(holder, dict):
        return find(key, holder) or key
    if not isinstance(holder, list):
        raise JobError(f"{option}: {place} is a value, not a table")
    if not re.fullmatch(r"-?\d{1,9}", key) or not -len(holder) <= int(key) < len(holder):
        raise JobError(
            f"{option}: the job file has {len(holder)} of {place}; "
            f"pick one by its number from 0, as in {place}.0"
        )
    return int(key) % len(holder)


def _value(text: str, option: str) -> object:
    try:
        return parse(f"value = {text}")[0]["value"]
    except LimitError as error:
        raise JobError(f"{option}: {error}") from None
    except LineError:
        return text.strip()  # a bare word: the shell has taken its quotes


def _decoded(raw: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:2]:  # a job starts with ASCII, so this is UTF-16
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        # Bytes of an unknown code page are carried along, and do no harm inside a comment.
        text = raw.decode(encoding or "utf-8", "strict" if encoding else "surrogateescape")
    except UnicodeDecodeError:
        raise JobError(f"{path} is not a text file; save it as UTF-8") from None
    text = text.removeprefix("ï»¿").rstrip("\x1a\0")  # a mark that was itself converted; padding
    text = re.sub("\r\r?\n|[\r\u2028\u2029]", "\n", text)
    if "\0" in text:  # as when one program adds UTF-16 to another's UTF-8
        line = text.count("\n", 0, text.index("\0")) + 1
        raise LineError(line, "this is not text, or the encoding changes; save the file as UTF-8")
    return text
