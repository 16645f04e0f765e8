"""From a job file, as any editor may have saved it, to plain tables."""

import codecs
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from tnsp_gpu.job.schema import JobError
from tnsp_gpu.spelling import find

MAX_BYTES = 1_000_000

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")


def read_tables(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise JobError(f"cannot read the job file {path}: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise JobError(f"{path} is larger than {MAX_BYTES:,} bytes, so it is no job file")
    text = _decoded(raw, path)
    try:
        tables = tomllib.loads(text)
    except RecursionError:
        raise JobError(f"{path} nests its lists or tables too deeply") from None
    except ValueError as error:
        raise JobError(f"{path} is not valid TOML: {error}{_shown_line(text, error)}") from None
    _require_decoded(tables, text, path)
    return tables


def apply_settings(tables: dict[str, Any], settings: Iterable[str]) -> None:
    """Apply each `table.key=value`. Lists of tables are counted from 0, as in `step.1.chi=64`."""
    for setting in settings:
        path, equals, text = setting.partition("=")
        keys = [key for key in re.split(r"[.\[\]\s]+", path) if key]
        if not equals or not keys:
            raise JobError(f"--set takes KEY=VALUE, such as state.bond_dim=8, not {setting!r}")
        holder: Any = tables
        for depth, key in enumerate(keys):
            place = _place(holder, key, ".".join(keys[:depth]), setting)
            if depth == len(keys) - 1:
                holder[place] = _value(text)
            else:
                if isinstance(holder, dict):
                    listed = keys[depth + 1].lstrip("-").isdecimal()
                    holder.setdefault(place, [] if listed else {})
                    if listed and isinstance(holder[place], dict):  # a single [step]
                        holder[place] = [holder[place]]
                holder = holder[place]


def _place(holder: object, key: str, name: str, setting: str) -> Any:
    if isinstance(holder, dict):
        return find(key, holder) or key
    if not isinstance(holder, list):
        raise JobError(f"--set {setting}: {name} is a value, not a table")
    if not re.fullmatch(r"-?\d{1,9}", key) or not -len(holder) <= int(key) < len(holder):
        raise JobError(
            f"--set {setting}: the job file has {len(holder)} of {name}; "
            f"pick one by its number from 0, as in {name}.0"
        )
    return int(key)


def _value(text: str) -> object:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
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
    return re.sub("\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def _require_decoded(tables: dict[str, Any], text: str, path: Path) -> None:
    if "\\udc" in repr(tables):
        lines = enumerate(text.split("\n"), 1)
        number = next((n for n, line in lines if _UNDECODED.search(line.split("#")[0])), None)
        if number is not None:
            raise JobError(
                f"{path}, line {number}: a value has a character in an unknown encoding; "
                "save the file as UTF-8"
            )


def _shown_line(text: str, error: Exception) -> str:
    match = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(match[1]) - 1] if match else text.rstrip().split("\n")[-1]
    shown = "".join(c if c.isprintable() else "?" for c in line.strip()[:100])
    if re.search("[“”‘’]", line):
        return f'\n    {shown}\nUse plain quotes (") in place of typographic ones.'
    if re.search("[\u00a0\u2009\u200b\u202f\u3000\ufeff]", line):
        return f"\n    {shown}\nThe ? marks an unusual or invisible space; type a plain one."
    if re.search(r"=\s*[A-Za-z]", line):
        return f"\n    {shown}\nA word needs quotes around it."
    return f"\n    {shown}"
