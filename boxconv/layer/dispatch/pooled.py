"""A convolution, its activation and its pooling as one step, for batches of small maps."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function

from ... import core, internals
from .. import backends
from ..backends import plain, pooled
from ..backends.call import Call
from ..backends.pooled import ACTIVATIONS, Pooling, Results
from ..backends.samples import Gradients
from ..choice.auto import Choice, choose
from ..choice.costs import Costs
from ..choice.planning import costs_of_call
from ..choice.pooled import pooled_costs_of
from . import ops
from .modes import is_eager, layer_is_usable, needs_gradient
from .quantizing import quantized_values

__all__ = ["Pooling", "convolve_and_pool", "nanoseconds"]

_aten = torch.ops.aten
# The gradient before each activation, from the gradient after it and its result.
_BACKWARD: dict[str | None, Callable[[Tensor, Tensor], Tensor]] = {
    None: lambda gradient, y: gradient,
    "relu": lambda gradient, y: _aten.threshold_backward.default(gradient, y, 0),
    "tanh": _aten.tanh_backward.default,
    "sigmoid": _aten.sigmoid_backward.default,
}
_SMOOTH = "tanh", "sigmoid"


def nanoseconds(call: Call, backend: str, pooling: Pooling, learns: bool) -> float | None:
    """The step's modelled time, with the backward pass if it `learns`, from shapes alone.

    None if the step does not apply, or would be no faster than torch's three operations.
    """
    x = call.input
    if backends.runner_of(backend, x.is_cpu) not in ("auto", "cpu") or not x.is_cpu:
        return None
    if call.degree or call.dtype.itemsize < 4 or not x.numel():
        return None
    if core.load_error or not layer_is_usable():
        return None
    return _nanoseconds(costs_of_call(call), backend, pooling, learns)


@functools.lru_cache(maxsize=1024)
def _nanoseconds(costs: Costs, backend: str, pooling: Pooling, learns: bool) -> float | None:
    layer = costs.work.layer
    sides = layer.geometry.output_shape(layer.input, layer.weight)[2:]
    fits = all(1 <= size <= side for size, side in zip(pooling.size, sides, strict=True))
    if not fits or pooling.kind not in ("max", "average") or pooling.activation not in ACTIVATIONS:
        return None
    return pooled_costs_of(costs, pooling).nanoseconds(backend, learns)


def convolve_and_pool(call: Call, backend: str, pooling: Pooling) -> Tensor:
    """pool(activation(convolution)). Takes plain eager tensors, for which the step applies."""
    choice = choose(call, backend)
    if not needs_gradient(*call[:3]):
        return _forward(call, choice, pooling, learns=False)[0]
    call = call.quantized(quantized_values, backend)
    # The step saves the bias. torch does not, and so lets it be changed before the backward pass.
    bias = None if call.bias is None else call.bias.clone()
    return _ConvolveAndPool.apply(*call[:2], bias, (call[3:], choice, pooling))


def _forward(call: Call, choice: Choice, pooling: Pooling, learns: bool) -> Results:
    costs, x = pooled_costs_of(costs_of_call(call), pooling), call.input
    saved = x.new_empty_strided(*costs.saved) if learns else None
    results = x.new_empty_strided(*costs.output), saved
    if costs.takes_samples(choice):
        pooled.convolve(call.quantized(backends.quantize, "cpu"), pooling, costs.band_rows, results)
    else:
        planned = choice.planned and pooled.without_transposing(choice.planned)
        pooled.pool(backends.convolve(call, choice.backend, planned), pooling, results)
    return results


class _ConvolveAndPool(Function):
    """Takes a quantized call's tensors, and then the rest of it with its choice and its pooling."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None, step: Any) -> Tensor:
        rest, choice, pooling = ctx.step = step
        output, saved = _forward(Call(x, weight, bias, *rest), choice, pooling, learns=True)
        # A copy, as torch's poolings let their results be changed in place.
        needs_maxima = pooling.kind == "max" and pooling.activation in _SMOOTH
        ctx.save_for_backward(x, weight, bias, saved, output.clone() if needs_maxima else None)
        return output

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        x, weight, bias, saved, maxima = ctx.saved_tensors
        (rest, choice, pooling), wanted = ctx.step, ctx.needs_input_grad[:3]
        call, found = Call(x, weight, bias, *rest), None
        readable = not torch.is_grad_enabled() and is_eager(gradient, x, weight, saved)
        if readable and not internals.is_batch_of_gradients(gradient):
            if pooling.kind == "average":
                found = _behind_averages(call, pooling, saved, gradient, wanted)
            else:
                to_maxima = gradient
                if maxima is not None:
                    to_maxima = _BACKWARD[pooling.activation](gradient, maxima)
                found = pooled.sparse_gradients(call, pooling, saved, to_maxima, wanted)
        if found is None:
            upstream = _upstream_by_torch(call, pooling, gradient)
            found = ops.backward(call, choice.backend, upstream, wanted)
        return *found, None


def _behind_averages(
    call: Call, pooling: Pooling, slopes: Tensor, gradient: Tensor, wanted: tuple[bool, bool, bool]
) -> Gradients | None:
    """None if a value is not finite: only torch says where the NaNs then go."""
    upstream = pooled.unpool(call, pooling, slopes, gradient)
    if upstream is None:
        return None
    # A leftover output has no saved slope, but where that is NaN, so is its gradient in torch.
    has_leftovers = upstream.numel() > slopes.numel() and pooling.activation in _SMOOTH
    if has_leftovers and not all(t is None or math.isfinite(t.sum()) for t in call[:3]):
        return None
    return ops.backward(call, "cpu", upstream, wanted)


def _upstream_by_torch(call: Call, pooling: Pooling, gradient: Tensor) -> Tensor:
    """The gradient of the convolution's output, which this computes again. Differentiable."""
    with torch.autocast("cpu", enabled=False):
        y = plain.dense_convolve(call)
    kind, size, activation = pooling
    if activation:
        y = getattr(torch, activation)(y)
    if kind == "average":
        upstream = _aten.avg_pool2d_backward(gradient, y, size, size, 0, False, True, None)
    else:
        winners = _aten.max_pool2d_with_indices(y, size)[1]
        window = size, size, 0, 1, False
        upstream = _aten.max_pool2d_with_indices_backward(gradient, y, *window, winners)
    return _BACKWARD[activation](upstream, y)
