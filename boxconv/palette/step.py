"""A step, as plain data: one op, and the ops that were fused into its kernel."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from .epilogue import Stage
from .op import Op
from .profiling import Record
from .workspace import NO_OPERANDS, Operands


class Step(NamedTuple):
    """It names a node by its *slot*: the index in its plan's list of them.

    A cached plan serves any weights. `prepared` gives the step that runs on particular ones.
    """

    op: Op
    inputs: tuple[int, ...]  # of `op`
    followers: tuple[tuple[Op, int | None], ...]  # each with its second input, if it has one
    members: tuple[int, ...]  # the nodes of `op` and its followers, so the last is the result
    reads: tuple[int, ...]  # the inputs of all those
    frees: tuple[int, ...] = ()  # the results that no later step reads, and nobody holds
    is_output: bool = False  # whether no step of its plan reads it
    holds_nothing_back: bool = False  # with a tolerance, as that would save no work
    reaches: Any = None  # a cache for `reach_of`
    # Once it is prepared:
    operands: Operands = NO_OPERANDS  # of `op`
    epilogue: Sequence[Any] = ()  # for each follower a `Stage`, or if it needs more, its pair again
    key: Hashable = None  # what its result depends on besides its inputs
    records: Sequence[Record | None] = ()  # of its members, while a profiler listens

    def prepared(self, operands: Sequence[Operands], records: Sequence[Any] = ()) -> "Step":
        """Takes those of all its plan's nodes."""
        own = [operands[slot] for slot in self.members]
        epilogue = list(map(_in_epilogue, self.followers, own[1:]))
        key = self.op, *[op for op, _ in self.followers], *[x.fingerprint for x in own]
        records = records and [records[slot] for slot in self.members]
        return Step(*self[:9], own[0], epilogue, (key, self.is_output), records)

    def reach_of(self, index: int, input: Op) -> Tensor | None:
        """Which of the result's positions read each position of the input `reads[index]`."""
        if index not in self.reaches:
            is_own = index < len(self.inputs)
            self.reaches[index] = self.op.reach(input) if is_own else Op.reach(self.op, input)
        return self.reaches[index]


def _in_epilogue(follower: tuple[Op, int | None], operands: Operands) -> Any:
    stage = follower[0].stage
    if type(stage) is tuple:
        return operands.form(*stage)
    return stage if type(stage) is Stage else follower
