"""Keeps gradients exact, whoever asks for them.

Two graphs run side by side. One joins the tables, and carries the sum of the gradients of all
positions that share an entry. That is exact for parameters, but equal pixels have different
gradients. So the other graph joins the twins, and can repeat each step densely. Each backward pass
takes the tables' way unless someone could see a map's own gradient.
"""

import weakref
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd import Function

from ..layer.dispatch.modes import is_eager
from . import kernels
from .maps import Filled, Map, PaletteTensor, allocate, untransformed
from .palette import Ids, Palette


class Trail:
    """The maps of one forward pass that were used compressed, and then came into the open."""

    def __init__(self) -> None:
        self._exposed: list[tuple[weakref.ref[Tensor], Any]] = []

    def expose(self, tensor: Any) -> None:
        if tensor._backward_hooks is None:
            # Hooks outlive their tensor, so give it the table that they will be put in.
            tensor._backward_hooks = OrderedDict()
            tensor.grad_fn._register_hook_dict(tensor)
        self._exposed.append((weakref.ref(tensor), tensor._backward_hooks))

    def needs_pixels(self, gradient: Tensor) -> bool:
        if torch.is_grad_enabled():  # for a second derivative
            return True
        is_batch = torch._C._functorch.is_legacy_batchedtensor(gradient)
        if is_batch or not is_eager(gradient) or torch.is_autocast_enabled("cpu"):
            return True
        inputs_are_named = not torch.autograd._is_checkpoint_valid()
        for reference, hooks in self._exposed:
            tensor = reference()
            if hooks or (tensor is not None and (inputs_are_named or tensor.retains_grad)):
                return True
        return False


class _Outline(NamedTuple):
    """A map without its table, which autograd saves and frees."""

    ids: Ids
    layout: Tensor
    channel_axis: int
    link: Tensor | None

    @staticmethod
    def of(map: Map) -> "_Outline":
        return _Outline(map.palette.ids, map.layout, map.channel_axis, map.link)

    def pixels(self, table: Tensor) -> Tensor:
        pixels = Map(Palette(self.ids, table), self.layout, self.channel_axis).expanded()
        return pixels if self.link is None else Filled.apply(self.link, pixels)


class _Record(NamedTuple):
    trail: Trail
    repeat: Callable[[Sequence[Tensor]], Tensor]  # the step, on dense operands
    operands: list[_Outline | None]  # None for a plain tensor
    result: _Outline | None


class _Twin(Function):
    @staticmethod
    def forward(
        ctx: Any, record: _Record, saved: list[Tensor], value: Tensor, *operands: Tensor
    ) -> Tensor:
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*saved)
        ctx.record = record
        return value.clone() if record.result is None else allocate(record.result.layout)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> Any:
        trail, repeat, outlines, result = ctx.record
        if gradient is None or not trail.needs_pixels(gradient):
            if gradient is not None and result is not None:
                planes = gradient.movedim(result.channel_axis, 1)
                gradient = kernels.sum_by_id(planes, result.ids.grid, result.ids.count)
            return None, None, gradient, *[None] * len(outlines)
        needed, again = ctx.needs_input_grad[3:], torch.is_grad_enabled()
        with untransformed(), torch.enable_grad(), torch.autocast("cpu", enabled=False):
            operands = [
                saved[...] if outline is None else outline.pixels(saved)
                for outline, saved in zip(outlines, ctx.saved_tensors, strict=True)
            ]
            output = repeat(operands)
        wanted = [operand for operand, need in zip(operands, needed, strict=True) if need]
        found = iter(
            torch.autograd.grad(output, wanted, gradient, create_graph=again, allow_unused=True)
        )
        return None, None, None, *(next(found) if need else None for need in needed)


def record(
    trail: Trail,
    repeat: Callable[[Sequence[Tensor]], Tensor],
    operands: Sequence[Map | Tensor],
    result: Map | Tensor,
) -> Tensor:
    """The twin of a step's result, or the result itself if it is plain, in both graphs."""
    outlines: list[_Outline | None] = []
    saved, twins = [], []
    for operand in operands:
        if isinstance(operand, Map):
            operand.root.shortcut, operand.owns_table = True, False
            outlines.append(_Outline.of(operand))
            saved.append(operand.palette.table.detach())
            twins.append(operand.twin)
        else:
            if 0 in operand.stride() and operand.grad_fn:  # rules read one of its copies
                trail.expose(operand)
            outlines.append(None)
            saved.append(operand)
            twins.append(operand)
    if isinstance(result, Map):
        step = _Record(trail, repeat, outlines, _Outline.of(result))
        return _Twin.apply(step, saved, result.palette.table, *twins)
    return _Twin.apply(_Record(trail, repeat, outlines, None), saved, result, *twins)


class _StandIn(Function):
    """Gives a `PaletteTensor` its twin's history, for a user's own `autograd.Function`."""

    @staticmethod
    def forward(ctx: Any, twin: Tensor, map: Map) -> tuple[Tensor, Tensor]:
        ctx.set_materialize_grads(False)
        return PaletteTensor(map), allocate(map.layout)

    @staticmethod
    def backward(ctx: Any, first: Tensor | None, second: Tensor | None) -> Any:
        return first if second is None else second if first is None else first + second, None


def stand_in(map: Map) -> Tensor:
    """For a map that has its twin."""
    assert map.twin is not None
    if map.twin.requires_grad:
        tensor, map.link = _StandIn.apply(map.twin, map)
    else:
        tensor = PaletteTensor(map)
    map.root.tensors.append(weakref.ref(tensor))
    return tensor
