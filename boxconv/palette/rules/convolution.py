"""Convolution: number the distinct windows of ids, and compute each once."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...layer.backends.geometry import Unsupported, bias_refusal, resolve
from ...layer.dispatch.modes import needs_gradient
from .. import costs, layouts, ledger, products, tables
from ..ids import Dense
from ..kernels import Operation, Slide
from ..maps import Map
from ..memory.lasting import Lasting
from ..memory.visits import Visit
from ..palette import Palette, aligned, compress, numbered_again
from ..products import Convolution, Inputs, shifts_of
from .registry import rule


def checked_layout(input: Map | Tensor, weight: Any, bias: Any) -> Tensor:
    """The input's layout."""
    layout = input.layout if isinstance(input, Map) else layouts.of(input)
    for operand in (weight,) if bias is None else (weight, bias):
        if (
            not isinstance(operand, Tensor)
            or operand.dtype is not layout.dtype
            or not operand.is_cpu
        ):
            raise Dense("the weight and the bias must be plain tensors of the input's dtype")
    if layout.dim() != 4 or weight.dim() != 4:
        raise Dense("it takes batches of maps")
    return layout


def source_of(
    input: Map | Tensor, weight: Tensor, work: float, stride: tuple[int, int], learns: bool
) -> Palette:
    """Where gradients pass, a map that is not numbered is better left to torch."""
    work /= stride[0] * stride[1]
    if not isinstance(input, Map):
        return compress(input, work, learns, max(weight.shape[2:]), stride)
    palette = input.planes
    if palette.ids.numbers is not None:
        return palette
    if learns:
        raise Dense("its input is unnumbered, and it needs a gradient")
    if palette.ids.positions < costs.LEAST_POSITIONS:
        return palette
    return numbered_again(palette, work, max(weight.shape[2:]), stride)


def given(input: Map | Tensor) -> Palette | Tensor:
    return input.planes if isinstance(input, Map) else input


def learns_in(input: Map | Tensor, weight: Tensor, bias: Tensor | None) -> bool:
    return (isinstance(input, Map) and input.palette.learns) or needs_gradient(weight, bias)


class _Plan(NamedTuple):
    y: Slide
    x: Slide
    work: float  # of a window
    result: Tensor  # its layout
    layer: tuple[Any, Any, Any, int]  # the stride, the padding, the dilation and the groups


def _sizes(value: Any) -> Any:
    """In plain numbers, which can be looked up and cannot change."""
    if isinstance(value, list | tuple):
        return tuple(map(operator.index, value))
    return value if isinstance(value, str) else operator.index(value)


@functools.lru_cache(maxsize=4096)
def _plan(layout: Tensor, kernel: Any, strides: Any, *layer: Any) -> _Plan:
    """Raises `TypeError` unless the layer's sizes are as `_sizes` gives them."""
    sizes = (n for value in layer for n in (value if type(value) is tuple else (value,)))
    if not {int, str}.issuperset(map(type, sizes)):
        raise TypeError
    weight = layouts.strided(kernel, strides, layout.dtype)
    try:
        g = resolve(2, layout.shape, weight.shape, *layer)
    except Unsupported as reason:
        raise Dense(reason.args[0]) from None
    shape = g.output_shape(layout.shape, weight.shape)
    y = Slide(shape[2], weight.shape[2], g.stride_y, g.dilation_y, g.top)
    x = Slide(shape[3], weight.shape[3], g.stride_x, g.dilation_x, g.left)
    work = costs.of_product(weight.shape[1], weight.shape[0], y.taps * x.taps)
    return _Plan(y, x, work, layouts.like(shape, layout.dtype, layout, weight), layer)


@rule([torch.conv2d], enters=True)
def conv2d(
    func: Any,
    input: Map | Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
    *,
    most: float | None = None,
    visit: Visit | None = None,
    on_loan: Callable[[Convolution], None] | None = None,
) -> Map:
    """With `most`, the windows have to be numbered, and at most that share of them distinct.

    With `on_loan`, the caller gets the `Convolution` that waits, and has to end its loan.
    """
    layout = checked_layout(input, weight, bias)
    if bias is not None and (reason := bias_refusal(bias, weight)):
        raise Dense(reason)
    shape, strides = weight.shape, weight.stride()
    try:
        plan = _plan(layout, shape, strides, stride, padding, dilation, groups)
    except TypeError:
        plan = _plan(layout, shape, strides, *map(_sizes, (stride, padding, dilation, groups)))
    y, x, work, result, (_, _, _, groups) = plan
    learns = torch.is_grad_enabled() and learns_in(input, weight, bias)
    strict = learns or most is not None
    if visit is not None and not strict:
        lasting = _remembered(visit, input, weight, groups, shifts_of(bias), y, x, work)
        if lasting is not None:
            return Map(lasting, result)
    source = source_of(input, weight, work, (y.stride, x.stride), strict)
    if type(input) is Map and input.parts and groups == 1 and _parts_save_work(input, weight):
        weights = weight.split([part.channels for part in input.parts], 1)
        biases = [bias] + [None] * (len(weights) - 1)
        operands = zip(input.parts, weights, biases, strict=True)
        terms = [_convolve(*own, plan, learns, most, None) for own in operands]
        return Map(_sum(terms, learns), result)
    return Map(_convolve(source, weight, bias, plan, learns, most, on_loan), result)


