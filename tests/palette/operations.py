"""The steps of random programs. Each takes the program, which makes its choices, and a map."""

import operator

import torch
import torch.nn.functional as F
from passes import flat
from torch import nn

COMPRESSED, DENSE = [], []


def compressed(operation):
    COMPRESSED.append(operation)
    return operation


def dense(operation):
    DENSE.append(operation)


@compressed
def convolution(p, x):
    groups, kernel = p.one_of(1, 1, p.divisor(x.shape[1]), x.shape[1]), p.pair(1, 4)
    stride, dilation = p.one_of(1, p.pair(1, 3)), p.one_of(1, p.pair(1, 2))
    padding = p.one_of(0, 1, p.pair(0, 4), "same", "valid")
    outputs = groups * p.one_of(1, 1, 2, 5)
    weight = p.weights(outputs, x.shape[1] // groups, *kernel, scale=0.3)
    return p.convolve(x, weight, p.maybe_weights(outputs), stride, padding, dilation, groups)


@compressed
def block(p, x):
    """Nothing holds its inner maps, so its steps can be stages of one kernel."""
    outputs, gap = p.one_of(x.shape[1], x.shape[1], 2, 8, 17), p.one_of(1, 1, 2)
    weight = p.weights(outputs, x.shape[1], 3, 3, scale=0.4 / x.shape[1] ** 0.5)
    y = p.convolve(x, weight, p.maybe_weights(outputs), 1, gap, gap)
    y = F.batch_norm(y, *p.statistics(y), p.maybe_weights(outputs), p.maybe_weights(outputs))
    y = activation(p, y)
    return p.one_of(operator.add, operator.mul)(y, x) if y.shape == x.shape else y


@compressed
def transposed_convolution(p, x):
    groups, stride = p.one_of(1, p.divisor(x.shape[1])), p.pair(1, 3)
    outputs, more = p.randint(1, 3), [p.randrange(step) for step in stride]
    operands = p.weights(x.shape[1], outputs, *p.pair(1, 4)), p.maybe_weights(outputs * groups)
    padding, dilation = p.one_of(0, p.pair(0, 3)), p.one_of(1, p.pair(1, 3))
    return F.conv_transpose2d(x, *operands, stride, padding, more, groups, dilation)


@compressed
def pooling(p, x):
    layer = p.one_of(2, 3, p.pair(1, 4)), p.one_of(None, 1, p.pair(1, 3)), p.one_of(0, p.pair(0, 1))
    ceil_mode = p.random() < 0.5
    # Among equal values, the last bits choose the pixel that gets a maximum's gradient.
    if p.random() < 0.5 and not p.watched:
        return nn.MaxPool2d(*layer, p.one_of(1, 1, 2), ceil_mode=ceil_mode)(x)
    return nn.AvgPool2d(*layer, ceil_mode, p.random() < 0.5, p.one_of(None, None, 3))(x)


@compressed
def adaptive_pooling(p, x):
    size = p.one_of(1, (p.divisor(x.shape[2]), p.divisor(x.shape[3])), (None, 1))
    maximum = not p.training and p.random() < 0.5
    return (F.adaptive_max_pool2d if maximum else F.adaptive_avg_pool2d)(x, size)


ACTIVATIONS = "ReLU ReLU6 LeakyReLU ELU SELU CELU SiLU Mish Hardswish Hardsigmoid Hardtanh"
SMOOTH = "GELU Sigmoid Tanh Softplus Softsign LogSigmoid Tanhshrink Softshrink Softmax2d Identity"


@compressed
def activation(p, x):
    if p.random() < 0.5:
        return getattr(nn, p.choice(ACTIVATIONS.split()))(inplace=p.random() < 0.5)(x)
    return getattr(nn, p.choice(SMOOTH.split()))()(x)


@compressed
def pointwise(p, x):
    jumps = (
        lambda: F.threshold(x, 0.1, 2.0),
        lambda: x * (x > 0.1),
        lambda: x + (x > 0.1).to(x.dtype),
        lambda: torch.where(x > 0.1, x, 0.1 * x),
        lambda: x.masked_fill(~(x < 0.1) & (x < 1), 2),
    )
    # Among many float32 values, the last bits would put one on the other side.
    safe = p.dtype == torch.float64 or p.kind.content == "flat"
    return p.one_of(
        *jumps * safe,
        lambda: F.prelu(x, p.weights(p.one_of(1, x.shape[1]))),
        lambda: x.clamp(-0.3, max=0.4),
        lambda: torch.clamp_min_(x, 0.1),
        lambda: (1 - x) ** 2,
        lambda: 2 / (x.abs() + 1),
        lambda: 2 ** x.atan(),
        lambda: -x / 3,
        lambda: torch.nan_to_num(x, 1, 2, 3),
        lambda: torch.zeros_like(x).add_(x),
        lambda: torch.full_like(x, 2) * x,
        lambda: F.dropout(x, 0.5, False),
        lambda: torch.dropout(x, 0.5, False),
        lambda: F.glu(torch.cat([x, -x], 1), 1),
    )()


@compressed
def arithmetic(p, x):
    other = p.one_of(
        lambda: p.partner(x),
        lambda: p.partner(x),
        lambda: p.partner(x, (0, 2, 3)).sum(1, keepdim=True),
        lambda: p.weights(x.shape[1], 1, 1),
        lambda: p.weights(len(x), p.one_of(1, x.shape[1]), 1, 1),
        lambda: p.weights(len(x), x.shape[1], 1, 1).expand_as(x),
        lambda: p.weights(1, 1, 1, x.shape[3]),
        lambda: p.weights(),
        lambda: p.operand(flat(*x.shape, dtype=x.dtype)),
        lambda: p.operand(p.noise(*x.shape)),
        lambda: x.mean((2, 3), keepdim=True).sigmoid(),
    )()
    if p.random() < 0.7:
        operation = p.one_of(operator.add, operator.sub, operator.mul, torch.maximum)
        return operation(x, other) if p.random() < 0.7 else operation(other, x)
    return p.one_of(operator.iadd, operator.isub, operator.imul)(x, other)


@compressed
def normalization(p, x):
    affine, batch = [p.maybe_weights(x.shape[1]) for _ in range(2)], p.random() < 0.6
    running = (None, None) if batch and p.random() < 0.3 else p.statistics(x)
    groups = p.divisor(x.shape[1])
    if (
        p.training and torch.__version__ < "2.14"
    ):  # torch 2.10 fails in a group norm's backward pass
        x = x if x.requires_grad else x.contiguous()
        affine = [None, None] if affine[0] is None else affine
    if p.training and len(x) == 1:  # where torch's instance norm misreads a channels_last gradient
        return F.group_norm(x, groups, *affine, 0.01)
    return p.one_of(
        lambda: F.batch_norm(x, *running, *affine, batch, 0.2, 0.01),
        lambda: torch.batch_norm(x, *affine, *running, batch, 0.2, 0.01, False),
        lambda: F.instance_norm(x, *running, *affine, batch, 0.2, 0.01),
        lambda: torch.instance_norm(x, *affine, *running, batch, 0.2, 0.01, False),
        lambda: F.group_norm(x, groups, *affine, 0.01),
        lambda: torch.group_norm(x, groups, *affine, 0.01),
    )()


@compressed
def over_channels(p, x):
    channels = x.shape[1]
    last = p.one_of(lambda: x.permute(0, 2, 3, 1), lambda: x.movedim(1, -1))
    return p.one_of(
        lambda: F.layer_norm(last(), (channels,), p.weights(channels), eps=0.01).movedim(3, 1),
        lambda: torch.layer_norm(last(), [channels], None, None, 0.01).permute(0, 3, 1, 2),
        lambda: F.rms_norm(last(), (channels,), p.weights(channels), 0.01).permute(0, 3, 1, 2),
        lambda: (F.linear(last(), p.weights(3, channels)) * p.weights(3)).permute(0, 3, 1, 2),
        lambda: F.log_softmax(x, dim=1),
        lambda: x.softmax(-3),
        lambda: F.normalize(x, eps=0.01),
        lambda: x.mean(1, keepdim=True),
        lambda: x.amax(dim=1, keepdim=True),
        lambda: x.var(1, unbiased=False, keepdim=True),
    )()


@compressed
def over_positions(p, x):
    name = p.one_of("mean", "sum", *() if p.training else ("amax", "amin"))
    return getattr(x, name)(p.one_of((2, 3), [-1, -2], (0, 2, 3), (1, 2, 3)), p.random() < 0.5)


@compressed
def channels(p, x):
    other = p.partner(x, (0, 2, 3))
    return p.one_of(
        lambda: torch.cat([x, other], 1),
        lambda: torch.concat((other, x, x), dim=-3),
        lambda: torch.concatenate([x, p.weights(2, 1, 1).expand(len(x), 2, *x.shape[2:])], axis=1),
        lambda: p.choice(torch.chunk(x, chunks=2, dim=1)),
        lambda: p.choice(x.split(2, 1)),
        lambda: p.choice(torch.split(x, [x.shape[1]], dim=1)),
        lambda: x[:, p.randrange(x.shape[1]) :: p.randint(1, 2)],
    )()


@compressed
def skip_connection(p, x):
    joined = torch.cat([x, F.avg_pool2d(p.partner(x, (0, 2, 3)), 3, 1, 1)], 1)
    weight = p.weights(3, joined.shape[1], *p.pair(1, 3), scale=0.3)
    return p.convolve(joined, weight, p.maybe_weights(3), p.one_of(1, 2), 1)


@compressed
def crop(p, x):
    top, left = p.randrange(x.shape[2]) // 2, p.randrange(x.shape[3]) // 2
    return p.one_of(
        lambda: x[..., top:, left:],
        lambda: x[:, :, top::2, : -left or None],
        lambda: x[-1:],
        lambda: x.narrow(3, left, x.shape[3] - left),
        lambda: p.choice(x.chunk(2, 2)),
        lambda: x.flip(p.one_of([2], [-1], [0, 2, 3])),
    )()


@compressed
def pad(p, x):
    sides, signed = p.pair(0, 3) + p.pair(0, 3), p.pair(-1, 2) + p.pair(-1, 2)
    return p.one_of(
        lambda: F.pad(x, sides, p.one_of("reflect", "replicate", "circular")),
        lambda: nn.ZeroPad2d(sides)(x),
        lambda: F.pad(x, signed[: p.one_of(2, 4)], value=1.5),
        lambda: torch.constant_pad_nd(x, sides),
    )()


@compressed
def resize(p, x):
    mode = p.one_of("nearest", "nearest-exact")
    return p.one_of(
        lambda: nn.Upsample(scale_factor=p.one_of(2, 3, 0.5, 1.5, (1, 2)), mode=mode)(x),
        lambda: F.interpolate(x, p.size(), mode=mode),
        lambda: F.pixel_shuffle(torch.cat([x, x.atan()] * p.one_of(2, 2, 1), 1), 2),
        lambda: nn.PixelUnshuffle(p.one_of(1, 2))(x),
    )()


@compressed
def bilinear(p, x):
    size = p.one_of({"size": p.size()}, {"scale_factor": p.one_of(2, 0.5, 1.5, (1, 2), 1.03)})
    return F.interpolate(x, **size, mode="bilinear", align_corners=p.one_of(None, True))


@compressed
def copy(p, x):
    layout = p.one_of(torch.contiguous_format, torch.channels_last)
    return p.one_of(
        x.clone,
        x.detach,
        x.cpu,
        lambda: x.contiguous(memory_format=layout),
        lambda: x.to(memory_format=layout),
        lambda: x.double().to(x.device, x.dtype),
        lambda: x.type_as(p.partner(x)),
    )()


@dense
def unsupported(p, x):
    return p.one_of(
        lambda: F.interpolate(x, scale_factor=1.5, mode="bicubic"),
        lambda: F.dropout(x, 0.3),
        lambda: x + torch.rand_like(x),
        lambda: x.view(len(x), -1),
        lambda: x.reshape(x.shape),
        lambda: x.transpose(2, 3),
        lambda: x.cumsum(2),
        lambda: x.softmax(3),
        lambda: x.mean(2, keepdim=True),
        lambda: x.flip(1),
        lambda: x[0],
        lambda: torch.cat([x, x], 2),
        lambda: F.adaptive_avg_pool2d(x, 5),
        lambda: torch.from_numpy(x.detach().numpy().copy()),
    )()


@dense
def interruption(p, x):
    y = p.one_of(
        lambda: F.dropout(x, 0.3),
        lambda: F.dropout2d(x, 0.3),
        lambda: x + torch.rand_like(x),
        lambda: x.flip(1),
    )()
    return p.convolve(y, p.weights(8, x.shape[1], 3, 3, scale=0.2), None, 1, 1)


@dense
def write(p, x):
    p.one_of(
        lambda: x.__setitem__((..., slice(1, 3)), 0.5),
        lambda: x[:, :1].mul_(2),
        lambda: x[0].add_(1),
        lambda: x.detach().add_(0 if p.training else 1),
        lambda: x.copy_(p.partner(x) * 2),
        lambda: x.permute(0, 2, 3, 1).sub_(1),
        lambda: x.detach().numpy().__imul__(1 if p.training else 2),
        lambda: torch.add(p.partner(x).atan(), 1, out=x),
    )()
    return x
