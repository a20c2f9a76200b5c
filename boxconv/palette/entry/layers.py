"""The one function that each of torch's usual layers calls, found without calling the layer."""

import operator
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import nn

from ...internals import BUFFERS, CALLING_METHODS, COMPILED_CALL, PARAMETERS

Attributes = dict[str, Any]  # a module's `__dict__`
# A function, its arguments after the input, and whether `inplace=True` follows them.
LayerCall = tuple[Any, tuple[Any, ...], bool]


class Kind(NamedTuple):
    """A class of torch's. Libraries patch those at any time, so its methods have to be compared."""

    call_of: Callable[[Attributes], LayerCall | None]  # for a batch of maps
    methods_of: Callable[[type], Any]
    methods: Any  # torch's own


def _kind(cls: type, call_of: Callable[[Attributes], LayerCall | None]) -> Kind:
    names = [n for n in ("__call__", "forward", "__iter__", *CALLING_METHODS) if hasattr(cls, n)]
    methods_of, folder = operator.attrgetter(*names), os.path.dirname(torch.__file__) + os.sep
    codes = [getattr(method, "__code__", None) for method in methods_of(cls)]
    is_unpatched = all(code and code.co_filename.startswith(folder) for code in codes)
    return Kind(call_of, methods_of, methods_of(cls) if is_unpatched else None)


def _convolution(own: Attributes) -> LayerCall | None:
    if own["padding_mode"] != "zeros":
        return None
    weight, bias = own[PARAMETERS]["weight"], own[PARAMETERS]["bias"]
    layer = weight, bias, own["stride"], own["padding"], own["dilation"], own["groups"]
    return F.conv2d, layer, False


def _batch_norm(own: Attributes) -> LayerCall | None:
    mean, variance = own[BUFFERS]["running_mean"], own[BUFFERS]["running_var"]
    if own["training"] or mean is None:
        return None
    weight, bias = own[PARAMETERS]["weight"], own[PARAMETERS]["bias"]
    return F.batch_norm, (mean, variance, weight, bias, False, 0.0, own["eps"]), False


_POOLING = operator.itemgetter(
    "kernel_size", "stride", "padding", "dilation", "ceil_mode", "return_indices"
)
_CALLS: dict[type, Callable[[Attributes], LayerCall | None]] = {
    nn.Conv2d: _convolution,
    nn.BatchNorm2d: _batch_norm,
    nn.MaxPool2d: lambda own: (
        None if own["return_indices"] else (F.max_pool2d, _POOLING(own), False)
    ),
    nn.ReLU: lambda own: (F.relu, (), own["inplace"]),
    nn.ReLU6: lambda own: (F.hardtanh, (own["min_val"], own["max_val"]), own["inplace"]),
    nn.LeakyReLU: lambda own: (F.leaky_relu, (own["negative_slope"],), own["inplace"]),
    nn.SiLU: lambda own: (F.silu, (), own["inplace"]),
    nn.Hardswish: lambda own: (F.hardswish, (), own["inplace"]),
}
KINDS = {cls: _kind(cls, call_of) for cls, call_of in _CALLS.items()}
SEQUENCE = _kind(nn.Sequential, lambda own: None)  # its subclasses count, if they keep its methods

# An instance that has one of these does not behave as its class does.
OVERRIDES = frozenset(
    [*CALLING_METHODS, COMPILED_CALL, "weight", "bias", "running_mean", "running_var"]
)
