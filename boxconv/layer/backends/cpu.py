"""The compiled core. Python allocates, and C++ fills."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ... import core
from ...core import share
from . import samples
from .call import Call, accumulator_type, cast, tolerance
from .geometry import Geometry, memory_format, strides_of
from .tiles import Subgrids


class Launch(NamedTuple):
    """What a call takes from its shapes. Working it out each time would cost a tenth of many."""

    shape: tuple[int, ...]  # of the output
    strides: tuple[int, ...]
    geometry: tuple[int, ...]
    size: int  # of the job, in pixels
    quantizes: bool  # whether the method applies a threshold on its way
    tolerance: float

    @staticmethod
    def of(
        input: Sequence[int],
        weight: Sequence[int],
        geometry: Geometry,
        dtype: torch.dtype,
        channels_last: bool,
        quantizes: bool,
    ) -> "Launch":
        shape = geometry.output_shape(input, weight)
        if math.prod(shape) >= 2**63:
            raise RuntimeError(f"an output of shape {shape} is too large")
        return Launch(
            shape,
            strides_of(shape, channels_last),
            geometry[:7],
            math.prod(input) + math.prod(shape) + 16 * math.prod(weight),
            quantizes,
            tolerance(dtype),
        )


class Plan(NamedTuple):
    """One way to run the core. Its methods are in tiles/, windows/ and samples/ of the core."""

    method: str
    input_order: int
    kernel_order: int
    dtype: torch.dtype  # of the arithmetic
    tile: tuple[int, int]
    launch: Launch
    fixed: float  # modelled nanoseconds
    per_density: float  # what an impulse at every pixel would add
    ceiling: float  # the most that the call costs, however many impulses there are

    def by_impulses(self, density: float) -> float:
        return self.fixed + self.per_density * density

    def cost(self, density: float) -> float:
        return min(self.by_impulses(density), self.ceiling)


class Planned(NamedTuple):
    plan: Plan
    kernel_form: Tensor | None = None  # in float64, as the core wants it for that method
    density: float | None = None  # impulses per pixel, if the choice depended on it
    plain_sum: str = "where_cheaper"  # which tiles take it; or "where_needed", or "everywhere"

    @property
    def cost(self) -> float:
        density = 1 if self.density is None else self.density
        if self.plain_sum == "where_needed":
            return self.plan.by_impulses(density)
        return self.plan.ceiling if self.plain_sum == "everywhere" else self.plan.cost(density)


class Tally(NamedTuple):
    impulses: int
    boxlet_outputs: int
    direct_outputs: int  # by a plain sum of products, where that is faster or safer


def refusal(device: torch.device) -> str | None:
    if device.type != "cpu":
        return f"it takes CPU tensors, and input is on {device}"
    return core.load_error


def serves(x: Tensor) -> bool:
    """For callers that have a slower way. If they take it for want of the core, this says so."""
    if not x.is_cpu:
        return False
    if core.load_error:
        core.warn_once(core.load_error)
    return not core.load_error


def _threads(pixels: int) -> int:
    """Waking threads costs more than a very small job."""
    return torch.get_num_threads() if pixels > 16384 else 1


def partition(
    x: Tensor, threshold: float, degree: int, name: str, max_size: int, sizes: Tensor | None = None
) -> Tensor:
    """Any partition at any degree. `sizes` gets each box's sides in channels 2c and 2c + 1."""
    values = torch.empty_like(
        x, dtype=torch.float64 if degree else x.dtype, memory_format=memory_format(x)
    )
    tensors = share(x), share(values), share(sizes)
    threshold = min(threshold, torch.finfo(x.dtype).max)
    greedy = name == "greedy"
    core.library.partition(_threads(8 * x.numel()), *tensors, threshold, max_size, degree, greedy)
    return values


def quantize(x: Tensor, threshold: float, degree: int, name: str, max_size: int) -> Tensor:
    if degree or name != "recursive":
        return partition(x, threshold, degree, name, max_size)
    values = torch.empty_like(x, memory_format=memory_format(x))
    threads = _threads(x.numel())
    core.library.quantize(core.isa, threads, share(x), share(values), threshold, max_size)
    return values


def run(call: Call, planned: Planned) -> tuple[Tensor, Tally]:
    x, weight, bias, _, threshold, max_size, _, output_type = call
    method, input_order, kernel_order, dtype, tile, launch = planned.plan[:6]
    if threshold and not (launch.quantizes and x.dtype == dtype):
        x, threshold = quantize(x, threshold, 0, "recursive", max_size), 0.0
    x = cast(x, dtype)
    output = x.new_empty_strided(launch.shape, launch.strides)
    if method == "samples":
        samples.convolve(x, weight, bias, output, launch.geometry, tile[0])
        return output, Tally(0, 0, output.numel())
    bias = None if bias is None else cast(bias, dtype)
    operands = core.isa, _threads(launch.size), share(x), share(cast(weight, dtype)), share(bias)
    layer = share(output), launch.geometry, threshold, max_size if threshold else 1
    if method == "windows":
        tally = core.library.convolve_windows(*operands, *layer, tile, launch.tolerance)
    else:
        tally = core.library.convolve(
            *operands,
            share(planned.kernel_form),
            *layer,
            core.methods[method],
            input_order,
            kernel_order,
            tile,
            launch.tolerance,
            core.plain_sums[planned.plain_sum],
        )
    return cast(output, output_type), Tally._make(tally)


def weight_gradient(call: Call, output_gradient: Tensor) -> Tensor | None:
    """From the impulses of a quantized input. None if a NaN or Inf got into the running sums."""
    tile = Subgrids(call.input.shape, call.weight.shape, call.geometry).tile("weight_gradient")
    gradient = torch.empty_like(call.weight, dtype=torch.float64)
    finite = core.library.weight_gradient(
        core.isa,
        torch.get_num_threads(),
        share(cast(call.input, torch.float64)),
        share(cast(output_gradient, accumulator_type(call.dtype))),
        share(gradient),
        call.geometry[:7],
        tile,
    )
    return cast(gradient, call.weight.dtype) if finite else None
