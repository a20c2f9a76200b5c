"""`calibrate`, on a clock that the tests set."""

import copy
import io
import itertools
import json
import pickle
import random
from types import SimpleNamespace

import pytest
import torch
from contract import scene
from small_models import offload, small_network
from torch import nn

import boxconv
from boxconv.palette.acceleration import memory_of
from boxconv.tools import calibration, timing
from boxconv.tools.watching import Operands


@pytest.fixture
def pace(monkeypatch):
    """Stops the clock. `pace(module, seconds)` makes each call of `module` take `seconds()`."""
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(timing, "time", SimpleNamespace(perf_counter=lambda: clock.now))

    def pace(module, seconds):
        def advance(*_):
            clock.now += seconds()

        module.register_forward_pre_hook(advance)

    return pace


@pytest.fixture
def second_layer_gains(monkeypatch):
    """Only the layer with four inputs gets faster by quantizing, and it halves the model's time."""

    def seconds(trials, thresholds):
        trials.apply(thresholds)
        return 1.0 if any(boxconv.thresholds(trials.model).values()) else 2.0

    monkeypatch.setattr(calibration, "_saving", lambda layer, *_: float(layer.in_channels == 4))
    monkeypatch.setattr(calibration._Trials, "_seconds", seconds)


@pytest.fixture
def chain(monkeypatch, pace):
    """Builds a model that takes 1 second, less the saving of each layer that is quantized.

    Timed by itself, every layer seems to gain.
    """
    monkeypatch.setattr(calibration, "_saving", lambda *_: 1.0)

    def chain(*savings, noise=lambda: 1, pays_from=0):
        model = nn.Sequential(*(nn.Conv2d(1, 1, 1) for _ in savings))

        def seconds():
            pairs = zip(savings, model, strict=True)
            return noise() * (
                1 - sum(s for s, m in pairs if getattr(m, "threshold", 0) > pays_from)
            )

        pace(model, seconds)
        return model

    return chain


X = torch.arange(64.0).view(1, 1, 8, 8) / 64


def indifferent(model):
    model(X)
    return 0.82


def quantized(model, evaluate=indifferent, max_drop=0.1):
    return [value > 0 for value in boxconv.calibrate(model, evaluate, max_drop).values()]


@pytest.mark.parametrize(
    ("savings", "expected"),
    [
        ([0.03], [False]),
        ([0.09], [False]),
        ([0.092], [True]),
        ([0.04, 0.04], [False, False]),
        ([0.05, 0.05], [True, True]),
        ([0, 0.3, 0], [False, True, False]),
        ([0.3, -0.05, 0.02], [True, False, True]),
    ],
)
def test_only_layers_that_add_to_a_tenth_of_the_whole_are_quantized(chain, savings, expected):
    assert quantized(chain(*savings)) == expected


def test_a_model_that_cannot_gain_takes_one_evaluation(chain, capsys):
    calls = []
    assert quantized(chain(0.03), lambda model: calls.append(0) or indifferent(model)) == [False]
    shown = capsys.readouterr().err
    assert len(calls) == 1 and "1.03x" in shown and "stays 0.82" in shown


def test_the_gain_is_that_of_the_thresholds_that_the_score_allows(chain):
    def evaluate(model):
        return indifferent(model) - model[0].threshold

    assert quantized(chain(0.5, pays_from=0.5), evaluate, max_drop=0.4) == [False]
    assert quantized(chain(0.5, pays_from=0.5), evaluate, max_drop=1.0) == [True]


def test_the_gain_and_the_score_are_shown_and_the_result_is_a_plain_dict(chain, capsys):
    def evaluate(model):
        return indifferent(model) - 0.01 * sum(layer.threshold > 0 for layer in model)

    found = boxconv.calibrate(chain(0.2, 0), evaluate, 0.1)
    shown = capsys.readouterr().err
    assert "1 of 2 layers" in shown and "1.25x" in shown and "from 0.82 to 0.81" in shown
    torch.save(found, file := io.BytesIO())
    assert type(found) is dict and torch.load(io.BytesIO(file.getvalue())) == found
    boxconv.calibrate(chain(0.2, 0), evaluate, 0.1, progress=False)
    assert capsys.readouterr() == ("", "")


