"""Boxlet layers: thresholds apply first, then the palette or impulses, whichever is faster."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ...boxlets import quantize
from ...functional import boxlet_conv2d, foresee, quantize_and_pad
from ...layer.dispatch.modes import needs_gradient
from ...options import checked_options
from .. import costs
from ..ids import Fallback
from ..op import Argument, Op
from .convolution import conv2d
from .movement import pad
from .registry import RULES, rule


@rule([quantize_and_pad])
def pad_for_layer(func: Any, input: Argument, sides: Any, mode: str, *settings: Any) -> Op:
    if checked_options(*settings).threshold:
        raise Fallback("the layer's threshold applies to pixels")
    return pad(F.pad, input, sides, mode)


def conv2d_if_flat(most: float, *args: Any) -> Tensor:
    """`torch.conv2d`. Its rule falls back if over that share of the windows are distinct."""
    return torch.conv2d(*args)


@rule([conv2d_if_flat], enters=True)
def _conv2d_if_flat(func: Any, most: float, *args: Any) -> Op:
    op = conv2d(func, *args)
    op.most_distinct, op.runs_at_once = most, True
    return op


def _as_convolution(
    pixels_of: Callable[[Tensor], Tensor | None],
    input: Any,
    weight: Any,
    bias: Any,
    *geometry: Any,
    **settings: Any,
) -> tuple[Any, tuple[Any, ...]]:
    """`pixels_of` gives a copy of a map's pixels, or None for a plain tensor."""
    options = checked_options(**settings)
    if options.backend != "auto" or not isinstance(input, Tensor):
        raise Fallback("the layer names its backend, or was given Boxlets")
    if input.dim() != 4 or weight.dim() != 4:
        raise Fallback("it takes batches of maps")
    taps, most = weight.shape[2:].numel(), None
    # Below that, impulses save too little to give up the next layers' gain.
    is_large = taps > costs.LARGE_WINDOW
    pixels = pixels_of(input) if is_large or options.threshold else None
    if options.threshold and (pixels is not None or options.degree):
        raise Fallback("the layer's threshold applies to pixels")
    if is_large:
        # The layer reads the values of no subclass, and so would never choose impulses for one.
        plain = Tensor.as_subclass(input, Tensor) if pixels is None else pixels
        choice = foresee(2, plain, weight, bias, geometry, options)
        if choice.backend == "cpu" and choice.costs and choice.nanoseconds:
            output = choice.costs.work.layer.geometry.output_shape(input.shape, weight.shape)
            if not (most := costs.most_against_layer(choice.nanoseconds, output, weight.shape)):
                raise Fallback("impulses are faster for this layer")

    def quantized(x: Any, threshold: float) -> Any:
        boxes = {name: getattr(options, name) for name in ("degree", "partition", "max_size")}
        return quantize(x, threshold, **boxes).to_dense() if threshold else x

    if options.threshold and needs_gradient(input):
        raise Fallback("a dense map needs a gradient, which differs between equal pixels")
    args = quantized(input, options.threshold), quantized(weight, options.kernel_threshold), bias
    if most is None:
        return torch.conv2d, (*args, *geometry)
    return conv2d_if_flat, (float(f"{most:.2g}"), *args, *geometry)  # rounded, to be cached


RULES[boxlet_conv2d] = dataclasses.replace(RULES[torch.conv2d], rewrite=_as_convolution)
