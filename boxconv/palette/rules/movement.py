"""What only moves values about: positions move in the ids, and channels in the table."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ...layer.backends.geometry import is_channels_last
from .. import costs, kernels, layouts, tables
from ..ids import Dense, Ids
from ..kernels import MOST_POSITIONS, TABLE_TYPES, Slide, Stages
from ..maps import Map
from ..memory.lasting import Lasting
from ..memory.lasting_ids import Missing
from ..palette import Palette, Untrimmed, aligned
from ..products import Inputs
from .pointwise import as_palette, one_copy
from .registry import named, rehearse, rule

View = tuple[Palette, int]  # and its channel axis
_EVERYTHING = slice(None)


def _like(input: Map, palette: Palette) -> Map:
    return Map(palette, layouts.like(palette.shape, palette.dtype, input.layout))


def _sliced(input: Map, slices: Sequence[slice]) -> View:
    spans = list(slices)
    palette, channels = input.palette, spans.pop(input.channel_axis)
    if channels != _EVERYTHING:
        palette = palette.mapped(operator.getitem, (_EVERYTHING, channels))
    if not palette.channels:
        raise Dense("the result is empty")
    sides = zip((palette.shape[0], *palette.shape[2:]), spans, strict=True)
    if any(span != _EVERYTHING and range(side)[span] != range(side) for side, span in sides):
        palette = palette.moved(lambda grid: grid[spans[0], :, spans[1], spans[2]], complete=False)
    return palette, input.channel_axis


def _along(input: Map, dim: int, start: int, length: int) -> View:
    slices = [_EVERYTHING] * 4
    slices[dim] = slice(start, start + length)
    return _sliced(input, slices)


@rule([Tensor.__getitem__], views=True)
def crop(func: Any, input: Map, index: Any) -> View:
    parts = list(index) if isinstance(index, tuple) else [index]
    if not all(part is ... or isinstance(part, slice) for part in parts) or len(parts) > 4:
        raise Dense("it takes more than slices")
    place = parts.index(...) if ... in parts else len(parts)
    before, after = parts[:place], parts[place + 1 :]
    if ... in after:
        raise Dense("it has two ellipses")
    return _sliced(input, before + [_EVERYTHING] * (4 - len(before) - len(after)) + after)


@rule(named("narrow"), views=True)
def narrow(func: Any, input: Map, dim: int, start: int, length: int) -> View:
    return _along(input, dim, range(input.layout.shape[dim])[start], length)


@rule(named("split split_with_sizes chunk tensor_split"), views=True)
def split(func: Any, input: Map, *args: Any, **kwargs: Any) -> list[View]:
    dim, start, parts = args[1] if len(args) > 1 else kwargs.get("dim", 0), 0, []
    for part in func(input.layout, *args, **kwargs):
        parts.append(_along(input, dim, start, part.shape[dim]))
        start += part.shape[dim]
    if start != input.layout.shape[dim]:
        raise Dense("the parts overlap")
    return parts


@rule(named("permute movedim moveaxis"), views=True)
def permute(func: Any, input: Map, *args: Any, **kwargs: Any) -> View:
    axes = "nchw" if input.channel_axis == 1 else "nhwc"
    order = func(torch.empty(0, 1, 2, 3, device="meta"), *args, **kwargs).shape
    after = "".join(axes[axis] for axis in order)
    if after not in ("nchw", "nhwc"):
        raise Dense("it moves more than the channels")
    return input.palette, after.index("c")


@rule(named("detach"), views=True)
def detach(func: Any, input: Map) -> View:
    return input.palette.detached(), input.channel_axis


@functools.lru_cache(maxsize=4096)
def _layout_of_cat(dim: int, axis: int, dtype: torch.dtype, *sources: Tensor) -> Tensor:
    others = {(*x.shape[:axis], *x.shape[axis + 1 :]) for x in sources}
    if range(4)[dim] != axis or len(others) > 1 or any(x.dim() != 4 for x in sources):
        raise Dense("it does not join channels")
    shape = list(sources[0].shape)
    shape[axis] = sum(x.shape[axis] for x in sources)
    return layouts.like(shape, dtype, *(sources if all(map(is_channels_last, sources)) else ()))


@rule(named("cat concat concatenate"), joins=True)
def cat(func: Any, tensors: Sequence[Map | Tensor], dim: int = 0, axis: Any = None) -> Map:
    maps, dim = [x for x in tensors if isinstance(x, Map)], int(dim if axis is None else axis)
    first, axis = maps[0].palette, maps[0].channel_axis
    sources = [x.layout if isinstance(x, Map) else layouts.of(x) for x in tensors]
    layout = _layout_of_cat(dim, axis, first.dtype, *sources)
    if {x.channel_axis for x in maps} != {axis}:
        raise Dense("the operands' axes are in different orders")
    parts = [
        x.palette if isinstance(x, Map) else as_palette(one_copy(x.movedim(axis, 1), first))
        for x in tensors
    ]
    kinds = {(part.dtype, part.requires_grad) for part in parts}
    if kinds == {(first.dtype, False)} and first.dtype in TABLE_TYPES:
        palette = parts[0].beside(parts[1:])
    else:
        parts = parts if torch.is_grad_enabled() else [part.detached() for part in parts]
        ids, columns = aligned(parts)
        palette = Palette(ids, torch.cat(columns, 1))
        layout = _layout_of_cat(dim, axis, palette.dtype, *sources)
    ids, sources_of_ids = palette.ids, {part.ids for part in parts}
    whole = all(own.shape == ids.shape for own in sources_of_ids)
    if type(palette) is Lasting:  # which has to take the same way for every frame
        apart = len(sources_of_ids) > 1
    else:
        apart = any(own.rough_count < ids.rough_count for own in sources_of_ids)
    return Map(palette, layout, axis, tuple(parts) if whole and apart else ())


def _rows_or_border(inputs: Inputs, value: float, stages: Stages) -> Tensor:
    entries = inputs.reading.listed()
    rows = inputs.table.index_select(0, entries[:, 0].clamp(min=0)).masked_fill_(entries < 0, value)
    return kernels.join([(rows, None)], len(rows), stages)


def with_border(palette: Palette, sides: Sequence[int], value: float) -> Palette:
    """The border is one more entry."""
    if isinstance(palette, Lasting) and min(sides) >= 0:
        (left, right, top, bottom), (height, width) = (*sides, 0, 0)[:4], palette.shape[2:]
        y, x = Slide(top + height + bottom, pad=top), Slide(left + width + right, pad=left)
        border = F.pad(torch.empty(1, 0, dtype=palette.dtype, device="cpu"), (0, 1), value=value)
        return palette.slid(y, x, palette.channels, 0, _rows_or_border, border.item())
    ids, table = palette
    if max(sides) > 0:
        table = F.pad(table, (0, 0, 0, 1), value=value)
    grid = F.pad(ids.grid, sides, value=ids.count)
    bordered = Ids.of(grid.contiguous(), len(table))
    bordered.least_share = ids.least_share
    palette = Palette(bordered, table)
    return palette if min(sides) >= 0 else palette.with_grid(grid, complete=False)


@rule([F.pad])
def pad(func: Any, input: Map, pad: Any, mode: str = "constant", value: Any = None) -> Map:
    palette, sides = input.planes, [operator.index(side) for side in pad]
    if mode == "constant" and len(sides) in (2, 4, 6, 8) and not any(sides[4:]):
        palette = with_border(palette, sides[:4], 0.0 if value is None else value)
        if max(sides) <= 0:
            cropped = input.layout[..., : palette.shape[2], : palette.shape[3]]
            return Map(palette, layouts.copied(cropped, torch.preserve_format))
        return _like(input, palette)
    if len(sides) != 4 or min(sides) < 0:
        raise Dense("it pads more than the rows and columns, or crops them too")
    rehearse(func, input.layout, sides, mode, value)
    palette = palette.moved(
        lambda grid: func(grid.view(torch.float32), sides, mode).view(torch.int32), complete=True
    )
    if mode == "circular":
        return Map(palette, layouts.like(palette.shape, palette.dtype))
    return _like(input, palette)


@rule(named("flip"))
def flip(func: Any, input: Map, *axes: Any, dims: Any = None) -> Map:
    dims = dims or (axes[0] if isinstance(axes[0], list | tuple) else axes)
    if 1 in [range(4)[dim] for dim in dims]:
        raise Dense("it flips the channels")
    palette = input.planes.moved(lambda grid: grid.flip(dims), complete=True)
    return Map(palette, layouts.copied(input.layout, torch.preserve_format))


def spread_out(palette: Palette, steps: tuple[int, int]) -> Palette:
    """Each position becomes a block of that size. Its row has the block's rows side by side."""
    area = steps[0] * steps[1]
    channels = palette.channels // area
    if area == 1:
        return palette
    if not isinstance(palette, Lasting):
        ids, table = palette
        grid = _interleaved(ids.grid, steps, area)
        return Palette(Ids.of(grid, ids.count * area), table.reshape(-1, channels))
    table = palette.stored
    if len(table) * area > MOST_POSITIONS:
        raise Dense("the map is too large for 32-bit ids")
    places = _interleaved(palette.ids.rows, steps, area)
    if channels < costs.FEW_CHANNELS:  # most likely the model's output
        return Untrimmed(table.view(-1, channels), places, palette.ids)
    names = _interleaved(palette.ids.names, steps, 1, numbers_phases=False)

    def fill(missing: Missing, stages: Stages) -> None:
        parts = [(table.view(-1, channels), places.view(-1)[missing.places])]
        kernels.join(parts, missing.ids.count, stages)

    return palette.derived(
        torch.stack([names, places % area], 1), f"spread {steps}", channels, fill
    )


