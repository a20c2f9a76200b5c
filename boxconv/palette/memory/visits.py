"""One pass's use of a memory: which convolutions are remembered, and which rest.

A convolution hits if its operands are those of an earlier frame, and so are enough of its windows
to repay keeping the others. After a few misses in a row it rests: it runs as it would without a
memory, and so do those that follow it. It wakes when what comes before it gets more familiar than
it was then, and now and again for a try. A try, or a very familiar input, wakes all later ones too.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor, nn

from ... import core
from .. import costs, kernels
from ..ids import Dense
from ..palette import Palette
from .forgetting import end_frame
from .lasting import Lasting, by_contents
from .store import Memory

_MOST_RECORDS = 4096
_MOST_VIEWS = 4  # of one frame, as in a model that also runs on its input's mirror image


@dataclass
class _Record:
    misses: int = 0  # frames in a row
    rests: int = 0  # since the last hit
    time: int = 0  # of the last frame that was counted
    familiarity: float = 0  # of what came before it, at the last miss
    operands_changed: bool = False  # likewise
    grace: int = 0  # frames that may miss uncounted, as they came before while it rested
    follows: bool = False  # whether its input was a remembered map, when it last ran so

    def is_due_for_a_try(self) -> bool:
        period = costs.LONGEST_REST // 2 if self.operands_changed else costs.LONGEST_REST
        first = period // 4 if self.operands_changed else period // 2
        return self.rests == first or (self.rests > 0 and self.rests % period == 0)


class _Outcome(NamedTuple):
    """Of a convolution that ran with the memory."""

    record: _Record
    is_counted: bool  # as its first in this frame
    known: float  # the share of its distinct windows that were
    gain: float
    familiarity: float
    changed: bool  # its operands


class Visit:
    def __init__(self, memory: Memory) -> None:
        self.memory = memory
        self._first: _Record | None = None
        self._familiarity = 0.0  # of the last step's windows, or of the input
        self._outcomes: list[_Outcome] = []
        self._returns = 0  # to the first convolution
        self._wakes_all = self._has_rested = False

    def end(self) -> None:
        if self._first is not None:
            outcomes, self._outcomes, self._first = self._outcomes, [], None
            self._wakes_all = self._has_rested = False
            if outcomes:
                _judge(outcomes)
            end_frame(self.memory)

    def convolve(self, source: Palette | Tensor, weight: Tensor, *layer: Any) -> Lasting | None:
        """`layer` is as for `Palette.slid`. None if it rests, or cannot be remembered."""
        memory, record = self.memory, self._record_of(weight)
        is_ours = isinstance(source, Lasting) and source.ids.memory is memory
        if record is self._first and isinstance(source, Tensor):
            self._returns += 1
            if self._returns >= _MOST_VIEWS:  # a method may hold a whole loop over frames
                self.end()
        if self._first is None:
            self._first, self._familiarity = record, self._share_seen(source)
        is_counted, record.time = record.time != memory.clock, memory.clock
        if (self._has_rested and record.follows and not is_ours) or self._rests(record):
            record.rests, self._familiarity, self._has_rested = record.rests + is_counted, 0, True
            return None
        record.follows = is_ours
        try:
            entered: Any = source if is_ours else by_contents(memory, source)
            result = entered.remembered(*layer)
        except Dense:
            result = None
        self._note(record, result, is_counted, layer)
        return result

    def _record_of(self, weight: Tensor) -> _Record:
        """Two layers that share one are only slower for it."""
        records, key = (
            self.memory.records,
            id(weight) if type(weight) is nn.Parameter else weight.shape,
        )
        if len(records) > _MOST_RECORDS:
            records.clear()
        return records.get(key) or records.setdefault(key, _Record())

    def _share_seen(self, source: Palette | Tensor) -> float:
        """Of a few patches of the input."""
        pixels = source if isinstance(source, Tensor) else source.pixels()
        if pixels.dtype not in kernels.TABLE_TYPES:
            return 0
        own = set(core.library.palette.sketch(core.share(kernels.words_of(pixels.detach()))))
        return self.memory.note_patches(own) / len(own)

    def _rests(self, record: _Record) -> bool:
        if record.misses < costs.MISSES:
            return False
        now = self._familiarity
        is_more_familiar = costs.is_more_familiar(now, record.familiarity)
        self._wakes_all |= record.is_due_for_a_try() or (
            is_more_familiar and now >= costs.VERY_FAMILIAR
        )
        if self._wakes_all or is_more_familiar:
            record.grace = min(record.rests, costs.LONGEST_REST) if is_more_familiar else 0
            record.misses, record.rests = costs.MISSES - 2, record.rests + 1  # to keep, and to hit
        return record.misses >= costs.MISSES

    def _note(self, record: _Record, result: Lasting | None, is_counted: bool, layer: Any) -> None:
        changed = result is None or result.recipe.is_new
        known = 0 if result is None or changed else result.ids.known_share
        y, x, outputs, work = layer[:4]
        gain = costs.of_remembering(known, work, y.taps * x.taps, outputs)
        gain *= 1 if result is None else result.ids.rough_count
        self._outcomes.append(_Outcome(record, is_counted, known, gain, self._familiarity, changed))
        self._familiarity = known


def _judge(outcomes: list[_Outcome]) -> None:
    """From the last back, as a convolution is also worth what those that follow it gain."""
    hits, later = [], 0.0
    for one in reversed(outcomes):
        worth = one.gain + later
        if one.known >= costs.LEAST_HITS and worth >= 0:
            hits.append(one.record)
        later = max(worth, 0) if one.record.follows else 0
    first = outcomes[0]
    came_before = first.known < costs.LEAST_HITS and first.familiarity > 0.5 and not first.changed
    is_forgiven = came_before and first.record.grace > 0
    first.record.grace -= is_forgiven
    for one in outcomes:
        if one.is_counted and not is_forgiven:
            one.record.misses += 1
            one.record.familiarity, one.record.operands_changed = one.familiarity, one.changed
    for record in hits:
        record.misses = record.rests = 0
