"""Turns ops into nodes. They are pending until pixels are needed, unless they must run at once."""

import threading
from collections.abc import Callable, Hashable, Sequence
from types import SimpleNamespace
from typing import Any

import torch
from torch import nn

from ... import internals
from .. import costs, inference, profiling, training
from ..graph import Node, nobody
from ..ids import Fallback
from ..kernels import TABLE_TYPES
from ..memory.frames import Checkout
from ..memory.updating import enter_with_memory
from ..op import Argument, Op
from ..plan import plan_for
from ..run import run_steps
from ..step import Steps
from ..workspace import NO_OPERANDS, Operands, Workspace, fingerprint_of, in_arena
from .unwatched import run_unwatched

Given = Sequence[Any]  # a call's tensors
CONVOLUTION_LAYERS = nn.Conv2d, nn.ConvTranspose2d


class Recorder:
    """All that it does to values goes through a few methods, which a `Capture` extends."""

    def __init__(
        self, own: Workspace, module: Any, inputs: Given, state: Given = (), owner: Hashable = None
    ) -> None:
        """`state` has weights that are not the module's. Each `owner` has frames of its own."""
        self.workspace, self.module, self._inputs = own, module, inputs
        self._other_state, self._owner = state, owner
        self.lock = threading.RLock()  # a model may hand a map to another thread
        self.pending: list[Node] = []
        self.workload = costs.Workload()
        self.has_expanded = False  # whether torch has been given any map's values
        self._copied_bytes = self._operand_bytes = 0  # that the pending nodes hold
        self._tolerated_sources = 0
        self._state: bytes | None = None
        self._learns = False  # whether the op that runs at once needs a gradient

    @property
    def is_full(self) -> bool:
        """Whether the pending nodes are so many, or hold so many weights, that they should run."""
        is_long = len(self.pending) >= costs.MOST_PENDING_NODES
        return is_long or self._operand_bytes > self.workspace.room

    def end(self) -> None:
        self.module, self._inputs, self._other_state = None, (), ()
        self.workspace.end_call()

    def flush(self) -> None:
        """Runs all pending nodes. If it is interrupted, a second call does the rest."""
        with self.lock:
            if self.pending:
                with torch.no_grad():
                    run_unwatched(self.run_plan, *plan_for(self.pending))
                self._clear()

    def run_plan(self, nodes: Sequence[Node], plan: Steps, at_once: bool = False) -> None:
        operands = tuple([node.operands for node in nodes])
        if at_once or profiling.listeners:  # the user's own operands and records are not cached
            records = [node.record for node in nodes] if profiling.listeners else ()
            steps = [step.prepared(operands, records) for step in plan]
        else:
            steps = self.workspace.steps_of(plan, operands)
        in_arena(self.workspace.arena, run_steps, steps, nodes, at_once and self._learns)

    def _clear(self) -> None:
        done, self.pending, self._copied_bytes, self._operand_bytes = self.pending, [], 0, 0
        for node in done:
            node.inputs, node.operands = (), NO_OPERANDS

    def record(self, op: Any, given: Given, memory: Checkout | None, at_once: bool = False) -> Node:
        """Hold `lock`. `memory` is that of the module which is running.

        An op that runs `at_once` gets the user's own operands, and any other a copy.
        """
        operands = NO_OPERANDS
        if op.operands and at_once:
            operands = Operands([x and given[x.index] for x in op.operands])
        elif op.operands:
            operands = self.copy_operands(op, given)
            self._operand_bytes += operands.nbytes
        if self._operand_bytes > self.workspace.room and self.module is not None:
            self.workspace.note_model(self.module)  # which may have grown since `accelerate`
        inputs, keeper = [], memory
        for value in op.inputs:
            if type(value) is Argument:
                node = given[value.index]._boxconv.node
                node.is_private = False
                if at_once:
                    _make_fit_to_save(node)
            elif value.is_source:
                x = given[value.operands[0].index]
                node = self._enter(value, x, memory, operands, at_once)
            else:
                node = self.record(value, given, memory, at_once)
            if node.checkout is not memory:
                keeper = None
            inputs.append(node)
        is_lost = keeper is not memory and any([node.checkout is memory for node in inputs])
        # Nothing after an unkept result is kept. As pixels, it enters the memory again.
        if is_lost and memory is not None and memory.tolerance:
            raise Fallback("a memory cannot keep it")
        node = Node(op, inputs, operands, keeper)
        if profiling.listeners:
            node.record = profiling.current()
        self.pending.append(node)
        return node

    def run_at_once(self, op: Op, given: Given, learns: bool) -> Node:
        """On the user's own operands, so that gradients reach them, and side effects too."""
        self.flush()
        try:
            self._learns = learns
            node = self.record(op, given, None, at_once=True)
            self.run_plan(*plan_for(self.pending, fuses=False), at_once=True)
        finally:
            self._learns = False
            self._clear()
        return node

    def _enter(self, source: Any, x: Any, memory: Any, reader: Operands, at_once: bool) -> Node:
        """`reader` has the operands of the op that reads it."""
        if self._copied_bytes > costs.MOST_PENDING_BYTES and not at_once:
            self.flush()
        memory = memory if source.dtype in TABLE_TYPES else None
        needs_repeats = not (source.pays_to_copy or memory or at_once)
        if needs_repeats and (why := self.ask(source.search.refusal, x)):
            raise Fallback(f"so light a layer would not repay a copy, and {why}")
        node = self.new_source(source, x, memory, reader)
        self.workload.copies += source.layout.numel()
        self._copied_bytes += node.palette.table.nbytes + 4 * source.positions
        return node

    def copy_operands(self, op: Op, given: Given) -> Operands:
        return self.workspace.copy_of(op, [given[i] for i in op.operand_indices])

    def ask(self, question: Callable[..., Any], *args: Any) -> Any:
        """For a choice that goes by values, and only changes the speed."""
        return question(*args)

    def do(self, work: Callable[..., Any], *args: Any) -> Any:
        """For making a plain tensor of nodes and tensors."""
        return work(*args)

    def fill(self, placeholder: Any, pixels: Any) -> None:
        placeholder.data = pixels

    def new_source(self, source: Any, x: Any, memory: Any, reader: Operands) -> Node:
        node, planes = Node(source, (), NO_OPERANDS, memory), source.planes(x)
        if memory is None:
            enter = training.enter if self._learns else inference.enter
            node.palette = in_arena(self.workspace.arena, enter, source, planes)
        else:
            origin = self._next_origin(x) if memory.tolerance else None
            kind = source, reader.fingerprint, origin, self._owner
            in_arena(self.workspace.arena, enter_with_memory, node, planes, kind)
        return node

    def _next_origin(self, x: Any) -> tuple[int, bytes]:
        """With a tolerance, a source is compared only with earlier ones of the same origin.

        That is its place in the call, and a hash of the parameters and buffers that torch may have
        made it from. So a change to those is never tolerated.
        """
        place, self._tolerated_sources = self._tolerated_sources, self._tolerated_sources + 1
        # No such layer writes to an argument of the call, and their weights take long to hash.
        if any([x is own for own in self._inputs]):
            return place, self._hash_state(but=(*CONVOLUTION_LAYERS, nn.BatchNorm2d))
        self._state = self._state or self._hash_state(but=())
        return place, self._state

    def _hash_state(self, but: tuple[type, ...]) -> bytes:
        own = [] if self.module is None else internals.state_of(self.module, but)
        return fingerprint_of([*own, *self._other_state])

    def plain_result(self, node: Node) -> Any:
        """Of an op that has `then`, whose node the caller alone holds."""
        node.holder = lambda: SimpleNamespace(node=node)  # live, though it has no placeholder
        self.flush()
        node.holder, self.has_expanded = nobody, True
        return self.do(lambda own: own.op.then(own.palette.table), node)


def _make_fit_to_save(node: Node) -> None:
    """A result may share its table, and autograd may save that. A memory would overwrite it."""
    node.palette = node.palette.trimmed()
    if node.kept is not None or (torch.is_grad_enabled() and node.palette.table.is_inference()):
        node.palette = node.palette.with_table(node.palette.table.clone())
        node.kept = node.checkout = None