def _interleaved(
    grid: Tensor, steps: tuple[int, int], factor: int, numbers_phases: bool = True
) -> Tensor:
    """Each id becomes a block of `id * factor + phase`."""
    area = steps[0] * steps[1]
    if grid.numel() * area > MOST_POSITIONS:
        raise Dense("the map is too large for 32-bit ids")
    whole = grid.new_empty((len(grid), grid.shape[1] * steps[0], grid.shape[2] * steps[1]))
    for phase in range(area):
        part = whole[:, phase // steps[1] :: steps[0], phase % steps[1] :: steps[1]]
        torch.add(grid.new_full((), phase * numbers_phases), grid, alpha=factor, out=part)
    return whole


def _phases_first(table: Tensor, area: int) -> Tensor:
    return table.unflatten(1, (-1, area)).mT.flatten(1)


@rule([F.pixel_shuffle])
def pixel_shuffle(func: Any, input: Map, upscale_factor: int) -> Map:
    palette, area = input.planes, upscale_factor**2
    if upscale_factor < 1 or palette.channels % area:
        raise Dense("the factor does not divide the channels")
    return _like(input, spread_out(palette.mapped(_phases_first, area), (upscale_factor,) * 2))


@rule([F.pixel_unshuffle])
def pixel_unshuffle(func: Any, input: Map, downscale_factor: int) -> Map:
    (ids, table), side = input.planes, downscale_factor
    if side < 1 or any(size % side for size in ids.grid.shape[1:]):
        raise Dense("the factor does not divide the sides")
    y, x = (Slide(size // side, side, side) for size in ids.grid.shape[1:])
    work = costs.of_pooling(table.shape[1] * side**2, 1)
    ids, reading = ids.slide(y, x, work, table.shape[1] * side**2, input.palette.learns)
    windows = reading.listed()
    table = tables.take(table, windows.flatten()).unflatten(0, windows.shape).mT.flatten(1)
    return _like(input, Palette(ids, table))
