"""An operation on maps, with all that is known of it before there are any values."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from . import kernels, reach
from .caching import cached
from .epilogue import Operation, Rows, Stage, Stages
from .ids import Fallback, Ids, align
from .kernels import TABLE_TYPES, Shape
from .palette import Palette
from .workspace import Operands


class Value:
    """The description of a tensor: how torch lays it out, and which axis holds its channels."""

    def __init__(self, layout: Tensor, channel_axis: int = 1) -> None:
        self.layout, self.dtype = layout, layout.dtype  # a meta tensor
        self.channel_axis = channel_axis  # 3 after a permutation to (N, H, W, C)

    @property
    def is_map(self) -> bool:
        return True

    @cached
    def channels(self) -> int:
        return self.layout.shape[self.channel_axis]

    @cached
    def shape(self) -> Shape:
        """Of its positions."""
        sizes = list(self.layout.shape)
        del sizes[self.channel_axis]
        samples, height, width = sizes
        return samples, height, width

    @cached
    def positions(self) -> int:
        return self.shape[0] * self.shape[1] * self.shape[2]

    @cached
    def is_channels_last(self) -> bool:
        """Whether its pixels lie in memory as the rows of a table do."""
        return self.layout.movedim(self.channel_axis, 3).is_contiguous()

    def require_planes(self) -> None:
        if self.channel_axis != 1 or self.dtype not in TABLE_TYPES:
            raise Fallback("it takes (N, C, H, W) maps of float32 or float64")


class Argument(Value):
    """One of the tensors that a torch function was called with, as its rule sees it."""

    # FROM_INPUT is plain too, but may vary with the model's input, and a tolerance applies to it.
    MAP, PLAIN, FROM_INPUT = range(3)

    def __init__(self, index: int, kind: int, layout: Tensor, channel_axis: int = 1) -> None:
        super().__init__(layout, channel_axis)
        self.index, self.kind = index, kind  # its place among the call's tensors

    @property
    def is_map(self) -> bool:
        return self.kind == Argument.MAP


class Output:
    """A step's result before its kernel has run, so that its epilogue can still grow.

    With `places`, it has a row for each of those positions, and no ids.
    """

    __slots__ = ("fill", "ids", "places", "stages")

    def __init__(
        self, ids: Any, fill: Callable[[Stages], Tensor], places: Tensor | None = None
    ) -> None:
        self.ids, self.fill, self.places = ids, fill, places
        self.stages: list[Stage] = []

    @staticmethod
    def of(ids: Ids | None, table: Tensor, places: Tensor | None = None) -> "Output":
        """Of a table that is there already."""

        def fill(stages: Stages) -> Tensor:
            return kernels.join([(table, None)], table.shape[0], stages) if stages else table

        return Output(ids, fill, places)

    @staticmethod
    def of_rows(parts: Sequence[Rows], places: Tensor) -> "Output":
        """Of rows that are taken from tables, and laid side by side."""
        return Output(None, partial(kernels.join, parts, places.numel()), places)

    def table(self) -> Tensor:
        return self.fill(self.stages)

    def palette(self) -> Palette:
        return Palette(self.ids, self.fill(self.stages))

    def combine(self, operation: Operation, other: Palette, shape: Shape) -> None:
        """Adds a sum or a product with another map to the epilogue. `shape` is the result's."""
        if self.places is not None:
            rows = other.rows_at(shape, self.places)
        elif other.ids.count == 1 and self.ids.shape == shape:
            rows = other.table, None
        else:
            ids, (own, others) = align([self.ids, other.ids])
            if own is not None:  # the other map tells more positions apart, so the kernel ends here
                self.fill = partial(kernels.join, [(self.table(), own)], ids.count)
                self.ids, self.stages = ids, []
            rows = other.table, others
        self.stages.append(Stage(operation, b"", rows))


