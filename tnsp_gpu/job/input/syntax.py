"""TOML as people type and paste it.

One pass over the text mends the slips that have a single meaning, holds the text to its limits and
notes the line of each key. It keeps every line in its place, and leaves the parsing to `tomllib`.
"""

import re
import tomllib
from collections import Counter
from typing import Any

from tnsp_gpu.job.input.limits import MAX_NESTING, MAX_WORDS
from tnsp_gpu.job.input.tables import joined, known_tables
from tnsp_gpu.spelling import INVISIBLE, MINUS_SIGNS, folded

_TOKEN = re.compile(
    r"""
      (?P<blank>   (?: \s | \#[^\n]* | ```[^\n]* )++ )  # with the fence of a pasted block
    | (?P<long>    "{3} (?: \\. | [^\\] )*? (?: "{3,5} | \\?\Z ) | '{3} .*? (?: '{3,5} | \Z ) )
    | (?P<text>    " (?: \\[^\n] | [^"\\\n] )*+ " | ' [^'\n]*+ ' )
    | (?P<typeset> ["“”„«] [^"“”„«»\n]*+ ["“”»] | ['‘’‚] [^'‘’‚\n]*+ ['‘’] )
    | (?P<sign>    [][{}=,] )
    | (?P<word>    [^][{}=,\s\#"“”„«'‘’‚]++ )
    | (?P<unclosed> .+ )
    """,
    re.VERBOSE | re.DOTALL,
)
_HEADER = re.compile(r"(\[)?\[([\w\s.-]{1,100})\](?(1)\])")
_LOOSE_NUMBER = re.compile(
    r"""
      [+-]? (?: \.\d+ | (?:0|[1-9]\d*) \. ) (?: [ed][+-]?\d+ )?  # .5 and 1.
    | [+-]? (?:0|[1-9]\d*) (?:\.\d+)? d[+-]?\d+                  # 1d-3
    | [+-]? \d+ / \d+ | [1-9]\d* [x×] \d+
    """,
    re.VERBOSE | re.IGNORECASE,
)
_ESCAPED_CHARACTER = re.compile(r'\\(?:"|u[0-9A-Fa-f]{4}|U[0-9A-Fa-f]{8})')
_UNDECODED = re.compile("[\udc80-\udcff]")
_LEADING_ZERO = r"[=,\[]\s*[+-]?0\d"
_HINTS = (
    (r"^\s*(?:[!;%]|//)|=[^\"']*\s(?:!|//)", "A comment starts with #."),
    (r"=\s*[+-]?\d+,\d", "Write decimals with a point, thousands with no comma, a list in [ ]."),
    (r"=\s*[+-]?[\d.]\S*,\s*[\d.]|=\s*\(", "A list needs square brackets, as in [4, 4]."),
    (_LEADING_ZERO, "A number has no leading zero, and its decimals follow a point."),
    (r"=\s*(?:#|$)", "The value is missing."),
    (r"[;,]\s*$", "A line ends without a comma or semicolon."),
    (r"=\s*\[?\s*(?:[^\W\d]|[\d.]+\s*[^\W\de])", "A word needs quotes around it."),
    (r"^\s*\w+\s*:|^\s*\w+\s+[^=\s]+\s*$", "A key and its value are joined by =."),
    (r"^\s*\w+\s+\w+\s*=", "A key has _ in place of a space."),
)


class LineError(ValueError):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(cause)
        self.line = line


class LimitError(LineError):
    """The text is too long or too deep to be parsed at all."""


def parse(text: str) -> tuple[dict[str, Any], dict[str, int]]:
    """The tables, and the line of each place in them."""
    mender = _Mender()
    mended = mender.mend(INVISIBLE.sub("", text))
    try:
        return tomllib.loads(mended), mender.lines
    except ValueError as error:
        raise _explained(error, text, mender.statement_line) from None


