"""What a Triton call asks of a GPU: compilations, registers, launches and memory."""

import contextlib
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from pretend_gpu import Operations, watch_launches
from torch._subclasses import FakeTensorMode

from boxconv.layer.backends import gpu
from boxconv.layer.backends.call import Call
from boxconv.layer.backends.geometry import Geometry

pytest.importorskip("triton")
STEPS = ["quantize", "differentiate", "integrate", "scatter", "redo"]


def test_kernels_compile_without_spills_and_once_for_all_sizes():
    environment = {k: v for k, v in os.environ.items() if k != "TRITON_INTERPRET"}
    command = [sys.executable, Path(__file__).with_name("compile_triton.py")]
    targets = json.loads(subprocess.check_output(command, env=environment))
    assert list(targets) == ["sm_80", "sm_90", "gfx942"]
    for target in targets.values():
        assert {kernel["kernel"] for kernel in target["kernels"]} == {f"{s}_kernel" for s in STEPS}
        for kernel in target["kernels"]:
            assert kernel["spilled_bytes"] == 0 and kernel["shared_bytes"] <= 8 * 1024, kernel
        assert (target["for_sizes"], target["for_a_new_layer"]) == (0, 4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(
    ("batch", "inputs", "outputs", "side"), [(1, 1, 1, 31), (1, 1, 16, 15), (8, 36, 64, 7)]
)
def test_1080p_takes_five_launches_and_thrice_the_input_and_never_waits(
    monkeypatch, dtype, batch, inputs, outputs, side
):
    launches = watch_launches(monkeypatch, run=lambda name: False)
    monkeypatch.setattr(gpu, "_on_device", lambda x: contextlib.nullcontext())
    geometry = Geometry(1, 1, side // 2, side // 2, 1, 1, 1, side // 2, side // 2)
    with FakeTensorMode():
        x = torch.empty(batch, inputs, 1080, 1920, dtype=dtype, device="cuda")
        weight, bias = x.new_empty(outputs, inputs, side, side), x.new_empty(outputs)
        with Operations() as operations:
            y = gpu.convolve(Call(x, weight, bias, geometry, 0.1, 16, 0, dtype))
    assert launches == STEPS
    assert set(operations.names) <= {"empty", "empty_like", "new_empty"}
    assert x.nbytes < operations.bytes - y.nbytes <= 3 * x.nbytes + y.nbytes * (dtype.itemsize < 4)
