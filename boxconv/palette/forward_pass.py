"""One call of an accelerated model: every torch function comes here, and goes by rule or dense."""

import contextlib
import sys
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode, _get_current_function_mode_stack
from torch.utils._device import DeviceContext

from .. import core
from ..layer.dispatch.modes import is_transformed, needs_gradient
from . import glance, gradients, maps
from .maps import Map, PaletteTensor
from .palette import Dense
from .rules import ENTRIES, RULES, TEMPLATES, Rule
from .rules.convolution import may_enter

_OWN_TYPES = (Tensor, nn.Parameter, PaletteTensor)
_BAD_ARGUMENTS = (RuntimeError, TypeError, ValueError, LookupError, AttributeError, ArithmeticError)
# torch leaves the value that is assigned out of `types`.
_SETTERS = {vars(torch._C.TensorBase)[name].__set__ for name in ("data", "grad")}
_ALWAYS_SEEN = ENTRIES | _SETTERS
_thread = threading.local()
# Accelerated parts that an accelerated whole checkpoints. Their repetition must be dense too.
_dense_in_checkpoints: weakref.WeakSet[nn.Module] = weakref.WeakSet()


class Step(NamedTuple):
    """An operation that met a compressed map, or could have made one."""

    operation: str
    seconds: float
    ids: Tensor | None  # of a compressed result
    entries: int
    reason: str | None  # why torch did it
    expanded: bool  # whether a compressed map had to be, for that


def _substitute(values: Any, replace: Callable[[Any], Any]) -> list[Any]:
    return [
        replace(value)
        if isinstance(value, Tensor | Map)
        else (tuple if isinstance(value, tuple) else list)(_substitute(value, replace))
        if isinstance(value, list | tuple)
        else value
        for value in values
    ]


class _Call(NamedTuple):
    func: Any
    args: Sequence[Any]
    kwargs: dict[str, Any]

    def replacing(self, replace: Callable[[Any], Any]) -> "_Call":
        """With `replace(operand)` for each tensor or map, in order."""
        args, values = (_substitute(x, replace) for x in (self.args, self.kwargs.values()))
        return _Call(self.func, args, dict(zip(self.kwargs, values, strict=True)))

    def on(self, operands: Sequence[Any]) -> "_Call":
        queue = iter(operands)
        return self.replacing(lambda _: next(queue))

    def run(self) -> Any:
        return self.func(*self.args, **self.kwargs)


def _with_template(args: Sequence[Any], place: int) -> Sequence[Any]:
    """A map that only lends its shape and dtype is neither expanded nor part of the graph."""
    if len(args) <= place or type(args[place]) is not PaletteTensor:
        return args
    return *args[:place], maps.allocate(args[place]._map.layout), *args[place + 1 :]


def _is_picture(kind: type) -> bool:
    """torchvision's `tv_tensors` are convolved as plain tensors, unless told to keep their type."""
    if not kind.__module__.startswith("torchvision.tv_tensors."):
        return False
    support = sys.modules.get("torchvision.tv_tensors._torch_function_helpers")
    return not getattr(support, "_TORCHFUNCTION_SUBCLASS", True)


def _saving_hooks() -> Any:
    return torch._C._autograd._top_saved_tensors_default_hooks(True)


def _is_watched() -> bool:
    return bool(torch._C._len_torch_dispatch_stack() or is_transformed() or torch._C._is_tracing())


