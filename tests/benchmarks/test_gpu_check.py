"""`make gpu-check`, without a GPU."""

import pytest
import torch
from scripts import column, run

from benchmarks import gpu_check

pytest.importorskip("triton")
pytestmark = pytest.mark.skipif(torch.cuda.is_available(), reason="run the real one")
TINY = "--interpret", "--size", 20, 24, "--seconds", 0, "--only", "1→1 31x31"


def test_it_says_that_there_is_no_gpu_and_fails():
    with pytest.raises(SystemExit, match="needs a GPU"):
        run(gpu_check)


def test_it_runs_through_in_the_interpreter(large_blocks):
    one = "tests/layer/backends/test_triton.py::test_only_the_outputs_that_see_a_nan_are_redone"
    block = run(gpu_check, *TINY, "--tests", one)
    assert block.startswith("```\ngpu-check passed\nTriton's interpreter") and "1 passed" in block
    assert column(block, 2)[-1] == "triton" and block.endswith("|\n```\n")


@pytest.mark.parametrize("fault", ["test", "crash", "wrong"])
def test_any_fault_fails_it(monkeypatch, fault):
    def convolve(call):
        assert fault != "crash"
        return call.new_output(call.dtype).fill_(torch.nan)

    monkeypatch.setattr(gpu_check, "run_tests", lambda _: (fault != "test", ""))
    if fault == "test":
        monkeypatch.setattr(gpu_check, "run_speed", lambda *_: (True, ""))
    monkeypatch.setattr("boxconv.layer.backends.gpu.convolve", convolve)
    with pytest.raises(SystemExit, match="1"):
        run(gpu_check, *TINY)
