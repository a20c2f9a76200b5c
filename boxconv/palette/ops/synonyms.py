"""torch's builtins that are a function of `torch.nn.functional` under another signature."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F

from . import copies, movement, normalization, reduction  # noqa: F401
from .registry import RULES, Rule


def _synonym(builtin: Any, func: Any, translate: Callable[..., dict[str, Any]]) -> None:
    """`translate` takes the builtin's arguments after the input, and names them for `func`."""
    known = RULES[func]

    def apply(_: Any, input: Any, *args: Any, **kwargs: Any) -> Any:
        return known.apply(func, input, **translate(*args, **kwargs))

    def repeat(input: Any, *args: Any, **kwargs: Any) -> Any:
        named = translate(*args, **kwargs)
        running = [named.pop(name) for name in _RUNNING] if func is F.batch_norm else []
        return (known.repeat or func)(input, *running, **named)

    RULES[builtin] = Rule(apply, repeat=repeat)


def _naming(names: str, **defaults: Any) -> Callable[..., dict[str, Any]]:
    def translate(*args: Any, **kwargs: Any) -> dict[str, Any]:
        named = defaults | dict(zip(names.split(), args, strict=False)) | kwargs
        named.pop("cudnn_enabled", None)
        if "train" in named:
            named["training"] = named.pop("train")
        return named

    return translate


_RUNNING = "running_mean", "running_var"
_NORM = "weight bias running_mean running_var {} momentum eps"
_AFFINE = {"weight": None, "bias": None, "eps": 1e-5}

_synonym(torch.batch_norm, F.batch_norm, _naming(_NORM.format("training")))
_synonym(torch.instance_norm, F.instance_norm, _naming(_NORM.format("use_input_stats")))
_synonym(torch.group_norm, F.group_norm, _naming("num_groups weight bias eps", **_AFFINE))
_synonym(torch.layer_norm, F.layer_norm, _naming("normalized_shape weight bias eps"))
_synonym(torch.dropout, F.dropout, _naming("p train"))
_synonym(torch.constant_pad_nd, F.pad, _naming("pad value"))
