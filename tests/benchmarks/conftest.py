import pytest
import torch

from benchmarks.networks import compiling, runtimes


@pytest.fixture
def really_compiling():
    """For a test whose subject is the compiled model."""
    yield
    torch.compiler.reset()


@pytest.fixture(autouse=True)
def _without_compiling(request, monkeypatch):
    """The compiled model is left out, and Inductor, which would run a C++ compiler, is missing."""
    is_installed = runtimes._is_installed
    monkeypatch.setattr(runtimes, "_is_installed", lambda x: x != "inductor" and is_installed(x))
    if "really_compiling" not in request.fixturenames:
        monkeypatch.setattr(torch.compiler, "reset", lambda: None)
        monkeypatch.setattr(compiling, "_import_compiler", lambda: None)
        monkeypatch.setattr(compiling, "compiled", lambda model, *_, **__: model)
        monkeypatch.setattr(compiling, "warm_up", lambda *_: None)
