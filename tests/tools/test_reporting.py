"""`report`."""

import pytest
import torch
import torch.nn.functional as F
from contract import blocks
from small_models import Conv2dSame, offload, with_own_convolution
from torch import nn

import boxconv
from boxconv.tools import reporting
from boxconv.tools.timing import Timing


@pytest.fixture
def clock(monkeypatch):
    def time_in_turns(rivals, *_):
        for rival in rivals.values():
            rival()
        return {name: Timing({"ours": 1.0, "dense": 4.0, "model": 5.0}[name], 0) for name in rivals}

    monkeypatch.setattr(reporting, "time_in_turns", time_in_turns)


def mask():
    return F.pad(torch.ones(1, 1, 100, 100), (60,) * 4)


def large_layer():
    return nn.Conv2d(1, 4, 21)


@pytest.mark.parametrize(("flat", "verdict"), [(True, "Yes"), (False, "No")])
def test_report(flat, verdict, clock):
    model = nn.Sequential(nn.Conv2d(32, 64, 7), nn.BatchNorm2d(64))
    x = blocks(1, 32, 120, 120, side=40 if flat else 1)
    found = boxconv.report(model, x)
    (row,) = found.layers
    assert (row.name, row.error, row.backend) == ("0", 0, "cpu" if flat else "dense")
    assert row.pixels_per_impulse == pytest.approx(120**2 / (4 if flat else 121) ** 2, rel=1e-3)
    assert found.speedup == (2.5 if flat else 1) and f"\n{verdict}:" in str(found)
    assert type(model[0]) is nn.Conv2d and model.training and model[1].num_batches_tracked == 0


def test_report_gives_the_quantization_error():
    x = torch.tensor([[[[1.0, 3], [3, 1]]]])
    (row,) = boxconv.report(boxconv.BoxletConv2d(1, 1, 1, threshold=9), x).layers
    assert row.error == pytest.approx(5**-0.5) and row.seconds > 0
    assert str(boxconv.report(nn.ReLU(), x)).startswith("No")


class Arguments(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv = large_layer()

    def forward(self, first, x=None, *, extra=None):
        self.seen = first is x, extra and extra["scale"].item()
        if extra:
            extra["scale"].neg_()
        return self.conv(first.neg_())


class KeywordOnly(Arguments):
    def forward(self, *, x):
        return self.conv(x)


def test_the_model_gets_its_own_arguments_and_cannot_spoil_them(clock):
    model, x, scale = Arguments(), mask(), torch.tensor(3.0)
    assert boxconv.report(model, x, x, extra={"scale": scale}).helps and model.seen == (True, 3)
    assert boxconv.report(model, x=x, first=x).helps and model.seen == (True, None)
    assert boxconv.report(model=model, x=x).helps and model.seen == (False, None)
    assert boxconv.report(KeywordOnly(), x=x).helps
    assert torch.equal(x, mask()) and scale == 3
    with pytest.raises(TypeError, match="first"):
        boxconv.report(model)
    with pytest.raises(TypeError, match=r"must be an nn\.Module"):
        boxconv.report(torch.relu, x)


def compiled_and_run():
    model = torch.compile(nn.Sequential(large_layer()).eval(), backend="eager")
    with torch.no_grad():
        model(mask())
    return model


@pytest.mark.parametrize(
    "build",
    [
        compiled_and_run,
        lambda: nn.LazyConv2d(4, 21),
        lambda: offload(large_layer()),
        lambda: boxconv.convert(offload(large_layer())),
    ],
    ids=["compiled", "lazy", "offloaded", "offloaded and converted"],
)
def test_yes_whatever_wraps_the_layer(build, clock):
    model = build()
    found = boxconv.report(model, mask())
    assert found.helps and [row.backend for row in found.layers] == ["cpu"] and not found.left_out
    assert not any("_conv_forward" in vars(module) for module in model.modules())


def test_a_subclass_is_measured_on_what_its_forward_convolves(clock):
    class Noisy(boxconv.BoxletConv2d):
        def forward(self, x):
            return super().forward(x + torch.rand_like(x))

    (row,) = boxconv.report(Noisy(1, 4, 21), mask()).layers
    assert row.pixels_per_impulse < 1.1


class Bypassing(boxconv.BoxletConv2d):
    forward = Conv2dSame.forward


def with_own_degree(layer):
    layer.degree = 90
    return layer


@pytest.mark.parametrize(
    ("layer", "cause"),
    [
        (with_own_convolution(large_layer()), "replaced _conv_forward"),
        (with_own_convolution(boxconv.convert(large_layer())), "replaced _conv_forward"),
        (Conv2dSame(1, 4, 3), "subclass Conv2dSame"),
        (nn.utils.parametrizations.weight_norm(large_layer()), "ParametrizedConv2d"),
        (Bypassing(1, 4, 3), "forward of its own"),
        (with_own_degree(large_layer()), "'degree'"),
    ],
)
def test_no_with_the_cause_where_converting_would_not_help(layer, cause, clock):
    found = boxconv.report(nn.Sequential(layer), mask())
    assert not found.helps and found.left_out == ["0"] and cause in str(found)
