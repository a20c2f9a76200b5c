"""Turns pending nodes into steps: drops the dead ones, fuses, and says when each buffer is free."""

import functools
from collections.abc import Sequence

from . import costs
from .graph import Node
from .kernels import TABLE_TYPES
from .op import Op
from .step import Step, Steps

# A node's op and the slots of its inputs, or None and () if it is computed already. Then whether
# it is live, and whether a memory keeps it.
Entry = tuple[Op | None, tuple[int, ...], bool, bool]


def plan_for(pending: Sequence[Node], fuses: bool = True) -> tuple[list[Node], Steps]:
    """The steps name nodes by their slots in the list, which has the pending ones' inputs too.

    Unless it `fuses`, all nodes count as live.
    """
    slots: dict[Node, int] = {}
    entries: list[Entry] = []
    for node in pending:
        if node.palette is not None:  # it ran, before an earlier attempt was interrupted
            continue
        for input in node.inputs:
            if input not in slots:
                slots[input] = len(entries)
                entries.append((None, (), input.is_live or not fuses, False))
        slots[node], inputs = len(entries), tuple([slots[input] for input in node.inputs])
        entries.append((node.op, inputs, node.is_live or not fuses, node.checkout is not None))
    return list(slots), _plan(tuple(entries))


@functools.lru_cache(maxsize=256)
def _plan(entries: tuple[Entry, ...]) -> Steps:
    readers = [0] * len(entries)
    for slot in reversed(range(len(entries))):
        _, inputs, is_live, _ = entries[slot]
        for input in inputs if is_live or readers[slot] else ():
            readers[input] += 1
    steps = _fused(entries, readers)
    last_reader = {input: step for step in steps for input in step.reads}
    widened = [_widened(step, entries) for step in steps]
    needs_test = {slot for slots in widened for slot in slots}
    for step, own in zip(steps, widened, strict=True):
        step.frees = tuple({i for i in step.reads if last_reader[i] is step and not entries[i][2]})
        step.is_output = not readers[step.result]
        step.may_share = step.op.only_copies and not step.op.is_concatenation
        only_copies = step.op.only_copies and all([op.only_copies for op, _ in step.followers])
        # A tolerance's test costs as much as a light layer, so make it only where changes spread.
        is_between = not (own or step.result in needs_test or entries[step.result][2])
        step.holds_nothing_back = step.is_output or only_copies or is_between
    return tuple(steps)


forget_plans = _plan.cache_clear


def _widened(step: Step, entries: Sequence[Entry]) -> list[int]:
    """The inputs whose changes may reach more positions of the step's result than their own."""
    shapes = [op.shape if (op := entries[slot][0]) else step.op.shape for slot in step.reads]
    broadcast = [slot for slot, own in zip(step.reads, shapes, strict=True) if own != step.op.shape]
    return broadcast + ([] if step.op.is_pointwise else list(step.inputs))


def _fused(entries: Sequence[Entry], readers: Sequence[int]) -> list[Step]:
    """A step runs where its last node was recorded, so all that it reads is there by then."""
    steps: dict[int, Step] = {}  # by their results, in order

    def step_for_one_reader(slot: int) -> Step | None:
        return steps.get(slot) if readers[slot] == 1 and not entries[slot][2] else None

    for slot, (op, inputs, is_live, is_kept) in enumerate(entries):
        if op is None or not (is_live or readers[slot]):
            continue
        for i, input in enumerate(inputs):
            step = step_for_one_reader(input)
            if step is not None and _can_follow(op, step, is_kept):
                others = inputs[:i] + inputs[i + 1 :]
                step.followers += ((op, others[0] if others else None),)
                step.members, step.reads = (*step.members, slot), step.reads + others
                steps[slot], step.result = steps.pop(input), slot
                break
        else:
            before = step_for_one_reader(inputs[0])
            if op.takes_parts and before and before.op.is_concatenation and not before.followers:
                inputs = steps.pop(inputs[0]).inputs
            steps[slot] = Step(op, inputs, (), (slot,), inputs, slot)
    return list(steps.values())


def _can_follow(op: Op, step: Step, is_kept: bool) -> bool:
    last = step.followers[-1][0] if step.followers else step.op
    if not op.can_follow or last.dtype not in TABLE_TYPES:
        return False
    if op.is_pooling:  # a memory computes single positions, and needs each layer's own result
        has_pooled = any(follower.is_pooling for follower, _ in step.followers)
        return step.op.can_pool and not is_kept and not has_pooled
    is_worth_it = step.op.has_epilogue or last.channels >= costs.NARROWEST_EPILOGUE
    return is_worth_it and (op.shape, op.channels) == (last.shape, last.channels)
