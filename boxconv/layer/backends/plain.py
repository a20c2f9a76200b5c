"""The two backends made of torch operations: `reference` and `dense`."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..reference import convolve as reference
from .call import Call, cast, tolerance


def reference_convolve(call: Call) -> Tensor:
    """Takes a quantized input."""
    g = call.geometry
    x = F.pad(call.input, (g.left, g.right, g.top, g.bottom))
    layer = reference.Layer(g.stride, g.dilation, g.reach(call.weight.shape), g.groups)
    y = reference.convolve(x, call.weight, layer, call.degree, tolerance(call.dtype)).output
    return call.new_output(call.dtype).copy_(
        y if call.bias is None else y + call.bias[:, None, None]
    )


def evenly_padded(call: Call) -> Tensor:
    """The input with what an even kernel's "same" padding has more at the bottom and the right."""
    g, x = call.geometry, cast(call.input, call.dtype)
    if (g.top, g.left) == (g.bottom, g.right):
        return x
    return F.pad(x, (0, g.right - g.left, 0, g.bottom - g.top))


def dense_convolve(call: Call) -> Tensor:
    """Takes a quantized input. Differentiable."""
    g, weight = call.geometry, cast(call.weight, call.dtype)
    layer = g.stride, (g.top, g.left), g.dilation, False, (0, 0), g.groups
    return torch.convolution(evenly_padded(call), weight, call.bias, *layer)


def dense_gradients(
    call: Call, output_gradient: Tensor, wanted: tuple[bool, bool, bool]
) -> tuple[Tensor | None, Tensor | None, Tensor | None]:
    """Of the input, the weight and the bias. Differentiable."""
    g, weight = call.geometry, cast(call.weight, call.dtype)
    layer = g.stride, (g.top, g.left), g.dilation, False, (0, 0), g.groups
    to_bias = output_gradient.sum((0, 2, 3)) if wanted[2] else None
    if not (wanted[0] or wanted[1]):
        return None, None, to_bias
    to_input, to_weight, _ = torch.ops.aten.convolution_backward(
        output_gradient, evenly_padded(call), weight, weight.shape[:1], *layer, (*wanted[:2], False)
    )
    if wanted[0] and (g.top, g.left) != (g.bottom, g.right):
        to_input = to_input[:, :, : call.input.shape[2], : call.input.shape[3]]
    return (
        cast(to_input, call.input.dtype) if wanted[0] else None,
        cast(to_weight, call.weight.dtype) if wanted[1] else None,
        to_bias,
    )
