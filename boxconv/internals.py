"""Every private name of torch's that boxconv uses. No other module may touch one.

Any release of torch may rename them. So nothing here raises on import: a name that is gone gets a
substitute, and the feature that needs it warns once and runs dense.
"""

import functools
import pkgutil
import warnings
from collections.abc import Callable
from typing import Any

# For each feature, the names that this torch lacks.
_missing: dict[str, list[str]] = {}
_warned_of: set[str] = set()

ACCELERATE = "accelerate"
LAYER = "BoxletConv2d"


def _find(name: str, *features: str, otherwise: Any = None) -> Any:
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        for feature in features:
            _missing.setdefault(feature, []).append(name.replace(":", "."))
        return otherwise


@functools.cache
def usable(feature: str, self_check: Callable[[], bool] = lambda: True) -> bool:
    """Whether the feature's names are there and still do what they did. Asked at its first use."""
    causes = [f"it lacks {name}" for name in _missing.get(feature, ())]
    if not causes:
        try:
            causes = [] if self_check() else [f"the self-check of {feature} gives a wrong result"]
        except Exception as error:  # a changed signature may raise anything
            causes = [f"the self-check of {feature} raises {error!r}"]
    if causes and not _warned_of.issuperset(causes):
        _warned_of.update(causes)
        message = f"{feature} runs dense with this torch, as {' and '.join(causes)}"
        warnings.warn(f"boxconv: {message}", RuntimeWarning, stacklevel=2)
    return not causes


# Who is watching a call.
count_dispatch_modes = _find("torch:_C._len_torch_dispatch_stack", LAYER, ACCELERATE)
are_transforms_active = _find("torch:_C._are_functorch_transforms_active", LAYER, ACCELERATE)
without_subclasses = _find("torch:_C.DisableTorchFunctionSubclass", LAYER, ACCELERATE)
_forward_ad = _find("torch.autograd.forward_ad")
_find("torch.autograd.forward_ad:_current_level", LAYER, ACCELERATE)


def in_forward_ad() -> bool:
    return _forward_ad._current_level >= 0


# What the layer alone needs.


# What `accelerate` alone needs.
