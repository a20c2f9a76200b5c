"""`report`."""

import collections
import dataclasses
import re

import pytest
import torch
import torch.nn.functional as F
from contract import blocks
from matplotlib.figure import Figure
from scripts import column
from small_models import Conv2dSame, offload, with_own_convolution
from torch import nn

import boxconv
from boxconv.palette import profiling
from boxconv.palette.entry.tensor import LazyTensor
from boxconv.tools import reporting
from boxconv.tools.nested import map_tensors
from boxconv.tools.step_table import format_steps
from boxconv.tools.steps import StepReport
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
    assert found.speedup == (2.5 if flat else 1) and str(found).startswith(f"{verdict}:")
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
    assert boxconv.report(model=model, first=x).helps and model.seen == (False, None)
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
    assert type(model) is kind
    assert not any(m._forward_hooks or m._forward_pre_hooks for m in model.modules())


@pytest.mark.parametrize("prepare", [lambda model: model, boxconv.accelerate])
def test_only_the_accelerated_rival_runs_compressed(prepare, clock):
    model, kinds = prepare(Sorting()), []
    model.body.register_forward_hook(lambda _, x, y: kinds.append(type(y)))
    boxconv.report(model, mask())
    assert kinds == [torch.Tensor] * 2 + [LazyTensor] * 2 + [torch.Tensor, LazyTensor, LazyTensor]


@pytest.mark.parametrize(
    ("converted", "flat", "seconds", "speedup", "advice"),
    [
        (False, True, 1, 5, "accelerate"),
        (False, True, 2, 2.5, "convert"),
        (False, False, 1, 5, "accelerate"),  # by faster products alone
        (False, False, 5, 1, "neither"),
        (True, True, 5, 1.6, "convert"),
        (True, True, 4, 2, "accelerate"),
    ],
)
def test_advice(converted, flat, seconds, speedup, advice, clock):
    layer, clock["accelerated"] = nn.Conv2d(32, 64, 7), seconds
    x = blocks(1, 32, 120, 120, side=40 if flat else 1)
    found = boxconv.report(boxconv.convert(layer) if converted else layer, x)
    assert (found.accelerated_speedup, found.advice) == (pytest.approx(speedup), advice)


def table_of(found):
    text = str(found).partition("With `convert`")[0]
    lines = [line for line in text.splitlines() if line.startswith("|")]
    header = [cell.strip() for cell in lines[0].split("|")[1:-1]]
    table = {name: column("\n".join(lines), i) for i, name in enumerate(header)}
    notes = dict(re.findall(r"^(\[\d+\]) (.*)", text, re.M))
    return table | {"why": [notes.get(number, "") for number in table["why"]]}


def percent(cells):
    return sum(float(cell.rstrip("%") or 0) for cell in cells)


def test_it_leads_with_the_work_that_remains_and_the_gain(clock):
    model, clock["accelerated"] = nn.Sequential(nn.Conv2d(1, 8, 3), nn.Conv2d(8, 8, 3)), 2
    found = boxconv.report(model, mask())
    work = [218**2 * 72, 216**2 * 576]
    left = [len(step.ids.unique()) * n for step, n in zip(found.steps, (72, 576), strict=True)]
    assert [step.work for step in found.steps] == work and found.work == sum(work)
    assert [step.work_left for step in found.steps] == left
    assert found.share_left == pytest.approx(sum(left) / sum(work))
    lead = str(found).splitlines()[2]
    assert f"{found.share_left:.1%} of the work remains" in lead and "2.50x" in lead
    assert table_of(found)["work"] == ["11.3%", "88.7%"]


def test_a_gain_without_repeats_names_its_way_and_the_refusal(clock):
    model, clock["accelerated"] = nn.Sequential(nn.Conv2d(32, 32, 3), nn.ReLU()), 2
    with profiling.listening((steps := []).append):
        found = boxconv.report(model, torch.rand(1, 32, 128, 128))
    (step,) = found.steps
    assert (step.ways, step.distinct, step.reason) == (("by tile",), 1, None)
    assert step.seconds in [sum(x.seconds for x in steps[i : i + 2]) for i in range(len(steps))]
    assert (found.share_left, found.advice) == (1, "accelerate")
    table = table_of(found)
    assert table["products"] == ["tile"]
    assert re.match(r"all computed: 100% .* the limit is \d+%", table["why"][0])


def test_work_that_the_pass_does_not_look_at_remains(clock):
    """It looks at no plain tensor of a single position."""
    later = (nn.Conv2d(2, 2, 1) for _ in range(59))
    model = nn.Sequential(nn.Conv2d(2, 2, 1), nn.AdaptiveAvgPool2d(1), *later)
    found = boxconv.report(model, torch.rand(1, 2, 8, 8))
    assert found.work == 4 * 64 + 59 * 4 > sum(step.work for step in found.steps)
    assert found.share_left == 1 and "of the work is in no row" in str(found)
    assert "60 of 60 convolutions stay dense" in str(found)


