import dataclasses
import importlib.util
import os

import pytest
import torch

# Triton reads this as its kernels are defined. With a GPU, the same tests run on it.
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"
os.environ["MPLBACKEND"] = "agg"

from contract import Backend, all_backends

from boxconv import core


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
    if "PYTEST_XDIST_WORKER" in os.environ:
        torch.set_num_threads(1)  # the workers already fill the cores


def _backend_fixture(names):
    @pytest.fixture(params=names)
    def fixture(request, monkeypatch):
        name, _, isa = request.param.partition("-")
        if name == "cpu":
            assert core.load_error is None
            monkeypatch.setattr(core, "isa", isa)
            # Or small inputs would seldom reach the four steps.
            core.library.go_direct_where_cheaper(False)
            request.addfinalizer(lambda: core.library.go_direct_where_cheaper(True))
        if name == "triton":
            pytest.importorskip("triton")
            request.getfixturevalue("large_blocks")
        return Backend(name)

    return fixture


@pytest.fixture
def large_blocks(monkeypatch):
    """The interpreter pays per operation. test_triton.py also runs the real blocks and tiles."""
    if Backend("triton").interpreted:
        monkeypatch.setattr("boxconv.kernels.gpu.convolve.BLOCK", 2**17)
        monkeypatch.setattr("boxconv.kernels.gpu.layer.SMALL_TILE", (32, 32))
        monkeypatch.setattr("boxconv.kernels.gpu.layer.SIGNAL_TILE", (32, 32))
        monkeypatch.setattr("boxconv.kernels.gpu.quantize.LEAST_SIDE", 64)


backend = _backend_fixture(all_backends())
full_backend = _backend_fixture([name for name in all_backends() if name != "triton"])
core_backend = _backend_fixture([name for name in all_backends() if name.startswith("cpu")])


@pytest.fixture(scope="session", autouse=True)
def _quicker_interpreter():
    """Triton's interpreter patches its language at each helper call; once a launch will do.

    It also works out whether each 32-bit sum overflows, and then ignores the answer.
    """
    if "TRITON_INTERPRET" not in os.environ or not importlib.util.find_spec("triton"):
        return
    from triton.runtime import interpreter

    builder = interpreter.interpreter_builder
    builder.options = dataclasses.replace(builder.options, sanitize_overflow=False)
    patched, launch = set(), interpreter.GridExecutor.__call__
    call = interpreter.InterpretedFunction.__call__

    def launch_afresh(self, *args, **kwargs):
        patched.clear()
        return launch(self, *args, **kwargs)

    def call_helper(self, *args, **kwargs):
        if self.fn.__module__ in patched:
            return self.rewrite()(*args, **kwargs)
        patched.add(self.fn.__module__)
        return call(self, *args, **kwargs)

    interpreter.GridExecutor.__call__ = launch_afresh
    interpreter.InterpretedFunction.__call__ = call_helper
