"""What only the Triton backend needs. It also runs the contract's and the numerics' tests."""

import copy
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from contract import Backend, as_call, assert_contract, blocks, scene

import boxconv
from boxconv.backends import gpu

pytest.importorskip("triton")
TRITON = Backend("triton")


@pytest.mark.parametrize("target", ["sm_80", "sm_90", "gfx942"])
def test_every_kernel_compiles_without_spills(target):
    environment = {k: v for k, v in os.environ.items() if k != "TRITON_INTERPRET"}
    command = [sys.executable, Path(__file__).with_name("compile_triton.py"), target]
    kernels = json.loads(subprocess.check_output(command, env=environment))
    sources = "".join(p.read_text() for p in Path(__file__).parents[1].glob("kernels/gpu/*.py"))
    assert {kernel["kernel"] for kernel in kernels} == set(re.findall(r"def (\w+_kernel)", sources))
    for kernel in kernels:
        assert kernel["spilled_bytes"] == 0 and kernel["shared_bytes"] <= 48 * 1024, kernel


def test_real_block_sizes_and_a_workspace_of_one_tile(monkeypatch):
    monkeypatch.setattr("boxconv.kernels.gpu.convolve.WORKSPACE_BYTES", 1)
    x, weight = blocks(1, 2, 20, 70, side=9), torch.randn(66, 1, 3, 3)
    assert_contract(TRITON(x, weight, groups=2), x, weight, groups=2)


def test_deterministic_mode_is_served():
    x, weight = scene(1, 1, 12, 12), torch.randn(1, 1, 3, 3)
    torch.use_deterministic_algorithms(True)
    try:
        y = TRITON(x, weight)
    finally:
        torch.use_deterministic_algorithms(False)
    assert torch.equal(y, TRITON(x, weight))


def test_lenet_trains_as_on_the_reference(monkeypatch):
    from digits import bundled_digits
    from lenet import Design

    if TRITON.interpreted:
        monkeypatch.setattr("boxconv.kernels.gpu.convolve.BLOCK", 16384)
    data, trained = bundled_digits()[0].to(TRITON.device), []
    for name in ("triton", "reference"):
        model = Design((6, 16), name, (0.154, 0.154)).build().to(TRITON.device)
        start, optimizer = copy.deepcopy(model), torch.optim.SGD(model.parameters(), 0.1)
        for step in range(3):
            images, labels = data.select(slice(2 * step, 2 * step + 2))
            optimizer.zero_grad()
            F.cross_entropy(model(images), labels).backward()
            optimizer.step()
        trained.append(model.state_dict())
    assert (model.conv1.weight - start.conv1.weight).abs().max() > 1e-4
    torch.testing.assert_close(*trained, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    "options",
    [
        {"degree": 1},
        {"partition": "greedy"},
        {"kernel_threshold": 0.5},
        {"max_size": 128, "threshold": 1.0},
    ],
)
def test_what_triton_lacks_is_said(options):
    with pytest.raises(NotImplementedError, match=next(iter(options))):
        TRITON(torch.ones(1, 1, 8, 8), torch.ones(1, 1, 3, 3), **options)


def test_cpu_tensors_need_the_interpreter(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(RuntimeError, match="TRITON_INTERPRET=1"):
        boxconv.boxlet_conv2d(torch.ones(1, 1, 8, 8), torch.ones(1, 1, 3, 3), backend="triton")


def test_auto_asks_for_a_very_large_saving_and_never_waits_during_capture(monkeypatch):
    flat = blocks(1, 1, 1000, 1000, side=99).to(TRITON.device)
    large = torch.ones(16, 1, 33, 33, device=TRITON.device)
    assert gpu.auto_refusal(as_call(flat, large)) is None
    assert "too many impulses" in gpu.auto_refusal(as_call(torch.rand_like(flat), large))
    assert "degree=1" in gpu.auto_refusal(as_call(flat, large, degree=1))
    monkeypatch.delattr(gpu, "_density")
    assert "too little work" in gpu.auto_refusal(as_call(flat, large[..., :3, :3]))
    monkeypatch.setattr(gpu, "_is_capturing", lambda x: True)
    assert "captured" in gpu.auto_refusal(as_call(flat, large))
