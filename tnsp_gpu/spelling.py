"""Matching a word that a person typed against the words that are allowed."""

import re
import unicodedata
from collections.abc import Iterable

# What word processors, web pages and PDFs leave in pasted text.
INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")
MINUS_SIGNS = re.compile("[\u2010-\u2014\u2212]")

# What papers and other programs call things. These are suggested, and never assumed.
_OTHER_NAMES = {
    "bond_dim": ("d", "m", "maxdim", "max_bond", "chi_max"),
    "chi": ("χ",),
    "tau": ("τ", "dtau"),
    "beta": ("β",),
    "size": ("l", "lx", "ly", "n", "length", "shape"),
    "kind": ("type", "name"),
    "boundary": ("bc",),
    "periodic": ("pbc", "torus"),
    "open": ("obc",),
    "tolerance": ("tol",),
    "sweeps": ("steps", "iterations"),
    "heisenberg": ("xxz", "j1j2", "j1_j2"),
    "ising": ("tfi", "tfim"),
    "Sp": ("s+",),
}


def choose(word: object, options: Iterable[str], what: str) -> str:
    """The option that `word` spells, in any letter case; otherwise an error with the nearest."""
    options = list(options)
    match = find(word, options)
    if match is None:
        raise ValueError(f"unknown {what} {word!r}{suggestion(word, options)}")
    return match


def find(word: object, options: Iterable[str]) -> str | None:
    if not isinstance(word, str):
        return None
    wanted = folded(word)
    matches = [option for option in options if folded(option) == wanted]
    return word if word in matches else next(iter(matches), None)


def suggestion(word: object, options: Iterable[str]) -> str:
    """The end of an error message: the nearest option, and all of them."""
    from difflib import get_close_matches

    by_folded = {folded(option): option for option in options}
    typed = folded(str(word)[:100])
    nearest = [key for key, option in by_folded.items() if typed in _OTHER_NAMES.get(option, ())]
    nearest += get_close_matches(typed, by_folded, n=1, cutoff=0.5)
    guess = f"; did you mean {by_folded[nearest[0]]!r}?" if nearest else "."
    return f"{guess} The choices are {', '.join(by_folded.values())}"


def folded(word: str) -> str:
    """Without letter case and accents, and with one underscore for any dash or space."""
    if not word.isascii():
        parts = unicodedata.normalize("NFKD", MINUS_SIGNS.sub("-", INVISIBLE.sub("", word)))
        word = "".join(part for part in parts if not unicodedata.combining(part))
    return "_".join(word.casefold().replace("-", " ").split())
