"""`impulse_penalty`, `FlatTraining`, `calibrate` and `report`."""

import copy
import functools
import json
import pickle

import pytest
import torch
from contract import blocks, scene
from torch import nn
from torch.utils.checkpoint import checkpoint

import boxconv
from boxconv import FlatTraining, impulse_penalty
from boxconv.tools import calibration, reporting
from boxconv.tools.timing import Timing


def test_the_penalty_is_the_mixed_difference_over_the_rms():
    x = torch.tensor([[0.0, 0, 0], [0, 3, 3]])
    assert impulse_penalty(x) == pytest.approx(1.5 / 3**0.5)
    assert impulse_penalty(x[1:]) == pytest.approx(1.5 / 6**0.5)
    assert torch.autograd.gradcheck(impulse_penalty, torch.randn(2, 4, 5).double().requires_grad_())


@pytest.mark.parametrize("scale", [1e-30, 7.0, 1e30])
def test_the_penalty_ignores_scale(scale):
    x = scene(2, 3, 20, 20)
    assert impulse_penalty(x * scale) == pytest.approx(float(impulse_penalty(x)), rel=1e-5)


def test_the_penalty_of_zeros_has_a_gradient():
    x = torch.zeros(2, 4, 4, requires_grad=True)
    assert impulse_penalty(x) == 0
    assert torch.equal(torch.autograd.grad(impulse_penalty(x), x)[0], x)


def small_network():
    layers = nn.Conv2d(1, 4, 3), nn.BatchNorm2d(4), nn.ReLU(), nn.Conv2d(4, 4, 3), nn.Dropout()
    return nn.Sequential(*layers)


def test_thresholds_follow_the_variance_and_then_freeze():
    model, x = boxconv.convert(small_network()), scene(4, 1, 20, 20)
    with FlatTraining(model, relative_threshold=2, momentum=0.5) as flat:
        variances = []
        for gain in (1, 3):
            model[1].weight.data.fill_(gain)
            features = model[:3](x)
            variances.append(float(features.detach().var(correction=0)))
            model(2 * x)  # a pass whose penalty is not asked for is forgotten
            model(x)
            assert torch.equal(flat.penalty(), impulse_penalty(features))
        model(x)
        assert boxconv.thresholds(model) == {"0": 0, "3": pytest.approx(sum(variances))}
        assert pickle.loads(pickle.dumps(model))(x).shape == copy.deepcopy(model)(x).shape
        flat.penalty()
        frozen = boxconv.thresholds(model)
        model.eval()(9 * x)
        with pytest.raises(RuntimeError, match="training mode"):
            flat.penalty()
    model.train()(9 * x)
    assert boxconv.thresholds(model) == frozen
    assert not any(module._forward_pre_hooks for module in model.modules())


def test_the_penalty_flattens_feature_maps():
    model, x = boxconv.convert(small_network()), scene(4, 1, 20, 20)
    optimizer, counts = torch.optim.Adam(model.parameters(), 0.05), []
    with FlatTraining(model, ["3"]) as flat:
        for _ in range(80):
            optimizer.zero_grad()
            model(x)
            flat.penalty().backward()
            optimizer.step()
            counts.append(boxconv.quantize(model[:3](x), model[3].threshold).num_impulses)
    assert counts[-1] < counts[0] / 2


def test_activation_checkpointing_sees_the_same_thresholds():
    x, gradients = scene(4, 1, 20, 20), []
    for run in (nn.Module.__call__, functools.partial(checkpoint, use_reentrant=False)):
        torch.manual_seed(1)
        model = boxconv.convert(small_network())
        with FlatTraining(model) as flat:
            for _ in range(2):
                (run(model, x).square().mean() + flat.penalty()).backward()
        gradients.append(model[3].weight.grad)
    assert model[3].threshold > 0 and torch.equal(*gradients)


def test_flat_training_needs_boxlet_layers():
    with pytest.raises(ValueError, match="convert"):
        FlatTraining(small_network())
    with pytest.raises(ValueError, match="unknown layer names"):
        FlatTraining(boxconv.convert(small_network()), ["conv"])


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

    def evaluate(model):
        model.count = model.count + 1
        return 1.0

    assert boxconv.calibrate(model, evaluate, 0.1) == {"0": 0.0} and model.count == 0
    with pytest.raises(ValueError, match="lazy"):
        boxconv.calibrate(nn.LazyConv2d(1, 3), evaluate, 0.1)


def test_report_spares_its_input_and_names_what_it_cannot_convert():
    normed = nn.utils.parametrizations.weight_norm(nn.Conv2d(1, 1, 3))
    x = -torch.ones(1, 1, 5, 5)
    text = str(boxconv.report(nn.Sequential(nn.LeakyReLU(inplace=True), normed), x))
    assert (x == -1).all() and "Left out" in text and "['1']" in text


def test_calibrate_leaves_small_layers_lossless():
    model, calls = nn.Sequential(nn.Conv2d(1, 1, 3)), []
    found = boxconv.calibrate(model, lambda m: len(calls.append(m(scene(1, 1, 9, 9))) or calls), 9)
    assert found == {"0": 0.0} and len(calls) == 1


@pytest.mark.parametrize(("score", "error"), [(None, TypeError), (float("nan"), ValueError)])
def test_calibrate_needs_a_score(score, error):
    with pytest.raises(error, match="evaluate must return"):
        boxconv.calibrate(small_network(), lambda model: score, 0.1)


@pytest.mark.parametrize(("flat", "verdict"), [(True, "Yes"), (False, "No")])
def test_report(flat, verdict, monkeypatch):
    def clock(rivals, *_):
        for rival in rivals.values():
            rival()
        return {name: Timing({"ours": 1.0, "dense": 4.0, "model": 5.0}[name], 0) for name in rivals}

    monkeypatch.setattr(reporting, "time_in_turns", clock)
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
