"""`interpolate`. Nearest resizing moves ids, and bilinear resizing gives an unnumbered map."""

import functools
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import kernels, layouts
from ..ids import Dense, Refusal, unnumbered
from ..kernels import Shape, Stages
from ..maps import Map
from ..memory.lasting import Lasting
from ..memory.lasting_ids import Missing
from ..palette import Palette
from .registry import rehearse, rule

_DECIDING_CHANNELS = 8  # torch picks its kernel by whether there are more than a few


def _like_a_sample(layout: Tensor) -> Tensor:
    """torch's kernels round differently, so it is asked on a map of this size and memory format."""
    last = layout.is_contiguous(memory_format=torch.channels_last)
    order = torch.channels_last if last else torch.contiguous_format
    shape = 1, min(layout.shape[1], _DECIDING_CHANNELS), *layout.shape[2:]
    return torch.empty(shape, dtype=layout.dtype, device="cpu", memory_format=order)


@functools.lru_cache(maxsize=64)
def _nearest_sources(
    layout: Tensor, size: Any, scales: Any, mode: str
) -> tuple[Tensor, Tensor, bool]:
    """Each output's row and column, and whether all are used."""
    shape, sources = layout.shape, []
    for axis in 2, 3:
        ramp = torch.arange(shape[axis], dtype=layout.dtype, device="cpu")
        ramp = _like_a_sample(layout).copy_(ramp[:, None] if axis == 2 else ramp)
        sources.append(F.interpolate(ramp, size, scales, mode)[0, 0].select(3 - axis, 0).long())
    complete = all(len(own.unique()) == side for own, side in zip(sources, shape[2:], strict=True))
    return sources[0], sources[1], complete


@functools.lru_cache(maxsize=64)
def _backward_agrees(layout: Tensor, size: Any, scales: Any, mode: str) -> bool:
    """At some sizes torch sends a gradient to another pixel than the one that it read."""
    rows, columns, _ = _nearest_sources(layout, size, scales, mode)
    source = _like_a_sample(layout).zero_().requires_grad_()
    resized = F.interpolate(source, size, scales, mode)
    down, across = (torch.arange(len(own), device="cpu") % 251 + 1 for own in (rows, columns))
    upstream = down.to(layout.dtype)[:, None] + across.to(layout.dtype)
    (found,) = torch.autograd.grad(resized, source, upstream.expand_as(resized))
    lines = upstream.new_zeros(layout.shape[2], len(columns)).index_add_(0, rows, upstream)
    expected = upstream.new_zeros(layout.shape[2:]).index_add_(1, columns, lines)
    return torch.equal(found[0, 0], expected)


def _bilinear_that_lasts(
    palette: Lasting, shape: Shape, steps: list[float], corners: bool
) -> Palette:
    """An entry is four of the input's, and the weights along both axes."""
    rows, names, shapes = palette.rows, palette.ids.names, (palette.ids.shape, shape)
    sides = zip(shapes[0][1:], shape[1:], steps, strict=True)
    (ys, down), (xs, across) = (kernels.between(*side, corners, palette.dtype) for side in sides)
    lines = [names.index_select(2, columns) for columns in xs.T]
    words = [line.index_select(1, y)[:, None] for y in ys.T for line in lines]
    for weights in down.view(1, 1, -1, 1), across.view(1, 1, 1, -1):
        words.append(kernels.words_of(weights).expand(shape[0], -1, *shape[1:]))

    def fill(missing: Missing, stages: Stages) -> None:
        kernels.blend(rows, shapes, steps, corners, stages, missing.places)

    return palette.derived(torch.cat(words, 1), "bilinear", palette.channels, fill)


def _bilinear(palette: Palette, size: tuple[int, ...], scales: Any, corners: bool) -> Palette:
    if palette.learns:
        raise Dense("bilinear resizing has no rule for its gradient")
    source, steps = palette.ids, []
    for before, after, scale in zip(source.shape[1:], size, scales or (None, None), strict=True):
        between_corners = (before - 1) / max(after - 1, 1)
        steps.append(between_corners if corners else 1 / scale if scale else before / after)
    if isinstance(palette, Lasting):
        return _bilinear_that_lasts(palette, (source.shape[0], size[0], size[1]), steps, corners)
    known = source.least_share if source.numbers is None else source.share
    ids = unnumbered((source.shape[0], size[0], size[1]), Refusal("it blends its entries", known))
    kernel = functools.partial(
        kernels.blend, palette.rows, (source.shape, ids.shape), steps, corners
    )
    return Palette.waiting(ids, palette.channels, palette.dtype, kernel)


@rule([F.interpolate])
def interpolate(
    func: Any, input: Map, size: Any, scale_factor: Any, mode: str, **options: Any
) -> Map:
    palette = input.planes
    if mode not in ("nearest", "nearest-exact", "bilinear") or options.get("antialias"):
        raise Dense("it is neither nearest nor bilinear resizing")
    sides = rehearse(func, input.layout, size, scale_factor, mode, **options)[1:]
    scales: Any = scale_factor if isinstance(scale_factor, list | tuple) else (scale_factor,) * 2
    if scale_factor is None or options.get("recompute_scale_factor"):
        scales = None
    else:
        scales = tuple(map(float, scales))
    if mode == "bilinear":
        palette = _bilinear(palette, sides, scales, bool(options.get("align_corners")))
    elif max(palette.shape[2:]) > 2**24:
        raise Dense("a side is too long for float32 to number")
    else:
        resizing = input.layout, None if scales else sides, scales, mode
        if palette.learns and not _backward_agrees(*resizing):
            raise Dense("torch's kernels disagree on this scale")
        rows, columns, complete = _nearest_sources(*resizing)

        def pick(grid: Tensor) -> Tensor:
            return torch.gather(grid, 3, columns.expand(*grid.shape[:3], -1)).index_select(2, rows)

        palette = palette.moved(pick, complete)
    return Map(palette, layouts.like(palette.shape, palette.dtype, input.layout))
