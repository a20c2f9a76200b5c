"""torchvision's models give their own results. `BOXCONV_ALL_MODELS=1` tries every family."""

import os

import pytest
from passes import RULE_FAILED, assert_same, flat, watching
from torch import nn

import boxconv

models = pytest.importorskip("torchvision.models")

FEW = "shufflenet_v2_x0_5 squeezenet1_1 lraspp_mobilenet_v3_large"
OTHERS = """alexnet convnext_tiny densenet121 efficientnet_b0 efficientnet_v2_s googlenet
    inception_v3 maxvit_t mnasnet0_5 mobilenet_v2 mobilenet_v3_small regnet_x_400mf regnet_y_400mf
    resnet18 resnext50_32x4d wide_resnet50_2 swin_t swin_v2_t vgg11_bn vit_b_32 fcn_resnet50
    deeplabv3_mobilenet_v3_large fasterrcnn_mobilenet_v3_large_320_fpn"""
ALL = bool(os.environ.get("BOXCONV_ALL_MODELS"))


def build(name):
    options = {"weights": None}
    if name.startswith(("lraspp", "fcn", "deeplab", "fasterrcnn")):
        options |= {"weights_backbone": None, "num_classes": 3}
    if "rcnn" in name:
        options |= {"min_size": 448, "box_score_thresh": 0.0}  # as resizing blurs the input
    if name in ("googlenet", "inception_v3"):
        options |= {"init_weights": False, "aux_logits": False}
    model = models.get_model(name, **options).eval().requires_grad_(False)
    # As they start, norms, layer scales and some heads would hide a fault.
    for module in model.modules():
        if isinstance(module, nn.BatchNorm2d):
            module.running_mean.normal_(0, 0.1)
            module.running_var.uniform_(0.7, 1.3)
            module.weight.uniform_(0.7, 1.3)
            module.bias.normal_(0, 0.1)
        elif isinstance(module, nn.Conv2d | nn.Linear):
            module.weight.normal_(0, 1.2 / module.weight[0].numel() ** 0.5)
        elif hasattr(module, "layer_scale"):
            module.layer_scale.uniform_(0.1, 0.5)
    # With random weights, these two magnify rounding errors.
    return model.double() if "rcnn" in name or name == "efficientnet_v2_s" else model


@pytest.mark.parametrize("name", FEW.split() + OTHERS.split() * ALL)
def test_same_result_on_a_flat_input(name):
    model = build(name)
    side = 224 if name.startswith(("vit", "maxvit")) else 448 if ALL else 192
    x = flat(1, 3, side, side, dtype=next(model.parameters()).dtype)
    expected = model(x)
    with watching() as steps:
        assert_same(boxconv.accelerate(model)(x), expected)
    assert not any(RULE_FAILED in (step.reason or "") for step in steps)
    layers = [bool(step.entries) for step in steps if step.operation == "conv2d"]
    # A transformer may leave its few convolutions between dense layers to torch.
    assert layers[0] and (all(layers) or name not in FEW.split()) and sum(layers) >= len(layers) / 2
    assert len(layers) >= 0.9 * sum(isinstance(m, nn.Conv2d) for m in model.modules()) or ALL
    assert sum(step.work_left for step in steps) < sum(step.work for step in steps)
    first = next((step for step in steps if step.expanded), None)
    end = f"{first.operation}: {first.reason}" if first else "nothing"
    print(f"\n>> {name}: {sum(layers)} of {len(layers)} convolutions; first expanded by {end}")
