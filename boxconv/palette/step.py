"""A step: one op, and the ops that were fused into its kernel."""

from collections.abc import Sequence

from torch import Tensor

from . import workspace
from .caching import cached
from .graph import Node
from .op import Op, Output
from .palette import Palette


class Step:
    """Part of a cached plan. So it holds no nodes, only their slots: indices in the plan's list."""

    def __init__(self, slot: int, op: Op, inputs: Sequence[int]) -> None:
        self.first = self.result = slot
        self.op, self.inputs = op, inputs
        self.followers: list[tuple[int, int | None]] = []  # each with its second input
        self.ops: tuple[Op, ...] = (op,)
        self.members = [slot]  # all nodes that it stands for
        self.reads = list(inputs)
        self.frees: list[int] = []  # the results that no later step reads, and nobody holds
        self.is_output = False  # whether no step of its plan reads it
        self._reaches: dict[int, Tensor | None] = {}

    def add_follower(self, slot: int, op: Op, other: int | None = None) -> None:
        self.followers.append((slot, other))
        self.members.append(slot)
        self.ops, self.result = (*self.ops, op), slot
        if other is not None:
            self.reads.append(other)

    @cached
    def holds_nothing_back(self) -> bool:
        """Whether a memory passes all its changes on, as holding some back would save no work."""
        return self.is_output or all([op.only_copies for op in self.ops])

    def take_parts_of(self, concatenation: "Step") -> None:
        self.inputs, self.reads = concatenation.inputs, list(concatenation.inputs)
        self.members.insert(0, concatenation.first)

    def run(self, nodes: Sequence[Node], leaves_room: bool = False) -> Palette:
        """If it `leaves_room`, a table with ids gets room for more entries."""
        for slot in self.reads:
            if not (node := nodes[slot]).palette.ids.is_complete:
                node.palette = node.palette.trimmed()
        inputs = [nodes[slot].palette for slot in self.inputs]
        output = self._followed(self.op.run(inputs, nodes[self.first].operands), nodes)
        if leaves_room and output.ids.numbers is not None:
            with workspace.room_to_grow():
                table = output.table()
        else:
            table = output.table()
        # An op may hand on the table of a map that has a history.
        return Palette(output.ids, table.detach() if table.requires_grad else table)

    def shares_table(self, nodes: Sequence[Node], result: Palette) -> bool:
        """Whether its result has an input's table, as after a crop or a copy."""
        storage = result.table.untyped_storage().data_ptr()
        given = (nodes[slot].palette.table.untyped_storage() for slot in self.reads)
        return any(storage == own.data_ptr() for own in given)

    def unshared(self, nodes: Sequence[Node], result: Palette) -> Palette:
        """The result, copied if it has an input's table: a memory may overwrite either."""
        return (
            result.with_table(result.table.clone()) if self.shares_table(nodes, result) else result
        )

    def run_at(self, nodes: Sequence[Node], places: Tensor) -> Output:
        """With a row for each of those positions of the result."""
        inputs = [nodes[slot].palette for slot in self.inputs]
        return self._followed(self.op.run_at(inputs, nodes[self.first].operands, places), nodes)

    def _followed(self, output: Output, nodes: Sequence[Node]) -> Output:
        node = nodes[self.first]
        for slot, other in self.followers:
            if node.record is not None:
                node.record.result = output.ids
            node, second = nodes[slot], None if other is None else nodes[other].palette
            output = node.op.follow(output, second, node.operands)
        return output

    def reach_of(self, nodes: Sequence[Node], index: int) -> Tensor | None:
        """Which of the result's positions read each position of the input `reads[index]`."""
        if index not in self._reaches:
            input, reach = nodes[self.reads[index]].op, self.op.reach
            self._reaches[index] = (
                reach(input) if index < len(self.inputs) else Op.reach(self.op, input)
            )
        return self._reaches[index]
