"""All that a kernel is compiled for: a layer and how it is cut up, but no size of the input.

A *tile* is the outputs that one program computes, and its *window* is the input that they read.
The padded input is cut into *blocks* that do not overlap, and each window starts at a block's
top left corner. `auto` prices a call from this file, so it does not import triton.
"""

from typing import NamedTuple

Pair = tuple[int, int]

WARP = 32  # threads
# A tile's rows and columns, by its channels. An impulse costs the whole tile, so a tile is just
# large enough to give each thread of one warp 16 or 32 outputs.
TILES = {1: (16, 32), 2: (16, 32), 4: (8, 32), 8: (8, 16), 16: (4, 16)}
LONGEST_BLOCK = 1024  # pixels. A large stride shortens the tile to stay within this.
TABLE_HEADER = 64  # int32. It has room for 16 filters, and keeps the rows after it aligned.
MOST_POSITIONS = 2**30  # in a window or a table, as the kernels count those in 32 bits

# The plain sum adds products in chains, and then the chains. In float32 a term may meet 160
# roundings on its way, which is 9.6e-6. If it could meet more, the chains are added in float64.
LONGEST_CHAIN = 96
MOST_ROUNDINGS = 160


class Tuning(NamedTuple):
    """Changes the speed, and the result only within the contract. All are powers of two."""

    tile: Pair
    outputs: int  # channels in a tile, at most 16
    warps: int = 1  # in a program of `differentiate` or `scatter`
    rows: int = 16  # that a thread walks down in `differentiate` and the plain sum, at most 16
    pixels: int = 256  # that `differentiate` compares at once, unless a warp's rows are more
    weights: int = 2048  # that `integrate` sums at once
    entries: int = 32  # of the blocks' lists, that `scatter` reads at once
    impulses: int = 1  # that `scatter` adds at once


class Axis(NamedTuple):
    kernel: int
    stride: int
    dilation: int
    pad: int
    tile: int  # outputs in a tile
    window: int  # pixels that a tile reads
    pitch: int  # pixels from one block or window to the next
    block: int  # pixels in a block. That is the pitch, unless a stride leaves some unread.
    blocks: int  # that a window touches


class Table(NamedTuple):
    """The integrated kernels of a tile's channels, as `integrate.py` lays them out. In int32."""

    margin: int  # rows above the kernel, and again below it
    row: int
    input: int
    size: int


class Direct(NamedTuple):
    """How `direct.py` walks a kernel."""

    rows: int  # of outputs, in a thread
    bands: int
    band: int  # rows of the kernel in a full band. The last bands may have one fewer.
    shuffles: bool  # whether a warp passes its pixels along, in place of loading each column anew
    span: int  # columns of the kernel that one load of those pixels serves
    chain: int  # columns of a band that are added in one chain
    in_float64: bool  # whether the chains are added so


class Layer(NamedTuple):
    y: Axis
    x: Axis
    groups: int
    inputs: int  # per group
    outputs: int  # per group
    taps: int  # per output
    parts: int  # tiles that it takes to cover a group's outputs at one place
    channels_last: bool  # of both input and output
    tuning: Tuning
    table: Table
    direct: Direct

    @property
    def block_pixels(self) -> int:
        return self.inputs * self.y.block * self.x.block

    @property
    def window_pixels(self) -> int:
        return self.inputs * self.y.window * self.x.window

    @property
    def is_too_large(self) -> bool:
        return max(self.window_pixels, self.table.size) >= MOST_POSITIONS


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


def tuning_for(outputs: int, kernel: Pair) -> Tuning:
    outputs = min(power_of_two(outputs), max(TILES))
    rows, cols = TILES[outputs]
    # A kernel of one row may be a signal's, which has no other rows to fill a tile with.
    return Tuning((1, min(rows * cols, 256)) if kernel[0] == 1 else (rows, cols), outputs)


def _axis(side: int, kernel: int, stride: int, dilation: int, pad: int) -> Axis:
    if kernel == 1:
        dilation = 1  # it has no effect, and only a window's limit keeps it from overflowing int32
    tile = max(1, min(side, LONGEST_BLOCK // power_of_two(stride)))
    window, pitch = (tile - 1) * stride + (kernel - 1) * dilation + 1, tile * stride
    blocks = ceil_div(window, pitch)
    return Axis(kernel, stride, dilation, pad, tile, window, pitch, min(pitch, window), blocks)


def _table(y: Axis, x: Axis, inputs: int, filters: int) -> Table:
    margin, row = ceil_div((y.tile - 1) * y.stride, y.dilation), x.kernel * filters
    per_input = (y.kernel + 2 * margin) * row
    return Table(margin, row, per_input, TABLE_HEADER + ceil_div(inputs * per_input, 32) * 32)


def _direct(y: Axis, x: Axis, inputs: int, tuning: Tuning) -> Direct:
    rows = min(tuning.rows, y.tile)
    # Rows of outputs share pixels only if one tap down is one output down.
    bands = ceil_div(y.kernel, rows if y.stride == y.dilation else 1)
    band = ceil_div(y.kernel, bands)
    shuffles = x.stride == x.dilation == 1 and (y.tile, x.tile) == (rows, WARP)
    span = min(WARP, x.kernel) if shuffles else x.kernel
    chain = min(LONGEST_CHAIN // band, span)
    chains = inputs * bands * ceil_div(x.kernel, span) * ceil_div(span, chain)
    return Direct(rows, bands, band, shuffles, span, chain, chain * band + chains > MOST_ROUNDINGS)


def layer_of(
    weight: tuple[int, ...],
    stride: Pair,
    padding: Pair,
    dilation: Pair,
    groups: int,
    channels_last: bool,
) -> Layer:
    all_outputs, inputs, height, width = weight
    outputs = all_outputs // groups
    tuning = tuning_for(outputs, (height, width))
    y, x = map(_axis, tuning.tile, (height, width), stride, dilation, padding)
    sizes = groups, inputs, outputs, inputs * height * width, ceil_div(outputs, tuning.outputs)
    table, direct = _table(y, x, inputs, tuning.outputs), _direct(y, x, inputs, tuning)
    return Layer(y, x, *sizes, channels_last, tuning, table, direct)
