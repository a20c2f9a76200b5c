"""Keeps gradients exact, whoever asks for them.

Two graphs run side by side. One joins the tables, and carries the sum of the gradients of all
positions that share an entry. That is exact for parameters, but equal pixels have different
gradients. So the other graph joins the user's placeholders, and can repeat each step densely.
Each backward pass takes the tables' way unless someone could see a map's own gradient.
"""

import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd import Function

from ... import internals
from ...layer.dispatch.modes import is_eager
from .. import kernels
from ..graph import Node
from ..ids import Ids
from ..palette import Palette
from . import placeholders
from .calls import Call
from .tensor import STATE, State
from .unwatched import untransformed


class Exposed:
    """The maps of one pass that were used compressed, and whose gradient someone may ask for."""

    def __init__(self) -> None:
        self._tensors: list[tuple[weakref.ref[Tensor], weakref.ref[Any]]] = []
        self.outlived_the_pass = False  # then its `GradientEdge` may be all that is left of one
        self.node_was_seen = False

    def add(self, tensor: Tensor) -> None:
        # Hooks outlive their tensor, so watch the table that they will be put in.
        handle = tensor.register_hook(lambda gradient: None)
        handle.remove()
        self._tensors = [pair for pair in self._tensors if pair[1]() is not None]
        self._tensors.append((weakref.ref(tensor), handle.hooks_dict_ref))

    def __contains__(self, tensor: Tensor) -> bool:
        return any(reference() is tensor for reference, _ in self._tensors)

    def needs_pixels(self, gradient: Tensor) -> bool:
        if torch.is_grad_enabled() or self.node_was_seen:  # the first is for a second derivative
            return True
        is_batch = internals.is_batch_of_gradients(gradient)
        if is_batch or not is_eager(gradient) or torch.is_autocast_enabled("cpu"):
            return True
        inputs_are_named = not internals.backward_names_no_inputs()
        for reference, hooks in self._tensors:
            tensor = reference()
            if hooks() or (tensor is not None and (inputs_are_named or tensor.retains_grad)):
                return True
        return inputs_are_named and self.outlived_the_pass


class _WithHistory(Function):
    """The values of one tensor, with the history that another has now."""

    @staticmethod
    def forward(ctx: Any, history: Tensor, values: Tensor) -> Tensor:
        ctx.set_materialize_grads(False)
        return values.data

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> Any:
        return gradient, None


class _Map(NamedTuple):
    """It lacks its table, which autograd saves and frees."""

    ids: Ids
    layout: Tensor
    channel_axis: int


class _Record(NamedTuple):
    exposed: Exposed
    repeat: Callable[[Sequence[Tensor]], Tensor]  # the step, on dense operands
    operands: list[tuple[_Map, Tensor | None] | None]  # with its history; None for a plain tensor
    result: _Map | None
    writes: bool


_NO_TABLE = torch.empty(0, 0, device="cpu")


def _pixels(map: _Map, history: Tensor | None, table: Tensor) -> Tensor:
    pixels = Palette(map.ids, table).expanded(map.layout, map.channel_axis)
    return pixels if history is None else _WithHistory.apply(history, pixels)


class _Step(Function):
    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Tensor:
        # Autograd wants a tensor that is written to first.
        *operands, value, record, saved = arguments
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*saved)
        ctx.record = record
        if record.writes:
            ctx.mark_dirty(operands[0])
            return operands[0]
        return (
            value.clone()
            if record.result is None
            else placeholders.like(record.result.layout, False)
        )

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> Any:
        exposed, repeat, maps, result, _ = ctx.record
        if gradient is None or not exposed.needs_pixels(gradient):
            if gradient is not None and result is not None:
                planes, ids = gradient.movedim(result.channel_axis, 1), result.ids
                gradient = kernels.sum_by_id(planes, ids.grid, ids.count)
            return *[None] * len(maps), gradient, None, None
        needed, again = ctx.needs_input_grad[: len(maps)], torch.is_grad_enabled()
        with untransformed(), torch.enable_grad(), torch.autocast("cpu", enabled=False):
            operands = [
                saved[...] if map is None else _pixels(map[0], map[1], saved)
                for map, saved in zip(maps, ctx.saved_tensors, strict=True)
            ]
            output = repeat(operands)
        wanted = [operand for operand, need in zip(operands, needed, strict=True) if need]
        found = iter(
            torch.autograd.grad(output, wanted, gradient, create_graph=again, allow_unused=True)
        )
        return *(next(found) if need else None for need in needed), None, None, None


def _history(tensor: Tensor, state: State) -> Tensor | None:
    """A second derivative needs the history that it has now, which a later write would extend."""
    if state.history is None and tensor.requires_grad:
        state.history = _WithHistory.apply(tensor, tensor)
    return state.history


def repeater(func: Any, call: Call, writes: bool) -> Callable[[Sequence[Tensor]], Tensor]:
    """The call, or `func` in its place. Holds no operand: autograd keeps those, and frees them."""
    blank = call.replacing(lambda _: _NO_TABLE)._replace(func=func or call.func)

    def repeat(operands: Sequence[Tensor]) -> Tensor:
        return blank.on((operands[0].clone(), *operands[1:]) if writes else operands).run()

    return repeat


def record(
    exposed: Exposed,
    repeat: Callable[[Sequence[Tensor]], Tensor],
    tensors: Sequence[Tensor],
    result: Node | Tensor,
    writes: bool,
) -> Tensor:
    """The tensor for a step's result, in both graphs: a placeholder if the result is a map."""
    maps: list[tuple[_Map, Tensor | None] | None] = []
    saved = []
    for tensor in tensors:
        state = vars(tensor).get(STATE)
        if state is not None and state.node is not None:
            (state.family or state).bypassed = True
            ids, table = state.node.palette
            maps.append(
                (_Map(ids, state.layout, state.node.op.channel_axis), _history(tensor, state))
            )
            saved.append(table.detach())
        else:
            if 0 in tensor.stride() and tensor.grad_fn:  # rules read one of its copies
                exposed.add(tensor)
            maps.append(None)
            saved.append(tensor.clone() if tensor.is_inference() else tensor)
    if isinstance(result, Node):
        map = _Map(result.palette.ids, result.op.layout, result.op.channel_axis)
        step = _Record(exposed, repeat, maps, map, writes)
        return _Step.apply(*tensors, result.palette.table, step, saved)
    return _Step.apply(*tensors, result, _Record(exposed, repeat, maps, None, False), saved)
