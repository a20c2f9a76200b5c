"""Every private name of torch's that boxconv uses. No other module may touch one.

Any release of torch may rename them. So nothing here raises on import: a name that is gone gets a
substitute, and the feature that needs it warns once and runs dense.
"""

import contextlib
import ctypes
import functools
import gc
import importlib
import inspect
import pkgutil
import sys
import types
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch

# For each name, the features that need it. None does if its substitute is as good.
needed_by: dict[str, tuple[str, ...]] = {}
# For each feature, the names that this torch lacks.
_missing: dict[str, list[str]] = {}
_warned_of: set[str] = set()

ACCELERATE = "accelerate"
LAYER = "BoxletConv2d"
WATCHED_LAYER = "BoxletConv2d under a dispatch mode"
PER_SAMPLE = "BoxletConv2d for per-sample gradients"


def _find(name: str, *features: str, otherwise: Any = None) -> Any:
    needed_by[name] = features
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
count_dispatch_modes = _find(
    "torch:_C._len_torch_dispatch_stack", LAYER, ACCELERATE, otherwise=lambda: 0
)
are_transforms_active = _find(
    "torch:_C._are_functorch_transforms_active", LAYER, ACCELERATE, otherwise=lambda: False
)
without_subclasses = _find(
    "torch:_C.DisableTorchFunctionSubclass", LAYER, ACCELERATE, otherwise=contextlib.nullcontext
)
is_batch_of_gradients = _find(
    "torch:_C._functorch.is_legacy_batchedtensor", LAYER, ACCELERATE, otherwise=lambda _: True
)
is_tracing = _find("torch:_C._is_tracing", otherwise=torch.jit.is_tracing)  # which is slower
_forward_ad: Any = torch.autograd.forward_ad
if _find("torch.autograd.forward_ad:_current_level", LAYER, ACCELERATE) is None:
    _forward_ad = types.SimpleNamespace(_current_level=-1)


def _any_requires_grad(*values: Any) -> bool:
    return any(
        _any_requires_grad(*value)
        if isinstance(value, list | tuple)
        else isinstance(value, torch.Tensor) and value.requires_grad
        for value in values
    )


any_requires_grad = _find("torch:_C._any_requires_grad", otherwise=_any_requires_grad)

# The library that lends torch's threads to the compiled core.
library_path = _find("torch:_C.__file__", LAYER, ACCELERATE)


def is_transformed() -> bool:
    """Under `torch.func` or forward AD, which cannot use an operator's backward formula."""
    return are_transforms_active() or _forward_ad._current_level >= 0


def is_compiling_forward_ad() -> bool:
    """The graph may open its own dual level. When it runs, `is_transformed` cannot see that."""
    return torch.compiler.is_dynamo_compiling() and _forward_ad._current_level >= 0


def opens_dual_level(node: Any) -> bool:
    """For a node of Dynamo's graph."""
    return getattr(node.target, "__name__", None) == "_enter_dual_level"


# What the layer alone needs.
def _without_autograd_keys() -> Any:
    public: Any = torch  # its stubs leave these names out
    kinds = "AutogradFunctionality", "AutogradOther", "AutogradNestedTensor"
    first, second, third = (public.DispatchKeySet(getattr(public.DispatchKey, k)) for k in kinds)
    return public.ExcludeDispatchKeyGuard(first | second | third)


below_autograd = _find("torch:_C._AutoDispatchBelowAutograd", otherwise=_without_autograd_keys)
dispatch_modes = _find(
    "torch.utils._python_dispatch:_get_current_dispatch_mode_stack", WATCHED_LAYER
)
per_sample_rules = _find(
    "torch.nn.utils._expanded_weights.expanded_weights_impl:HANDLED_FUNCTIONS", PER_SAMPLE
)