def _convolve(
    source: Palette,
    weight: Tensor,
    bias: Tensor | None,
    plan: _Plan,
    learns: bool,
    most: float | None,
    on_loan: Callable[[Convolution], None] | None,
) -> Palette:
    y, x, work, _, layer = plan
    outputs, groups, strict = weight.shape[0], layer[3], learns or most is not None
    inputs = source.inputs(y, x, outputs, work, strict, 1 if most is None else most)
    ids = inputs.ids
    if learns:
        windows, flat = inputs.reading.listed(), weight.flatten(2)
        return Palette(ids, tables.convolve(inputs.table, windows, flat, bias, groups, inputs))
    if groups > 1 and ids.numbers is None and costs.by_torch(weight.shape[1], outputs, groups):
        ledger.note_product("by torch", ids.count, weight)
        pixels = torch.conv2d(source.pixels(), weight, bias, *layer)
        return Palette(ids, pixels.movedim(1, 3).flatten(0, 2))
    kernel = Convolution(inputs, weight, groups, shifts_of(bias))
    if on_loan is not None:
        on_loan(kernel)
    elif not kernel.end_loan():
        return Palette(ids, kernel(()))
    return Palette.waiting(ids, outputs, source.dtype, kernel)


def _remembered(
    visit: Visit,
    input: Map | Tensor,
    weight: Tensor,
    groups: int,
    shifts: bytes,
    y: Slide,
    x: Slide,
    work: float,
) -> Palette | None:
    parts = input.parts if isinstance(input, Map) and type(input.palette) is Lasting else ()
    outputs, inputs = weight.shape[:2]
    step: tuple[Any, ...]
    if groups > 1 or not costs.remembers_by_parts(len(parts), inputs, outputs):
        step = y, x, outputs, work, products.convolve, weight, groups, shifts
        return visit.convolve(given(input), weight, *step)
    terms = []
    for part, first, own in zip(parts, (0, parts[0].channels), (shifts, b""), strict=True):
        step = y, x, outputs, work * part.channels / inputs, _convolve_part, weight, first, own
        if (term := visit.convolve(part, weight, *step)) is None:
            return None
        terms.append(term)
    return terms[0].combined(Operation.ADD, terms[1])


def _convolve_part(given: Inputs, weight: Tensor, first: int, shifts: bytes, stages: Any) -> Tensor:
    own = weight.narrow(1, first, given.table.shape[1])
    return products.convolve(given, own, 1, shifts, stages)


def _sum(terms: list[Palette], learns: bool) -> Palette:
    if learns:
        ids, summands = aligned(terms)
        return Palette(ids, functools.reduce(Tensor.add_, summands))
    terms.sort(key=lambda term: term.ids.count)
    total = terms.pop()  # the largest, which so takes the others while it is in the cache
    while terms:
        total = total.combined(Operation.ADD, terms.pop())
    return total


def _parts_save_work(input: Map, weight: Tensor) -> bool:
    """A skip connection has far fewer entries than what it is joined with, so take it by itself."""
    parts, whole = input.parts, input.palette
    if any(part.dtype != whole.dtype for part in parts):
        return False
    values = whole.ids.count * whole.channels - sum(p.ids.count * p.channels for p in parts)
    saved, sums = values * weight.numel() // weight.shape[1], whole.ids.count * len(weight)
    return costs.by_parts(saved, len(parts), whole.ids.positions, sums)


@rule([F.linear])
def linear(func: Any, input: Any, weight: Any, bias: Any = None) -> Map:
    if not isinstance(input, Map) or input.channel_axis != 3 or weight.dim() != 2:
        raise Dense("it does not act on the channels")
    palette = input.palette.mapped(func, weight, bias)
    return Map(palette, layouts.like((*input.layout.shape[:3], len(weight)), palette.dtype), 3)
