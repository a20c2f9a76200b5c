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
# The function's arguments after the input, and whether `inplace=True` follows them.
LayerCall = tuple[tuple[Any, ...], bool]
Describe = Callable[[Attributes], LayerCall | None]  # for a batch of maps, if it is the usual call


class Kind(NamedTuple):
    """A class of torch's. Libraries patch it and its function at any time, so both are compared."""

    name: str  # of the function, in `torch.nn.functional`
    function: Any
    call_of: Describe
    methods_of: Callable[[type], Any]
    methods: Any  # torch's own


def _kind(cls: type, name: str, call_of: Describe) -> Kind:
    names = [n for n in ("__call__", "forward", "__iter__", *CALLING_METHODS) if hasattr(cls, n)]
    methods_of, folder = operator.attrgetter(*names), os.path.dirname(torch.__file__) + os.sep
    function = getattr(F, name, None)
    written = [*methods_of(cls), *([] if function in (None, torch.conv2d) else [function])]
    codes = [getattr(each, "__code__", None) for each in written]
    is_unpatched = all(code and code.co_filename.startswith(folder) for code in codes)
    return Kind(name, function, call_of, methods_of, methods_of(cls) if is_unpatched else None)


def _convolution(own: Attributes) -> LayerCall | None:
    stride, padding, dilation, groups = _GEOMETRY(own)
    is_usual = _SIZES.issuperset(map(type, (*stride, *padding, *dilation, groups)))
    if own["padding_mode"] != "zeros" or not is_usual:
        return None
    weight, bias = own[PARAMETERS]["weight"], own[PARAMETERS]["bias"]
    return (weight, bias, stride, padding, dilation, groups), False


def _batch_norm(own: Attributes) -> LayerCall | None:
    mean, variance = own[BUFFERS]["running_mean"], own[BUFFERS]["running_var"]
    if own["training"] or mean is None:
        return None
    weight, bias = own[PARAMETERS]["weight"], own[PARAMETERS]["bias"]
    return (mean, variance, weight, bias, False, 0.0, own["eps"]), False


def _activation(own: Attributes) -> LayerCall:
    return (), own["inplace"]


_SIZES = frozenset([int, str])  # the letters of "same"
_GEOMETRY = operator.itemgetter("stride", "padding", "dilation", "groups")
_POOLING = operator.itemgetter("kernel_size", "stride", "padding", "dilation", "ceil_mode")
_CALLS: dict[type, tuple[str, Describe]] = {
    nn.Conv2d: ("conv2d", _convolution),
    nn.BatchNorm2d: ("batch_norm", _batch_norm),
    nn.MaxPool2d: (
        "max_pool2d",
        lambda own: None if own["return_indices"] else (_POOLING(own), False),
    ),
    nn.ReLU: ("relu", _activation),
    nn.ReLU6: ("hardtanh", lambda own: ((own["min_val"], own["max_val"]), own["inplace"])),
    nn.LeakyReLU: ("leaky_relu", lambda own: ((own["negative_slope"],), own["inplace"])),
    nn.SiLU: ("silu", _activation),
    nn.Hardswish: ("hardswish", _activation),
}
KINDS = {cls: _kind(cls, *call) for cls, call in _CALLS.items()}
SEQUENCE = _kind(nn.Sequential, "", lambda own: None)  # or a subclass that keeps its methods

# An instance that has one of these does not behave as its class does.
OVERRIDES = frozenset(
    [*CALLING_METHODS, COMPILED_CALL, "weight", "bias", "running_mean", "running_var"]
)
