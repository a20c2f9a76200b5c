import os

import pytest
import torch

# Triton reads this as its kernels are defined. With a GPU, the same tests run on it.
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"
os.environ["MPLBACKEND"] = "agg"

from contract import Backend, all_backends

from boxconv.backends import core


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
        if name == "triton":
            pytest.importorskip("triton")
            if Backend(name).interpreted:
                # The interpreter pays per operation. test_triton.py runs the real block size.
                monkeypatch.setattr("boxconv.kernels.gpu.convolve.BLOCK", 16384)
        return Backend(name)

    return fixture


backend = _backend_fixture(all_backends())
full_backend = _backend_fixture([name for name in all_backends() if name != "triton"])
core_backend = _backend_fixture([name for name in all_backends() if name.startswith("cpu")])
