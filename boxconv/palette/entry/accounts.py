"""Tells the ledger's listeners of a step."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from .. import ledger
from ..ledger import Step
from ..rules import Rule
from .tensor import STATE, is_compressed, tensors_in


def logged(take: Callable[..., Any], rule: Rule | None, func: Any, args: Any, kwargs: Any) -> Any:
    """`take` takes the step, and gives its result and why torch gave that."""
    step, tensors = Step(_name_of(func)), tensors_in(args, kwargs)
    meets_a_map, convolves = any(map(is_compressed, tensors)), rule is not None and rule.enters
    result, step.reason = ledger.charge(step, take, rule, func, args, kwargs)
    if meets_a_map or convolves:
        step.expanded = step.reason is not None and meets_a_map
        _describe(step, tensors if convolves else [], tensors_in([result], {}))
        for listener in list(ledger.listeners):
            listener(step)
    return result


def _name_of(func: Any) -> str:
    name = getattr(func, "__name__", str(func))
    if name in ("__get__", "__set__"):
        name = getattr(func.__self__, "__name__", name)
    return name.partition(".")[0].strip("_")


def _describe(step: Step, convolved: list[Tensor], results: list[Tensor]) -> None:
    state = vars(results[0]).get(STATE) if results else None
    if state is not None and state.map is not None:
        ids = state.map.palette.ids
        step.ids, step.entries, step.unnumbered = ids.grid, ids.count, ids.reason
    if len(convolved) > 1 and results[0].dim() == 4:
        input, weight = convolved[:2]
        transposed = "transpose" in step.operation or len(weight) != results[0].shape[1]
        positions = (input if transposed else results[0]).shape
        step.work = weight.numel() * positions[0] * positions[2] * positions[3]
        step.work_left += step.work if step.reason else 0
