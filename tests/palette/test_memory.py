"""A model with `memory` computes only what it has not seen, and is never stale."""

import copy
import io
import pickle
import weakref

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from passes import assert_same, flat, however_light, loss_of, watching
from remembering import PLENTY, Residual, Twins, kept, noise, touched
from torch import nn

import boxconv
from boxconv.palette.acceleration import is_accelerated, memory_of

pytestmark = pytest.mark.usefixtures("one_thread")
FRAME = noise(0)


def test_the_work_follows_the_change():
    twins = Twins(Residual())
    assert twins(FRAME) == 1
    assert twins(FRAME) == 0
    assert 0 < twins(touched(FRAME, 1)) < 0.04
    expected = torch.zeros(1, 40, 52, dtype=torch.bool)
    expected[0, 11:15, 15:19] = True  # the windows that hold one of the four pixels
    assert torch.equal(twins.steps[0].new, expected)
    assert twins(touched(FRAME, 1)) == 0
    assert 0 < twins(FRAME) < 0.04


def test_a_frame_that_has_moved_is_computed_as_without_a_memory():
    twins, page = Twins(Residual()), noise(0, 1, 2, 120, 60)
    twins(page[..., :100, :])
    assert twins(page[..., 6:106, :]) == 1  # a scroll
    assert twins(page[..., 10:90, 4:50]) == 1  # another size
    assert twins(torch.cat([page[..., :100, :], page[..., 6:106, :]])) == 1
    assert twins(page[..., :100, :]) == 0


def test_a_page_that_has_half_changed_keeps_its_repeats():
    page = flat(1, 2, 200, 240)
    turned = torch.cat([page[..., :100, :], page[..., 100:, :].flip(3)], 2)
    twins, fresh = Twins(Residual()), Twins(Residual())
    twins(page)
    assert twins(turned) <= fresh(turned) < 0.1
    assert len(memory_of(twins.fast).frames) == 1


@pytest.mark.parametrize("value", [1.0, float("inf")])
def test_a_last_layer_writes_its_tiles_into_what_is_kept(value):
    twins, x = Twins(nn.Conv2d(64, 64, 3).double()), noise(0, 1, 64, 40, 44)
    twins(x)
    x[:, 1, 10:24, 10:24] += 1
    x[:, 2, 15, 15] = value
    assert 0 < twins(x) < 0.2 and twins.steps[0].ways == ["by tile"]


def test_sizes_and_layouts_take_turns():
    last = FRAME.contiguous(memory_format=torch.channels_last)
    twins, frames = Twins(Residual()), [FRAME, FRAME[..., 2:], FRAME.repeat(2, 1, 1, 1), last]
    shares = [twins(touched(frames[i % 4], i)) for i in range(12)]
    assert min(shares) > 0 and max(shares[4:]) < 0.1


def test_a_skip_connection_is_computed_where_either_part_changed():
    class Skipping(nn.Module):
        def __init__(self):
            super().__init__()
            self.near, self.far = nn.Conv2d(2, 48, 1), nn.Conv2d(2, 16, 3, 1, 6, 6)
            self.joined = nn.Conv2d(64, 32, 3, padding=1)

        def forward(self, x):
            return self.joined(torch.cat([self.far(x), self.near(x)], 1))

    twins = Twins(Skipping().double())
    twins(FRAME), twins(touched(FRAME, 1))
    step = twins.steps[-1]
    assert step.new.sum() == 9 * 16 and step.work_left == 9 * 16 * (32 * 64 * 9)


def test_two_sources_take_turns():
    twins = Twins(Residual())
    shares = [twins(touched(noise(i % 2), i)) for i in range(8)]
    assert shares[:2] == [1, 1]
    assert max(shares[2:]) < 0.1


BETWEEN = {
    "gelu": lambda m, x: F.gelu(x) - 0.5,
    "layer norm": lambda m, x: F.layer_norm(x.movedim(1, 3), (16,)).movedim(3, 1),
    "softmax": lambda m, x: x.softmax(1),
    "bilinear": lambda m, x: F.interpolate(x, scale_factor=1.5, mode="bilinear"),
    "nearest": lambda m, x: F.interpolate(x, scale_factor=2),
    "pad and crop": lambda m, x: F.pad(F.pad(x, (1, 2), value=3), (2, 2, 2, 2), "reflect")[..., 1:],
    "cat": lambda m, x: torch.cat([F.avg_pool2d(x, 3, 1, 1)[:, :8], x[:, 8:]], 1),
    "transposed": lambda m, x: F.conv_transpose2d(x, noise(1, 16, 16, 3, 3), None, 2, 1),
    "shuffle": lambda m, x: F.pixel_shuffle(torch.cat([x, -x, x * x, x], 1), 2),
    "shifted sum": lambda m, x: x[..., 1:] + x[..., :-1],
    "uneven means": lambda m, x: F.avg_pool2d(x, 3, 1, 1, count_include_pad=False),
    "unshuffle": lambda m, x: F.pixel_unshuffle(x[:, :4], 2),
    "rows of two maps": lambda m, x: torch.maximum(x, x.flip(3)[:, :1] - 9),
    "dense": lambda m, x: torch.roll(x, 1, 1),
}


