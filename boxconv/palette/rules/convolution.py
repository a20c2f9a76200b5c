"""Convolution: number the distinct windows of ids, and compute each once."""

import functools
import itertools
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ...layer.backends.geometry import Geometry, Unsupported, bias_refusal, resolve
from .. import layouts, tables
from ..kernels import Slide
from ..maps import Map
from ..palette import MOST_AT_ENTRY, MOST_DISTINCT, Dense, Ids, Palette, align, compress, number
from .movement import interleaved
from .registry import pair, rehearse, rule

# Numbering one tap of a window costs about as much as this many multiply-adds.
NUMBERING_COST = 100
# In the same unit: a step in Python, a pass over one id, and gathering and adding one value.
_CALL_COST, _POSITION_COST, _SUM_COST = 20e6, 150, 60
# A wide dense map is compressed only for a layer with this many multiply-adds: per value, in all.
_WIDE, _LEAST_PER_VALUE, _LEAST_WORK = 8, 64, 5e7


def checked_layout(input: Map | Tensor, weight: Any, bias: Any) -> Tensor:
    """The input's layout."""
    layout = input.layout if isinstance(input, Map) else input
    for operand in (weight,) if bias is None else (weight, bias):
        if not isinstance(operand, Tensor) or operand.dtype != layout.dtype:
            raise Dense("the weight and the bias must be plain tensors of the input's dtype")
    if layout.dim() != 4 or weight.dim() != 4:
        raise Dense("it takes batches of maps")
    return layout


def may_enter(input: Any = None, weight: Any = None, *_: Any) -> bool:
    """Whether a convolution's shapes leave room to pay for compressing a dense input."""
    if not (isinstance(input, Tensor) and isinstance(weight, Tensor)) or input.is_nested:
        return True  # the rule will see to it
    if input.dim() != 4 or (channels := input.shape[1]) <= _WIDE:
        return True
    per_value = weight.numel() / channels
    return per_value >= _LEAST_PER_VALUE and per_value * input.numel() >= _LEAST_WORK


def _palette_of(input: Map | Tensor, weight: Tensor, stride: tuple[int, int]) -> Palette:
    if isinstance(input, Map):
        return input.planes
    if not may_enter(input, weight):
        raise Dense("the layer has too little work to pay for compressing its input")
    return compress(input, max(weight.shape[2:]), stride)


def _most_distinct(weight: Tensor) -> float:
    per_tap = weight.shape[0] * weight.shape[1]
    return max(MOST_DISTINCT * per_tap / (per_tap + NUMBERING_COST), MOST_AT_ENTRY)


def _geometry(layout: Tensor, weight: Tensor, bias: Tensor | None, *layer: Any) -> Geometry:
    if bias is not None and (reason := bias_refusal(bias, weight)):
        raise Dense(reason)
    try:
        return resolve(2, layout.shape, weight.shape, *layer)
    except Unsupported as reason:
        raise Dense(reason.args[0]) from None


@rule([torch.conv2d], enters=True)
def conv2d(
    func: Any,
    input: Map | Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
    *,
    share: float = 1,
) -> Map:
    """`share` is a further limit on the distinct windows."""
    layout = checked_layout(input, weight, bias)
    palette = _palette_of(input, weight, pair(stride))
    g = _geometry(layout, weight, bias, stride, padding, dilation, groups)
    shape = g.output_shape(layout.shape, weight.shape)
    y = Slide(shape[2], weight.shape[2], g.stride_y, g.dilation_y, g.top)
    x = Slide(shape[3], weight.shape[3], g.stride_x, g.dilation_x, g.left)
    share = min(share, _most_distinct(weight))

    def convolve(ids: Ids, table: Tensor, weight: Tensor, bias: Tensor | None) -> Palette:
        if (y, x) == (Slide(layout.shape[2]), Slide(layout.shape[3])):
            windows = tables.each_entry(len(table))
        else:
            ids = ids.number(y, x, share)
            windows = ids.windows
        return Palette(ids, tables.convolve(table, windows, weight.flatten(2), bias, g.groups))

    if isinstance(input, Map) and g.groups == 1 and _parts_save_work(input, weight):
        weights = weight.split([part.shape[1] for part in input.parts], 1)
        biases = [bias] + [None] * (len(weights) - 1)
        terms = zip(input.parts, weights, biases, strict=True)
        ids, summands = align([convolve(*part, w, b) for part, w, b in terms], share)
        palette = Palette(ids, functools.reduce(Tensor.add_, summands))
    else:
        palette = convolve(*palette, weight, bias)
    return Map(palette, layouts.like(shape, layout.dtype, layout, weight))


def _parts_save_work(input: Map, weight: Tensor) -> bool:
    """A skip connection has far fewer entries than what it is joined with, so take it by itself."""
    parts, (ids, table) = input.parts, input.palette
    if not parts or any(part.table.dtype != table.dtype for part in parts):
        return False
    saved = (table.numel() - sum(part.table.numel() for part in parts)) * weight[:, 0].numel()
    per_part = _CALL_COST + _POSITION_COST * ids.grid.numel() + _SUM_COST * len(table) * len(weight)
    return saved > per_part * (len(parts) - 1)


