"""Records a call as `accelerate` does, and writes all that was done into a program."""

import copy
import operator
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor
from torch.fx.node import map_aggregate

from ..entry.recording import Given, Recorder
from ..entry.tensor import is_compressed
from ..entry.unwatched import run_unwatched
from ..graph import Node
from ..op import Op
from ..step import Steps
from ..workspace import Operands
from .program import Nest, Program, Register, leaves_of
from .replay import Plan, Replay

_REPLAY = Register(0)


class Capture(Recorder):
    """Operations on maps leave no call in the program, only the plans that they ended in."""

    def begin(self, inputs: Sequence[Any]) -> None:
        self.program = Program(1 + len(inputs))
        self.can_replay = True  # unless something was done that the program lacks
        self._registers: dict[int, tuple[weakref.ref[Any], Register]] = {}  # by identity
        self._operand_indices: dict[Operands, int] = {}  # as in `Replay.operands`
        self._uncopied: list[tuple[Op, list[Any]]] = []
        for i, value in enumerate(inputs, 1):
            self._name(value, Register(i))

    def _name(self, value: Any, register: Register) -> None:
        if isinstance(value, list | tuple):
            for i, item in enumerate(value):
                if not isinstance(item, int):
                    self._name(item, self.program.add(operator.getitem, register, i))
        elif type(value).__weakrefoffset__:  # or else it is a number or the like, and a constant
            self._registers[id(value)] = weakref.ref(value), register

    def _register_of(self, value: Any) -> Register | None:
        found = self._registers.get(id(value))
        return found[1] if found is not None and found[0]() is value else None

    def _in_program(self, value: Any) -> Any:
        if is_compressed(value):  # the call left it so, and thus read only its shape and dtype
            return torch.empty((), dtype=value.dtype, device="cpu").expand(value.shape)
        register = self._register_of(value)
        self.can_replay &= register is not None or not isinstance(value, Tensor | Node)
        return value if register is None else register

    def _add(self, result: Any, func: Any, *args: Any, **kwargs: Any) -> None:
        """Operands are copied before the next call, which might overwrite them."""
        if self._uncopied:
            ops, tensors = zip(*self._uncopied, strict=True)
            self.program.add(partial(Replay.copy_operands, ops=ops), _REPLAY, *chain(*tensors))
            self._uncopied = []
        args, kwargs = map_aggregate((args, kwargs), self._in_program)
        self._name(result, self.program.add(func, *args, **kwargs))

    def call(self, through: Callable[..., Any], func: Any, args: Any, kwargs: Any) -> Any:
        """Makes one of the graph's calls `through` the pass, and adds it if torch had to run it."""
        start, result = len(self.program.values), through(func, args, kwargs)
        given, results = leaves_of((args, kwargs)), leaves_of(result)
        tensors = [x for x in results if isinstance(x, Tensor)]
        if any([x.requires_grad and not x.is_leaf and x.dim() == 4 for x in tensors]):
            self.can_replay = False  # in training, each call's values decide which maps are tables
        is_ours = any(map(is_compressed, results)) or (
            (self._register_of(result) or 0) >= start and not any(result is x for x in given)
        )
        describes_a_map = any(map(is_compressed, given)) and not tensors
        if not (is_ours or describes_a_map or type(func) is Nest):
            self._add(result, func, *args, **kwargs)
        return result

    def finish(self, outputs: Any) -> Program | None:
        self.program.end(map_aggregate(outputs, self._in_program))
        return self.program if self.can_replay else None

    def copy_operands(self, op: Op, given: Given) -> Operands:
        # Ops with equal operands share one copy now, but need not in a later call.
        operands = copy.copy(super().copy_operands(op, given))
        self._uncopied.append((op, [self._in_program(given[i]) for i in op.operand_indices]))
        self._operand_indices[operands] = len(self._operand_indices) + 1
        return operands

    def new_source(self, source: Any, x: Any, memory: Any, reader: Operands) -> Node:
        node, index = (
            super().new_source(source, x, memory, reader),
            self._operand_indices.get(reader, 0),
        )
        enter = partial(Replay.enter, source=source, is_kept=memory is not None, reader=index)
        self._add(node, enter, _REPLAY, x)
        return node

    def run_at_once(self, op: Op, given: Given, learns: bool) -> Node:
        self.can_replay = False
        return super().run_at_once(op, given, learns)

    def run_plan(self, nodes: Sequence[Node], plan: Steps, at_once: bool = False) -> None:
        ends, made = [step.result for step in plan], {s for step in plan for s in step.members}
        inputs = sorted({slot for step in plan for slot in step.reads} - made)
        operands = [self._operand_indices.get(node.operands, 0) for node in nodes]
        results = [(slot, nodes[slot].op, nodes[slot].checkout is not None) for slot in ends]
        super().run_plan(nodes, plan, at_once)
        live = [slot for slot in ends if nodes[slot].palette is not None]
        run = partial(Replay.run, plan=Plan(plan, operands, inputs, results, live))
        self._add([nodes[slot] for slot in live], run, _REPLAY, *[nodes[slot] for slot in inputs])

    def ask(self, question: Callable[..., Any], *args: Any) -> Any:
        answer = question(*args)
        self._add(
            None, partial(Replay.expect, question=question, answer=bool(answer)), _REPLAY, *args
        )
        return answer

    def do(self, work: Callable[..., Any], *args: Any) -> Any:
        self._add(result := work(*args), partial(run_unwatched, work), *args)
        return result

    def fill(self, placeholder: Tensor, pixels: Tensor) -> None:
        super().fill(placeholder, pixels)
        self._add(placeholder, partial(run_unwatched, Tensor.detach), pixels)
