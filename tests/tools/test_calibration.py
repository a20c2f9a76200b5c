"""`calibrate`."""

import copy
import json
import pickle

import pytest
import torch
from contract import scene
from small_models import offload, small_network
from torch import nn

import boxconv
from boxconv.tools import calibration


@pytest.fixture
def second_layer_gains(monkeypatch):
    """Stands in for the clock: only the layer with four inputs gets faster by quantizing."""
    monkeypatch.setattr(calibration, "_saving", lambda layer, *_: float(layer.in_channels == 4))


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


def test_calibrate_leaves_small_layers_lossless():
    model, calls = nn.Sequential(nn.Conv2d(1, 1, 3)), []
    found = boxconv.calibrate(model, lambda m: len(calls.append(m(scene(1, 1, 9, 9))) or calls), 9)
    assert found == {"0": 0.0} and len(calls) == 1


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


@pytest.mark.parametrize("flat", [True, False])
def test_layers_that_run_compressed_stay_lossless(second_layer_gains, flat):
    model, x = boxconv.accelerate(small_network().eval()), torch.rand(1, 1, 64, 64)
    x, kind = (x > 0.999).float() if flat else x, type(model)
    found = boxconv.calibrate(model, lambda model: model(x).mean() * 0, 0.1, progress=False)
    assert (found["3"] == 0) == flat and type(model) is kind and not model[3]._forward_hooks
