"""Launches steps 2 to 4. Nothing here waits for the device, and results repeat bit for bit."""

import itertools
import math

import torch
from torch import Tensor

from . import costs
from .differentiate import COUNT, LEAST, PEAK, SUMMARY, differentiate_kernel
from .fixed_point import FAINT_BELOW, PIXEL_BITS
from .integrate import integrate_kernel
from .launch import Launcher
from .layer import WARP, Layer, Pair, ceil_div, power_of_two
from .scatter import scatter_kernel

SURVEYED_BLOCKS = 512
FILTERS_PER_SECTOR = 8  # of a table. `integrate` shares a table out no finer than that.
WEIGHTS_PER_WARP = 256  # that `integrate` sums at once


def _differentiate(layer: Layer) -> Launcher:
    tuning, rows = layer.tuning, min(layer.tuning.rows, layer.y.block)
    strips = layer.inputs * ceil_div(layer.y.block, rows) * layer.x.block
    at_once = max(WARP * tuning.warps, tuning.pixels // power_of_two(rows))
    constants = layer, min(at_once, power_of_two(strips)), rows
    return Launcher(differentiate_kernel, *constants, warps=tuning.warps)


def _integrate(layer: Layer) -> Launcher:
    room, sides = layer.tuning.weights, []
    filters = min(layer.tuning.outputs, FILTERS_PER_SECTOR)
    for side in filters, layer.x.kernel, layer.y.kernel, layer.inputs:
        sides.append(min(room, power_of_two(side)))
        room //= sides[-1]
    warps = min(ceil_div(math.prod(sides), WEIGHTS_PER_WARP), 16)
    return Launcher(integrate_kernel, layer, *reversed(sides), warps=warps)


def _scatter(layer: Layer) -> Launcher:
    blocks = min(power_of_two(layer.y.blocks * layer.x.blocks), layer.tuning.entries // 2)
    inputs = min(power_of_two(layer.inputs), layer.tuning.entries)
    return Launcher(scatter_kernel, layer, blocks, inputs, warps=layer.tuning.warps)


class Kernels:
    """A layer's kernels, for all sizes of input. Each is compiled at its first launch.

    Images and results are dense in the layer's memory format. Weights and biases are contiguous.
    """

    def __init__(self, layer: Layer) -> None:
        self.layer = layer
        self.differentiate = _differentiate(layer)
        self.integrate = _integrate(layer)
        self.scatter = _scatter(layer)
        self.break_even = costs.break_even(layer)
        self.all_listed = layer.y.blocks * layer.x.blocks * layer.block_pixels

    def _list(
        self, image: Tensor, tiles: Pair, most_listed: int, most_blocks: int | None = None
    ) -> tuple[Tensor, int]:
        """The record of each block or of a sample of them, and how many positions one holds."""
        layer, (samples, _, height, width) = self.layer, image.shape
        down, across = tiles[0] + layer.y.blocks - 1, tiles[1] + layer.x.blocks - 1
        blocks, step = samples * layer.groups * down * across, 1
        if most_blocks and blocks > most_blocks:  # a step that visits all rows and columns alike
            steps = itertools.count(blocks // most_blocks)
            step = next(step for step in steps if math.gcd(step, down * across) == 1)
            blocks = ceil_div(blocks, step)
        near_image = layer.inputs * min(layer.y.block, height + 1) * min(layer.x.block, width + 1)
        capacity = min(near_image, most_listed)
        records = image.new_empty(blocks, SUMMARY.value + capacity, dtype=torch.int32)
        self.differentiate(blocks, image, height, width, down, across, step, records, capacity)
        return records, capacity

    def _tiles(self, size: Pair) -> Pair:
        return ceil_div(size[0], self.layer.y.tile), ceil_div(size[1], self.layer.x.tile)

    def convolve(
        self,
        image: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        result: Tensor,
        direct_where_cheaper: bool,
    ) -> None:
        """Fills `result` from a quantized `image`."""
        layer, (samples, _, height, width) = self.layer, image.shape
        _, _, out_height, out_width = result.shape
        down, across = tiles = self._tiles((out_height, out_width))
        most_listed = self.break_even if direct_where_cheaper else self.all_listed
        records, capacity = self._list(image, tiles, most_listed)
        parts = layer.groups * layer.parts
        tables = records.new_empty(parts * layer.table.size)
        self.integrate(parts * ceil_div(layer.tuning.outputs, FILTERS_PER_SECTOR), weight, tables)
        self.scatter(
            samples * parts * down * across,
            *(image, height, width, records, capacity, most_listed, tables, weight, bias),
            *(result, out_height, out_width, down, across),
        )

    def survey(self, image: Tensor, size: Pair) -> Tensor:
        """The summaries of a sample of the blocks, for an output of that size."""
        records = self._list(image, self._tiles(size), self.break_even, SURVEYED_BLOCKS)[0]
        return records[:, : SUMMARY.value].contiguous()

    def cost_of(self, summaries: Tensor) -> float:
        """What a survey's input adds to `costs.flat_cost`. Takes the summaries on the CPU."""
        layer, fields = self.layer, summaries.numpy().T
        peak, least = (fields[field.value].view("float32") for field in (PEAK, LEAST))
        faint = least < peak * (FAINT_BELOW.value / 2**PIXEL_BITS.value)
        direct, windows = costs.direct_cost(layer), layer.y.blocks * layer.x.blocks
        by_impulses = fields[COUNT.value].mean() * costs.listed_cost(layer)
        return float(min(by_impulses + faint.mean() * windows * direct, direct))
