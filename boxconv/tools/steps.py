"""`report`'s account of an accelerated pass: what stayed compressed, and why not the rest."""

import contextlib
import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor, nn

from ..palette import ledger
from .tables import format_table


@dataclass(frozen=True)
class StepReport:
    """An operation, with the activations, norms and the like that follow on the same ids."""

    name: str  # of the innermost module
    operations: tuple[str, ...]
    seconds: float
    distinct: float | None  # entries per position, if the result is compressed
    reason: str | None  # why torch did it
    expanded: bool  # whether a compressed map had to be, for that
    ids: Tensor | None = field(compare=False, repr=False)


@contextlib.contextmanager
def _module_names(model: nn.Module) -> Iterator[list[str]]:
    """A stack, with the running module's name last."""
    names = [""]

    def leave(*_: object) -> None:
        names.pop()

    with contextlib.ExitStack() as hooks:
        for name, module in model.named_modules():
            if not isinstance(module, torch.jit.ScriptModule):  # which takes no hooks

                def enter(*_: object, name: str = name) -> None:
                    names.append(name)

                hooks.enter_context(module.register_forward_pre_hook(enter, prepend=True))
                hooks.enter_context(module.register_forward_hook(leave, always_call=True))
        yield names


def trace(model: nn.Module, forward: Callable[[], object]) -> tuple[StepReport, ...]:
    """Of an accelerated model."""
    rows: list[StepReport] = []
    thread = threading.get_ident()

    def log(step: ledger.Step) -> None:
        if threading.get_ident() != thread:
            return
        same_ids = rows and step.ids is not None and step.ids is rows[-1].ids
        if same_ids and "conv" not in step.operation:
            operations, seconds = (*rows[-1].operations, step.operation), rows[-1].seconds
            rows[-1] = replace(rows[-1], operations=operations, seconds=seconds + step.seconds)
            return
        distinct = None if step.ids is None else step.entries / step.ids.numel()
        outcome = distinct, step.reason, step.expanded, step.ids
        rows.append(StepReport(names[-1], (step.operation,), step.seconds, *outcome))

    with _module_names(model) as names, ledger.logging(log):
        forward()
    return tuple(rows)


def _cells(indices: list[int], steps: Sequence[StepReport]) -> tuple[str, ...]:
    first, last = steps[indices[0]], steps[indices[-1]]
    place, name = str(indices[0]), first.name or "(model)"
    if len(indices) > 1:
        place, name = f"{place}-{indices[-1]}", f"{name} to {last.name or '(model)'}"
    operations = list(dict.fromkeys(o for i in indices for o in steps[i].operations))
    return (
        place,
        name,
        ", ".join(operations[:4] + ["..."] * (len(operations) > 4)),
        "" if first.distinct is None else f"{first.distinct:.1%}",
        f"{sum(steps[i].seconds for i in indices) * 1e3:.2f}",
        f"{'expanded' if first.expanded else 'dense'}: {first.reason}" if first.reason else "",
    )


def format_steps(steps: Sequence[StepReport]) -> str:
    """Neighbours that ran dense for the same reason share a row."""

    def kind(i: int) -> object:
        return steps[i].reason if steps[i].reason and not steps[i].expanded else i

    groups = itertools.groupby(range(len(steps)), kind)
    header = "step", "layer", "operations", "distinct", "ms", "why not compressed"
    return format_table(header, (_cells(list(indices), steps) for _, indices in groups))
