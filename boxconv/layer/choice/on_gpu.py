"""`auto` on a GPU: the shapes first, and the values only where those would decide.

Reading the values means waiting for the device. So only a layer's first call waits. Later calls go
by the inputs of earlier ones, which are surveyed now and then, and read when they have long
arrived. Triton's kernels are right on any input, so a stale choice costs only time.

Costs are instructions for each output. No GPU has timed this path: Triton's costs were counted,
and cuDNN's are guesses. `make gpu-check` prints the measured ones beside them.
"""

import functools
import math
import statistics
from collections import deque
from typing import NamedTuple

import torch

from ...kernels.gpu import costs
from ...kernels.gpu.layer import Layer, ceil_div
from ..backends import gpu
from ..backends.call import Call
from ..backends.geometry import Geometry

# A tap of cuDNN's.
TAP_COST = 1.0
TENSOR_CORE_COST = 0.05  # for each byte of a number
TENSOR_CORE_INPUTS = 8  # per group, at least
FILTERS_AT_ONCE = 8  # fewer filters in a group cost as much as this many

# Smaller layers are those that cuDNN is tuned for, and are left to it.
LEAST_KERNEL_AREA, LEAST_TAPS = 25, 150  # a ResNet's first layer has 147 taps
MOST_TAPS = 2**14  # with more, a filter may not fit in fixed point, and is then summed directly
REQUIRED_GAIN = 1.5
LEAST_SAVING = 10**9  # per call, to pay for the launches

SURVEY_EVERY = 11  # calls. Layers of one shape share a history, and a prime gives each its turn.
SURVEYS_KEPT = 3

WHY_TRITON = "modelled faster than cuDNN, on any input or on inputs as flat as those it surveyed"


class Prices(NamedTuple):
    dense: float
    flat: float  # Triton's, on a flat input
    rough: float  # Triton's, on the worst input

    @property
    def allowed(self) -> float:
        """What Triton may cost, and still be chosen."""
        return self.dense / REQUIRED_GAIN


def prices_of(layer: Layer, size: tuple[int, ...], dtype: torch.dtype) -> Prices:
    """For an output of that height and width."""
    per_tap = TENSOR_CORE_COST * dtype.itemsize if layer.inputs >= TENSOR_CORE_INPUTS else TAP_COST
    if layer.outputs < FILTERS_AT_ONCE:
        per_tap = TAP_COST * FILTERS_AT_ONCE / layer.outputs
    tiles = ceil_div(size[0], layer.y.tile) * ceil_div(size[1], layer.x.tile) * layer.parts
    computed = tiles * layer.y.tile * layer.x.tile * layer.tuning.outputs
    waste = computed / (math.prod(size) * layer.outputs)
    flat, rough = costs.flat_cost(layer), costs.flat_cost(layer) + costs.direct_cost(layer)
    flat = rough if layer.taps > MOST_TAPS else flat
    # Tiles that jut out of a small map cost as much as whole ones, which makes cuDNN the cheaper.
    return Prices(layer.taps * per_tap / waste, flat, rough)


@functools.lru_cache(maxsize=1024)
def _by_shape(
    input: tuple[int, ...],
    weight: tuple[int, ...],
    geometry: Geometry,
    dtype: torch.dtype,
    degree: int,
) -> Prices | str:
    if reason := gpu.lacks(dtype, 0, degree, "recursive", 1):
        return reason
    layer, output = gpu.layer_for(weight, geometry, False), geometry.output_shape(input, weight)
    prices = prices_of(layer, output[2:], dtype)
    is_small = weight[2] * weight[3] < LEAST_KERNEL_AREA or layer.taps < LEAST_TAPS
    if is_small or prices.flat > prices.allowed or layer.is_too_large:
        return "too little work per output: on a GPU, even a flat input would gain nothing"
    if (prices.dense - prices.flat) * math.prod(output) < LEAST_SAVING:
        return "too little work in all to save on a GPU"
    return prices


def refusal_by_shape(
    input: tuple[int, ...],
    weight: tuple[int, ...],
    geometry: Geometry,
    dtype: torch.dtype,
    degree: int,
) -> str | None:
    """Why Triton could not win on any values. It never touches the device."""
    found = _by_shape(input, weight, geometry, dtype, degree)
    return found if isinstance(found, str) else None


class History:
    """What the calls of one shape of layer have found, on inputs of any size."""

    def __init__(self) -> None:
        self.costs = deque[float](maxlen=SURVEYS_KEPT)  # what their inputs cost over a flat one
        self.pending: gpu.Survey | None = None
        self.calls = 0
        self.is_compiled = False
        self.last_refusal: str | None = "a CUDA graph is being captured, and nothing warmed it up"

    def cost(self, call: Call, will_run: bool) -> float:
        """Of the latest inputs. It depends on the calls so far, and not on their timing."""
        cost = statistics.fmean(self.costs.copy()) if self.costs else gpu.Survey(call).cost()
        if will_run:
            self.calls += 1
            if not self.costs:
                self.costs.append(cost)
            elif self.calls % SURVEY_EVERY == 0:
                arrived, self.pending = self.pending, gpu.Survey(call)
                if arrived is not None:
                    self.costs.append(arrived.cost())
        return cost


@functools.lru_cache(maxsize=1024)
def history_of(*layer: object) -> History:
    return History()


def _refusal_by_values(call: Call, prices: Prices, history: History, will_run: bool) -> str | None:
    device = call.input.device
    if reason := gpu.refusal(device) or gpu.failures.get(device):
        return reason
    if prices.rough > prices.allowed:
        whose = "this layer's latest inputs were" if history.costs else "the input is"
        cost = gpu.attempt(device, lambda: history.cost(call, will_run))
        if cost is None:
            return gpu.failures[device]
        if prices.flat + cost > prices.allowed:
            return f"{whose} too rough: there are too many impulses, or outliers"
    if not history.is_compiled and gpu.attempt(device, lambda: gpu.rehearse(call)) is None:
        return gpu.failures[device]
    history.is_compiled = True
    return None


def _is_capturing(call: Call) -> bool:
    return call.input.is_cuda and torch.cuda.is_current_stream_capturing()


def refusal(call: Call, will_run: bool) -> str | None:
    """Why `auto` leaves a call that is not on the CPU to dense convolution."""
    x, layer = call.input, (call.weight.shape, call.geometry, call.dtype)
    prices = _by_shape(x.shape, *layer, call.degree)
    if isinstance(prices, str):
        return prices
    if reason := gpu.lacks(call.dtype, call.threshold, call.degree, "recursive", call.max_size):
        return reason
    history = history_of(x.device, call.memory_format, call.bias is None, *layer)
    if _is_capturing(call):  # A CUDA graph can neither wait for the device nor warm a backend up.
        return history.last_refusal
    reason = _refusal_by_values(call, prices, history, will_run)
    if will_run:
        history.last_refusal = reason
    return reason
