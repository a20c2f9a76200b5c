"""`convert`, `revert` and `thresholds`."""

import warnings

import numpy as np
import pytest
import torch
from contract import scene
from small_models import Conv2dSame, with_own_convolution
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


@pytest.mark.parametrize("value", [3, torch.ones(1), nn.Parameter(torch.ones(1)), nn.ReLU()])
def test_a_layers_own_attribute_is_refused_before_any_change(value):
    model = nn.Sequential(nn.Conv2d(1, 1, 3), nn.Conv1d(1, 1, 3))
    model[1].degree = value
    with pytest.raises(ValueError, match=r"overwrite .*'1': \['degree'\]"):
        convert(model)
    assert type(model[0]) is nn.Conv2d and revert(model)[1].degree is value


def test_one_warning_counts_the_skipped_layers():
    skipped = Conv2dSame(1, 1, 3), Conv2dSame(1, 1, 3), nn.LazyConv1d(1, 3)
    model = nn.Sequential(nn.Conv2d(1, 1, 3), *skipped, with_own_convolution(nn.Conv2d(1, 1, 3)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        convert(nn.Conv2d(1, 1, 3))
        convert(convert(model), 0.5)
    (warning,) = caught
    assert warning.filename == __file__ and str(warning.message) == (
        "convert skips 4 of the model's 5 convolutions (2 of the subclass Conv2dSame; 1 lazy, and"
        " not yet run; 1 with a replaced _conv_forward)."
        " boxconv.accelerate(model) also reaches the 2-D ones"
    )


@pytest.mark.parametrize("kind", [np.float32, np.float64, np.int64])
def test_numpy_thresholds_are_saved_as_floats(kind, tmp_path):
    model = nn.Sequential(BoxletConv2d(1, 1, 3))
    model[0].threshold = kind(2)
    torch.save(thresholds(model), tmp_path / "thresholds.pt")
    assert torch.load(tmp_path / "thresholds.pt") == {"0": 2.0}


@pytest.mark.filterwarnings("ignore:convert skips")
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
