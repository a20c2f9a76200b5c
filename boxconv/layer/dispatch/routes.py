"""Finds a call's way, and takes it: to torch as it came, to an operator, or to a backend.

The dispatcher costs as much as a small convolution, so plain eager calls go around it.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

import torch
import torch.nn.functional as F
from torch import Tensor

from ... import internals
from .. import backends
from ..backends.call import Call, Quantizer, cast
from ..backends.geometry import LONGEST_SIDE, Geometry, as_planes
from ..choice import auto
from ..choice.auto import Choice
from . import eager, ops
from .arguments import Facts, as_call, geometry_or_refusal, refusal
from .modes import are_ordinary, is_eager, layer_is_usable, needs_gradient
from .quantizing import quantized_operand, quantized_values

Layer = tuple[Any, ...]  # stride, padding, dilation, groups
_UNUSABLE = Choice("dense", "this torch has changed a private name that boxconv needs")
_TORCH: dict[int, Callable[..., Tensor]] = {1: F.conv1d, 2: F.conv2d}


def study(
    dims: int,
    shapes: tuple[Sequence[int], Sequence[int]],
    dtype: torch.dtype,
    degree: int,
    layer: Layer,
    quantizers: tuple[Quantizer, Quantizer],
    on_cpu: bool | None,
) -> Facts:
    """`on_cpu` is None if a tracer may reuse this for other shapes, or on another device."""
    for_input, for_weight = quantizers
    backend, settled = for_input.backend, None
    geometry = geometry_or_refusal(dims, *shapes, layer)
    if backend == "dense":
        settled = Choice(backend, auto.ASKED_FOR)
    elif not (torch.compiler.is_dynamo_compiling() or layer_is_usable()):
        settled = _UNUSABLE if backend == "auto" else None
    elif backend == "auto" and on_cpu is not None and isinstance(geometry, Geometry):
        input, weight = (as_planes(shape, dims) for shape in shapes)
        settled = auto.settle_by_shape(input, weight, geometry, dtype, degree, on_cpu)
    # Asking whether a threshold is true would make Dynamo compile anew for each value of it.
    lossless = not (for_input.threshold > 0 or for_weight.threshold > 0 or degree)
    return Facts(dims, dtype, degree, backend, *quantizers, lossless, geometry, settled)


def route(
    facts: Facts, input: Tensor, weight: Tensor, bias: Tensor | None, will_run: bool = True
) -> tuple[Choice | None, Call | None]:
    """Without a call, torch gets the arguments. Without a choice, the operator makes it."""
    if reason := refusal(facts, input, weight, bias):
        return Choice("dense", reason), None
    call, backend = as_call(facts, input, weight, bias), facts.backend
    if is_eager(input, weight, bias):
        return auto.choose(call, backend, will_run), call
    if backend == "auto" and internals.is_transformed():
        return Choice("dense", "the derivatives of torch.func and forward AD are dense"), call
    if not torch.compiler.is_compiling():
        ordinary = are_ordinary(input, weight, bias)
        if backend == "auto" and (not ordinary or internals.is_tracing()):
            return Choice("dense", "the tensors' values cannot be read"), call
        if layer_is_usable() and not ops.teach_flop_counters() and backend == "auto":
            return _UNUSABLE, call
    elif call.degree and bias is None and torch.compiler.is_exporting():
        # Surfaces are float64 always, so only a bias can tell the operator of a later `.double()`.
        call = call._replace(bias=cast(weight.new_zeros(weight.shape[0]), call.dtype))
    return None, call


def convolve(
    facts: Facts, input: Tensor, weight: Tensor, bias: Tensor | None, layer: Layer
) -> Tensor:
    if facts.settled:
        return _by_torch(facts, input, weight, bias, layer)
    choice, call = route(facts, input, weight, bias)
    dense = choice is not None and choice.backend == "dense"
    if call is None or (dense and facts.lossless):
        if facts.backend != "auto":
            _refuse(facts, input, weight, bias, layer)
        return _by_torch(facts, input, weight, bias, layer)
    if dense:
        output = backends.plain.dense_convolve(call.quantized(quantized_values, facts.backend))
    elif choice is None:
        output = ops.convolve(call, facts.backend)
    elif needs_gradient(*call[:3]):
        if call.weight.requires_grad:  # whose gradient needs the quantized input too
            call = call.quantized(quantized_values, facts.backend)
        output = eager.Convolve.apply(*call[:3], call[3:], choice)
    else:
        output = backends.convolve(call, choice.backend, choice.planned)
    if facts.dims == 1:
        output = output.squeeze(2).contiguous()
    return output if input.dim() == facts.dims + 2 else output.squeeze(0)


def foresee(
    facts: Facts, input: Tensor, weight: Tensor, bias: Tensor | None, layer: Layer
) -> tuple[Choice, Call | None]:
    """The choice that `convolve` makes, or the error that it raises. A backend gets the call."""
    with _plainly():
        if reason := _reason(facts, input, weight, bias, layer):
            convolve(facts, input, weight, bias, layer)
            return Choice("dense", reason), None
        if facts.settled:
            return facts.settled, None
        choice, call = route(facts, input, weight, bias, will_run=False)
        if choice is None:
            assert call is not None
            choice = auto.choose(call, facts.backend, will_run=False)
        return choice, call


def method_of(choice: Choice, call: Call | None) -> str:
    """What computes most outputs. The core decides that tile by tile, so it has to run."""
    if choice.backend == "dense" or call is None:
        return "torch"
    with _plainly():
        if choice.planned is not None:
            tally = backends.cpu.run(call, choice.planned)[1]
            is_plain = tally.direct_outputs > tally.boxlet_outputs
        else:
            can_survey = choice.backend == "triton" and is_eager(*call[:3])
            is_plain = can_survey and backends.gpu.mostly_sums_directly(call)
    return "plain sum" if is_plain else "impulses"


@contextlib.contextmanager
def _plainly() -> Iterator[None]:
    without = internals.without_subclasses if layer_is_usable() else contextlib.nullcontext
    with torch.no_grad(), without():
        yield


def _by_torch(
    facts: Facts, input: Tensor, weight: Tensor, bias: Tensor | None, layer: Layer
) -> Tensor:
    """Serves what torch takes, and raises what torch raises, with our reason."""
    if not facts.lossless:
        input = quantized_operand("input", cast(input, facts.dtype), facts.dims, facts.for_input)
        if facts.for_weight.threshold:
            weight = quantized_operand("weight", weight, facts.dims, facts.for_weight)
    try:
        return _TORCH[facts.dims](input, weight, bias, *layer)
    except (RuntimeError, TypeError, ValueError, IndexError) as error:
        if reason := _reason(facts, input, weight, bias, layer):
            raise type(error)(f"{error}\nboxconv: {reason}") from None
        raise


def _reason(
    facts: Facts, input: Tensor, weight: Tensor, bias: Tensor | None, layer: Layer
) -> str | None:
    """Worked out afresh, as the settled facts of a stride (1, 1) also serve (1.0, True)."""
    geometry = geometry_or_refusal(facts.dims, input.shape, weight.shape, layer)
    return refusal(facts._replace(geometry=geometry), input, weight, bias)


def _refuse(
    facts: Facts, input: Tensor, weight: Tensor, bias: Tensor | None, layer: Layer
) -> NoReturn:
    """A named backend never hands the call to torch, but torch's own error comes first."""
    if max(input.numel(), weight.numel()) <= LONGEST_SIDE:  # or torch might take very long
        first, second = (q._replace(backend="auto") for q in (facts.for_input, facts.for_weight))
        _by_torch(facts._replace(for_input=first, for_weight=second), input, weight, bias, layer)
    reason = refusal(facts, input, weight, bias)
    raise RuntimeError(f"backend={facts.backend!r} cannot run: {reason}")
