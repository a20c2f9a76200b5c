"""`auto` on a GPU: the shapes first, and the values only if Triton could gain much.

Costs are per output, in multiply-adds of dense convolution. They are guesses from counting
instructions: no GPU has timed this path.
"""

import functools
import math

import torch

from ...kernels.gpu.layer import Layer
from ..backends import gpu
from ..backends.call import Call
from ..backends.geometry import Geometry

IMPULSE_COST = 16  # an address, a load and a 64-bit product, for each impulse in a tile's window
PIXEL_COST = 10  # of differentiating a pixel of a window, shared by the tile's outputs
DIRECT_COST = 32  # per tap of an output that is summed directly, in float64
FLATTEST = 1000  # pixels per impulse that a very flat input is expected to have
REQUIRED_GAIN = 3
LEAST_SAVING = 10**9  # per call, to pay for the launches and for waiting on the device


def _cost(layer: Layer, impulses: float) -> float:
    outputs = layer.y.tile * layer.x.tile * layer.outputs
    return IMPULSE_COST * impulses + PIXEL_COST * layer.pixels / outputs


def refusal_by_shape(
    input: tuple[int, ...],
    weight: tuple[int, ...],
    geometry: Geometry,
    dtype: torch.dtype,
    degree: int,
) -> str | None:
    """Why Triton could not win on any values. It never touches the device."""
    if reason := gpu.lacks(dtype, 0, degree, "recursive", 1):
        return reason
    layer = gpu.layer_for(weight, geometry)
    least = _cost(layer, layer.inputs + layer.pixels / FLATTEST)
    if least * REQUIRED_GAIN > layer.taps or layer.pixels >= gpu.MOST_PIXELS:
        return "too little work per output: on a GPU, even a flat input would gain nothing"
    if (layer.taps - least) * math.prod(geometry.output_shape(input, weight)) < LEAST_SAVING:
        return "too little work in all to save on a GPU"
    return None


def _refusal_by_values(call: Call) -> str | None:
    device, layer = call.input.device, gpu.layer_for(call.weight.shape, call.geometry)
    survey = gpu.attempt(device, lambda: gpu.survey(call))
    if survey is None:
        return gpu.refusal(device) or gpu.failures[device]
    cost = _cost(layer, survey.impulses)
    if cost * REQUIRED_GAIN > layer.taps:
        return "the input has too many impulses"
    if (cost + survey.direct * DIRECT_COST * layer.taps) * REQUIRED_GAIN > layer.taps:
        return "too many tiles hold a NaN, an outlier or noise"
    kernels = device, call.dtype, layer, call.bias is not None
    return None if gpu.attempt(device, lambda: gpu.rehearse(*kernels)) else gpu.failures[device]


def _is_capturing(call: Call) -> bool:
    return call.input.is_cuda and torch.cuda.is_current_stream_capturing()


@functools.lru_cache(maxsize=4096)
def _backends_run(*shapes: object) -> set[str]:
    return set()


def refusal(call: Call, will_run: bool) -> str | None:
    """Why `auto` leaves a call that is not on the CPU to dense convolution."""
    x, weight = call.input, call.weight
    shapes = x.shape, weight.shape, call.geometry, call.dtype, call.degree
    options = call.threshold, call.degree, "recursive", call.max_size
    if reason := refusal_by_shape(*shapes) or gpu.lacks(call.dtype, *options):
        return reason
    # A CUDA graph cannot wait for the device, and must find its backend warm. Layers of like
    # shapes cannot be told apart, so a single rough input counts against them all.
    before = _backends_run(x.device, call.memory_format, *shapes)
    if _is_capturing(call):
        agreed = before == {"triton"}
        return None if agreed else "a CUDA graph is being captured, and Triton did not warm it up"
    reason = _refusal_by_values(call)
    if will_run:
        before.add("dense" if reason else "triton")
    return reason
