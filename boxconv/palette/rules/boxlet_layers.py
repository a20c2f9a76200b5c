"""Boxlet layers: thresholds apply first, then the palette or impulses, whichever is faster."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ...boxlets import quantize
from ...functional import boxlet_conv2d, foresee, quantize_and_pad
from ...layer.dispatch.modes import needs_gradient
from ...options import checked_options
from .. import costs
from ..ids import Dense
from ..maps import Map
from .convolution import checked_layout, conv2d
from .movement import pad
from .registry import pair, rule


@rule([quantize_and_pad])
def pad_for_layer(func: Any, input: Map, sides: Any, mode: str, *settings: Any) -> Map:
    if checked_options(*settings).threshold:
        raise Dense("the layer's threshold applies to pixels")
    return pad(F.pad, input, sides, mode)


@rule([boxlet_conv2d], enters=True)
def layer(
    func: Any,
    input: Any,
    weight: Any,
    bias: Any,
    *geometry: Any,
    visit: Any = None,
    **settings: Any,
) -> Map:
    options = checked_options(**settings)
    if options.backend != "auto" or not isinstance(input, Map | Tensor):
        raise Dense("the layer names its backend, or was given Boxlets")
    layout, most = checked_layout(input, weight, bias), None
    if options.threshold and (isinstance(input, Map) or options.degree):
        raise Dense("the layer's threshold applies to pixels")
    kernels, taps = weight.shape[:2].numel(), weight.shape[2:].numel()
    # Below that, impulses save too little to give up the next layers' gain.
    if taps > costs.LARGE_WINDOW:
        pixels = input.expanded() if isinstance(input, Map) else input
        choice = foresee(2, pixels, weight, bias, geometry, options)
        if choice.backend == "cpu" and kernels < costs.FEW_KERNELS:
            raise Dense("impulses are faster for this layer")
        if choice.backend == "cpu" and choice.nanoseconds:
            positions = layout[:, 0].numel() / math.prod(pair(geometry[0]))
            most = costs.against_impulses(choice.nanoseconds, positions, kernels, taps)

    def quantized(x: Any, threshold: float) -> Any:
        boxes = {name: settings[name] for name in ("degree", "partition", "max_size")}
        return quantize(x, threshold, **boxes).to_dense() if threshold else x

    if options.threshold and isinstance(input, Tensor) and needs_gradient(input):
        raise Dense("a dense map needs a gradient, which differs between equal pixels")
    operands = quantized(input, options.threshold), quantized(weight, options.kernel_threshold)
    return conv2d(torch.conv2d, *operands, bias, *geometry, most=most, visit=visit)
