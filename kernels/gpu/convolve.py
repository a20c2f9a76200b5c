"""Launches steps 2 to 4, and then redoes the outputs that fixed point cannot vouch for.

Sums are 64-bit integers, so they do not drift, and results repeat bit for bit. Only `survey`
reads anything back to the host.
"""

import math

import torch
from torch import Tensor

from .differentiate import COUNT, FAINT, SPOILED, SUMMARY, differentiate_kernel
from .integrate import FILTER, integrate_kernel
from .launch import launch
from .layer import Layer, Pair, Survey, power_of_two
from .redo import redo_kernel
from .scatter import scatter_kernel

# Elements that a program works on at once. Chosen to compile without spills, and never timed.
BLOCK = 1024

LIST_BYTES_PER_INPUT_BYTE = 1.75  # a tile with more impulses than its share is summed directly
SHORTEST_LIST = 128
SURVEYED_TILES = 256


def _tiles(image: Tensor, size: Pair, layer: Layer) -> int:
    return len(image) * layer.groups * -(-size[0] // layer.y.tile) * -(-size[1] // layer.x.tile)


def _capacity(image: Tensor, tiles: int, layer: Layer) -> int:
    share = int(LIST_BYTES_PER_INPUT_BYTE * image.numel() * image.itemsize) // (8 * tiles)
    return min(layer.pixels, max(share, SHORTEST_LIST))


def _spread(tensor: Tensor) -> tuple[Tensor | int, ...]:
    return tensor, *tensor.shape[2:], *tensor.stride()


def _differentiate(
    image: Tensor, size: Pair, layer: Layer, count: int, step: int, capacity: int
) -> tuple[Tensor, Tensor]:
    """The summaries and the lists of `count` tiles that lie `step` apart."""
    summaries = image.new_empty((count, SUMMARY.value), dtype=torch.int32)
    impulses = image.new_empty((count, capacity, 2), dtype=torch.int32)
    launch(
        differentiate_kernel,
        count,
        *(*_spread(image), *size, _tiles(image, size, layer), step, summaries, impulses, capacity),
        LAYER=layer,
        BLOCK=min(BLOCK // 2, power_of_two(layer.pixels)),
        enable_fp_fusion=True,
    )
    return summaries, impulses


def _integrate(weight: Tensor, layer: Layer) -> tuple[Tensor, Tensor]:
    tables = weight.new_empty(weight.shape, dtype=torch.int64)
    filters = weight.new_empty((len(weight), FILTER.value), dtype=torch.int32)
    lines = min(BLOCK // 64, max(16, power_of_two(layer.taps) // 4))
    launch(
        integrate_kernel,
        len(weight),
        *(weight, tables, filters),
        LAYER=layer,
        LINES=lines,
        CELLS=32,
        enable_fp_fusion=True,
    )
    return tables, filters


def survey(image: Tensor, size: Pair, layer: Layer) -> Survey:
    """What `convolve` would meet, from a sample of the tiles. Waits for the device."""
    tiles = _tiles(image, size, layer)
    # A step at the golden ratio does not fall in with the rows or the samples.
    step = next(n for n in range(int(0.618 * tiles), tiles + 1) if math.gcd(n, tiles) == 1)
    summaries = _differentiate(image, size, layer, min(tiles, SURVEYED_TILES), step, 0)[0]
    seen = summaries.cpu().numpy().T
    counts, spoiled = seen[COUNT.value], seen[SPOILED.value + 1] >= 0
    direct = (counts > _capacity(image, tiles, layer)) | (seen[FAINT.value] != 0) | spoiled
    return Survey(float(counts.mean()), float(direct.mean()))


def convolve(
    image: Tensor, weight: Tensor, bias: Tensor | None, result: Tensor, layer: Layer
) -> None:
    """Fills `result` from a quantized `image`. `weight` and `bias` are contiguous."""
    size, cells = (result.shape[2], result.shape[3]), layer.y.tile * layer.x.tile
    tiles = _tiles(image, size, layer)
    capacity = _capacity(image, tiles, layer)
    summaries, impulses = _differentiate(image, size, layer, tiles, 1, capacity)
    tables, filters = _integrate(weight, layer)

    outputs = min(power_of_two(layer.outputs), BLOCK // cells, 16)
    programs = tiles * -(-layer.outputs // outputs)
    unfinished = image.new_empty(programs, dtype=torch.int8)
    launch(
        scatter_kernel,
        programs,
        *(summaries, impulses, capacity, tables, filters, bias, *_spread(result), unfinished),
        LAYER=layer,
        IMPULSES=min(BLOCK // (outputs * cells), BLOCK // 1024),
        OUTPUTS=outputs,
        enable_fp_fusion=True,
    )
    taps = min(BLOCK // 8, power_of_two(layer.taps))
    launch(
        redo_kernel,
        programs,
        *(*_spread(image), weight, bias, *_spread(result), unfinished),
        LAYER=layer,
        OUTPUTS=outputs,
        CELLS=min(256, outputs * cells),
        AT_ONCE=min(256, BLOCK // 512, BLOCK // (2 * taps)),
        TAPS=taps,
        enable_fp_fusion=True,
    )
