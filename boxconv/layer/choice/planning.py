"""Looks at a call's values, cheaply, and picks the compiled core's fastest method for them."""

import functools
from collections import deque

from torch import Tensor

from ... import core
from ...core import share
from ..backends.call import Call, accumulator_type, cast, tolerance
from ..backends.cpu import Planned
from ..backends.geometry import is_channels_last
from ..reference.kernel_forms import differentiate, factorize, tent_impulses
from .costs import Costs, Shortlist, costs_of, plan
from .work import Layer

GLANCE = 40  # single pixels that are looked at, in microseconds

# Filters are mostly used again, and analysing one can take longer than applying it.
_analysed: deque[tuple[Costs, Tensor, Shortlist]] = deque(maxlen=8)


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


def _survey(call: Call, budget: float) -> float:
    return estimate_density(call.input, call.threshold, call.max_size, call.degree + 1, budget)


def _impulse_plans(costs: Costs, impulses: Tensor, order: int) -> list[Planned]:
    """`impulses` is the flipped kernel's mixed difference of that order."""
    count = int(impulses.count_nonzero()) / (impulses.shape[0] * impulses.shape[1])
    methods = "heckbert", "sparse"
    return [Planned(plan(costs.work, method, order, count), impulses) for method in methods]


def _analyse(
    weight: Tensor, costs: Costs, constant: bool, bilinear: bool, rank_one: bool
) -> list[Planned]:
    layer = costs.work.layer
    found: list[Planned] = []
    for order, hinted in (1, constant), (2, bilinear and layer.degree == 1):
        if hinted:
            impulses = differentiate(weight.flip(2, 3).double(), order)
            found += _impulse_plans(costs, impulses, order)
    if rank_one and (factors := factorize(weight, tolerance(layer.dtype))):
        found.append(Planned(plan(costs.work, "separable"), factors.joined()))
        if bilinear and (tent := tent_impulses(factors, tolerance(layer.dtype))) is not None:
            found += _impulse_plans(costs, tent.flip(2, 3), 2)
    return found


def structured_plans(call: Call, costs: Costs) -> list[Planned]:
    """The further methods that the kernel's values allow."""
    weight = cast(call.weight, accumulator_type(call.weight.dtype)).detach()
    return _analyse(weight, costs, *core.library.probe_kernel(share(weight)))


def shortlist_of(call: Call, costs: Costs) -> Shortlist:
    """`costs.shortlist`, unless the kernel has structure."""
    if not costs.kernel_may_matter:
        return costs.shortlist
    weight = cast(call.weight, accumulator_type(call.weight.dtype))
    hints = core.library.probe_kernel(share(weight))
    if not any(hints):
        return costs.shortlist
    # By contents: weights can change without a trace.
    for known_costs, known_weight, known in tuple(_analysed):
        if (
            known_costs is costs
            and known_weight.dtype == weight.dtype
            and known_weight.equal(weight)
        ):
            return known
    found = _analyse(weight.detach(), costs, *hints)
    shortlist = Shortlist([*costs.shortlist.ways, *found]) if found else costs.shortlist
    if weight.nbytes <= 2**21:
        _analysed.append((costs, weight.detach().clone(), shortlist))
    return shortlist


def plan_impulses(call: Call, costs: Costs) -> Planned:
    """The fastest way by impulses, however many there are."""
    shortlist = shortlist_of(call, costs)
    density = _survey(call, shortlist.typical_cost)
    best = min(shortlist.ways, key=lambda way: way.plan.by_impulses(density))
    return best._replace(density=density, plain_sum="where_needed")


def plan_plain_sum(call: Call, costs: Costs) -> Planned:
    """The fastest way without impulses."""
    ways = [Planned(plan, plain_sum="everywhere") for plan in costs.plans]
    return min(filter(None, [*ways, costs.by_samples]), key=lambda way: way.cost)


def plan_call(call: Call, costs: Costs) -> Planned:
    """The core's fastest way."""
    if costs.by_samples is None:
        return pick(call, shortlist_of(call, costs))
    by_tiles = pick(call, shortlist_of(call, costs), costs.by_samples.cost)
    return min(by_tiles, costs.by_samples, key=lambda way: way.cost)


def pick(call: Call, shortlist: Shortlist, rival: float = float("inf")) -> Planned:
    """The input is surveyed only if that could change the method, or the verdict on `rival`."""
    if shortlist.always_best and shortlist.always_best.cost < rival:
        return shortlist.always_best
    density = _survey(call, min(rival, shortlist.typical_cost))
    return shortlist.best_at(density)._replace(density=density)
