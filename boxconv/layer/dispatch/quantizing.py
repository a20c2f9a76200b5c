"""Quantizes a tensor of any shape, in any of PyTorch's modes."""

from typing import Any

import torch
from torch import Tensor, is_grad_enabled

from ... import internals
from .. import backends
from ..backends.call import FLOAT_TYPES, Quantizer
from . import eager, ops
from .modes import is_eager


def as_4d(x: Tensor) -> Tensor:
    if x.dim() == 4:
        return x
    return x.flatten(0, -4) if x.dim() > 4 else x[(None,) * (4 - x.dim())]


def check_quantizable(name: str, x: Tensor) -> None:
    if not isinstance(x, Tensor):
        raise TypeError(f"{name} must be a Tensor, got {type(x).__name__}")
    if x.dtype not in FLOAT_TYPES:
        raise TypeError(f"{name} must be real floating point to be quantized, got {x.dtype}")
    if x.is_nested or x.layout != torch.strided:
        raise TypeError(f"{name} must be a dense, strided tensor to be quantized, got {x.layout}")
    if x.dim() == 0:
        raise ValueError(f"{name} must have at least one dimension, got shape ()")


def quantized_values(x: Tensor, *quantizer: Any) -> Tensor:
    """By a `Quantizer`'s fields, over the last two axes, with a straight-through gradient.

    Degree 1 gives float64.
    """
    if quantizer[0] == 0:
        return x
    quantize: Any = ops.quantize
    if is_eager(x):
        learns = x.requires_grad and is_grad_enabled()
        quantize = eager.Quantize.apply if learns else backends.quantize
    elif internals.is_compiling_forward_ad():
        quantize = ops.quantize_with_derivatives
    return quantize(x, *quantizer) if x.dim() == 4 else quantize(as_4d(x), *quantizer).view_as(x)


def quantized_operand(name: str, x: Tensor, dims: int, quantizer: Quantizer) -> Tensor:
    """In its own dtype, for torch to take or to refuse. A signal is an image of one row."""
    if quantizer.threshold == 0 or x.dim() <= dims:
        return x
    check_quantizable(name, x)
    if dims == 1:
        values = quantized_values(x.unsqueeze(-2), *quantizer).squeeze(-2)
    else:
        values = quantized_values(x, *quantizer)
    return values.type_as(x) if quantizer.degree else values
