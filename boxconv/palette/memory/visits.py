"""One pass's use of a memory: which convolutions are remembered, and which rest.

A convolution hits if its operands are those of an earlier frame, and so is a fair share of its
windows. After a few misses in a row it rests: it runs as it would without a memory. It wakes when
what comes before it gets more familiar than it was then, and now and again for a try.
"""

from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from ... import core
from .. import costs, kernels
from ..ids import Dense
from ..palette import Palette
from .forgetting import end_frame
from .lasting import Lasting, by_contents
from .store import Memory

_MOST_RECORDS, _MOST_PATCHES = 4096, 2048


@dataclass
class _Record:
    misses: int = 0  # frames in a row
    rests: int = 0  # since the last hit
    time: int = 0  # of the last frame that was counted
    familiarity: float = 0  # of what came before it, at the last miss
    operands_changed: bool = False  # likewise

    def is_due_for_a_try(self) -> bool:
        first = costs.FIRST_TRY // 4 if self.operands_changed else costs.FIRST_TRY
        return self.rests >= first and (self.rests.bit_count() == 1 or self.rests % 256 == 0)


class Visit:
    def __init__(self, memory: Memory) -> None:
        self.memory = memory
        self._first: _Record | None = None
        self._familiarity = 0.0  # of the last step's windows, or of the input
        self._has_woken = self._is_forgiving = False

    def end(self) -> None:
        if self._first is not None:
            self._first, self._has_woken, self._is_forgiving = None, False, False
            end_frame(self.memory)

    def convolve(self, source: Palette | Tensor, weight: Tensor, *layer: Any) -> Lasting | None:
        """`layer` is as for `Palette.slid`. None if it rests, or cannot be remembered."""
        memory, record = self.memory, self._record_of(weight)
        is_ours = isinstance(source, Lasting) and source.ids.memory is memory
        if record is self._first and isinstance(source, Tensor):
            self.end()  # a method may hold a whole loop over frames
        if self._first is None:
            self._first, self._familiarity = record, self._share_seen(source)
        is_counted, record.time = record.time != memory.clock, memory.clock
        if self._rests(record):
            record.rests, self._familiarity = record.rests + is_counted, 0
            return None
        try:
            entered: Any = source if is_ours else by_contents(memory, source)
            result = entered.remembered(*layer)
        except Dense:
            result = None
        self._judge(record, result, is_counted)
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
        with self.memory.lock:
            patches = self.memory.patches
            seen = sum(patches.pop(patch, False) is None for patch in own)
            patches.update(dict.fromkeys(own))
            if len(patches) > 2 * _MOST_PATCHES:
                self.memory.patches = dict.fromkeys(list(patches)[-_MOST_PATCHES:])
        return seen / len(own)

    def _rests(self, record: _Record) -> bool:
        if record.misses < costs.MISSES:
            return False
        now, then = self._familiarity, record.familiarity
        if (
            self._has_woken
            or now > then + costs.MORE_FAMILIAR
            or now == 1 > then
            or record.is_due_for_a_try()
        ):
            self._has_woken = True
            record.misses, record.rests = costs.MISSES - 2, record.rests + 1  # to keep, and to hit
        return record.misses >= costs.MISSES

    def _judge(self, record: _Record, result: Lasting | None, is_counted: bool) -> None:
        changed = result is None or result.recipe.is_new
        known = 0 if result is None or changed else result.ids.known_share
        if known >= costs.LEAST_HITS:
            record.misses = record.rests = 0
        elif record is self._first and self._familiarity > 0.5 and not changed:
            self._is_forgiving = True  # the frame came before, while this rested
        elif is_counted and not self._is_forgiving:
            record.misses += 1
            record.familiarity, record.operands_changed = self._familiarity, changed
        self._familiarity = known
