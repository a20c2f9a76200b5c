"""A compiled LeNet runs each convolution, its activation and its pooling as one step."""

import copy

import pytest
import torch
import torch.nn.functional as F
from compiling import compiled, counting
from passes import assert_close, assert_same, flat, learned, loss_of
from torch import nn
from torch.utils.checkpoint import checkpoint

import boxconv
from boxconv.layer.backends import cpu
from boxconv.palette import costs

pytestmark = pytest.mark.usefixtures("one_thread", "fresh_dynamo")
X = torch.rand(48, 1, 28, 28, dtype=torch.float64, generator=torch.manual_seed(0))


@pytest.fixture(autouse=True)
def without_the_palettes_tiles(monkeypatch):
    """Whether they beat the fused step depends on the processor."""
    monkeypatch.setattr(costs, "beats_layer", lambda *_: False)


class LeNet(nn.Module):
    def __init__(self, after, widths=(6, 16)):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.second = nn.Conv2d(1, widths[0], 5, padding=2), nn.Conv2d(*widths, 5)
        self.after = after
        self.double()

    def forward(self, x):
        return self.after(self.second(self.after(self.first(x)))).view(len(x), -1)


def counts_of(plain, x=X, **options):
    """Of two calls without gradients, and of one training step. All are checked."""
    model, results = compiled(copy.deepcopy(plain), **options), []
    with counting() as forward, torch.no_grad():
        for own in x, x.flip(0):
            assert_same(model(own), plain(own))
    with counting() as step:
        for own in plain, model:
            loss_of(y := own(x)).backward()
            results.append((y, learned(own)))
    assert_close(*results)
    return forward, step


def kept_for_later(y):
    y = y.relu()
    return F.max_pool2d(y, 2) + y[..., ::2, ::2]


# Each with whether it is fused.
AFTER = {
    "relu, max": (lambda y: F.max_pool2d(F.relu(y, inplace=True), 2), True),
    "max, relu": (lambda y: torch.max_pool2d(y, (2, 2), 2, [0, 0]).relu_(), True),
    "modules": (nn.Sequential(nn.Sigmoid(), nn.MaxPool2d(2)), True),
    "tanh, average": (nn.Sequential(nn.Tanh(), nn.AvgPool2d(2)), True),
    "average, tanh": (lambda y: F.avg_pool2d(y, kernel_size=2).tanh(), True),
    "max, gelu": (lambda y: F.gelu(F.max_pool2d(y, (2, 3))), True),
    "gelu, max": (lambda y: F.max_pool2d(F.gelu(y), 2), False),
    "overlapping": (lambda y: F.max_pool2d(y.relu(), 3, 2), False),
    "padded": (lambda y: F.avg_pool2d(y.relu(), 2, padding=1), False),
    "rounded up": (lambda y: F.max_pool2d(y.relu(), 3, ceil_mode=True), False),
    "another divisor": (lambda y: F.avg_pool2d(y.relu(), 2, divisor_override=3), False),
    "a second reader": (kept_for_later, False),
}


@pytest.mark.parametrize("name", AFTER)
def test_both_passes(name):
    after, is_fused = AFTER[name]
    forward, step = counts_of(LeNet(after))
    assert (forward["pooled"], step["pooled"]) == ((4, 2) if is_fused else (0, 0))
    assert forward["replays"] == 1


def test_a_very_flat_batch_goes_by_its_repeats():
    x = flat(1, 1, 28, 28).repeat(256, 1, 1, 1)
    forward, step = counts_of(LeNet(AFTER["relu, max"][0], (32, 8)), x)
    assert (forward["whole"], step["learned"], forward["pooled"] + step["pooled"]) == (4, 2, 0)


def test_a_bias_may_change_before_the_backward_pass():
    results = []
    for prepare in (lambda model: model), compiled:
        with counting() as counts:
            loss = loss_of(prepare(model := LeNet(AFTER["relu, max"][0]))(X))
        with torch.no_grad():
            model.first.bias.add_(1)
        loss.backward()
        results.append(learned(model))
    assert_close(*results)
    assert counts["pooled"] == 2


def test_a_memory_keeps_each_layer():
    plain = LeNet(AFTER["relu, max"][0])
    model = compiled(plain, memory=2**28)
    with counting() as counts, torch.no_grad():
        assert_same([model(X), model(X)], [plain(X)] * 2)
    assert (counts["whole"], counts["pooled"]) == (2, 0)


def with_impulses():
    model = boxconv.convert(LeNet(AFTER["max, relu"][0], (16, 32)), {"second": 0.05})
    model.second.backend = "impulses"
    return model


def test_a_boxlet_layer_keeps_its_threshold_its_impulses_and_its_gradient(monkeypatch):
    tallies, run = [], cpu.run
    monkeypatch.setattr(cpu, "run", lambda *a: (own := run(*a), tallies.append(own[1]))[0])
    forward, step = counts_of(model := with_impulses())
    assert (forward["pooled"], step["pooled"]) == (4, 2)
    assert sum(tally.boxlet_outputs > tally.direct_outputs for tally in tallies) == 6
    assert not torch.allclose(model(X), boxconv.revert(copy.deepcopy(model))(X))


@pytest.mark.parametrize("is_checkpointed", [False, True])
def test_a_threshold_that_follows_the_training_is_not_compiled_anew(is_checkpointed):
    results = []
    for prepare in (lambda model: model), compiled:
        run = prepare(model := with_impulses())
        limit = torch._dynamo.config.patch(recompile_limit=2, fail_on_recompile_limit_hit=True)
        with limit, boxconv.FlatTraining(model, relative_threshold=4) as own, counting() as counts:
            for i in range(1, 6):
                y = checkpoint(run, X * i, use_reentrant=False) if is_checkpointed else run(X * i)
                (loss_of(y) + own.penalty()).backward()
        results.append((learned(model), torch.tensor(model.second.threshold)))
    assert_close(*results)
    assert counts["pooled"] >= 10
