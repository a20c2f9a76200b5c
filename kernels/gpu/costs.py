"""What the kernels cost, in instructions for each output of a tile.

The figures were counted in the compiled code, and no GPU has timed them. `auto` prices a call from
this file, so it does not import triton.
"""

from .layer import WARP, Layer

# Instructions of one thread.
TILE = 320  # to find a tile, read its summaries and store it
PIXEL = 35  # to differentiate a pixel
IMPULSE = 25  # to pick an impulse from a list
LOAD = 4  # with its address
SHUFFLE = 2  # with its selection


def _outputs_per_thread(layer: Layer) -> float:
    return layer.y.tile * layer.x.tile * layer.tuning.outputs / (WARP * layer.tuning.warps)


def flat_cost(layer: Layer) -> float:
    """What every input costs."""
    outputs = layer.y.tile * layer.x.tile * layer.tuning.outputs * layer.parts
    return TILE / _outputs_per_thread(layer) + PIXEL * layer.block_pixels / outputs


def listed_cost(layer: Layer) -> float:
    """What it adds if each block lists one more impulse."""
    in_window = layer.window_pixels / layer.block_pixels
    return in_window * (1 + LOAD + IMPULSE / _outputs_per_thread(layer))


def direct_cost(layer: Layer) -> float:
    """What the plain sum adds."""
    rows, band = layer.direct.rows, layer.direct.band
    pixel = SHUFFLE if layer.direct.shuffles else LOAD + 2
    filters = max(1, min(layer.tuning.outputs, _outputs_per_thread(layer) / rows))
    return layer.taps * (1 + LOAD / rows + pixel * (rows + band - 1) / (rows * band * filters))


def break_even(layer: Layer) -> int:
    """If the blocks of its window list more than this, a tile is faster by the plain sum."""
    return int(layer.y.blocks * layer.x.blocks * direct_cost(layer) / listed_cost(layer))