def test_the_score_holds_when_a_dropped_layer_had_cancelled_an_error(chain):
    def evaluate(model):
        return indifferent(model) - (model[0].threshold == 0) * model[1].threshold

    model = chain(0, 0.3)
    found = boxconv.calibrate(model, evaluate, 0.01)
    assert found["0"] == 0 < found["1"] <= 0.01


@pytest.mark.parametrize("kind", ["jitter", "spikes", "warming"])
def test_noise_neither_makes_a_gain_nor_hides_one(chain, kind):
    def outcome(saving, seed):
        draw, passes = random.Random(seed), itertools.count(seed)
        noise = {
            "jitter": lambda: 1 + 0.25 * draw.random(),
            "spikes": lambda: 3 if draw.random() < 0.2 else 1,
            "warming": lambda: 0.97 ** next(passes),
        }
        return quantized(chain(saving, noise=noise[kind]))[0]

    assert not any(outcome(0.03, seed) for seed in range(10))
    assert all(outcome(0.25, seed) for seed in range(10))


def test_gains_that_are_each_below_the_noise_are_not_all_lost(chain):
    draw = random.Random(0)
    assert sum(quantized(chain(*[0.015] * 16, noise=lambda: 1 + 0.08 * draw.random()))) >= 8


def test_time_outside_the_convolutions_counts_but_not_outside_the_model(chain, pace):
    pace(slow := nn.Identity(), lambda: 9)
    assert quantized(nn.Sequential(chain(0.5), slow)) == [False]
    assert quantized(chain(0.5), lambda model: slow(indifferent(model))) == [True]


@pytest.mark.parametrize(("loading", "expected"), [(1, True), (9, False)])
@pytest.mark.parametrize("way", ["a part", "an iterator"])
def test_evaluate_is_timed_where_the_model_cannot_be(chain, pace, capsys, way, loading, expected):
    class Outer(nn.Sequential):
        def forward(self, batches):
            return self[0](next(batches))

    def evaluate(model):
        model[0](load(X)) if way == "a part" else model(iter([load(X)]))
        return 1.0

    pace(load := nn.Identity(), lambda: loading)
    assert quantized(Outer(chain(0.5)), evaluate) == [expected]
    assert "evaluate runs at" in capsys.readouterr().err


def test_the_model_is_timed_as_evaluate_called_it(chain):
    seen = []

    class Outer(nn.Sequential):
        def forward(self, x, *, scale):
            modes = (
                self.training,
                torch.is_inference_mode_enabled(),
                torch.is_autocast_enabled("cpu"),
            )
            seen.append((*modes, float(x.sum())))
            return self[0](x.mul_(scale))

    def evaluate(model):
        with torch.inference_mode(), torch.autocast("cpu"):
            model.eval()(X.clone(), scale=2)
        model.train()
        return 1.0

    model = Outer(chain(0.5))
    model.register_forward_pre_hook(lambda _, args: args[0] + 1)
    assert quantized(model, evaluate) == [True]
    assert len(seen) > 24 and set(seen) == {(False, True, True, float((X + 1).sum()))}


def test_the_model_is_timed_without_its_memory(chain, pace):
    model = boxconv.accelerate(nn.Sequential(chain(0.5), nn.Identity()), memory=2**20)
    memory = memory_of(model)
    pace(model[1], lambda: 9 if memory_of(model) else 0)
    assert quantized(model) == [True] and memory_of(model) is memory


@pytest.mark.parametrize("max_drop", [0.0, 0.02, 0.1])
def test_calibrate_keeps_the_score(second_layer_gains, max_drop, capsys):
    model, x, scores = small_network().eval(), scene(4, 1, 40, 40), []
    exact = model(x)

    def evaluate(model):
        scores.append(-(model(x) - exact).abs().mean())
        return scores[-1]

    found = json.loads(json.dumps(boxconv.calibrate(model, evaluate, max_drop)))
    assert len(scores) <= 5 and "evaluations" in capsys.readouterr().err
    assert found["0"] == 0 and (max_drop == 0 or found["3"] > 0)
    assert evaluate(boxconv.convert(model, found)) >= scores[0] - max_drop
    y, reloaded = model(x), boxconv.convert(small_network().eval(), found)
    reloaded.load_state_dict(model.state_dict())
    assert torch.equal(reloaded(x), y)
    if max_drop == 0.02:
        assert evaluate(boxconv.convert(model, {"3": 2.1 * found["3"]})) < -max_drop


