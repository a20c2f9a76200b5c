"""`backend="auto"`: the backend for one call, and why."""

import functools
import math
from typing import NamedTuple

import torch

from ... import core
from .. import backends
from ..backends.call import FLOAT_TYPES, Call
from ..backends.cpu import Planned
from ..backends.geometry import Geometry
from . import on_gpu
from .costs import Costs, costs_of
from .planning import GLANCE, costs_of_call, estimate_density, pick, plan_call, shortlist_of
from .work import Layer

# The model errs both ways, and being slower than nn.Conv2d is the worse error.
REQUIRED_GAIN = 1.15
LEAST_SAVING = 25e3  # nanoseconds: what looking at the values costs
LARGEST_DENSE_WORKSPACE = 2**31  # bytes
ASKED_FOR = "it was asked for"
_NO_ROOM = "too little work per pixel: even a flat input would gain nothing"
_ON_ANY_INPUT = "faster with this kernel on any input of this shape"


class Choice(NamedTuple):
    backend: str
    reason: str
    costs: Costs | None = None  # if the cost model was asked
    planned: Planned | None = None  # the core's best way, if that was looked for

    @property
    def nanoseconds(self) -> float | None:
        """As modelled. The model knows only `cpu`, and dense convolution on the CPU."""
        if self.backend == "cpu" and self.planned:
            return self.planned.cost
        return self.costs.dense if self.costs else None

    def describe(self) -> str:
        if not (self.costs and self.planned):
            return self.reason
        facts = [f"method {self.planned.plan.method}"] if self.backend == "cpu" else []
        if self.planned.density is not None:
            facts.append(f"about {self.planned.density:.1%} impulses")
        facts.append(f"boxlets modelled at {self.costs.dense / self.planned.cost:.1f}x")
        return f"{self.reason} ({', '.join(facts)})"


def rival_cost(costs: Costs) -> float:
    """What the compiled core has to beat."""
    if costs.dense_bytes > LARGEST_DENSE_WORKSPACE:
        return float("inf")
    return costs.dense / REQUIRED_GAIN


def settle_by_shape(
    input: tuple[int, ...],
    weight: tuple[int, ...],
    geometry: Geometry,
    dtype: torch.dtype,
    degree: int,
    on_cpu: bool,
) -> Choice | None:
    """Dense, if boxlets could not win on any values in either memory format."""
    if not on_cpu:
        refusal = on_gpu.refusal_by_shape(input, weight, geometry, dtype, degree)
        return Choice("dense", refusal) if refusal else None
    if dtype not in FLOAT_TYPES or not input[0] or core.load_error:
        return None
    layers = (
        Layer(input, weight, geometry, dtype, last, degree, core.isa) for last in (False, True)
    )
    both = [costs_of(layer) for layer in layers]
    room = max(rival_cost(costs) - costs.least for costs in both)
    return None if room > LEAST_SAVING else Choice("dense", _NO_ROOM, both[0])


def _rough_count(costs: Costs) -> int:
    """So many impulses among GLANCE pixels are two standard deviations past the break-even."""
    rival = rival_cost(costs)
    even = max((rival - plan.fixed) / max(plan.per_density, 1) for plan in costs.plans)
    always = any(plan.cost(1) < rival for plan in costs.plans)
    if always or costs.work.layer.degree or costs.work.layer.dtype.itemsize < 4:
        return GLANCE + 1
    expected = GLANCE * max(even, 0)
    return min(GLANCE, math.ceil(expected + 2 * math.sqrt(expected * (1 - even))) + 1)


class Outlook(NamedTuple):
    """What `auto` makes of a layer's costs, before it looks at any values."""

    rival: float
    rough_count: int
    likely: Choice | None  # whatever the input. A kernel with structure may have a better plan


@functools.lru_cache(maxsize=1024)
def _outlook(costs: Costs) -> Outlook:
    rival, best, likely = rival_cost(costs), costs.shortlist.always_best, None
    if rival - costs.least <= LEAST_SAVING:
        likely = Choice("dense", _NO_ROOM, costs)
    elif best and best.cost < rival:
        likely = Choice("cpu", _ON_ANY_INPUT, costs, best)
    return Outlook(rival, _rough_count(costs), likely)


def choose(call: Call, backend: str, will_run: bool = True) -> Choice:
    """A named backend is checked, and planned for."""
    if backend != "auto":
        backends.require(backend, call.input.device)
        if backend != "cpu" or call.input.numel() == 0:
            return Choice(backend, ASKED_FOR)
        costs = costs_of_call(call)
        return Choice(backend, ASKED_FOR, costs, plan_call(call, costs))
    if call.input.numel() == 0:
        return Choice("dense", "the batch is empty")
    if not call.input.is_cpu:
        refusal = on_gpu.refusal(call, will_run)
        return Choice("dense", refusal) if refusal else Choice("triton", "the input is very flat")
    if core.load_error:
        core.warn_once(core.load_error)
        return Choice("dense", core.load_error)
    return _choose_on_cpu(call, costs_of_call(call))


def _choose_on_cpu(call: Call, costs: Costs) -> Choice:
    rival, rough_count, likely = _outlook(costs)
    if likely and likely.backend == "dense":
        return likely
    shortlist = shortlist_of(call, costs)
    structured = shortlist is not costs.shortlist
    if likely and not structured:
        return likely
    # This settles most calls that cannot gain in microseconds.
    worth_a_glance = rough_count <= GLANCE and not (call.threshold or structured)
    if worth_a_glance and core.library.probe_input(core.share(call.input), GLANCE) >= rough_count:
        return Choice("dense", "the input has too many impulses, at a glance", costs)
    planned = pick(call, shortlist, rival)
    if planned.cost >= rival:
        return Choice("dense", "the input has too many impulses", costs, planned)
    if planned.plan.method == "heckbert":
        return Choice("cpu", "the kernel is only a few impulses", costs, planned)
    if planned.plan.cost(1) < rival:
        return Choice("cpu", _ON_ANY_INPUT, costs, planned)
    return Choice("cpu", "the input is flat enough", costs, planned)


def impulses_speed_up_gradient(call: Call) -> bool:
    costs = costs_of_call(call)
    plan = costs.weight_gradient
    # oneDNN has no tuned gradient for a kernel wider than 14: it took 5 to 600 times its forward.
    dense = costs.dense * (5 if call.weight.shape[3] > 14 else 1)
    if plan.fixed > dense:
        return False
    return plan.cost(estimate_density(call.input, 0, 1, 1, costs.dense)) < dense
