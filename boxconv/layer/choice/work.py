"""How much of each kind of work in `rates.py` a layer takes, by torch and by each method."""

import functools
import math
from typing import NamedTuple

import torch

from ..backends import windows
from ..backends.geometry import Geometry
from ..backends.samples import MOST_TAPS
from ..backends.tiles import Subgrids, ceil_div
from .rates import price

VECTOR_BYTES = {"avx512": 64, "avx2": 32, "portable": 16}
# The most padding that oneDNN's kernels for contiguous tensors take: in general, and depthwise.
# Dilated depthwise layers have that limit in either layout.
MOST_PADDING = {"avx512": (28, 6), "avx2": (3, 4), "portable": (3, 4)}
ALONE = 1.5  # how much longer work takes that the second thread cannot share
FLOAT64_PASSES = 3  # having no wider type, it is convolved in parts
MOST_PACKED = 2**19  # bytes of a block of samples, which must stay in the second-level cache
WINDOW_VECTORS, WINDOW_PASS_BYTES = 8, 2**15  # kMostVectors and kPassBytes in the core
EDGE_SHARE = 0.1  # of the pixels of a flat feature map that differ from their neighbour
Counts = dict[str, float]


class Layer(NamedTuple):
    """All that a call's speed depends on, but for the values."""

    input: tuple[int, ...]
    weight: tuple[int, ...]
    geometry: Geometry
    dtype: torch.dtype
    channels_last: bool
    degree: int
    isa: str


class CoreWork(NamedTuple):
    always: Counts
    per_density: Counts  # what an impulse at every pixel would add
    ceiling: Counts | None  # of a plain sum of products, or of a separable kernel on every pixel


def _round_up(a: int, b: int) -> int:
    return ceil_div(a, b) * b


def _if_fresh(size: float) -> float:
    """A buffer above 32 MB comes fresh from the system, and pays for its page faults."""
    return size if size > 2**25 else 0


def _scaled(counts: Counts, factor: float) -> Counts:
    return {name: count * factor for name, count in counts.items()}


