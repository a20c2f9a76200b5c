"""`accelerate`: which modules open a pass when they are called, and how copies stay accelerated."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import nn

from .. import internals
from .entry.module_calls import MARK, Acceleration, convolves
from .memory.frames import Memory, checked_budget, checked_tolerance

Model = TypeVar("Model", bound=nn.Module)


def _mark(module: nn.Module, acceleration: Acceleration | None) -> None:
    # Not by `setattr`: wrappers such as torch.compile's hand attributes on to the module inside.
    for attributes in vars(module), internals.attributes_that_fx_copies(module):
        attributes.pop(MARK, None)
        if acceleration is not None:
            attributes[MARK] = acceleration


def _holding_convolutions(module: nn.Module, seen: dict[nn.Module, bool]) -> bool:
    """Whether the module does. `seen` gets the answer for it and for all its parts."""
    if module not in seen:
        seen[module] = False  # a part may hold its parent
        if not isinstance(module, torch.jit.ScriptModule):
            parts = [_holding_convolutions(part, seen) for part in module.children()]
            seen[module] = convolves(module) or any(parts)
    return seen[module]


def accelerate(model: Model, *, memory: float = 0, tolerance: float = 0) -> Model:
    """Makes `model` keep flat feature maps compressed from layer to layer, in place.

    Each distinct window is computed once, when the model or one of its parts is called. Results
    and gradients are the same as before, to rounding, and so are its class and its `state_dict`.
    Whatever cannot stay compressed, or would not gain, is left to torch. `report` shows which is
    which, and `revert` undoes it.

    `memory` is the number of bytes that it may keep between calls. A call that needs no gradient
    then computes only the positions that have changed since the most similar earlier input.

    A `tolerance` needs a memory, and makes results approximate. A position of the input or of a
    feature map then counts as changed only if it has moved by that share of its map's spread.
    `try_tolerances` helps to choose one.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}")
    if isinstance(model, torch.jit.ScriptModule):
        raise TypeError("accelerate cannot see inside TorchScript; give it the eager model")
    budget = checked_budget(memory)
    tolerance = checked_tolerance(tolerance, budget)
    acceleration = Acceleration(Memory(budget, tolerance) if budget else None)
    acceleration.workspace.note_model(model)
    _holding_convolutions(model, holds := dict[nn.Module, bool]())
    for module, holds_one in holds.items():
        _mark(module, acceleration if holds_one or module is model else None)
    return model


def undo(model: nn.Module) -> None:
    for module in model.modules():
        _mark(module, None)


def is_accelerated(module: nn.Module) -> bool:
    return MARK in vars(module)


def memory_of(module: nn.Module) -> Memory | None:
    return vars(module)[MARK].memory if is_accelerated(module) else None


def forget_workloads(model: nn.Module) -> None:
    """Its next call is then recorded, however light the last one was."""
    vars(model)[MARK].latest.clear()


@contextlib.contextmanager
def accelerated(model: nn.Module, rehearsing: bool = False) -> Iterator[None]:
    """For a while, whether or not it is: with no memory, or if `rehearsing` with a copy of it."""
    before = {module: vars(module).get(MARK) for module in model.modules()}
    try:
        remembering = {own for own in before.values() if rehearsing and own and own.memory}
        copies = {own: Acceleration(own.memory.rehearsal()) for own in remembering}
        accelerate(model)
        for module, own in before.items():
            if own in copies:
                _mark(module, copies[own])
        yield
    finally:
        for module, own in before.items():
            _mark(module, own)


def restore(
    make: Callable[..., nn.Module], arguments: tuple[Any, ...], memory: Memory | None = None
) -> nn.Module:
    """Pickles of formats 2 to 4 name this function, for each accelerated module."""
    module = make(*arguments)
    _mark(module, Acceleration(memory))
    return module


def new_module(kind: type[nn.Module], *arguments: Any) -> nn.Module:
    """Pickles of format 4 name this function."""
    if not issubclass(kind, nn.Module):
        raise TypeError(f"{kind} is not an nn.Module")
    return kind.__new__(kind, *arguments)


Acceleration.__module__ = Memory.__module__ = __name__  # where pickles look for them
# These only call what torch's restricted loader is allowed to call anyway.
torch.serialization.add_safe_globals([restore, new_module, Acceleration, Memory])
