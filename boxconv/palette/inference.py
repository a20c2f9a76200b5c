"""Computes a step without gradients: a function for each kind of op, and then the epilogue.

Each function gives the whole result, or for a memory only its `places`. The inputs of those need
not be complete.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from . import kernels, ops, phases, products, profiling, statistics, tables
from .epilogue import Operation, Stage
from .graph import Node
from .ids import Ids, Refusal, align, unnumbered
from .kernels import Reading
from .op import Alias, Op
from .ops.sources import Source
from .output import Output
from .palette import Palette, aligned, collected, spelled_out
from .products import Weight
from .step import Step
from .workspace import Operands

Maps = Sequence[Palette]
Places = Tensor | None


def enter(source: Source, x: Tensor) -> Palette:
    """Makes a map of a copy of the source's (N, C, H, W) pixels."""
    if source.search is None:
        return spelled_out(x.clone())
    try:
        return source.search.run(x)
    except Refusal as refusal:
        return collected(x, refusal)


def output_of(step: Step, nodes: Sequence[Node], places: Places = None) -> Output:
    inputs = []
    for slot in step.reads:
        if not (palette := nodes[slot].palette).ids.is_complete and places is None:
            palette = nodes[slot].palette = palette.trimmed()
        inputs.append(palette)
    del inputs[len(step.inputs) :]
    output = OF_KIND[type(step.op)](step.op, inputs, step.operands, places)
    output.stages += step.stages
    for i, stage in enumerate(step.rest, len(step.stages) + 1):
        for record in filter(None, step.records[:i]):
            record.result = record.result or output.ids
        if type(stage) is Stage:
            output.stages.append(stage)
        elif stage[1] is not None:
            output.combine(stage[0].stage, nodes[stage[1]].palette, stage[0].shape)
        elif stage[0].is_pooling:
            output = _pooled(stage[0], output)
    return output


def _pooled(op: Any, output: Output) -> Output:
    if output.kernel is not products.convolve or not products.can_pool(*output.args):
        return _maxima(op, [output.palette()], None, None)
    args = *output.args, output.stages, Reading(None, output.ids.shape, op.y, op.x)
    return Output(output.ids.unnumbered_at(op.shape), None, products.convolve_and_pool, *args)


def _rows(op: Op, inputs: Maps, places: Places) -> tuple[Any, list[kernels.Rows]]:
    """The result's ids, and each input's rows for those entries or places."""
    if places is not None:
        return None, [palette.rows_at(op.shape, places) for palette in inputs]
    ids, indices = align([palette.ids for palette in inputs])
    return ids, [(palette.table, index) for palette, index in zip(inputs, indices, strict=True)]


def _tables(op: Op, inputs: Maps, places: Places) -> tuple[Any, list[Tensor]]:
    """The same, with a table of those rows for each input."""
    if places is None:
        return aligned(inputs)
    rows, count = _rows(op, inputs, places)[1], places.numel()
    return None, [x.expand(count, -1) if i is None else x.index_select(0, i) for x, i in rows]


def _alias(op: Alias, inputs: Maps, operands: Operands, places: Places) -> Output:
    if places is None:
        return Output.of(inputs[0].ids, inputs[0].table)
    return Output.of_rows(*_rows(op, inputs, places), places)


def _concatenation(op: Op, inputs: Maps, operands: Operands, places: Places) -> Output:
    if op.has_epilogue:
        return Output.of_rows(*_rows(op, inputs, places), places)
    ids, columns = aligned(inputs)
    return Output.of(ids, torch.cat(columns, 1))


def _rowwise(op: Any, inputs: Maps, operands: Operands, places: Places) -> Output:
    if not op.has_epilogue:
        ids, given = _tables(op, inputs, places)
        return Output.of(ids, op.apply(given, operands.tensors), places)
    first, *others = sorted(inputs, key=lambda palette: -palette.ids.count)
    output = _alias(op, [first], operands, places)
    if others:
        output.combine(op.stage, others[0], op.shape)
    else:
        output.stages.append(operands.form(*op.stage) if op.operands else op.stage)
    return output


def _convolution(op: Any, inputs: Maps, operands: Operands, places: Places) -> Output:
    source = inputs[0]
    if len(inputs) > 1:
        ids, rows = (None, []) if places is not None else _rows(op, inputs, None)
        if ids is None or op.parts_save_work(inputs, ids.count):
            return products.by_parts(inputs, operands, partial(_product, op, places), Output.plus)
        source = Palette(ids, kernels.join(rows, ids.count))
    if places is None and source.ids.numbers is None:
        source = op.search.run_again(source)
    return _product(op, places, source, operands.form(Weight, op.groups))


def _product(op: Any, places: Places, source: Palette, weight: Weight) -> Output:
    windows = source.windows(op, places, op.most_distinct is not None)
    ids = windows.ids
    if op.by_torch and ids is not None and ids.numbers is None:
        profiling.note_product("by torch", ids.count, weight.tensor)
        pixels = torch.conv2d(source.pixels(), weight.channels_last, weight.bias, *op.by_torch)
        return Output.of(ids, pixels.movedim(1, 3).flatten(0, 2).contiguous())
    return Output(ids, places, products.convolve, windows, weight)


