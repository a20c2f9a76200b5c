"""`boxlet_conv2d`, `boxlet_conv1d` and `explain`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function_variadic

from . import backends
from .backends.call import cast
from .backends.geometry import Unsupported
from .boxlets import Boxlets, check_quantizable, quantized_values
from .choice.auto import choose
from .choice.planning import costs_of_call, plan_call
from .dispatch import routes
from .dispatch.arguments import Arguments
from .dispatch.shortcut import shortcut
from .options import Options, checked_options

Sizes = int | Sequence[int]


def _convolve(
    dims: int,
    input: Any,
    weight: Tensor,
    bias: Tensor | None,
    layer: tuple[Any, ...],
    settings: tuple[Any, ...],
) -> Tensor:
    output = shortcut(dims, input, weight, bias, layer, settings)
    if output is not None:
        return output
    arguments = Arguments(dims, input, weight, bias, layer, checked_options(*settings))
    try:
        call = arguments.call()
    except Unsupported as reason:
        refusal = reason.args[0]
    else:
        return arguments.like_input(routes.convolve(call, arguments.options.backend))
    return arguments.leave_to_torch(refusal)


def boxlet_conv2d(
    input: Tensor | Boxlets,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Sizes = 1,
    padding: Sizes | str = 0,
    dilation: Sizes = 1,
    groups: int = 1,
    *,
    threshold: float = 0.0,
    degree: int = 0,
    partition: str = "recursive",
    max_size: int = 16,
    kernel_threshold: float = 0.0,
    backend: str = "auto",
) -> Tensor:
    """`F.conv2d(quantize(input, threshold).to_dense(), weight, ...)`, by the boxlet algorithm.

    Gradients pass straight through the quantization.

    Args:
        input: a tensor, or `Boxlets` that were quantized before.
        threshold, degree, partition, max_size: as for `quantize`. The defaults are lossless.
        kernel_threshold: quantizes the weight too, with the same degree, partition and max_size.
        backend: "auto", "cpu", "triton", "reference" or "dense". It changes only the speed.
    """
    layer = stride, padding, dilation, groups
    settings = threshold, degree, partition, max_size, kernel_threshold, backend
    if has_torch_function_variadic(input, weight, bias):
        return _override(boxlet_conv2d, (input, weight, bias), layer, settings)
    return _convolve(2, input, weight, bias, layer, settings)


def boxlet_conv1d(
    input: Tensor | Boxlets,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Sizes = 1,
    padding: Sizes | str = 0,
    dilation: Sizes = 1,
    groups: int = 1,
    *,
    threshold: float = 0.0,
    degree: int = 0,
    partition: str = "recursive",
    max_size: int = 16,
    kernel_threshold: float = 0.0,
    backend: str = "auto",
) -> Tensor:
    """As `boxlet_conv2d`, for `F.conv1d`. A signal is quantized as an image of one row."""
    layer = stride, padding, dilation, groups
    settings = threshold, degree, partition, max_size, kernel_threshold, backend
    if has_torch_function_variadic(input, weight, bias):
        return _override(boxlet_conv1d, (input, weight, bias), layer, settings)
    return _convolve(1, input, weight, bias, layer, settings)


def _override(
    function: Any, tensors: tuple[Any, ...], layer: tuple[Any, ...], settings: tuple[Any, ...]
) -> Tensor:
    """Lets fx and tensor subclasses see the whole convolution as one call."""
    named = dict(zip(Options._fields, settings, strict=True))
    return handle_torch_function(function, tensors, *tensors, *layer, **named)


def quantize_and_pad(input: Any, pad: Sequence[int], mode: str, *settings: Any) -> Tensor:
    """The input of a layer whose padding is not zeros. Padding comes after quantization."""
    if has_torch_function_variadic(input):
        return handle_torch_function(quantize_and_pad, (input,), input, pad, mode, *settings)
    options, signal = checked_options(*settings), len(pad) == 2
    if isinstance(input, Boxlets):
        raise TypeError(f"input must be a Tensor with padding_mode={mode!r}, got Boxlets")
    if options.threshold:
        check_quantizable("input", input)
        rows = quantized_values(
            input.unsqueeze(-2) if signal else input, options.threshold, options
        )
        input = cast(rows.squeeze(-2) if signal else rows, input.dtype)
    return F.pad(input, list(pad), mode)


class Explanation(NamedTuple):
    backend: str
    reason: str

    def __str__(self) -> str:
        return f"{self.backend}: {self.reason}"


def explain(
    input: Tensor | Boxlets,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Sizes = 1,
    padding: Sizes | str = 0,
    dilation: Sizes = 1,
    groups: int = 1,
    **options: Any,
) -> Explanation:
    """The backend that `boxlet_conv2d` or `boxlet_conv1d` takes for these arguments, and why."""
    if unknown := options.keys() - Options._fields:
        raise TypeError(f"explain() got unknown options {sorted(unknown)}")
    checked, dims = checked_options(**options), 1 if weight.dim() == 3 else 2
    arguments = Arguments(dims, input, weight, bias, (stride, padding, dilation, groups), checked)
    with torch.no_grad():
        try:
            call = arguments.call()
        except Unsupported as unsupported:
            arguments.leave_to_torch(str(unsupported))
            return Explanation("dense", str(unsupported))
    if checked.backend != "auto":
        backends.require(checked.backend, call.input.device)
        backend, reason = checked.backend, "it was asked for"
        runs_core = backend == "cpu" and call.input.numel()
        planned = plan_call(call, costs_of_call(call)) if runs_core else None
    else:
        backend, reason, planned = choose(call)
    if planned:
        facts = [f"method {planned.plan.method}"] if backend == "cpu" else []
        if planned.density is not None:
            facts.append(f"about {planned.density:.1%} impulses")
        facts.append(f"boxlets modelled at {costs_of_call(call).dense / planned.cost:.1f}x")
        reason += f" ({', '.join(facts)})"
    return Explanation(backend, reason)
