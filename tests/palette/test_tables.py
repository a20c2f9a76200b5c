"""With the real costs, a map stays a table whatever it holds, and gives what torch gives."""

import copy

import pytest
import torch
import torch.nn.functional as F
from passes import assert_same, flat, however_light, logged, refusals, seen, watching
from torch import nn

import boxconv
from boxconv.palette.entry.tensor import STATE

LAYOUTS = pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
CONTENTS = pytest.mark.parametrize("content", ["flat", "noise"])


@pytest.fixture(autouse=True)
def _inference(one_thread):
    with torch.no_grad():
        yield


def picture(content, *shape):
    return flat(*shape, dtype=torch.float32) if content == "flat" else torch.randn(shape)


def convolution(inputs, outputs, **options):
    layer = nn.Conv2d(inputs, outputs, 3, padding=1, **options)
    nn.init.kaiming_normal_(layer.weight)
    return layer


def norm(channels):
    layer = nn.BatchNorm2d(channels).eval()
    for values in layer.weight, layer.running_var:
        values.uniform_(0.7, 1.3)
    for values in layer.bias, layer.running_mean:
        values.normal_(0, 0.1)
    return layer


class Residual(nn.Sequential):
    def __init__(self, width):
        first, second = (convolution(width, width, bias=False) for _ in range(2))
        super().__init__(first, norm(width), nn.ReLU(True), second, norm(width))

    def forward(self, x):
        return super().forward(x).add_(x).relu_()


def resnet():
    stem = convolution(3, 64), norm(64), nn.ReLU(True)
    return nn.Sequential(*stem, Residual(64), convolution(64, 128, stride=2), Residual(128))


def vgg():
    def layers(*widths):
        return [x for pair in widths for x in (convolution(*pair), nn.ReLU(True))]

    first, second = layers((3, 64), (64, 64)), layers((64, 128), (128, 128), (128, 256))
    return nn.Sequential(*first, nn.MaxPool2d(2), *second, convolution(256, 64))


def wide():
    return nn.Sequential(convolution(3, 256), *(convolution(256, 256) for _ in range(4)))


def accelerated(model, x):
    """The result, and the steps of the convolutions, all of which gave tables."""
    with watching() as steps:
        y = boxconv.accelerate(copy.deepcopy(model))(x)
    assert not refusals(steps)
    steps = [step for step in steps if step.operation == "conv2d"]
    assert len(steps) == sum(isinstance(module, nn.Conv2d) for module in model.modules())
    return y, steps


def tiled(steps):
    return sum(step.ways == ["by tile"] for step in steps)


@pytest.mark.parametrize("network", [resnet, vgg, wide])
@pytest.mark.parametrize("noise", [torch.randn, torch.rand])
def test_the_error_is_at_most_twice_torchs(network, noise):
    model, x = network(), noise(1, 3, 45, 51)
    found, steps = accelerated(model, x)
    assert tiled(steps) >= 4 and all(step.unnumbered for step in steps)
    plain, exact = model(x), model.double()(x.double())
    assert (found - exact).norm() <= 2 * (plain - exact).norm()
    assert (found - exact).abs().max() <= 2 * (plain - exact).abs().max()


@CONTENTS
@pytest.mark.parametrize("value", [torch.nan, torch.inf, -torch.inf, 1e30])
@pytest.mark.parametrize("depth", [2, 4])
def test_a_wild_pixel_reaches_what_it_reaches_in_torch(content, value, depth):
    """An infinity lasts for two layers, and is NaN after more."""
    layers = convolution(3, 32), nn.ReLU(), Residual(32), nn.MaxPool2d(2), convolution(32, 32)
    model = nn.Sequential(*layers)
    if depth == 2:
        model = nn.Sequential(layers[0], layers[-1])
        layers[0].weight.abs_(), layers[-1].weight.abs_()
    clean = picture(content, 1, 3, 63, 66)
    x = clean.clone()
    for row, column in (0, 0), (20, 31), (41, 12), (62, 65):  # each place in a tile, and the edges
        x[0, 1, row, column] = value
    (found, steps), expected = accelerated(model, x), model(x)
    assert bool(steps[0].unnumbered) == (content == "noise")
    assert tiled(steps) or content == "flat"
    reached = (expected != model(clean)).any(1, keepdim=True)
    assert 0 < reached.float().mean() < 0.3
    scale = expected.nan_to_num(0, 0, 0).abs().amax(1, keepdim=True).clamp(min=1)
    torch.testing.assert_close(found / scale, expected / scale, rtol=0, atol=1e-4, equal_nan=True)