def _phases(op: Any, inputs: Maps, operands: Operands, places: Places) -> Output:
    windows = (op.search.run_again(inputs[0]) if places is None else inputs[0]).windows(op, places)
    table = phases.side_by_side(op, windows, operands, partial(products.convolve, stages=()))
    return Output.of(windows.ids, table, places)


def _sums(op: Op, inputs: Maps, operands: Any, places: Places) -> Output:
    table, reading, _, ids, _ = inputs[0].windows(op, places)
    return Output(ids, places, kernels.sum_windows, table, reading, None)


def _maxima(op: Op, inputs: Maps, operands: Any, places: Places) -> Output:
    table, reading, _, ids, _ = inputs[0].windows(op, places)
    return Output(ids, places, kernels.max_windows, table, reading, None)


def _uneven_means(op: Any, inputs: Maps, operands: Operands, places: Places) -> Output:
    ids, (sums, divisors) = _tables(op, [inputs[0], op.divisors], places)
    return Output.of(ids, sums / divisors.clone(), places)  # those may be from inference mode


def _unshuffle(op: Op, inputs: Maps, operands: Operands, places: Places) -> Output:
    table, reading, _, ids, _ = inputs[0].windows(op, places, inputs[0].learns)
    rows = tables.take(table, (listed := reading.listed()).flatten())
    return Output.of(ids, rows.unflatten(0, listed.shape).mT.flatten(1).contiguous(), places)


def _move(op: Any, inputs: Maps, operands: Operands, places: Places) -> Output:
    own, table = inputs[0].ids, inputs[0].table.reshape(-1, op.channels)
    moved = kernels.move_ids(own.for_moving, op.steps, op.sources, op.shape, places)
    if places is not None and op.border is None:
        return Output.of_rows(None, [(table, moved)], places)
    if places is not None:
        rows = table.index_select(0, moved.clamp(max=len(table) - 1))
        return Output.of(None, rows.masked_fill_(moved[:, None] == len(table), op.border), places)
    if op.border is not None:  # which is one more entry
        table = F.pad(table, (0, 0, 0, 1), value=op.border)
    ids = Ids(op.shape, table.shape[0], moved, op.reads_all)
    ids.least_share = own.least_share
    if own.count == own.positions and op.positions <= ids.count:
        ids.reason = own.reason or "nothing repeats in its input"
    return Output.of(ids, table)


def _bilinear(op: Any, inputs: Maps, operands: Operands, places: Places) -> Output:
    own, ids = inputs[0].ids, None
    if places is None:
        known = own.least_share if own.numbers is None else own.share
        ids = unnumbered(op.shape, Refusal("it blends its entries", known))
    args = inputs[0].rows, (own.shape, op.shape), op.steps, op.corners
    return Output(ids, places, partial(kernels.blend, places=places), *args)


def _over_positions(op: Any, inputs: Maps, operands: Operands, places: Places) -> Output:
    (ids, table), name = inputs[0], op.name
    if name in ("mean", "sum"):
        divisor = 1 if name == "sum" else ids.shape[1] * ids.shape[2]
        result = kernels.sum_positions(inputs[0].rows, ids.shape, None, divisor)
    elif ids.numbers is None or ids.shape[0] == 1:
        result = getattr(table.unflatten(0, (ids.shape[0], -1)), name)(1)
    else:
        (_, table), samples = statistics.Population.per_sample(inputs[0])
        result, index = table.new_empty(ids.shape[0], op.channels), samples.long()[:, None]  # type: ignore[union-attr]
        result.scatter_reduce_(0, index.expand_as(table), table, name, include_self=False)
    return Output.of(unnumbered(op.shape), result)


def _standardization(op: Any, inputs: Maps, operands: Operands, places: Places) -> Output:
    palette, (*running, weight, bias) = inputs[0], operands.tensors
    if op.groups is None:
        return Output.of(*statistics.standardized(op, palette, operands))

    def mean_of(centres: Tensor | None) -> Tensor:
        means = kernels.sum_positions(palette.rows, op.shape, centres, op.size)
        return statistics.by_group(means.double(), op.groups).to(op.dtype)

    variance = mean_of(mean := mean_of(None))
    scale = (variance + op.eps).rsqrt() * (1 if weight is None else weight)
    output, samples = Output.of(*palette), unnumbered((op.shape[0], 1, 1))
    output.combine(Operation.ADD, Palette(samples, -mean), op.shape)
    output.combine(Operation.MULTIPLY, Palette(samples, scale), op.shape)
    if bias is not None:
        output.stages.append(Stage(Operation.SHIFT, kernels.constants(bias)))
    statistics.update_running(op, running, mean, variance)
    return output


OF_KIND: dict[type[Op], Callable[[Any, Maps, Operands, Places], Output]] = {
    Alias: _alias,
    ops.concatenation.Concatenation: _concatenation,
    ops.convolution.Convolution: _convolution,
    ops.movement.Move: _move,
    ops.movement.Unshuffle: _unshuffle,
    ops.normalization.Standardization: _standardization,
    ops.pooling.Maxima: _maxima,
    ops.pooling.Sums: _sums,
    ops.pooling.UnevenMeans: _uneven_means,
    ops.reduction.OverPositions: _over_positions,
    ops.resizing.Bilinear: _bilinear,
    ops.rowwise.Rowwise: _rowwise,
    ops.transposed.Phases: _phases,
}
