"""The op for any function of each position by itself: torch applies it to the table's rows."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import costs, layouts
from ..ids import Fallback
from ..op import Argument, Op, Value
from .registry import Like, rehearse

LayoutOf = Callable[[tuple[int, ...], torch.dtype], Tensor]  # from the result's shape and dtype


class Row(Argument):
    """A plain operand that is the same at every position. It meets a table as one row."""

    def __init__(self, operand: Argument, channels: int) -> None:
        super().__init__(operand.index, operand.kind, operand.layout)
        self.width = channels


def as_row(x: Tensor, width: int) -> Tensor:
    for axis, step in enumerate(x.stride()):
        x = x if step else x.narrow(axis, 0, 1)
    return x.reshape(1, -1).expand(1, width)


class Rowwise(Op):
    """`func(*args, **kwargs)`, with a table for each map among them.

    If it is also given a stage, a kernel's epilogue can do its work instead.
    """

    is_pointwise, has_epilogue = True, False

    def __init__(
        self,
        func: Any,
        args: Sequence[Any],
        kwargs: dict[str, Any] | None = None,
        layout_of: LayoutOf = layouts.like,
        channel_axis: int = 1,
        writes: bool = False,
    ) -> None:
        self.func, self.names, self.writes = func, tuple(kwargs or ()), writes
        values = self.values = [*args, *(kwargs or {}).values()]
        self.maps = [i for i, x in enumerate(values) if isinstance(x, Value) and x.is_map]
        self.plain = [i for i, x in enumerate(values) if isinstance(x, Value) and not x.is_map]
        if self.plain:  # a stage may want to know which are absent
            self.plain = sorted(self.plain + [i for i, x in enumerate(values) if x is None])
        inputs = [values[i] for i in self.maps]
        (_, channels), dtype, _ = self._call(rehearse, [self._small(x) for x in values], func)
        if dtype.is_complex:
            raise Fallback(f"the result is {dtype}")
        is_float = any(x.dtype.is_floating_point for x in values if isinstance(x, Value))
        makes_floats = dtype.is_floating_point or any(isinstance(x, float) for x in values)
        # Those are of the default dtype, which may change before a pending node would run.
        self.runs_at_once = makes_floats and not is_float and func is not Tensor.to
        shapes = {x.shape for x in inputs}
        samples, *sides = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
        shape = (samples, channels, *sides) if channel_axis == 1 else (samples, *sides, channels)
        operands = [values[i] for i in self.plain]
        super().__init__(layout_of(shape, dtype), inputs, operands, channel_axis)

    @staticmethod
    def _small(value: Any) -> Any:
        if isinstance(value, Row):
            return Like((1, value.width), value.dtype)
        is_map = isinstance(value, Value) and value.is_map
        return Like((1, value.channels), value.dtype) if is_map else value

    def _call(self, func: Any, values: list[Any], *first: Any) -> Any:
        count = len(values) - len(self.names)
        return func(*first, *values[:count], **dict(zip(self.names, values[count:], strict=True)))

    def with_stage(self, stage: Any) -> "Rowwise":
        self.stage, self.can_follow = stage, True
        self.has_epilogue = self.channels >= costs.NARROWEST_EPILOGUE
        return self

    def apply(self, tables: Sequence[Tensor], operands: Sequence[Tensor | None]) -> Tensor:
        """The function, with those tensors in the places of its maps and its plain operands."""
        values = list(self.values)
        for place, table in zip(self.maps, tables, strict=True):
            values[place] = table
        for place, x in zip(self.plain, operands, strict=True):
            if x is not None:  # some of torch's kernels for 2-d inputs ignore an operand's strides
                own = values[place]
                values[place] = (as_row(x, own.width) if type(own) is Row else x).contiguous()
        if self.writes:
            values[self.maps[0]] = tables[0].clone()
        return self._call(self.func, values).contiguous()
