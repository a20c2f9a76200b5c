"""The cases of `benchmarks.operations`: each family of operations that `accelerate` takes."""

import itertools
import math
import random
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from boxconv.palette import costs

Shape = tuple[int, int, int, int]
Pick = Callable[..., Any]  # one of its arguments: the first on the usual maps, else at random
Variant = Callable[[int, Pick], nn.Module]  # from the map's channels

# Some operations refuse three channels, and then get four.
THIN, WIDE = [(1, 3, 448, 512), (1, 4, 448, 512)], [(1, 64, 96, 128)]
RANDOM_VALUES = 2**20  # of a map of random shape, roughly
MOST_WORK = 1e9  # multiply-adds of one case


class Case(NamedTuple):
    operation: nn.Module
    shape: Shape  # of the map that it meets
    convolution: nn.Conv2d | None  # which makes that map, unless the operation takes plain tensors


class Call(nn.Module):
    """`func(x, *args, **kwargs)`, which prints as that."""

    def __init__(self, func: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
        super().__init__()
        self.func, self.args, self.kwargs = func, args, kwargs

    def forward(self, x: Tensor) -> Any:
        return self.func(x, *self.args, **self.kwargs)

    def __repr__(self) -> str:
        shown = [f"{list(x.shape)} tensor" if torch.is_tensor(x) else repr(x) for x in self.args]
        shown += [f"{name}={value!r}" for name, value in self.kwargs.items()]
        return f"{self.func.__name__.lstrip('_')}({', '.join(shown)})"


def _residual(x: Tensor) -> Tensor:
    return x + x.relu()


def _where(x: Tensor) -> Tensor:
    return torch.where(x > 0, x, 0.1)


def _channel_gate(x: Tensor) -> Tensor:
    return x * x.mean((2, 3), keepdim=True).sigmoid()


def _spatial_gate(x: Tensor) -> Tensor:
    return x * x.amax(1, keepdim=True).sigmoid()


def _cat(x: Tensor, count: int, dim: int) -> Tensor:
    return torch.cat([x, x.relu(), x][:count], dim)


def _crop(x: Tensor, margin: int, step: int) -> Tensor:
    return x[..., margin:-margin:step, margin:-margin:step]


def _layer_norm(x: Tensor) -> Tensor:
    return F.layer_norm(x.permute(0, 2, 3, 1), x.shape[1:2]).permute(0, 3, 1, 2)


def _linear(x: Tensor, weight: Tensor) -> Tensor:
    return F.linear(x.permute(0, 2, 3, 1), weight).permute(0, 3, 1, 2)


def _call(func: Callable[..., Any], *options: tuple[Any, ...], **named: tuple[Any, ...]) -> Variant:
    """Each argument is given as the options for it."""
    return lambda _, pick: Call(
        func, *(pick(*own) for own in options), **{key: pick(*own) for key, own in named.items()}
    )


def _convolution(
    sides: tuple[Any, ...] = (3, 2, 5, 7, (1, 7), (5, 1)),
    strides: tuple[Any, ...] = (1,),
    dilations: tuple[int, ...] = (1,),
    outputs: tuple[int, ...] = (),
    groups: tuple[int, ...] = (1,),  # 0 is one for each channel
    modes: tuple[str, ...] = ("zeros",),
    layer: Callable[..., nn.Module] = nn.Conv2d,
) -> Variant:
    def make(channels: int, pick: Pick) -> nn.Module:
        count = pick(*groups) or channels
        width = pick(*outputs) if outputs else pick(channels, 2 * channels)
        side = pick(*sides)
        padding = 0 if side == 1 else pick(1, 0, 2)
        geometry = {"dilation": pick(*dilations), "groups": count, "padding_mode": pick(*modes)}
        return layer(channels, width, side, pick(*strides), padding, **geometry)

    return make


_transposed = partial(_convolution, layer=nn.ConvTranspose2d)
_POINTWISE: list[Callable[..., Tensor]] = [
    *(F.relu, F.leaky_relu, F.silu, F.gelu, F.hardswish, F.elu, F.mish, torch.sigmoid),
    *(torch.tanh, torch.exp, torch.abs, torch.sin, Tensor.relu_, _residual, _where),
]
_POOLS = F.max_pool2d, F.avg_pool2d
_AXES = 1, (2, 3)

KINDS: dict[str, list[Variant]] = {
    "convolution": [
        _convolution(),
        _convolution((7, 9, 11, 15), outputs=(8, 3, 16)),
        _convolution(outputs=(1, 2, 3)),
        _convolution(outputs=(32, 17, 96)),
        _convolution(modes=("reflect", "replicate", "circular")),
    ],
    "1x1 convolution": [_convolution((1,)), _convolution((1,), outputs=(32, 1, 5, 128))],
    "linear": [lambda c, pick: Call(_linear, torch.randn(pick(32, 1, 5, 128), c))],
    "strided convolution": [
        _convolution(strides=(2, 3, (1, 2)), outputs=(32, 4, 64)),
        _convolution((1,), (2,)),
        _convolution((8, 4, 16), (8, 4, 16), outputs=(96, 16)),
    ],
    "dilated convolution": [_convolution(dilations=d) for d in ((2, 3, 4), (12, 6, 24))],
    "grouped convolution": [_convolution(groups=g) for g in ((2, 3, 4), (4, 8, 16))],
    "depthwise convolution": [
        _convolution(groups=(0,)),
        _convolution((7, 5, 13), groups=(0,)),
        _convolution(strides=(2,), dilations=(1, 2), groups=(0,)),
    ],
    "transposed convolution": [
        _transposed((2, 3), (2, 3)),
        _transposed((4, 3, 5), (2, 1, 3), outputs=(3, 1, 16)),
        _transposed((3, 5), dilations=(1, 2)),
        _transposed((4, 2), (2,), groups=(0, 2)),
    ],
    "pooling": [
        *(_call(f, (2, 3, 4, 8), ceil_mode=(False, True)) for f in _POOLS),
        *(_call(f, (3, 2, (3, 5)), (2, 1), (1, 0)) for f in _POOLS),
        *(_call(f, (5, 9), (1, 2), (2,)) for f in _POOLS),
        *(_call(f, (1, 4, 7)) for f in (F.adaptive_avg_pool2d, F.adaptive_max_pool2d)),
    ],
    "normalization": [
        lambda c, _: nn.BatchNorm2d(c),
        lambda c, _: nn.BatchNorm2d(c, track_running_stats=False),
        lambda c, pick: nn.InstanceNorm2d(c, affine=pick(True, False)),
        lambda c, pick: nn.GroupNorm(math.gcd(c, pick(8, 1, 32)), c),
        _call(_layer_norm),
        _call(F.normalize),
    ],
    "pointwise": [
        *map(_call, _POINTWISE),
        _call(torch.clamp, (0,), (1,)),
        _call(torch.pow, (2, 3)),
        lambda c, _: nn.PReLU(c),
        lambda c, pick: Call(pick(torch.mul, torch.add, torch.div), torch.rand(c, 1, 1) + 1),
    ],
    "gate": [_call(_channel_gate), _call(_spatial_gate), _call(F.glu, (1,))],
    "cat": [_call(_cat, (2, 3), dim=(1,)), _call(_cat, (2, 3), dim=(0, 2, 3))],
    "pad": [
        _call(F.pad, ((1, 1, 1, 1), (0, 1, 0, 1), (9, 2, 0, 5)), (mode,))
        for mode in ("constant", "reflect", "replicate", "circular")
    ],
    "crop": [
        _call(_crop, margin=(4, 1, 9), step=(1, 2, 3)),
        _call(torch.narrow, (1, 2, 3), (1,), (2,)),
        _call(torch.chunk, (2, 3), (1, 2, 3)),
    ],
    "resizing": [
        _call(F.interpolate, scale_factor=factors, mode=modes)
        for factors in ((2, 3, 1.5), (0.5, 0.3))
        for modes in (("nearest", "nearest-exact"), ("bilinear",))
    ],
    "shuffle": [
        *(_call(f, (2, 4)) for f in (F.pixel_shuffle, F.pixel_unshuffle)),
        _call(torch.flip, ((3,), (2,), (2, 3), (1,))),
        _call(torch.permute, ((0, 2, 3, 1),)),
    ],
    "reduction": [
        *(
            _call(f, (axes,), keepdim=(True, False))
            for f in (torch.mean, torch.amax)
            for axes in _AXES
        ),
        *(_call(f, _AXES, keepdim=(True, False)) for f in (torch.sum, torch.var)),
        *(_call(f, (1,)) for f in (torch.softmax, torch.log_softmax)),
    ],
    "copy": [
        *map(_call, (torch.clone, torch.detach, Tensor.double, torch.zeros_like)),
        _call(Tensor.contiguous, memory_format=(torch.contiguous_format, torch.channels_last)),
        _call(F.dropout, training=(False,)),
    ],
}


def _lightest_convolution(shape: Shape) -> nn.Conv2d:
    """Of those that `accelerate` takes on noise. A heavier one would hide what follows it."""
    outputs, positions = shape[1], math.prod(shape) // shape[1]
    inputs = next(n for n in itertools.count(3) if not costs.by_torch(n, outputs, 1, 1))
    sides = itertools.count(1, 2)
    side = next(s for s in sides if costs.pays_to_copy(inputs * outputs * s * s, inputs, positions))
    return nn.Conv2d(inputs, outputs, side, padding=side // 2)


def _random_shape(chance: random.Random) -> Shape:
    samples = chance.choice([1, 1, 1, 2, 5])
    channels = chance.choice([1, 2, 3, 4, 6, 8, 12, 16, 24, 33, 48, 96, 160, 256])
    area = RANDOM_VALUES / samples / max(channels, 3)
    height = round(math.sqrt(area) * 2 ** chance.uniform(-1.5, 1.5))
    return samples, channels, height, round(area / height)


def _first_valid(variant: Variant, shapes: Iterable[Shape], pick: Pick) -> Case:
    """On the first of the shapes for which torch takes the operation, and soon ends it."""
    for shape in shapes:
        try:
            operation = variant(shape[1], pick).eval()
            if not isinstance(operation, nn.Conv2d | nn.ConvTranspose2d):
                operation(torch.zeros(shape))
                return Case(operation, shape, _lightest_convolution(shape))
            windows = shape[0] * shape[2] * shape[3]
            windows //= 1 if operation.transposed else math.prod(operation.stride)
            if windows * operation.weight.numel() <= MOST_WORK:
                operation(torch.zeros(shape))
                return Case(operation, shape, None)
        except (RuntimeError, ValueError):
            continue
    raise ValueError("torch takes the operation on none of the shapes")


def cases(kind: str, random_count: int, seed: int) -> Iterator[Case]:
    """Each variant on a thin and a wide map, and then some at random."""
    for variant, shapes in itertools.product(KINDS[kind], (THIN, WIDE)):
        yield _first_valid(variant, shapes, lambda *options: options[0])
    chance = random.Random(f"{kind} {seed}")  # so that a kind's cases do not depend on the others
    for _ in range(random_count):
        drawn = (_random_shape(chance) for _ in range(1000))
        yield _first_valid(chance.choice(KINDS[kind]), drawn, lambda *own: chance.choice(own))
