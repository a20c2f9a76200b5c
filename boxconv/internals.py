"""Every private name of torch's that boxconv uses. No other module may touch one.

Any release of torch may rename them. So nothing here raises on import: a name that is gone gets a
substitute, and the feature that needs it warns once and runs dense.
"""

import functools
import pkgutil
import warnings
from collections.abc import Callable
from typing import Any

import torch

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
make_without_memory = _find("torch:Tensor._make_wrapper_subclass", ACCELERATE)
forbid_data_pointer = _find("torch:_C._set_throw_on_mutable_data_ptr", ACCELERATE)
parse_dispatch_key = _find("torch:_C._dispatch_key_parse", ACCELERATE)
dispatch_key_set = _find("torch:_C.DispatchKeySet", ACCELERATE)
without_dispatch_keys = _find("torch:_C._ExcludeDispatchKeyGuard", ACCELERATE)
without_dispatch_modes = _find("torch:_C._DisableTorchDispatch", ACCELERATE)
without_transforms = _find(
    "torch._functorch.pyfunctorch:temporarily_clear_interpreter_stack", ACCELERATE
)
is_forward_ad_enabled = _find("torch:_C._is_fwd_grad_enabled", ACCELERATE)
saving_hooks = _find("torch:_C._autograd._top_saved_tensors_default_hooks", ACCELERATE)
is_batch_of_gradients = _find("torch:_C._functorch.is_legacy_batchedtensor", ACCELERATE)
backward_names_no_inputs = _find("torch:autograd._is_checkpoint_valid", ACCELERATE)
_global_backward_hooks = _find("torch.nn.modules.module:_global_backward_hooks", ACCELERATE)
_set_strategy = _find("torch:_C._dynamo.eval_frame.set_code_exec_strategy", ACCELERATE)
_strategy = _find("torch:_C._dynamo.eval_frame._FrameExecStrategy", ACCELERATE)
_skip = _find("torch:_C._dynamo.eval_frame._FrameAction.SKIP", ACCELERATE)

# A dispatch key above autograd's that torch gives to no tensor of its own.
SPARE_DISPATCH_KEY = "TESTING_ONLY_GenericWrapper"
# The attribute that `Module.compile` sets.
COMPILED_CALL = "_compiled_call_impl"


def never_compile(*functions: Any) -> None:
    """Or `torch.compile` would take them up after a graph break. This does not import it."""
    for function in functions:
        _set_strategy(function.__code__, _strategy(_skip, _skip))


def break_graph() -> None:
    """Only while `torch.compile` traces, and so has been imported."""
    torch._dynamo.graph_break()


def is_compiled(module: Any) -> bool:
    """Whether it is the wrapper that `torch.compile` gives."""
    return "_orig_mod" in vars(module).get("_modules", ())


def has_old_backward_hooks(modules: Any) -> bool:
    """Those of `register_backward_hook`, which see the inputs of torch's own nodes."""
    hooked = (m._backward_hooks and not m._is_full_backward_hook for m in modules)
    return bool(_global_backward_hooks) or any(hooked)
