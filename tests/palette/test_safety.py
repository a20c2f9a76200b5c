"""What an accelerated model holds on to, what its code sees, and when it gives way to torch."""

import contextlib
import copy
import gc
import queue
import sys
import threading
import time
import warnings
import weakref
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from masks import MASK, Net, compressed, seeded
from passes import Network, assert_close, assert_same, flat, learned, loss_of, watching
from torch import nn

import boxconv
from boxconv.palette import costs, workspace
from boxconv.palette.entry import module_calls, signatures
from boxconv.palette.ids import Ids
from boxconv.palette.memory.kept import Kept

pytestmark = pytest.mark.usefixtures("one_thread")
X = flat(2, 2, 12, 14)


@pytest.fixture
def no_collector():
    gc.disable()
    yield
    gc.enable()


@pytest.fixture
def living(monkeypatch, no_collector):
    """Given a class, gives a function that counts its instances that are made from then on."""

    def watch(kind):
        made, start = weakref.WeakSet(), kind.__init__
        monkeypatch.setattr(kind, "__init__", lambda own, *a: (start(own, *a), made.add(own))[0])
        return lambda: len(made)

    return watch


def both(use, make):
    """What `use` gives for a plain model and for an accelerated one is the same."""
    expected = use(seeded(make))
    with watching() as steps:
        assert_same(use(boxconv.accelerate(seeded(make))), expected)
    assert compressed(steps)


@pytest.mark.parametrize("settings", [{}, {"memory": 2**26, "tolerance": 0.1}])
@pytest.mark.parametrize("training", [False, True])
@pytest.mark.filterwarnings("ignore:.*gradients on")
def test_a_dropped_model_is_freed_at_once(settings, training, no_collector):
    model = copy.deepcopy(boxconv.accelerate(seeded(Net), **settings))
    with torch.set_grad_enabled(training):
        y = model(MASK)
    if training:
        y.sum().backward()
    mark = vars(model)[module_calls.MARK]
    things = [weakref.ref(x) for x in (*model.modules(), *model.parameters(), mark.workspace)]
    del model, mark, y
    assert not any(thing() is not None for thing in things)


def test_a_loss_that_is_kept_holds_no_ids(living):
    count, model = living(Ids), boxconv.accelerate(Net())
    loss = model(MASK).square().mean()
    loss.backward(retain_graph=True)
    assert count()
    loss.backward()
    assert not count()
    with pytest.raises(RuntimeError, match="a second time"):
        loss.backward()


