from pathlib import Path

import pytest
from support.surface import broken_promises, serves_calls_of, surface

PROMISED = Path(__file__).with_name("public_surface.txt")


def test_the_public_surface_keeps_its_promises():
    """A new name has to be added to the file. A new optional argument need not be."""
    promised, found = PROMISED.read_text(encoding="utf-8").splitlines(), surface()
    assert not broken_promises(promised, found), "users' programs rely on these"
    known = {line.partition("(")[0] for line in promised if line.endswith(")")} | set(promised)
    new = [line for line in found if not {line, line.partition("(")[0]} & known]
    assert not new, f"make these private, or promise them in {PROMISED.name}"


@pytest.mark.parametrize(
    ("new", "serves"),
    [
        ("(a, b=1, *, c, d='x')", True),
        ("(a, b=1, e=2, *, c, d='x')", True),
        ("(a=0, b=1, *, e=2, d='x', c=None)", True),
        ("(a, b=1, c=0, d='x')", True),
        ("(a, b=1, *, c)", False),
        ("(a, b=2, *, c, d='x')", False),
        ("(a, b, *, c, d='x')", False),
        ("(a, e=2, b=1, *, c, d='x')", False),
        ("(x, b=1, *, c, d='x')", False),
        ("(a, /, b=1, *, c, d='x')", False),
        ("(a, *, b=1, c, d='x')", False),
        ("(a, b=1, *, c, d='x', e)", False),
    ],
)
def test_a_signature_may_only_gain_optional_arguments(new, serves):
    assert serves_calls_of(new, "(a, b=1, *, c, d='x')") == serves


def test_a_removed_name_breaks_a_promise():
    promised = ["tn.f(*tensors)", "tn.g(a)", "tn.h", "job state.seed"]
    assert broken_promises(promised, ["tn.f(a)", "tn.h(a)", "job state.seed"]) == promised[:3]
