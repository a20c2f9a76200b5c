"""Runs code on compressed maps and in plain torch, and compares what comes out."""

import contextlib
import functools
from unittest import mock

import torch
from torch import nn
from torch.utils._pytree import tree_leaves

import boxconv
from boxconv.palette import costs, kernels, profiling
from boxconv.palette.entry import gradients, passes, signatures

RULE_FAILED = "the rule does not take these arguments"


def flat(*shape, dtype=torch.float64, seed=0):
    """A few boxes on a background."""
    return _flat(shape, seed).to(dtype, copy=True)


@functools.lru_cache(maxsize=16)
def _flat(shape, seed):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(shape[1], 1, 1, generator=generator).expand(shape).clone()
    for sample in x:
        for _ in range(2):
            top, left = (int(torch.randint(side, (), generator=generator)) for side in shape[2:])
            box = sample[:, top : top + shape[2] // 3 + 1, left : left + shape[3] // 2 + 1]
            box[:] = torch.randn(shape[1], 1, 1, generator=generator)
    return x


@contextlib.contextmanager
def with_costs(**changes):
    """Rules consult the costs, and their ops are cached. So none may outlive a change."""
    try:
        with mock.patch.multiple(costs, **changes):
            signatures.forget_ops()
            yield
    finally:
        signatures.forget_ops()


def however_light():
    """The real costs, but a convolution takes its plain input however light it is."""
    return with_costs(pays_to_copy=lambda *_: True, pays_to_record=lambda *_: True)


@contextlib.contextmanager
def whatever_it_gains():
    """Small maps are compressed too, however few of their windows repeat."""
    number = kernels.number
    with (
        with_costs(
            pays_to_search=lambda *_: True,
            most_distinct=lambda *_: 1,
            most_windows=lambda *_: kernels.MOST_POSITIONS,
            most_hashed=lambda *_: 1,
            by_parts=lambda *_: True,
        ),
        however_light(),
        mock.patch.object(kernels, "probe", lambda *_: 0.0),
        mock.patch.object(kernels, "number", lambda *a: number(*a[:3], kernels.MOST_POSITIONS)),
    ):
        yield


class Calling(nn.Module):
    def forward(self, call, *inputs):
        return call(*inputs)


def seen(x):
    """A view whose convolution the current pass sees, as it would a convolution layer's."""
    if (current := passes.current()) and not current.dense and type(x) is torch.Tensor:
        current.adopt(x := x.as_subclass(torch.Tensor), None)
    return x


def logged(call, steps=None):
    """What `call()` gives on compressed maps, and its steps. Its input has to be `seen`."""
    steps = [] if steps is None else steps
    with profiling.listening(steps.append):
        return boxconv.accelerate(Calling())(call), steps


def refusals(steps):
    return [(step.operation, step.reason) for step in steps if step.reason]


@contextlib.contextmanager
def watching():
    """Gives the steps of the accelerated models that run inside."""
    steps = []
    with profiling.listening(steps.append):
        yield steps


@contextlib.contextmanager
def backward_ways():
    """Gives the set of ways that the backward passes inside take: "tables" or "pixels"."""
    ways, ask = set(), gradients.Exposed.needs_pixels

    def needs_pixels(*args):
        ways.add("pixels" if (answer := ask(*args)) else "tables")
        return answer

    with mock.patch.object(gradients.Exposed, "needs_pixels", needs_pixels):
        yield ways


def assert_close(found, expected, tolerance=None, rounding=0):
    """Relative to the largest value, as sums are taken in another order.

    A result whose terms cancel is nothing but `rounding`, and so may be off by that much.
    """
    for a, b in zip(tree_leaves(found), tree_leaves(expected), strict=True):
        if not isinstance(b, torch.Tensor):
            assert a == b, f"{a} is not {b}"
        elif a.dtype == b.dtype and torch.equal(a, b):
            continue
        elif not b.is_floating_point() or not b.numel():
            torch.testing.assert_close(a, b)
        else:
            share = tolerance or (1e-9 if b.dtype == torch.float64 else 1e-4)
            largest = float(b.detach().nan_to_num(0, 0, 0).abs().max())
            allowed = rounding if largest < rounding else share * largest
            torch.testing.assert_close(a, b, rtol=0, atol=allowed, equal_nan=True)


def assert_same(found, expected, tolerance=None, rounding=0):
    """In type, layout and need of a gradient too."""

    def described(values):
        tensors = [x for x in tree_leaves(values) if isinstance(x, torch.Tensor)]
        return [(type(x), x.shape, x.stride(), x.requires_grad, x.is_inference()) for x in tensors]

    for a, b in zip(described(found), described(expected), strict=True):
        assert a == b, f"{a} is not {b}"
    assert_close(found, expected, tolerance, rounding)


def loss_of(outputs):
    """Gives every pixel a gradient of its own."""
    tensors = [x for x in tree_leaves(outputs) if isinstance(x, torch.Tensor) and x.requires_grad]
    return sum((x * torch.arange(x.numel()).view(x.shape).cos()).sum() for x in tensors)


class Network(nn.Module):
    """`between(self, map)` runs after the first layers."""

    def __init__(self, between=None):
        super().__init__()
        torch.manual_seed(1)
        self.first = nn.Sequential(nn.Conv2d(2, 4, 3, padding=1), nn.BatchNorm2d(4), nn.Tanh())
        self.middle = nn.Sequential(nn.Conv2d(4, 4, 3, padding=1), nn.ReLU(inplace=True))
        self.last = nn.Sequential(nn.MaxPool2d(2), nn.Conv2d(4, 3, 3))
        self.between = between
        self.double()

    def forward(self, x):
        x = self.first(x)
        return self.last(self.between(self, x) if self.between else x + self.middle(x))


def cancelled_to_zero(gradients):
    """A gradient that cancels, as a bias's does before a norm, is nothing but rounding."""
    sizes = [0 if x is None else float(x.detach().abs().max()) for x in gradients]
    scale = min(max(sizes, default=0), 1)
    return [
        x * 0 if 0 < size < scale * (1e-10 if x.dtype == torch.float64 else 1e-5) else x
        for x, size in zip(gradients, sizes, strict=True)
    ]


def learned(model):
    return cancelled_to_zero([x.grad for x in model.parameters()]), list(model.buffers())
