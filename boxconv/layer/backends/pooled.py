"""The core's kernels for a convolution, an activation and a pooling as one step."""

from typing import NamedTuple

import torch
from torch import Tensor

from ... import core
from ...core import share
from .call import Call
from .cpu import Planned
from .geometry import strides_of
from .samples import Gradients, new_gradients, packable

ACTIVATIONS = None, "relu", "tanh", "sigmoid"


class Pooling(NamedTuple):
    """Windows lie side by side, without padding. Leftover rows and columns are dropped."""

    kind: str  # "max" or "average"
    size: tuple[int, int]  # of a window, and also its stride
    activation: str | None  # "relu", "tanh" or "sigmoid", applied before the pooling

    @property
    def taps(self) -> int:
        return self.size[0] * self.size[1]


# The pooled map, and what the backward pass needs: each maximum's winning tap, contiguous, or the
# activation's slope at each tap of an average.
Results = tuple[Tensor, Tensor | None]


def _for_core(pooling: Pooling) -> tuple[object, bool, tuple[int, int]]:
    activation = getattr(core.library.Activation, pooling.activation or "none")
    return activation, pooling.kind == "average", pooling.size


def convolve(call: Call, pooling: Pooling, band_rows: int, results: Results) -> None:
    """By the plain sum over samples. Takes a quantized input."""
    bias = None if call.bias is None else call.bias.contiguous()
    tensors = map(share, (packable(call.input), packable(call.weight), bias, *results))
    rest = call.geometry[:7], band_rows, *_for_core(pooling)
    core.library.convolve_and_pool(core.isa, torch.get_num_threads(), *tensors, *rest)


def without_transposing(planned: Planned) -> Planned:
    """Has a method whose lanes are channels write channels_last, which `pool` reads as it is."""
    plan = planned.plan
    if plan.method not in ("channels", "windows"):
        return planned
    launch = plan.launch._replace(strides=strides_of(plan.launch.shape, channels_last=True))
    return planned._replace(plan=plan._replace(launch=launch))


def pool(convolved: Tensor, pooling: Pooling, results: Results) -> None:
    tensors = map(share, (packable(convolved), *results))
    core.library.pool(core.isa, torch.get_num_threads(), *tensors, *_for_core(pooling))


def sparse_gradients(
    call: Call, pooling: Pooling, winners: Tensor, to_maxima: Tensor, wanted: tuple[bool, ...]
) -> Gradients | None:
    """From the gradient of the maxima before their activation. None if a value is not finite."""
    x, weight = packable(call.input), packable(call.weight)
    found = new_gradients(x, weight, wanted)
    tensors = map(share, (x, weight, packable(to_maxima), *found, winners.contiguous()))
    finite = core.library.sparse_gradients(
        core.isa, torch.get_num_threads(), *tensors, call.geometry[:7], pooling.size
    )
    return found if finite else None


def unpool(call: Call, pooling: Pooling, slopes: Tensor, to_averages: Tensor) -> Tensor | None:
    """The gradient of the convolution's output. None if that of the averages is not finite."""
    found = call.new_output(call.dtype)
    slopes = slopes.contiguous(memory_format=call.memory_format)
    tensors = map(share, (packable(to_averages), slopes, found))
    finite = core.library.unpool(core.isa, torch.get_num_threads(), *tensors, pooling.size)
    return found if finite else None
