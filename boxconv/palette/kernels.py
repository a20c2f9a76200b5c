"""Launches the core's palette kernels. A table is (entries, channels), and id -1 is padding.

The core takes our own tensors as they are. Those that come from the user go through `share`.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .. import core
from ..core import share
from .epilogue import Operation, Rows, Stage, Stages
from .workspace import new_table

TABLE_TYPES = (torch.float32, torch.float64)
MOST_POSITIONS = 2**31 - 1  # ids have 32 bits

Shape = tuple[int, int, int]  # of a map's positions: samples, height, width


class Slide(NamedTuple):
    """A window's way along one axis."""

    outputs: int
    taps: int = 1
    stride: int = 1
    dilation: int = 1
    pad: int = 0  # before the first input; whatever lies past the last is padding too


class Reading(NamedTuple):
    """Which entries each output reads: windows that slide over a grid of ids."""

    grid: Tensor | None  # None if each position is its own entry
    shape: Shape
    y: Slide
    x: Slide
    places: Tensor | None = None  # the output positions that are wanted, if not all

    @staticmethod
    def of(windows: Tensor) -> "Reading":
        """Of windows that are listed, with a row of entries for each output."""
        count, taps = windows.shape
        return Reading(windows, (1, count, taps), Slide(count), Slide(1, taps))

    @staticmethod
    @functools.lru_cache(maxsize=256)
    def each(entries: int) -> "Reading":
        return Reading(None, (1, 1, entries), Slide(1), Slide(entries))

    @property
    def outputs(self) -> int:
        if self.places is not None:
            return self.places.numel()
        return self.shape[0] * self.y.outputs * self.x.outputs

    def listed(self) -> Tensor:
        """As `of` takes them."""
        if self.grid is not None and self.grid.dim() == 2 and self.places is None:
            return self.grid
        windows = torch.empty(
            self.outputs, self.y.taps * self.x.taps, dtype=torch.int32, device="cpu"
        )
        core.library.palette.list_windows(
            core.isa, threads_for(windows.numel()), self, share(windows)
        )
        return windows


def placing(table: Tensor, rows: Tensor) -> Stage:
    """As the last stage, it has a kernel fill those rows of the table, and give that."""
    return Stage(Operation.PLACE, b"", (table, rows))


def is_placed(stages: Stages) -> bool:
    return bool(stages) and stages[-1].operation is Operation.PLACE


def _output(entries: int, channels: int, dtype: torch.dtype, stages: Stages) -> Tensor:
    if stages and (target := stages[-1].other) and is_placed(stages):
        return target[0]
    return new_table(entries, channels, dtype)


def threads_for(work: int) -> int:
    """Waking threads costs more than a very small job."""
    return torch.get_num_threads() if work > 32768 else 1


def _given(tensor: Tensor | None) -> object:
    return None if tensor is None else share(tensor.contiguous())


def _weight(weight: Tensor) -> object:
    if weight.is_contiguous() or weight.is_contiguous(memory_format=torch.channels_last):
        return share(weight)
    return share(weight.contiguous())


