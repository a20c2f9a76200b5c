"""`backend="auto"`: the backend for one call, and why."""

import functools
import math
from typing import NamedTuple

import torch

from ... import core
from .. import backends
from ..backends.call import FLOAT_TYPES, Call
from ..backends.cpu import Plan, Planned
from ..backends.geometry import Geometry
from . import on_gpu
from .costs import REQUIRED_GAIN, Costs, costs_of
from .planning import (
    GLANCE,
    costs_of_call,
    pick,
    plan_call,
    plan_impulses,
    plan_plain_sum,
    shortlist_of,
)
from .work import Layer

# On a rough input the core saves no products. It only races torch's loops with its own, and that
# ratio differs this much between processors.
REQUIRED_GAIN_IF_ROUGH = 2
LEAST_SAVING = 25e3  # nanoseconds: what looking at the values costs
LARGEST_DENSE_WORKSPACE = 2**31  # bytes
ASKED_FOR = "it was asked for"
_NO_ROOM = "too little work per pixel: even a flat input would gain nothing"
_SMALL_MAPS = "on maps this small, a plain sum of products is faster than impulses and torch"
_ON_ANY_INPUT = "faster with this kernel on any input of this shape"
_PLANNERS = {"cpu": plan_call, "impulses": plan_impulses, "plain_sum": plan_plain_sum}


class Choice(NamedTuple):
    backend: str
    reason: str
    costs: Costs | None = None  # if the cost model was asked
    planned: Planned | None = None  # the core's best way, if that was looked for

    @property
    def nanoseconds(self) -> float | None:
        """As modelled. The model knows only `cpu`, and dense convolution on the CPU."""
        if self.backend != "dense" and self.planned:
            return self.planned.cost
        return self.costs.dense if self.costs else None

    def describe(self) -> str:
        if not (self.costs and self.planned):
            return self.reason
        facts = [] if self.backend == "dense" else [f"loop `{self.planned.plan.method}`"]
        if self.planned.density is not None:
            facts.append(f"about {self.planned.density:.1%} impulses")
        facts.append(f"the core modelled at {self.costs.dense / self.planned.cost:.1f}x")
        return f"{self.reason} ({', '.join(facts)})"


class Rival(NamedTuple):
    """The nanoseconds that impulses have to beat: torch's, or the plain sum's over samples."""

    on_flat: float
    on_rough: float
    at_best: float  # `on_flat`, on the processors where torch is fastest

    @staticmethod
    def of(costs: Costs) -> "Rival":
        if costs.winning_samples:
            return Rival(*[costs.winning_samples.cost / REQUIRED_GAIN] * 3)
        if costs.dense_bytes > LARGEST_DENSE_WORKSPACE:
            return Rival(*[math.inf] * 3)
        usual, best = costs.dense, costs.dense_at_best
        return Rival(usual / REQUIRED_GAIN, best / REQUIRED_GAIN_IF_ROUGH, best / REQUIRED_GAIN)

    def break_even(self, plan: Plan) -> float:
        """The density below which the plan wins; infinite if it wins on any input.

        Rough tiles end in a plain sum, so their margin widens as the cost nears that on noise.
        """
        flat, rough = plan.cost(0), plan.cost(1)
        if rough < self.on_rough:
            return math.inf
        if flat >= min(rough, self.on_flat):
            return 0
        if plan.method == "windows":  # which never does, and wins only by the products it saves
            return min(max(self.at_best - flat, 0) / plan.per_density, 1)
        lead, lag = self.on_flat - flat, rough - self.on_rough
        return (rough - flat) / plan.per_density * lead / (lead + lag)


def _has_room(costs: Costs) -> bool:
    rival = Rival.of(costs)
    return rival.on_flat - costs.least > LEAST_SAVING and any(map(rival.break_even, costs.plans))


