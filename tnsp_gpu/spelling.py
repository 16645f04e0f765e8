"""Matching a word that a person typed against the words that are allowed."""

from collections.abc import Iterable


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
    matches = [option for option in options if _folded(option) == _folded(word)]
    return word if word in matches else next(iter(matches), None)


def suggestion(word: object, options: Iterable[str]) -> str:
    """The end of an error message: the nearest option, and all of them."""
    from difflib import get_close_matches

    by_folded = {_folded(option): option for option in options}
    nearest = get_close_matches(_folded(str(word))[:100], by_folded, n=1, cutoff=0.5)
    guess = f"; did you mean {by_folded[nearest[0]]!r}?" if nearest else "."
    return f"{guess} The choices are {', '.join(by_folded.values())}"


def _folded(word: str) -> str:
    return "_".join(word.casefold().replace("-", " ").split())