class ForwardPass(TorchFunctionMode):
    def __init__(self, log: Callable[[Step], None] | None = None) -> None:
        self.trail, self.log = gradients.Trail(), log
        self._tensors: list[weakref.ref[Tensor]] = []
        self._outer_hooks = _saving_hooks()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if PaletteTensor not in types and func not in _ALWAYS_SEEN:
            return func(*args, **kwargs)
        if torch.compiler.is_compiling() or func in maps.DESCRIBING:
            return func(*args, **kwargs)
        if func is torch.conv2d and not (self.log or PaletteTensor in types or may_enter(*args)):
            return func(*args, **kwargs)
        if func in _SETTERS:
            return maps.call_densely(func, args, kwargs)
        if func in TEMPLATES:
            args = _with_template(args, TEMPLATES[func])
            if PaletteTensor not in map(type, maps.tensors_in((args, *kwargs.values()))):
                return func(*args, **kwargs)
        call, start, reason = _Call(func, args, kwargs), time.perf_counter(), None
        try:
            with torch._C.DisableTorchFunction():
                result = self._by_rule(call, types)
        except Dense as refusal:
            reason = refusal.args[0]
        if reason is not None:
            result = maps.call_densely(*call) if PaletteTensor in types else call.run()
        if self.log:
            self.log(_describe(call, result, time.perf_counter() - start, reason, types))
        return result

    def is_in_checkpoint(self) -> bool:
        return torch.is_grad_enabled() and _saving_hooks() != self._outer_hooks

    def _check_modes(self) -> None:
        if torch.is_autocast_enabled("cpu"):
            raise Dense("autocast is on")
        if _is_watched() or maps.in_custom_function():
            raise Dense("it is inside a tracer, a transform or an autograd.Function")
        if self.is_in_checkpoint():
            raise Dense("it is in a checkpoint, which will be repeated outside this pass")

    def _operand(self, tensor: Tensor) -> Map | Tensor:
        if type(tensor) is PaletteTensor:
            map = tensor._map
            if map.owner is not self or map.root.pixels is not None:
                raise Dense("a map was expanded already")
            if map.layout.is_inference() != torch.is_inference_mode_enabled():
                raise Dense("inference mode began or ended after a map was made")
            return map
        if not tensor.is_cpu or tensor.is_nested:
            raise Dense("an operand is not a plain tensor on the CPU")
        if tensor.layout != torch.strided:
            raise Dense("an operand is sparse")
        if tensor.requires_grad and 0 in tensor.stride() and tensor.is_leaf:
            raise Dense("an expanded leaf needs a gradient for each of its copies")
        return tensor

    def _by_rule(self, original: _Call, types: Sequence[type]) -> Any:
        rule = RULES.get(original.func)
        if rule is None or original.kwargs.get("out") is not None:
            raise Dense("there is no rule for it")
        self._check_modes()
        for kind in types:
            if kind not in _OWN_TYPES and not (original.func in ENTRIES and _is_picture(kind)):
                raise Dense(f"an operand is a {kind.__name__}")
        tensors = list(maps.tensors_in((original.args, *original.kwargs.values())))
        operands = [self._operand(tensor) for tensor in tensors]
        call = original.on(operands)
        writes = rule.writes or bool(call.kwargs.get("inplace"))
        if writes or rule.views:
            _check_aliasing(call.args[0] if call.args else None, writes)
        try:
            result = rule.apply(call.func, *call.args, **call.kwargs)
        except _BAD_ARGUMENTS as error:
            # torch will take these arguments, or refuse them in its own words.
            raise Dense(f"the rule does not take these arguments: {error}") from None
        if rule.views:
            return self._views(call, result)
        if result is operands[0]:
            return tensors[0]
        if isinstance(result, Map) and not result.layout.numel():
            raise Dense("the result is empty")
        output = self._output(rule, call, operands, result, writes)
        if not writes:
            return output
        maps.swap(tensors[0], output)
        result.tensors.append(weakref.ref(tensors[0]))
        return tensors[0]

    def _output(
        self, rule: Rule, call: _Call, operands: list[Any], result: Any, writes: bool
    ) -> Tensor:
        value = result.palette.table if isinstance(result, Map) else result
        twin = None
        if needs_gradient(value):
            twin = gradients.record(self.trail, _repeater(rule, call, writes), operands, result)
        if not isinstance(result, Map):
            return result if twin is None else twin
        if twin is None and value.requires_grad:  # an operand's own table, under `no_grad`
            result.palette = result.palette.with_table(value.detach())
        for operand in operands:
            shares = isinstance(operand, Map) and _memory(operand.palette.table) == _memory(value)
            if shares and not writes:
                operand.owns_table = result.owns_table = False
        return self._adopt(result, maps.allocate(result.layout) if twin is None else twin)

    def _views(self, call: _Call, result: Any) -> Any:
        """torch itself works out their strides, and ties their twins to the base's."""
        base = call.args[0]
        layouts = call.replacing(lambda x: x.layout if x is base else x).run()
        twins = call.replacing(lambda x: x.twin if x is base else x).run()
        single, outputs = isinstance(twins, Tensor), []
        parts = [(result, layouts, twins)] if single else zip(result, layouts, twins, strict=True)
        for (palette, channel_axis), layout, twin in parts:
            view = Map(palette, layout, channel_axis)
            view.base = base.root
            view.owns_table = base.owns_table = False
            outputs.append(self._adopt(view, twin))
        return outputs[0] if single else tuple(outputs)

    def _adopt(self, map: Map, twin: Tensor) -> Tensor:
        map.twin, map.owner = twin, self
        tensor = gradients.stand_in(map)
        self._tensors.append(weakref.ref(tensor))
        return tensor

    def expand_what_is_left(self) -> None:
        """The outputs, in whatever they are held, and maps that the model or a hook has kept."""
        for reference in self._tensors:
            if (tensor := reference()) is not None:
                maps.expand(tensor)
        self._tensors.clear()


