"""`interpolate`. Nearest resizing moves ids, and bilinear resizing gives an unnumbered map."""

import functools
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import costs, kernels, layouts, reach
from ..ids import Fallback
from ..op import Argument, Op, Value
from .movement import Move, line
from .registry import empty_batch, rehearse, rule

_DECIDING_CHANNELS = 8  # torch picks its kernel by whether there are more than a few


def _like_a_sample(layout: Tensor) -> Tensor:
    """torch's kernels round differently, so it is asked on a map of this size and memory format."""
    last = layout.is_contiguous(memory_format=torch.channels_last)
    order = torch.channels_last if last else torch.contiguous_format
    shape = 1, min(layout.shape[1], _DECIDING_CHANNELS), *layout.shape[2:]
    return torch.empty(shape, dtype=layout.dtype, device="cpu", memory_format=order)


@functools.lru_cache(maxsize=64)
def _nearest_sources(layout: Tensor, size: Any, scales: Any, mode: str) -> tuple[Tensor, Tensor]:
    """Each output's row and column."""
    shape, sources = layout.shape, []
    for axis in 2, 3:
        ramp = torch.arange(shape[axis], dtype=layout.dtype, device="cpu")
        ramp = _like_a_sample(layout).copy_(ramp[:, None] if axis == 2 else ramp)
        sources.append(F.interpolate(ramp, size, scales, mode)[0, 0].select(3 - axis, 0).long())
    return sources[0], sources[1]


@functools.lru_cache(maxsize=64)
def _backward_agrees(layout: Tensor, size: Any, scales: Any, mode: str) -> bool:
    """At some sizes torch sends a gradient to another pixel than the one that it read."""
    rows, columns = _nearest_sources(layout, size, scales, mode)
    source = _like_a_sample(layout).zero_().requires_grad_()
    resized = F.interpolate(source, size, scales, mode)
    down, across = (torch.arange(len(own), device="cpu") % 251 + 1 for own in (rows, columns))
    upstream = down.to(layout.dtype)[:, None] + across.to(layout.dtype)
    (found,) = torch.autograd.grad(resized, source, upstream.expand_as(resized))
    lines = upstream.new_zeros(layout.shape[2], len(columns)).index_add_(0, rows, upstream)
    expected = upstream.new_zeros(layout.shape[2:]).index_add_(1, columns, lines)
    return torch.equal(found[0, 0], expected)


class Bilinear(Op):
    def __init__(self, layout: Tensor, input: Value, scales: Any, corners: bool) -> None:
        super().__init__(layout, [input])
        self.corners, self.steps = corners, []
        sides = zip(input.shape[1:], self.shape[1:], scales or (None, None), strict=True)
        for before, after, scale in sides:
            between_corners = (before - 1) / max(after - 1, 1)
            self.steps.append(
                between_corners if corners else 1 / scale if scale else before / after
            )

    def reach(self, input: Value) -> Tensor | None:
        sides = zip(input.shape[1:], self.shape[1:], self.steps, strict=True)
        sources = [kernels.between(*side, self.corners, self.dtype)[0] for side in sides]
        return reach.of_sources(input.shape, [line(self.shape[0]), *sources])


@rule([F.interpolate])
def interpolate(
    func: Any, input: Argument, size: Any, scale_factor: Any, mode: str, **options: Any
) -> Op:
    input.require_planes()
    if mode not in ("nearest", "nearest-exact", "bilinear") or options.get("antialias"):
        raise Fallback("it is neither nearest nor bilinear resizing")
    sides = rehearse(func, empty_batch(input), size, scale_factor, mode, **options).shape[2:]
    scales: Any = scale_factor if isinstance(scale_factor, list | tuple) else (scale_factor,) * 2
    if scale_factor is None or options.get("recompute_scale_factor"):
        scales = None
    else:
        scales = tuple(map(float, scales))
    layout = layouts.like((input.shape[0], input.channels, *sides), input.dtype, input.layout)
    if mode == "bilinear":
        if costs.leaves_to_torch(input.channels, sides[0] * sides[1]):
            raise Fallback("torch is faster at blending a thin map")
        return Bilinear(layout, input, scales, bool(options.get("align_corners")))
    if max(input.shape[1:]) > 2**24:
        raise Fallback("a side is too long for float32 to number")
    resizing = input.layout, None if scales else sides, scales, mode

    def check_gradient() -> None:
        if not _backward_agrees(*resizing):
            raise Fallback("torch's kernels disagree on this scale")

    op = Move(
        input, layout, [line(input.shape[0]), *(own.int() for own in _nearest_sources(*resizing))]
    )
    op.check_gradient = check_gradient
    return op
