"""Above the tensor, no code touches an array or a position, so block tensors can take its place."""

import ast

import pytest
from support.jobs import ROOT

# `classic` and `interop` are left out: their work is to hand arrays to other programs.
LAYERS = ("physics", "networks", "mps", "peps", "api", "job", "plots", "cli")
SOURCES = sorted(path for layer in LAYERS for path in (ROOT / "tnsp_gpu" / layer).rglob("*.py"))


def breaches(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute):
            is_foreign = node.attr == "_backend" and getattr(node.value, "id", None) != "self"
            if node.attr in ("data", "_data", "enlarge") or is_foreign:
                yield f"line {node.lineno}: .{node.attr}"
        is_selection = isinstance(node, ast.Call) and getattr(node.func, "attr", None) == "select"
        if is_selection and any(getattr(part, "id", None) == "slice" for part in ast.walk(node)):
            yield f"line {node.lineno}: a leg is cut by position"


@pytest.mark.parametrize("layer", LAYERS)
def test_no_layer_above_the_tensor_reaches_into_one(layer):
    found = {
        path.name: [*breaches(path.read_text(encoding="utf-8"))]
        for path in SOURCES
        if path.is_relative_to(ROOT / "tnsp_gpu" / layer)
    }
    assert found
    assert {name: lines for name, lines in found.items() if lines} == {}


@pytest.mark.parametrize(
    "source", ["t.data", "t._backend.copy(x)", "t.enlarge(s)", "t.select({'k': slice(2)})"]
)
def test_each_kind_of_breach_is_seen(source):
    assert len([*breaches(source)]) == 1
