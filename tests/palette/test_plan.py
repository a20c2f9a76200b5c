"""What a plan fuses, drops and reuses, and that nobody can tell it from running layer by layer."""

import contextlib
import copy
import functools
import random
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from passes import assert_same, flat, however_light, watching, whatever_it_gains, with_costs
from torch import nn
from torch.nn.modules import module as modules
from torch.nn.utils import parametrizations, prune
from torch.overrides import TorchFunctionMode

import boxconv
from boxconv.palette import kernels, plan
from boxconv.palette.entry import recording
from boxconv.tools import reporting
from boxconv.tools.timing import Timing

pytestmark = pytest.mark.usefixtures("one_thread")


@pytest.fixture(autouse=True)
def no_gradients():
    with torch.no_grad():
        yield


COSTS = {"numbered": whatever_it_gains, "unnumbered": however_light, "real": contextlib.nullcontext}


@pytest.fixture(params=COSTS)
def any_costs(request):
    with COSTS[request.param](), with_costs(fuses_with_pooling=lambda *_: True):
        yield


def spy(owner, name):
    return mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))


def norm(channels, **options):
    layer = nn.BatchNorm2d(channels, **options)
    for values in *layer.parameters(), layer.running_mean, layer.running_var:
        if values is not None:
            values.uniform_(0.5, 1.5)
    return layer


def blocks():
    torch.manual_seed(0)
    first = nn.Sequential(nn.Conv2d(2, 8, 3, padding=1), norm(8), nn.ReLU(inplace=True))
    second = nn.Sequential(nn.Conv2d(8, 8, 3, groups=8), norm(8), nn.Hardswish())
    return nn.Sequential(first, second, nn.MaxPool2d(2), nn.Conv2d(8, 3, 1)).double().eval()


def twins(model):
    return model, boxconv.accelerate(copy.deepcopy(model))


@contextlib.contextmanager
def planning():
    """Gives the plans that run inside."""
    plans = []
    boxconv.accelerate(nn.Identity())(None)  # a first call checks torch, with a plan of its own

    def plan_for(pending):
        nodes, steps = plan.plan_for(pending)
        plans.append(steps)
        return nodes, steps

    with mock.patch.object(recording, "plan_for", plan_for):
        yield plans


def sizes(plans):
    """The number of nodes in each step."""
    return [len(step.members) for steps in plans for step in steps]


def test_a_layer_with_its_norm_and_activation_is_one_step():
    (plain, model), x = twins(blocks()), flat(1, 2, 12, 14)
    with however_light(), planning() as plans:
        assert_same(model(x), plain(x))
    assert sizes(plans) == [3, 3, 1, 1] and len(plans) == 1


class Branching(nn.Conv2d):
    def __init__(self, then):
        super().__init__(8, 16, 3)
        self.then = then

    def forward(self, x):
        return self.then(super().forward(x))


def with_a_dead_reader(y):
    F.conv2d(y, torch.ones(16, 16, 3, 3)).relu()
    return y.relu()


BRANCHES = {
    "one reader": (lambda y: y.relu().sigmoid(), [3]),
    "in place": (lambda y: y.relu_().sigmoid_(), [3]),
    "two readers": (lambda y: (y.relu(), y.sigmoid()), [1, 1, 1]),
    "one reader twice": (lambda y: y * y, [1, 1]),
    "a live placeholder": (lambda y: (y.relu().sigmoid(), y), [1, 2]),
    "a dead reader": (with_a_dead_reader, [2]),
    "views of the result": (lambda y: y.relu().chunk(2, 1), [2]),
    "a view that is read": (lambda y: (own := y[..., 1:], own.relu()), [1, 2]),
    "nothing live": (lambda y: y.relu().shape, []),
}


@pytest.mark.parametrize("name", BRANCHES)
def test_only_a_node_with_one_reader_and_no_placeholder_is_fused(name):
    then, expected = BRANCHES[name]
    (plain, model), x = twins(Branching(then)), torch.randn(1, 8, 9, 9)
    with planning() as plans, spy(kernels, "multiply") as products:
        assert_same(model(x), plain(x))
    assert sizes(plans) == expected and products.call_count == bool(expected)


def test_a_plan_is_made_once_for_each_size():
    model = boxconv.accelerate(Branching(torch.relu))
    with planning() as plans, however_light():
        for side in 9, 10, 9, 10:
            model.weight.add_(1)
            model(torch.randn(1, 8, side, side))
    assert plans[0] is plans[2] and plans[1] is plans[3] and plans[0] is not plans[1]


def test_report_runs_the_plan_that_a_call_runs(monkeypatch):
    def run_each_once(rivals, *_):
        return {name: (rival(), Timing(1, 0))[1] for name, rival in rivals.items()}

    monkeypatch.setattr(reporting, "time_in_turns", run_each_once)
    model, x = boxconv.accelerate(blocks()), flat(1, 2, 64, 64)
    with planning() as plans, however_light():
        model(x)
        with watching():
            model(x)
        assert boxconv.report(model, x).steps
    assert len(plans) > 3 and sizes(plans[:1]) and all(own is plans[0] for own in plans)


