"""Convolution: number the distinct windows of ids, and compute each once."""

import functools
import itertools
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ...layer.backends.geometry import Unsupported, bias_refusal, resolve
from ...layer.dispatch.modes import needs_gradient
from .. import costs, layouts, ledger, tables
from ..ids import Dense, Ids
from ..kernels import Operation, Reading, Slide
from ..maps import Map
from ..palette import Palette, aligned, compress, numbered_again
from ..products import Product, bias_stages
from .movement import interleaved
from .registry import pair, rehearse, rule


def checked_layout(input: Map | Tensor, weight: Any, bias: Any) -> Tensor:
    """The input's layout."""
    layout = input.layout if isinstance(input, Map) else layouts.of(input)
    for operand in (weight,) if bias is None else (weight, bias):
        if not isinstance(operand, Tensor) or operand.dtype != layout.dtype or not operand.is_cpu:
            raise Dense("the weight and the bias must be plain tensors of the input's dtype")
    if layout.dim() != 4 or weight.dim() != 4:
        raise Dense("it takes batches of maps")
    return layout


def _source(
    input: Map | Tensor, weight: Tensor, work: float, stride: tuple[int, int], learns: bool
) -> Palette:
    """Where gradients pass, a map that is not numbered is better left to torch."""
    work /= stride[0] * stride[1]
    if not isinstance(input, Map):
        return compress(input, work, learns, max(weight.shape[2:]), stride)
    palette = input.planes
    if palette.ids.numbers is not None:
        return palette
    if learns:
        raise Dense("its input is unnumbered, and it needs a gradient")
    return numbered_again(palette, work, max(weight.shape[2:]), stride)


def _learns(input: Map | Tensor, weight: Tensor, bias: Tensor | None) -> bool:
    return (isinstance(input, Map) and input.palette.learns) or needs_gradient(weight, bias)


def _sizes(value: Any) -> Any:
    if type(value) is tuple and type(value[0]) is type(value[-1]) is int:
        return value
    if isinstance(value, list | tuple):
        return tuple(map(int, value))
    return value if isinstance(value, str) else int(value)


@functools.lru_cache(maxsize=4096)
def _plan(layout: Tensor, weight: Tensor, *layer: Any) -> tuple[Slide, Slide, float, Tensor]:
    """Of two layouts: the window's way, its work, and the result's layout."""
    try:
        g = resolve(2, layout.shape, weight.shape, *layer)
    except Unsupported as reason:
        raise Dense(reason.args[0]) from None
    shape = g.output_shape(layout.shape, weight.shape)
    y = Slide(shape[2], weight.shape[2], g.stride_y, g.dilation_y, g.top)
    x = Slide(shape[3], weight.shape[3], g.stride_x, g.dilation_x, g.left)
    work = costs.of_product(weight.shape[1], weight.shape[0], y.taps * x.taps)
    return y, x, work, layouts.like(shape, layout.dtype, layout, weight)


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
    most: float | None = None,
) -> Map:
    """With `most`, the windows have to be numbered, and at most that share of them distinct."""
    layout = checked_layout(input, weight, bias)
    if bias is not None and (reason := bias_refusal(bias, weight)):
        raise Dense(reason)
    layer = _sizes(stride), _sizes(padding), _sizes(dilation), int(groups)
    y, x, work, result = _plan(layout, layouts.of(weight), *layer)
    learns = _learns(input, weight, bias)
    strict, most = learns or most is not None, 1 if most is None else most
    source = _source(input, weight, work, (y.stride, x.stride), strict)
    outputs = weight.shape[0]

    def convolve(source: Palette, weight: Tensor, bias: Tensor | None) -> Palette:
        ids, reading = source.ids.slide(y, x, work, outputs + source.channels, strict, most)
        if learns:
            flat = weight.flatten(2)
            return Palette(ids, tables.convolve(source.table, reading.listed(), flat, bias, groups))
        if ids.numbers is None and costs.by_torch(weight.shape[1], outputs, groups):
            ledger.note_product("by torch", ids.count, weight)
            pixels = torch.conv2d(source.pixels(), weight, bias, *layer)
            return Palette(ids, pixels.movedim(1, 3).flatten(0, 2))
        sliding = Reading(source.ids.numbers, source.ids.shape, y, x)
        waits = costs.may_wait(weight.numel(), ids.count * outputs)
        own = weight.clone() if waits else weight  # a later write must not reach it
        product = Product(source.table, reading, sliding, ids, own, groups, bias_stages(bias))
        return (
            Palette.waiting(ids, outputs, source.dtype, product)
            if waits
            else Palette(ids, product(()))
        )

    if isinstance(input, Map) and input.parts and groups == 1 and _parts_save_work(input, weight):
        weights = weight.split([part.channels for part in input.parts], 1)
        biases = [bias] + [None] * (len(weights) - 1)
        return Map(_sum(list(map(convolve, input.parts, weights, biases)), learns), result)
    return Map(convolve(source, weight, bias), result)


