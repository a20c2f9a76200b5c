"""Swaps a model's convolutions for boxlet layers, and back."""

import warnings
import weakref
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

from torch import nn

from ..modules import BoxletConv1d, BoxletConv2d, BoxletLayer
from ..options import Options, checked_threshold
from ..palette import acceleration

Model = TypeVar("Model", bound=nn.Module)

# Exact types only: a subclass, as of a parametrized layer, would lose what it adds.
_BOXLET_TYPE: dict[Any, Any] = {nn.Conv2d: BoxletConv2d, nn.Conv1d: BoxletConv1d}
_DENSE_TYPE = {boxlet: dense for dense, boxlet in _BOXLET_TYPE.items()}
_CONVOLUTIONS = tuple(kind._conv_forward for kind in (*_BOXLET_TYPE, *_DENSE_TYPE))

_warned_of: weakref.WeakSet[nn.Module] = weakref.WeakSet()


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


def has_own_convolution(layer: Any) -> bool:
    """Whether the instance or its class replaced the method in which boxlets come in."""
    return "_conv_forward" in vars(layer) or type(layer)._conv_forward not in _CONVOLUTIONS


def out_of_reach(model: nn.Module) -> dict[str, str]:
    """The `nn.Conv2d` and `nn.Conv1d` that `convert` would not make faster, each with the cause."""
    layers, causes = convolutions(model), {}
    for name, module in model.named_modules():
        if not isinstance(module, nn.Conv1d | nn.Conv2d):
            continue
        if isinstance(module, nn.modules.lazy.LazyModuleMixin):
            causes[name] = "lazy, and not yet run"
        elif name not in layers:
            causes[name] = f"of the subclass {type(module).__name__}"
        elif "_conv_forward" in vars(module):
            causes[name] = "with a replaced _conv_forward"
    return causes


def clashes(layer: nn.Module) -> list[str]:
    """The layer's own attributes that converting would overwrite."""
    if isinstance(layer, BoxletLayer):
        return []
    return [name for name in Options._fields if hasattr(layer, name)]


def _warn_of_skipped(model: nn.Module) -> None:
    causes = out_of_reach(model)
    skipped = [model.get_submodule(name) for name in causes]
    if all(layer in _warned_of for layer in skipped):
        return
    total = len(convolutions(model).keys() | causes.keys())
    kinds = "; ".join(f"{count} {cause}" for cause, count in Counter(causes.values()).items())
    warnings.warn(
        f"convert skips {len(skipped)} of the model's {total} convolutions ({kinds})."
        " boxconv.accelerate(model) also reaches the 2-D ones",
        stacklevel=3,
    )
    _warned_of.update(skipped)


def convert(model: Model, threshold: float | Mapping[str, float] = 0.0) -> Model:
    """Turns each `nn.Conv2d` and `nn.Conv1d` into a boxlet layer, in place, and sets thresholds.

    The layers stay the same objects, with their parameters and hooks. `threshold` is one number
    for all, or a dict by layer name. A layer that a dict leaves out keeps its threshold, which is
    0 for a new one. It warns, once, of the layers that it has to skip, such as subclasses.
    """
    wanted = _checked_thresholds(model, threshold)
    _warn_of_skipped(model)
    _convert(wanted)
    return model


def convert_quietly(model: Model, threshold: Mapping[str, float]) -> Model:
    _convert(_checked_thresholds(model, threshold))
    return model


def _checked_thresholds(
    model: nn.Module, threshold: float | Mapping[str, float]
) -> dict[Any, float | None]:
    """For every layer; None where it keeps its own. All that can fail does so here."""
    layers = convolutions(model)
    if taken := {name: names for name, layer in layers.items() if (names := clashes(layer))}:
        raise ValueError(
            f"convert would overwrite these layers' own attributes: {taken}; rename them, or"
            " convert the other layers one by one"
        )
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
    return {layer: wanted.get(layer) for layer in layers.values()}


def _convert(wanted: Mapping[Any, float | None]) -> None:
    for layer, threshold in wanted.items():
        if not isinstance(layer, BoxletLayer):
            layer.__class__ = _BOXLET_TYPE[type(layer)]
            layer._configure(Options())
        if threshold is not None:
            layer.threshold = threshold


def revert(model: Model) -> Model:
    """Undoes `convert` and `accelerate`, in place. The layers no longer quantize."""
    layers = {name: m for name, m in convolutions(model).items() if isinstance(m, BoxletLayer)}
    if stuck := [name for name, layer in layers.items() if type(layer) not in _DENSE_TYPE]:
        raise TypeError(
            f"layers {stuck} are parametrized or of a subclass, which reverting would lose;"
            " remove the parametrizations first"
        )
    acceleration.undo(model)
    for layer in layers.values():
        layer.__class__ = _DENSE_TYPE[type(layer)]
        for name in Options._fields:
            delattr(layer, name)
        vars(layer).pop("_learned_threshold", None)
    return model


def thresholds(model: nn.Module) -> dict[str, float]:
    """Each boxlet layer's threshold, for `convert`. A state_dict holds only the learned ones."""
    # A NumPy number would keep `torch.load` from opening the file.
    layers = convolutions(model).items()
    return {name: float(m.threshold) for name, m in layers if isinstance(m, BoxletLayer)}
