"""The layout in docs/contributing.md: each part imports only from those below it."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).parents[1]
PARTS = """tools palette.compiled palette.acceleration palette.entry palette.run palette.memory
    palette.training palette.inference palette.ops palette.plan palette.step palette.graph palette
    modules functional boxlets runs options
    layer.dispatch layer.choice layer.backends layer.reference layer kernels core internals"""
RANKS = {part: i for i, part in enumerate(PARTS.split())}


def rank(name):
    return next(i for part, i in RANKS.items() if f"{name}.".startswith(f"boxconv.{part}."))


def imported(path, package):
    for node in ast.walk(ast.parse(path.read_text())):
        names = [alias.name for alias in getattr(node, "names", ()) if isinstance(alias, ast.alias)]
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{name}" for name in names]
        yield from (name for name in names if name.startswith("boxconv."))


def imports():
    files = {path: path.relative_to(ROOT).parts for path in ROOT.glob("boxconv/**/*.py")}
    files |= {path: ("boxconv", "kernels", "gpu", "") for path in ROOT.glob("kernels/gpu/*.py")}
    del files[ROOT / "boxconv/__init__.py"]
    return {
        (".".join(parts).removesuffix(".py"), name)
        for path, parts in files.items()
        for name in imported(path, ".".join(parts[:-1]))
    }


def test_no_files_import_each_other_in_a_circle():
    edges = {(a.removesuffix(".__init__"), b) for a, b in imports()}
    files, needs = {a for a, _ in edges}, {}
    for a, name in edges:  # which is a file, or a name in one
        needs.setdefault(a, set()).add(name if name in files else name.rpartition(".")[0])
    packages = {
        ".".join(path.parent.relative_to(ROOT).parts)
        for path in ROOT.glob("boxconv/**/__init__.py")
    }
    graph = {
        a: {b for b in own if not (b in packages and f"{a}.".startswith(f"{b}."))}
        for a, own in needs.items()
    }
    assert "boxconv.palette.kernels" in graph["boxconv.palette.ids"]
    TopologicalSorter(graph).prepare()


def test_imports_go_down():
    edges = imports()
    assert ("boxconv.layer.dispatch.routes", "boxconv.layer.choice.auto") in edges
    assert [(a, b) for a, b in edges if rank(a) > rank(b)] == []
