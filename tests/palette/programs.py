"""Random programs of torch's operations, which must do on compressed maps what they do on pixels.

`python tests/palette/programs.py 5000` runs many more of them than the tests do.
"""

import operator
import random
import sys
import warnings
from collections import Counter

import torch
import torch.nn.functional as F
from passes import (
    RULE_FAILED,
    assert_close,
    assert_same,
    backward_ways,
    flat,
    logged,
    loss_of,
    seen,
    whatever_it_gains,
)
from torch import nn
from torch.utils._pytree import tree_leaves

from boxconv.palette.entry.tensor import is_compressed

# The only reasons for which an operation of `COMPRESSED` may leave a map to torch.
EXCUSES = (
    "the map is empty, or too large for 32-bit ids",
    "it writes to memory that a view shares",
    "torch's kernels disagree on this scale",
)
COMPRESSED, DENSE = [], []


def compressed(operation):
    COMPRESSED.append(operation)


def dense(operation):
    DENSE.append(operation)


class Program(random.Random):
    """The same seed makes the same choices, as they depend on shapes alone."""

    def __new__(cls, seed, *_):  # before Python 3.11, Random sees the arguments here too
        return super().__new__(cls, seed)

    def __init__(self, seed, training, dtype, hostile, watched):
        super().__init__(seed)
        self.training, self.dtype, self.hostile = training, dtype, hostile
        self.generator = torch.Generator().manual_seed(seed)
        self.parameters, self.buffers, self.maps, self.story = [], [], [], []
        self.choices, self.watched = [], watched

    def one_of(self, *options):
        self.choices.append(self.randrange(len(options)))
        return options[self.choices[-1]]

    def pair(self, least, most):
        return self.randint(least, most), self.randint(least, most)

    def weights(self, *shape, scale=1.0):
        values = torch.randn(shape, generator=self.generator, dtype=self.dtype) * scale
        if len(shape) == 4 and self.random() < 0.2:
            values = values.contiguous(memory_format=torch.channels_last)
        self.parameters.append(values.requires_grad_(self.training and self.random() < 0.9))
        return values

    def maybe_weights(self, *shape):
        return self.weights(*shape) if self.random() < 0.7 else None

    def statistics(self, x):
        self.buffers += list(torch.rand(2, x.shape[1], generator=self.generator).to(x.dtype) + 0.5)
        return self.buffers[-2:]

    def divisor(self, number):
        return self.choice([n for n in range(1, number + 1) if number % n == 0])

    def partner(self, x, axes=(0, 1, 2, 3)):
        """Another map of that size."""
        return self.choice([y for y in self.maps if all(y.size(a) == x.size(a) for a in axes)])

    def input(self):
        shape = self.one_of(1, 1, 2, 3), self.one_of(1, 2, 3), *self.pair(6, 15)
        x = flat(*shape, dtype=self.dtype, seed=self.randrange(1000))
        for value in (torch.nan, torch.inf, -torch.inf, -0.0, 0.0) if self.hostile else ():
            x[tuple(map(self.randrange, shape))] = value if self.random() < 0.5 else -0.0
        return self.one_of(x, x, x.contiguous(memory_format=torch.channels_last), x.mT, x[..., 1:])

    def run(self, length, others):
        self.maps.append(F.conv2d(x := seen(self.input()), self.weights(4, x.shape[1], 2, 2)))
        results = []
        for _ in range(length):
            operation = self.choice(DENSE if self.random() < others else COMPRESSED)
            x = self.one_of(self.maps[-1], self.maps[-1], self.choice(self.maps))
            whole = all(map(is_compressed, self.maps)) and operation in COMPRESSED
            self.story.append([operation.__name__, x.shape, x.stride(), whole, self.clock()])
            self.choices = []
            try:
                y = operation(self, x)
            except (RuntimeError, ValueError, IndexError, TypeError) as error:
                results.append(type(error))
                self.story[-1][3] = None
                continue
            finally:
                self.story[-1].append(self.clock())
            self.story[-1][0] += f" {self.choices} of {x.stride()} gave {y.stride()}"
            results.append([i for i, known in enumerate(self.maps) if known is y])
            if self.random() < 0.3:  # so that some views lose their base
                self.maps = [known for known in self.maps if known is not x] or self.maps
            if y.dim() == 4 and 1 < y.shape[2] * y.shape[3] < 2000 and 0 < y.shape[1] < 40:
                self.maps.append(y) if y.dtype == self.dtype and len(y) else results.append(y)
            else:
                results.append(y)
            del x, y
        return results, self.maps, self.buffers


