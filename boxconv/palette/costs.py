"""Every choice between two ways to the same result. Work is counted in multiply-adds of a product.

The figures are rough, and meant for any processor with wide vectors: near a limit, both ways cost
about the same. The boxlet layer's rates price a multiply-add, so one model serves both engines.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from .. import core
from ..layer.choice.rates import RATES

_WRITING = 25  # one value of a table, to memory and back
_COMBINING = 4  # one value of a window, in pooling or a depthwise convolution
_HASHING, _HASHING_A_WORD = 1500, 200  # a window that equals no neighbour
_COMPARING_A_WORD = 10  # at any position
_CALL = 1e7  # what Python takes to number a map
_RECORDING = 1.7e6  # what Python takes for one operation, beyond what torch takes to start it
_LATER_LAYERS = 4  # a repeat that is found saves this many times a layer's own work
_LEAST_SAVING = 8000  # for each repeat, as even a thin layer is followed by others
_READING_A_WEIGHT = 36  # from memory, as packed weights seldom stay in the cache from call to call
_PICTURE = 4  # the most channels that a picture has
_LANES = 16  # fewer outputs take as long as this many

SMALLEST_IMAGE = 2  # positions of a plain tensor that is worth making a map of
LEAST_POSITIONS = 2048  # of a dense map that is worth a search for repeats
# Deeper layers see wider windows. So few small windows are distinct, or some wide ones repeat.
PROBED_SIDES = {5: 0.42, 15: 0.8}
_PROBED_IN_TRAINING = 0.7  # where a map without ids is left to torch
MOST_DISTINCT = 0.85  # past this share, ids are dropped


@dataclass
class Workload:
    """What a recorded call did."""

    operations: int = 0
    multiply_adds: int = 0  # of its convolutions, had they run dense
    values: int = 0  # of their results
    copies: int = 0  # values that went from a plain tensor to a table, or back


def pays_to_record(known: Workload, scale: float, threads: int, callers: int) -> bool:
    """Whether a call is worth recording, if its input is `scale` times that of the `known` one.

    Our kernels save a share of torch's products and of its passes over memory, which `threads`
    share. Each copy is a pass that torch does not make. Each operation costs Python's time, and far
    more while several `callers` want its lock.
    """
    saving = scale * (0.35 * known.multiply_adds + 2 * _WRITING * (known.values - known.copies))
    recording = _RECORDING * (known.operations + 4) * (3 if callers > 1 else 1)
    return saving * (2 / threads) ** 0.5 > recording


def of_product(inputs: int, outputs: int, taps: int) -> float:
    """One window's. `inputs` are those of a group."""
    return outputs * (inputs * taps * (_COMBINING if inputs == 1 else 1) + _WRITING)


def of_pooling(channels: int, taps: int) -> float:
    return channels * (taps * _COMBINING + _WRITING)


def _saving(work: float) -> float:
    """Of one repeat that is found."""
    return _LATER_LAYERS * work + _LEAST_SAVING


def most_distinct(work: float, words: int, positions: int) -> float:
    """The share of distinct windows up to which numbering them pays. `work` is one window's."""
    saving = _saving(work)
    spare = saving - _CALL / positions - _COMPARING_A_WORD * words
    return min(spare / (saving + _HASHING + _HASHING_A_WORD * words), MOST_DISTINCT)


def least_to_number(work: float, words: int) -> int | None:
    """The positions below which `most_distinct` allows no share. None if it never does."""
    spare = _saving(work) - _COMPARING_A_WORD * words
    return int(_CALL / spare) + 1 if spare > 0 else None


def keeps_ids(share: float, work: float, positions: int) -> bool:
    """Where the other way is torch's: though all windows may differ. `share` is their input's.

    Gradients go by entry, and a light layer takes less than expanding its input.
    """
    return share <= _PROBED_IN_TRAINING or work * positions < 10 * _CALL


def most_at_entry(work: float, channels: int, side: int, strict: bool = False) -> float:
    """The same for a sample of a dense map's windows. `work` is for one of its positions."""
    saving = _saving(work)
    share = max(PROBED_SIDES[side], _PROBED_IN_TRAINING * strict)
    return share * saving / (saving + _HASHING + _HASHING_A_WORD * channels)


def least_positions(work: float, channels: int) -> int | None:
    """Of a dense map whose repeats could repay finding them. None if no number would."""
    saving = _saving(work)
    return None if channels > 8 and saving < 25 * _COMPARING_A_WORD * channels else LEAST_POSITIONS


def pays_to_search(work: float, channels: int, positions: int) -> bool:
    least = least_positions(work, channels)
    return least is not None and positions >= least


