"""Finds a convolution with its activation and its pooling, which the layer can run as one step."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, fx

from ...functional import boxlet_conv2d, checked_call
from ...layer.backends.call import Call
from ...layer.dispatch import ops as operators
from ...layer.dispatch import pooled
from ...layer.dispatch.modes import needs_gradient
from .. import costs, products, profiling
from ..entry.fallback import obstacle
from ..entry.tensor import PLAIN_TYPES, make_plain, tensors_in
from ..kernels import Slide
from ..ops import rule_for
from ..ops.registry import name_of, pair
from ..palette import Search
from ..profiling import Record

# The arguments of each pooling after its size and stride, and the values that they must have.
_MAXIMA = {"padding": 0, "dilation": 1, "ceil_mode": False, "return_indices": False}
_MEANS = {"padding": 0, "ceil_mode": False, "count_include_pad": None, "divisor_override": None}
_POOLINGS: dict[Any, Any] = {F.max_pool2d: _MAXIMA, torch.max_pool2d: _MAXIMA, F.avg_pool2d: _MEANS}


def _only_reader(node: fx.Node) -> fx.Node | None:
    """It has to come next, or something between them might change a tensor or a mode."""
    reader = node.next
    is_alone = list(node.users) == [reader] and reader.all_input_nodes == [node]
    return reader if is_alone and reader.op != "output" and reader.args[:1] == (node,) else None


def _activation(node: fx.Node | None) -> str | None:
    if node is None or not (node.op == "call_method" or rule_for(node.target)):
        return None
    name = node.target.strip("_") if isinstance(node.target, str) else name_of(node.target)
    return name if name in pooled.ACTIVATIONS and "out" not in node.kwargs else None


def _window(node: fx.Node | None) -> tuple[int, int] | None:
    """Of a pooling whose windows lie side by side."""
    if node is None or (usual := _POOLINGS.get(node.target)) is None:
        return None
    given: Any = dict(zip(("kernel_size", "stride", *usual), node.args[1:], strict=False))
    given |= node.kwargs
    size, stride = pair(given.pop("kernel_size")), given.pop("stride", None)
    given.pop("count_include_pad", None)  # there is no padding
    is_usual = all(
        x in (usual[name], (usual[name],) * 2, [usual[name]] * 2) for name, x in given.items()
    )
    return size if is_usual and pair(stride or size) == size else None


def followers_of(convolution: fx.Node) -> tuple[list[fx.Node], pooled.Pooling] | None:
    """The nodes that would be part of its step, and what they do."""
    if convolution.target not in (torch.conv2d, operators.conv2d):
        return None
    first = _only_reader(convolution)
    second = first and _only_reader(first)
    pooling, activation = (second, first) if _activation(first) else (first, second)
    if pooling is None or (size := _window(pooling)) is None:
        return None
    kind = "average" if pooling.target is F.avg_pool2d else "max"
    # These activations only rise, so one that follows a maximum may as well come before it.
    name = None if kind == "average" and pooling is first else _activation(activation)
    nodes: Any = [first, second] if name else [first]
    return nodes, pooled.Pooling(kind, size, name)


class PooledConvolution:
    """Takes the convolution's arguments. `followers` have their functions and other arguments."""

    def __init__(self, func: Any, followers: Sequence[Any], pooling: pooled.Pooling) -> None:
        self.func, self.followers, self.pooling = func, followers, pooling
        self.is_lossless = func in (torch.conv2d, boxlet_conv2d)

    def _layer(self, *args: Any, **kwargs: Any) -> tuple[Any, str]:
        if self.is_lossless:
            return checked_call(*args, **kwargs), "auto"
        return operators.call_of(*args[:-1]), args[-1]

    def _as_one_step(self, *args: Any, **kwargs: Any) -> Tensor:
        return pooled.convolve_and_pool(*self._layer(*args, **kwargs), self.pooling)

    def run(self, current: Any, through: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        """As one step where that is the fastest way, and otherwise one call after the other."""
        tensors = tensors_in(args, kwargs)
        if not self.is_lossless:  # such a layer needs pixels anyway
            make_plain(tensors[0])
        is_plain = all([type(x) in PLAIN_TYPES for x in tensors]) and not obstacle()
        if is_plain and not (current.memory and current.checkout()):
            (call, backend), learns = self._layer(*args, **kwargs), needs_gradient(*tensors)
            nanoseconds = call and pooled.nanoseconds(call, backend, self.pooling, learns)
            if nanoseconds and not self._palette_is_faster(current, call, nanoseconds, learns):
                if profiling.listeners:
                    work = math.prod(call.output_shape) * call.weight.shape[1:].numel()
                    profiling.tell(Record("conv2d", work=work, work_left=work, ways=["pooled"]))
                return through(self._as_one_step, args, kwargs)
        result = through(self.func, args, kwargs)
        for func, rest, named in self.followers:
            result = through(func, (result, *rest), named)
        return result

    def _palette_is_faster(
        self, current: Any, call: Call, nanoseconds: float, learns: bool
    ) -> bool:
        """By its fewer products, which pass no gradient, or because the input is very flat."""
        x, g, output, weight = call.input, call.geometry, call.output_shape, call.weight.shape
        if not self.is_lossless or needs_gradient(x):
            return False
        if not learns and g.groups == 1:
            down, across = map(Slide, output[2:], weight[2:], g.stride, g.dilation)
            work = products.work_without_repeats(output[0], down, across, weight[1], weight[0])
            if costs.beats_layer(nanoseconds, work, 2 * x.numel() + math.prod(output)):
                return True
        most = costs.most_against_layer(nanoseconds / (3 if learns else 1), output, weight)
        work = costs.of_product(weight[1], weight[0], weight[2] * weight[3]) / math.prod(g.stride)
        search = Search(work, max(weight[2:]), g.stride)
        return most > 0 and not current.recorder.ask(search.refusal, x, learns, most)
