"""The random programs as graphs for the backend of `torch.compile`, over streams of frames.

`python tests/palette/graphs.py 500` runs many more of them than the tests do.
"""

import contextlib
import operator
import random
import sys
import warnings
from collections import Counter

import torch
from bounds import checking_bounds
from compiling import counting, memories
from passes import assert_close, assert_same, cancelled_to_zero, loss_of
from programs import Kind, Program
from streams import BUDGETS, costs_of, first_frame, without_rounding
from torch import Tensor, fx
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from boxconv.palette.compiled import backend


def copy_of(x):
    place = x.storage_offset(), x.shape, x.stride()
    return torch.empty(0, dtype=x.dtype).set_(x.untyped_storage().clone(), *place)


class Tracer(TorchFunctionMode):
    """Dynamo cannot follow a program's choices. This gives the graph that it would have made."""

    def __init__(self, x):
        super().__init__()
        self.graph, self.nodes, self.inputs = fx.Graph(), {}, []
        self.node_of(x)

    def node_of(self, x):
        if isinstance(x, Tensor) and id(x) not in self.nodes:
            self.nodes[id(x)] = x, self.graph.placeholder(f"input{len(self.inputs)}")
            self.inputs.append(copy_of(x).requires_grad_(x.requires_grad))
        return self.nodes[id(x)][1] if isinstance(x, Tensor) else x

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, func.__name__
        if not any(id(x) in self.nodes for x in tree_leaves((args, kwargs))) or name == "__get__":
            return func(*args, **kwargs)
        given = fx.node.map_aggregate((args, kwargs), self.node_of)
        result = func(*args, **kwargs)
        if result is None or any(isinstance(x, Tensor) for x in tree_leaves(result)):
            is_method = func in (getattr(Tensor, name, None), Tensor.__pow__)
            node = self.graph.create_node(
                *("call_method", name) if is_method else ("call_function", func), *given
            )
            for i, x in enumerate(result if isinstance(result, tuple) else ()):
                self.nodes[id(x)] = x, self.graph.call_function(operator.getitem, (node, i))
            self.nodes[id(result)] = result, node
        return result


class TracedProgram(Program):
    def overwrite_operands(self):
        pass


def traced(seed, kind, x):
    """The graph, and its inputs, of which the frame is the first."""
    with Tracer(x) as tracer, torch.set_grad_enabled(kind.training):
        results = tree_leaves(TracedProgram(seed, kind).run(x)[:2])
    outputs = [y for y in results if torch.is_tensor(y) and id(y) in tracer.nodes]
    tracer.graph.output(tuple(map(tracer.node_of, outputs)))
    return fx.GraphModule({}, tracer.graph), tracer.inputs


def change(choose, inputs, noise):
    """In place, as a camera and an optimizer do."""
    x, event = inputs[0].data, choose.choice(["patch"] * 4 + ["weight", "other", "noise", "none"])
    top, left = map(choose.randrange, x.shape[2:])
    if event == "patch":
        x[-1, :, top : top + 2, left : left + 2] = choose.random()
    elif event == "weight":
        choose.choice(inputs[1:]).detach().numpy().flat[0] += 0.5
    elif event != "none":
        x.copy_(x.roll(3, 3) if event == "other" else torch.randn_like(x))
    x += noise * torch.randn_like(x)


def sharing(tensors):
    """For each tensor, the first that has its memory."""
    addresses = [x.untyped_storage().data_ptr() or -i for i, x in enumerate(tensors, 1)]
    return list(map(addresses.index, addresses))


def outcome(seed, run, inputs, training):
    """The outputs and the inputs afterwards, or in training the gradients."""
    inputs = [copy_of(x).requires_grad_(x.requires_grad) for x in inputs]
    torch.manual_seed(seed)
    outputs = [*run(*inputs), *inputs]
    if not training:
        return without_rounding(outputs), sharing(outputs)
    if torch.is_tensor(loss := loss_of(outputs)):
        loss.backward()
    return cancelled_to_zero([x.grad for x in inputs])


def check(seed, training=False, tolerance=0, through_dynamo=False, calls=5):
    choose, kind = random.Random(f"graph {seed}"), Kind.of(seed, training)
    kind = kind._replace(values="usual", watched=False, dtype=torch.float64)
    budget = 0 if training else 2**28 if tolerance else choose.choice([0] * 6 + list(BUDGETS))
    options = {"memory": budget, "tolerance": tolerance}
    mode = torch.enable_grad if training else (torch.no_grad, torch.inference_mode)[seed % 2]
    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("ignore")
        module, inputs = traced(seed, kind, first_frame(seed, kind))
        if through_dynamo:
            torch.compiler.reset()
            compiled = torch.compile(module, backend="boxconv", options=options)
        else:
            compiled = backend.compile_graph(module, inputs, options=options)
        stack.enter_context(costs_of(kind))
        counts = stack.enter_context(counting())
        held = stack.enter_context(checking_bounds(tolerance)) if tolerance else Counter()
        for call in range(calls):
            with mode():
                try:
                    expected = outcome(seed, module, inputs, training)
                except RuntimeError:  # It overwrote what its backward pass needs.
                    return Counter(["refused by torch"])
                try:
                    found = outcome(seed, compiled, inputs, training)
                    if training:
                        assert_close(found, expected, 1e-7)
                    elif call == 0 or not tolerance:
                        assert_same(found, expected, 1e-8, 1e-12)
                    assert all(memory.size() <= memory.budget for memory in memories())
                except AssertionError as error:
                    place = f"check({seed}, {training}, {tolerance}, {through_dynamo}), call {call}"
                    raise AssertionError(f"{place}: {error}\n{module.code}") from None
            counts["compared"] += 1
            change(choose, inputs, tolerance / 5)
    return counts + held


if __name__ == "__main__":
    for seed in range(int(sys.argv[1])):
        for settings in (), (True,), (False, 0.1):
            try:
                check(seed, *settings)
            except AssertionError as error:
                print(error, end="\n\n")
