"""Turns the arguments of `F.conv1d` or `F.conv2d` into a `Call`, or says why not."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backends import gpu, runner_of
from ..backends.call import FLOAT_TYPES, Call, Quantizer
from ..backends.geometry import Geometry, Unsupported, bias_refusal, resolve
from ..choice.auto import Choice
from .modes import autocast_type
from .quantizing import quantized_values


class Facts(NamedTuple):
    """What follows from a call's shapes and options."""

    dims: int
    dtype: torch.dtype  # of the input, or of what `Boxlets` were made from
    degree: int  # of the options or of `Boxlets`, whichever is higher
    backend: str
    for_input: Quantizer
    for_weight: Quantizer
    lossless: bool  # so the operands stay as they are
    geometry: Geometry | str  # or why there is none
    settled: Choice | None  # if torch gets the call whatever its values


def geometry_or_refusal(
    dims: int, input: Sequence[int], weight: Sequence[int], layer: tuple[Any, ...]
) -> Geometry | str:
    try:
        return resolve(dims, input, weight, *layer)
    except Unsupported as reason:
        return reason.args[0]


def refusal(facts: Facts, input: Tensor, weight: Tensor, bias: Tensor | None) -> str | None:
    """Why no boxlet backend takes these operands. torch may or may not."""
    dtype, on_cpu = autocast_type(input, facts.dtype), input.is_cpu
    for name, tensor in ("input", input), ("weight", weight), ("bias", bias):
        if tensor is None:
            continue
        if not isinstance(tensor, Tensor):
            return f"{name} must be a Tensor, got {type(tensor).__name__}"
        if tensor.is_nested or tensor.layout != torch.strided:
            return f"{name} must be dense and strided, got {tensor.layout}"
        if name == "input":
            continue
        if tensor.dtype != facts.dtype and (own := autocast_type(tensor, tensor.dtype)) != dtype:
            return f"{name} has dtype {own}, but input has {dtype}"
        if not (on_cpu and tensor.is_cpu) and tensor.device != input.device:
            return f"{name} is on {tensor.device}, but input is on {input.device}"
    if dtype not in FLOAT_TYPES:
        return f"input must be real floating point, got {dtype}"
    if isinstance(facts.geometry, str):
        return facts.geometry
    return None if bias is None else bias_refusal(bias, weight)


def as_call(facts: Facts, x: Tensor, weight: Tensor, bias: Tensor | None) -> Call:
    """Quantizes the weight, and the input too unless the core can do that on its way."""
    assert isinstance(facts.geometry, Geometry)
    threshold, _, partition, max_size, backend = facts.for_input
    dtype, degree = autocast_type(x, facts.dtype), facts.degree
    if runner_of(backend, x.is_cpu) == "triton":
        gpu.check_options(dtype, threshold, degree, partition, max_size, facts.for_weight.threshold)
    if facts.dims == 1:
        x, weight = x.contiguous().unsqueeze(-2), weight.contiguous().unsqueeze(-2)
    if x.dim() == 3:
        x = x.unsqueeze(0)
    if not facts.lossless:
        if degree or partition != "recursive" or dtype.itemsize < 4 or not x.is_cpu:
            x, threshold = quantized_values(x, *facts.for_input), 0.0
        weight = quantized_values(weight, *facts.for_weight)
    return Call(x, weight, bias, facts.geometry, threshold, max_size, degree, dtype).in_its_type()
