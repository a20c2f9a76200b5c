"""The layout in docs/contributing.md: each layer imports only from those below it."""

import ast
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = "tools palette modules functional boxlets runs options dispatch choice backends"
ORDER = [*LAYERS.split(), "reference", "kernels"]


def imported_layers(path, package):
    for node in ast.walk(ast.parse(path.read_text())):
        names = [alias.name for alias in getattr(node, "names", ()) if isinstance(alias, ast.alias)]
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{name}" for name in names]
        yield from (name.split(".")[1] for name in names if name.startswith("boxconv."))


def test_imports_go_down():
    files = {path: path.relative_to(ROOT).parts for path in ROOT.glob("boxconv/**/*.py")}
    files |= {path: ("boxconv", "kernels", "gpu", "") for path in ROOT.glob("kernels/gpu/*.py")}
    del files[ROOT / "boxconv/__init__.py"]
    edges = {
        (parts[1].removesuffix(".py"), layer)
        for path, parts in files.items()
        for layer in imported_layers(path, ".".join(parts[:-1]))
    }
    assert ("dispatch", "choice") in edges
    assert [(a, b) for a, b in edges if ORDER.index(a) > ORDER.index(b)] == []