@compressed
def convolution(p, x):
    groups, kernel = p.one_of(1, 1, p.divisor(x.shape[1]), x.shape[1]), p.pair(1, 4)
    stride, dilation = p.one_of(1, p.pair(1, 3)), p.one_of(1, p.pair(1, 2))
    padding = p.one_of(0, 1, p.pair(0, 4), "same", "valid")
    outputs = groups * p.one_of(1, 1, 2, 5)
    weight = p.weights(outputs, x.shape[1] // groups, *kernel, scale=0.3)
    return F.conv2d(x, weight, p.maybe_weights(outputs), stride, padding, dilation, groups)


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
    return p.one_of(
        lambda: F.prelu(x, p.weights(p.one_of(1, x.shape[1]))),
        lambda: F.threshold(x, 0.1, 2.0),
        lambda: x.clamp(-0.3, max=0.4),
        lambda: torch.clamp_min_(x, 0.1),
        lambda: (1 - x) ** 2,
        lambda: 2 / (x.abs() + 1),
        lambda: 2 ** x.sin(),
        lambda: -x / 3,
        lambda: x * (x > 0.1),
        lambda: x + (x > 0.1).to(x.dtype),
        lambda: torch.where(x > 0.1, x, 0.1 * x),
        lambda: x.masked_fill(~(x < 0.1) & (x < 1), 2),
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
        lambda: flat(*x.shape, dtype=x.dtype),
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
    return F.conv2d(joined, weight, p.maybe_weights(3), p.one_of(1, 2), 1)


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
        lambda: F.interpolate(x, p.pair(2, 20), mode=mode),
        lambda: F.pixel_shuffle(torch.cat([x, x.sin()] * p.one_of(2, 2, 1), 1), 2),
        lambda: nn.PixelUnshuffle(p.one_of(1, 2))(x),
    )()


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
        lambda: F.interpolate(x, scale_factor=1.5, mode="bilinear"),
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
def write(p, x):
    p.one_of(
        lambda: x.__setitem__((..., slice(1, 3)), 0.5),
        lambda: x[:, :1].mul_(2),
        lambda: x[0].add_(1),
        lambda: x.detach().add_(0 if p.training else 1),
        lambda: x.copy_(p.partner(x) * 2),
        lambda: x.permute(0, 2, 3, 1).sub_(1),
        lambda: x.detach().numpy().__imul__(1 if p.training else 2),
        lambda: torch.add(p.partner(x).sin(), 1, out=x),
    )()
    return x


def check(seed, training=False):
    """Gives the number of times that each operation stayed compressed."""
    choose = random.Random(f"kind {seed}").choice
    dtype = torch.float64 if training else choose([torch.float32, torch.float64])
    hostile, others = not training and choose([False, False, True]), choose([0, 0.15, 0.3])
    mode = torch.enable_grad if training else choose([torch.no_grad, torch.inference_mode])
    watched = training and choose([False, False, True])
    plain, fast = (Program(seed, training, dtype, hostile, watched) for _ in range(2))
    steps = []
    plain.clock = fast.clock = lambda: len(steps)
    try:
        with warnings.catch_warnings(), whatever_it_gains(), mode():
            warnings.simplefilter("ignore")
            torch.manual_seed(seed)
            expected = plain.run(8, others)
            torch.manual_seed(seed)
            found, _ = logged(lambda: fast.run(8, others), steps=steps)
        for a, b in zip(fast.story, plain.story, strict=True):
            assert a[0] == b[0], f"{a[0]}, and in torch {b[0]}, for {a[1]}"
        try:
            [x.grad_fn for x in tree_leaves(expected) if isinstance(x, torch.Tensor)]
        except RuntimeError:  # It wrote to the base of a `split`, whose parts are then spoilt.
            return Counter()
        assert_same(found, expected, 1e-8 if dtype == torch.float64 else 2e-3)
        if training and torch.as_tensor(loss_of(expected[:2])).isfinite():
            check_gradients(plain, fast, expected, found, watched)
        stayed = Counter()
        for name, _, _, whole, first, last in fast.story:
            reasons = [step.reason for step in steps[first:last] if step.reason]
            assert whole is None or not any(RULE_FAILED in reason for reason in reasons), reasons
            assert not (whole and reasons) or reasons[0] in EXCUSES, (name, reasons)
            stayed[name.split()[0]] += bool(whole and not reasons)
    except AssertionError as error:
        story = "\n".join(str(line[:3]) for line in fast.story)
        raise AssertionError(f"check({seed}, {training}): {error}\n{story}") from None
    return stayed


def check_gradients(plain, fast, expected, found, watched):
    """If `watched`, the gradient of every map is retained too."""

    def gradients(program, outputs):
        maps = [x for x in outputs[1] if x.requires_grad]
        for x in maps if watched else ():
            x.retain_grad()
        loss_of(outputs[:2]).backward()
        return [x.grad for x in program.parameters + maps * watched]

    try:
        expected = gradients(plain, expected)
    except (RuntimeError, AttributeError):  # It overwrote what backward needs, or learns nothing.
        return
    with backward_ways() as ways:
        assert_close(gradients(fast, found), expected, 1e-7)
    assert watched or "pixels" not in ways, "it went back densely"


if __name__ == "__main__":
    for seed in range(int(sys.argv[1])):
        for training in False, True:
            try:
                check(seed, training)
            except AssertionError as error:
                print(error, end="\n\n")
