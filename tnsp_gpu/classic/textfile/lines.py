"""Going through a text line by line and word by word, so that every complaint has a line number."""

import codecs
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRETCH = re.compile(r".{1,65536}\S*", re.DOTALL)
_SHOWN = 60
# What editors and `cat` leave at the ends of a line: byte-order marks, and the end mark of DOS.
_PADDING = " \t\r\n\f\v\xa0\ufeff\x1a"


class TNSPFileError(ValueError):
    """A file is not in TNSPackage's format, is cut short, or contradicts itself."""


class Lines:
    """The lines that are not blank, with a look at the next."""

    def __init__(self, lines: Iterable[str], source: str) -> None:
        self._lines, self._source = iter(lines), source
        self._ahead = ""
        self.number = 0
        """That of the last line seen."""

    def peek(self) -> str:
        """The next line, or "" at the end."""
        while not self._ahead and (line := next(self._lines, None)) is not None:
            self.number += 1
            self._ahead = line.strip(_PADDING)
        return self._ahead

    def take(self, what: str) -> str:
        line, self._ahead = self.peek(), ""
        if not line:
            raise self.error(f"the file is cut short: it ends before {what}")
        return line

    def expect(self, pattern: str, what: str) -> re.Match[str]:
        line = self.take(what)
        if match := re.fullmatch(pattern, line, re.IGNORECASE):
            return match
        raise self.unexpected(line, what)

    def unexpected(self, text: str, what: str) -> TNSPFileError:
        return self.error(f"expected {what}, not {text[:_SHOWN] + '…' * (len(text) > _SHOWN)!r}")

    def error(self, problem: str, number: int | None = None) -> TNSPFileError:
        return TNSPFileError(f"{self._source}, line {number or self.number or 1}: {problem}")

    def words(self, count: int, what: str, until: re.Pattern[str] | None) -> Iterator[list[str]]:
        """Exactly `count` words in batches, from all the lines before one that starts as `until`.

        Without `until`, from as many lines as it takes.
        """
        found, first = 0, self.number + 1
        while until or found < count:
            if not (line := self.peek()):
                raise self.error(f"the file is cut short: it ends after {found} of {count} {what}")
            if until and until.match(line):
                break
            self._ahead = ""
            for stretch in _STRETCH.finditer(line):  # one line may hold gigabytes
                batch = stretch[0].split()
                found += len(batch)
                if found > count:
                    stray = batch[count - found][:_SHOWN]
                    raise self.error(f"there should be {count} {what}, but {stray!r} follows")
                yield batch
        if found < count:
            raise self.error(
                f"there should be {count} {what}, but there are {found} between here and line "
                f"{self.number}",
                first,
            )


@contextmanager
def lines_of(path: Path) -> Iterator[Lines]:
    """UTF-8 unless a byte-order mark says otherwise. Other bytes become U+FFFD."""
    with path.open("rb") as file:
        start = file.peek(4)
        encoding = next((name for mark, name in _MARKS.items() if start.startswith(mark)), "utf-8")
        with io.TextIOWrapper(file, encoding, "replace") as text:
            lines = Lines(text, str(path))
            if "\0" in lines.peek():
                raise lines.error("this is binary data, or UTF-16 without a byte-order mark")
            yield lines
