"""Each rule gives what torch gives, and keeps the map compressed."""

import warnings

import pytest
import torch
import torch.nn.functional as F
from passes import assert_same, flat, logged, refusals, seen
from torch import nn

from boxconv.palette.entry.tensor import is_compressed
from boxconv.palette.ops import RULES, pointwise


def first_map(shape=(2, 4, 8, 10), layout=torch.contiguous_format):
    weight = torch.eye(shape[1], dtype=torch.float64)[:, :, None, None]
    return F.conv2d(seen(flat(*shape).clone(memory_format=layout)), weight)


LAYOUTS = [
    first_map,
    lambda: first_map(layout=torch.channels_last),
    lambda: first_map((1, 4, 5, 6))[:, :2],
    lambda: first_map((2, 4, 5, 1), torch.channels_last),
    lambda: first_map((2, 1, 5, 6), torch.channels_last),
    lambda: first_map(layout=torch.channels_last)[:, 1:, ::2],
    lambda: first_map().permute(0, 2, 3, 1),
]
ARGUMENTS = [
    lambda x: (x,),
    lambda x: (x, 0.5),
    lambda x: (2, x),
    lambda x: (x, x.cos().contiguous()),
    lambda x: (x, 0.1, 0.5),
    lambda x: (x, x.cos(), x.sin()),
    lambda x: (x, x > 0, 0.5),
    lambda x: (x > 0, x, 0.5),
    lambda x: (x > 0, x < 1),
    lambda x: (x > 0,),
]


def test_every_pointwise_function_in_every_layout(small_maps):
    funcs = [f for f, r in RULES.items() if r.apply in (pointwise.pointwise, pointwise.in_place)]

    def works(func, arguments):
        try:
            return isinstance(func(*arguments(first_map())), torch.Tensor)
        except (TypeError, RuntimeError, AttributeError, ValueError):
            return False

    def run(func, forms):
        return [func(*form(make())) for make in LAYOUTS for form in forms]

    wrong = []
    with warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore")
        for func in funcs:
            forms = [form for form in ARGUMENTS if works(func, form)][:2]
            found, steps = logged(lambda: run(func, forms))  # noqa: B023
            try:
                assert forms and not refusals(steps), refusals(steps)
                assert_same(found, run(func, forms))
            except AssertionError as error:
                wrong.append((func, str(error)))
    assert not wrong, "\n".join(map(str, wrong))


