"""An operation on maps, with all that is known of it before there are any values."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from . import kernels, reach
from .caching import cached
from .ids import Fallback
from .kernels import TABLE_TYPES, Shape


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


class Op(Value):
    """What a rule makes of a call: a description, which `inference.py` and `training.py` run.

    One object serves all calls that are alike, so it holds no data. `inputs` are the maps that it
    reads: arguments, or other ops that have to run first. `operands` are its plain tensors.
    """

    is_source = False  # it makes a map of its one operand
    is_alias = False  # its result is its input's palette
    is_concatenation = False  # of channels, which a convolution may take apart again
    takes_parts = False  # it also takes the parts of a concatenation, in place of its input
    can_pool = False  # its kernel may pool its result on the way
    is_pooling = False  # it follows a convolution only where that computes a whole map
    can_follow = False  # it may be fused into the step that makes its input
    has_epilogue = True  # or else followers cost a pass of their own, and torch may be faster
    is_local = True  # single positions of its result can be computed, as a memory asks
    is_pointwise = False  # each position reads only the same one, of an input of its own shape
    only_copies = False  # so a tolerance has nothing to hold back
    runs_at_once = False  # as it has side effects, or may raise `Fallback`
    # What it adds to an epilogue when it follows: a `Stage`, or the `Operation` with its second
    # map, or the arguments with which `Operands.form` makes a stage of its operands.
    stage: Any = None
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

    def reach(self, input: Value) -> Tensor | None:
        """Which of the result's positions read each of that input's. None for the same one."""
        return None if input.shape == self.shape else reach.of_broadcast(input.shape, self.shape)


class Alias(Op):
    """The same values in another layout, or without their history."""

    is_alias = can_follow = is_pointwise = only_copies = True

    def __init__(self, input: Value, layout: Tensor, axis: int, detaches: bool = False) -> None:
        super().__init__(layout, [input], (), axis)
        self.detaches = detaches
