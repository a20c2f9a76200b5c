"""The layout in docs/contributing.md: each part imports only from those below it."""

import ast
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).parents[1]
# Parts that a `+` joins may import each other.
PARTS = """tools palette.acceleration+palette.entry palette.ops palette.run palette.memory
    palette.plan palette.step palette.graph palette modules functional boxlets runs options
    layer.dispatch layer.choice layer.backends layer.reference layer kernels core internals"""
RANKS = {part: i for i, parts in enumerate(PARTS.split()) for part in parts.split("+")}


def rank(name):
    return next(i for part, i in RANKS.items() if f"{name}.".startswith(f"boxconv.{part}."))


def imported(path, package):
    for node in ast.walk(ast.parse(path.read_text())):
        names = [alias.name for alias in getattr(node, "names", ()) if isinstance(alias, ast.alias)]
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{name}" for name in names]
        yield from (name for name in names if name.startswith("boxconv."))


def test_imports_go_down():
    files = {path: path.relative_to(ROOT).parts for path in ROOT.glob("boxconv/**/*.py")}
    files |= {path: ("boxconv", "kernels", "gpu", "") for path in ROOT.glob("kernels/gpu/*.py")}
    del files[ROOT / "boxconv/__init__.py"]
    edges = {
        (".".join(parts).removesuffix(".py"), name)
        for path, parts in files.items()
        for name in imported(path, ".".join(parts[:-1]))
    }
    assert ("boxconv.layer.dispatch.routes", "boxconv.layer.choice.auto") in edges
    assert [(a, b) for a, b in edges if rank(a) > rank(b)] == []
