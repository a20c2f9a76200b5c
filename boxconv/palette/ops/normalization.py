"""Batch, instance and group norms."""

from collections.abc import Sequence
from typing import Any

import torch.nn.functional as F
from torch import Tensor

from .. import kernels, layouts
from ..ids import Fallback
from ..op import Argument, Op
from .registry import Like, rehearse, rule
from .rowwise import Rowwise


class Standardization(Op):
    """By its input's own statistics. The operands are the running ones, a weight and a bias."""

    is_local = False

    def __init__(
        self,
        layout: Tensor,
        input: Argument,
        operands: Sequence[Argument | None],
        groups: int | None,
        momentum: float,
        eps: float,
    ) -> None:
        """The statistics are of each sample's `groups`, or else of the batch's channels."""
        super().__init__(layout, [input], operands)
        self.groups, self.momentum, self.eps = groups, momentum, eps
        self.size = self.positions // (1 if groups is None else self.shape[0])
        if self.size < 2 or not eps > 0:
            raise Fallback("it has a single position, or no epsilon")
        self.runs_at_once = groups is None or operands[0] is not None


def _check(func: Any, input: Argument, *args: Any) -> None:
    """torch checks the arguments on a small map. It also takes some shapes that we do not."""
    input.require_planes()
    for x in args:
        if isinstance(x, Argument) and (x.layout.shape, x.dtype) != (
            (input.channels,),
            input.dtype,
        ):
            raise Fallback("a parameter is not one value of the input's dtype for each channel")
    rehearse(func, Like((2, input.channels, 2, 2), input.dtype), *args)


def _with_fixed_statistics(layout: Tensor, input: Argument, operands: Any, eps: float) -> Op:
    op = Rowwise(F.batch_norm, (input, *operands, False, 0.0, eps), None, lambda *_: layout)
    return op.with_stage((kernels.fold_norm, eps))


def _batch_norm_again(x: Tensor, mean: Any, variance: Any, **options: Any) -> Tensor:
    if options["training"]:
        mean = variance = None
    return F.batch_norm(x, mean, variance, **options)


@rule([F.batch_norm], repeat=_batch_norm_again)
def batch_norm(
    func: Any,
    input: Argument,
    running_mean: Argument | None,
    running_var: Argument | None,
    weight: Argument | None,
    bias: Argument | None,
    training: bool,
    momentum: float,
    eps: float,
) -> Op:
    operands, given = (running_mean, running_var, weight, bias), input.layout
    _check(func, input, *operands, training, momentum, eps)
    if (running_mean is None) != (running_var is None):
        raise Fallback("it has one running statistic without the other")
    layout = layouts.like(given.shape, given.dtype, *(() if given.is_contiguous() else (given,)))
    if training:
        return Standardization(layout, input, operands, None, momentum, eps)
    return _with_fixed_statistics(layout, input, operands, eps)


def _instance_norm_again(x: Tensor, *, use_input_stats: bool, **options: Any) -> Tensor:
    for name in "running_mean", "running_var":  # which torch 2.10 writes to even if they are fixed
        options[name] = None if use_input_stats else options[name].clone()
    return F.instance_norm(x, use_input_stats=use_input_stats, **options)


@rule([F.instance_norm], repeat=_instance_norm_again)
def instance_norm(
    func: Any,
    input: Argument,
    running_mean: Argument | None,
    running_var: Argument | None,
    weight: Argument | None,
    bias: Argument | None,
    use_input_stats: bool,
    momentum: float,
    eps: float,
) -> Op:
    operands = running_mean, running_var, weight, bias
    _check(func, input, *operands, use_input_stats, momentum, eps)
    if (running_mean is None) != (running_var is None):
        raise Fallback("it has one running statistic without the other")
    layout = layouts.like(input.layout.shape, input.dtype)
    if use_input_stats:
        return Standardization(layout, input, operands, input.channels, momentum, eps)
    return _with_fixed_statistics(layout, input, operands, eps)


@rule([F.group_norm])
def group_norm(
    func: Any,
    input: Argument,
    num_groups: int,
    weight: Argument | None,
    bias: Argument | None,
    eps: float,
) -> Op:
    _check(func, input, num_groups, weight, bias, eps)
    layout = layouts.like(input.layout.shape, input.dtype, input.layout)
    return Standardization(layout, input, (None, None, weight, bias), num_groups, 0, eps)
