"""`backend="auto"`: the backend for one call, and why."""

from typing import NamedTuple

from ..call import Call
from . import core, gpu
from .costs import Costs
from .planning import Planned, costs_of_call, plan_call

# The model errs both ways, and being slower than nn.Conv2d is the worse error.
REQUIRED_GAIN = 1.1
LARGEST_DENSE_WORKSPACE = 2**31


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
    rival = rival_cost(costs)
    planned = plan_call(call, costs, rival)
    if planned.cost >= rival:
        return Choice("dense", "the input has too many impulses", planned)
    if planned.density is None:
        return Choice("cpu", "faster on any input of this shape", planned)
    return Choice("cpu", "the input is flat enough", planned)
