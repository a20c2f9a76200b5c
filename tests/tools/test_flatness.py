"""`impulse_penalty` and `FlatTraining`."""

import copy
import functools
import pickle

import pytest
import torch
from contract import scene
from small_models import small_network
from torch import nn
from torch.utils.checkpoint import checkpoint

import boxconv
from boxconv import FlatTraining, impulse_penalty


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


def learned(x):
    model = boxconv.convert(small_network(), {"0": 0.01})
    with FlatTraining(model, relative_threshold=4) as flat:
        for _ in range(2):
            model(x)
            flat.penalty()
    return model.eval()


@pytest.mark.parametrize("wrap", [lambda model: model, nn.Sequential, boxconv.accelerate])
def test_a_learned_threshold_survives_the_state_dict(wrap, tmp_path):
    model = learned(x := scene(4, 1, 20, 20))
    for _ in range(2):  # a loaded one is still learned
        torch.save(wrap(model).state_dict(), tmp_path / "weights.pt")
        reloaded = boxconv.convert(small_network(), {"0": 0.01}).eval()
        wrap(reloaded).load_state_dict(torch.load(tmp_path / "weights.pt"))
        assert reloaded[3].threshold == model[3].threshold > 0
        assert torch.equal(reloaded(x), model(x))
        model = reloaded
    small_network().load_state_dict(model.state_dict(), strict=True)


def test_a_threshold_that_was_set_by_hand_is_not_loaded():
    model, other = learned(scene(4, 1, 20, 20)), boxconv.convert(small_network(), 7)
    model[3].threshold = 0.5
    other.load_state_dict(model.state_dict())
    assert boxconv.thresholds(other) == {"0": 7, "3": 7}


def test_going_back_to_earlier_weights_forgets_what_was_learned_since():
    model = learned(scene(4, 1, 20, 20))
    model.load_state_dict(boxconv.convert(small_network(), 0.5).state_dict())
    assert boxconv.thresholds(model) == {"0": 0.01, "3": 0.5}


def test_a_layer_that_is_not_loaded_keeps_its_threshold():
    state, other = learned(scene(4, 1, 20, 20)).state_dict(), boxconv.convert(small_network())
    del state["3.weight"], state["3.bias"]
    other.load_state_dict(state, strict=False)
    assert other[3].threshold == 0


def test_reverting_leaves_nothing_of_a_learned_threshold():
    model = boxconv.revert(learned(scene(4, 1, 20, 20)))
    assert vars(model[3]).keys() == vars(small_network()[3]).keys()