class SameConvolution(nn.Conv2d):
    def forward(self, x):
        more = [(-size) % 2 + 1 for size in x.size()[-2:]]
        x = F.pad(x, [more[1] // 2, more[1] - more[1] // 2, more[0] // 2, more[0] - more[0] // 2])
        return F.conv2d(x, self.weight, self.bias, 2)


class StandardizedConvolution(nn.Conv2d):
    def forward(self, x):
        rows = self.weight.reshape(1, self.out_channels, -1)
        weight = F.batch_norm(rows, None, None, training=True).reshape_as(self.weight)
        return self._conv_forward(x, weight, self.bias)


class SqueezeAndExcite(nn.Linear):
    def forward(self, x):
        b, c, _, _ = x.shape
        gate = super().forward(nn.AdaptiveAvgPool2d(1)(x).view(b, c)).sigmoid()
        return x * gate.view(b, c, 1, 1).expand_as(x)


class ChannelsFirstNorm(nn.LayerNorm):
    def forward(self, x):
        mean = x.mean(1, keepdim=True)
        variance = (x - mean).pow(2).mean(1, keepdim=True)
        x = (x - mean) / torch.sqrt(variance + self.eps)
        return self.weight[:, None, None] * x + self.bias[:, None, None]


class Residual(nn.Conv2d):
    def forward(self, x):
        assert isinstance(x, torch.Tensor) and x.ndim == 4 and x.dtype == self.weight.dtype
        y = super().forward(x)
        y *= y.new_empty((len(y), 1, 1, 1)).bernoulli_(0.7)
        y /= 0.7
        y += x
        y **= 2
        return y


SPELLINGS = [
    lambda: SameConvolution(4, 4, 3),
    lambda: StandardizedConvolution(4, 4, 3),
    lambda: SqueezeAndExcite(4, 4),
    lambda: ChannelsFirstNorm(4),
    lambda: Residual(4, 4, 3, padding="same"),
    lambda: nn.utils.parametrizations.weight_norm(nn.Conv2d(4, 4, 3)),
    lambda: nn.utils.parametrizations.spectral_norm(nn.Conv2d(4, 4, 3)),
    lambda: nn.utils.spectral_norm(nn.ConvTranspose2d(4, 4, 3, 2)),
    *(
        lambda mode=mode: nn.Conv2d(4, 4, (2, 3), padding="same", padding_mode=mode)
        for mode in ("reflect", "replicate", "circular")
    ),
    lambda: nn.BatchNorm2d(4, momentum=None),
    lambda: nn.SyncBatchNorm(4).eval(),
    lambda: nn.InstanceNorm2d(4, affine=True, track_running_stats=True),
    lambda: nn.GroupNorm(2, 4),
    lambda: nn.Sequential(nn.UpsamplingNearest2d(scale_factor=2), nn.PixelShuffle(2)),
    lambda: nn.Sequential(nn.ReflectionPad2d(1), nn.ConstantPad2d(1, 2), nn.CircularPad2d(1)),
    lambda: nn.Sequential(nn.PReLU(4), nn.GELU("tanh"), nn.Dropout2d().eval(), nn.GLU(1)),
    lambda: nn.Dropout(inplace=True).eval(),
]


@pytest.mark.parametrize("make", SPELLINGS)
def test_layers_as_people_write_them(make, small_maps):
    def run():
        torch.manual_seed(0)
        layer = make().double()
        y = layer(first_map())
        return (y, layer.state_dict()), is_compressed(y)

    (found, compressed), steps = logged(run)
    # A gate's map has one position, which is expanded to be viewed as a matrix.
    refused = ["view"] * isinstance(make(), SqueezeAndExcite)
    assert compressed and [name for name, _ in refusals(steps)] == refused
    assert_same(found, run()[0])


WEIGHT = torch.ones(4, 4, 3, 3, dtype=torch.float64)
INVALID = [
    lambda x: F.conv2d(x, WEIGHT[:, :3]),
    lambda x: F.conv2d(x, WEIGHT.float()),
    lambda x: F.conv2d(x, WEIGHT, WEIGHT[0, 0, 0]),
    lambda x: F.conv2d(x, WEIGHT, stride=0),
    lambda x: F.conv2d(x, WEIGHT, stride=(1, 1, 1)),
    lambda x: F.conv2d(x, WEIGHT, padding=-1),
    lambda x: F.conv2d(x, WEIGHT, dilation=9),
    lambda x: F.conv2d(x, WEIGHT, groups=3),
    lambda x: F.conv2d(x, WEIGHT, stride=2, padding="same"),
    lambda x: F.conv_transpose2d(x, WEIGHT[:3]),
    lambda x: F.conv_transpose2d(x, WEIGHT, WEIGHT[0, 0, 0]),
    lambda x: F.conv_transpose2d(x, WEIGHT, WEIGHT[0, 0, 0, :1]),
    lambda x: F.conv_transpose2d(x, WEIGHT, output_padding=1),
    lambda x: F.conv_transpose2d(x, WEIGHT, padding=9),
    lambda x: F.conv_transpose2d(x, WEIGHT, padding=-1),
    lambda x: F.conv_transpose2d(x, WEIGHT, dilation=0),
    lambda x: F.max_pool2d(x, 2, padding=2),
    lambda x: F.max_pool2d(x, 20),
    lambda x: F.avg_pool2d(x, 2, divisor_override=0),
    lambda x: F.adaptive_avg_pool2d(x, (1, 1, 1)),
    lambda x: F.adaptive_max_pool2d(x, -1),
    lambda x: F.batch_norm(x, None, None),
    lambda x: F.batch_norm(x, WEIGHT[0, 0, 0], WEIGHT[0, 0, 0]),
    lambda x: F.batch_norm(x[:1, :, :1, :1], None, None, training=True),
    lambda x: F.instance_norm(x, use_input_stats=False),
    lambda x: F.instance_norm(x, WEIGHT[:, 0, 0, 0].clone(), None),
    lambda x: F.batch_norm(x, *WEIGHT[:2, :, 0, 0], momentum=None),
    lambda x: F.batch_norm(x, None, None, training=1),
    lambda x: F.group_norm(x, 4.0),
    lambda x: F.hardtanh(x, None, 1),
    lambda x: F.adaptive_avg_pool2d(x, None),
    lambda x: F.group_norm(x, 3),
    lambda x: F.layer_norm(x.permute(0, 2, 3, 1), (3,)),
    lambda x: F.prelu(x, WEIGHT[0, 0, 0]),
    lambda x: F.dropout(x, 2, False),
    lambda x: F.pad(x, (1, 1, 1)),
    lambda x: F.pad(x, (20, 0, 0, 0), "reflect"),
    lambda x: F.pad(x, (20, 0, 0, 0), "circular"),
    lambda x: F.pad(x, (1, 1, 1, 1), "replicate", 1),
    lambda x: F.pad(x, (-20, 30)),
    lambda x: F.interpolate(x),
    lambda x: F.interpolate(x, 4, align_corners=True),
    lambda x: F.pixel_shuffle(x, 3),
    lambda x: F.pixel_unshuffle(x, 4),
    lambda x: x + x[:, :3],
    lambda x: x + x[:, :, 1:],
    lambda x: x + "one",
    lambda x: x ** "one",
    lambda x: x.mean(1, keepdim=True).add_(x),
    lambda x: x[:1].clone().add_(x),
    lambda x: (x > 0).add_(x),
    lambda x: torch.cat([x, x[:1]], 1),
    lambda x: torch.cat([x, x], 4),
    lambda x: x.split([1, 1], 1),
    lambda x: x.narrow(2, 5, 9),
    lambda x: x[:, :, ::-1],
    lambda x: x.permute(0, 1, 2),
    lambda x: x.flip(2, 2),
    lambda x: x.mean((2, 3, 3)),
    lambda x: x.softmax((1,)),
    lambda x: x.contiguous(memory_format=torch.channels_last).view(2, -1),
]


@pytest.mark.parametrize("call", INVALID)
def test_invalid_arguments_raise_what_torch_raises(call, small_maps):
    with pytest.raises((RuntimeError, TypeError, ValueError, IndexError)) as expected:
        call(first_map())
    with pytest.raises(expected.type) as found:
        logged(lambda: call(first_map()))
    assert str(found.value).replace("LazyTensor", "Tensor") == str(expected.value)


@pytest.mark.parametrize("name", ["mean", "sum", "amax", "amin"])
def test_an_entry_that_a_crop_dropped_is_gone(name, small_maps):
    x = flat(2, 1, 8, 8)
    x[:, :, 0, :3] = torch.tensor([torch.nan, torch.inf, -torch.inf])

    def run():
        return getattr(F.conv2d(seen(x), WEIGHT[:, :1])[:, :, 1:], name)((2, 3))

    found, steps = logged(run)
    assert found.isfinite().all() and not refusals(steps)
    assert_same(found, run())


def test_a_joined_constant_meets_the_padding(small_maps):
    def run():
        constant = WEIGHT[:1, :2, :1, :1].expand(2, -1, 8, 10)
        return F.conv2d(torch.cat([first_map()[:, :2], constant], 1), WEIGHT, padding=1)

    found, steps = logged(run)
    assert not refusals(steps)
    assert_same(found, run())


def test_zeros_keep_their_sign(small_maps):
    zeros = torch.zeros(1, 4, 8, 10, dtype=torch.float64)
    zeros[..., 5:] = -0.0
    found, steps = logged(lambda: 1 / torch.cat([first_map(zeros.shape), zeros], 1))
    assert torch.equal(found[:, 4:], 1 / zeros) and not refusals(steps)
