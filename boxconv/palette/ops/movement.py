"""What only moves values about: positions move in the ids, and channels in the table."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import costs, layouts, reach
from ..caching import cached
from ..ids import Fallback
from ..kernels import MOST_POSITIONS, Slide
from ..op import Alias, Argument, Op, Value
from .registry import Like, empty_batch, named, rehearse, rule
from .rowwise import Rowwise
from .sliding import Sliding

_EVERYTHING = slice(None)


def line(size: int) -> Tensor:
    return torch.arange(size, dtype=torch.int32, device="cpu")


class Move(Op):
    """Each position of the result is one of the input's, so the table stays, and the ids move.

    `sources` has the input's sample, row and column for each of the result's. With `steps`, each
    input position first becomes a block of that size, whose rows lie side by side in its own. A
    source of -1 takes the value `border`.
    """

    only_copies = True
    has_epilogue = False
    check_gradient: Callable[[], None] | None = None  # may raise `Fallback`

    def __init__(
        self,
        input: Value,
        layout: Tensor,
        sources: Sequence[Tensor],
        steps: tuple[int, int] = (1, 1),
        border: float = 0.0,
    ) -> None:
        super().__init__(layout, [input], (), input.channel_axis)
        if input.positions * steps[0] * steps[1] >= MOST_POSITIONS:
            raise Fallback("the map is empty, or too large for 32-bit ids")
        self.axes, self.sources, self.steps = sources, torch.cat(list(sources)), steps
        self.border = border if self.sources.min() < 0 else None

    @cached
    def reads_all(self) -> bool:
        sizes = map(operator.mul, self.inputs[0].shape, (1, *self.steps))
        read = (set(axis.tolist()) - {-1} for axis in self.axes)
        return all(len(own) == size for own, size in zip(read, sizes, strict=True))

    def reach(self, input: Value) -> Tensor | None:
        sources = [axis // step for axis, step in zip(self.axes, (1, *self.steps), strict=True)]
        return reach.of_sources(input.shape, sources)


def _laid_out_like(input: Value, channels: int, height: int, width: int) -> Tensor:
    return layouts.like((input.shape[0], channels, height, width), input.dtype, input.layout)


def _sliced(input: Argument, slices: Sequence[slice]) -> Op:
    """torch works out the layouts of views, so those of these ops do not matter."""
    spans, axis = list(slices), input.channel_axis
    if any(span.step is not None and span.step < 1 for span in spans):
        raise Fallback("a step is not positive")
    value: Value = input
    if range(input.channels)[channels := spans.pop(axis)] != range(input.channels):
        value = Rowwise(operator.getitem, (input, (_EVERYTHING, channels)), channel_axis=axis)
        value.only_copies = True
    sources = [line(side)[span] for side, span in zip(input.shape, spans, strict=True)]
    if (shape := list(map(len, sources))) != list(input.shape):
        shape.insert(axis, value.channels)
        return Move(value, layouts.like(shape, input.dtype), sources)
    return value if isinstance(value, Op) else Alias(input, input.layout, axis)


def _along(input: Argument, dim: int, start: int, length: int) -> Op:
    slices = [_EVERYTHING] * 4
    slices[dim] = slice(start, start + length)
    return _sliced(input, slices)


@rule([Tensor.__getitem__], views=True)
def crop(func: Any, input: Argument, index: Any) -> Op:
    parts = list(index) if isinstance(index, tuple) else [index]
    if not all(part is ... or isinstance(part, slice) for part in parts) or len(parts) > 4:
        raise Fallback("it takes more than slices")
    place = parts.index(...) if ... in parts else len(parts)
    before, after = parts[:place], parts[place + 1 :]
    if ... in after:
        raise Fallback("it has two ellipses")
    return _sliced(input, before + [_EVERYTHING] * (4 - len(before) - len(after)) + after)


@rule(named("narrow"), views=True)
def narrow(func: Any, input: Argument, dim: int, start: int, length: int) -> Op:
    return _along(input, dim, range(input.layout.shape[dim])[start], length)


@rule(named("split split_with_sizes chunk tensor_split"), views=True)
def split(func: Any, input: Argument, *args: Any, **kwargs: Any) -> list[Op]:
    dim, start, parts = args[1] if len(args) > 1 else kwargs.get("dim", 0), 0, []
    for part in func(input.layout, *args, **kwargs):
        parts.append(_along(input, dim, start, part.shape[dim]))
        start += part.shape[dim]
    if start != input.layout.shape[dim]:
        raise Fallback("the parts overlap")
    return parts


@rule(named("permute movedim moveaxis"), views=True)
def permute(func: Any, input: Argument, *args: Any, **kwargs: Any) -> Op:
    axes = "nchw" if input.channel_axis == 1 else "nhwc"
    order = rehearse(func, Like((0, 1, 2, 3), input.dtype), *args, **kwargs).shape
    after = "".join(axes[axis] for axis in order)
    if after not in ("nchw", "nhwc"):
        raise Fallback("it moves more than the channels")
    shape = [input.layout.shape[axis] for axis in order]
    return Alias(input, layouts.like(shape, input.dtype), after.index("c"))


@rule([F.pad])
def pad(func: Any, input: Argument, pad: Any, mode: str = "constant", value: Any = None) -> Op:
    input.require_planes()
    sides, (samples, height, width) = [operator.index(side) for side in pad], input.shape
    if mode == "constant" and len(sides) in (2, 4, 6, 8) and not any(sides[4:]):
        rehearse(func, empty_batch(input), pad, mode, value)
        left, right, top, bottom = (*sides, 0, 0)[:4]
        rows, columns = (
            F.pad(line(height), (top, bottom), value=-1),
            F.pad(line(width), (left, right), value=-1),
        )
        layout = _laid_out_like(input, input.channels, len(rows), len(columns))
        if max(sides) <= 0:
            cropped = input.layout[..., : len(rows), : len(columns)]
            layout = layouts.copied(cropped, torch.preserve_format)
        return Move(
            input, layout, (line(samples), rows, columns), border=0.0 if value is None else value
        )
    if len(sides) != 4 or min(sides) < 0:
        raise Fallback("it pads more than the rows and columns, or crops them too")
    rehearse(func, empty_batch(input), pad, mode, value)
    rows, columns = (
        func(line(size).double()[None], own, mode)[0].int()
        for size, own in ((height, sides[2:]), (width, sides[:2]))
    )
    like = () if mode == "circular" else (input.layout,)
    layout = layouts.like((samples, input.channels, len(rows), len(columns)), input.dtype, *like)
    return Move(input, layout, (line(samples), rows, columns))


@rule(named("flip"))
def flip(func: Any, input: Argument, *args: Any, **kwargs: Any) -> Op:
    input.require_planes()
    rehearse(func, Like((1, 1, 1, 1), input.dtype), *args, **kwargs)
    dims = kwargs["dims"] if kwargs else args[0] if isinstance(args[0], list | tuple) else args
    axes = {range(4)[dim] for dim in dims}
    if 1 in axes:
        raise Fallback("it flips the channels")
    lines = zip((0, 2, 3), map(line, input.shape), strict=True)
    sources = [own.flip(0) if axis in axes else own for axis, own in lines]
    return Move(input, layouts.copied(input.layout, torch.preserve_format), sources)


def _phases_first(table: Tensor, area: int) -> Tensor:
    return table.unflatten(1, (-1, area)).mT.flatten(1)


@rule([F.pixel_shuffle])
def pixel_shuffle(func: Any, input: Argument, upscale_factor: int) -> Op:
    input.require_planes()
    _, channels, *sides = rehearse(func, empty_batch(input), upscale_factor).shape
    if input.channels % upscale_factor**2:  # which torch overlooks in an empty batch
        raise Fallback("the factor does not divide the channels")
    phases = Rowwise(_phases_first, (input, upscale_factor**2))
    phases.only_copies = True
    sources = list(map(line, (input.shape[0], *sides)))
    return Move(phases, _laid_out_like(input, channels, *sides), sources, (upscale_factor,) * 2)


class Unshuffle(Sliding):
    only_copies = True
    has_epilogue = False


@rule([F.pixel_unshuffle])
def pixel_unshuffle(func: Any, input: Argument, downscale_factor: int) -> Op:
    input.require_planes()
    rehearse(func, empty_batch(input), downscale_factor)  # which gives an empty batch back as it is
    if any(side % downscale_factor for side in input.shape[1:]):
        raise Fallback("the factor does not divide the sides")
    sides = [side // downscale_factor for side in input.shape[1:]]
    channels = input.channels * downscale_factor**2
    y, x = (Slide(side, downscale_factor, downscale_factor) for side in sides)
    layout = _laid_out_like(input, channels, *sides)
    return Unshuffle(layout, input, y, x, costs.of_pooling(channels, 1))