def _sum(terms: list[Palette], learns: bool) -> Palette:
    if learns:
        ids, summands = aligned(terms)
        return Palette(ids, functools.reduce(Tensor.add_, summands))
    terms.sort(key=lambda term: term.ids.count)
    total = terms.pop()  # the largest, which so takes the others while it is in the cache
    while terms:
        total = total.combined(Operation.ADD, terms.pop())
    return total


def _parts_save_work(input: Map, weight: Tensor) -> bool:
    """A skip connection has far fewer entries than what it is joined with, so take it by itself."""
    parts, whole = input.parts, input.palette
    if any(part.dtype != whole.dtype for part in parts):
        return False
    values = whole.ids.count * whole.channels - sum(p.ids.count * p.channels for p in parts)
    saved, sums = values * weight.numel() // weight.shape[1], whole.ids.count * len(weight)
    return costs.by_parts(saved, len(parts), whole.ids.positions, sums)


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
    size = rehearse(func, layout, weight, bias, stride, padding, output_padding, groups, dilation)
    work = costs.of_product(len(weight) // groups, size[0], weight.shape[2:].numel())
    learns = _learns(input, weight, bias)
    source, steps, pads = _source(input, weight, work, (1, 1), learns), pair(stride), pair(padding)
    unread = []
    if any(more >= step for more, step in zip(pair(output_padding), steps, strict=True)):
        raise Dense("the output padding is not less than the stride")
    if min(pair(dilation)) < 1:  # which torch overlooks in an empty batch
        raise Dense("the dilation is not positive")
    slides, phases = [], []
    for axis, step, before, gap in zip((2, 3), steps, pads, pair(dilation), strict=True):
        reach, skipped = (weight.shape[axis] - 1) * gap // step, before // step
        unread.append(max(skipped - reach, 0))
        outputs = -(-(before + size[axis - 1]) // step) - skipped
        slides.append(Slide(outputs, reach + 1, pad=max(reach - skipped, 0)))
        phases.append(_phases(weight.shape[axis], step, gap))
    if any(unread):
        source = source.with_grid(source.ids.grid[:, unread[0] :, unread[1] :], complete=False)
    ids, reading = source.ids.slide(slides[0], slides[1], work, size[0] + source.channels, learns)
    table, windows = source.table, reading.listed()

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
        own = (
            windows
            if len(places) == windows.shape[1] and places == tuple(sorted(places))
            else windows[:, list(places)]
        )
        parts.append(_convolve_phases(table, own, weight, bias, groups, taps_of_members))
        numbering |= {phase: (len(members), first + i) for i, phase in enumerate(members)}
        first += len(parts[-1])
    table = parts[0] if len(parts) == 1 else torch.cat(parts)
    whole = interleaved(ids.grid, steps, [numbering[phase] for phase in sorted(numbering)])
    grid = whole[:, pads[0] % steps[0] :, pads[1] % steps[1] :][:, : size[1], : size[2]]
    palette = Palette(Ids.of(whole, first), table)
    if grid.shape != whole.shape:
        palette = palette.with_grid(grid, complete=False)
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
