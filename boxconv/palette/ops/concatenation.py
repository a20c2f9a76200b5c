"""`cat` along the channels, which lays tables side by side."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from ...layer.backends.geometry import is_channels_last
from .. import layouts
from ..ids import Fallback
from ..kernels import TABLE_TYPES
from ..op import Argument, Op, Value
from .registry import named, rule
from .sources import OperandSource


class Concatenation(Op):
    is_pointwise = only_copies = True

    def __init__(self, layout: Tensor, parts: Sequence[Value], channel_axis: int) -> None:
        super().__init__(layout, parts, (), channel_axis)
        is_native = self.dtype in TABLE_TYPES and all(x.dtype == self.dtype for x in parts)
        self.has_epilogue = self.is_local = is_native
        self.is_concatenation = is_native and all(x.shape == self.shape for x in parts)


@rule(named("cat concat concatenate"), joins=True)
def cat(func: Any, tensors: Sequence[Argument], dim: int = 0, axis: Any = None) -> Op:
    first, dim = next(x for x in tensors if x.is_map), dim if axis is None else axis
    axis, given = first.channel_axis, [x.layout for x in tensors]
    others = {(*x.shape[:axis], *x.shape[axis + 1 :]) for x in given}
    if (
        type(dim) is not int
        or range(4)[dim] != axis
        or len(others) > 1
        or any(x.dim() != 4 for x in given)
    ):
        raise Fallback("it does not join channels")
    if any(x.is_map and x.channel_axis != axis for x in tensors):
        raise Fallback("the operands' axes are in different orders")
    shape = list(first.layout.shape)
    shape[axis] = sum(x.shape[axis] for x in given)
    dtype = reduce(torch.promote_types, [x.dtype for x in tensors])
    layout = layouts.like(shape, dtype, *(given if all(map(is_channels_last, given)) else ()))
    return Concatenation(
        layout, [x if x.is_map else OperandSource(x, first) for x in tensors], axis
    )