class _Mender:
    def __init__(self) -> None:
        self.lines: dict[str, int] = {}
        self.statement_line = self._line = 1
        self._table = self._key = ""
        self._in_value = False
        self._depth = self._dots = self._words = 0
        self._repeats = {table.path: table.repeats for table in known_tables()}
        self._seen: Counter[str] = Counter()

    def mend(self, text: str) -> str:
        pieces, position = [], 0
        while token := _TOKEN.match(text, position):
            header = None if self._in_value or self._key else _HEADER.match(text, position)
            if header and "\n" not in header[0]:
                token, piece = header, self._header(header)
            else:
                piece = self._token(str(token.lastgroup), token[0])
            if self._words > MAX_WORDS:
                raise LimitError(
                    self._line, f"the limit of {MAX_WORDS:,} keys and values is passed"
                )
            if max(self._depth, self._dots) > MAX_NESTING:
                raise LimitError(
                    self._line, f"lists or tables nest beyond the limit of {MAX_NESTING}"
                )
            pieces.append(piece)
            self._line += token[0].count("\n")
            position = token.end()
        return "".join(pieces)

    def _header(self, header: re.Match[str]) -> str:
        """In one letter case, or `[[Step]]` and `[[step]]` would be two lists."""
        names = [folded(name) for name in header[2].split(".")]
        self._table = path = ".".join(names)
        self._words += len(names)
        self._dots = len(names) - 1
        repeats = self._repeats.get(path, bool(header[1]))
        if repeats:
            self._table += f"[{self._seen[path]}]"
            self._seen[path] += 1
        self.lines[self._table] = self.statement_line = self._line
        quoted = ".".join(f'"{name}"' for name in names)
        return f"[[{quoted}]]" if repeats else f"[{quoted}]"

    def _token(self, kind: str, piece: str) -> str:
        if kind == "blank":
            if "\n" in piece and self._depth <= 0:
                self._in_value, self._key, self._dots = False, "", 0
            return " " + "\n" * piece.count("\n")
        if kind == "sign":
            self._sign(piece)
            return piece
        if kind == "unclosed":
            raise LineError(self._line, "a quote is opened and not closed")
        if _UNDECODED.search(piece):
            raise LineError(
                self._line, "a character is in an unknown encoding; save the file as UTF-8"
            )
        dots = piece.count(".") if kind == "word" else 0
        self._dots += dots
        self._words += 1 + (0 if self._in_value and dots == 1 else dots)
        if kind == "word":
            piece = _mended_value(piece) if self._in_value else _mended_key(piece)
        elif kind != "long":
            piece = _mended_text(piece, kind == "typeset")
        if not self._in_value:
            self._key += piece.replace('"', "").strip("'")
            self.statement_line = self._line
        return piece

    def _sign(self, sign: str) -> None:
        self._dots = 0
        self._words += sign in "[{"
        self._depth += (sign in "[{") - (sign in "]}")
        if sign == "=" and not self._in_value:
            self._in_value = True
            self.lines[joined(self._table, self._key)] = self._line


def _mended_key(word: str) -> str:
    """TOML wants quotes around a key such as J₂."""
    return f'"{word}"' if not word.isascii() and word.replace("_", "").isalnum() else word


def _mended_value(word: str) -> str:
    word = MINUS_SIGNS.sub("-", word)
    if word.lower() in ("true", "false", ".true.", ".false."):
        return word.lower().strip(".")
    return f'"{word}"' if _LOOSE_NUMBER.fullmatch(word) else word


def _mended_text(piece: str, typeset: bool) -> str:
    r"""No value holds a control character, so the backslash of "runs\new.h5" parts two folders."""
    body = piece[1:-1]
    if typeset or piece[0] == "'":
        return '"' + body.replace("\\", "/").replace('"', '\\"') + '"'
    body = body.replace("\\\\", "/")
    return '"' + re.sub(rf"(?!{_ESCAPED_CHARACTER.pattern})\\", "/", body) + '"'


def _explained(error: ValueError, text: str, last_statement: int) -> LineError:
    cause, _, where = str(error).partition(" (at ")
    match = re.match(r"line (\d+)", where)
    number = int(match[1]) if match else last_statement
    line = text.split("\n")[number - 1][:200]
    if cause.startswith(("Cannot overwrite", "Cannot declare", "Duplicate")):
        cause, hint = "this key or table is given twice", "Keep the one that you mean."
    elif cause.startswith("Unclosed array") and not re.search(_LEADING_ZERO, line):
        cause, hint = "a list is not closed", "Look here and above for a missing comma or ]."
    else:
        cause = f"not valid TOML ({cause[:100]})"
        hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), "")
    shown = "".join(c if c.isprintable() else "?" for c in line.strip()[:100])
    return LineError(number, f"{cause}\n    {shown}\n{hint}".rstrip())
