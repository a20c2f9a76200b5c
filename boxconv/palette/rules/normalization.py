"""Norms. Statistics over positions weigh each entry by the number that hold it."""

import functools
import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ...layer.dispatch.modes import needs_gradient
from .. import kernels, layouts
from ..ids import Dense, unnumbered
from ..kernels import Operation, Stage
from ..maps import Map
from ..palette import Palette
from ..products import shifting, shifts_of
from .reduction import Population
from .registry import rule
from .stages import takes_stages


def _check_per_channel(palette: Palette, *operands: Tensor | None) -> None:
    shape, dtype = (palette.channels,), palette.dtype
    for x in operands:
        if x is not None and not (isinstance(x, Tensor) and x.shape == shape and x.dtype is dtype):
            raise Dense("a parameter is not one value of the input's dtype for each channel")


def _by_group(means: Tensor, groups: int) -> Tensor:
    if groups == means.shape[1]:
        return means
    by_group = means.unflatten(1, (groups, -1))
    return by_group.mean(2, keepdim=True).expand_as(by_group).flatten(1)


def _normalized(
    population: Population, groups: int, weight: Tensor | None, bias: Tensor | None, eps: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The table, and the mean and the biased variance that it had."""
    table = population.palette.table
    if population.size < 2 or not eps > 0:
        raise Dense("it has a single position, or no epsilon")

    def mean_of(rows: Tensor) -> Tensor:
        return _by_group(population.mean(rows), groups)

    mean = mean_of(table)
    centred = table - population.spread(mean)
    variance = mean_of(centred * centred)
    scale = (variance + eps).rsqrt()
    scale = population.spread(scale if weight is None else scale * weight)
    return centred * scale if bias is None else torch.addcmul(bias, centred, scale), mean, variance


def _follow(
    running: tuple[Tensor | None, ...], mean: Tensor, variance: Tensor, size: int, momentum: float
) -> None:
    for statistic, seen in zip(running, (mean, variance * (size / (size - 1))), strict=True):
        if statistic is not None:
            # As in torch, the version stays: an earlier step may have saved this for autograd.
            statistic.data.mul_(1 - momentum).add_(seen.detach().mean(0), alpha=momentum)


def _numbered(palette: Palette) -> Palette:
    if palette.ids.numbers is None:
        raise Dense("torch is faster at the statistics of an unnumbered map")
    return palette


def _with_fixed_statistics(
    palette: Palette, mean: Any, variance: Any, weight: Any, bias: Any, eps: float
) -> Palette:
    usual = mean is not None and variance is not None and eps >= 0
    if usual and takes_stages(palette) and not needs_gradient(mean, variance, weight, bias):
        return palette.then(kernels.fold_norm(mean, variance, weight, bias, eps))
    table = F.batch_norm(palette.table.contiguous(), mean, variance, weight, bias, False, 0.0, eps)
    return palette.with_table(table)


def _in_each_sample(
    palette: Palette, groups: int, weight: Any, bias: Any, eps: float
) -> tuple[Palette, Tensor, Tensor]:
    """Like `_normalized`. Where no gradient passes, the scales and shifts become stages."""
    ids, size = palette.ids, palette.ids.positions // palette.ids.shape[0]
    if palette.learns or needs_gradient(weight, bias) or size < 2 or not eps > 0:
        population = Population.per_sample(_numbered(palette))
        table, mean, variance = _normalized(population, groups, weight, bias, eps)
        return population.palette.with_table(table), mean, variance

    def mean_of(centres: Tensor | None) -> Tensor:
        means = kernels.sum_positions(palette.rows, ids.shape, centres, size)
        return _by_group(means.double(), groups).to(palette.dtype)

    mean = mean_of(None)
    variance = mean_of(mean)
    scale = (variance + eps).rsqrt() * (1 if weight is None else weight)
    steps = (Operation.SHIFT, Operation.ADD, -mean), (Operation.SCALE, Operation.MULTIPLY, scale)
    samples = unnumbered((ids.shape[0], 1, 1))
    for for_one, for_several, rows in steps:
        if len(rows) == 1:
            palette = palette.then(Stage(for_one, kernels.constants(rows)))
        else:
            palette = palette.combined(for_several, Palette(samples, rows))
    for stage in shifting(shifts_of(bias)):
        palette = palette.then(stage)
    return palette, mean, variance


def _batch_norm_again(x: Tensor, mean: Any, variance: Any, **options: Any) -> Tensor:
    if options["training"]:
        mean = variance = None
    return F.batch_norm(x, mean, variance, **options)


@rule([F.batch_norm], repeat=_batch_norm_again)
def batch_norm(
    func: Any,
    input: Map,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    weight: Tensor | None,
    bias: Tensor | None,
    training: bool,
    momentum: float,
    eps: float,
) -> Map:
    palette, running = input.planes, (running_mean, running_var)
    _check_per_channel(palette, *running, weight, bias)
    if not training:
        palette = _with_fixed_statistics(palette, *running, weight, bias, eps)
    elif (running_mean is None) != (running_var is None):
        raise Dense("it has one running statistic without the other")
    else:
        population = Population(_numbered(palette), None)
        table, mean, variance = _normalized(population, palette.channels, weight, bias, eps)
        _follow(running, mean, variance, population.size, momentum)
        palette = palette.with_table(table)
    return Map(palette, _layout_after_batch_norm(input.layout))


@functools.lru_cache(maxsize=4096)
def _layout_after_batch_norm(layout: Tensor) -> Tensor:
    return layouts.like(layout.shape, layout.dtype, *(() if layout.is_contiguous() else (layout,)))


def _instance_norm_again(x: Tensor, *, use_input_stats: bool, **options: Any) -> Tensor:
    if use_input_stats:
        options |= {"running_mean": None, "running_var": None}
    return F.instance_norm(x, use_input_stats=use_input_stats, **options)


@rule([F.instance_norm], repeat=_instance_norm_again)
def instance_norm(
    func: Any,
    input: Map,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    weight: Tensor | None,
    bias: Tensor | None,
    use_input_stats: bool,
    momentum: float,
    eps: float,
) -> Map:
    palette, running = input.planes, (running_mean, running_var)
    _check_per_channel(palette, *running, weight, bias)
    if use_input_stats:
        palette, mean, variance = _in_each_sample(palette, palette.channels, weight, bias, eps)
        _follow(running, mean, variance, math.prod(palette.shape[2:]), momentum)
    else:
        palette = _with_fixed_statistics(palette, *running, weight, bias, eps)
    return Map(palette, layouts.like(palette.shape, palette.dtype))


@rule([F.group_norm])
def group_norm(
    func: Any, input: Map, num_groups: int, weight: Tensor | None, bias: Tensor | None, eps: float
) -> Map:
    _check_per_channel(input.planes, weight, bias)
    if num_groups < 1 or input.planes.shape[1] % num_groups:
        raise Dense("the groups do not divide the channels")
    palette = _in_each_sample(input.planes, num_groups, weight, bias, eps)[0]
    return Map(palette, layouts.like(palette.shape, input.layout.dtype, input.layout))


@rule([F.layer_norm])
def layer_norm(func: Any, input: Map, normalized_shape: Any, **options: Any) -> Map:
    if input.channel_axis != 3 or len(normalized_shape) != 1:
        raise Dense("it is not over the channels alone")
    palette = input.palette.mapped(func, normalized_shape, **options)
    return Map(palette, layouts.like(input.layout.shape, palette.dtype), 3)
