"""How a layer is tiled, and how much of each kind of work each method then does."""

import math
from typing import NamedTuple

import torch

from ..backends.geometry import Geometry
from ..backends.tiles import Subgrids, ceil_div

VECTOR_BYTES = {"avx512": 64, "avx2": 32, "portable": 16}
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


class Work(Subgrids):
    def __init__(self, layer: Layer) -> None:
        super().__init__(*layer[:3])
        self.layer = layer
        self.input_size, self.weight_size = math.prod(layer.input), math.prod(layer.weight)
        self.output_size = math.prod(layer.geometry.output_shape(layer.input, layer.weight))
        self.multiply_adds = self.output_size * math.prod(layer.weight[1:])

    def lanes(self, dtype: torch.dtype) -> int:
        return VECTOR_BYTES[self.layer.isa] // dtype.itemsize

    def dense(self) -> tuple[str, Counts]:
        """Which of torch's convolutions runs, and its work."""
        layer, lanes, groups = self.layer, self.lanes(self.layer.dtype), self.layer.geometry.groups
        inputs, area = layer.weight[1], layer.weight[2] * layer.weight[3]
        counts: Counts = {
            "calls": 1,
            "inputs": self.input_size,
            "outputs": self.output_size,
            "weights": self.weight_size,
            "products": self.multiply_adds / lanes,
        }
        tiny = layer.input[0] == 1 and self.input_size <= 20480 and min(layer.weight[2:]) <= 3
        if layer.dtype == torch.float64 or (tiny and groups == 1):
            unfolded = self.multiply_adds / self.group_outputs * (area > 1)
            counts |= {
                "groups": groups * (groups > 1),
                "matrices": groups * layer.input[0],
                "unfolded": unfolded,
                "unfolded_alone": unfolded * (layer.input[0] == 1),
                "unfolded_runs": unfolded / (inputs if layer.channels_last else self.cols),
                "paged": _beyond_cache(unfolded * 2 / groups) * groups,
            }
            return "unfolding" if layer.dtype == torch.float64 else "unfolding_tiny", counts

        def padding(channels: int) -> float:
            return ceil_div(channels, lanes) * lanes / channels

        depthwise = groups > 1 and inputs == self.group_outputs == 1
        waste = padding(groups if depthwise else self.group_outputs)
        counts |= {
            "padded_products": counts["products"] * waste,
            "padded_outputs": self.output_size * waste,
            "paged": _beyond_cache(self.output_size * waste),
            "taps": self.output_size * waste * area / lanes,
        }
        if layer.input[0] == 1:
            counts["products_alone"] = counts["padded_products"]
        if layer.weight[3] > 13:
            counts["wide_products"] = counts["products"]
        if not layer.geometry.plain:
            counts["gapped_products"] = counts["products"]
        if depthwise:
            kind = "depthwise"
        elif groups > 1 and (inputs % lanes or self.group_outputs % lanes):
            kind = "grouped"
        else:
            kind = "direct"
            if inputs > 3:
                counts["blocked_products"] = counts["padded_products"] * padding(inputs)
        return kind + "_last" * layer.channels_last, counts

    def boxlet(
        self, method: str, dtype: torch.dtype, tile: tuple[int, int], kernel_impulses: float = 0
    ) -> tuple[Counts, Counts]:
        """The work that is always done, and what an impulse at every pixel would add."""
        layer, lanes = self.layer, self.lanes(dtype)
        tiles = self.grids * ceil_div(self.rows, tile[0]) * ceil_div(self.cols, tile[1])
        rows, cols = tile[0] + self.taps_y - 1, tile[1] + self.taps_x - 1
        inside_rows, inside_cols = min(rows, layer.input[2]), min(cols, layer.input[3])
        cells = cols + self.taps_x
        by_channel = method.startswith("channel") or method == "weight_gradient"
        passes = tiles * (ceil_div(self.group_outputs, lanes) if by_channel else self.group_outputs)
        pixels = self.planes * inside_rows * inside_cols
        interleaved = layer.channels_last and layer.input[1] > 1
        transposed = interleaved and layer.weight[1] > 4
        strided = layer.geometry.stride_x * layer.geometry.dilation_x > 1
        scattered = layer.geometry.dilation_x > 1 or (
            layer.channels_last and layer.weight[0] > 1 and not by_channel
        )
        fixed: Counts = {
            "calls": 1,
            "weights": self.weight_size,
            "tiles": tiles,
            "input_rows": tiles * self.planes * inside_rows,
            "input_vectors": tiles * pixels / lanes,
            "transposed": tiles * pixels / lanes * transposed,
            "gathered": tiles * pixels * ((interleaved or strided) and not transposed),
            "converted": (self.input_size + self.output_size * (method != "weight_gradient"))
            * (dtype != layer.dtype),
            "sum_rows": passes * rows,
            "sum_vectors": passes * rows * (cells if by_channel else cells / lanes),
            "visits": passes * self.planes * rows,
            "outputs": self.output_size * (not layer.channels_last),
            "scattered": self.output_size * scattered,
        }
        if tiles == 1:  # one thread does it all
            fixed["vectors_alone"] = fixed["sum_vectors"] + fixed["input_vectors"]
        impulses, vectors = passes * pixels, ceil_div(self.taps_x + lanes - 1, lanes)
        if method == "heckbert":
            return fixed | {"products": impulses * kernel_impulses / lanes}, {}
        products = {
            "pixels": (self.taps_y + 5) * (self.taps_x + 2 * lanes - 1) / lanes,
            "separable": vectors + self.taps_y,
            "sparse": kernel_impulses,
        }.get(method, self.taps_y * self.taps_x)
        if method == "weight_gradient":
            fixed["partial_sums"] = passes * self.planes * products
        growing: Counts = {
            "impulses": impulses,
            "kernel_rows": impulses * self.taps_y,
            "products": impulses * products,
            "products_alone": impulses * products * (tiles == 1),
            "listed": tiles * pixels,
        }
        return fixed, growing


def _beyond_cache(size: float) -> float:
    """A float32 buffer above 32 MB comes fresh from the system, and pays for its page faults."""
    return size if size > 2**23 else 0
