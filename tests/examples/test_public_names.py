"""An example uses only what a user may."""

import ast
from pathlib import Path

import pytest

import boxconv

EXAMPLES = sorted((Path(__file__).parents[2] / "examples").glob("*.py"))


def internal_names(source):
    names = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names |= {f"{node.module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            names.add(f"{node.value.id}.{node.attr}")
    public = {"boxconv", "boxconv.__version__", *(f"boxconv.{name}" for name in boxconv.__all__)}
    return {name for name in names if name.split(".")[0] in ("boxconv", "benchmarks")} - public


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_an_example_uses_only_public_names(path):
    assert not internal_names(path.read_text(encoding="utf-8"))


def test_each_way_to_an_internal_name_is_seen():
    source = "import boxconv.a; from boxconv import b, draw; from boxconv.c import d; boxconv.e.f"
    assert internal_names(source) == {"boxconv.a", "boxconv.b", "boxconv.c.d", "boxconv.e"}
    assert EXAMPLES
