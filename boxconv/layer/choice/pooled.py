"""What a convolution, an activation and a pooling take as one step, and as torch's three."""

import functools
import math

from ..backends.geometry import strides_of
from ..backends.pooled import Pooling
from ..backends.tiles import ceil_div
from .auto import Choice
from .costs import REQUIRED_GAIN, Costs
from .rates import price
from .work import ALONE, Counts, Layer, Work

PASS_VECTORS = 10  # of a patch: kMostVectors in the core
TYPICAL_DENSITY = 0.1  # of impulses, where only shapes are known


def _without_leftovers(layer: Layer, pooling: Pooling) -> Layer:
    """The layer that computes only the outputs in whole windows."""
    g = layer.geometry
    rows, cols = g.output_shape(layer.input, layer.weight)[2:]
    bottom = g.bottom - rows % pooling.size[0] * g.stride_y
    right = g.right - cols % pooling.size[1] * g.stride_x
    return layer._replace(geometry=g._replace(bottom=bottom, right=right))


class PooledWork(Work):
    def __init__(self, layer: Layer, pooling: Pooling) -> None:
        super().__init__(_without_leftovers(layer, pooling))
        self.pooling, self.band_unit = pooling, pooling.size[0]
        self.pooled_size = self.output_size // pooling.taps
        self.is_smooth = pooling.activation in ("tanh", "sigmoid")

    def _pooled(self, vectors: float) -> Counts:
        """So many vectors of the convolution's outputs are activated and pooled."""
        activated = vectors if self.pooling.kind == "average" else vectors / self.pooling.taps
        return {"pooled_vector": vectors, "exponential_vector": activated * self.is_smooth}

    def _cached_vectors(self, band_rows: int) -> float:
        """A block's pooled map is kept until it is whole."""
        _, outputs, _, width = self.layer.geometry.output_shape(*self.layer[:2])
        return self._packed_pixels(band_rows) + outputs * band_rows * width / self.pooling.taps

    def samples(self, band_rows: int) -> Counts:
        counts, taps = super().samples(band_rows), self.pooling.taps
        summed = self._summed_vectors(band_rows)
        counts["transposed_vector"] -= summed * (1 - 1 / taps)
        counts["byte"] -= (self.output_size - self.pooled_size) * self.layer.dtype.itemsize
        return counts | self._pooled(summed)

    def pool(self) -> Counts:
        """Of the pass over a map that another method has convolved. Its lanes are channels."""
        outputs = self.layer.weight[0]
        vectors = self.output_size / outputs * ceil_div(outputs, self.lanes(self.layer.dtype))
        return self._pooled(vectors) | {
            "core_call": 1,
            "transposed_vector": vectors * (1 + 1 / self.pooling.taps),
        }

    def sparse_gradients(self) -> Counts:
        """Of all three operands, as kernels/cpu/boxlets/pooling/patches.h cuts a patch up."""
        _, inputs, down, across = self.layer.weight
        lanes = self.lanes(self.layer.dtype)
        if 2 * ceil_div(inputs, lanes) * lanes <= 3 * inputs:
            vectors = down * across * ceil_div(inputs, lanes)
        else:
            row = ceil_div(self.layer.geometry.reach(self.layer.weight)[1] * inputs, lanes)
            vectors = down * min(row, across * ceil_div(inputs, lanes))
        winners = self.pooled_size * (0.5 if self.pooling.activation == "relu" else 1)
        # Each pass loads a winner's value and its place too.
        products = winners * (vectors + 2 * ceil_div(vectors, PASS_VECTORS))
        slowdown = ALONE if self.layer.input[0] == 1 else 1
        return {
            "core_call": 1,
            "table_weight": 2 * self.weight_size,
            "transposed_vector": 2 * (self.pooled_size + self.input_size) / lanes * slowdown,
            "winner_multiply_add": 2 * products * slowdown,
        }

    def unpool(self) -> Counts:
        """With the slopes that the forward pass writes for it."""
        return {
            "torch_call": 1,
            "transposed_vector": self.output_size / self.lanes(self.layer.dtype),
            "moved_element": self.output_size / self.pooling.size[0],
        }

    def by_torch(self) -> Counts:
        """Of torch's activation and pooling, in the forward pass. The backward pass takes half."""
        layer, activates = self.layer, self.pooling.activation is not None
        lanes, outputs = self.lanes(layer.dtype), layer.weight[0]
        # In channels_last it pools whole vectors of channels, and then the rest one by one.
        steps = outputs // lanes + outputs % lanes if layer.channels_last else outputs
        return {
            "torch_call": 1 + activates,
            "byte": self.output_size * layer.dtype.itemsize * (1 + 2 * activates),
            "torch_pooled_element": self.output_size / outputs * steps,
            "exponential_vector": self.output_size / lanes * self.is_smooth,
        }


class PooledCosts:
    """What can be known of the step from its shapes. The windows must fit the map."""

    def __init__(self, costs: Costs, pooling: Pooling) -> None:
        self.costs, layer = costs, costs.work.layer
        self.work = work = PooledWork(layer, pooling)
        self.band_rows = work.band_rows
        self.by_samples = price(work.samples(self.band_rows)) if self.band_rows else math.inf
        self.pool = price(work.pool())
        in_windows = work.layer.geometry.output_shape(layer.input, layer.weight)
        shape = *in_windows[:2], in_windows[2] // pooling.size[0], in_windows[3] // pooling.size[1]
        last = layer.channels_last
        # The shapes and strides of `Results`.
        self.output = shape, strides_of(shape, last)
        saved = (in_windows, last) if pooling.kind == "average" else (shape, False)
        self.saved = saved[0], strides_of(*saved)

    def takes_samples(self, choice: Choice) -> bool:
        """Whether the plain sum over samples replaces what was chosen for the convolution alone."""
        if choice.backend == "dense" or choice.planned is None:
            return self.by_samples < self.costs.dense_at_best + self.pool
        plan, _, _, plain_sum = choice.planned
        has_impulses = plan.method != "samples" and plain_sum != "everywhere"
        return not has_impulses and self.by_samples < choice.planned.cost + self.pool

    def nanoseconds(self, backend: str, learns: bool) -> float | None:
        """None unless the step beats the layer's convolution followed by torch's operations."""
        costs, work = self.costs, self.work
        if not self.band_rows:  # the maps are too large for the cache
            return None
        if backend == "auto":
            alone = costs.dense_at_best
        elif backend == "impulses":
            alone = min(plan.by_impulses(TYPICAL_DENSITY) for plan in costs.plans)
        else:
            alone = costs.by_samples.cost if costs.by_samples else costs.shortlist.typical_cost
        fused = min(math.inf if backend == "impulses" else self.by_samples, alone + self.pool)
        rival = alone + price(work.by_torch())
        if learns:
            rival += 2 * costs.dense_at_best + price(work.by_torch()) / 2
            if work.pooling.kind == "max":
                fused += price(work.sparse_gradients())
            else:
                each = costs.winning_samples.cost if costs.winning_samples else costs.dense_at_best
                fused += price(work.unpool()) + 2 * each
        return fused if fused * REQUIRED_GAIN < rival else None


pooled_costs_of = functools.lru_cache(maxsize=1024)(PooledCosts)
