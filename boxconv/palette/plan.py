"""Turns pending nodes into steps: drops the dead ones, fuses, and says when each buffer is free."""

import functools
from collections.abc import Sequence

from . import costs
from .graph import Node
from .kernels import TABLE_TYPES
from .op import Op
from .step import Step

# A node's op and the slots of its inputs, or None and () if it is computed already. Then whether
# it is live, and whether a memory keeps it.
Entry = tuple[Op | None, tuple[int, ...], bool, bool]


def plan_for(pending: Sequence[Node]) -> tuple[list[Node], Sequence[Step]]:
    """The steps name nodes by their slots in the list, which has the pending ones' inputs too."""
    nodes: list[Node] = []
    slots: dict[Node, int] = {}
    entries: list[Entry] = []
    for node in pending:
        inputs = []
        for input in node.inputs:
            if (slot := slots.get(input)) is None:
                slot = slots[input] = len(nodes)
                nodes.append(input)
                entries.append((None, (), input.is_live, False))
            inputs.append(slot)
        if inputs:  # or else it ran, before an earlier attempt was interrupted
            slots[node] = len(nodes)
            nodes.append(node)
            entries.append((node.op, tuple(inputs), node.is_live, node.checkout is not None))
    return nodes, _plan(tuple(entries))


@functools.lru_cache(maxsize=256)
def _plan(entries: tuple[Entry, ...]) -> Sequence[Step]:
    readers = [0] * len(entries)
    for slot in reversed(range(len(entries))):
        _, inputs, is_live, _ = entries[slot]
        for input in inputs if is_live or readers[slot] else ():
            readers[input] += 1
    steps = _fused(entries, readers)
    last_reader = {input: step for step in steps for input in step.reads}
    for input, step in last_reader.items():
        if not entries[input][2]:
            step.frees.append(input)
    for step in steps:
        step.is_output = not readers[step.result]
    return steps


forget_plans = _plan.cache_clear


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
                steps.pop(input).add_follower(slot, op, *inputs[:i], *inputs[i + 1 :])
                break
        else:
            step, before = Step(slot, op, inputs), step_for_one_reader(inputs[0])
            if op.takes_parts and before and before.op.is_concatenation and not before.followers:
                step.take_parts_of(steps.pop(inputs[0]))
        steps[slot] = step
    return list(steps.values())


def _can_follow(op: Op, step: Step, is_kept: bool) -> bool:
    last = step.ops[-1]
    if not op.can_follow or last.dtype not in TABLE_TYPES:
        return False
    if op.is_pooling:  # a memory computes single positions, and needs each layer's own result
        return step.op.can_pool and not is_kept and not any(x.is_pooling for x in step.ops)
    is_worth_it = step.op.has_epilogue or last.channels >= costs.NARROWEST_EPILOGUE
    return is_worth_it and (op.shape, op.channels) == (last.shape, last.channels)
