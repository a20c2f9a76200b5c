"""What an accelerated model leaves to torch on purpose, and when it says so."""

import copy
import warnings

import pytest
import torch
from masks import MASK, Net, seeded
from passes import assert_same, refusals, watching
from torch import nn

import boxconv


def warnings_of(*calls):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for call in calls:
            call()
    return [str(warning.message) for warning in caught]


class Casting(Net):
    def forward(self, x):
        with torch.autocast("cpu"):
            return super().forward(x)


@pytest.mark.parametrize("inside", [False, True])
def test_autocast_warns_once_for_each_model(inside):
    for _ in range(2):
        model = boxconv.accelerate(seeded(Casting if inside else Net))
        call = torch.autocast("cpu", enabled=not inside)(lambda model=model: model(MASK))
        (message,) = warnings_of(call, call)
        assert "runs dense under autocast" in message


class OnGpu(torch.Tensor):
    is_cpu, device = False, torch.device("cuda")


def test_a_gpu_warns_once_and_the_cpu_and_the_meta_device_never():
    model, x = boxconv.accelerate(seeded(Net)), MASK.as_subclass(OnGpu)
    assert not warnings_of(lambda: model(MASK))
    (message,) = warnings_of(lambda: model(x), lambda: model(x), lambda: model.stem(x))
    assert "runs dense on cuda" in message
    assert not warnings_of(lambda: model.to("meta")(MASK.to("meta")))


@torch.no_grad()
def steps_of(plain, x):
    with watching() as steps:
        assert_same(boxconv.accelerate(copy.deepcopy(plain))(x), plain(x))
    return steps


@pytest.mark.parametrize(("channels", "refused"), [(1, ["interpolate"]), (8, [])])
def test_torch_blends_a_large_thin_map(channels, refused):
    resize = nn.Upsample(scale_factor=4, mode="bilinear")
    model = nn.Sequential(nn.Conv2d(3, 8, 5), nn.Conv2d(8, channels, 1), resize)
    assert [name for name, _ in refusals(steps_of(model, torch.rand(1, 3, 52, 52)))] == refused


@pytest.mark.parametrize(
    ("layer", "by_torch"),
    [
        ({"kernel_size": 3, "padding": 12, "dilation": 12}, True),
        ({"kernel_size": 31, "padding": 15, "groups": 32}, True),
        ({"kernel_size": 3, "padding": 1}, False),
    ],
)
def test_torch_convolves_where_most_taps_meet_the_padding(layer, by_torch):
    model = nn.Sequential(nn.Conv2d(3, 32, 1), nn.Conv2d(32, 32, **layer))
    _, step = steps_of(model, torch.rand(1, 3, 11, 11))
    assert (step.ways == ["by torch"]) == by_torch
