"""A step: one op, and the ops that were fused into its kernel."""

from collections.abc import Sequence

from torch import Tensor

from . import workspace
from .graph import Node
from .op import Op
from .palette import Palette


class Step:
    """Part of a cached plan. So it holds no nodes, only their places in the plan's list."""

    def __init__(self, place: int, op: Op, inputs: Sequence[int]) -> None:
        self.first = self.result = place
        self.op, self.inputs = op, inputs
        self.followers: list[tuple[int, int | None]] = []  # each with its second input
        self.ops: tuple[Op, ...] = (op,)
        self.members = [place]  # all nodes that it stands for
        self.reads = list(inputs)
        self.frees: list[int] = []  # the results that no later step reads, and nobody holds
        self.is_output = False  # whether no step of its plan reads it
        self._reaches: dict[int, Tensor | None] = {}

    def add_follower(self, place: int, op: Op, other: int | None = None) -> None:
        self.followers.append((place, other))
        self.members.append(place)
        self.ops, self.result = (*self.ops, op), place
        if other is not None:
            self.reads.append(other)

    def take_parts_of(self, concatenation: "Step") -> None:
        self.inputs, self.reads = concatenation.inputs, list(concatenation.inputs)
        self.members.insert(0, concatenation.first)

    def run(self, nodes: Sequence[Node], may_grow: bool = False) -> Palette:
        """If it `may_grow`, a table with ids gets room for more entries."""
        for place in self.reads:
            if not (node := nodes[place]).palette.ids.is_complete:
                node.palette = node.palette.trimmed()
        node = nodes[self.first]
        output = self.op.run([nodes[place].palette for place in self.inputs], node.operands)
        for place, other in self.followers:
            if node.record is not None:
                node.record.result = output.ids
            node, second = nodes[place], None if other is None else nodes[other].palette
            output = node.op.follow(output, second, node.operands)
        if may_grow and output.ids.numbers is not None:
            with workspace.room_to_grow():
                table = output.table()
        else:
            table = output.table()
        # An op may hand on the table of a map that has a history.
        return Palette(output.ids, table.detach() if table.requires_grad else table)

    def run_at(self, nodes: Sequence[Node], places: Tensor) -> Tensor:
        """A row for each of those positions of the result."""
        inputs = [nodes[place].palette for place in self.inputs]
        output = self.op.run_at(inputs, nodes[self.first].operands, places)
        for place, other in self.followers:
            node, second = nodes[place], None if other is None else nodes[other].palette
            output = node.op.follow(output, second, node.operands)
        return output.table()

    def reach_of(self, nodes: Sequence[Node], index: int) -> Tensor | None:
        """Of the input at that index of `reads`. Only a memory asks, so it is made on demand."""
        if index not in self._reaches:
            input, reach = nodes[self.reads[index]].op, self.op.reach
            self._reaches[index] = (
                reach(input) if index < len(self.inputs) else Op.reach(self.op, input)
            )
        return self._reaches[index]
