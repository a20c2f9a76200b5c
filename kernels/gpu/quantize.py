"""Step 1, quantize: the recursive partition, a square of pixels per program.

The arithmetic is that of the reference, operation by operation, so that all backends agree on a
box whose error is within rounding of the threshold.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from .launch import launch, program_number
from .tiles import for_any_size, narrow

LEAST_SIDE = 32  # of a program's square


@triton.jit
def _length(cell: tl.tensor, room: tl.tensor, SIZE: tl.constexpr) -> tl.tensor:
    """The side of a box, clipped at the border."""
    return tl.minimum(tl.maximum(room - cell * SIZE, 0), SIZE).to(tl.float32)


@triton.jit
def _split(pairs: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """By sums: `tl.split` would pull each root box into one thread, and spill its registers."""
    first = tl.arange(0, 2)[None, None, :] == 0
    return tl.sum(tl.where(first, pairs, 0.0), 2), tl.sum(tl.where(first, 0.0, pairs), 2)


@triton.jit
def _merge(
    mean: tl.tensor, error: tl.tensor, first: tl.tensor, second: tl.tensor, across: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """Merges the pairs in the last axis, of lengths `first` and `second`."""
    total = tl.maximum(first + second, 1.0)
    mean_a, mean_b = _split(mean)
    error_a, error_b = _split(error)
    difference = mean_b - mean_a
    spread = tl.div_rn(first * second, total) * across
    growth = difference * spread * difference
    return mean_a + difference * tl.div_rn(second, total), error_a + error_b + growth


@triton.jit
def _merge_level(
    mean: tl.tensor,
    error: tl.tensor,
    rows: tl.tensor,
    cols: tl.tensor,
    SIZE: tl.constexpr,
    BOXES: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """From boxes of SIZE pixels a side to BOXES x BOXES of twice that: down, then across."""
    y, x = tl.arange(0, BOXES)[:, None], tl.arange(0, BOXES)[None, :]
    upper, lower = _length(2 * y, rows, SIZE), _length(2 * y + 1, rows, SIZE)
    mean, error = _merge(
        tl.permute(tl.reshape(mean, (BOXES, 2, 2 * BOXES)), (0, 2, 1)),
        tl.permute(tl.reshape(error, (BOXES, 2, 2 * BOXES)), (0, 2, 1)),
        upper,
        lower,
        _length(tl.arange(0, 2 * BOXES)[None, :], cols, SIZE),
    )
    return _merge(
        tl.reshape(mean, (BOXES, BOXES, 2)),
        tl.reshape(error, (BOXES, BOXES, 2)),
        _length(2 * x, cols, SIZE),
        _length(2 * x + 1, cols, SIZE),
        upper + lower,
    )


@triton.jit
def _enlarge(per_box: tl.tensor, SIZE: tl.constexpr, BOXES: tl.constexpr) -> tl.tensor:
    pixels = tl.broadcast_to(per_box[:, None, :, None], (BOXES, SIZE, BOXES, SIZE))
    return tl.reshape(pixels, (BOXES * SIZE, BOXES * SIZE))


@for_any_size
def quantize_kernel(
    source: tl.tensor,
    target: tl.tensor,
    channels: tl.int64,
    height: tl.int64,
    width: tl.int64,
    sample_stride: tl.int64,
    channel_stride: tl.int64,
    row_stride: tl.int64,
    col_stride: tl.int64,
    sample_step: tl.int64,
    channel_step: tl.int64,
    row_step: tl.int64,
    col_step: tl.int64,
    threshold: tl.tensor,
    first_program: tl.int64,
    LEVELS: tl.constexpr,
    SIDE: tl.constexpr,
) -> None:
    across, down = tl.cdiv(width, SIDE), tl.cdiv(height, SIDE)
    program = program_number(first_program)
    left, top = program % across * SIDE, program // across % down * SIDE
    channel, sample = program // across // down % channels, program // across // down // channels
    y, x = top + tl.arange(0, SIDE)[:, None], left + tl.arange(0, SIDE)[None, :]
    inside = (y < height) & (x < width)
    source += sample * sample_stride + channel * channel_stride
    values = tl.load(source + y * row_stride + x * col_stride, inside, 0.0).to(tl.float32)
    mean, error = values, tl.zeros_like(values)
    rows, cols = (height - top).to(tl.int32), (width - left).to(tl.int32)
    for level in tl.static_range(LEVELS):
        mean, error = _merge_level(mean, error, rows, cols, 1 << level, SIDE >> (level + 1))
        # NaN marks a box that is split, so that one tensor is enlarged and not two.
        whole = tl.where(error <= threshold, mean, float("nan"))
        whole = _enlarge(whole, 2 << level, SIDE >> (level + 1))
        values = tl.where(whole == whole, whole, values)
    target += sample * sample_step + channel * channel_step
    tl.store(target + y * row_step + x * col_step, narrow(values, target), inside)


def quantize(source: Tensor, target: Tensor, threshold: float, max_size: int) -> None:
    """Fills `target` from `source`, both (batch, channel, row, column). Computes in float32."""
    samples, channels, height, width = source.shape
    side = max(LEAST_SIDE, max_size)
    programs = samples * channels * triton.cdiv(height, side) * triton.cdiv(width, side)
    launch(
        quantize_kernel,
        programs,
        source,
        target,
        *source.shape[1:],
        *source.stride(),
        *target.stride(),
        min(threshold, torch.finfo(torch.float32).max),
        LEVELS=max_size.bit_length() - 1,
        SIDE=side,
        num_warps=4 if side <= 32 else 8,
        enable_fp_fusion=False,  # the reference rounds each product
    )