def _phases(taps: int, stride: int, dilation: int) -> list[dict[int, int]]:
    """For each output phase of a transposed convolution: {place in the window: tap}."""
    last = (taps - 1) * dilation // stride
    return [
        {last - t * dilation // stride: t for t in range(taps) if t * dilation % stride == phase}
        for phase in range(stride)
    ]


@rule([torch.conv_transpose2d], enters=True)
def conv_transpose2d(
    func: Any,
    input: Map | Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    output_padding: Any = 0,
    groups: int = 1,
    dilation: Any = 1,
) -> Map:
    """A convolution to each of the stride's phases, whose ids interleave."""
    layout = checked_layout(input, weight, bias)
    ids, table = _palette_of(input, weight, (1, 1))
    size = rehearse(func, layout, weight, bias, stride, padding, output_padding, groups, dilation)
    steps, pads, words = pair(stride), pair(padding), ids.grid[:, None]
    if any(more >= step for more, step in zip(pair(output_padding), steps, strict=True)):
        raise Dense("the output padding is not less than the stride")
    if min(pair(dilation)) < 1:  # which torch overlooks in an empty batch
        raise Dense("the dilation is not positive")
    slides, phases = [], []
    for axis, step, before, gap in zip((2, 3), steps, pads, pair(dilation), strict=True):
        reach, skipped = (weight.shape[axis] - 1) * gap // step, before // step
        unread = max(skipped - reach, 0)
        words = words.narrow(axis, unread, words.shape[axis] - unread)
        outputs = -(-(before + size[axis - 1]) // step) - skipped
        slides.append(Slide(outputs, reach + 1, pad=max(reach - skipped, 0)))
        phases.append(_phases(weight.shape[axis], step, gap))
    if slides == [Slide(n) for n in layout.shape[2:]] and words.shape[2:] == layout.shape[2:]:
        windows = tables.each_entry(len(table))
    else:
        ids = number(words, slides[0], slides[1], _most_distinct(weight))
        windows = ids.windows

    # Phases that read the same places of the window are one convolution with more outputs.
    alike: dict[tuple[int, ...], dict[int, list[int]]] = {}
    for phase, (rows, cols) in enumerate(itertools.product(*phases)):
        places = tuple(i * slides[1].taps + j for i in rows for j in cols)
        taps = [i * weight.shape[3] + j for i in rows.values() for j in cols.values()]
        alike.setdefault(places, {})[phase] = taps
    numbering: dict[int, tuple[int, int]] = {}
    parts, first = [], 0
    for places, members in alike.items():
        taps_of_members = torch.tensor(list(members.values()), dtype=torch.int64, device="cpu")
        own = windows[:, list(places)]
        parts.append(_convolve_phases(table, own, weight, bias, groups, taps_of_members))
        numbering |= {phase: (len(members), first + i) for i, phase in enumerate(members)}
        first += len(parts[-1])
    table = parts[0] if len(parts) == 1 else torch.cat(parts)
    whole = interleaved(ids.grid, steps, [numbering[phase] for phase in sorted(numbering)])
    grid = whole[:, pads[0] % steps[0] :, pads[1] % steps[1] :][:, : size[1], : size[2]]
    palette = Palette(Ids(whole, first), table).with_grid(grid, grid.shape == whole.shape)
    return Map(palette, layouts.like(palette.shape, table.dtype, layout, weight))


def _convolve_phases(
    table: Tensor, windows: Tensor, weight: Tensor, bias: Tensor | None, groups: int, taps: Tensor
) -> Tensor:
    """A row for each window and phase. `taps` is (phases, places in the window)."""
    count, outputs = len(taps), weight.shape[1] * groups
    if not taps.numel():
        start = table.new_zeros(outputs) if bias is None else bias
        return start.repeat(len(windows) * count, 1)
    own = weight.flatten(2)[:, :, taps].unflatten(0, (groups, -1)).permute(0, 3, 2, 1, 4)
    if bias is not None:
        bias = bias.reshape(groups, 1, -1).expand(-1, count, -1).flatten()
    rows = tables.convolve(table, windows, own.flatten(0, 2), bias, groups)
    return rows.view(len(rows), groups, count, -1).transpose(1, 2).reshape(-1, outputs)


@rule([F.linear])
def linear(func: Any, input: Any, weight: Any, bias: Any = None) -> Map:
    if not isinstance(input, Map) or input.channel_axis != 3 or weight.dim() != 2:
        raise Dense("it does not act on the channels")
    table = func(input.palette.table, weight, bias)
    layout = layouts.like((*input.layout.shape[:3], len(weight)), table.dtype)
    return Map(input.palette.with_table(table), layout, 3)
