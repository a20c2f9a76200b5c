"""Turns ops into nodes. They are pending until pixels are needed, unless they must run at once."""

import threading
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import torch
from torch import nn

from ... import internals
from .. import costs, profiling, workspace
from ..graph import Node, nobody
from ..ids import Fallback
from ..kernels import TABLE_TYPES
from ..memory.frames import Checkout
from ..memory.updating import enter_with_memory
from ..op import Argument, Op, Value
from ..palette import Palette
from ..run import run_pending
from ..workspace import NO_OPERANDS, Operands, Workspace, fingerprint_of
from .unwatched import run_unwatched

Given = Sequence[Any]  # a call's tensors
CONVOLUTION_LAYERS = nn.Conv2d, nn.ConvTranspose2d


class Recorder:
    def __init__(self, own: Workspace, module: nn.Module | None, inputs: Given) -> None:
        self.workspace, self.module, self._inputs = own, module, inputs
        self.lock = threading.RLock()  # a model may hand a map to another thread
        self.pending: list[Node] = []
        self.workload = costs.Workload()
        self.has_expanded = False  # whether torch has been given any map's values
        self._copied_bytes = self._operand_bytes = 0  # that the pending nodes hold
        self._tolerated_sources = 0
        self._state: bytes | None = None

    @property
    def is_full(self) -> bool:
        """Whether the pending nodes are so many, or hold so many weights, that they should run."""
        is_long = len(self.pending) >= costs.MOST_PENDING_NODES
        return is_long or self._operand_bytes > self.workspace.room

    def end(self) -> None:
        self.module, self._inputs = None, ()
        self.workspace.end_call()

    def flush(self) -> None:
        """Runs all pending nodes."""
        with self.lock:
            if self.pending:
                with torch.no_grad():
                    run_unwatched(self._in_arena, run_pending, self.pending)
                self.pending, self._copied_bytes, self._operand_bytes = [], 0, 0

    def _in_arena(self, work: Any, *args: Any) -> Any:
        outer = workspace.thread.arena
        try:
            workspace.thread.arena = self.workspace.arena
            return work(*args)
        finally:
            workspace.thread.arena = outer

    def record(self, op: Any, given: Given, memory: Checkout | None) -> Node:
        """Without gradients. `memory` is that of the module which is running. Hold `lock`."""
        operands = self.workspace.copy_of(op, given) if op.operands else NO_OPERANDS
        self._operand_bytes += operands.nbytes
        if self._operand_bytes > self.workspace.room and self.module is not None:
            self.workspace.note_model(self.module)  # which may have grown since `accelerate`
        inputs, keeper = [], memory
        for value in op.inputs:
            if type(value) is Argument:
                node = given[value.index]._boxconv.node
                node.is_private = False
            elif value.is_source:
                node = self._enter(value, given[value.operands[0].index], memory, operands)
            else:
                node = self.record(value, given, memory)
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

    def _enter(self, source: Any, x: Any, memory: Any, reader: Operands) -> Node:
        """`reader` has the operands of the op that reads it."""
        if self._copied_bytes > costs.MOST_PENDING_BYTES:
            self.flush()
        if source.dtype not in TABLE_TYPES:
            memory = None
        node, planes = Node(source, (), NO_OPERANDS, memory), source.planes(x)
        if memory is None:
            node.palette = self._in_arena(source.compress, planes, False, True)
        else:
            kind = source, reader.fingerprint, self._next_origin(x) if memory.tolerance else None
            self._in_arena(enter_with_memory, node, planes, kind)
        self.workload.copies += source.layout.numel()
        self._copied_bytes += node.palette.table.nbytes + 4 * source.positions
        return node

    def _next_origin(self, x: Any) -> tuple[int, bytes]:
        """With a tolerance, a source is compared only with earlier ones of the same origin.

        That is its place in the call, and a hash of the parameters and buffers that torch may have
        made it from. So a change to those is never tolerated.
        """
        place, self._tolerated_sources = self._tolerated_sources, self._tolerated_sources + 1
        # An argument of the call depends on no convolution's weights, which take long to hash.
        if any(x is own for own in self._inputs):
            return place, self._hash_state(lambda m: isinstance(m, CONVOLUTION_LAYERS))
        self._state = self._state or self._hash_state(lambda _: False)
        return place, self._state

    def _hash_state(self, is_left_out: Callable[[nn.Module], bool]) -> bytes:
        modules = [] if self.module is None else internals.all_parts(self.module)
        tensors = (internals.own_state(module) for module in modules if not is_left_out(module))
        return fingerprint_of([x for own in tensors for x in own if x is not None])

    def computed(self, node: Node) -> Palette:
        """For a node that the caller alone holds."""
        node.holder = lambda: SimpleNamespace(node=node)  # live, though it has no placeholder
        self.flush()
        node.holder, self.has_expanded = nobody, True
        return node.palette

    def run_at_once(self, op: Op, given: Given, learns: bool) -> Node:
        """On the user's own operands, so that gradients reach them, and side effects too."""
        self.flush()
        node = Node(op, (), NO_OPERANDS)
        node.palette = self._in_arena(self._evaluate, op, given, learns)
        if (record := profiling.current()) is not None:
            record.result = node.palette.ids
        return node

    def _evaluate(self, op: Any, given: Given, learns: bool) -> Palette:
        tensors = [None if x is None else given[x.index] for x in op.operands]
        if op.is_source:
            return op.compress(op.planes(tensors[0]), learns)
        inputs = [self._input(value, given, learns) for value in op.inputs]
        palette = op.run(inputs, Operands(tensors)).palette()
        if op.is_concatenation and learns:
            palette.parts = inputs
        if palette.table.requires_grad and not learns:
            palette = palette.with_table(palette.table.detach())
        return palette.trimmed()

    def _input(self, value: Value, given: Given, learns: bool) -> Palette:
        if not isinstance(value, Argument):
            return self._evaluate(value, given, learns)
        node = given[value.index]._boxconv.node
        node.palette, node.is_private = node.palette.trimmed(), False
        # The result may share the table, and autograd may save it. A memory would overwrite it.
        if node.kept is not None or (learns and node.palette.table.is_inference()):
            node.palette = node.palette.with_table(node.palette.table.clone())
            node.kept = node.checkout = None
        return node.palette