class Work(Subgrids):
    band_unit = 1  # the rows of a band are a multiple of this

    def __init__(self, layer: Layer) -> None:
        super().__init__(*layer[:3])
        self.layer = layer
        self.input_size, self.weight_size = math.prod(layer.input), math.prod(layer.weight)
        self.output_size = math.prod(layer.geometry.output_shape(layer.input, layer.weight))
        self.multiply_adds = self.output_size * math.prod(layer.weight[1:])

    def lanes(self, dtype: torch.dtype) -> int:
        return VECTOR_BYTES[self.layer.isa] // dtype.itemsize

    def dense(self) -> Counts:
        """By whichever of its convolutions torch takes. ONEDNN_VERBOSE=1 shows which that is."""
        layer, groups, lanes = self.layer, self.layer.geometry.groups, self.lanes(self.layer.dtype)
        size, inputs, planar = layer.dtype.itemsize, layer.weight[1], not layer.channels_last
        windows = self.multiply_adds / self.group_outputs * (layer.weight[2:] != (1, 1))
        products = self.multiply_adds / lanes
        counts: Counts = {
            "weight": self.weight_size,
            "byte": (self.input_size + self.output_size) * size,
        }
        tiny = layer.input[0] == 1 and self.input_size <= 20480 and min(layer.weight[2:]) <= 3
        if layer.dtype == torch.float64 or (tiny and groups == 1):
            # torch's own: all windows of a group are copied into one matrix.
            return counts | {
                "torch_call": groups + (groups > 1),
                "row": windows / (self.cols if planar else inputs),
                "unfolded_byte": windows * size,
                "fresh_byte": _if_fresh(windows * size / groups) * groups,
                "reordered_byte": self.output_size * size,
                "multiply_add": products,
            }
        counts["onednn_call"] = 1
        depthwise = groups > 1 and inputs == self.group_outputs == 1
        narrow = groups > 1 and not depthwise and (inputs % lanes or self.group_outputs % lanes)
        overpadded = layer.geometry.left > MOST_PADDING[layer.isa][depthwise]
        dilated = groups > 1 and inputs == 1 and layer.geometry.dilation_x > 1
        if (planar and narrow) or (overpadded and (planar or dilated)):
            # oneDNN has no kernel for these, and multiplies matrices of a few windows at a time.
            return counts | {
                "window_element": windows,
                "reordered_byte": self.output_size * size,
                "multiply_add": products,
            }
        # Its lanes are output channels, padded to whole vectors.
        channels = groups if depthwise else self.group_outputs
        waste = _round_up(channels, lanes) / channels
        padded = self.output_size * waste * size
        return counts | {
            "reordered_byte": (self.input_size * size + padded) * planar,
            "fresh_byte": _if_fresh(padded) * planar * depthwise,
            "depthwise_multiply_add" if depthwise else "multiply_add": products * waste,
            "stored_vector": self.output_size * waste / lanes,
        }

    @functools.cached_property
    def band_rows(self) -> int:
        """The output rows in each lane of the plain sum over samples. 0 if it does not apply."""
        layer = self.layer
        if layer.degree or layer.dtype.itemsize < 4 or math.prod(layer.weight[1:]) > MOST_TAPS:
            return 0
        height = layer.geometry.output_shape(layer.input, layer.weight)[2]
        cuts = range(1, self.lanes(layer.dtype) + 1)
        heights = {_round_up(ceil_div(height, bands), self.band_unit) for bands in cuts}
        most = MOST_PACKED // VECTOR_BYTES[layer.isa]
        fitting = sorted(rows for rows in heights if self._cached_vectors(rows) <= most)
        return min(fitting, key=lambda rows: price(self.samples(rows)), default=0)

    def _packed_pixels(self, band_rows: int) -> int:
        (_, channels, _, width), g = self.layer.input, self.layer.geometry
        rows = (band_rows - 1) * g.stride_y + g.reach(self.layer.weight)[0]
        return channels * rows * (g.left + width + g.right)

    def _cached_vectors(self, band_rows: int) -> float:
        return self._packed_pixels(band_rows)

    def _blocks_timed(self, band_rows: int) -> float:
        """A block of samples fills the lanes, and takes one thread."""
        layer = self.layer
        batch, _, height, _ = layer.geometry.output_shape(layer.input, layer.weight)
        blocks = ceil_div(batch, self.lanes(layer.dtype) // ceil_div(height, band_rows))
        # A thread idles while the other finishes, so smaller blocks are better.
        return _round_up(blocks, 2) + 0.25

    def _summed_vectors(self, band_rows: int) -> float:
        _, outputs, _, width = self.layer.geometry.output_shape(*self.layer[:2])
        return self._blocks_timed(band_rows) * band_rows * width * outputs

    def samples(self, band_rows: int) -> Counts:
        """Of the plain sum over samples."""
        layer, written = self.layer, self._summed_vectors(band_rows)
        packed = self._blocks_timed(band_rows) * self._packed_pixels(band_rows)
        # A block of sums takes a load for each of its rows and columns, so thin groups idle.
        thinness = max(1, 3 / self.group_outputs)
        return {
            "core_call": 1,
            "byte": (self.input_size + self.output_size) * layer.dtype.itemsize,
            "transposed_vector": packed + written,
            "sample_multiply_add": written * math.prod(layer.weight[1:]) * thinness,
        }

    def windows(self, dtype: torch.dtype, tile: tuple[int, int]) -> CoreWork:
        """Of the impulses by windows, as kernels/cpu/boxlets/windows/layout.h cuts them up."""
        _, inputs, down, across = self.layer.weight
        lanes = self.lanes(dtype)
        tiles = self.grids * ceil_div(self.rows, tile[0]) * ceil_div(self.cols, tile[1])
        positions = self.grids * self.rows * self.cols
        blocks = ceil_div(self.group_outputs, WINDOW_VECTORS * lanes)
        vectors = ceil_div(self.group_outputs, blocks * lanes)
        line_bytes = max(down - 1, across - 1, 1) * vectors * VECTOR_BYTES[self.layer.isa]
        chunks = ceil_div(inputs, max(WINDOW_PASS_BYTES // (line_bytes * lanes), 1) * lanes)
        lines = (across > 1) * down + (down > 1) + 1
        # The pixels that a tile reads, and those that end a window's column or row.
        rows, cols = (tile[0] - 1) * self.step_y + down, (tile[1] - 1) * self.step_x + across
        listed = ((rows - 1) * (down > 1) + tile[0]) * ((cols - 1) * (across > 1) + tile[1])
        # An impulse loads its value and its place too. A window's last pixel mostly is one. Its
        # last row and column are differentiated only once, and so keep some on a flat input.
        products = positions * inputs * blocks * (vectors + 2)
        edge, inside = down + across - 2, (down - 1) * (across - 1)
        converted = 2 if dtype != self.layer.dtype else 1
        always = {
            "tile": tiles,
            "table_weight": self.weight_size,
            "byte": (self.input_size + self.output_size) * dtype.itemsize * converted,
            "listed_vector": tiles * (listed + rows * cols) * ceil_div(inputs, lanes),
            "window_run": positions * blocks * (lines * chunks + vectors),
            "window_multiply_add": products * (1 + EDGE_SHARE * edge),
        }
        per_density = {"window_multiply_add": products * ((1 - EDGE_SHARE) * edge + inside)}
        slowdown = ALONE if tiles == 1 else 1
        return CoreWork(
            _scaled(always, slowdown) | {"core_call": 1}, _scaled(per_density, slowdown), None
        )

    def tile(self, method: str) -> tuple[int, int]:
        if method == "windows":
            return windows.tile(self, self.layer.weight[1])
        return super().tile(method)

    def core(
        self, method: str, dtype: torch.dtype, tile: tuple[int, int], kernel_impulses: float = 0
    ) -> CoreWork:
        """Pixels are read as `dtype`. All methods but `windows` sum them in float64."""
        if method == "windows":
            return self.windows(dtype, tile)
        layer, lanes, sum_lanes = self.layer, self.lanes(dtype), self.lanes(torch.float64)
        tiles = self.grids * ceil_div(self.rows, tile[0]) * ceil_div(self.cols, tile[1])
        rows, cols = tile[0] + self.taps_y - 1, tile[1] + self.taps_x - 1
        input_rows = tiles * self.planes * min(rows, layer.input[2])
        pixels = input_rows * min(cols, layer.input[3])
        channel_lanes = {"channels": lanes, "weight_gradient": sum_lanes}.get(method, 1)
        channels = _round_up(self.group_outputs, channel_lanes)

        interleaved = layer.channels_last and layer.input[1] > 1
        transposed = interleaved and layer.weight[1] > 4
        strided = layer.geometry.stride_x * layer.geometry.dilation_x > 1
        gathered = pixels * ((interleaved or strided) and not transposed)
        spread = layer.geometry.dilation_x > 1 or (layer.channels_last and layer.weight[0] > 1)
        scattered = layer.geometry.dilation_x > 1 or (spread and channel_lanes == 1)
        converted = 2 if dtype != layer.dtype else 1
        reading: Counts = {
            "tile": tiles,
            "weight": 2 * self.weight_size,
            "byte": (self.input_size + self.output_size) * dtype.itemsize * converted,
            "differenced_vector": pixels / lanes * (1 + transposed),
        }
        visits = 1.5 if method == "sparse" else 1  # its sums lie in memory
        # The table has zeros around each kernel, for the blocks of sums that overhang it.
        margins = (self.taps_y + 5) * (self.taps_x + 2 * sum_lanes) / (self.taps_y * self.taps_x)
        always = reading | {
            "table_weight": self.weight_size * (margins if method == "pixels" else 2),
            "row": input_rows + tiles * rows * channels / channel_lanes,
            "moved_element": gathered + self.output_size * scattered,
            "integrated_vector": tiles * rows * cols * channels / sum_lanes * visits,
        }
        per_density = _scaled(self._per_impulse(method, channels, lanes, kernel_impulses), pixels)
        if method == "heckbert":  # every pixel counts as an impulse
            always, per_density = always | per_density, {}
        ceiling, goes_direct = None, method in ("pixels", "channels")
        if method == "separable":
            products = channels * (self.taps_y + self.taps_x + 5 + 2 * sum_lanes) / sum_lanes
            ceiling = always | {"impulse": pixels, "scattered_multiply_add": pixels * products}
        elif goes_direct:
            in_columns = _round_up(tile[0], 4) * _round_up(tile[1], 2 * lanes)
            in_rows = 2 * tile[0] * _round_up(tile[1], 8 * lanes)  # which takes twice the loads
            vectors = tiles * self.group_outputs * min(in_columns, in_rows) / lanes
            ceiling = reading | {
                "row": 2 * input_rows + tiles * ceil_div(tile[0], 4) * self.group_outputs,
                "moved_element": gathered + self.output_size * spread,
                "direct_multiply_add": vectors * (self.planes * self.taps_y * self.taps_x + 4),
            }
        slowdown, call = ALONE if tiles == 1 else 1, {"core_call": 1.0}
        in_parts = layer.dtype == torch.float64 and goes_direct and not layer.degree
        passes = FLOAT64_PASSES if in_parts else 1
        return CoreWork(
            _scaled(always, slowdown * passes) | call,
            _scaled(per_density, slowdown * passes),
            ceiling and _scaled(ceiling, slowdown) | call,
        )

    def _per_impulse(
        self, method: str, channels: int, lanes: int, kernel_impulses: float
    ) -> Counts:
        """Blocks of sums stay in registers, and overhang the kernel by their own size."""
        down, across, n = self.taps_y, self.taps_x, self.lanes(torch.float64)
        if method == "heckbert":
            return {"streamed_multiply_add": channels * kernel_impulses / n}
        if method == "sparse":
            return {"impulse": 1, "scalar_multiply_add": channels * kernel_impulses}
        if method == "separable":  # about three impulses share each piece of a line
            products = (across + 2 * n - 1) * (down + 25) / n / 3
            return {"impulse": 1, "scattered_multiply_add": channels * products}
        if method == "weight_gradient":
            return {"impulse": 1, "scattered_multiply_add": channels * down * (across + 2) / n}
        if method == "channels":
            block_rows, half_cols = 1, 3 if channels == lanes else 1
        else:
            block_rows, half_cols = (1, 4 * n) if min(down, self.rows) < 3 else (6, n)
        reach = (down + block_rows - 1) * (across + half_cols - 1)
        sorts = (down + block_rows - 1) / block_rows
        return {"impulse": 1 + sorts / 2, "scattered_multiply_add": channels * reach / n}
