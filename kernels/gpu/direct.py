"""The plain sum of products, for a tile that is too rough for impulses or for fixed point.

A thread has the same column in several rows of outputs, and each of those rows is a tensor of its
own. The kernel is taken in *bands* of rows, a column at a time. So a pixel that has been loaded
serves all the rows of outputs that see it.
"""

import triton
import triton.language as tl

from .tiles import address, filters_of, is_within, write


@triton.jit
def _zeros(shape: tl.constexpr, dtype: tl.constexpr, ROWS: tl.constexpr) -> tl.tuple:
    rows: tl.tuple = ()
    for _ in tl.static_range(ROWS):
        rows += (tl.zeros(shape, dtype),)
    return rows


@triton.jit
def _load_column(
    window: tl.tuple,
    channel: tl.tensor,
    row: tl.tensor,
    col: tl.tensor,
    ROWS: tl.constexpr,
    LAYER: tl.constexpr,
) -> tl.tuple:
    """Pixels that lie a stride below each other."""
    at, in_cols = address(window, channel, row, col), is_within(col, window[3])
    pixels: tl.tuple = ()
    for i in tl.static_range(ROWS):
        inside = in_cols & is_within(row + i * LAYER.y.stride, window[2])
        pixels += (tl.load(at, inside, 0.0).to(tl.float32),)
        at += LAYER.y.stride * window[1][1]
    return pixels


@triton.jit
def _shifted(left: tl.tuple, right: tl.tuple, by: tl.tensor) -> tl.tuple:
    """Of two warps' worth of columns side by side, those from `by` on, by one shuffle a row."""
    lane = tl.arange(0, left[0].shape[1])[None, :]
    from_left, source = lane >= by, (lane + by) & (lane.shape[1] - 1)
    pixels: tl.tuple = ()
    for i in tl.static_range(len(left)):
        pixels += (tl.gather(tl.where(from_left, left[i], right[i]), source, 1),)
    return pixels


@triton.jit
def _add_column(
    sums: tl.tuple, pixels: tl.tuple, taps: tl.tensor, is_full: tl.tensor, LAYER: tl.constexpr
) -> tl.tuple:
    """Adds one column of a band. A band that is not full lacks its last row."""
    LAST: tl.constexpr = len(pixels) - len(sums)
    weights: tl.tuple = ()
    for i in tl.static_range(LAST):
        weights += (tl.load(taps + i * LAYER.x.kernel).to(tl.float32),)
    last_weight = tl.load(taps + LAST * LAYER.x.kernel, is_full).to(tl.float32)
    added: tl.tuple = ()
    for r in tl.static_range(len(sums)):
        total = sums[r]
        for i in tl.static_range(LAST):
            total += weights[i] * pixels[r + i]
        added += (tl.where(is_full, total + last_weight * pixels[r + LAST], total),)
    return added


@triton.jit
def _add_band(
    totals: tl.tuple,
    window: tl.tuple,
    taps: tl.tensor,
    channel: tl.tensor,
    row: tl.tensor,
    col: tl.tensor,
    is_full: tl.tensor,
    LAYER: tl.constexpr,
) -> tl.tuple:
    """Adds a band. `taps` is its first tap, which meets the pixels at `row` and `col`."""
    PLAN: tl.constexpr = LAYER.direct
    ROWS: tl.constexpr = PLAN.rows + PLAN.band - 1
    for start in range(0, LAYER.x.kernel, PLAN.span):
        if PLAN.shuffles:
            left = _load_column(window, channel, row, col + start, ROWS, LAYER)
            right = _load_column(window, channel, row, col + start + LAYER.x.tile, ROWS, LAYER)
        # Triton 3.6's interpreter cannot take a variable that holds these ends with numpy 2.4.
        for first in range(start, min(start + PLAN.span, LAYER.x.kernel), PLAN.chain):
            chain = _zeros(totals[0].shape, tl.float32, PLAN.rows)
            for j in range(first, min(first + PLAN.chain, min(start + PLAN.span, LAYER.x.kernel))):
                if PLAN.shuffles:
                    pixels = _shifted(left, right, j - start)
                else:
                    x = col + j * LAYER.x.dilation
                    pixels = _load_column(window, channel, row, x, ROWS, LAYER)
                chain = _add_column(chain, pixels, taps + j, is_full, LAYER)
            added: tl.tuple = ()
            for r in tl.static_range(len(totals)):
                added += (totals[r] + chain[r],)
            totals = added
    return totals


@triton.jit
def sum_directly(
    window: tl.tuple,
    weight: tl.tensor,
    tile: tl.tuple,
    bias: tl.tensor,
    first_output: tl.tensor,
    LAYER: tl.constexpr,
) -> None:
    """Computes and writes a tile. `weight` is that of the tile's group."""
    PLAN: tl.constexpr = LAYER.direct
    FILTERS: tl.constexpr = LAYER.tuning.outputs
    CELLS: tl.constexpr = LAYER.y.tile // PLAN.rows * LAYER.x.tile
    FULL_BANDS: tl.constexpr = LAYER.y.kernel - PLAN.bands * (PLAN.band - 1)
    output = first_output + tl.arange(0, FILTERS)[:, None]
    filters = filters_of(weight, output, LAYER)
    cell = tl.arange(0, CELLS)[None, :]
    row, col = cell // LAYER.x.tile * PLAN.rows, cell % LAYER.x.tile
    totals = _zeros((FILTERS, CELLS), tl.float64 if PLAN.in_float64 else tl.float32, PLAN.rows)
    for channel in range(LAYER.inputs):
        for band in range(PLAN.bands):
            i = band * (PLAN.band - 1) + min(band, FULL_BANDS)
            taps = filters + (channel * LAYER.y.kernel + i) * LAYER.x.kernel
            y, x = row * LAYER.y.stride + i * LAYER.y.dilation, col * LAYER.x.stride
            totals = _add_band(totals, window, taps, channel, y, x, band < FULL_BANDS, LAYER)
    for r in tl.static_range(len(totals)):
        write(tile, bias, totals[r].to(tl.float32), output, row + r, col, LAYER)