def _new_packed(rows: int, outputs: int, groups: int, like: Tensor) -> Tensor:
    lanes = core.library.vector_bytes(core.isa) // like.itemsize
    return like.new_empty(rows, -(-outputs // groups // lanes) * lanes * groups)


def pack(weight: Tensor, groups: int) -> Tensor:
    """A convolution's weight, in the order in which `multiply` reads it."""
    packed = _new_packed(weight.shape[1:].numel(), weight.shape[0], groups, weight)
    threads = threads_for(weight.numel())
    core.library.palette.pack(core.isa, threads, _weight(weight), groups, packed)
    return packed


def pack_for_tiles(weight: Tensor, stride: tuple[int, int], products: int) -> Tensor:
    """Winograd's transform of it, for `multiply_tiles`. `products` are those of one tile."""
    packed = _new_packed(products * weight.shape[1], weight.shape[0], 1, weight)
    operands = _weight(weight), stride, packed
    core.library.palette.pack_for_tiles(core.isa, threads_for(weight.numel()), *operands)
    return packed


def constants(values: Tensor) -> bytes:
    return core.library.palette.constants(share(values.contiguous()))


def fold_norm(
    mean: Tensor, variance: Tensor, weight: Tensor | None, bias: Tensor | None, eps: float
) -> Stage:
    """A batch norm with fixed statistics."""
    operands = [x if x is None else x.resolve_neg() for x in (mean, variance, weight, bias)]
    return Stage(Operation.SCALE_SHIFT, core.library.palette.fold_norm(*operands, eps))


def words_of(x: Tensor) -> Tensor:
    """The bits of a 4-d float tensor as int32, so that NaN equals itself and -0 is not 0."""
    if x.itemsize == 4:
        return x.resolve_neg().view(torch.int32)
    return x.resolve_neg().unsqueeze(-1).view(torch.int32).movedim(-1, 2).flatten(1, 2)


def probe(words: Tensor, side: int, stride: tuple[int, int], patterns: bool = True) -> float:
    """About the share of distinct square windows. `patterns` counts repeats that lie apart."""
    return core.library.palette.probe(core.isa, share(words), side, stride, patterns)


def number(words: Tensor, y: Slide, x: Slide, limit: int) -> tuple[Tensor, Tensor] | None:
    """An id for each window, and each id's words. None if more than `limit` are distinct."""
    ids = words.new_empty((len(words), y.outputs, x.outputs))
    threads = threads_for(ids.numel() * (words.shape[1] + y.taps))
    keys = core.library.palette.number(core.isa, threads, share(words), share(ids), y, x, limit)
    return None if keys is None else (ids, torch.from_numpy(keys))


def refine(fine: Tensor, entries: int, coarse: Tensor) -> Tensor | None:
    """For each id of one grid, the id that another has at its positions. None if it has several."""
    index = fine.new_empty(entries)
    return index if core.library.palette.refine(fine, coarse, index) else None


def cover(grid: Tensor | None, shape: Shape, entries: int, dilation: tuple[int, int]) -> Tensor:
    """Tiles that hold each entry once. A row is a position, and the entries of 2x2 outputs."""
    return torch.from_numpy(core.library.palette.cover(grid, shape, entries, *dilation))


def cover_places(places: Tensor, shape: Shape, dilation: tuple[int, int]) -> Tensor:
    """Likewise for some positions, whose entries are their indices in that list."""
    return torch.from_numpy(core.library.palette.cover_places(places, shape, *dilation))


@functools.lru_cache(maxsize=256)
def broadcast_sources(shape: Shape, whole: Shape) -> Tensor:
    """For `move_ids`."""
    axes = (torch.arange(b, device="cpu") % a for a, b in zip(shape, whole, strict=True))
    return torch.cat(list(axes)).int()


def move_ids(
    ids: tuple[Tensor | None, Shape, int],
    steps: tuple[int, int],
    sources: Tensor,
    shape: Shape,
    places: Tensor | None = None,
) -> Tensor:
    """The grid of that shape, or only some of its places, as `Movement` in grids.h defines it.

    `ids` are the input's grid, shape and count of entries.
    """
    moved = sources.new_empty(shape if places is None else places.shape)
    core.library.palette.move_ids(*ids, steps, sources, shape, places, moved)
    return moved


def multiply(
    table: Tensor, reading: Reading, packed: Tensor, outputs: int, groups: int, stages: Stages = ()
) -> tuple[Tensor, int]:
    """Convolves. Also counts the products that were made by entry."""
    count = reading.outputs
    output = _output(count, outputs, table.dtype, stages)
    threads = threads_for((count + 16) * packed.numel() // 16)
    launch = core.library.palette.multiply
    return output, launch(core.isa, threads, table, reading, packed, groups, stages, output)


def multiply_tiles(
    table: Tensor,
    reading: Reading,
    tiles: Tensor,
    packed: Tensor,
    shape: tuple[int, int],
    stages: Stages,
) -> tuple[Tensor, Tensor | None]:
    """A table of that shape, with the entries that `cover` gave the tiles for.

    Also lists the entries that came out not finite, each with a position that holds it.
    """
    output = _output(*shape, table.dtype, stages)
    threads = threads_for((shape[0] + 16) * packed.numel() // 32)
    launch = core.library.palette.multiply_tiles
    redo = launch(core.isa, threads, table, reading, tiles, packed, stages, output)
    return output, None if redo is None else torch.from_numpy(redo)


def multiply_and_pool(
    table: Tensor,
    reading: Reading,
    packed: Tensor,
    outputs: int,
    between: Stages,
    pooling: Reading,
    stages: Stages,
) -> Tensor:
    """The maxima of windows over all of a convolution's outputs, after the stages `between`."""
    output = _output(pooling.outputs, outputs, table.dtype, stages)
    threads = threads_for(reading.outputs * packed.numel() // 16)
    launch = core.library.palette.multiply_and_pool
    launch(core.isa, threads, table, reading, packed, between, pooling, stages, output)
    return output


def for_rows(stage: Stage, rows: Tensor) -> Stage:
    """The stage for a table of only some of the outputs."""
    if stage.other is None:
        return stage
    table, index = stage.other
    if index is None and table.shape[0] == 1:
        return stage
    return stage._replace(
        other=(table, rows if index is None else index.reshape(-1).index_select(0, rows))
    )


def multiply_gradient(
    table: Tensor,
    windows: Tensor,
    weight: Tensor,
    groups: int,
    upstream: Tensor,
    wanted: tuple[bool, bool],
) -> tuple[Tensor | None, Tensor | None]:
    """Of the table and of the weight."""
    to_table = table.new_empty(table.shape) if wanted[0] else None
    to_weight = torch.empty_like(weight) if wanted[1] else None
    core.library.palette.multiply_gradient(
        core.isa,
        threads_for(len(windows) * weight.numel() // 16 + weight.numel()),
        table,
        windows,
        share(weight),
        groups,
        _given(upstream),
        share(to_table),
        share(to_weight),
    )
    return to_table, to_weight


def sum_windows(
    table: Tensor, reading: Reading, weights: Tensor | None = None, stages: Stages = ()
) -> Tensor:
    """`weights` has a row for each tap."""
    count, channels = reading.outputs, table.shape[1]
    output = _output(count, channels, table.dtype, stages)
    threads = threads_for(count * channels * reading.y.taps * reading.x.taps // 4)
    core.library.palette.sum_windows(
        core.isa, threads, table, reading, _given(weights), stages, output
    )
    return output


def max_windows(
    table: Tensor, reading: Reading, winners: Tensor | None = None, stages: Stages = ()
) -> Tensor:
    """`winners` gets the entry that each maximum came from, in the bits of the table's dtype."""
    count, channels = reading.outputs, table.shape[1]
    output = _output(count, channels, table.dtype, stages)
    threads = threads_for(count * channels * reading.y.taps * reading.x.taps // 4)
    core.library.palette.max_windows(
        core.isa, threads, table, reading, share(winners), stages, output
    )
    return output


def join(parts: Sequence[Rows], entries: int, stages: Stages = ()) -> Tensor:
    """The parts' rows side by side."""
    channels = sum([table.shape[1] for table, _ in parts])
    output = _output(entries, channels, parts[0][0].dtype, stages)
    core.library.palette.join(core.isa, threads_for(entries * channels), parts, stages, output)
    return output


@functools.lru_cache(maxsize=64)
def between(
    inputs: int, outputs: int, step: float, corners: bool, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """For bilinear resizing along one axis: each output's two inputs, and the second's weight."""
    half, exact = 0 if corners else 0.5, torch.arange(outputs, dtype=torch.float64, device="cpu")
    if inputs != outputs:
        exact = (exact + half) * float(torch.tensor(step, dtype=dtype, device="cpu")) - half
    places = exact.to(dtype).clamp(min=0)
    first = places.float().long().clamp(max=inputs - 1)  # as torch rounds, even for float64
    second = (first + (inputs != outputs)).clamp(max=inputs - 1)
    return torch.stack([first, second], 1).int(), (places - first).clamp(0, 1)


def blend(
    rows: Rows,
    shapes: tuple[Shape, Shape],
    steps: Sequence[float],
    corners: bool,
    stages: Stages,
    places: Tensor | None = None,
) -> Tensor:
    """Bilinear resizing from one shape to the other. `rows` has a row for each position."""
    table, (samples, height, width) = rows[0], shapes[1]
    count = samples * height * width if places is None else len(places)
    output = _output(count, table.shape[1], table.dtype, stages)
    sides = zip(shapes[0][1:], shapes[1][1:], steps, strict=True)
    axes = [between(*side, corners, table.dtype) for side in sides]
    threads = threads_for(count * table.shape[1])
    core.library.palette.blend(core.isa, threads, rows, *shapes, axes, places, stages, output)
    return output


def sum_positions(
    rows: Rows, shape: Shape, centres: Tensor | None = None, divisor: int = 1
) -> Tensor:
    """For each sample. With `centres`, of the squared distances from the sample's."""
    table = rows[0]
    sums, threads = new_table(shape[0], table.shape[1], table.dtype), threads_for(table.numel())
    core.library.palette.sum_positions(core.isa, threads, rows, shape, centres, divisor, sums)
    return sums


def collect(x: Tensor, places: Tensor | None = None) -> Tensor:
    """A copy of (N, C, H, W) pixels, with a row for each position, or for each of those places."""
    samples, channels, height, width = x.shape
    count = samples * height * width if places is None else places.numel()
    table = new_table(count, channels, x.dtype)
    if places is not None or (channels > 1 and x.stride(3) == 1 and x.stride(2) == width):
        operands = share(x.flatten(2).unsqueeze(2)), places, table
        core.library.palette.collect(core.isa, threads_for(table.numel()), *operands)
    else:
        table.view(samples, height, width, channels).copy_(x.permute(0, 2, 3, 1))
    return table


def expand(table: Tensor, grid: Tensor | None, output: Tensor) -> None:
    """Fills an (N, C, H, W) output that is contiguous or channels_last."""
    pixels = share(output.view(*output.shape[:2], 1, -1))
    core.library.palette.expand(core.isa, threads_for(output.numel()), table, grid, pixels)


def sum_by_id(values: Tensor, ids: Tensor, entries: int) -> Tensor:
    """Of (N, C, H, W) values with (N, H, W) ids, or of rows with an id each."""
    if values.dim() == 4 and values.stride(1) == 1:
        values = values.movedim(1, -1).flatten(0, 2)
    pixels = values.T[None] if values.dim() == 2 else values.flatten(2)
    output = values.new_empty((entries, values.shape[1]))
    operands = share(pixels.unsqueeze(2)), ids, output
    core.library.palette.sum_by_id(core.isa, threads_for(values.numel()), *operands)
    return output


def sum_by_window(
    rows: Tensor, windows: Tensor, entries: int, winners: Tensor | None = None
) -> Tensor:
    """For each entry, the sum of the rows whose window holds it, as often as it does.

    With `winners`, it is the sum of the values whose maximum came from it.
    """
    output = new_table(entries, rows.shape[1], rows.dtype)
    threads = threads_for(windows.numel() * rows.shape[1] // 4)
    core.library.palette.sum_by_window(
        core.isa, threads, _given(rows), windows, _given(winners), output
    )
    return output
