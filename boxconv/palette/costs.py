"""Every choice between two ways to the same result. Work is counted in multiply-adds of a product.

The figures are rough, and meant for any processor with wide vectors: near a limit, both ways cost
about the same.
"""

_WRITING = 25  # one value of a table, to memory and back
_COMBINING = 4  # one value of a window, in pooling or a depthwise convolution
_HASHING, _HASHING_A_WORD = 1500, 200  # a window that equals no neighbour
_COMPARING_A_WORD = 10  # at any position
_CALL = 1e7  # what Python takes to number a map
_LATER_LAYERS = 4  # a repeat that is found saves this many times a layer's own work
_LEAST_SAVING = 8000  # for each repeat, as even a thin layer is followed by others
_LEFT_BY_TILE = 0.6  # of the time that a layer takes by window
_LANES = 16  # fewer outputs take as long as this many

SMALLEST_IMAGE = 2  # positions; a gate's single one is left to torch
LEAST_POSITIONS = 2048  # of a dense map that is worth a search for repeats
# Deeper layers see wider windows. So few small windows are distinct, or some wide ones repeat.
PROBED_SIDES = {5: 0.42, 15: 0.8}
_PROBED_IN_TRAINING = 0.7  # where a map without ids is left to torch
MOST_DISTINCT = 0.85  # past this share, ids are dropped
LONGEST_WAIT = 12  # stages, each of which may keep a table alive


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
    return tiles * each + 100 * positions + 4 * products * inputs * outputs


def by_tap(outputs: int, inputs: int, taps: int, entries: int, windows: int) -> bool:
    """With so few outputs most of a vector would idle, so the taps fill it instead.

    That takes room for each entry's products and each window's places, which must stay small.
    """
    room = taps * (entries * outputs + 2 * windows)
    fits = room <= max(max(entries, windows) * inputs * 3 // 4, 2**22)
    return outputs <= 4 < min(inputs, taps) and entries <= 2 * windows and fits


def by_torch(inputs: int, outputs: int, groups: int) -> bool:
    """For a layer in which nothing repeats: torch has kernels for narrow groups."""
    return groups > 1 and outputs < _LANES * groups and (inputs, outputs) != (1, groups)


def by_parts(saved: float, parts: int, positions: int, values: int) -> bool:
    """Whether to convolve what a map was joined from, and add the results' `values`."""
    return saved > (2 * _CALL + 150 * positions + 60 * values) * (parts - 1)


def leaves_to_torch(channels: int, area: int) -> bool:
    """Arithmetic with a plain image, as when a model adds its input to its output."""
    return channels <= 4 and area >= 2**15


def may_wait(weights: int, values: int) -> bool:
    """A product that waits has to copy its weights, and saves a pass over its values."""
    return 2 * weights < values


def fuses_with_pooling(weights: int, shape: tuple[int, int, int], outputs: int) -> bool:
    """All weights have to stay in the cache, which the convolution's result would outgrow."""
    lines = shape[0] * shape[1]
    return weights <= 2**16 and outputs > 4 and lines >= 32 and lines * shape[2] * outputs >= 2**17


def against_impulses(nanoseconds: float, positions: float, kernels: int, taps: int) -> float:
    """The share of distinct windows up to which a boxlet layer is better off with the palette."""
    multiply_add = 0.006  # half of its nanoseconds, as the next layers gain too
    return nanoseconds / (positions * taps * (kernels + 100) * multiply_add)


FEW_KERNELS = 32  # below which numbering large windows costs more than scattering impulses

# A pass gains on large layers and loses on small ones. `entry/balance.py` adds that up.
_STEP, _CALL_OF_TORCH = 4e6, 4e6  # one of our steps in Python, and what torch takes to convolve
STEP_IN_A_SEQUENCE = 0.125  # of a norm or an activation there, as a share of the usual one
STEPS_TO_EXPAND = 3  # a map, and to take its pixels up again
STEPS_OF_A_PLAIN_OPERAND = 2  # such as a gate, which takes a pass of its own
LARGE_MAP = 2**19  # values, which bring a pass back that has given up
LONGEST_WATCH = 32  # steps without a convolution, after which dense maps are left alone
VERY_FLAT = 0.25  # the share of distinct entries below which it goes on


def gain(
    positions: int,
    entries: int,
    weight: tuple[int, ...],
    steps: float,
    numbered: bool,
    learns: bool,
    by_torch: bool,
) -> float:
    """Of a convolution, and of the steps that led to it."""
    outputs, inputs, rows, columns = weight
    work = outputs * inputs * rows * columns
    left = _share_by_tile(inputs, rows, columns) * entries
    values = positions * outputs
    saved = (positions - left) * work + values * 2 * _WRITING
    # torch takes longer to set up all but the smallest, and what follows its kernel is a step more.
    if not learns:
        saved += -_STEP if by_torch else min(values * 8 * _WRITING, _STEP / 2)
    return saved + _CALL_OF_TORCH - _STEP * steps - _CALL * numbered


def least_to_start(modules: int, inputs: int, outputs: int, stride: int) -> int:
    """The values of its input from which on a pass takes its first convolution.

    `stride` is the product of both. A deep network whose stem leaves a small map is a light one. It
    would not make up for a pass's first steps, which are slow as their code is in no cache.
    """
    return 0 if stride == 1 or modules < 100 else LARGE_MAP // 2 * inputs * stride // outputs


def heavy_input(outputs: int, inputs: int, rows: int, columns: int) -> float:
    """The values from which on tiles alone repay a convolution's steps. Channels are a group's."""
    saved = outputs * rows * columns * (1 - _share_by_tile(inputs, rows, columns))
    return min(3 * _STEP / saved, LARGE_MAP) if saved else LARGE_MAP


def _share_by_tile(inputs: int, rows: int, columns: int) -> float:
    return _LEFT_BY_TILE if min(rows, columns) >= 3 and inputs >= _LANES else 1


def most_lost(gained: float) -> float:
    """Before a pass gives up."""
    return _STEP + gained / 4


# With a memory. `memory/visits.py` tells what it is for a convolution to hit, to miss and to rest.
LEAST_HITS = 0.1  # of a convolution's distinct windows, whatever later ones gain
MISSES = 3  # frames in a row, after which it rests
VERY_FAMILIAR = 0.75  # of the windows before it, which wake all later ones too
LONGEST_REST = 64  # frames
FEW_CHANNELS = 8  # of an input, for a copy to repay finding what changed


def is_more_familiar(now: float, then: float) -> bool:
    """Whether enough more of the windows before a resting convolution are known to wake it."""
    return now > then + 0.2 or 1 - now < (1 - then) / 4


def of_remembering(known: float, work: float, taps: int, outputs: int) -> float:
    """For each distinct window, of which that share is known. New rows take fresh pages."""
    keeping = 5 * _HASHING + _HASHING_A_WORD * taps + 8 * _WRITING * outputs
    return known * _LEFT_BY_TILE * work - (1 - known) * keeping


def remembers_by_parts(parts: int, inputs: int, outputs: int) -> bool:
    """A skip connection changes in fewer places than what it is joined with."""
    return parts == 2 and parts * outputs <= inputs


def most_remembered(words: int, positions: int, channels: int) -> int:
    """Of distinct windows, whose keys would otherwise dwarf their table."""
    return (
        positions
        if words <= max(LARGE_WINDOW, 2 * channels)
        else most_windows(words, positions, channels)
    )
