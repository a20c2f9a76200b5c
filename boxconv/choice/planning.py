"""Looks at a call's values, cheaply, and picks the compiled core's fastest method for them."""

import functools
from collections import deque

from torch import Tensor

from ..backends import core
from ..backends.call import Call, accumulator_type, cast, tolerance
from ..backends.core import share
from ..backends.cpu import Plan, Planned
from ..backends.geometry import is_channels_last
from ..reference.kernel_forms import differentiate, factorize, tent_impulses
from .costs import Costs, costs_of, plan
from .work import Layer

GLANCE = 40  # single pixels that are looked at, in microseconds
Candidate = tuple[Plan, Tensor | None]

# Filters are mostly used again, and analysing one can take longer than applying it.
_analysed: deque[tuple[Costs, Tensor, list[Candidate]]] = deque(maxlen=8)


def costs_of_call(call: Call) -> Costs:
    last = is_channels_last(call.input) or is_channels_last(call.weight)
    shapes = call.input.shape, call.weight.shape
    return costs_of(Layer(*shapes, call.geometry, call.dtype, last, call.degree, core.isa))


def estimate_density(
    x: Tensor, threshold: float, max_size: int, order: int, budget: float
) -> float:
    """Impulses per pixel, from as many patches as about 1% of `budget` nanoseconds buys."""
    patches = int(min(max(budget / 100 / (4000 if threshold else 1500), 6), 128))
    x = cast(x, accumulator_type(x.dtype))
    survey = functools.partial(core.library.survey, core.isa)
    density = survey(share(x), threshold, max_size, order, patches)
    if order == 1 and patches < 48 and density < 1 / 4:
        # A few patches can all miss the busy part of an image, which single pixels then betray.
        suspicious = (core.library.probe_input(share(x), GLANCE) - 2) / GLANCE / 3
        if density < suspicious and survey(share(x), 0, 1, 1, patches) < suspicious:
            return survey(share(x), threshold, max_size, 1, 48)
    return density


def _impulse_plans(costs: Costs, impulses: Tensor, order: int) -> list[Candidate]:
    """`impulses` is the flipped kernel's mixed difference of that order."""
    count = int(impulses.count_nonzero()) / (impulses.shape[0] * impulses.shape[1])
    return [(plan(costs.work, method, order, count), impulses) for method in ("heckbert", "sparse")]


def _analyse(
    weight: Tensor, costs: Costs, constant: bool, bilinear: bool, rank_one: bool
) -> list[Candidate]:
    layer = costs.work.layer
    found: list[Candidate] = []
    for order, hinted in (1, constant), (2, bilinear and layer.degree == 1):
        if hinted:
            impulses = differentiate(weight.flip(2, 3).double(), order)
            found += _impulse_plans(costs, impulses, order)
    if rank_one and (factors := factorize(weight, tolerance(layer.dtype))):
        found.append((plan(costs.work, "separable"), factors.joined()))
        if bilinear and (tent := tent_impulses(factors, tolerance(layer.dtype))) is not None:
            found += _impulse_plans(costs, tent.flip(2, 3), 2)
    return found


def structured_plans(call: Call, costs: Costs) -> list[Candidate]:
    """The further methods that the kernel's values allow."""
    weight = cast(call.weight, accumulator_type(call.weight.dtype))
    hints = core.library.probe_kernel(share(weight))
    if not any(hints):
        return []
    # By contents: weights can change without a trace.
    for known_costs, known_weight, found in tuple(_analysed):
        if (
            known_costs is costs
            and known_weight.dtype == weight.dtype
            and known_weight.equal(weight)
        ):
            return found
    found = _analyse(weight.detach(), costs, *hints)
    if weight.nbytes <= 2**21:
        _analysed.append((costs, weight.detach().clone(), found))
    return found


def useful_structure(call: Call, costs: Costs) -> list[Candidate]:
    return structured_plans(call, costs) if costs.kernel_may_matter else []


def plan_call(call: Call, costs: Costs) -> Planned:
    """The input is surveyed only if that could change the method."""
    structured = useful_structure(call, costs)
    if costs.always_best and not structured:
        return Planned(costs.always_best)
    return plan_by_survey(call, costs, structured)


def plan_by_survey(
    call: Call, costs: Costs, structured: list[Candidate], rival: float = float("inf")
) -> Planned:
    candidates: list[Candidate] = [*((plan, None) for plan in costs.plans), *structured]
    budget = min(rival, *(plan.cost(0.1) for plan, _ in candidates))
    density = estimate_density(call.input, call.threshold, call.max_size, call.degree + 1, budget)
    # Methods that tie at their ceiling still differ on the flatter tiles.
    best = min(candidates, key=lambda c: (c[0].cost(density), c[0].by_impulses(density)))
    return Planned(*best, density)
