"""What a build makes of the sources. `make installs` goes on to install and run the result."""

import os
import subprocess
import sys
import zipfile
from importlib import metadata
from pathlib import Path

import boxconv

ROOT = Path(__file__).parents[2]


def build_without_a_compiler(folder, required):
    code = f"from scikit_build_core.build import build_wheel; build_wheel({str(folder)!r})"
    env = os.environ | {"CXX": str(folder / "no-compiler"), "BOXCONV_REQUIRE_CORE": required}
    return subprocess.run([sys.executable, "-c", code], cwd=ROOT, env=env, capture_output=True)


def test_without_a_compiler_the_wheel_has_all_but_the_core(tmp_path):
    assert build_without_a_compiler(tmp_path, required="1").returncode
    result = build_without_a_compiler(tmp_path, required="")
    assert result.returncode == 0, result.stderr
    with zipfile.ZipFile(tmp_path / f"boxconv-{boxconv.__version__}-py3-none-any.whl") as wheel:
        found = {name for name in wheel.namelist() if ".dist-info/" not in name}
    library = {path.relative_to(ROOT).as_posix() for path in ROOT.glob("boxconv/**/*.py")}
    kernels = {f"boxconv/kernels/gpu/{path.name}" for path in ROOT.glob("kernels/gpu/*.py")}
    assert found == library | kernels | {"boxconv/py.typed"}


def test_no_source_is_a_link():
    """A zip, or a checkout on Windows, would lose it."""
    sources = [*ROOT.glob("boxconv/**/*"), *ROOT.glob("kernels/**/*")]
    assert sources and not [path for path in sources if path.is_symlink()]


def test_the_version_is_the_installed_one():
    assert boxconv.__version__ == metadata.version("boxconv")
