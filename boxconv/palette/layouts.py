"""The shape, dtype and strides that torch would have given a map, as a meta tensor.

Code that calls `.view` depends on them. torch's own meta kernels are too slow to ask at each step.
"""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from ..layer.backends.geometry import memory_format

Strided = tuple[tuple[int, ...], tuple[int, ...]]  # sizes, strides


class _Layout(Tensor):
    """Each step looks one up, and a tensor's own hash is written in Python."""

    __hash__ = object.__hash__
    __torch_function__ = torch.nn.Parameter.__torch_function__  # which leaves it to torch


@functools.lru_cache(maxsize=4096)
def strided(shape: tuple[int, ...], strides: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """Equal layouts are mostly one object, so what follows from one can be remembered."""
    return torch.empty_strided(shape, strides, dtype=dtype, device="meta").as_subclass(_Layout)


def of(x: Tensor) -> Tensor:
    return strided(x.shape, x.stride(), x.dtype)


@functools.lru_cache(maxsize=4096)
def _formatted(shape: tuple[int, ...], dtype: torch.dtype, order: torch.memory_format) -> Tensor:
    return of(torch.empty(shape, dtype=dtype, device="meta", memory_format=order))


def like(shape: Sequence[int], dtype: torch.dtype, *sources: Tensor) -> Tensor:
    """channels_last if one of the sources is, as after a convolution."""
    return _formatted(tuple(shape), dtype, memory_format(*sources))


def pointwise(shape: Sequence[int], dtype: torch.dtype, operands: Sequence[Tensor]) -> Tensor:
    if all(x.shape == shape for x in operands):
        for layout in torch.contiguous_format, torch.channels_last:
            if all(x.is_contiguous(memory_format=layout) for x in operands):
                return _formatted(tuple(shape), dtype, layout)
    described = tuple((tuple(x.shape), x.stride()) for x in operands)
    return strided(tuple(shape), _pointwise_strides(tuple(shape), described), dtype)


@functools.lru_cache(maxsize=1024)
def _pointwise_strides(shape: tuple[int, ...], operands: tuple[Strided, ...]) -> tuple[int, ...]:
    """Axes are sorted by the first operand that has an opinion on their order."""
    broadcast = []
    for sizes, strides in operands:
        lacking = len(shape) - len(sizes)
        own = zip(shape[lacking:], sizes, strides, strict=True)
        broadcast.append([0] * lacking + [step * (size == whole) for whole, size, step in own])

    def is_outside(a: int, b: int) -> bool | None:
        for steps in broadcast:
            if steps[a] and steps[b] and (steps[a] != steps[b] or shape[a] > shape[b]):
                return steps[a] >= steps[b]
        return None

    order = list(reversed(range(len(shape))))  # innermost first
    for place in range(1, len(order)):
        for earlier in reversed(range(place)):
            outside = is_outside(order[earlier], order[place])
            if outside:
                order[earlier], order[place], place = order[place], order[earlier], earlier
            elif outside is not None:
                break
    result, step = [0] * len(shape), 1
    for axis in order:
        result[axis], step = step, step * shape[axis]
    return tuple(result)


def copied(
    source: Tensor, layout: torch.memory_format | None, dtype: torch.dtype | None = None
) -> Tensor:
    """As by `clone` or `to`."""
    shape, dtype = source.shape, dtype or source.dtype
    if layout not in (None, torch.preserve_format):
        return _formatted(tuple(shape), dtype, layout)
    last = sum((size - 1) * step for size, step in zip(shape, source.stride(), strict=True))
    if last + 1 == source.numel():
        return strided(shape, source.stride(), dtype)
    return strided(
        shape, _pointwise_strides(tuple(shape), ((tuple(shape), source.stride()),)), dtype
    )
