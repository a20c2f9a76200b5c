"""Pooling: number the distinct windows, as for a convolution."""

import functools
import operator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import costs, kernels, layouts, tables
from ..ids import Dense, number_positions
from ..kernels import Operation, Slide, Stages
from ..maps import Map
from ..palette import Palette, aligned
from ..products import Inputs
from .reduction import over_positions
from .registry import pair, rehearse, rule
from .stages import for_each_channel


def _slides(size: tuple[int, ...], kernel: Any, stride: Any, *more: Any) -> list[Slide]:
    """`more` is the dilation and the padding."""
    return list(map(Slide, size[1:], pair(kernel), pair(stride or kernel), *map(pair, more)))


def _pool(palette: Palette, y: Slide, x: Slide, maximum: bool) -> Palette:
    """The windows' maxima or sums."""
    if costs.pools_each_axis_alone(y.taps, x.taps, y.stride):
        rows = _pool(palette, Slide(palette.shape[2]), x, maximum)
        return _pool(rows, y, Slide(x.outputs), maximum)
    work = costs.of_pooling(palette.channels, y.taps * x.taps)
    if not palette.learns:
        if maximum:
            return palette.max_pooled(y, x, work)
        return palette.slid(y, x, palette.channels, work, _sums)
    table, reading, _, ids, _ = palette.inputs(y, x, palette.channels, work, strict=True)
    if maximum:
        return Palette(ids, tables.max_windows(table, reading.listed()))
    return Palette(ids, tables.sum_windows(table, reading.listed(), None))


def _sums(inputs: Inputs, stages: Stages) -> Tensor:
    return kernels.sum_windows(inputs.table, inputs.reading, None, stages)


def _pooled(input: Map, palette: Palette) -> Map:
    return Map(palette, layouts.like(palette.shape, palette.dtype, input.layout))


@rule([F.max_pool2d, torch.max_pool2d])
def max_pool2d(
    func: Any,
    input: Map,
    kernel_size: Any,
    stride: Any = (),
    padding: Any = 0,
    dilation: Any = 1,
    ceil_mode: bool = False,
    return_indices: bool = False,
) -> Map:
    if return_indices:
        raise Dense("indices differ from position to position")
    size = rehearse(func, input.layout, kernel_size, stride, padding, dilation, ceil_mode)
    y, x = _slides(size, kernel_size, stride, dilation, padding)
    return _pooled(input, _pool(input.planes, y, x, maximum=True))


@rule([F.avg_pool2d])
def avg_pool2d(
    func: Any,
    input: Map,
    kernel_size: Any,
    stride: Any = (),
    padding: Any = 0,
    ceil_mode: bool = False,
    count_include_pad: bool = True,
    divisor_override: int | None = None,
) -> Map | Tensor:
    palette, (top, left) = input.planes, pair(padding)
    more = ceil_mode, count_include_pad, divisor_override
    size = rehearse(func, input.layout, kernel_size, stride, padding, *more)
    if pair(kernel_size) == palette.shape[2:] and not (top or left or divisor_override):
        return _global_mean(input)
    y, x = _slides(size, kernel_size, stride, 1, padding)
    all_alike = not ceil_mode and (count_include_pad or not (top or left))
    if divisor_override or all_alike:
        sums, divisor = _pool(palette, y, x, maximum=False), divisor_override or y.taps * x.taps
        if sums.learns:
            return _pooled(input, sums.with_table(sums.table / divisor))
        return _pooled(input, sums.then(for_each_channel(sums, Operation.DIVIDE, int(divisor))))
    ones = torch.ones(1, 1, *palette.shape[2:], dtype=palette.dtype, device="cpu")
    layer = kernel_size, stride or kernel_size, padding, ceil_mode, count_include_pad
    divisors = (F.avg_pool2d(ones, *layer, 1) / F.avg_pool2d(ones, *layer)).round_()
    counts = number_positions(kernels.words_of(divisors), 1)
    each = Palette(counts, counts.windows.view(palette.dtype))
    ids, (table, column) = aligned([_pool(palette, y, x, maximum=False), each])
    return _pooled(input, Palette(ids, table / column))


def _global_mean(input: Map) -> Tensor:
    return _one_pixel(input, over_positions("mean", input.planes))


@functools.lru_cache(maxsize=4096)
def _layout_of_one_pixel(layout: Tensor) -> Tensor:
    return layouts.like((*layout.shape[:2], 1, 1), layout.dtype, layout)


def _one_pixel(input: Map, rows: Tensor) -> Tensor:
    layout = _layout_of_one_pixel(input.layout)
    if not rows.requires_grad:
        return rows.as_strided(layout.shape, layout.stride())
    return rows.new_empty_strided(layout.shape, layout.stride()).copy_(rows[:, :, None, None])


@rule([F.adaptive_avg_pool2d, F.adaptive_max_pool2d])
def adaptive_pool2d(
    func: Any, input: Map, output_size: Any, return_indices: bool = False
) -> Map | Tensor:
    average = func is F.adaptive_avg_pool2d
    if average and type(output_size) is int and output_size == 1:  # as in every gate
        return _global_mean(input)
    wanted = output_size if isinstance(output_size, list | tuple) else (output_size,) * 2
    sides = zip(wanted, input.planes.shape[2:], strict=True)
    size = tuple(whole if side is None else operator.index(side) for side, whole in sides)
    if min(size) < 1:
        raise Dense("the output size must have two positive sides")
    (rows, extra_rows), (cols, extra_cols) = map(divmod, input.planes.shape[2:], size)
    if extra_rows or extra_cols or return_indices:
        raise Dense("its windows differ in size, or it gives indices")
    if average and size == (1, 1):
        return _global_mean(input)
    if average:
        return avg_pool2d(F.avg_pool2d, input, (rows, cols))
    if size == (1, 1):
        return _one_pixel(input, over_positions("amax", input.planes))
    return max_pool2d(torch.max_pool2d, input, (rows, cols))
