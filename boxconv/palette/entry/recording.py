"""Turns ops into nodes. They are pending until pixels are needed, unless they must run at once."""

import threading
from collections.abc import Sequence
from typing import Any

import torch

from .. import costs, profiling, workspace
from ..graph import Node, nobody
from ..ids import Fallback
from ..kernels import TABLE_TYPES
from ..memory.frames import Checkout
from ..memory.updating import enter_with_memory
from ..op import Argument, Op, Value
from ..palette import Palette
from ..run import run_pending
from ..workspace import NO_OPERANDS, Operands, Workspace
from . import lineage
from .tensor import LazyTensor
from .unwatched import run_unwatched

Given = Sequence[Any]  # a call's tensors


def _original(tensor: Any) -> Any:
    """Of a plain tensor: the caller's own, if this is the pass's alias of it."""
    original = tensor._boxconv.original if type(tensor) is LazyTensor else None
    return tensor if original is None else original


class _Holder:
    """Keeps a node live that no placeholder stands for."""

    def __init__(self, node: Node) -> None:
        self.node = node

    def __call__(self) -> "_Holder":
        return self


class Recorder:
    def __init__(self, own: Workspace) -> None:
        self.workspace = own
        self.lock = threading.RLock()  # a model may hand a map to another thread
        self.pending: list[Node] = []
        self._copied_bytes = 0  # of the sources that they read
        # The lineage of all that may have reached any tensor without our seeing how: what torch
        # wrote in place, which a view shares, and what went to code that we do not watch.
        self.unseen: int | None = None

    def lose_sight_of(self, origin: int) -> None:
        self.unseen = lineage.after(origin, self.unseen)

    def flush(self) -> None:
        """Runs all pending nodes."""
        with self.lock:
            if self.pending:
                with torch.no_grad():
                    run_unwatched(self._in_arena, run_pending, self.pending)
                self.pending, self._copied_bytes = [], 0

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
        # An unkept result has no lineage, so a tolerance could not tell what had changed it.
        if is_lost and memory is not None and memory.tolerance:
            raise Fallback("a memory cannot keep it")
        node = Node(op, inputs, operands, keeper)
        if profiling.listeners:
            node.record = profiling.current()
        self.pending.append(node)
        return node

    def _enter(self, source: Any, x: Any, memory: Any, reader: Operands) -> Node:
        """`reader` has the operands of the op that reads it."""
        origin = x._boxconv.lineage if type(x) is LazyTensor else None
        x = _original(x)
        if self._copied_bytes > costs.MOST_PENDING_BYTES:
            self.flush()
        if source.dtype not in TABLE_TYPES:
            memory = None
        if memory is not None and memory.tolerance:
            if origin is None:
                is_input = source.is_input and not isinstance(x, torch.nn.Parameter)
                origin = lineage.INPUT if is_input else lineage.of_constant(x)
            origin = lineage.after(origin, self.unseen)
        node, planes = Node(source, (), NO_OPERANDS, memory), source.planes(x)
        if memory is None or origin == lineage.UNKNOWN:
            node.palette = self._in_arena(source.compress, planes, False, True)
        else:
            self._in_arena(enter_with_memory, node, planes, (source, reader.fingerprint, origin))
        self._copied_bytes += node.palette.table.nbytes + 4 * source.positions
        return node

    def computed(self, node: Node) -> Palette:
        """For a node that the caller alone holds."""
        node.holder = _Holder(node)
        self.flush()
        node.holder = nobody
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
        tensors = [None if x is None else _original(given[x.index]) for x in op.operands]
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
