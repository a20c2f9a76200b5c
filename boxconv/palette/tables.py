"""Differentiable operations on tables. `windows` has a row of entries for each output entry.

They are differentiable once. A second derivative takes the dense way of `gradients.py`.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function

from ..layer.dispatch.modes import needs_gradient
from . import costs, kernels, products, profiling
from .kernels import Reading
from .products import Inputs, Weight


def each_entry(count: int) -> Tensor:
    """The windows of a 1x1 convolution."""
    return torch.arange(count, dtype=torch.int32, device="cpu")[:, None]


def _is_finite(table: Tensor) -> bool:
    """If not, the zero gradient of an entry that a tap never reads must not meet that entry."""
    return bool(table.detach().sum().isfinite())


class _Step(Function):
    """Autograd's bookkeeping costs more than a small table's arithmetic, so inference skips it."""

    @classmethod
    def run(cls, *arguments: Any) -> Tensor:
        if not needs_gradient(*arguments):
            return cls.forward(None, *arguments)
        return cls.apply(*arguments)

    @staticmethod
    def keep(ctx: Any, *tensors: Tensor | None, **values: Any) -> None:
        if ctx is not None:
            ctx.set_materialize_grads(False)
            ctx.save_for_backward(*tensors)
            vars(ctx).update(values)


class _Take(_Step):
    @staticmethod
    def forward(ctx: Any, table: Tensor, ids: Tensor) -> Tensor:
        _Step.keep(ctx, ids, entries=len(table))
        return table.index_select(0, ids)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> Any:
        if gradient is None:
            return None, None
        return kernels.sum_by_id(gradient, ctx.saved_tensors[0], ctx.entries), None


class _SumById(_Step):
    @staticmethod
    def forward(ctx: Any, rows: Tensor, ids: Tensor, entries: int) -> Tensor:
        _Step.keep(ctx, ids)
        return kernels.sum_by_id(rows, ids, entries)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> Any:
        return (
            None if gradient is None else gradient.index_select(0, *ctx.saved_tensors),
            None,
            None,
        )


class _Max(_Step):
    @staticmethod
    def forward(ctx: Any, table: Tensor, windows: Tensor) -> Tensor:
        shape = len(windows), table.shape[1]
        # Saved as integers, since a hook for saved tensors may round what looks like values.
        ids = torch.int32 if table.itemsize == 4 else torch.int64
        winners = None if ctx is None else table.new_empty(shape, dtype=ids)
        bits = None if winners is None else winners.view(table.dtype)
        output = kernels.max_windows(table, Reading.of(windows), bits)
        _Step.keep(ctx, windows, winners, entries=len(table))
        return output

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> Any:
        if gradient is None:
            return None, None
        windows, winners = ctx.saved_tensors
        bits = winners.view(gradient.dtype)
        return kernels.sum_by_window(gradient, windows, ctx.entries, bits), None


class _Sum(_Step):
    """Each channel by itself: average pooling, or with (channels, taps) a depthwise convolution."""

    @staticmethod
    def forward(ctx: Any, table: Tensor, windows: Tensor, weights: Tensor | None) -> Tensor:
        _Step.keep(ctx, None if weights is None else table, windows, weights, shape=table.shape)
        return kernels.sum_windows(
            table, Reading.of(windows), None if weights is None else weights.T
        )

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> Any:
        if gradient is None:
            return None, None, None
        table, windows, weights = ctx.saved_tensors
        gradient = gradient.contiguous()
        if weights is None:  # all taps at once, as pooling may have a thousand
            return kernels.sum_by_window(gradient, windows, ctx.shape[0]), None, None
        to_table, to_weights = gradient.new_zeros(ctx.shape), []
        reads_all = not ctx.needs_input_grad[2] or _is_finite(table)
        for tap, entries in enumerate(windows.T):
            summed = kernels.sum_by_id(gradient, entries, len(to_table))
            if ctx.needs_input_grad[2]:
                read = slice(None) if reads_all else entries[entries >= 0].unique()
                to_weights.append((summed[read] * table[read]).sum(0))
            to_table += summed.mul_(weights[:, tap])
        return to_table, None, torch.stack(to_weights, 1) if to_weights else None


class _Multiply(_Step):
    @staticmethod
    def forward(
        ctx: Any,
        table: Tensor,
        windows: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        groups: int,
        inputs: Inputs,
    ) -> Tensor:
        _Step.keep(ctx, table, windows, weight, groups=groups)
        return products.convolve(inputs, Weight(weight, bias, groups), ())

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> Any:
        if gradient is None:
            return (None,) * 6
        table, windows, weight = ctx.saved_tensors
        for_table, _, for_weight, for_bias, _, _ = ctx.needs_input_grad
        to_table, to_weight = kernels.multiply_gradient(
            table, windows, weight.flatten(2), ctx.groups, gradient, (for_table, for_weight)
        )
        to_weight = None if to_weight is None else to_weight.view(weight.shape)
        return to_table, None, to_weight, gradient.sum(0) if for_bias else None, None, None


take, sum_by_id, max_windows, sum_windows = _Take.run, _SumById.run, _Max.run, _Sum.run


def convolve(given: Inputs, weight: Weight) -> Tensor:
    table, windows, groups, bias = given.table, given.reading.listed(), weight.groups, weight.bias
    outputs, inputs, taps = (flat := weight.tensor.flatten(2)).shape
    fits = groups == 1 and len(table) * taps <= kernels.MOST_POSITIONS
    by_tap = fits and costs.by_tap(outputs, inputs, taps, len(table), len(windows))
    if weight.is_depthwise:
        profiling.note_product("depthwise", len(windows), flat)
        sums = sum_windows(table, windows, flat[:, 0])
    elif by_tap and (not needs_gradient(flat) or _is_finite(table)):
        per_tap, each = flat.permute(2, 0, 1).reshape(-1, inputs, 1, 1), each_entry(len(table))
        entries = Inputs(table, Reading.of(each), None, None, len(table))
        per_entry = _Multiply.run(table, each, per_tap, None, 1, entries)
        places = (windows * taps + each_entry(taps).T).clamp_(min=-1)
        sums = sum_windows(per_entry.view(-1, outputs), places, None)
    else:
        return _Multiply.run(table, windows, weight.tensor, bias, groups, given)
    return sums if bias is None else sums + bias
