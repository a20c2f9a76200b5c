"""Norms. Statistics over positions weigh each entry by the number that hold it."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import layouts
from ..maps import Map
from ..palette import Dense
from .reduction import Population
from .registry import rule


def _check_per_channel(input: Map, *operands: Tensor | None) -> None:
    wanted = input.planes.shape[1:2], input.layout.dtype
    for operand in operands:
        found = (operand.shape, operand.dtype) if isinstance(operand, Tensor) else None
        if operand is not None and found != wanted:
            raise Dense("a parameter is not one value of the input's dtype for each channel")


def _normalized(
    population: Population, groups: int, weight: Tensor | None, bias: Tensor | None, eps: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The table, and the mean and the biased variance that it had."""
    table = population.palette.table
    if population.size < 2 or not eps > 0:
        raise Dense("it has a single position, or no epsilon")

    def mean_of(rows: Tensor) -> Tensor:
        means = population.mean(rows)
        if groups == table.shape[1]:
            return means
        by_group = means.unflatten(1, (groups, -1))
        return by_group.mean(2, keepdim=True).expand_as(by_group).flatten(1)

    mean = mean_of(table)
    centred = table - population.spread(mean)
    variance = mean_of(centred * centred)
    scale = (variance + eps).rsqrt()
    scale = population.spread(scale if weight is None else scale * weight)
    return centred * scale if bias is None else torch.addcmul(bias, centred, scale), mean, variance


@torch.no_grad()
def _follow(
    running: tuple[Tensor | None, ...], mean: Tensor, variance: Tensor, size: int, momentum: float
) -> None:
    for statistic, seen in zip(running, (mean, variance * (size / (size - 1))), strict=True):
        if statistic is not None:
            # As in torch, the version stays: an earlier step may have saved this for autograd.
            statistic.data.mul_(1 - momentum).add_(seen.mean(0), alpha=momentum)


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
    _check_per_channel(input, *running, weight, bias)
    if not training:
        table = func(palette.table.contiguous(), *running, weight, bias, False, momentum, eps)
    elif (running_mean is None) != (running_var is None):
        raise Dense("it has one running statistic without the other")
    else:
        population = Population(palette, None)
        table, mean, variance = _normalized(population, palette.shape[1], weight, bias, eps)
        _follow(running, mean, variance, population.size, momentum)
    sources = () if input.layout.is_contiguous() else (input.layout,)
    return Map(palette.with_table(table), layouts.like(palette.shape, table.dtype, *sources))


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
    _check_per_channel(input, *running, weight, bias)
    if use_input_stats:
        population = Population.per_sample(palette)
        table, mean, variance = _normalized(population, palette.shape[1], weight, bias, eps)
        _follow(running, mean, variance, population.size, momentum)
        palette = population.palette
    else:
        table = F.batch_norm(palette.table.contiguous(), *running, weight, bias, False, 0.0, eps)
    return Map(palette.with_table(table), layouts.like(palette.shape, table.dtype))


@rule([F.group_norm])
def group_norm(
    func: Any, input: Map, num_groups: int, weight: Tensor | None, bias: Tensor | None, eps: float
) -> Map:
    _check_per_channel(input, weight, bias)
    if num_groups < 1 or input.planes.shape[1] % num_groups:
        raise Dense("the groups do not divide the channels")
    population = Population.per_sample(input.planes)
    palette = population.palette.with_table(
        _normalized(population, num_groups, weight, bias, eps)[0]
    )
    return Map(palette, layouts.like(palette.shape, input.layout.dtype, input.layout))


@rule([F.layer_norm])
def layer_norm(func: Any, input: Map, normalized_shape: Any, **options: Any) -> Map:
    if input.channel_axis != 3 or len(normalized_shape) != 1:
        raise Dense("it is not over the channels alone")
    table = func(input.palette.table, normalized_shape, **options)
    return Map(input.palette.with_table(table), layouts.like(input.layout.shape, table.dtype), 3)
