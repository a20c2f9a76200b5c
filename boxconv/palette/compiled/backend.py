"""`torch.compile(model, backend="boxconv")`, which finds this by an entry point."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.fx.experimental.symbolic_shapes import free_symbols

from ... import internals
from ...layer.dispatch.modes import needs_gradient
from .. import profiling
from ..entry import fallback
from ..entry.module_calls import may_record
from ..entry.recording import Recorder
from ..entry.routing import RecordingPass
from ..entry.tensor import PLAIN_TYPES, is_image, make_plain
from ..memory.frames import Checkout
from ..ops import rule_for
from .capture import Capture
from .owners import Owner, memory_for, owner_of
from .pooling import PooledConvolution
from .program import Program, leaves_of
from .replay import Replay
from .translation import convolves, program_of, restore_checkpoints

_SYMBOLIC = Tensor, torch.SymInt, torch.SymFloat, torch.SymBool
_MOST_PROGRAMS = 64  # of one graph, each for other sizes


def compile_graph(
    module: fx.GraphModule, inputs: Sequence[Any], *, options: Any = None, mode: Any = None
) -> Callable[..., Any]:
    if mode is not None:
        raise ValueError(f"the boxconv backend has no mode, got mode={mode!r}")
    memory_for(options or {})  # which checks them
    restore_checkpoints(module)
    graph, nodes = CompiledGraph(module, inputs, options), module.graph.nodes
    if any(map(convolves, nodes)) and not any(map(internals.opens_dual_level, nodes)):
        return graph.run
    return graph.run_by_torch if options else module.forward


def _symbols(nodes: Iterable[fx.Node]) -> set[Any]:
    values = leaves_of([node.meta.get("example_value") for node in nodes])
    return set(free_symbols([x for x in values if isinstance(x, _SYMBOLIC)]))


def _reads_values(graph: fx.Graph) -> bool:
    """Whether a number or a size follows from a tensor's values, other than Dynamo's floats."""
    inputs = graph.find_nodes(op="placeholder")
    items = graph.find_nodes(op="call_method", target="item")
    if not all(internals.is_float_in_tensor(item.all_input_nodes[0]) for item in items):
        return True
    return not _symbols(graph.nodes) <= _symbols([*inputs, *items])


def _is_static(example: Any) -> bool:
    sizes = (*example.shape, *example.stride()) if torch.is_tensor(example) else [None]
    return all(type(size) is int for size in sizes)


class CompiledGraph:
    """The first call with each set of sizes is captured, and later ones replay that.

    What needs gradients is recorded at every call, as by `accelerate`.
    """

    def __init__(self, module: fx.GraphModule, inputs: Sequence[Any], options: Any) -> None:
        self._by_torch, self._source, self._options = module.forward, program_of(module), options
        self._programs: dict[Any, Program] = {}
        nodes = module.graph.find_nodes(op="placeholder")
        is_plain = all(type(x) in PLAIN_TYPES for x in inputs if isinstance(x, Tensor))
        self._may_replay = is_plain and not _reads_values(module.graph)
        self._numbers = [i for i, x in enumerate(nodes) if internals.is_float_in_tensor(x)]
        # Dynamo's guards hold the other inputs to one layout.
        self._varying = [
            i for i, x in enumerate(nodes) if not _is_static(x.meta.get("example_value"))
        ]
        self._state = [
            i
            for i, (node, x) in enumerate(zip(nodes, inputs, strict=True))
            if isinstance(x, nn.Parameter) or (torch.is_tensor(x) and "_buffers_" in node.name)
        ]

    def _owner(self, inputs: Sequence[Any]) -> Owner:
        return owner_of(self, [inputs[i] for i in self._state], self._options)

    def run_by_torch(self, *inputs: Any) -> Any:
        """For a graph with nothing for us to do. A tolerance still has to know its weights."""
        self._owner(inputs)
        return self._by_torch(*inputs)

    def run(self, *inputs: Any) -> Any:
        owner = self._owner(inputs)
        signature = self._may_replay and self._signature(owner, inputs)
        program = self._programs.get(signature)
        if program is not None and not (profiling.listeners or fallback.obstacle()):
            return self._replay(program, signature, owner, inputs)
        if not may_record(owner.workspace, owner.arguments):
            return self._by_torch(*inputs)
        tensors = [make_plain(x) for x in inputs if isinstance(x, Tensor)]
        captures = self._may_replay and program is None
        recorder: Any = _recorder(Capture if captures else Recorder, owner)
        current = RecordingPass(
            owner.module, owner, [*tensors, *owner.arguments, *owner.state], recorder
        )
        through = partial(_offer, current)
        if captures:
            recorder.begin(inputs)
            through = partial(recorder.call, through)
        outputs = current.run(lambda: self._source.run(inputs, partial(_fuse, current, through)))
        if captures:
            self._keep(signature, recorder.finish(outputs))
        return outputs

    def _keep(self, signature: Any, program: Program | None) -> None:
        if program is None:
            self._may_replay = False
            return
        for old in list(self._programs)[: 1 - _MOST_PROGRAMS]:
            self._programs.pop(old, None)
        self._programs[signature] = program

    def _signature(self, owner: Owner, inputs: Sequence[Any]) -> tuple[Any, ...]:
        """All that a capture depends on, and that Dynamo's guards leave open."""
        varying, memory = [inputs[i] for i in self._varying], owner.memory
        learns = memory and torch.is_grad_enabled()
        learns = learns and needs_gradient(
            *owner.module.parameters(), *owner.arguments, *owner.state
        )
        return (
            *[(x.shape, x.stride()) if isinstance(x, Tensor) else x for x in varying],
            *[repr(inputs[i].item()) for i in self._numbers],
            memory and (memory.tolerance > 0, learns),
            torch.is_inference_mode_enabled(),
        )

    def _replay(self, program: Program, signature: Any, owner: Owner, inputs: Any) -> Any:
        checkout = None if owner.memory is None else Checkout(owner.memory)
        replay = Replay(_recorder(Recorder, owner), checkout)
        try:
            outputs = program.run((replay, *inputs))
            if checkout is not None:
                checkout.close()
        finally:
            replay.recorder.end()
        if replay.is_outdated:
            self._programs.pop(signature, None)
        return outputs


def _recorder(kind: type[Recorder], owner: Owner) -> Recorder:
    return kind(owner.workspace, owner.module, owner.arguments, owner.state, owner.name)


def _fuse(current: Any, through: Callable[..., Any], func: Any, args: Any, kwargs: Any) -> Any:
    if type(func) is PooledConvolution:
        return func.run(current, through, args, kwargs)
    return through(func, args, kwargs)


def _offer(current: Any, func: Any, args: Any, kwargs: Any) -> Any:
    """A plain tensor never asks the pass, so this hands it each convolution."""
    rule = rule_for(func)
    if rule is not None and rule.enters and args and is_image(args[0]):
        return current.call(func, args, kwargs)
    return func(*args, **kwargs)
