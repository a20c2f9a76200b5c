"""What a Triton call asks of a GPU: compilations, registers, launches and memory."""

import contextlib
import itertools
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
STEPS = ["quantize", "differentiate", "integrate", "scatter"]


def test_kernels_compile_without_spills_and_once_for_all_sizes():
    environment = {k: v for k, v in os.environ.items() if k != "TRITON_INTERPRET"}
    command = [sys.executable, Path(__file__).with_name("compile_triton.py")]
    targets = json.loads(subprocess.check_output(command, env=environment))
    assert list(targets) == ["sm_80", "sm_90", "gfx942"]
    for target in targets.values():
        assert {kernel["kernel"] for kernel in target["kernels"]} == {f"{s}_kernel" for s in STEPS}
        for kernel in target["kernels"]:
            assert kernel["spilled_bytes"] == 0 and kernel["shared_bytes"] <= 16 * 1024, kernel
        assert (target["for_sizes"], target["for_a_new_layer"]) == (0, 3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(
    ("batch", "inputs", "outputs", "side"), [(1, 1, 1, 31), (1, 1, 16, 15), (8, 36, 64, 7)]
)
def test_1080p_takes_four_launches_and_little_memory_and_never_waits(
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
    # The quantized input, and the lists. Those have room for 4 bytes a pixel at most.
    assert x.nbytes < operations.bytes - y.nbytes <= x.nbytes + 4.5 * x.numel()


def test_only_a_kernels_first_launch_goes_through_the_jit():
    from boxconv.kernels.gpu.launch import Launcher

    calls = []

    class Kernel:
        def __init__(self, name):
            self.name = name

        def __getitem__(self, grid):
            def run(*arguments, **options):
                calls.append((self.name, grid, arguments, options))
                return Kernel("compiled")

            return run

    launcher = Launcher(Kernel("jit"), "CONSTANT", warps=2)
    launcher(5, "a")
    launcher(7, "b")
    assert calls == [
        ("jit", (5, 1, 1), ("a", 0, "CONSTANT"), {"num_warps": 2, "enable_fp_fusion": True}),
        ("compiled", (7, 1, 1), ("b", 0, "CONSTANT"), {}),
    ]


def test_each_dtype_bias_and_format_has_kernels_of_its_own(monkeypatch):
    """A cached kernel checks none of its arguments, so it must not be given others."""
    from boxconv.kernels.gpu.launch import Launcher

    seen = {}

    def launch(launcher, programs, *arguments):
        kinds = [getattr(argument, "dtype", type(argument)) for argument in arguments]
        assert seen.setdefault(launcher, kinds) == kinds

    monkeypatch.setattr(Launcher, "launch", launch)
    dtypes, layouts = (torch.float32, torch.float16), (torch.contiguous_format, torch.channels_last)
    for dtype, layout, biased, side in itertools.product(dtypes, layouts, (0, 1), (5, 70)):
        x = torch.empty(2, 2, side, side, dtype=dtype, device="meta", memory_format=layout)
        weight, bias = x.new_empty(2, 2, 3, 3), x.new_empty(2) if biased else None
        gpu.convolve(Call(x, weight, bias, Geometry(1, 1, 0, 0, 1, 1, 1, 0, 0), side, 16, 0, dtype))
    assert len(seen) == 2 * 2 * (1 + 2 * 3)
