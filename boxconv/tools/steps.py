"""`report`'s account of an accelerated pass: what stayed compressed, and why not the rest."""

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor, nn

from ..palette import profiling


@dataclass(frozen=True)
class StepReport:
    """An operation, with the activations, norms and the like that follow on the same ids."""

    name: str  # of the innermost module
    operations: tuple[str, ...]
    seconds: float
    distinct: float | None  # entries per position, if the result is a table
    reason: str | None  # why torch did it
    expanded: bool  # whether a compressed map had to be, for that
    ids: Tensor | None = field(compare=False, repr=False)
    work: int = 0  # the multiply-adds of its convolution, if that ran dense
    work_left: float = 0  # those of the entries that were computed
    ways: tuple[str, ...] = ()  # in which its products were made
    unnumbered: str | None = None  # why each position of the result has an entry of its own
    # With a memory: true at the positions that were computed anew.
    new: Tensor | None = field(default=None, compare=False, repr=False)


@contextlib.contextmanager
def _module_names(model: nn.Module) -> Iterator[list[str]]:
    """A stack, with the name of the module that this thread runs last. Others may run any."""
    names, thread = [""], threading.get_ident()

    def enter(name: str, *_: object) -> None:
        if threading.get_ident() == thread:
            names.append(name)

    def leave(*_: object) -> None:
        if threading.get_ident() == thread:
            names.pop()

    with contextlib.ExitStack() as hooks:
        for name, module in model.named_modules():
            if not isinstance(module, torch.jit.ScriptModule):  # which takes no hooks
                hook = partial(enter, name)
                hooks.enter_context(module.register_forward_pre_hook(hook, prepend=True))
                hooks.enter_context(module.register_forward_hook(leave, always_call=True))
        yield names


def _merged(name: str, steps: list[profiling.Record]) -> StepReport:
    first = steps[0]
    return StepReport(
        name,
        tuple(step.operation for step in steps),
        sum(step.seconds for step in steps),
        None if first.ids is None else first.entries / first.ids.numel(),
        first.reason,
        first.expanded,
        first.ids,
        sum(step.work for step in steps),
        sum(step.work_left for step in steps),
        tuple(dict.fromkeys(way for step in steps for way in step.ways)),
        first.unnumbered,
        first.new,
    )


def trace(model: nn.Module, forward: Callable[[], object]) -> tuple[StepReport, ...]:
    """Of an accelerated model."""
    recorded: list[tuple[str, profiling.Record]] = []
    thread = threading.get_ident()

    def note(record: profiling.Record) -> None:
        if threading.get_ident() == thread:
            recorded.append((names[-1], record))

    with _module_names(model) as names, profiling.listening(note):
        forward()
    # Only now are the records complete: a node runs when something needs its pixels.
    rows: list[tuple[str, list[profiling.Record]]] = []
    for name, record in recorded:
        if record.result is None and not (record.reason or record.work):
            continue  # it gave back its input, or nothing read its result
        if rows and record.result and record.result is rows[-1][1][0].result and not record.work:
            rows[-1][1].append(record)
        else:
            rows.append((name, [record]))
    return tuple(_merged(name, records) for name, records in rows)


def trace_compiled(forward: Callable[[], object]) -> tuple[StepReport, ...]:
    """Of a compiled model. The steps have no names, as compiled code misses new hooks."""
    return trace(nn.Module(), forward)


def takes_part(steps: Sequence[StepReport]) -> bool:
    """Whether our kernels computed any. If torch did everything, a gain is noise."""
    return any(step.distinct is not None or step.ways for step in steps)


def share_left(steps: Sequence[StepReport], work: int) -> float | None:
    """Of the whole model's `work`. What no step accounts for was done by torch, in full."""
    return 1 - sum(step.work - step.work_left for step in steps) / work if work else None
