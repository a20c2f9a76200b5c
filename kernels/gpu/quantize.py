"""Step 1, quantize: the recursive partition, a *patch* of whole root boxes per program.

The arithmetic is that of the reference, operation by operation, so that all backends agree on a
box whose error is within rounding of the threshold.
"""

import functools

import torch
import triton
import triton.language as tl
from torch import Tensor

from .launch import Launcher, for_any_size, program_number
from .layer import ceil_div
from .tiles import locate, narrow

SMALLEST_PATCH = 16, 32  # the pixels of a program: a column for each thread of a warp
PIXELS_PER_WARP = 512  # at most. More would spill registers.
LARGEST_FLOAT = torch.finfo(torch.float32).max


@triton.jit
def _length(box: tl.tensor, room: tl.tensor, SIZE: tl.constexpr) -> tl.tensor:
    """The side of a box, clipped at the border. Without `room`, no box is clipped."""
    if room is None:
        return tl.full((1, 1), SIZE, tl.float32)
    else:
        return tl.minimum(tl.maximum(room - box * SIZE, 0), SIZE).to(tl.float32)


@triton.jit
def _rows_apart(boxes: tl.tensor) -> tl.tuple:
    """The even rows and the odd ones."""
    pairs = tl.reshape(boxes, (boxes.shape[0] // 2, 2, boxes.shape[1]))
    return tl.split(tl.permute(pairs, (0, 2, 1)))


@triton.jit
def _cols_apart(boxes: tl.tensor) -> tl.tuple:
    """By sums: `tl.split` would pull each root box into one thread, and spill its registers."""
    pairs = tl.reshape(boxes, (boxes.shape[0], boxes.shape[1] // 2, 2))
    first = tl.arange(0, 2)[None, None, :] == 0
    return tl.sum(tl.where(first, pairs, 0.0), 2), tl.sum(tl.where(first, 0.0, pairs), 2)


@triton.jit
def _merge(
    means: tl.tuple, errors: tl.tensor, first: tl.tensor, second: tl.tensor, across: tl.tensor
) -> tl.tuple:
    """Merges pairs of boxes of lengths `first` and `second`, given the sums of their errors."""
    total = tl.maximum(first + second, 1.0)
    difference = means[1] - means[0]
    spread = tl.div_rn(first * second, total) * across
    growth = difference * spread * difference
    return means[0] + difference * tl.div_rn(second, total), errors + growth


@triton.jit
def _merge_level(
    mean: tl.tensor, error: tl.tensor, rows: tl.tensor, cols: tl.tensor, SIZE: tl.constexpr
) -> tl.tuple:
    """From boxes of SIZE pixels a side to boxes of twice that: down, then across."""
    DOWN: tl.constexpr = mean.shape[0] // 2
    ACROSS: tl.constexpr = mean.shape[1] // 2
    y, x = tl.arange(0, DOWN)[:, None], tl.arange(0, ACROSS)[None, :]
    upper, lower = _length(2 * y, rows, SIZE), _length(2 * y + 1, rows, SIZE)
    widths = _length(tl.arange(0, 2 * ACROSS)[None, :], cols, SIZE)
    errors = tl.sum(tl.reshape(error, (DOWN, 2, 2 * ACROSS)), 1)
    mean, error = _merge(_rows_apart(mean), errors, upper, lower, widths)
    left, right = _length(2 * x, cols, SIZE), _length(2 * x + 1, cols, SIZE)
    errors = tl.sum(tl.reshape(error, (DOWN, ACROSS, 2)), 2)
    return _merge(_cols_apart(mean), errors, left, right, upper + lower)


@triton.jit
def _enlarge(per_box: tl.tensor, SIZE: tl.constexpr) -> tl.tensor:
    DOWN: tl.constexpr = per_box.shape[0]
    ACROSS: tl.constexpr = per_box.shape[1]
    pixels = tl.broadcast_to(per_box[:, None, :, None], (DOWN, SIZE, ACROSS, SIZE))
    return tl.reshape(pixels, (DOWN * SIZE, ACROSS * SIZE))


@triton.jit
def _flatten(
    values: tl.tensor, threshold: tl.tensor, rows: tl.tensor, cols: tl.tensor, LEVELS: tl.constexpr
) -> tl.tensor:
    """Gives each pixel the mean of the largest box around it that stays whole."""
    mean, error = values, tl.zeros_like(values)
    for level in tl.static_range(LEVELS):
        mean, error = _merge_level(mean, error, rows, cols, 1 << level)
        # NaN marks a box that is split, so that one tensor is enlarged and not two.
        whole = _enlarge(tl.where(error <= threshold, mean, float("nan")), 2 << level)
        values = tl.where(whole == whole, whole, values)
    return values


@for_any_size
def quantize_kernel(
    source: tl.tensor,
    target: tl.tensor,
    channels: tl.int64,
    height: tl.int64,
    width: tl.int64,
    threshold: tl.tensor,
    first_program: tl.int64,
    CHANNELS_LAST: tl.constexpr,
    LEVELS: tl.constexpr,
    ROWS: tl.constexpr,
    COLS: tl.constexpr,
) -> None:
    program = program_number(first_program)
    down, across = tl.cdiv(height, ROWS), tl.cdiv(width, COLS)
    if CHANNELS_LAST:  # so that programs which share sectors of memory run at about the same time
        plane, y, x = locate(program // channels, down, across)
        channel, stride = program % channels, channels
    else:
        plane, y, x = locate(program, down, across)
        channel, stride = 0, 1
    rows, cols = (height - y * ROWS).to(tl.int32), (width - x * COLS).to(tl.int32)
    # Pixels are read along one axis, so that every release of Triton lays a warp along a row.
    cell = tl.arange(0, ROWS * COLS)
    row, col = cell // COLS, cell % COLS
    inside = (row < rows) & (col < cols)
    corner = ((plane * height + y * ROWS) * width + x * COLS) * stride + channel
    offset = corner + col.to(tl.int64) * stride + row * (width * stride)
    values = tl.reshape(tl.load(source + offset, inside, 0.0).to(tl.float32), (ROWS, COLS))
    if (rows >= ROWS) & (cols >= COLS):
        values = _flatten(values, threshold, None, None, LEVELS)
    else:
        values = _flatten(values, threshold, rows, cols, LEVELS)
    tl.store(target + offset, narrow(tl.reshape(values, (ROWS * COLS,)), target), inside)


@functools.cache
def _launcher(
    device: torch.device, dtype: torch.dtype, channels_last: bool, max_size: int
) -> Launcher:
    rows, cols = (max(side, max_size) for side in SMALLEST_PATCH)
    constants = channels_last, max_size.bit_length() - 1, rows, cols
    warps = ceil_div(rows * cols, PIXELS_PER_WARP)
    return Launcher(quantize_kernel, *constants, warps=warps, fuse=False)  # as the reference rounds


def quantize(
    source: Tensor, target: Tensor, channels_last: bool, threshold: float, max_size: int
) -> None:
    """Fills `target` from `source`, which are dense in the same format. Computes in float32."""
    launcher = _launcher(source.device, source.dtype, channels_last, max_size)
    samples, channels, height, width = source.shape
    rows, cols = launcher.constants[-2:]
    programs = samples * channels * ceil_div(height, rows) * ceil_div(width, cols)
    threshold = min(float(threshold), LARGEST_FLOAT)
    launcher(programs, source, target, channels, height, width, threshold)
