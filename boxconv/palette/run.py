"""The one loop that runs a plan."""

from collections.abc import Sequence

from . import inference, profiling, training, workspace
from .graph import Node
from .memory.updating import run_with_memory, unshared
from .step import Step


def run_steps(steps: Sequence[Step], nodes: Sequence[Node], learns: bool = False) -> None:
    """Gives each prepared step's node its palette. If it `learns`, gradients pass through."""
    for step in steps:
        if step.records and step.records[0]:
            profiling.charge(step.records[0], _run_step, step, nodes, learns)
            for record in filter(None, step.records):
                if record.result is None or record is step.records[-1]:
                    record.result = nodes[step.result].palette.ids
        else:
            _run_step(step, nodes, learns)
        for slot in step.frees:
            nodes[slot].palette = None


def _run_step(step: Step, nodes: Sequence[Node], learns: bool) -> None:
    result = nodes[step.result]
    if result.checkout is not None:
        return run_with_memory(step, nodes)
    if learns and training.needs_gradient(step, nodes):
        result.palette = training.result_of(step, nodes)
        return
    output = inference.output_of(step, nodes)
    if step.is_output and result.op.is_channels_last and not step.may_share:
        # The table is laid out as the user's tensor will be, so it may as well become that tensor.
        palette = unshared(workspace.in_arena(None, output.palette), step, nodes)
        result.is_private = palette.table.untyped_storage().resizable()
    else:
        palette = output.palette()
        if step.may_share and any([nodes[slot].kept for slot in step.reads]):
            palette = unshared(palette, step, nodes)
    has_history = palette.table.requires_grad
    result.palette = palette.with_table(palette.table.detach()) if has_history else palette
