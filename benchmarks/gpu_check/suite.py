"""Runs Triton's tests, and sends each one's outcome as it comes."""

import contextlib
import io
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pytest

from .isolation import Failure, Send

ROOT = Path(__file__).parents[2]
# Those that hold Triton's tests. Others need packages, or the compiled core, to be collected.
FILES = [
    "tests/layer/dispatch/test_triton_in_pytorch.py",
    "tests/layer/backends/test_triton.py",
    "tests/layer/backends/test_contract.py",
    "tests/layer/backends/test_numerics.py",
    "tests/layer/backends/test_paper.py",
    "tests/layer/backends/test_quantize.py",
    "tests/layer/backends/test_triton_launches.py",
    "tests/layer/backends/test_triton_limits.py",
    "tests/layer/choice/test_auto_with_triton.py",
    "tests/layer/dispatch/test_arguments.py",
]
# Compiling for other cards takes a minute, and shows nothing about this one.
SELECTION = "triton and not test_kernels_compile_without_spills"


def _pytest(plugin: object, *arguments: str) -> None:
    os.chdir(ROOT)
    # The processes already fill the cores, so none needs threads or compilers of its own.
    os.environ |= {"OMP_NUM_THREADS": "1", "TORCHINDUCTOR_COMPILE_THREADS": "1"}
    os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    with contextlib.redirect_stdout(io.StringIO()):
        pytest.main(["-p", "no:cacheprovider", *arguments], [plugin])


def _name(item: Any) -> str:
    return f"{os.path.relpath(item.path, ROOT)}::{item.nodeid.partition('::')[2]}"


def collect(paths: Sequence[str]) -> tuple[list[str], dict[str, Failure]]:
    """The tests' names, and the files that could not be collected."""
    names, broken = list[str](), dict[str, Failure]()

    class Collector:
        def pytest_collectreport(self, report: Any) -> None:
            if report.failed:
                broken[report.nodeid] = Failure(_error_of(report))

        def pytest_collection_finish(self, session: Any) -> None:
            names.extend(map(_name, session.items))

    _pytest(Collector(), "--collect-only", "-k", SELECTION, *paths)
    return names, broken


def shares(names: Sequence[str], count: int) -> list[list[str]]:
    """Tests that differ only in how a tile is summed stay together, as they compile the same."""
    alike: dict[str, list[str]] = {}
    for name in names:
        alike.setdefault(re.sub("impulses|direct", "", name), []).append(name)
    groups = list(alike.values())
    return [[name for group in groups[i::count] for name in group] for i in range(count)]


def _error_of(report: Any) -> str:
    """Its first lines, as pytest may follow them with a long diff."""
    lines = report.longreprtext.splitlines()
    return "\n".join([line for line in lines if line.startswith("E ")][:8] or lines[-8:])


def _device_works() -> bool:
    import torch  # not before `_pytest` has set its number of threads

    try:
        if torch.cuda.is_initialized():
            torch.rand(1, device="cuda").item()  # which also fails after a broken capture
    except RuntimeError:
        return False
    return True


def run(names: Sequence[str], send: Send) -> None:
    """A `Worker` whose results are "passed" or "skipped". It stops if a test breaks the device."""

    class Reporter:
        outcome: str | Failure = "passed"

        @pytest.hookimpl(trylast=True)
        def pytest_collection_modifyitems(self, items: list[Any]) -> None:
            by_name = {_name(item): item for item in items}
            items[:] = [by_name[name] for name in names]

        def pytest_runtest_logreport(self, report: Any) -> None:
            if self.outcome == "passed" and not report.passed:
                self.outcome = Failure(_error_of(report)) if report.failed else "skipped"

        def pytest_runtest_logfinish(self) -> None:
            outcome, self.outcome = self.outcome, "passed"
            send(outcome)
            if isinstance(outcome, Failure) and not _device_works():
                pytest.exit("the device is unusable in this process")

    _pytest(Reporter(), *dict.fromkeys(name.partition("::")[0] for name in names))
