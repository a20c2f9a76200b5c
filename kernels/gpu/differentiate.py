"""Step 2, differentiate: each window's impulses, compacted into a list per input channel.

The window counts as zero above and to the left of itself, so every tile integrates from zero.
Differences are taken between pixels one stride apart, as the outputs are.
"""

import triton
import triton.language as tl

from .tiles import PIXEL_BITS, locate, peak_exponent


@triton.jit
def _window_of(
    first_tile: tl.tensor,
    image: tl.tensor,
    strides: tl.tuple,
    y: tl.tuple,
    x: tl.tuple,
    channels: tl.tuple,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """This program's plane, and the row and column at which its window starts."""
    program = tl.program_id(0).to(tl.int64)
    sample, group, top, left = locate(first_tile + program // channels.inputs, y, x, channels)
    channel = group * channels.inputs + program % channels.inputs
    plane = image + sample * strides[0] + channel * strides[1]
    return plane, top * y.stride - y.pad, left * x.stride - x.pad


@triton.jit
def _read(
    window: tl.tuple, strides: tl.tuple, y: tl.tuple, x: tl.tuple, r: tl.tensor, c: tl.tensor
) -> tl.tensor:
    plane, top, left = window
    row, col = top + r, left + c
    inside = (r >= 0) & (r < y.window) & (row >= 0) & (row < y.in_size)
    inside &= (c >= 0) & (col >= 0) & (col < x.in_size)
    return tl.load(plane + row * strides[2] + col * strides[3], inside, 0.0).to(tl.float32)


@triton.jit
def _fixed(pixels: tl.tensor, shift: tl.tensor) -> tl.tensor:
    """pixels * 2**shift, in two factors because one could leave float32. NaN and Inf give 0."""
    half = shift >> 1
    first = ((half + 127) << 23).to(tl.float32, bitcast=True)
    second = ((shift - half + 127) << 23).to(tl.float32, bitcast=True)
    return (tl.where(tl.abs(pixels) < float("inf"), pixels, 0.0) * first * second).to(tl.int32)


@triton.jit(do_not_specialize=["first_tile"])
def measure_kernel(
    image: tl.tensor,
    peaks: tl.tensor,
    spoiled: tl.tensor,
    first_tile: tl.tensor,
    strides: tl.tuple,
    y: tl.tuple,
    x: tl.tuple,
    channels: tl.tuple,
    BLOCK: tl.constexpr,
) -> None:
    """Per tile: the bits of the largest finite |pixel|, and whether any pixel is not finite."""
    window = _window_of(first_tile, image, strides, y, x, channels)
    peak = tl.zeros((BLOCK,), tl.int32)
    not_finite = tl.zeros((BLOCK,), tl.int32)
    for start in range(0, y.window * x.window, BLOCK):
        cell = start + tl.arange(0, BLOCK)
        pixels = tl.abs(_read(window, strides, y, x, cell // x.window, cell % x.window))
        finite = pixels < float("inf")
        peak = tl.maximum(peak, tl.where(finite, pixels.to(tl.int32, bitcast=True), 0))
        not_finite |= tl.where(finite, 0, 1)
    tile = tl.program_id(0) // channels.inputs
    tl.atomic_max(peaks + tile, tl.max(peak), sem="relaxed")
    tl.store(spoiled + tile, 1, tl.max(not_finite) > 0)


@triton.jit(do_not_specialize=["first_tile"])
def differentiate_kernel(
    image: tl.tensor,
    peaks: tl.tensor,
    values: tl.tensor,
    positions: tl.tensor,
    counts: tl.tensor,
    first_tile: tl.tensor,
    strides: tl.tuple,
    y: tl.tuple,
    x: tl.tuple,
    channels: tl.tuple,
    BLOCK: tl.constexpr,
) -> None:
    """Each program owns a list, so compaction takes a prefix sum and no atomic."""
    window = _window_of(first_tile, image, strides, y, x, channels)
    shift = PIXEL_BITS - peak_exponent(tl.load(peaks + tl.program_id(0) // channels.inputs))
    first_slot = tl.program_id(0).to(tl.int64) * (y.window * x.window)
    count = 0
    for start in range(0, y.window * x.window, BLOCK):
        cell = start + tl.arange(0, BLOCK)
        r, c = cell // x.window, cell % x.window
        impulse = (
            _fixed(_read(window, strides, y, x, r, c), shift)
            - _fixed(_read(window, strides, y, x, r, c - x.stride), shift)
            - _fixed(_read(window, strides, y, x, r - y.stride, c), shift)
            + _fixed(_read(window, strides, y, x, r - y.stride, c - x.stride), shift)
        )
        present = (impulse != 0) & (r < y.window)
        slot = first_slot + count + tl.cumsum(present.to(tl.int32), 0) - 1
        tl.store(values + slot, impulse, present)
        tl.store(positions + slot, cell, present)
        count += tl.sum(present.to(tl.int32))
    tl.store(counts + tl.program_id(0), count)
