"""A step, as plain data: one op, and the ops that were fused into its kernel."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

from torch import Tensor

from .epilogue import Stage, Stages
from .op import Op
from .profiling import Record
from .workspace import NO_OPERANDS, Operands


@dataclass(slots=True, eq=False)
class Step:
    """It names a node by its *slot*: the index in its plan's list of them.

    A cached plan serves any weights. `prepared` gives the step that runs on particular ones.
    """

    op: Op
    inputs: tuple[int, ...]  # of `op`
    followers: tuple[tuple[Op, int | None], ...]  # each with its second input, if it has one
    members: tuple[int, ...]  # the nodes of `op` and its followers
    reads: tuple[int, ...]  # the inputs of all those
    result: int  # the last member
    # Once its plan is complete:
    frees: tuple[int, ...] = ()  # the results that no later step reads, and nobody holds
    is_output: bool = False  # whether no step of its plan reads it
    may_share: bool = False  # its input's table, as a crop or a clone does
    holds_nothing_back: bool = False  # with a tolerance, as that would save no time
    reaches: dict[int, Tensor | None] = field(default_factory=dict)  # a cache for `reach_of`
    # Once it is prepared:
    operands: Operands = NO_OPERANDS  # of `op`
    stages: Stages = ()  # of the first followers, as far as they need only their operands
    rest: Sequence[Any] = ()  # for each later follower a `Stage`, or else its pair again
    key: Hashable = None  # what its result depends on besides its inputs
    records: Sequence[Record | None] = ()  # of its members, while a profiler listens

    def prepared(self, operands: Sequence[Operands], records: Sequence[Any] = ()) -> "Step":
        """Takes those of all its plan's nodes."""
        own, stages, rest = [operands[slot] for slot in self.members], list[Any](), list[Any]()
        for stage in map(_in_epilogue, self.followers, own[1:]):
            (rest if rest or type(stage) is not Stage else stages).append(stage)
        key = (
            self.op,
            *[op for op, _ in self.followers],
            self.is_output,
            self.holds_nothing_back,
            *[x.fingerprint for x in own],
        )
        records = records and [records[slot] for slot in self.members]
        fields: Any = *_PLANNED(self), own[0], stages, rest, key, records
        return Step(*fields)

    def reach_of(self, index: int, input: Op) -> Tensor | None:
        """Which of the result's positions read each position of the input `reads[index]`."""
        if index not in self.reaches:
            is_own = index < len(self.inputs)
            self.reaches[index] = self.op.reach(input) if is_own else Op.reach(self.op, input)
        return self.reaches[index]


Steps = tuple[Step, ...]
_PLANNED = attrgetter(*Step.__slots__[: Step.__slots__.index("operands")])


def _in_epilogue(follower: tuple[Op, int | None], operands: Operands) -> Any:
    stage = follower[0].stage
    if type(stage) is tuple:
        return operands.form(*stage)
    return stage if type(stage) is Stage else follower