def sides_to_pad(layer: Any) -> list[int]:
    """A convolution's padding for `F.pad`. torch's own record comes first: users change it."""
    sides = getattr(layer, "_reversed_padding_repeated_twice", None)
    if sides is not None:
        return sides
    if not isinstance(layer.padding, str):
        return [side for side in reversed(layer.padding) for _ in range(2)]
    pairs = zip(layer.kernel_size, layer.dilation, strict=True)
    totals = [(size - 1) * gap if layer.padding == "same" else 0 for size, gap in pairs]
    return [side for total in reversed(totals) for side in (total // 2, total - total // 2)]


def calls_conv_forward(kind: Any) -> bool:
    """Whether that class's `forward` still leaves its work to `_conv_forward`."""
    layer = types.SimpleNamespace(weight=1, bias=2, _conv_forward=lambda *operands: operands)
    try:
        return kind.forward(layer, 0) == (0, 1, 2)
    except Exception:  # it went another way, with operands that are no tensors
        return False


# What `accelerate` alone needs.
make_without_memory = _find("torch:Tensor._make_wrapper_subclass", ACCELERATE)
forbid_data_pointer = _find("torch:_C._set_throw_on_mutable_data_ptr", ACCELERATE)
parse_dispatch_key = _find("torch:_C._dispatch_key_parse", ACCELERATE)
dispatch_key_set = _find("torch:_C.DispatchKeySet", ACCELERATE)
without_dispatch_keys = _find("torch:_C._ExcludeDispatchKeyGuard", ACCELERATE)
without_dispatch_modes = _find("torch:_C._DisableTorchDispatch", ACCELERATE)
# Ctrl-C cannot come between this guard and its `with`, as it can in `torch.inference_mode`.
inference_mode = _find("torch:_C._InferenceMode", otherwise=torch.inference_mode)
without_transforms = _find(
    "torch._functorch.pyfunctorch:temporarily_clear_interpreter_stack", ACCELERATE
)
is_forward_ad_enabled = _find("torch:_C._is_fwd_grad_enabled", ACCELERATE)
saving_hooks = _find("torch:_C._autograd._top_saved_tensors_default_hooks", ACCELERATE)
backward_names_no_inputs = _find("torch:autograd._is_checkpoint_valid", ACCELERATE)
_global_backward_hooks = _find("torch.nn.modules.module:_global_backward_hooks", ACCELERATE)
_set_strategy = _find("torch:_C._dynamo.eval_frame.set_code_exec_strategy", ACCELERATE)
_strategy = _find("torch:_C._dynamo.eval_frame._FrameExecStrategy", ACCELERATE)
_skip = _find("torch:_C._dynamo.eval_frame._FrameAction.SKIP", ACCELERATE)
_go_on = _find("torch:_C._dynamo.eval_frame._FrameAction.DEFAULT", ACCELERATE)
compiler_callback = _find("torch:_C._dynamo.eval_frame.get_eval_frame_callback", ACCELERATE)
push_function_mode = _find("torch:_C._push_on_torch_function_stack", ACCELERATE)
pop_function_mode = _find("torch:_C._pop_torch_function_stack", ACCELERATE)
keeps_graph = _find("torch:_C._autograd._get_current_graph_task_keep_graph", ACCELERATE)
backward_pass_id = _find("torch:_C._current_graph_task_id", ACCELERATE)

# A dispatch key above autograd's that torch gives to no tensor of its own.
SPARE_DISPATCH_KEY = "TESTING_ONLY_GenericWrapper"
# The attribute that `Module.compile` sets, and that `Module.__call__` runs unless it is None.
COMPILED_CALL = "_compiled_call_impl"
# What `nn.Parameter` sets on a tensor of a subclass, in place of changing its class.
PARAMETER_FLAG = "_is_param"


def never_compile(*functions: Any) -> None:
    """Or `torch.compile` would take them up after a graph break. This does not import it."""
    for function in functions:
        _set_strategy(function.__code__, _strategy(_skip, _skip))


@functools.cache
def answer_module_calls(descriptor: Any) -> None:
    """From now on, the descriptor gives every module's `COMPILED_CALL`."""
    if ACCELERATE in _missing:
        usable(ACCELERATE)  # which warns
        return
    # What it calls may still be compiled, or it could not tell whether the compiler is on.
    _set_strategy(type(descriptor).__get__.__code__, _strategy(_skip, _go_on))
    setattr(torch.nn.Module, COMPILED_CALL, descriptor)


def call_module(module: Any, /, *args: Any, **kwargs: Any) -> Any:
    """Its hooks and its `forward`."""
    return module._call_impl(*args, **kwargs)


@functools.cache
def check_legacy_types_by(stand_in: Callable[[Any], Any]) -> None:
    """From now on, `isinstance(x, torch.FloatTensor)` and its like look at `stand_in(x)`.

    Their metaclass is written in C, and takes no `setattr`.
    """
    metaclass = type(torch.FloatTensor)
    methods, check = gc.get_referents(vars(metaclass))[0], metaclass.__instancecheck__
    methods["__instancecheck__"] = lambda kind, value: check(kind, stand_in(value))
    ctypes.pythonapi.PyType_Modified(ctypes.py_object(metaclass))


def is_float_in_tensor(placeholder: Any) -> bool:
    """Whether that input of Dynamo's graph is a varying float, which it passes as a new tensor."""
    return getattr(placeholder.meta.get("grapharg"), "pass_arg_as_tensor", False)


def break_graph() -> None:
    """Only while `torch.compile` traces, and so has been imported."""
    torch._dynamo.graph_break()


def version_of(tensor: torch.Tensor) -> int:
    """It counts the writes in place."""
    return tensor._version


def state_of(module: Any, but: tuple[type, ...]) -> list[torch.Tensor]:
    """Its parameters and buffers, without those that such parts hold. `parameters()` is slower."""
    parts, seen, found = [module], {id(None)}, list[Any]()
    for part in parts:
        if id(part) not in seen:
            seen.add(id(part))
            parts += part._modules.values()
            if not isinstance(part, but):
                found += *part._parameters.values(), *part._buffers.values()
    return [x for x in found if x is not None]


def is_wrapper(module: Any) -> bool:
    """Whether `torch.compile` has made it of another module."""
    return "_orig_mod" in module.__dict__.get("_modules", ())


def uncompiled(module: Any) -> Any:
    return module._modules["_orig_mod"] if is_wrapper(module) else module


def is_forced_eager() -> bool:
    stance = getattr(sys.modules.get("torch._dynamo.eval_frame"), "_stance", None)
    return getattr(stance, "stance", None) == "force_eager"


def compiled_call() -> Any:
    """Of the compiled code that is running: an object that stands for its `torch.compile`, the
    module if it is one's call or method, and the user's arguments and keywords.

    Dynamo tells a backend none of these, so they are read from the frame of its wrapper.
    """
    frame: Any = sys._getframe()
    while frame is not None and frame.f_code.co_name != "compile_wrapper":
        frame = frame.f_back
    names = {} if frame is None else frame.f_locals
    if not names.keys() >= {"self", "fn", "args", "kwargs"}:
        return None
    inner = getattr(names["fn"], "__wrapped__", names["fn"])  # as torch's own modules are
    owners = inner, getattr(names["fn"], "__self__", None), getattr(inner, "__self__", None)
    modules = [x for x in owners if isinstance(x, torch.nn.Module)]
    return names["self"], modules[0] if modules else None, names["args"], names["kwargs"]


def attributes_that_fx_copies(module: Any) -> dict[str, Any]:
    """A deep copy of a `GraphModule` loses all others. Any other module gives a dict to discard."""
    if not isinstance(module, torch.fx.GraphModule):
        return {}
    return vars(module).setdefault("meta", {}).setdefault("_user_preserved_attributes", {})


def has_old_backward_hooks(modules: Any) -> bool:
    """Those of `register_backward_hook`, which see the inputs of torch's own nodes."""
    hooked = (m._backward_hooks and not m._is_full_backward_hook for m in modules)
    return bool(_global_backward_hooks) or any(hooked)


def backend_of(context: Any) -> tuple[Any, dict[str, Any]]:
    """The name and the options, of what `compiled_call` gives for a `torch.compile`."""
    backend: Any = getattr(context, "callback", None)
    while hasattr(backend, "_torchdynamo_orig_backend"):
        backend = backend._torchdynamo_orig_backend
    options = getattr(backend, "kwargs", {}).get("options", {})
    return getattr(backend, "compiler_name", None), options


def compilation_of(module: Any) -> tuple[Any, Any, dict[str, Any]]:
    """Of a module that is compiled, in place or by its wrapper: the object that `compiled_call`
    gives for its `torch.compile`, the backend's name and the options. Otherwise two Nones and {}.
    """
    own = vars(module)
    context, call = own.get("dynamo_ctx"), own.get(COMPILED_CALL)
    if isinstance(call, types.FunctionType):
        context = inspect.getclosurevars(call).nonlocals.get("self")
    return context, *backend_of(context)


@contextlib.contextmanager
def without_compiled_calls(model: Any) -> Iterator[None]:
    """The model and its parts call their own code, even where they have been compiled."""
    with contextlib.ExitStack() as stack:
        for module in model.modules():
            own, inner = vars(module), uncompiled(module)
            if own.get(COMPILED_CALL) is not None:
                stack.callback(own.__setitem__, COMPILED_CALL, own.pop(COMPILED_CALL))
            if inner is not module and "forward" in own:
                stack.callback(own.__setitem__, "forward", own["forward"])
                own["forward"] = inner
        yield


@contextlib.contextmanager
def without_seen_sizes() -> Iterator[None]:
    """Dynamo makes a size dynamic once it has seen two. It forgets those that it sees in here, and
    meanwhile knows of no others.
    """
    state = vars(importlib.import_module("torch._dynamo.pgo"))
    seen = state.get("_CODE_STATE")
    try:
        state["_CODE_STATE"] = None
        yield
    finally:
        state["_CODE_STATE"] = seen
