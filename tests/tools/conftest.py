import pytest
import torch

from boxconv.tools import reporting


@pytest.fixture
def really_compiling():
    """For a test whose subject is the compiled model."""
    torch.compiler.reset()
    yield
    torch.compiler.reset()


@pytest.fixture(autouse=True)
def _without_compiling(request, monkeypatch):
    if "really_compiling" not in request.fixturenames:
        monkeypatch.setattr(reporting, "_obstacle", lambda *_: "it is slow")