WRITTEN = "input weight bias mean variance scale shift slopes gate residual map depthwise"


@CONTENTS
@pytest.mark.parametrize("name", WRITTEN.split())
def test_a_write_does_not_reach_a_pending_node(content, name):
    operands = {key: torch.rand(16) + 0.5 for key in WRITTEN.split()} | {
        "input": picture(content, 1, 16, 64, 65).contiguous(memory_format=torch.channels_last),
        "residual": picture(content, 1, 16, 64, 65).contiguous(memory_format=torch.channels_last),
        "weight": torch.randn(16, 16, 3, 3) / 12,
        "depthwise": torch.randn(16, 1, 3, 3),
        "gate": torch.rand(1, 16, 1, 1),
    }

    def run():
        own = {key: value.clone() for key, value in operands.items()}
        x = seen(own["input"])
        own["map"] = F.conv2d(x, operands["weight"].flip(0), None, 1, 1)
        if name == "depthwise":
            y = F.conv2d(own["map"], own["depthwise"], own["bias"], 1, 1, 1, 16)
        else:
            y = F.conv2d(x, own["weight"], own["bias"], 1, 1)
        y = F.batch_norm(y, own["mean"], own["variance"], own["scale"], own["shift"])
        y = F.prelu(y, own["slopes"]) * own["gate"]
        y = y + own[name] if name in ("residual", "map") else y
        is_pending = STATE in vars(y) and vars(y)[STATE].node.palette is None
        own[name].mul_(3)
        return y, is_pending

    with however_light():
        (found, is_pending), steps = logged(run)
    assert is_pending and not refusals(steps)
    first = next(step for step in steps if step.ways)  # a map that nothing reads is not computed
    assert bool(first.unnumbered) == (content == "noise")
    assert_same(found, run()[0])


@pytest.mark.parametrize("samples", [4, 32])
def test_copies_of_one_sample_are_computed_once(samples):
    layers = nn.Conv2d(4, 32, 8, 4), nn.ReLU(), nn.Conv2d(32, 64, 4, 2), nn.Conv2d(64, 64, 3)
    model, x = nn.Sequential(*layers), torch.rand(1, 4, 84, 84).repeat(samples, 1, 1, 1)
    found, steps = accelerated(model, x)
    assert_same(found, model(x))
    assert steps[0].entries == 20 * 20 and not steps[0].unnumbered
    if samples == 32:  # or the later maps are too small to repay numbering
        assert steps[1].entries == 9 * 9


