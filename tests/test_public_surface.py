from pathlib import Path

from support.surface import surface

PROMISED = Path(__file__).with_name("public_surface.txt")


def test_the_public_surface_is_the_promised_one():
    """Lines may be added to the file, and a signature may gain optional arguments at its end."""
    promised, found = set(PROMISED.read_text(encoding="utf-8").splitlines()), set(surface())
    assert not promised - found, "users' programs rely on these"
    assert not found - promised, f"make these private, or promise them in {PROMISED.name}"
