"""`backend="auto"`: the backend for one call, and why."""

import functools
import math
from typing import NamedTuple

from torch import Tensor

from ..backends import core, gpu
from ..backends.call import Call
from .costs import Costs
from .planning import Planned, costs_of_call, plan_call

# The model errs both ways, and being slower than nn.Conv2d is the worse error.
REQUIRED_GAIN = 1.1
GLANCE = 40  # pixels that `plainly_rough` looks at
LARGEST_DENSE_WORKSPACE = 2**31  # bytes


class Choice(NamedTuple):
    backend: str
    reason: str
    planned: Planned | None = None


_NO_ROOM = Choice("dense", "too little work per pixel: even a flat input would gain nothing")


def rival_cost(costs: Costs) -> float:
    """What the compiled core has to beat."""
    if costs.dense_bytes > LARGEST_DENSE_WORKSPACE:
        return float("inf")
    return costs.dense / REQUIRED_GAIN


def dense_by_shape(costs: Costs) -> bool:
    return costs.least >= rival_cost(costs)


@functools.lru_cache(maxsize=1024)
def rough_count(costs: Costs) -> int:
    """So many impulses among GLANCE pixels are two standard deviations past the break-even."""
    rival = rival_cost(costs)
    even = max((rival - plan.fixed) / max(plan.per_density, 1) for plan in costs.plans)
    if even >= 1 or costs.work.layer.degree or costs.work.layer.dtype.itemsize < 4:
        return GLANCE + 1
    expected = GLANCE * max(even, 0)
    return min(GLANCE, math.ceil(expected + 2 * math.sqrt(expected * (1 - even))) + 1)


def plainly_rough(input: Tensor, weight: Tensor, count: int, kernel_may_matter: bool) -> bool:
    """Settles most calls that cannot gain in microseconds. Takes a lossless input."""
    return (
        count <= GLANCE
        and core.library.probe_input(core.share(input), GLANCE) >= count
        and not (kernel_may_matter and any(core.library.probe_kernel(core.share(weight))))
    )


def choose(call: Call) -> Choice:
    if call.input.numel() == 0:
        return Choice("dense", "the batch is empty")
    if not call.input.is_cpu:
        refusal = gpu.auto_refusal(call)
        return Choice("dense", refusal) if refusal else Choice("triton", "the input is very flat")
    if core.load_error:
        core.warn_once(core.load_error)
        return Choice("dense", core.load_error)
    return choose_on_cpu(call, costs_of_call(call))


def choose_on_cpu(call: Call, costs: Costs) -> Choice:
    if dense_by_shape(costs):
        return _NO_ROOM
    count, matters = rough_count(costs), costs.kernel_may_matter
    if not call.threshold and plainly_rough(call.input, call.weight, count, matters):
        return Choice("dense", "the input has too many impulses, at a glance")
    rival = rival_cost(costs)
    planned = plan_call(call, costs, rival)
    if planned.cost >= rival:
        return Choice("dense", "the input has too many impulses", planned)
    if planned.plan.method == "heckbert":
        return Choice("cpu", "the kernel is only a few impulses", planned)
    if planned.plan.cost(1) < rival:
        return Choice("cpu", "faster with this kernel on any input of this shape", planned)
    return Choice("cpu", "the input is flat enough", planned)
