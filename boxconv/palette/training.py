"""Computes an op whose table needs a gradient. Each runs by itself, on the user's own operands.

Gradients go by entry, so windows have to be numbered. Where they are not, this raises `Fallback`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from . import inference, ops, phases, products, statistics, tables
from .graph import Node
from .ids import Fallback, unnumbered
from .op import Alias, Op
from .ops.sources import Source
from .palette import Palette, aligned
from .products import Weight
from .step import Step
from .workspace import Operands

Maps = Sequence[Palette]


def enter(source: Source, x: Tensor) -> Palette:
    if source.search is not None and x.requires_grad:
        raise Fallback("a dense map needs a gradient, which differs between equal pixels")
    if source.search is None or source.most_to_learn_from is None:
        return inference.enter(source, x)
    return source.search.run(x, True, source.most_to_learn_from)


def needs_gradient(step: Step, nodes: Sequence[Node]) -> bool:
    tensors = *[nodes[slot].palette.table for slot in step.inputs], *step.operands.tensors
    return any([x is not None and x.requires_grad for x in tensors])


def result_of(step: Step, nodes: Sequence[Node]) -> Palette:
    inputs = [nodes[slot].palette.trimmed() for slot in step.inputs]
    return _OF_KIND.get(type(step.op), _as_in_inference)(step.op, inputs, step.operands).trimmed()


def _as_in_inference(op: Op, inputs: Maps, operands: Operands) -> Palette:
    """For the kinds whose tables torch's own operations compute."""
    return inference.OF_KIND[type(op)](op, inputs, operands, None).palette()


def _alias(op: Alias, inputs: Maps, operands: Operands) -> Palette:
    return inputs[0].with_table(inputs[0].table.detach() if op.detaches else inputs[0].table)


def _concatenation(op: Op, inputs: Maps, operands: Operands) -> Palette:
    ids, columns = aligned(inputs)
    return Palette(ids, torch.cat(columns, 1), inputs if op.is_concatenation else ())


def _rowwise(op: Any, inputs: Maps, operands: Operands) -> Palette:
    ids, given = aligned(inputs)
    if (table := op.apply(given, operands.tensors)).requires_grad and table.element_size() < 4:
        raise Fallback(f"the result is {table.dtype}")
    return Palette(ids, table)


def _convolution(op: Any, inputs: Maps, operands: Operands) -> Palette:
    source = inputs[0]
    if source.ids.numbers is None:
        raise Fallback("its input is unnumbered, and it needs a gradient")
    if source.parts and op.takes_parts and op.parts_save_work(source.parts, source.ids.count):
        return products.by_parts(source.parts, operands, partial(_product, op), _plus)
    return _product(op, source, operands.form(Weight, op.groups))


def _product(op: Any, source: Palette, weight: Weight) -> Palette:
    windows = source.windows(op, strict=True)
    return Palette(windows.ids, tables.convolve(windows, weight))


def _plus(total: Palette, term: Palette) -> Palette:
    ids, (first, second) = aligned([total, term])
    return Palette(ids, first.add_(second))


def _phases(op: Op, inputs: Maps, operands: Operands) -> Palette:
    windows = inputs[0].windows(op, strict=True)
    return Palette(windows.ids, phases.side_by_side(op, windows, operands, tables.convolve))


def _sums(op: Op, inputs: Maps, operands: Operands) -> Palette:
    table, reading, _, ids, _ = inputs[0].windows(op, strict=True)
    return Palette(ids, tables.sum_windows(table, reading.listed(), None))


def _maxima(op: Op, inputs: Maps, operands: Operands) -> Palette:
    table, reading, _, ids, _ = inputs[0].windows(op, strict=True)
    return Palette(ids, tables.max_windows(table, reading.listed()))


def _move(op: Any, inputs: Maps, operands: Operands) -> Palette:
    if op.check_gradient is not None:
        op.check_gradient()
    return _as_in_inference(op, inputs, operands)


def _bilinear(op: Op, inputs: Maps, operands: Operands) -> Palette:
    raise Fallback("bilinear resizing has no rule for its gradient")


def _over_positions(op: Any, inputs: Maps, operands: Operands) -> Palette:
    if op.name not in ("mean", "sum"):
        raise Fallback("there is no rule for its gradient over positions")
    if inputs[0].ids.numbers is None:
        result = getattr(inputs[0].table.unflatten(0, (op.shape[0], -1)), op.name)(1)
    else:
        population = statistics.Population.per_sample(inputs[0])
        result = getattr(population, op.name)(population.palette.table)
    return Palette(unnumbered(op.shape), result)


_OF_KIND: dict[type[Op], Callable[[Any, Maps, Operands], Palette]] = {
    Alias: _alias,
    ops.concatenation.Concatenation: _concatenation,
    ops.convolution.Convolution: _convolution,
    ops.movement.Move: _move,
    ops.normalization.Standardization: lambda op, x, own: statistics.standardized(op, x[0], own),
    ops.pooling.Maxima: _maxima,
    ops.pooling.Sums: _sums,
    ops.reduction.OverPositions: _over_positions,
    ops.resizing.Bilinear: _bilinear,
    ops.rowwise.Rowwise: _rowwise,
    ops.transposed.Phases: _phases,
}
