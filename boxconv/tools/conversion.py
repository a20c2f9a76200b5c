"""Swaps a model's convolutions for boxlet layers, and back."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

from torch import nn

from ..modules import BoxletConv1d, BoxletConv2d, BoxletLayer
from ..options import Options, checked_threshold

Model = TypeVar("Model", bound=nn.Module)

# Exact types only: a subclass, as of a parametrized layer, would lose what it adds.
_BOXLET_TYPE: dict[type, type] = {nn.Conv2d: BoxletConv2d, nn.Conv1d: BoxletConv1d}
_DENSE_TYPE = {boxlet: dense for dense, boxlet in _BOXLET_TYPE.items()}


def convolutions(model: nn.Module, names: Iterable[str] | None = None) -> dict[str, Any]:
    """The boxlet layers and those that could become one, by name. A shared layer is there once."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}")
    found = {
        name: module
        for name, module in model.named_modules(remove_duplicate=names is None)
        if type(module) in _BOXLET_TYPE or isinstance(module, BoxletLayer)
    }
    if names is None:
        return found
    names = list(names)
    if unknown := [name for name in names if name not in found]:
        raise ValueError(
            f"unknown layer names {unknown}; the model's convolutions are {list(found)}"
        )
    return {name: found[name] for name in names}


def convert(model: Model, threshold: float | Mapping[str, float] = 0.0) -> Model:
    """Turns each `nn.Conv2d` and `nn.Conv1d` into a boxlet layer, in place, and sets thresholds.

    The layers stay the same objects, with their parameters and hooks. `threshold` is one number
    for all, or a dict by layer name. A layer that a dict leaves out keeps its threshold, which is
    0 for a new one.
    """
    layers = convolutions(model)
    wanted: dict[nn.Module, float] = {}
    if isinstance(threshold, Mapping):
        for name, layer in convolutions(model, threshold).items():
            value = checked_threshold(f"threshold[{name!r}]", threshold[name])
            if wanted.setdefault(layer, value) != value:
                raise ValueError(
                    f"threshold[{name!r}] is {value}, but {wanted[layer]} under another name of"
                    " the same layer"
                )
    else:
        wanted = dict.fromkeys(layers.values(), checked_threshold("threshold", threshold))
    for layer in layers.values():
        if not isinstance(layer, BoxletLayer):
            layer.__class__ = _BOXLET_TYPE[type(layer)]
            layer._configure(Options())
        layer.threshold = wanted.get(layer, layer.threshold)
    return model


def revert(model: Model) -> Model:
    """Turns each boxlet layer back into torch's, in place. They no longer quantize."""
    layers = {name: m for name, m in convolutions(model).items() if isinstance(m, BoxletLayer)}
    if stuck := [name for name, layer in layers.items() if type(layer) not in _DENSE_TYPE]:
        raise TypeError(
            f"layers {stuck} are parametrized or of a subclass, which reverting would lose;"
            " remove the parametrizations first"
        )
    for layer in layers.values():
        layer.__class__ = _DENSE_TYPE[type(layer)]
        for name in Options._fields:
            delattr(layer, name)
    return model


def thresholds(model: nn.Module) -> dict[str, float]:
    """Each boxlet layer's threshold, for `convert`. Save it beside the state_dict."""
    layers = convolutions(model).items()
    return {name: layer.threshold for name, layer in layers if isinstance(layer, BoxletLayer)}
