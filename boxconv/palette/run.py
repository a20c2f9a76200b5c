"""The one loop that runs a plan."""

from collections.abc import Sequence

from . import profiling, workspace
from .graph import Node
from .memory.updating import run_with_memory
from .plan import plan_for
from .step import Step
from .workspace import NO_OPERANDS


def run_pending(pending: Sequence[Node]) -> None:
    """Gives each live node its palette. If it is interrupted, a second call does the rest."""
    nodes, steps = plan_for(pending)
    for step in steps:
        record = nodes[step.first].record
        if record is None:
            _run_step(step, nodes)
        else:
            profiling.charge(record, _run_step, step, nodes)
            _note_results([nodes[slot] for slot in step.members])
        for slot in reversed(step.members):  # its result first, in case this is interrupted
            node = nodes[slot]
            node.inputs, node.operands = (), NO_OPERANDS
        for slot in step.frees:
            nodes[slot].palette = None


def _run_step(step: Step, nodes: Sequence[Node]) -> None:
    result = nodes[step.result]
    if result.checkout is not None:
        run_with_memory(step, nodes)
    elif step.is_output and result.op.is_channels_last and _fills_a_table(step):
        # The table is laid out as the user's tensor will be, so it may as well become that tensor.
        arena = workspace.thread.arena
        try:
            workspace.thread.arena = None
            result.palette = step.run(nodes)
        finally:
            workspace.thread.arena = arena
        result.is_private = not step.shares_table(nodes, result.palette)
    elif step.op.only_copies and any([nodes[slot].kept for slot in step.reads]):
        result.palette = step.unshared(nodes, step.run(nodes))
    else:
        result.palette = step.run(nodes)


def _fills_a_table(step: Step) -> bool:
    """Whether its kernel writes a new table, where a crop or a clone hands on its input's."""
    return step.op.is_concatenation or not step.op.only_copies


def _note_results(members: Sequence[Node]) -> None:
    for node in members:
        if node.record is not None and (node.record.result is None or node is members[-1]):
            node.record.result = members[-1].palette.ids
