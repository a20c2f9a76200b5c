"""What a model keeps between calls, and holds during one, is bounded and can be freed."""

import os
import re
import subprocess
import sys
import weakref
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from passes import assert_same, flat, refusals, watching
from torch import nn

import boxconv
from boxconv.palette import costs, kernels, workspace
from boxconv.palette.entry.module_calls import MARK

pytestmark = pytest.mark.usefixtures("one_thread")


def workspace_of(model):
    return vars(model)[MARK].workspace


def cached_bytes(model):
    operands = workspace_of(model)._operands.values()
    return sum(x.nbytes for own in operands for x in own.tensors if x is not None)


@pytest.fixture
def tables(monkeypatch):
    """After each large table that is made, the bytes of all that are alive."""
    made, totals, from_numpy = [], [], torch.from_numpy

    def noting(array):
        made.append(weakref.ref(array))
        totals.append(sum(own.nbytes for reference in made if (own := reference()) is not None))
        return from_numpy(array)

    monkeypatch.setattr(torch, "from_numpy", noting)
    return totals


@pytest.mark.parametrize("training", [False, True])
def test_revert_frees_the_workspace(training, monkeypatch):
    monkeypatch.setattr(workspace, "_shared_arena", weakref.WeakValueDictionary())
    layers = nn.Conv2d(3, 64, 3), nn.ReLU(), nn.MaxPool2d(2), nn.Conv2d(64, 64, 3)
    model, x = boxconv.accelerate(nn.Sequential(*layers)), flat(1, 3, 128, 128).float()
    x[..., :20, :] = torch.rand(20, 128)
    with torch.set_grad_enabled(training):
        y = model(x)
    if training:
        y.sum().backward()
    own = workspace_of(model)
    assert own.arena.bytes() and (training or cached_bytes(model))
    arena, own = own.arena, weakref.ref(own)
    boxconv.revert(model)
    assert own() is None and workspace.thread.arena is None and not workspace._shared_arena
    for _ in range(32):
        arena.trim()
    assert arena.bytes() == 0  # so neither the result nor the backward pass holds a table


@torch.no_grad()
def test_the_cache_of_operands_is_bounded_and_keeps_those_in_use(monkeypatch):
    monkeypatch.setattr(workspace, "_SPARE_OPERANDS", spare := 2**19)
    plain = nn.Sequential(nn.Conv2d(32, 32, 3), nn.Conv2d(32, 32, 3))
    monkeypatch.setattr(costs, "pays_to_record", lambda *_: True)
    model, x = boxconv.accelerate(nn.Sequential(*plain)), torch.rand(1, 32, 8, 8)
    size, packed, pack = sum(p.nbytes for p in model.parameters()), [], kernels.pack
    monkeypatch.setattr(costs, "by_tile", lambda *_: float("inf"))
    monkeypatch.setattr(kernels, "pack", lambda *a: (packed.append(None), pack(*a))[1])
    for _ in range(60):
        model[1].weight.data.normal_()
        first, second = (layer.parameters() for layer in model)
        assert_same(model(x), F.conv2d(F.conv2d(x, *first), *second))
        assert size <= cached_bytes(model) <= size + spare
    assert len(packed) == 1 + 60


class Video(nn.Sequential):
    def forward(self, clip):
        return torch.stack([super(Video, self).forward(frame) for frame in clip])


@torch.no_grad()
def test_thin_results_that_are_kept_do_not_hold_their_wide_inputs(tables, monkeypatch):
    monkeypatch.setattr(costs, "MOST_PENDING_BYTES", 2**17)
    plain = Video(nn.Conv2d(3, 64, 3, padding=1), nn.ReLU(), nn.Conv2d(64, 1, 1))
    clip = torch.rand(64, 1, 3, 64, 64)
    expected = plain(clip)
    assert_same(boxconv.accelerate(plain)(clip), expected)
    wide = 64 * clip[0, 0, 0].nbytes
    assert wide <= max(tables) < 2 * wide


@torch.no_grad()
def test_a_dilated_transposed_layer_reads_its_taps_and_not_its_gaps(monkeypatch):
    layer, x = nn.ConvTranspose2d(16, 16, 3, padding=32, dilation=32), torch.rand(1, 16, 80, 80)
    expected, taps, outputs = layer(x), set(), kernels.Reading.outputs.fget

    def noting(reading):
        taps.add(reading.y.taps * reading.x.taps)
        return outputs(reading)

    monkeypatch.setattr(kernels.Reading, "outputs", property(noting))
    with watching() as steps:
        assert_same(boxconv.accelerate(layer)(x), expected)
    assert not refusals(steps) and max(taps) == 9


ADVICE = """
import torch, boxconv
model = boxconv.accelerate(torch.nn.Conv2d(3, 64, 3).requires_grad_(False))
print(open("/proc/self/smaps").read(), "@")
y = model(torch.rand(1, 3, 256, 256))
assert model._boxconv_acceleration.workspace.arena.bytes()
print(open("/proc/self/smaps").read())
"""


@pytest.mark.skipif(not Path("/sys/kernel/mm/transparent_hugepage").exists(), reason="Linux's")
def test_no_table_asks_for_huge_pages_if_that_is_turned_off():
    env = os.environ | {"BOXCONV_NO_HUGE_PAGES": "1"}
    maps = subprocess.check_output([sys.executable, "-c", ADVICE], env=env, text=True)
    before, after = (len(re.findall(r"VmFlags:.* hg", own)) for own in maps.split(" @\n"))
    assert after == before
