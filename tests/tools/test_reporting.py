"""`report`."""

import pickle

import pytest
import torch
import torch.nn.functional as F
from contract import blocks
from matplotlib.figure import Figure
from small_models import Conv2dSame, offload, with_own_convolution
from torch import nn

import boxconv
from boxconv.palette.entry.tensor import PaletteTensor
from boxconv.tools import reporting
from boxconv.tools.timing import Timing


@pytest.fixture
def clock(monkeypatch):
    def time_in_turns(rivals, *_):
        for rival in rivals.values():
            rival()
        return {name: Timing(seconds[name], 0) for name in rivals}

    seconds = {"ours": 1.0, "dense": 4.0, "model": 5.0, "accelerated": 5.0}
    monkeypatch.setattr(reporting, "time_in_turns", time_in_turns)
    return seconds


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
    assert str(boxconv.report(nn.ReLU(), x)).splitlines()[-1].startswith("No")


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


class Sorting(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = nn.Sequential(nn.Conv2d(1, 8, 3), nn.ReLU(), Conv2dSame(8, 8, 1))

    def forward(self, x):
        return self.body(x).sort().values


@pytest.mark.parametrize("prepare", [lambda model: model, boxconv.accelerate])
def test_steps_say_what_stayed_compressed_and_why_not_the_rest(prepare, clock):
    model, clock["accelerated"] = prepare(Sorting()), 0.5
    kind, found = type(model), boxconv.report(model, mask())
    first, second, *_, last = found.steps
    windows = F.unfold(mask(), 3)[0].T
    assert (first.name, first.operations) == ("body.0", ("conv2d", "relu")) and first.seconds > 0
    assert first.distinct == len(windows.unique(dim=0)) / len(windows)
    assert (second.name, second.distinct, second.reason) == ("body.2", first.distinct, None)
    assert (last.name, last.operations, last.expanded, last.ids) == ("", ("sort",), True, None)
    assert "expanded: there is no rule" in str(found) and "Yes: use `accelerate`" in str(found)
    assert found.accelerated_speedup == 10 and [row.name for row in found.layers] == ["body.0"]
    assert type(model) is kind and pickle.loads(pickle.dumps(found)) == found
    assert not any(m._forward_hooks or m._forward_pre_hooks for m in model.modules())


@pytest.mark.parametrize("prepare", [lambda model: model, boxconv.accelerate])
def test_only_the_accelerated_rival_runs_compressed(prepare, clock):
    model, kinds = prepare(Sorting()), []
    model.body.register_forward_hook(lambda _, x, y: kinds.append(type(y)))
    boxconv.report(model, mask())
    assert kinds == [torch.Tensor] * 3 + [PaletteTensor] * 2


@pytest.mark.parametrize(
    ("converted", "flat", "seconds", "speedup", "advice"),
    [
        (False, True, 1, 5, "accelerate"),
        (False, True, 2, 2.5, "convert"),
        (False, False, 1, 5, "neither"),  # nothing was compressed, so the gain is noise
        (True, True, 5, 1.6, "convert"),
        (True, True, 4, 2, "accelerate"),
    ],
)
def test_advice(converted, flat, seconds, speedup, advice, clock):
    layer, clock["accelerated"] = nn.Conv2d(32, 64, 7), seconds
    x = blocks(1, 32, 120, 120, side=40 if flat else 1)
    found = boxconv.report(boxconv.convert(layer) if converted else layer, x)
    assert (found.accelerated_speedup, found.advice) == (pytest.approx(speedup), advice)


def test_a_long_model_prints_briefly(clock):
    model = nn.Sequential(*(nn.Conv2d(2, 2, 1) for _ in range(20)))
    found = boxconv.report(model, torch.ones(1, 2, 8, 8))
    assert len(found.steps) == len(found.layers) == 20 and len(str(found).splitlines()) < 10
    assert "| 0-19 | 0 to 19 |" in str(found) and "20 of 20 convolutions stay dense" in str(found)


def test_a_report_from_before_accelerate_opens(clock):
    found = boxconv.report(large_layer(), mask())
    for name in "causes", "steps", "accelerated_speedup":
        del vars(found)[name]
    old = pickle.loads(pickle.dumps(found))
    assert old.helps and old.advice == "convert" and "accelerate" not in str(old)


def test_drawing_a_step(clock):
    steps = boxconv.report(Sorting(), mask()).steps
    (image,) = boxconv.draw(steps[0], Figure().subplots()).images
    colours = torch.tensor(image.get_array().data).flatten(0, 1)
    pairs = torch.cat([colours, steps[0].ids.view(-1, 1)], 1)
    assert len(colours.unique(dim=0)) == len(pairs.unique(dim=0)) == len(steps[0].ids.unique()) > 9
    assert colours[0].tolist() == [1, 1, 1]
    with pytest.raises(ValueError, match="no ids to draw: there is no rule"):
        boxconv.draw(steps[-1])