def most_windows(words: int, positions: int, channels: int) -> int:
    """How many distinct ones may be listed, for the list to be no larger than a dense map."""
    return min(positions * channels // 2 + 2**19, 2**28) // words


def most_hashed(work: float, words: int) -> float:
    """The share of windows that equal no neighbour, past which computing all is faster."""
    return (max(work, _LANES * words) + _LEAST_SAVING) / (_HASHING_A_WORD * words)


LARGE_WINDOW = 49  # words, past which `most_hashed` is worth asking


def pools_each_axis_alone(rows: int, columns: int, row_step: int) -> bool:
    return rows * columns > 2 * (rows + columns * row_step) + 8


def by_window(windows: int, entries: int | None, inputs: int, outputs: int, taps: int) -> float:
    """Or by entry, if the windows are numbered and read so few `entries` that this is less."""
    product = inputs * max(outputs, _LANES)
    if entries is None:
        return windows * taps * product
    shared = min(windows, 1.3 * entries) * product + windows * (400 + 6 * outputs)
    return taps * min(windows * product, shared)


def by_tile(tiles: float, positions: int, inputs: int, outputs: int, products: int) -> float:
    """`products` are those of one tile."""
    outputs, depth = max(outputs, _LANES), max(inputs, 8)
    slowness = 1.1 if products <= 16 else 1.45  # a kernel in pieces outgrows the cache sooner
    each = products * (slowness * depth * outputs + 5 * max(inputs, _LANES)) + 80 * outputs + 2000
    return max(tiles * each + 100 * positions, _READING_A_WEIGHT * products * inputs * outputs)


def by_tap(outputs: int, inputs: int, taps: int, entries: int, windows: int) -> bool:
    """With so few outputs most of a vector would idle, so the taps fill it instead.

    That takes room for each entry's products and each window's places, which must stay small.
    """
    room = taps * (entries * outputs + 2 * windows)
    fits = room <= max(max(entries, windows) * inputs * 3 // 4, 2**22)
    return outputs <= 4 < min(inputs, taps) and entries <= 2 * windows and fits


def by_torch(inputs: int, outputs: int, groups: int, share_of_real_taps: float) -> bool:
    """For a layer in which nothing repeats.

    torch has kernels for narrow groups and very few channels, and skips the taps in the padding.
    """
    is_narrow = groups > 1 and outputs < _LANES * groups and (inputs, outputs) != (1, groups)
    return is_narrow or max(inputs * groups, outputs) <= _PICTURE or share_of_real_taps < 0.5


def by_parts(saved: float, parts: int, positions: int, values: int) -> bool:
    """Whether to convolve what a map was joined from, and add the results' `values`."""
    return saved > (2 * _CALL + 150 * positions + 60 * values) * (parts - 1)


def leaves_to_torch(channels: int, area: int) -> bool:
    """A large, thin map that meets a plain image or is blended, as at the end of a model."""
    return channels <= _PICTURE and area >= 2**15


def pays_to_copy(multiply_adds: float, channels: int, positions: int) -> bool:
    """Whether a convolution repays making a map of a plain input in which nothing repeats.

    `multiply_adds` are those for one of the input's positions. A picture is small beside the maps
    that follow it, so its copy is repaid by later layers too. A copy that stays in the cache costs
    less than torch takes to set a convolution up.
    """
    is_heavy = multiply_adds >= (16 if channels <= _PICTURE else 128) * channels
    return is_heavy or (multiply_adds > 0 and channels * positions <= 2**17)


def fuses_with_pooling(weights: int, shape: tuple[int, int, int], outputs: int) -> bool:
    """All weights have to stay in the cache, which the convolution's result would outgrow."""
    lines = shape[0] * shape[1]
    return weights <= 2**16 and outputs > 4 and lines >= 32 and lines * shape[2] * outputs >= 2**17


def _as_work(nanoseconds: float) -> float:
    return nanoseconds / RATES["multiply_add"] * (core.library.vector_bytes(core.isa) // 4)


def most_against_layer(
    nanoseconds: float, output: Sequence[int], weight: Sequence[int], later: float = 0
) -> float:
    """The share of distinct windows up to which the palette beats the boxlet layer's engine.

    That takes so many `nanoseconds` for a convolution whose output and weight have those shapes.
    `later` is any further work for each position, which is the same in both unless it repeats.
    """
    taps, by_layer = weight[2] * weight[3], _as_work(nanoseconds) / math.prod(output) * output[1]
    by_palette = _LATER_LAYERS * of_product(weight[1], weight[0], taps) + later
    spare = _LATER_LAYERS * by_layer + later - _COMPARING_A_WORD * taps
    return min(max(spare, 0) / (by_palette + _HASHING + _HASHING_A_WORD * taps), 1)


def beats_layer(nanoseconds: float, products: float, values: int) -> bool:
    """Whether the palette does so without any repeat. It also has to write so many `values`."""
    return products + _WRITING * values < _as_work(nanoseconds)


NARROWEST_EPILOGUE = 8  # channels. It works on a row at a time, where torch sees one long vector.
MOST_PENDING_BYTES = 8 << 20  # of copied inputs, at which the pending nodes are run
MOST_PENDING_NODES = 2048

# With a memory.
MOST_RECOMPUTED = 0.7  # of a step's entries, past which running all of it is faster than a list
# The share of a flat input's positions that may change before it is searched for repeats anew. Each
# that is only updated gets an entry of its own, which hides its repeats from layers that run whole.
MOST_UNMERGED = 0.02
MOST_KEPT_DISTINCT = 0.6  # the share of entries at which a kept map that is updated drops its ids
VERY_FLAT = 0.25  # the share of entries below which repeats gain more than a tolerance would


def box_of_input(channels: int) -> int:
    """The side of the squares in which an input is compared. A picture's noise evens out in one."""
    return 4 if channels <= _PICTURE else 1


def tolerance_of_input(tolerance: float, channels: int) -> float:
    """A picture is held back only as far as a camera's noise goes.

    Boxes that lag further have edges, which mislead the later layers and save them no work.
    """
    return min(tolerance, 0.1) if channels <= _PICTURE else tolerance
