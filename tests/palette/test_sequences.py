"""An `nn.Sequential` skips the calls of its layers, but only where nobody could tell."""

import contextlib
import copy
import functools
import random
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from passes import assert_same, flat, however_light, watching, whatever_it_gains
from torch import nn
from torch.nn.modules import module as modules
from torch.nn.utils import parametrizations, prune
from torch.overrides import TorchFunctionMode

import boxconv
from boxconv.palette import costs, kernels
from boxconv.palette.entry import layers, passes, sequences

pytestmark = pytest.mark.usefixtures("one_thread")


@pytest.fixture(autouse=True)
def no_gradients():
    with torch.no_grad():
        yield


def giving_up_at_once():
    return mock.patch.object(costs, "most_lost", lambda gained: -1)


COSTS = {"numbered": whatever_it_gains, "real": however_light, "given up": giving_up_at_once}


@pytest.fixture(params=COSTS)
def any_costs(request):
    with COSTS[request.param](), mock.patch.object(costs, "fuses_with_pooling", lambda *_: True):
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


def test_no_layer_is_called_and_no_map_between_them_becomes_a_tensor(any_costs):
    (plain, model), x = twins(blocks()), flat(1, 2, 12, 14)
    model(x)  # the first call checks torch with a pass of its own
    with spy(sequences.Run, "_call") as calls, spy(passes.Pass, "adopt") as tensors:
        found = model(x)
    assert_same(found, plain(x))
    assert calls.call_count <= 1 and tensors.call_count <= 2  # where it gives up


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


def test_each_known_layer_calls_what_we_say():
    class Recording(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            if func is not torch.Tensor.dim:
                called.append(func)
            return func(*args, **kwargs or {})

    examples = [
        nn.Conv2d(2, 4, 3, 2, 1, 2, 2),
        norm(2, eps=0.1).eval(),
        nn.MaxPool2d(3, 2, 1, 1, ceil_mode=True),
    ]
    examples += [nn.ReLU(), nn.ReLU6(), nn.LeakyReLU(0.3), nn.SiLU(), nn.Hardswish()]
    assert set(map(type, examples)) == set(layers.KINDS)
    for layer in examples:
        x, called = torch.randn(1, 2, 8, 8) * 5, []
        with Recording():
            expected = layer(x)
        kind = layers.KINDS[type(layer)]
        func, (args, _) = kind.function, kind.call_of(vars(layer))
        assert called == [func] and torch.equal(func(x, *args), expected)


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


@pytest.mark.parametrize("side", [4, 64])  # the weight is copied only for a large map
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


def test_a_pass_gives_up_at_the_same_layer_while_one_watches():
    block = nn.Conv2d(8, 8, 1), nn.BatchNorm2d(8), nn.ReLU()
    model = boxconv.accelerate(nn.Sequential(*block * 30).eval())
    counts = []
    for context in contextlib.nullcontext(), watching():
        with context, spy(kernels, "multiply") as products:
            model(torch.rand(1, 8, 8, 8))
        counts.append(products.call_count)
    assert 1 < counts[0] == counts[1] < 30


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


@pytest.mark.parametrize(
    ("side", "memory", "is_taken"), [(64, 0, False), (512, 0, True), (64, 2**24, True)]
)
def test_a_deep_network_with_a_thin_stem_needs_a_large_input(side, memory, is_taken):
    plain = nn.Sequential(nn.Conv2d(3, 8, 3, 2), *(nn.ReLU() for _ in range(100)))
    model, x = boxconv.accelerate(copy.deepcopy(plain), memory=memory), torch.rand(1, 3, side, side)
    with spy(kernels, "multiply") as products:
        assert_same(model(x), plain(x))
    assert products.called == is_taken
    with watching() as steps:
        model(x)
    assert is_taken or "12288 values, and the limit is 393216" in steps[0].reason


def test_a_long_chain_of_pools_does_not_wait_all_at_once():
    plain = nn.Sequential(nn.Conv2d(1, 8, 3), *[nn.MaxPool2d(3, 1, 1), nn.ReLU()] * 400)
    x = torch.randn(1, 1, 12, 12)
    assert_same(boxconv.accelerate(copy.deepcopy(plain))(x), plain(x))