@pytest.mark.parametrize("name", BETWEEN)
def test_the_layers_after_an_operation_remember_too(name):
    twins = Twins(Residual(BETWEEN[name]))
    twins(FRAME)
    assert 0 < twins(touched(FRAME, 1)) < 0.06
    assert twins(touched(FRAME, 1)) == 0


def _through_numpy(model):
    model.block[0].weight.detach().numpy()[7, 3, 1, 2] += 1


CHANGES = {
    "data": lambda m: m.stem[0].weight.data[5, 1, 2, 1].add_(1),
    "numpy": _through_numpy,
    "bias": lambda m: m.head[1].bias.data[3].add_(1),
    "slope": lambda m: m.block[1].weight.data[3].add_(1),
    "statistic": lambda m: m.stem[1].running_var.data[2].add_(1),
    "epsilon": lambda m: setattr(m.stem[1], "eps", 0.5),
    "number": lambda m: setattr(m, "scale", -2.0),
    "branch": lambda m: setattr(m, "between", BETWEEN["gelu"]),
    "hook": lambda m: m.block.register_forward_hook(lambda _, __, y: y.sin()),
    "geometry": lambda m: setattr(m.head[1], "dilation", (1, 2)),
    "padding": lambda m: setattr(m.block[0], "padding_mode", "reflect"),
    "swap": lambda m: m.head.__setitem__(0, nn.AvgPool2d(2)),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_to_the_model_shows_at_once(name):
    twins = Twins(Residual())
    twins(FRAME), twins(FRAME)
    before = twins.plain(FRAME)
    for model in twins:
        CHANGES[name](model)
    assert not torch.equal(twins.plain(FRAME), before)
    assert twins(FRAME) > 0
    assert twins(FRAME) == 0


@pytest.mark.parametrize(
    "whole",
    [
        lambda m, x: x * x.mean((2, 3), keepdim=True),
        lambda m, x: x - x.amax((2, 3), keepdim=True),
        lambda m, x: F.instance_norm(x),
        lambda m, x: F.batch_norm(x, None, None, training=True),
    ],
)
def test_entries_of_other_frames_reach_no_statistic(whole):
    twins = Twins(Residual(whole))
    twins(FRAME * 100), twins(FRAME)
    assert twins(touched(FRAME, 1)) < 0.5
    assert twins(touched(FRAME, 1)) == 0


@torch.no_grad()
def test_the_caller_may_overwrite_inputs_and_outputs():
    twins, buffer = Twins(Residual()), FRAME.clone()
    for seed in range(3):
        twins.fast(buffer).fill_(7)
        buffer.numpy()[:] = touched(FRAME, seed).numpy()
        assert 0 < twins(buffer) < 0.1


def test_zeros_signs_and_nan_are_told_apart():
    twins = Twins(Residual())
    twins(FRAME)
    for value in 0.0, -0.0, torch.nan, torch.inf:
        x = FRAME.clone()
        x[0, 1, 20, 20] = value
        assert twins(x) > 0
        assert twins(x) == 0


def test_modes_may_alternate():
    twins = Twins(Residual().requires_grad_(False))
    for i, mode in enumerate([torch.inference_mode, torch.enable_grad, torch.no_grad] * 2):
        with mode(), watching() as steps:
            assert_same(twins.fast(touched(FRAME, i)), twins.plain(touched(FRAME, i)))
        assert (
            sum(step.work_left for step in steps) < 0.1 * sum(step.work for step in steps) or not i
        )


@pytest.mark.parametrize("frozen_stem", [False, True])
def test_a_pass_that_needs_gradients_runs_as_without(frozen_stem):
    models = [boxconv.accelerate(Residual(), memory=memory) for memory in (0, PLENTY)]
    for model in models:
        model.stem.requires_grad_(not frozen_stem)
        loss_of(model(FRAME)).backward()
    assert torch.equal(models[0].block[0].weight.grad, models[1].block[0].weight.grad)
    assert kept(models[1]) == 0


def test_a_method_may_hold_the_whole_loop():
    class Player(Residual):
        def play(self, frames):
            return [(self(frame), kept(self) if is_accelerated(self) else 0) for frame in frames]

    frames, twins = [touched(noise(i // 3), i) for i in range(30)], Twins(Player(), 4 << 20)
    with torch.no_grad(), watching() as steps:
        found, sizes = zip(*twins.fast.play(frames), strict=True)
        assert_same(found, [y for y, _ in twins.plain.play(frames)])
    assert sum(step.work_left for step in steps) < 0.5 * sum(step.work for step in steps)
    assert max(sizes) < 2 * twins.memory


@however_light()
def test_a_part_may_have_a_memory_of_its_own():
    model = boxconv.accelerate(Residual())
    boxconv.accelerate(model.stem, memory=PLENTY)
    for twin in model, copy.deepcopy(model):
        with torch.no_grad():
            twin(FRAME)
            with watching() as steps:
                assert_same(twin(FRAME), Residual()(FRAME))
        assert [step.work_left > 0 for step in steps if step.work] == [False, True, True, True]


def _saved(value):
    torch.save(value, file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize(
    "duplicate",
    [
        copy.deepcopy,
        lambda model: pickle.loads(pickle.dumps(model)),
        lambda model: torch.load(io.BytesIO(_saved(model)), weights_only=False),
    ],
)
@pytest.mark.parametrize("make", [Residual, lambda: torch.fx.symbolic_trace(Residual())])
def test_a_copy_has_the_setting_and_nothing_that_was_remembered(make, duplicate):
    twins = Twins(make())
    sizes = len(_saved(twins.fast)), len(_saved(twins.fast.state_dict()))
    twins(FRAME)
    assert (len(_saved(twins.fast)), len(_saved(twins.fast.state_dict()))) == sizes
    twins.fast = duplicate(twins.fast)
    assert (memory_of(twins.fast).budget, kept(twins.fast)) == (PLENTY, 0)
    assert {memory_of(part) for part in twins.fast.modules()} == {memory_of(twins.fast), None}
    assert (twins(FRAME), twins(FRAME)) == (1, 0)


@pytest.mark.parametrize("way", ["zero", "default", "revert", "drop"])
def test_it_is_freed(way):
    twins = Twins(Residual())
    twins(FRAME)
    things = [
        weakref.ref(x) for frame in memory_of(twins.fast).frames for x in frame.steps.values()
    ]
    if way == "drop":
        del twins
    elif way == "revert":
        boxconv.revert(twins.fast)
    else:
        boxconv.accelerate(twins.fast, **{"memory": 0} if way == "zero" else {})
    assert things
    assert not any(thing() for thing in things)


@pytest.mark.parametrize(
    ("memory", "error"),
    [
        *((bad, ValueError) for bad in (-1, -0.5, 0.5, 10**400, float("nan"), float("inf"))),
        *((bad, TypeError) for bad in ("1 GB", None, True, [2**30], 1j)),
    ],
)
def test_a_bad_budget_changes_nothing(memory, error):
    twins = Twins(Residual())
    twins(FRAME)
    for model in twins:
        with pytest.raises(error, match="memory must be"):
            boxconv.accelerate(model, memory=memory)
    assert not is_accelerated(twins.plain)
    assert twins(FRAME) == 0


@pytest.mark.parametrize("memory", [1e9, np.int64(10**9)])
def test_a_budget_is_any_kind_of_number(memory):
    assert memory_of(boxconv.accelerate(Residual(), memory=memory)).budget == 10**9


def test_autograd_saves_no_table_that_the_memory_overwrites():
    class Scaled(nn.Conv2d):
        def forward(self, x):
            with torch.no_grad():
                frozen = super().forward(x)
            return frozen.detach() * self.bias[:, None, None]

    twins, first = Twins(Scaled(2, 16, 3).double()), noise(0)
    for model in twins:
        (model(first).sum() + model(touched(first, 1)).sum()).backward()
    assert kept(twins.fast) > 0
    assert_same(twins.fast.bias.grad, twins.plain.bias.grad)


def test_a_memory_grows_past_its_allowance_only_for_scenes_that_come_back(monkeypatch):
    monkeypatch.setattr("boxconv.palette.memory.frames._FIRST_ALLOWANCE", 0)
    twins, scenes = Twins(Residual()), [noise(seed) for seed in range(3)]
    sizes = [twins(x) and kept(twins.fast) for x in scenes]
    assert max(sizes) < 1.5 * sizes[0]
    for x in scenes:
        twins(x)
    assert [twins(x) for x in scenes] == [0, 0, 0] and kept(twins.fast) > 2.5 * sizes[0]