class Doubled(nn.Module):
    def forward(self, x):
        return x.mul_(2)


class Residual(nn.Sequential):
    def forward(self, x):
        return x + super().forward(x)


def random_layer(r, channels):
    """And the channels that it gives."""
    writes, outputs, side = r.random() < 0.5, r.choice([1, 4, 9, 16]), r.choice([1, 1, 3])
    mode = r.choice(["zeros"] * 4 + ["replicate"])
    convolutions = [
        lambda: nn.Conv2d(
            channels, outputs, side, r.choice([1, 1, 2]), side // 2, bias=writes, padding_mode=mode
        ),
        lambda: nn.Conv2d(channels, outputs, side, padding="same"),
    ]
    others = [
        lambda: nn.Conv2d(channels, channels, 3, padding=1, groups=channels),
        *[lambda: norm(channels, affine=writes)] * 3,
        *[functools.partial(kind, writes) for kind in (nn.ReLU, nn.ReLU6, nn.SiLU, nn.Hardswish)],
        lambda: nn.LeakyReLU(r.choice([0.1, 2]), writes),
        lambda: nn.MaxPool2d(r.choice([2, 3]), r.choice([None, 1, 2]), 1, ceil_mode=writes),
        lambda: Residual(nn.Conv2d(channels, channels, 1), norm(channels)),
        *[nn.Identity, nn.Tanh, Doubled, nn.Sequential],
    ]
    if r.random() < 0.3:
        return r.choice(convolutions)(), outputs
    return r.choice(others)(), channels


def random_sequence(r, channels, depth=0):
    parts = []
    for _ in range(r.randint(1, 6)):
        nests = depth < 2 and r.random() < 0.3
        part, channels = (
            random_sequence(r, channels, depth + 1) if nests else random_layer(r, channels)
        )
        parts.append(part)
    return nn.Sequential(*parts), channels


@pytest.mark.parametrize("memory", [0, 2**24])
def test_random_sequences(any_costs, memory):
    for seed in range(100):
        r, channels = random.Random(seed), 3
        torch.manual_seed(seed)
        plain = nn.Sequential(nn.Conv2d(3, 3, 1)) if seed % 4 else nn.Sequential()
        plain = (plain + random_sequence(r, channels)[0]).double().eval()
        shape = r.randint(1, 2), channels, r.choice([1, 2, 9, 40]), r.choice([1, 3, 30])
        x = r.choice([flat(*shape), torch.randn(shape, dtype=torch.float64)])
        x.view(-1)[0] = r.choice([0, 0, 0, torch.nan, torch.inf])
        if r.random() < 0.3:
            x = x.contiguous(memory_format=torch.channels_last)
        model = boxconv.accelerate(copy.deepcopy(plain), memory=memory)
        for _ in range(1 + bool(memory)):
            ours, theirs = x.clone(), x.clone()
            assert_same((model(ours), ours), (plain(theirs), theirs))


def plus_one(function):
    @functools.wraps(function)
    def changed(*args, **kwargs):
        return function(*args, **kwargs) + 1

    return changed


def patching(owner, name):
    return lambda model: mock.patch.object(owner, name, plus_one(getattr(owner, name)))


def on_instance(part, name):
    def change(model):
        layer = model.get_submodule(part)
        setattr(layer, name, plus_one(getattr(layer, name)))

    return change


