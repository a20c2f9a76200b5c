"""Turns Dynamo's graph into a program whose every call is one that a pass can take, or leave."""

import operator
from functools import partial
from types import BuiltinFunctionType
from typing import Any, cast

import torch.nn.functional as F
from torch import Tensor, fx
from torch.utils.checkpoint import checkpoint

from ...functional import boxlet_conv2d
from ...layer.backends.geometry import Geometry
from ...layer.dispatch import ops as operators
from ..entry import passes
from ..entry.tensor import make_plain
from ..ops import rule_for
from .pooling import PooledConvolution, followers_of
from .program import Program, Register, leaves_of

# The modules whose builtins ask a map what to do. Others, as the one for `.data`, take it as it is.
_ASKING = "torch", F.linear.__module__, "_operator", "builtins", "math"


def _checkpointed(body: Any, *args: Any, **kwargs: Any) -> Any:
    floats = [x for x in args if isinstance(x, Tensor) and x.is_floating_point()]
    # It is not given the others, or it would object when a batch norm counts its batches.
    return checkpoint(lambda *_: body(*args), *floats, use_reentrant=False)


def restore_checkpoints(module: fx.GraphModule) -> None:
    """Dynamo's own operator leaves it to Inductor to draw the same random numbers again."""
    for own in [x for x in module.modules() if isinstance(x, fx.GraphModule)]:
        for node in own.graph.nodes:
            if getattr(node.target, "__name__", None) == "tag_activation_checkpoint":
                node.target = _checkpointed
                own.recompile()


def _method(name: str, owner: Any, /, *args: Any, **kwargs: Any) -> Any:
    return getattr(owner, name)(*args, **kwargs)


def _opaque(func: Any, /, *args: Any, **kwargs: Any) -> Any:
    """For Python code and subgraphs: a capture could not tell what they do between operations."""
    for value in leaves_of((args, kwargs)):
        if isinstance(value, Tensor):
            make_plain(value)
    return passes.densely(func, *args, **kwargs)


def _call_of(node: fx.Node, module: fx.GraphModule) -> tuple[Any, Any]:
    """Its function and its positional arguments."""
    func: Any = node.target
    if node.op == "get_attr":
        return partial(operator.attrgetter(func), module), ()
    if node.op == "call_method":
        return partial(_method, func), node.args
    if node.op == "call_module":
        func = module.get_submodule(func)
    elif func is operators.conv2d:
        geometry, threshold, _, degree, _, backend = cast(Any, node.args[3:])
        g = Geometry(*geometry)
        if (threshold, degree, backend, g.top, g.left) == (0, 0, "auto", g.bottom, g.right):
            return boxlet_conv2d, (*node.args[:3], g.stride, g[-2:], g.dilation, g.groups)
    elif isinstance(func, BuiltinFunctionType) and func.__module__ in _ASKING:
        # Dynamo looks into `F.pad`, and finds a builtin that takes the same arguments.
        return F.pad if func.__name__ == "pad" else func, node.args
    return func if rule_for(func) else partial(_opaque, func), node.args


def convolves(node: fx.Node) -> bool:
    rule = rule_for(node.target)
    return node.target is operators.conv2d or (rule is not None and rule.enters)


def program_of(module: fx.GraphModule) -> Program:
    inputs = module.graph.find_nodes(op="placeholder")
    program, registers = Program(len(inputs)), {node: Register(i) for i, node in enumerate(inputs)}
    for node in module.graph.nodes:
        if node in registers:
            continue
        if node.op == "output":
            program.end(fx.map_arg(node.args[0], registers.__getitem__))
        else:
            func, args = _call_of(node, module)
            if found := followers_of(node):
                calls = [(_call_of(x, module)[0], x.args[1:], x.kwargs) for x in found[0]]
                func = PooledConvolution(func, calls, found[1])
            args, kwargs = fx.map_arg((args, node.kwargs), registers.__getitem__)
            registers |= dict.fromkeys(
                [node, *(found[0] if found else ())], program.add(func, *args, **kwargs)
            )
    return program