@pytest.mark.parametrize("failure", [None, KeyboardInterrupt])
def test_calibrate_leaves_the_model_as_it_was(second_layer_gains, failure):
    model, x, calls = small_network(), scene(4, 1, 20, 20), []
    boxconv.convert(model[0], 0.25)
    model[4].eval()
    before = pickle.dumps(vars(model[3]).keys() - {}), copy.deepcopy(model.state_dict()), str(model)

    def evaluate(model):
        calls.append(model.train()(x))
        if failure and len(calls) == 2:
            raise failure
        return 1.0

    if failure:
        with pytest.raises(failure):
            boxconv.calibrate(model, evaluate, 0.1)
    else:
        boxconv.calibrate(model, evaluate, 0.1)
    assert set(vars(model[3])) == pickle.loads(before[0]) and str(model) == before[2]
    torch.testing.assert_close(model.state_dict(), before[1], atol=0, rtol=0)
    assert not model[4].training and not any(m._forward_pre_hooks for m in model.modules())


def test_calibrate_with_unusual_buffers_and_lazy_layers():
    model = nn.Sequential(nn.Conv2d(1, 1, 3))
    model.register_buffer("expanded", torch.ones(1).expand(3))
    model.register_buffer("count", torch.zeros(()))
    model.register_buffer("cache", None)

    def evaluate(model):
        model.count, model.cache = model.count + 1, torch.ones(1)
        return 1.0

    assert boxconv.calibrate(model, evaluate, 0.1) == {"0": 0.0} and model.count == 0
    assert model.cache is None
    with pytest.raises(ValueError, match="lazy"):
        boxconv.calibrate(nn.LazyConv2d(1, 3), evaluate, 0.1)


@pytest.mark.parametrize(
    ("backend", "after", "saving"),
    [("reference", 0.5, 0.5), ("reference", 0.95, 0), ("dense", 0.5, 0)],
)
def test_a_layer_has_to_gain_a_tenth_by_boxlets(monkeypatch, backend, after, saving):
    times = {"before": timing.Timing(1.0, 0), "after": timing.Timing(after, 0)}
    monkeypatch.setattr(calibration, "time_in_turns", lambda *_: times)
    layer = boxconv.BoxletConv2d(1, 1, 3, backend=backend)
    assert calibration._saving(layer, Operands(X, layer.weight, layer.bias), 0.1) == saving


@pytest.mark.parametrize(("score", "error"), [(None, TypeError), (float("nan"), ValueError)])
def test_calibrate_needs_a_score(score, error):
    with pytest.raises(error, match="evaluate must return"):
        boxconv.calibrate(small_network(), lambda model: score, 0.1)


def test_calibrate_sees_through_compiling_and_offloading(second_layer_gains):
    model, x = small_network().eval(), scene(2, 1, 20, 20)

    def found(model):
        return list(boxconv.calibrate(model, lambda m: m(x).sum() * 0, 0).values())

    expected, compiled = found(model), torch.compile(model, backend="eager")
    compiled(x)
    assert expected[1] > 0 and found(compiled) == expected
    offload(model[3])
    assert found(model) == expected


def test_a_compiled_model_is_replayed(chain, capsys):
    assert quantized(torch.compile(chain(0.5), backend="eager")) == [True]
    assert "the forward pass runs at 2.00x" in capsys.readouterr().err


@pytest.mark.parametrize("flat", [True, False])
def test_layers_that_run_compressed_stay_lossless(second_layer_gains, flat):
    model, x = boxconv.accelerate(small_network().eval()), torch.rand(1, 1, 64, 64)
    x, kind = (x > 0.999).float() if flat else x, type(model)
    found = boxconv.calibrate(model, lambda model: model(x).mean() * 0, 0.1, progress=False)
    assert (found["3"] == 0) == flat and type(model) is kind and not model[3]._forward_hooks
