"""Keeps gradients exact, whoever asks for them.

Two graphs run side by side. One joins the tables, and carries the sum of the gradients of all
positions that share an entry. That is exact for parameters, but equal pixels have different
gradients. So the other graph joins the user's placeholders, and can repeat each step densely.
Each backward pass takes the tables' way unless someone could see a map's own gradient.
"""

import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd import Function
from torch.nn import Parameter

from ... import internals
from ...layer.dispatch.modes import is_eager
from .. import kernels
from ..graph import Node
from ..ids import Ids
from ..palette import Palette
from ..workspace import fingerprint_of
from . import placeholders
from .calls import Call
from .tensor import STATE, State
from .unwatched import untransformed


class Exposed:
    """What may keep one pass's backward passes from the tables' way.

    Those are its maps that were used compressed, and whose gradient someone may ask for, and its
    parameters, whose values may have changed since.
    """

    def __init__(self) -> None:
        self._tensors: list[tuple[weakref.ref[Tensor], list[weakref.ref[Any]]]] = []
        self._fingerprints: list[tuple[weakref.ref[Tensor], bytes]] = []
        self._checked = -1, False  # the latest backward pass, and whether they had changed by then
        self.outlived_the_pass = False  # then its `GradientEdge` may be all that is left of one
        self.node_was_seen = False

    def add(self, tensor: Tensor) -> None:
        # Hooks outlive their tensor, so watch the tables that they will be put in.
        ways = [tensor.register_hook]
        if (node := tensor.grad_fn) is not None:
            ways += node.register_prehook, node.register_hook
        handles = [register(lambda *_: None) for register in ways]
        for handle in handles:
            handle.remove()
        self._tensors = [pair for pair in self._tensors if any(x() is not None for x in pair[1])]
        self._tensors.append((weakref.ref(tensor), [handle.hooks_dict_ref for handle in handles]))

    def add_parameter(self, parameter: Tensor) -> None:
        self._fingerprints.append((weakref.ref(parameter), fingerprint_of([parameter])))

    def __contains__(self, tensor: Tensor) -> bool:
        return any(reference() is tensor for reference, _ in self._tensors)

    def needs_pixels(self, gradient: Tensor) -> bool:
        if torch.is_grad_enabled() or self.node_was_seen:  # the first is for a second derivative
            return True
        is_batch = internals.is_batch_of_gradients(gradient)
        if is_batch or not is_eager(gradient) or torch.is_autocast_enabled("cpu"):
            return True
        inputs_are_named = not internals.backward_names_no_inputs()
        for reference, tables in self._tensors:
            tensor = reference()
            if tensor is not None and (inputs_are_named or tensor.retains_grad):
                return True
            if any([hooks() for hooks in tables]):
                return True
        return (inputs_are_named and self.outlived_the_pass) or self._parameters_have_changed()

    def _parameters_have_changed(self) -> bool:
        """torch's backward pass reads their values of now, and the tables' those of the call."""
        if self._checked[0] != (backward_pass := internals.backward_pass_id()):
            living = [(x, then) for own, then in self._fingerprints if (x := own()) is not None]
            # A sharded model frees the storage of the parameters that it is not working on.
            stored = [(x, then) for x, then in living if x.untyped_storage().nbytes()]
            self._checked = backward_pass, any(fingerprint_of([x]) != then for x, then in stored)
        return self._checked[1]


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


class _Plain(NamedTuple):
    """Autograd does not save it, as torch may not: a summand, say, is free to be overwritten."""

    values: Tensor
    version: int


class _Record(NamedTuple):
    exposed: Exposed
    repeat: Callable[[Sequence[Tensor]], Tensor]  # the step, on dense operands
    operands: list[tuple[_Map | _Plain, Tensor | None]]  # each with its history
    result: _Map | None
    writes: bool


_NO_TABLE = torch.empty(0, 0, device="cpu")


def _pixels(operand: _Map | _Plain, history: Tensor | None, tables: Iterator[Tensor]) -> Tensor:
    if isinstance(operand, _Plain):
        pixels = operand.values.data
    else:
        pixels = Palette(operand.ids, next(tables)).expanded(operand.layout, operand.channel_axis)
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
        if record.result is None:
            return value.clone()
        return placeholders.like(record.result.layout, False)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> Any:
        tables = iter(ctx.saved_tensors)  # which raises torch's own error in a second pass
        exposed, repeat, given, result, _ = ctx.record
        if not internals.keeps_graph():
            ctx.record = None  # or a loss that is kept would hold the ids of all layers
        if gradient is None or not exposed.needs_pixels(gradient):
            if gradient is not None and result is not None:
                planes, ids = gradient.movedim(result.channel_axis, 1), result.ids
                gradient = kernels.sum_by_id(planes, ids.grid, ids.count)
            return *[None] * len(given), gradient, None, None
        needed, again = ctx.needs_input_grad[: len(given)], torch.is_grad_enabled()
        with untransformed(), torch.enable_grad(), torch.autocast("cpu", enabled=False):
            operands = [_pixels(operand, history, tables) for operand, history in given]
            output = repeat(operands)
        for (own, _), operand in zip(given, operands, strict=True):
            if isinstance(own, _Plain) and internals.version_of(own.values) != own.version:
                torch.autograd.graph.increment_version(operand)  # so torch raises if it needs it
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


def _plain(tensor: Tensor) -> tuple[_Plain, Tensor | None]:
    """With the history that it has now. A parameter is kept itself, as its `.data` may be set."""
    if tensor.is_inference():
        return _Plain(tensor.clone(), 0), None
    values = tensor if isinstance(tensor, Parameter) else tensor.detach()
    history = None
    if tensor.requires_grad:
        history = tensor if tensor.is_leaf else _WithHistory.apply(tensor, tensor)
    return _Plain(values, internals.version_of(values)), history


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
    maps: list[tuple[_Map | _Plain, Tensor | None]] = []
    saved = []
    for tensor in tensors:
        state = vars(tensor).get(STATE)
        if state is not None and state.node is not None:
            (state.family or state).bypassed = True
            ids, table = state.node.palette
            map = _Map(ids, state.layout, state.node.op.channel_axis)
            maps.append((map, _history(tensor, state)))
            saved.append(table.detach())
        else:
            if 0 in tensor.stride() and tensor.grad_fn:  # rules read one of its copies
                exposed.add(tensor)
            if isinstance(tensor, Parameter):
                exposed.add_parameter(tensor)
            maps.append(_plain(tensor))
    if isinstance(result, Node):
        map = _Map(result.palette.ids, result.op.layout, result.op.channel_axis)
        step = _Record(exposed, repeat, maps, map, writes)
        return _Step.apply(*tensors, result.palette.table, step, saved)
    return _Step.apply(*tensors, result, _Record(exposed, repeat, maps, None, False), saved)