def test_occluded_copies_of_a_picture_share_the_rest():
    model = nn.Sequential(convolution(3, 32), nn.ReLU(), convolution(32, 32))
    x = torch.rand(1, 3, 48, 48).repeat(16, 1, 1, 1)
    for i, sample in enumerate(x):
        sample[:, i // 4 * 12 :, i % 4 * 12 :][:, :12, :12] = 0.5
    found, steps = accelerated(model, x)
    assert_same(found, model(x))
    assert all(step.entries < step.ids.numel() / 4 for step in steps)


def cheap_layer(y):
    """Too wide a window, for too little work, to be numbered."""
    return y * F.conv2d(y.mean(1, keepdim=True), torch.ones(1, 1, 15, 15) / 225, padding=7)


INTERRUPTIONS = {
    "bilinear": lambda y: F.interpolate(y, scale_factor=1.5, mode="bilinear"),
    "dropout": lambda y: F.dropout(y, 0.2),
    "dense operand": lambda y: y + torch.randn(y.shape),
    "cheap layer": cheap_layer,
    "no rule": lambda y: y.roll(1, 1),
}


@LAYOUTS
@CONTENTS
@pytest.mark.parametrize("name", INTERRUPTIONS)
def test_later_layers_still_run_on_tables(layout, content, name):
    first, last = convolution(3, 32), nn.Sequential(convolution(32, 32), convolution(32, 32))
    x = picture(content, 1, 3, 64, 67).contiguous(memory_format=layout)

    def run():
        torch.manual_seed(1)
        between = INTERRUPTIONS[name](first(seen(x)).relu())
        return between, last(between)

    with however_light():
        found, steps = logged(run)
    assert_same(found, run())
    assert [step[0] for step in refusals(steps)] == {
        "dropout": ["dropout"],
        "no rule": ["roll"],
    }.get(name, [])
    layers = [step for step in steps if step.operation == "conv2d"]
    assert bool(layers[0].unnumbered) == (content == "noise")
    assert name != "cheap layer" or layers[1].unnumbered
    assert all(step.entries and step.ways for step in layers[-2:])
    if content == "flat" and name in ("bilinear", "no rule"):  # its repeats are found again
        assert not layers[-2].unnumbered


def test_a_picture_that_is_added_to_a_thin_map_is_not_searched():
    first, last = convolution(3, 3), convolution(3, 32)
    x = picture("flat", 1, 3, 200, 210)

    def run():
        return last(first(seen(x)) + x)

    with however_light():
        found, steps = logged(run)
    assert_same(found, run())
    assert [step[0] for step in refusals(steps)] == ["add"]
    assert 0 < steps[-1].entries < x[0, 0].numel() / 20


@pytest.mark.parametrize(("width", "last_way"), [(16, "by window"), (64, "by tile")])
def test_light_layers_are_left_to_torch_until_one_repays_a_copy(width, last_way):
    light = [x for _ in range(6) for x in (nn.Conv2d(4, 4, 1), nn.Tanh())]
    model = nn.Sequential(*light, nn.Conv2d(4, width, 1), convolution(width, width))
    x = picture("noise", 1, 4, 40, 40)
    with watching() as steps:
        assert_same(boxconv.accelerate(copy.deepcopy(model))(x), model(x))
    assert all("would not repay a copy" in step.reason for step in steps[:6])
    assert steps[-1].ways == [last_way]


@LAYOUTS
@CONTENTS
@pytest.mark.parametrize("of_weights", [torch.contiguous_format, torch.channels_last])
def test_what_the_user_sees_keeps_its_layout(layout, content, of_weights):
    layers = convolution(3, 32), norm(32), nn.SiLU(), Residual(32), convolution(32, 32, groups=8)
    resize = nn.Upsample(scale_factor=2, mode="bilinear")
    model = nn.Sequential(*layers, nn.AvgPool2d(2), resize).to(memory_format=of_weights)
    x, inside = picture(content, 2, 3, 49, 52).contiguous(memory_format=layout), []
    for layer in model:
        layer.register_forward_hook(lambda _, __, y: inside.append((y.stride(), y)))
    expected = model(x), inside.copy()
    inside.clear()
    found, steps = accelerated(model, x)
    assert bool(steps[0].unnumbered) == (content == "noise")
    assert_same((found, inside), expected)


def test_a_pixel_does_not_leak_through_the_zero_taps_of_a_causal_layer():
    layer, x = convolution(32, 32), torch.rand(1, 32, 64, 64)
    x[..., 33, 33] = 1e9
    assert tiled(accelerated(layer, x)[1])
    layer.weight[:, :, 2] = layer.weight[:, :, 1, 1:] = 0
    assert_same(accelerated(layer, x)[0][..., :33, :], layer(x)[..., :33, :])


def test_a_cross_of_positive_taps_gives_no_negative_sum():
    layer = convolution(32, 32, bias=False)
    layer.weight.abs_()[:, :, ::2, ::2] = 0
    x = torch.rand(1, 32, 64, 64) * (torch.rand(64, 64) < 0.1)
    assert torch.equal(accelerated(layer, x)[0].sign(), layer(x).sign())
