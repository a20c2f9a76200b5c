"""What a captured program calls in place of recording: it only binds weights and buffers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..entry.recording import Recorder
from ..entry.unwatched import run_unwatched
from ..graph import Node
from ..memory.frames import Checkout
from ..op import Op
from ..run import run_steps
from ..step import Steps
from ..workspace import NO_OPERANDS, in_arena


@dataclass(eq=False)
class Plan:
    """The steps of one flush, and where its nodes come from."""

    steps: Steps
    operands: list[int]  # for each slot, an index in `Replay.operands`
    inputs: list[int]  # the slots that were computed before
    results: list[tuple[int, Op, bool]]  # of its steps: the slot, its op, and whether it is kept
    live: list[int]  # the slots that are needed afterwards


class Replay:
    """One call's state, which is its program's first input."""

    def __init__(self, recorder: Recorder, checkout: Checkout | None) -> None:
        self.recorder, self.checkout = recorder, checkout
        self.operands = [NO_OPERANDS]  # and then those of each op, in the order of the calls
        self.is_outdated = False  # whether a capture of this call would have taken another way

    def copy_operands(self, *tensors: Tensor, ops: tuple[Op, ...]) -> None:
        self.operands += self.recorder.workspace.copies_of(ops, tensors)

    def enter(self, x: Tensor, *, source: Op, is_kept: bool, reader: int) -> Node:
        memory = self.checkout if is_kept else None
        return run_unwatched(self.recorder.new_source, source, x, memory, self.operands[reader])

    def expect(self, *args: Any, question: Callable[..., Any], answer: bool) -> None:
        self.is_outdated |= bool(question(*args)) != answer

    def run(self, *inputs: Node, plan: Plan) -> list[Node]:
        workspace = self.recorder.workspace
        operands = tuple(map(self.operands.__getitem__, plan.operands))
        nodes: list[Any] = [None] * len(operands)
        for slot, node in zip(plan.inputs, inputs, strict=True):
            nodes[slot], node.is_private = node, False
        for slot, op, is_kept in plan.results:
            nodes[slot] = Node(op, (), NO_OPERANDS, self.checkout if is_kept else None)
        steps = workspace.steps_of(plan.steps, operands)
        run_unwatched(in_arena, workspace.arena, run_steps, steps, nodes)
        return [nodes[slot] for slot in plan.live]
