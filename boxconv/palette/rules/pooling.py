"""Pooling: number the distinct windows, as for a convolution."""

import operator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import layouts, tables
from ..kernels import Slide
from ..maps import Map
from ..palette import Dense, Ids, Palette, Windows
from .movement import with_border
from .reduction import over_positions
from .registry import pair, rehearse, rule

_MOST_DISTINCT = 0.6  # pooling saves little of its own, and the next layer's share is higher


def _windows(ids: Ids, size: tuple[int, ...], kernel: Any, stride: Any, *more: Any) -> Windows:
    """`more` is the dilation and the padding."""
    y, x = map(Slide, size[1:], pair(kernel), pair(stride or kernel), *map(pair, more))
    return ids.number(y, x, _MOST_DISTINCT)


def _pooled(input: Map, ids: Ids, table: Tensor) -> Map:
    palette = Palette(ids, table)
    return Map(palette, layouts.like(palette.shape, table.dtype, input.layout))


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
    ids, table = input.planes
    size = rehearse(func, input.layout, kernel_size, stride, padding, dilation, ceil_mode)
    ids = _windows(ids, size, kernel_size, stride, dilation, padding)
    return _pooled(input, ids, tables.max_windows(table, ids.windows))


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
    if count_include_pad and (top or left):
        palette, padding = with_border(palette, (left, left, top, top), 0.0), 0
    ids = _windows(palette.ids, size, kernel_size, stride, 1, padding)
    divisor = divisor_override or (ids.windows >= 0).sum(1, keepdim=True)
    return _pooled(input, ids, tables.sum_windows(palette.table, ids.windows, None) / divisor)


def _global_mean(input: Map) -> Tensor:
    return _one_pixel(input, over_positions("mean", input.planes))


def _one_pixel(input: Map, rows: Tensor) -> Tensor:
    layout = layouts.like((*rows.shape, 1, 1), rows.dtype, input.layout)
    return rows.new_empty_strided(layout.shape, layout.stride()).copy_(rows[:, :, None, None])


@rule([F.adaptive_avg_pool2d, F.adaptive_max_pool2d])
def adaptive_pool2d(
    func: Any, input: Map, output_size: Any, return_indices: bool = False
) -> Map | Tensor:
    wanted = output_size if isinstance(output_size, list | tuple) else (output_size,) * 2
    sides = zip(wanted, input.planes.shape[2:], strict=True)
    average = func is F.adaptive_avg_pool2d
    size = tuple(whole if side is None else operator.index(side) for side, whole in sides)
    if min(size) < 1:
        raise Dense("the output size must have two positive sides")
    (rows, extra_rows), (cols, extra_cols) = map(divmod, input.planes.shape[2:], size)
    if extra_rows or extra_cols or return_indices:
        raise Dense("its windows differ in size, or it gives indices")
    if average:
        return avg_pool2d(F.avg_pool2d, input, (rows, cols))
    if size == (1, 1):
        return _one_pixel(input, over_positions("amax", input.planes))
    return max_pool2d(torch.max_pool2d, input, (rows, cols))
