"""The cost model: what a call takes on the CPU, by dense convolution and by each method.

A cost is the sum of the counts of `work.py` times the rates of `rates.py`. It does not follow the
number of threads, so neither does a result.
"""

import functools
import math
from collections.abc import Sequence

import torch

from ..backends import windows
from ..backends.call import accumulator_type
from ..backends.cpu import Launch, Plan, Planned
from .rates import price
from .work import Layer, Work

# Windows without gaps are copied by rows, which some processors do this much faster than RATES say.
FASTEST_COPYING = 4
# The model errs both ways, and being slower than nn.Conv2d is the worse error.
REQUIRED_GAIN = 1.15
# For the plain sum over samples, on the layers where it was measured far behind its model.
REQUIRED_GAIN_IF_UNSUITED = 2
MOST_SUITED_CHANNELS = 32  # of a group's input
_COPYING = "window_element", "unfolded_byte"


def _quantizes_on_its_way(work: Work, method: str, tile: tuple[int, int]) -> bool:
    """Not where the tiles' margins or subgrids would repeat much of that work."""
    if method == "windows":
        return work.layer.geometry.dilation == (1, 1) and tile == (work.rows, work.cols)
    return work.layer.geometry.plain and max(work.layer.weight[2:]) <= 33


def plan(work: Work, method: str, kernel_order: int = 0, kernel_impulses: float = 0) -> Plan:
    input_order = 0 if method == "heckbert" else work.layer.degree + 1
    wide = work.layer.degree or method == "weight_gradient"
    dtype = torch.float64 if wide else accumulator_type(work.layer.dtype)
    tile = work.tile(method)
    always, per_density, ceiling = work.core(method, dtype, tile, kernel_impulses)
    prices = price(always), price(per_density), price(ceiling) if ceiling else math.inf
    launch = Launch.of(*work.layer[:5], _quantizes_on_its_way(work, method, tile))
    return Plan(method, input_order, kernel_order, dtype, tile, launch, *prices)


def plan_by_samples(work: Work, band_rows: int) -> Plan:
    """The plain sum over samples, whose cost is the same on any input."""
    tile, cost = (band_rows, work.cols), price(work.samples(band_rows))
    launch = Launch.of(*work.layer[:5], quantizes=False)
    return Plan("samples", 0, 0, work.layer.dtype, tile, launch, cost, 0, cost)


def _required_gain_by_samples(layer: Layer) -> float:
    """The plain sum over samples suits few channels, and many products for each pixel.

    Pointwise and depthwise layers spend their time on transposing. With many channels torch's
    vectors are full too, and summing each weight's gradient over the lanes loses the rest.
    """
    pointwise = layer.weight[2:] == (1, 1)
    depthwise = layer.geometry.groups > 1 and layer.weight[1] == 1
    unsuited = pointwise or depthwise or layer.weight[1] > MOST_SUITED_CHANNELS
    return REQUIRED_GAIN_IF_UNSUITED if unsuited else REQUIRED_GAIN


class Shortlist:
    """The ways to run a layer with one kernel, of which the input decides."""

    def __init__(self, ways: Sequence[Planned]) -> None:
        self.ways = ways
        self.typical_cost = min(way.plan.cost(0.1) for way in ways)
        best = self.best_at(0.02)
        near_enough = all(
            best.plan.cost(density) <= 1.1 * way.plan.cost(density)
            for way in ways
            for density in (0.002, 0.1, 1)
        )
        self.always_best = best if near_enough else None

    def best_at(self, density: float) -> Planned:
        # Methods that tie at their ceiling still differ on the flatter tiles.
        return min(self.ways, key=lambda w: (w.plan.cost(density), w.plan.by_impulses(density)))


class Costs:
    """What can be known of a layer from its shapes."""

    def __init__(self, layer: Layer) -> None:
        self.work = work = Work(layer)
        counts = work.dense()
        self.dense, self.dense_bytes = price(counts), counts.get("unfolded_byte", 0)
        copying = price({name: counts.get(name, 0) for name in _COPYING}) * layer.geometry.plain
        self.dense_at_best = self.dense - copying * (1 - 1 / FASTEST_COPYING)
        by_channel = layer.degree == 0 and work.group_outputs > 1
        methods = ["pixels", "channels"] if by_channel else ["pixels"]
        if layer.degree == 0 and windows.takes(layer.weight, layer.geometry):
            methods.append("windows")
        self.plans = tuple(plan(work, method) for method in methods)
        self.least = min(plan.cost(0) for plan in self.plans)
        self.shortlist = Shortlist([Planned(plan) for plan in self.plans])
        rows = work.band_rows
        self.by_samples = Planned(plan_by_samples(work, rows)) if rows else None
        # `by_samples` again, but only if it beats torch by the required margin.
        self.winning_samples: Planned | None = None
        gain = _required_gain_by_samples(layer)
        if self.by_samples and self.by_samples.cost * gain < self.dense_at_best:
            self.winning_samples = self.by_samples
        self.kernel_may_matter = (
            work.unstrided and work.taps_y * work.taps_x >= 49 and self.dense > 300e3
        )

    @functools.cached_property
    def weight_gradient(self) -> Plan:
        return plan(self.work, "weight_gradient")


costs_of = functools.lru_cache(maxsize=1024)(Costs)
