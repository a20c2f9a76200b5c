"""The operators of exported programs, each by the rule of the function that it came from."""

import functools
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from . import pointwise
from .registry import RULES, Rule

Translation = tuple[Any, tuple[Any, ...], dict[str, Any]]  # a function and its arguments

# These take the same arguments as torch's function or method of that name.
_SAME = """conv2d conv_transpose2d batch_norm instance_norm group_norm layer_norm max_pool2d dropout
    constant_pad_nd cat concat narrow split split_with_sizes chunk permute detach flip clone mean
    sum amax amin prelu pixel_shuffle pixel_unshuffle contiguous"""
_SAME_AS_FUNCTIONAL = "avg_pool2d adaptive_avg_pool2d linear pad glu"


def _convolution(x: Any, weight: Any, bias: Any, *layer: Any) -> Translation:
    stride, padding, dilation, transposed, more, groups = layer
    if transposed:
        return F.conv_transpose2d, (x, weight, bias, stride, padding, more, groups, dilation), {}
    return F.conv2d, (x, weight, bias, stride, padding, dilation, groups), {}


def _slice(x: Any, dim: int = 0, start: Any = None, end: Any = None, step: int = 1) -> Translation:
    index = (*[slice(None)] * range(4)[dim], slice(start, end, step))
    return Tensor.__getitem__, (x, index), {}


def _nearest(x: Any, size: Any, scales: Any, mode: str = "nearest") -> Translation:
    return F.interpolate, (x, size, scales, mode), {}


def _bilinear(x: Any, size: Any, corners: bool, scales: Any) -> Translation:
    return F.interpolate, (x, size, scales, "bilinear"), {"align_corners": corners}


def _fixed_norm(x: Any, weight: Any, bias: Any, mean: Any, variance: Any, *rates: float) -> Any:
    return F.batch_norm, (x, mean, variance, weight, bias, False, *rates), {}


_TRANSLATIONS: dict[str, Callable[..., Translation]] = {
    "convolution.default": _convolution,
    "slice.Tensor": _slice,
    "upsample_nearest2d.vec": _nearest,
    "_upsample_nearest_exact2d.vec": functools.partial(_nearest, mode="nearest-exact"),
    "upsample_bilinear2d.vec": _bilinear,
    "softmax.int": lambda x, dim: (torch.softmax, (x, dim), {}),
    "log_softmax.int": lambda x, dim: (torch.log_softmax, (x, dim), {}),
    "to.dtype": lambda x, dtype: (Tensor.to, (x, dtype), {}),
    "_native_batch_norm_legit_no_training.default": _fixed_norm,
}


def _translated(translate: Callable[..., Translation], **traits: Any) -> Rule:
    def apply(_: Any, *args: Any, **kwargs: Any) -> Any:
        func, args, kwargs = translate(*args, **kwargs)
        return RULES[func].apply(func, *args, **kwargs)

    def repeat(*args: Any, **kwargs: Any) -> Any:
        func, args, kwargs = translate(*args, **kwargs)
        return (RULES[func].repeat or func)(*args, **kwargs)

    return Rule(apply, repeat=repeat, **traits)


def rule_of(operator: Any) -> Rule | None:
    name, _, overload = operator.__name__.partition(".")
    if operator.namespace != "aten" or "out" in overload:
        return None
    if translate := _TRANSLATIONS.get(operator.__name__):
        views, enters = translate is _slice, translate is _convolution
        more = 2 * (translate is _fixed_norm)
        return _translated(translate, views=views, enters=enters, empty_results=more)
    for owner in F, torch, Tensor:
        known = RULES.get(getattr(owner, name, None))
        if known and known.apply in (pointwise.pointwise, pointwise.in_place):
            return known
    if name in _SAME.split():
        func = getattr(torch, name, None) or getattr(Tensor, name)
    elif name in _SAME_AS_FUNCTIONAL.split():
        func = getattr(F, name)
    else:
        return None
    traits = {trait: getattr(RULES[func], trait) for trait in ("views", "enters", "joins")}
    return _translated(lambda *args, **kwargs: (func, args, kwargs), **traits)
