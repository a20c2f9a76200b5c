"""Pooling: number the distinct windows, as for a convolution."""

import operator
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

import torch
import torch.nn.functional as F

from .. import costs, kernels, layouts
from ..ids import Fallback, number_positions
from ..kernels import Slide
from ..op import Argument, Op, Value
from ..palette import Palette
from .pointwise import pointwise
from .reduction import OverPositions
from .registry import empty_batch, pair, rehearse, rule
from .sliding import Sliding


class Sums(Sliding):
    pass


class Maxima(Sliding):
    is_pooling = can_follow = True


def _pool(kind: type[Sliding], input: Value, y: Slide, x: Slide) -> Op:
    if y.taps > 2 * input.shape[1] + 16 or x.taps > 2 * input.shape[2] + 16:
        raise Fallback("its windows lie mostly outside the map")
    if costs.pools_each_axis_alone(y.taps, x.taps, y.stride):
        return _pool(kind, _pool(kind, input, Slide(input.shape[1]), x), y, Slide(x.outputs))
    shape = input.shape[0], input.channels, y.outputs, x.outputs
    layout = layouts.like(shape, input.dtype, input.layout)
    return kind(layout, input, y, x, costs.of_pooling(input.channels, y.taps * x.taps))


def _slides(sides: Sequence[int], kernel: Any, stride: Any, *more: Any) -> list[Slide]:
    """`more` is the dilation and the padding."""
    return list(map(Slide, sides, pair(kernel), pair(stride or kernel), *map(pair, more)))


def _laid_out_like(input: Value, op: Op) -> Op:
    """The ops on the way may have lost track of the input's memory format."""
    op.layout = layouts.like(op.layout.shape, op.dtype, input.layout)
    return op


@rule([F.max_pool2d, torch.max_pool2d])
def max_pool2d(
    func: Any,
    input: Argument,
    kernel_size: Any,
    stride: Any = (),
    padding: Any = 0,
    dilation: Any = 1,
    ceil_mode: bool = False,
    return_indices: bool = False,
) -> Op:
    if return_indices:
        raise Fallback("indices differ from position to position")
    input.require_planes()
    layer = kernel_size, stride, padding, dilation, ceil_mode
    sides = rehearse(func, empty_batch(input), *layer).shape[2:]
    slides = _slides(sides, kernel_size, stride, dilation, padding)
    return _laid_out_like(input, _pool(Maxima, input, *slides))


def _divisors(size: Sequence[int], dtype: torch.dtype, layer: tuple[Any, ...]) -> Palette:
    average: Any = partial(F.avg_pool2d, torch.ones(1, 1, *size, dtype=dtype, device="cpu"), *layer)
    counts = (average(divisor_override=1) / average()).round_()
    ids = number_positions(kernels.words_of(counts), 1)
    return Palette(ids, ids.windows.view(dtype))


_cached_divisors = lru_cache(maxsize=64)(_divisors)


class UnevenMeans(Op):
    """Divides the sums of windows of which those at the border count fewer taps."""

    has_epilogue = False

    def __init__(self, sums: Op, size: Sequence[int], layer: tuple[Any, ...]) -> None:
        super().__init__(sums.layout, [sums])
        self.size, self.layer = size, layer

    @property
    def divisors(self) -> Palette:
        """Those of a small map are cached. A large one's are cheap beside its sums."""
        is_small = self.size[0] * self.size[1] <= 2**14
        return (_cached_divisors if is_small else _divisors)(self.size, self.dtype, self.layer)


@rule([F.avg_pool2d])
def avg_pool2d(
    func: Any,
    input: Argument,
    kernel_size: Any,
    stride: Any = (),
    padding: Any = 0,
    ceil_mode: bool = False,
    count_include_pad: bool = True,
    divisor_override: int | None = None,
) -> Op:
    input.require_planes()
    more, is_padded = (ceil_mode, count_include_pad), any(pair(padding))
    layer = kernel_size, stride, padding, *more, divisor_override
    sides = rehearse(func, empty_batch(input), *layer).shape[2:]
    if pair(kernel_size) == input.shape[1:] and not (is_padded or divisor_override):
        return _laid_out_like(input, OverPositions("mean", input))
    y, x = _slides(sides, kernel_size, stride, 1, padding)
    sums = _pool(Sums, input, y, x)
    if divisor_override or (not ceil_mode and (count_include_pad or not is_padded)):
        means = pointwise(torch.div, sums, int(divisor_override or y.taps * x.taps))
    else:
        means = UnevenMeans(
            sums,
            input.shape[1:],
            (*map(pair, (kernel_size, stride or kernel_size, padding)), *more),
        )
    return _laid_out_like(input, means)


@rule([F.adaptive_avg_pool2d, F.adaptive_max_pool2d])
def adaptive_pool2d(
    func: Any, input: Argument, output_size: Any, return_indices: bool = False
) -> Op:
    input.require_planes()
    if return_indices:
        raise Fallback("indices differ from position to position")
    size, average = (
        rehearse(func, empty_batch(input), output_size).shape[2:],
        func is F.adaptive_avg_pool2d,
    )
    if min(size) < 1 or any(map(operator.mod, input.shape[1:], size)):
        raise Fallback("its windows differ in size")
    window = tuple(map(operator.floordiv, input.shape[1:], size))
    if size == (1, 1):
        return _laid_out_like(input, OverPositions("mean" if average else "amax", input))
    return (
        avg_pool2d(F.avg_pool2d, input, window)
        if average
        else max_pool2d(torch.max_pool2d, input, window)
    )