maps.never_compiled(ForwardPass.__torch_function__)


def _memory(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


def _check_aliasing(target: Any, writes: bool) -> None:
    if not isinstance(target, Map):
        raise Dense("it writes to a dense tensor, or takes a view of one")
    assert target.twin is not None
    if target.twin.requires_grad and not torch.is_grad_enabled():
        raise Dense("it goes behind autograd's back")
    is_tracked_view = target.base is not None and target.twin.requires_grad  # torch refuses some
    if writes and (is_tracked_view or len(target.live_tensors()) > 1):
        raise Dense("it writes to memory that a view shares")


def _repeater(rule: Rule, call: _Call, writes: bool) -> Callable[[Sequence[Tensor]], Tensor]:
    """Holds no operand: autograd keeps those, and frees them."""
    blank = call.replacing(lambda _: _BLANK)._replace(func=rule.repeat or call.func)

    def repeat(operands: Sequence[Tensor]) -> Tensor:
        return blank.on((operands[0].clone(), *operands[1:]) if writes else operands).run()

    return repeat


_BLANK = torch.empty(0, device="cpu")


def _describe(call: _Call, result: Any, seconds: float, reason: str | None, types: Any) -> Step:
    func = call.func
    name = getattr(func, "__name__", str(func))
    if name in ("__get__", "__set__"):
        name = getattr(func.__self__, "__name__", name)
    first = next(maps.tensors_in([result]), None)
    ids = first._map.palette.ids if type(first) is PaletteTensor else None
    expanded = reason is not None and PaletteTensor in types
    return Step(
        name.strip("_"),
        seconds,
        ids.grid if ids else None,
        ids.count if ids else 0,
        reason,
        expanded,
    )


@contextlib.contextmanager
def no_new_pass() -> Iterator[None]:
    """Accelerated models on this thread run as part of the current pass, or else dense."""
    before, _thread.busy = getattr(_thread, "busy", False), True
    try:
        yield
    finally:
        _thread.busy = before


def _has_old_backward_hooks(model: nn.Module) -> bool:
    """Those of `register_backward_hook` see the inputs of torch's own nodes."""
    hooked = (m._backward_hooks and not m._is_full_backward_hook for m in model.modules())
    return bool(nn.modules.module._global_backward_hooks) or any(hooked)


def run(
    model: nn.Module,
    call: Callable[[], Any],
    log: Callable[[Step], None] | None = None,
    inputs: Sequence[Any] = (),
) -> Any:
    """`call()`, which runs `model` on `inputs`, on compressed maps."""
    if getattr(_thread, "busy", False):
        stack = _get_current_function_mode_stack()
        if any(isinstance(mode, ForwardPass) and mode.is_in_checkpoint() for mode in stack):
            _dense_in_checkpoints.add(model)
        return call()
    if core.load_error:
        core.warn_once(core.load_error)
    elif not _is_watched() and (reason := glance.refusal(model, inputs)):
        start, result = time.perf_counter(), call()
        if log:
            log(Step("forward", time.perf_counter() - start, None, 0, reason, False))
        return result
    with no_new_pass():
        # Another mode may want to see, or to change, the calls that rules would replace.
        others = any(type(mode) is not DeviceContext for mode in _get_current_function_mode_stack())
        if core.load_error or others or _is_watched():
            return call()
        if torch.is_grad_enabled() and _has_old_backward_hooks(model):
            return call()
        if _saving_hooks() and model in _dense_in_checkpoints:
            return call()
        with ForwardPass(log) as forward_pass:
            result = call()
        forward_pass.expand_what_is_left()
        return result
