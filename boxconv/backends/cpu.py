"""The compiled core. Python allocates, and C++ fills."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..choice.planning import Planned, costs_of_call, estimate_density, plan_call
from . import core
from .call import Call, accumulator_type, cast, tolerance
from .core import share
from .geometry import memory_format


class Tally(NamedTuple):
    impulses: int
    boxlet_outputs: int
    direct_outputs: int  # near a NaN or Inf, or where cumulative sums would drift too far


def refusal(device: torch.device) -> str | None:
    if device.type != "cpu":
        return f"it takes CPU tensors, and input is on {device}"
    return core.load_error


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


def run(call: Call, planned: Planned, output: Tensor | None = None) -> tuple[Tensor, Tally]:
    plan, x, threshold = planned.plan, call.input, call.threshold
    # Tiles quantize for themselves, unless their margins or subgrids would repeat the work.
    if threshold and (
        x.dtype != plan.dtype or not call.geometry.plain or max(call.weight.shape[2:]) > 33
    ):
        x, threshold = quantize(x, threshold, 0, "recursive", call.max_size), 0.0
    if output is None or output.dtype != plan.dtype:
        output = call.new_output(plan.dtype)
    operands = (x, call.weight, call.bias, planned.kernel_form)
    tally = core.library.convolve(
        core.isa,
        _threads(x.numel() + output.numel() + call.weight.numel() * 16),
        *[None if tensor is None else share(cast(tensor, plan.dtype)) for tensor in operands],
        share(output),
        call.geometry[:7],
        threshold,
        call.max_size if threshold else 1,
        core.methods[plan.method],
        plan.input_order,
        plan.kernel_order,
        plan.tile,
        tolerance(call.dtype),
    )
    return cast(output, call.dtype), Tally(*tally)


def convolve(call: Call) -> Tensor:
    return run(call, plan_call(call, costs_of_call(call)))[0]


def impulses_speed_up_gradient(call: Call) -> bool:
    costs = costs_of_call(call)
    plan = costs.weight_gradient
    # oneDNN has no tuned gradient for a kernel wider than 14: it took 5 to 600 times its forward.
    dense = costs.dense * (5 if call.weight.shape[3] > 14 else 1)
    if plan.fixed > dense:
        return False
    return plan.cost(estimate_density(call.input, 0, 1, 1, costs.dense)) < dense


def weight_gradient(call: Call, output_gradient: Tensor) -> Tensor | None:
    """From the impulses of a quantized input. None if a NaN or Inf got into the running sums."""
    gradient = torch.empty_like(call.weight, dtype=torch.float64)
    finite = core.library.weight_gradient(
        core.isa,
        torch.get_num_threads(),
        share(cast(call.input, torch.float64)),
        share(cast(output_gradient, accumulator_type(call.dtype))),
        share(gradient),
        call.geometry[:7],
        costs_of_call(call).weight_gradient.tile,
    )
    return cast(gradient, call.weight.dtype) if finite else None