class AddingMode(TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        return (
            func(*args, **kwargs or {}) + 1 if func is F.batch_norm else func(*args, **kwargs or {})
        )


def as_plain_attribute(model):
    weight = model[1][0].weight + 1
    del model[1][0].weight
    model[1][0].weight = weight


CHANGES = {
    "hook": lambda m: m[0][1].register_forward_hook(lambda _, x, y: y + 1),
    "hook before": lambda m: m[1][0].register_forward_pre_hook(lambda _, x: x[0] + 1),
    "hook on a sequence": lambda m: m[0].register_forward_hook(lambda _, x, y: y + 1),
    "global hook": lambda m: modules.register_module_forward_hook(lambda _, x, y: y + 1),
    "global hook before": lambda m: modules.register_module_forward_pre_hook(lambda _, x: x[0] + 1),
    "mode": lambda m: AddingMode(),
    "class": patching(nn.Conv2d, "forward"),
    "helper of a class": patching(nn.Conv2d, "_conv_forward"),
    "class of a norm": patching(nn.BatchNorm2d, "forward"),
    "class of a sequence": patching(nn.Sequential, "forward"),
    "call of all modules": patching(nn.Module, "__call__"),
    "inner call of all modules": patching(nn.Module, "_call_impl"),
    "function": patching(F, "conv2d"),
    "function of a norm": patching(F, "batch_norm"),
    "activation": patching(F, "hardswish"),
    "pooling": patching(F, "max_pool2d"),
    "another activation": lambda m: mock.patch.object(F, "relu", F.leaky_relu),
    "instance": on_instance("1.0", "forward"),
    "instance of a norm": on_instance("1.1", "forward"),
    "instance of a sequence": on_instance("1", "forward"),
    "helper of an instance": on_instance("1.0", "_conv_forward"),
    "another layer's method": lambda m: setattr(m[1][1], "forward", m[0][1].forward),
    "training": lambda m: m[0][1].train(),
    "no statistics": lambda m: m[0][1]._buffers.update(running_mean=None, running_var=None),
    "epsilon": lambda m: setattr(m[0][1], "eps", 1),
    "pruning": lambda m: prune.l1_unstructured(m[1][0], "weight", 0.5),
    "parametrization": lambda m: parametrizations.spectral_norm(m[3]),
    "plain attribute": as_plain_attribute,
    "shadowed weight": lambda m: vars(m[3]).update(weight=m[3].weight + 1),
    "new part": lambda m: m[0].append(nn.LeakyReLU(0.5)).append(nn.Tanh()),
}


@pytest.mark.parametrize("name", CHANGES)
def test_whatever_changes_a_layer_counts(any_costs, name):
    x, results = flat(1, 2, 12, 14), []
    for model in twins(blocks()):
        before = model(x)
        torch.manual_seed(0)
        change = CHANGES[name](model)
        with change if hasattr(change, "__enter__") else contextlib.nullcontext():
            results.append(model(x))
    assert not torch.allclose(before, results[0])
    assert_same(results[1], results[0])


class Meddling(nn.Module):
    def __init__(self, act):
        super().__init__()
        self.act = act

    def forward(self, x):
        self.act()
        return x


MEDDLING = {
    "an earlier weight": lambda m: m[0].weight.data.zero_(),
    "an earlier statistic": lambda m: m[1].running_mean.data.zero_(),
    "a later weight": lambda m: setattr(m[-2], "weight", nn.Parameter(m[-2].weight + 1)),
    "a later hook": lambda m: m[-1].register_forward_hook(lambda _, x, y: y + 1),
    "gradients": lambda m: torch.set_grad_enabled(True),
}


@pytest.mark.parametrize("side", [4, 64])
@pytest.mark.parametrize("pools", [False, True])
@pytest.mark.parametrize("name", MEDDLING)
def test_a_part_may_meddle_with_the_others(any_costs, name, pools, side):
    def run(prepare):
        torch.manual_seed(0)
        first = nn.Conv2d(3, 32, 3), norm(32), nn.MaxPool2d(2) if pools else nn.ReLU()
        meddling = Meddling(lambda: MEDDLING[name](model))
        model = nn.Sequential(*first, meddling, nn.Conv2d(32, 8, 1), nn.ReLU()).eval()
        with torch.no_grad():
            return prepare(model)(torch.rand(2, 3, side, side))

    assert_same(run(boxconv.accelerate), run(lambda model: model))


FAULTS = {
    "channels": lambda m: m[1].insert(1, norm(5).double().eval()),
    "dtype of a norm": lambda m: m[0][1].half(),
    "size of a variance": lambda m: setattr(m[0][1], "running_var", torch.ones(7).double()),
    "epsilon": lambda m: setattr(m[0][1], "eps", -1.0),
    "stride": lambda m: setattr(m[1][0], "stride", (1.5, 1.5)),
    "whole float": lambda m: setattr(m[1][0], "dilation", (1.0, 1.0)),
    "missing part": lambda m: m.add_module("nothing", None),
    "large pool": lambda m: setattr(m[2], "kernel_size", 99),
}


@pytest.mark.parametrize("name", FAULTS)
def test_errors_are_torchs_own(any_costs, name):
    errors = []
    for model in twins(blocks()):
        model(flat(1, 2, 12, 14))
        FAULTS[name](model)
        with pytest.raises((RuntimeError, TypeError, ValueError)) as caught:
            model(flat(1, 2, 12, 14))
        errors.append((caught.type, str(caught.value)[:50]))
    assert errors[0] == errors[1]


@pytest.mark.parametrize("pool", [nn.MaxPool2d(2), nn.MaxPool2d(3, 2, 1, ceil_mode=True)])
@pytest.mark.parametrize("is_read_twice", [False, True])
@pytest.mark.parametrize("side", [1, 5])
def test_a_map_that_only_pooling_reads_is_never_stored(pool, is_read_twice, side):
    class Stem(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer, self.norm, self.pool = nn.Conv2d(3, 32, side), norm(32), pool

        def forward(self, x):
            x = self.norm(self.layer(x)).relu()
            return (self.pool(x) + 1, x) if is_read_twice else self.pool(x) + 1

    (plain, model), x = twins(Stem().eval()), torch.randn(2, 3, 61, 70)
    x[0, 0, 5, 5], x[1, 2, 40, 69] = torch.nan, torch.inf
    with spy(kernels, "multiply_and_pool") as fused, watching() as steps:
        assert_same(model(x), plain(x))
    assert fused.call_count == (not is_read_twice)
    assert steps[0].ways == ["by window"] and steps[0].work_left == steps[0].work


def test_a_long_chain_of_pools():
    plain = nn.Sequential(nn.Conv2d(1, 8, 3), *[nn.MaxPool2d(3, 1, 1), nn.ReLU()] * 400)
    x = torch.randn(1, 1, 12, 12)
    assert_same(boxconv.accelerate(copy.deepcopy(plain))(x), plain(x))