class Op(Value):
    """What a rule makes of a call. One object serves all calls that are alike, so it holds no data.

    `inputs` are the maps that it reads: arguments, or other ops that have to run first. `operands`
    are the plain tensors that it takes, whose contents `run` gets.
    """

    is_source = False  # it makes a map of its one operand
    is_alias = False  # its result is its input's palette
    is_concatenation = False  # of channels, which a convolution may take apart again
    takes_parts = False  # `run` also takes the parts of a concatenation, in place of its input
    can_pool = False  # its kernel may pool its result on the way
    is_pooling = False  # it follows a convolution only where that computes a whole map
    can_follow = False  # it has `follow`, and so may be fused into the step that makes its input
    has_epilogue = True  # or else followers cost a pass of their own, and torch may be faster
    is_local = True  # it has `run_at`
    only_copies = False  # so a tolerance has nothing to hold back
    runs_at_once = False  # as it has side effects, or may raise `Fallback`
    # Makes the call's result from the map's table, if that is to be a plain tensor.
    then: Callable[[Tensor], Tensor] | None = None

    def __init__(
        self,
        layout: Tensor,
        inputs: Sequence[Value],
        operands: Sequence[Argument | None] = (),
        channel_axis: int = 1,
    ) -> None:
        super().__init__(layout, channel_axis)
        if not self.channels or not 0 < self.positions <= kernels.MOST_POSITIONS:
            raise Fallback("the map is empty, or too large for 32-bit ids")
        if any(x is not None and x.is_map for x in operands):
            raise Fallback("an operand other than the input is compressed")
        self.inputs, self.operands = tuple(inputs), tuple(operands)
        self.operand_indices = [x.index for x in operands if x is not None]
        self.operand_layouts = tuple([x and x.layout for x in operands])

    def __deepcopy__(self, memo: Any) -> "Op":
        return self  # a memory finds its results by the op's identity

    def arguments(self) -> set[int]:
        """The indices of all that it reads."""
        found: set[int] = set()
        for value in *self.inputs, *self.operands:
            if isinstance(value, Op):
                found |= value.arguments()
            elif isinstance(value, Argument):
                found.add(value.index)
        return found

    def run(self, inputs: Sequence[Palette], operands: Operands) -> Output:
        """The whole result. With gradients on, it is differentiable, or raises `Fallback`."""
        raise NotImplementedError

    def run_at(self, inputs: Sequence[Palette], operands: Operands, places: Tensor) -> Output:
        """Only those positions of the result, for a memory. Inputs need not be complete."""
        raise NotImplementedError

    def follow(self, output: Output, other: Palette | None, operands: Operands) -> Output:
        """Takes its input as an `Output`. `other` is its second map, if it has two."""
        raise NotImplementedError

    def reach(self, input: Value) -> Tensor | None:
        """Which of the result's positions read each of that input's. None for the same one."""
        return None if input.shape == self.shape else reach.of_broadcast(input.shape, self.shape)


class Alias(Op):
    """The same values in another layout, or without their history."""

    is_alias = can_follow = only_copies = True

    def __init__(self, input: Value, layout: Tensor, axis: int, detaches: bool = False) -> None:
        super().__init__(layout, [input], (), axis)
        self.detaches = detaches

    def run(self, inputs: Sequence[Palette], operands: Operands) -> Output:
        ids, table = inputs[0]
        return Output.of(ids, table.detach() if self.detaches else table)

    def run_at(self, inputs: Sequence[Palette], operands: Operands, places: Tensor) -> Output:
        return Output.of_rows([inputs[0].rows_at(self.shape, places)], places)

    def follow(self, output: Output, other: Palette | None, operands: Operands) -> Output:
        return output


def learns(inputs: Sequence[Palette], operands: Operands) -> bool:
    """Whether a result that is made from them now needs a gradient."""
    if not torch.is_grad_enabled():
        return False
    tensors = *(palette.table for palette in inputs), *operands.tensors
    return any(x is not None and x.requires_grad for x in tensors)