@torch.no_grad()
def test_a_call_that_fails_leaves_nothing(living):
    count, model = living(Kept), boxconv.accelerate(seeded(Net), memory=2**26)
    with model.head.register_forward_hook(lambda _, args, y: 1 // int(y.max() * 0)):
        for _ in range(2):
            with contextlib.suppress(ZeroDivisionError):
                model(MASK)
            assert not count()
    model(MASK)
    assert count()


def resident_megabytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 2**20


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@torch.no_grad()
def test_models_share_their_buffers_and_keep_only_those_that_they_need_again():
    def build():
        layers = nn.Conv2d(3, 64, 3), nn.Conv2d(64, 64, 1), nn.Conv2d(64, 3, 1)
        return boxconv.accelerate(nn.Sequential(*layers))

    models, large = [build() for _ in range(4)], torch.rand(1, 3, 500, 500)  # 61 MB a map
    for _ in range(32):
        models[0](large[..., :99, :99])
    before = resident_megabytes()
    models[0](large)
    assert resident_megabytes() - before < 40
    for model in models:
        model(large)
    assert resident_megabytes() - before < 200 and workspace.Workspace().arena.bytes() > 100e6
    for _ in range(32):
        models[0](large[..., :99, :99])
    assert resident_megabytes() - before < 40


@torch.no_grad()
def test_weights_that_are_drawn_in_a_loop_do_not_pile_up(monkeypatch):
    monkeypatch.setattr(workspace, "_SPARE_OPERANDS", 2**17)
    counts, made, copy_of = [], [], workspace._copy

    def counted(x):
        made.append(weakref.ref(own := copy_of(x)))
        counts.append(sum(reference() is not None for reference in made))
        return own

    class Drawing(nn.Conv2d):
        def forward(self, x):
            y = super().forward(x)
            return sum(F.conv2d(y, torch.randn(32, 32, 3, 3)) for _ in range(60))

    monkeypatch.setattr(workspace, "_copy", counted)
    boxconv.accelerate(Drawing(3, 32, 3))(torch.rand(1, 3, 12, 12))
    assert len(counts) >= 60 and max(counts) < 15


@torch.no_grad()
def test_the_cache_of_ops_is_bounded_in_bytes(monkeypatch, small_maps):
    monkeypatch.setattr(signatures, "_MOST_CACHED_BYTES", 2**16)
    pool = nn.AvgPool2d(3, 1, 1, count_include_pad=False)
    model = boxconv.accelerate(nn.Sequential(nn.Conv2d(1, 2, 1), pool))
    for width in range(130, 160):
        model(torch.zeros(1, 1, 130, width))
        assert 0 < len(signatures._ops) < 16
    assert not any(
        isinstance(x, torch.Tensor) and not x.is_meta
        for op in signatures._ops.values()
        for x in vars(op).values()
    )


class Scaling(nn.Conv2d):
    def __init__(self):
        super().__init__(1, 24, 3)

    def forward(self, x):
        self.given = x
        x.transpose_(2, 3)
        return super().forward(x / 2)


def test_a_layers_code_sees_the_callers_own_tensor():
    def use(model):
        y = model(x := MASK.clone())
        assert model.given is x and type(x) is torch.Tensor and not vars(x)
        return x, y

    both(use, Scaling)


class Between(Net):
    def __init__(self, between):
        super().__init__()
        self.between = between

    def forward(self, x):
        return self.between(self, self.stem(x))


def under_another_default_dtype(model, y):
    torch.set_default_dtype(torch.float64)
    try:
        weights = (y > 0.1) / 3
    finally:
        torch.set_default_dtype(torch.float32)
    return weights, weights.float() * y


class Gain(float):
    def __repr__(self):
        return "Gain"


def legacy_types(model, y):
    kinds = torch.FloatTensor, torch.DoubleTensor, torch.BoolTensor
    return [[isinstance(x, kind) for kind in kinds] for x in (y, y.double(), y > 0, 1)], y


def parameters_from_maps(model, y):
    made = [nn.Parameter(x) for x in (y + 1, y.mean((2, 3), keepdim=True), torch.zeros_like(y))]
    return [type(x) is nn.Parameter for x in made], sum(made) * y


@pytest.mark.parametrize("mode", [torch.no_grad, torch.enable_grad])
@pytest.mark.parametrize(
    "between",
    [
        under_another_default_dtype,
        legacy_types,
        parameters_from_maps,
        lambda model, y: (y * Gain(0.01), y * Gain(0.04), y * np.float32(3), y * np.float32(4)),
        lambda model, y: F.avg_pool2d(y, 100_000, ceil_mode=True),
        lambda model, y: F.max_pool2d(y, 2**30, ceil_mode=True),
        lambda model, y: F.conv_transpose2d(y[..., :1, :1], model.body.conv.weight, stride=5000),
    ],
)
def test_a_step_that_runs_later_is_still_torchs(between, mode):
    both(mode()(lambda model: model(MASK)), lambda: Between(between))


def centred(model, x):
    y = model.middle(x - model.centre)
    model.centre.add_(1)
    x.register_hook(lambda gradient: None)  # so that the backward pass repeats each step densely
    return y


def scaled(model, x):
    y = model.middle(x * model.centre)
    model.centre.add_(1)
    x.register_hook(lambda gradient: None)
    return y


def with_swapped_weights(model, x):
    weight = model.middle[0].weight
    real, weight.data = weight.data, weight.data.sign()
    y = model.middle(x)
    weight.data = real
    return y


def with_weights_written_back(model, x):
    weight = torch.nn.Parameter(torch.ones(4, 4, 2, 2, dtype=x.dtype))
    y = F.conv_transpose2d(x, weight, stride=2)
    weight.data.mul_(3)
    return y


@pytest.mark.parametrize(
    "between", [centred, scaled, with_swapped_weights, with_weights_written_back]
)
def test_backward_treats_changed_operands_as_torch_does(between, small_maps):
    outcomes = []
    for model in Network(between), boxconv.accelerate(Network(between)):
        model.centre = torch.ones(1, 4, 1, 1, dtype=torch.float64)
        try:
            loss_of(model(X)).backward()
            outcomes.append(learned(model))
        except RuntimeError as error:
            outcomes.append("modified by an inplace operation" in str(error))
    assert_close(*outcomes)
    assert (outcomes[0] is True) == (between is scaled)


def test_a_hook_that_is_put_on_a_node_after_the_call(small_maps):
    gradients = []
    for model in Network(), boxconv.accelerate(Network()):
        model.first.register_forward_hook(lambda module, args, y: setattr(module, "kept", y))
        loss = loss_of(model(X))
        model.first.kept.grad_fn.register_prehook(lambda given: (given[0].relu(),))
        loss.backward()
        gradients.append(model.first[0].weight.grad)
    assert_close(*gradients)


@torch.no_grad()
def test_a_map_in_another_thread_as_the_call_ends(small_maps, request):
    model, maps, results = boxconv.accelerate(Network().eval()), queue.Queue(), []
    expected = Network().eval()(X).mean((2, 3))

    def log():
        while (y := maps.get()) is not None:
            results.append((y * 2).mean((2, 3)) / 2)

    def hook(module, args, y):
        maps.put(y.detach())
        time.sleep(len(results) % 20 * 1e-5)

    interval = sys.getswitchinterval()
    request.addfinalizer(lambda: sys.setswitchinterval(interval))
    sys.setswitchinterval(1e-5)
    model.last.register_forward_hook(hook)
    (thread := threading.Thread(target=log)).start()
    for _ in range(200):
        model(X)
    maps.put(None)
    thread.join()
    assert_close(results, [expected] * 200)


@torch.no_grad()
def test_a_call_that_cannot_gain_is_left_to_torch_until_its_input_grows():
    model, small = boxconv.accelerate(seeded(Net)), MASK[..., :20, :20]
    model(MASK)
    for x, convolutions in (small, 0), (MASK, 3), (small, 0):
        with watching() as steps:
            assert_same(model(x), seeded(Net)(x))
        assert len([step for step in steps if step.work]) == convolutions


@torch.no_grad()
def test_a_thin_layer_alone_does_not_repay_its_copies():
    model = boxconv.accelerate(nn.Sequential(nn.Conv2d(3, 16, 3), nn.ReLU()))
    for is_recorded in True, False:
        with watching() as steps:
            model(torch.rand(1, 3, 300, 300))
        assert bool(steps) == is_recorded


def test_a_call_has_to_gain_more_while_other_threads_call_too():
    known = costs.Workload(operations=150, multiply_adds=300_000_000, values=6_700_000)
    assert [costs.pays_to_record(known, 1, 2, callers) for callers in (1, 4)] == [True, False]


def warnings_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(), call()
    return [str(warning.message) for warning in caught if "boxconv" in str(warning.message)]


@pytest.mark.parametrize(
    ("x", "memory", "loss"),
    [
        (MASK, 2**26, "does not use its memory"),
        (torch.rand_like(MASK), 0, "to torch"),
        (MASK, 0, None),
    ],
)
def test_gradients_that_switch_the_gain_off_in_eval_mode_are_named_once(x, memory, loss):
    model = boxconv.accelerate(seeded(Net), memory=memory)
    assert not warnings_of(lambda: model.train()(x))
    assert not warnings_of(torch.no_grad()(lambda: model.eval()(x)))
    found = warnings_of(lambda: model(x))
    assert len(found) == bool(loss) and all(
        loss in own and "inference_mode" in own for own in found
    )


@pytest.mark.parametrize("in_place", [False, True])
def test_compiling_is_named_once(in_place):
    model = boxconv.accelerate(seeded(Net))
    if in_place:
        model.compile(backend="eager")
    compiled = model if in_place else torch.compile(model, backend="eager")
    (message,) = warnings_of(lambda: compiled(MASK))
    assert "runs dense under torch.compile" in message
    assert not warnings_of(lambda: torch.compile(seeded(Net), backend="eager")(MASK))
