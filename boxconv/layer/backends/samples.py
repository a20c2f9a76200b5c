"""The core's plain sum of products for batches of small maps, whose vectors hold samples."""

import torch
from torch import Tensor

from ... import core
from ...core import share
from .call import Call

MOST_TAPS = 96 * 64  # of one output: kLongestChain * kMostChains in the core

Gradients = tuple[Tensor | None, Tensor | None, Tensor | None]  # of input, weight and bias


def packable(tensor: Tensor) -> Tensor:
    if tensor.is_contiguous() or tensor.is_contiguous(memory_format=torch.channels_last):
        return tensor
    return tensor.contiguous()


def new_gradients(x: Tensor, weight: Tensor, wanted: tuple[bool, ...]) -> Gradients:
    return (
        torch.empty_like(x) if wanted[0] else None,
        torch.empty_like(weight) if wanted[1] else None,
        weight.new_empty(weight.shape[0]) if wanted[2] else None,
    )


def convolve(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    output: Tensor,
    geometry: tuple[int, ...],
    band_rows: int,
) -> None:
    """Each lane of a vector computes `band_rows` rows of one sample."""
    bias = None if bias is None else bias.contiguous()
    tensors = share(packable(x)), share(packable(weight)), share(bias), share(output)
    core.library.convolve_samples(core.isa, torch.get_num_threads(), *tensors, geometry, band_rows)


def gradients(
    call: Call, output_gradient: Tensor, wanted: tuple[bool, ...], band_rows: int
) -> Gradients | None:
    """None if a weight or its gradient is not finite: only torch says where the NaNs then go."""
    x, weight = packable(call.input), packable(call.weight)
    found = new_gradients(x, weight, wanted)
    tensors = map(share, (x, weight, packable(output_gradient), *found))
    finite = core.library.sample_gradients(
        core.isa, torch.get_num_threads(), *tensors, call.geometry[:7], band_rows
    )
    return found if finite else None