@pytest.mark.parametrize(
    ("layer", "shape", "work", "remark"),
    [
        (nn.Conv1d(2, 4, 3), (1, 2, 9), 24 * 7, "1-D convolutions alone, which are 100%"),
        (boxconv.BoxletConv1d(2, 4, 3), (2, 9), 24 * 7, "1-D convolutions alone"),
        (nn.Conv3d(2, 4, 3, groups=2), (1, 2, 4, 4, 4), 108 * 8, "3-D convolutions alone"),
        (nn.ConvTranspose3d(2, 4, 2, 2), (1, 2, 3, 3, 3), 64 * 27, "3-D convolutions alone"),
        (nn.Conv2d(2, 4, 3), (2, 9, 9), 72 * 49, "an unbatched input alone"),
    ],
)
def test_what_accelerate_leaves_alone_is_said_first(layer, shape, work, remark, clock):
    clock["accelerated"] = 1  # noise, as torch did everything
    found = boxconv.report(layer, torch.ones(shape))
    assert (found.work, found.share_left) == (work, 1) and found.advice != "accelerate"
    assert remark in str(found).splitlines()[2] and "with `accelerate`" not in str(found)


def test_an_exported_model_has_the_same_work(clock):
    model = nn.Sequential(nn.Conv2d(1, 4, 3), nn.ConvTranspose2d(4, 2, 2, 2))
    found = boxconv.report(torch.export.export(model, (mask(),)).module(), mask())
    assert found.work == 218**2 * (36 + 32) and found.share_left < 0.01


def test_a_long_table_keeps_the_rows_that_matter():
    steps = [StepReport(str(i), ("conv2d",), 1, 0.5, None, False, None, 10, 5) for i in range(90)]
    steps[30] = dataclasses.replace(steps[30], work=110)
    steps[50] = dataclasses.replace(steps[50], unnumbered="90%; the limit is 85%")
    steps[70] = dataclasses.replace(steps[70], reason="no rule", expanded=True, distinct=None)
    table = table_of(format_steps(steps, 1000))
    assert len(table["step"]) == 20 and {"30", "50", "70"} < set(table["step"])
    assert (percent(table["work"]), percent(table["left"])) == pytest.approx((100, 45))
    reasons = list(filter(None, table["why"]))
    assert reasons == ["all computed: 90%; the limit is 85%", "expanded: no rule"]


def test_neighbours_that_ran_dense_for_one_reason_share_a_row():
    steps = [StepReport(name, ("conv2d",), 1, None, "too light", False, None) for name in "abc"]
    assert "| 0-2  | a to c |" in format_steps(steps, 0)


def test_it_fits_a_terminal_and_gives_its_verdict_first(clock):
    names = [f"a_very_long_name_of_a_block_{i}" * 3 for i in range(2)]
    blocks = (nn.Sequential(nn.Conv2d(8, 8, 3), nn.BatchNorm2d(8), nn.Hardswish()) for _ in names)
    model = nn.Sequential(collections.OrderedDict(zip(names, blocks, strict=True)))
    lines = str(boxconv.report(model, torch.rand(1, 8, 64, 64))).splitlines()
    assert max(map(len, lines)) == 120 and re.match("Yes: use|No: none", lines[0])


@pytest.mark.parametrize("in_place", [False, True])
def test_a_compiled_model_gets_the_plain_ones_advice(in_place, clock):
    model, clock["accelerated"] = Sorting().eval(), 0.5
    plain = boxconv.report(model, mask())
    if in_place:
        model.compile(backend="eager")
    found = boxconv.report(model if in_place else torch.compile(model, backend="eager"), mask())
    assert (found.advice, found.share_left) == ("accelerate", plain.share_left)


def test_a_call_that_is_too_light_is_left_to_torch(clock):
    clock["accelerated"] = 1  # noise
    found = boxconv.report(nn.Sequential(nn.Conv2d(8, 8, 3), nn.ReLU()), torch.rand(1, 8, 9, 9))
    assert found.steps and "too light" in str(found) and found.advice != "accelerate"


def test_tensors_are_reached_in_any_usual_container():
    pair = collections.namedtuple("Pair", "a b")
    box = dataclasses.make_dataclass("Box", ["x"], frozen=True)

    def nest(x):
        return pair([x, "a"], collections.OrderedDict(k=(box(x), collections.deque([x]))))

    given = nest(torch.tensor(1))
    found = map_tensors(torch.neg, given)
    assert found == nest(-1) and given == nest(1) and type(found) is pair


def test_drawing_a_step(clock):
    steps = boxconv.report(Sorting(), mask()).steps
    (image,) = boxconv.draw(steps[0], Figure().subplots()).images
    colours = torch.tensor(image.get_array().data).flatten(0, 1)
    pairs = torch.cat([colours, steps[0].ids.view(-1, 1)], 1)
    assert len(colours.unique(dim=0)) == len(pairs.unique(dim=0)) == len(steps[0].ids.unique()) > 9
    assert colours[0].tolist() == [1, 1, 1]
    with pytest.raises(ValueError, match="no ids to draw: there is no rule"):
        boxconv.draw(steps[-1])
