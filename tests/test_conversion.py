"""`convert`, `revert` and `thresholds`."""

import pytest
import torch
from contract import scene
from torch import nn
from torch.nn.utils import parametrizations

import boxconv
from boxconv import BoxletConv2d, convert, revert, thresholds


def test_parameters_hooks_and_sharing_survive():
    shared, calls = nn.Conv2d(2, 2, 3, padding=1), []
    shared.register_forward_hook(lambda *_: calls.append(1))
    model, x = nn.Sequential(shared, nn.ReLU(), shared), scene(1, 2, 20, 20)
    attributes, weight, before = set(vars(shared)), shared.weight, model(x)

    assert convert(model, 0.5) is model and type(model[0]) is BoxletConv2d
    assert model[0] is model[2] is shared and shared.weight is weight
    assert not torch.equal(model(x), before) and len(calls) == 4
    assert revert(model) is model and type(shared) is nn.Conv2d
    assert set(vars(shared)) == attributes and torch.equal(model(x), before)


def test_converting_again_sets_thresholds():
    model = nn.Sequential(nn.Conv2d(1, 1, 3), BoxletConv2d(1, 1, 3, max_size=8), nn.Conv1d(1, 1, 3))
    assert thresholds(convert(model, {"1": 2})) == {"0": 0.0, "1": 2.0, "2": 0.0}
    assert thresholds(convert(model, {"0": 1})) == {"0": 1.0, "1": 2.0, "2": 0.0}
    assert thresholds(convert(model, 0.5)) == {"0": 0.5, "1": 0.5, "2": 0.5}
    assert model[1].max_size == 8


@pytest.mark.parametrize(
    ("threshold", "message"),
    [
        ({"0": 1.0, "conv": 1.0}, r"unknown layer names \['conv'\]"),
        ({"1": 1.0}, r"unknown layer names \['1'\]"),
        ({"0": -1.0}, r"threshold\['0'\] must be 0 or more, got -1.0"),
        ({"0": 1.0, "2": 2.0}, "another name of the same layer"),
    ],
)
def test_a_bad_dict_changes_nothing(threshold, message):
    layer = nn.Conv2d(1, 1, 3)
    with pytest.raises(ValueError, match=message):
        convert(nn.Sequential(layer, nn.ReLU(), layer), threshold)
    assert type(layer) is nn.Conv2d


def test_parametrized_layers_keep_their_weights():
    layer = parametrizations.weight_norm(nn.Conv2d(1, 1, 3))
    assert not isinstance(convert(layer), BoxletConv2d) and layer.weight.shape == (1, 1, 3, 3)
    with pytest.raises(TypeError, match="parametrized"):
        revert(parametrizations.weight_norm(BoxletConv2d(1, 1, 3)))


@pytest.mark.parametrize("name", ["resnet18", "convnext_tiny"])
@torch.no_grad()
def test_torchvision_models(name):
    model = pytest.importorskip("torchvision").models.get_model(name).eval()
    x, count = scene(1, 3, 64, 64), sum(type(m) is nn.Conv2d for m in model.modules())
    before = model(x)
    assert len(thresholds(convert(model))) == count
    torch.testing.assert_close(model(x), before, atol=1e-4, rtol=0)
    for layer in model.modules():
        if isinstance(layer, BoxletConv2d):
            layer.backend = "cpu"
    torch.testing.assert_close(model(x), before, atol=1e-4, rtol=0)
    assert torch.equal(revert(model)(x), before)


@pytest.mark.filterwarnings("ignore")
def test_onnx_export_after_revert():
    model = boxconv.revert(nn.Sequential(BoxletConv2d(1, 2, 3, threshold=0.1)).eval())
    program = torch.onnx.export(model, (scene(1, 1, 9, 9),), verbose=False)
    assert [node.op_type for node in program.model_proto.graph.node] == ["Conv"]