def settle_by_shape(
    input: tuple[int, ...],
    weight: tuple[int, ...],
    geometry: Geometry,
    dtype: torch.dtype,
    degree: int,
    on_cpu: bool,
) -> Choice | None:
    """Dense, if neither impulses nor the plain sum over samples could win.

    That must hold on any values, and in either memory format.
    """
    if not on_cpu:
        refusal = on_gpu.refusal_by_shape(input, weight, geometry, dtype, degree)
        return Choice("dense", refusal) if refusal else None
    if dtype not in FLOAT_TYPES or not input[0] or core.load_error:
        return None
    layers = (
        Layer(input, weight, geometry, dtype, last, degree, core.isa) for last in (False, True)
    )
    both = [costs_of(layer) for layer in layers]
    may_gain = any(costs.winning_samples or _has_room(costs) for costs in both)
    return None if may_gain else Choice("dense", _NO_ROOM, both[0])


def _without_impulses(reason: str, costs: Costs, best: Planned | None = None) -> Choice:
    """`best` is the best way by impulses, if that was looked for."""
    if costs.winning_samples:
        return Choice("cpu", _SMALL_MAPS, costs, costs.winning_samples)
    return Choice("dense", reason, costs, best)


def _rough_count(costs: Costs) -> int:
    """So many impulses among GLANCE pixels are two standard deviations past the break-even."""
    even = max(map(Rival.of(costs).break_even, costs.plans))
    if even >= 1 or costs.work.layer.degree or costs.work.layer.dtype.itemsize < 4:
        return GLANCE + 1
    expected = GLANCE * even
    return min(GLANCE, math.ceil(expected + 2 * math.sqrt(expected * (1 - even))) + 1)


class Outlook(NamedTuple):
    """What `auto` makes of a layer's costs, before it looks at any values."""

    rival: Rival
    rough_count: int
    has_room: bool  # whether impulses could win at all
    likely: Choice | None  # whatever the input. A kernel with structure may have a better plan


@functools.lru_cache(maxsize=1024)
def _outlook(costs: Costs) -> Outlook:
    rival, best, likely = Rival.of(costs), costs.shortlist.always_best, None
    if not (has_room := _has_room(costs)):
        likely = _without_impulses(_NO_ROOM, costs)
    elif best and best.cost < rival.on_rough:
        likely = Choice("cpu", _ON_ANY_INPUT, costs, best)
    return Outlook(rival, _rough_count(costs), has_room, likely)


def choose(call: Call, backend: str, will_run: bool = True) -> Choice:
    """A named backend is checked, and planned for."""
    if backend != "auto":
        backends.require(backend, call.input.device)
        if backends.runner_of(backend, call.input.is_cpu) != "cpu" or call.input.numel() == 0:
            return Choice(backend, ASKED_FOR)
        costs = costs_of_call(call)
        return Choice(backend, ASKED_FOR, costs, _PLANNERS[backend](call, costs))
    if call.input.numel() == 0:
        return Choice("dense", "the batch is empty")
    if not call.input.is_cpu:
        refusal = on_gpu.refusal(call, will_run)
        return Choice("dense", refusal) if refusal else Choice("triton", on_gpu.WHY_TRITON)
    if core.load_error:
        core.warn_once(core.load_error)
        return Choice("dense", core.load_error)
    return _choose_on_cpu(call, costs_of_call(call))


def _choose_on_cpu(call: Call, costs: Costs) -> Choice:
    rival, rough_count, has_room, likely = _outlook(costs)
    if likely and not has_room:
        return likely
    shortlist = shortlist_of(call, costs)
    structured = shortlist is not costs.shortlist
    if likely and not structured:
        return likely
    # This settles most calls that cannot gain in microseconds.
    worth_a_glance = rough_count <= GLANCE and not (call.threshold or structured)
    if worth_a_glance and core.library.probe_input(core.share(call.input), GLANCE) >= rough_count:
        return _without_impulses("the input has too many impulses, at a glance", costs)
    planned = pick(call, shortlist, rival.on_rough)
    even = rival.break_even(planned.plan)
    if (1 if planned.density is None else planned.density) >= even:
        return _without_impulses("the input has too many impulses", costs, planned)
    if planned.plan.method == "heckbert":
        return Choice("cpu", "the kernel is only a few impulses", costs, planned)
    if even == math.inf:
        return Choice("cpu", _ON_ANY_INPUT, costs, planned)
    return Choice("cpu", "the input is flat enough", costs, planned)
