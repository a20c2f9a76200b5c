"""A pass: one outermost call of an accelerated model, in which torch functions go by rule or dense.

A pass is open while its body, a generator, runs. Python itself keeps track of that, so nothing has
to be undone, whatever ends it.
"""

import inspect
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ... import internals
from ...layer.dispatch.modes import needs_gradient
from .. import costs, ledger, pool
from ..ids import Dense
from ..maps import Map
from ..memory.store import Memory
from ..memory.visits import Visit
from ..rules import RULES, TEMPLATES, Rule, rule_for
from . import accounts, gradients, hollow, subclasses, views
from .balance import Balance
from .calls import Call
from .tensor import (
    DESCRIBING,
    STATE,
    PaletteTensor,
    State,
    make_plain,
    tensors_in,
)

# What a rule raises if torch would refuse the arguments too, or if only torch takes them.
BAD_ARGUMENTS = (RuntimeError, TypeError, ValueError, LookupError, ArithmeticError, BufferError)
_PLAIN_TYPES = (Tensor, torch.nn.Parameter)
SIMPLE_TYPES = frozenset([*_PLAIN_TYPES, int, float, bool, str, tuple, type(None)])
_TENSORS = frozenset([Tensor, PaletteTensor])
_GRAD_FN = inspect.getattr_static(Tensor, "grad_fn").__get__


def obstacle() -> str | None:
    """Why torch has to see each operation on this thread, as it stands."""
    if torch.is_autocast_enabled("cpu"):
        return "autocast is on"
    if internals.count_dispatch_modes() or internals.is_transformed() or internals.is_tracing():
        return "it is inside a tracer or a transform"
    if not (internals.is_forward_ad_enabled() or torch.is_inference_mode_enabled()):
        return "it is inside an autograd.Function"
    return None


def current() -> "Pass | None":
    found: Pass | None = thread.latest
    while found is not None and not found.is_open:
        found = found.outer
    return found


def densely(call: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Accelerated models inside run as plain ones."""
    return Pass(dense=True).run(lambda: call(*args, **kwargs))


class Pass:
    def __init__(
        self, module: nn.Module | None = None, dense: bool = False, modules: int = 0
    ) -> None:
        self.dense, self._module = dense, module
        self.memory: Memory | None = None  # of the module that is running
        self._visits: dict[Memory, Visit] = {}
        self._learns: bool | None = None
        self.outer: Pass | None = None
        self.body: Any = (_ for _ in ())
        self.balance = Balance(modules)
        self.exposed = gradients.Exposed()
        self.expanding = threading.RLock()  # a model may hand a map to another thread
        self._tensors: list[weakref.ref[Tensor]] = []
        self._room = 1024
        self._saving_hooks = None if dense else internals.saving_hooks(True)

    @property
    def is_open(self) -> bool:
        return self.body.gi_running

    def run(self, call: Callable[[], Any]) -> Any:
        outcome: list[Any] = []

        def body() -> Iterator[None]:
            try:
                outcome.extend((call(), None))
            except StopIteration as stop:  # which a generator would turn into another error
                outcome.extend((None, stop))
            yield

        grad_was_enabled, self.outer, self.body = torch.is_grad_enabled(), current(), body()
        try:
            thread.latest = self
            next(self.body)
            self.body.close()
            if outcome[1] is not None:
                raise outcome.pop()
            self._make_the_rest_plain()
        except KeyboardInterrupt:  # which may strike between a `no_grad` of ours and its end
            torch.set_grad_enabled(grad_was_enabled)
            raise
        finally:
            thread.latest = self.outer or _Thread.latest
            pool.forget_all_blocks()
            self._module = self.memory = None  # a graph that autograd keeps may hold the pass
            while self._visits:
                self._visits.popitem()[1].end()
        return outcome[0]

    def _make_the_rest_plain(self) -> None:
        for reference in self._tensors:  # the outputs, and what the model or a hook has kept
            if (tensor := reference()) is not None:
                make_plain(tensor)
                self.exposed.outlived_the_pass |= tensor in self.exposed
        self._tensors.clear()

    def is_in_checkpoint(self) -> bool:
        """What runs there is repeated after this pass, and must then save the same tensors."""
        learning = not self.dense and torch.is_grad_enabled()
        return learning and internals.saving_hooks(True) != self._saving_hooks

    def adopt(self, tensor: Tensor, map: Map | None, kind: Tensor | None) -> Tensor:
        if len(self._tensors) > self._room:  # a method may hold a whole training loop
            self._tensors = [reference for reference in self._tensors if reference() is not None]
            self._room = 2 * len(self._tensors) + 1024
        self._tensors.append(weakref.ref(tensor))
        tensor._boxconv = State(self, map, kind)  # type: ignore[attr-defined]
        tensor.__class__ = PaletteTensor
        return tensor

    def wants(self, value: Any) -> bool:
        """Whether it is a plain tensor whose convolution may gain."""
        if type(value) is PaletteTensor or self.dense or not isinstance(value, Tensor):
            return False
        if self.balance.has_given_up and value.numel() < costs.LARGE_MAP:
            return False
        return _is_image(value) and not needs_gradient(value)

    def alias(self, value: Any) -> Any:
        """In place of a caller's tensor, one whose convolution this pass will see."""
        if not self.wants(value) or obstacle():
            return value
        if type(value) not in _PLAIN_TYPES and not subclasses.only_carries_metadata(value):
            return value
        alias = Tensor.as_subclass(value, Tensor)
        vars(alias).update(vars(value))
        plain = type(value) in _PLAIN_TYPES
        self.adopt(alias, None, None if plain else subclasses.kind_of_results(value))
        vars(alias)[STATE].original = value
        return alias

    def call(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        rule = RULES.get(func)
        if rule is None:
            if func in DESCRIBING:
                with internals.without_subclasses():
                    return func(*args, **kwargs)
            rule = rule_for(func)
        if (
            func in TEMPLATES
            and (place := TEMPLATES[func]) < len(args)
            and type(args[place]) is PaletteTensor
        ):
            # It lends only its shape and dtype, so it is neither expanded nor part of the graph.
            template = torch.empty((), dtype=args[place].dtype, device="cpu")
            args = *args[:place], template.expand(args[place].shape), *args[place + 1 :]
            return func(*args, **kwargs)
        if ledger.listeners and self.is_open and self._module is not None:
            return accounts.logged(self._step, rule, func, args, kwargs)
        return self._step(rule, func, args, kwargs)[0]

    def _step(self, rule: Rule | None, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """The result, and why torch gave it if it did."""
        self.balance.steps += 1
        reason = "there is no rule for it"
        if rule is not None:
            try:
                with internals.without_subclasses():
                    return self._by_rule(rule, func, args, kwargs), None
            except Dense as refusal:
                reason = refusal.args[0]
        return self._by_torch(Call(func, args, kwargs)), reason

    def _by_torch(self, call: Call) -> Any:
        tensors, ours, originals = tensors_in(call.args, call.kwargs), [], {}
        for tensor in tensors:
            state = vars(tensor).get(STATE)
            if state is not None and state.original is not None:
                originals[id(tensor)] = state.original
            elif state is not None:
                self.balance.steps += costs.STEPS_TO_EXPAND * (state.map is not None)
                ours.append(make_plain(tensor))
        if originals:
            call = call.replacing(lambda x: originals.get(id(x), x))
        if call.func == _GRAD_FN and tensors[0] in self.exposed:
            self.exposed.node_was_seen = True
        result = call.completed().run()
        if self.is_open:
            given = {*map(id, tensors), *map(id, originals.values())}
            results = result if type(result) in (tuple, list) else (result,)
            fresh = [x for x in results if type(x) is Tensor and id(x) not in given]
            self._follow(ours + [x for x in fresh if _is_image(x) and not x.requires_grad])
        return result

    def _follow(self, tensors: list[Tensor]) -> None:
        """Keeps an eye on dense maps, as a later convolution may compress them again."""
        is_futile = self.balance.has_given_up or self.balance.steps > costs.LONGEST_WATCH
        if tensors and not (is_futile or obstacle() or self.is_in_checkpoint()):
            for tensor in tensors:
                if type(tensor) is Tensor:
                    self.adopt(tensor, None, None)

    def operand(self, tensor: Tensor, state: State | None) -> Map | Tensor:
        if state is not None:
            if state.owner is not self:
                raise Dense("a map belongs to another pass")
            if state.map is None:
                tensor = tensor if state.original is None else state.original
            elif state.family is not None and state.family.pixels is not None:
                raise Dense("a map was expanded already")
            elif tensor.is_inference() != torch.is_inference_mode_enabled():
                raise Dense("inference mode began or ended after a map was made")
            else:
                return state.map
        elif type(tensor) not in _PLAIN_TYPES:
            raise Dense(f"an operand is a {type(tensor).__name__}")
        if not tensor.is_cpu or tensor.is_nested or tensor.layout != torch.strided:
            raise Dense("an operand is sparse, or not on the CPU")
        if tensor.requires_grad and 0 in tensor.stride() and tensor.is_leaf:
            raise Dense("an expanded leaf needs a gradient for each of its copies")
        return tensor

    def _by_rule(self, rule: Rule, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        learning = torch.is_grad_enabled()
        if reason := obstacle():
            raise Dense(reason)
        if not self.body.gi_running or (learning and self.is_in_checkpoint()):
            raise Dense("it is in a checkpoint, or the pass has ended")
        leads = bool(args) and type(args[0]) is PaletteTensor
        others = map(type, (*args[1:], *kwargs.values()))
        if leads and not learning and SIMPLE_TYPES.issuperset(others) and "out" not in kwargs:
            # The usual step. Rules look at the plain operands that they use.
            tensors, first = args[:1], args[0]._boxconv
            kind, operands = first.kind, [self.operand(args[0], first)]
            own_args: Sequence[Any] = (operands[0], *args[1:])
            own_kwargs = kwargs
        elif rule.joins and len(args) == 2 and not kwargs and _TENSORS.issuperset(map(type, args)):
            # A residual sum or a gate.
            tensors, first, second = args, vars(args[0]).get(STATE), vars(args[1]).get(STATE)
            kind = first and first.kind
            kind = second and second.kind if kind is None else kind
            operands = [self.operand(args[0], first), self.operand(args[1], second)]
            own_args, own_kwargs = operands, kwargs
        else:
            tensors = tensors_in(args, kwargs)
            states = [vars(tensor).get(STATE) for tensor in tensors]
            operands, first = list(map(self.operand, tensors, states)), states[0]
            kind = next((s.kind for s in states if s is not None and s.kind is not None), None)
            if kwargs.get("out") is not None or not (
                rule.joins or Map not in map(type, operands[1:])
            ):
                raise Dense("it writes to `out`, or an operand other than the input is compressed")
            _, own_args, own_kwargs = Call(func, args, kwargs).on(operands)
        if rule.enters:
            self.admit(func, own_args, operands[0])
            if self.memory is not None:
                own_kwargs = own_kwargs | {"visit": self.visit()}
        elif len(operands) > 1:
            if Map not in map(type, operands):
                raise Dense("it meets no map")
            self.balance.note_operands(operands)
        elif type(operands[0]) is not Map:
            raise Dense("it meets no map")
        writes = rule.writes or ("inplace" in kwargs and kwargs["inplace"])
        if writes or rule.views:
            views.check_aliasing(tensors[0], first if leads else None, writes)
        try:
            result = rule.apply(func, *own_args, **own_kwargs)
        except BAD_ARGUMENTS as error:
            raise Dense(f"the rule does not take these arguments: {error}") from None
        if rule.enters and len(args) > 1:
            groups = args[6] if func is torch.conv2d and len(args) > 6 else 1
            self.balance.note(result.palette, args[1], groups)
        if rule.views:
            return views.take(Call(func, args, kwargs), tensors[0], first, result)
        if result is operands[0]:
            return tensors[0]

        is_map, output = type(result) is Map, None
        if is_map and not result.palette.channels:
            raise Dense("the result is empty")
        if learning and (result.palette if is_map else result).requires_grad:
            repeat = gradients.repeater(rule.repeat, Call(func, args, kwargs), writes)
            output = gradients.record(self.exposed, repeat, tensors, result, writes)
        elif is_map and result.palette.requires_grad:  # an operand's own table, under `no_grad`
            result = result._replace(palette=result.palette.detached())
        if not is_map:
            output = result if output is None else output
            if kind is not None:
                subclasses.dress(output, kind)
            return output
        if writes:
            first.map, first.family, first.history, first.bypassed = result, None, None, False
            return tensors[0]
        output = self.adopt(hollow.like(result.layout) if output is None else output, result, kind)
        if rule.empty_results:
            return output, *(result.layout.new_empty(0, device="cpu"),) * rule.empty_results
        return output

    def admit(self, func: Any, args: Any, input: Map | Tensor) -> None:
        """Raises `Dense` if a convolution is too light to be ours."""
        balance = self.balance
        if balance.has_given_up:
            balance.take_up_again(input)
        elif not balance.has_started:
            balance.has_started = True
            if (
                func is torch.conv2d
                and args
                and self.memory is None
                and not torch.is_grad_enabled()
            ):
                balance.check_start(*args)

    def visit(self) -> Visit | None:
        """A pass that needs gradients runs as it would without a memory."""
        memory, module = self.memory, self._module
        if memory is None or module is None:
            return None
        if torch.is_grad_enabled():
            if self._learns is None:
                self._learns = any(parameter.requires_grad for parameter in module.parameters())
            if self._learns:
                return None
        return self._visits.get(memory) or self._visits.setdefault(memory, Visit(memory))


class _Thread(threading.local):
    latest = Pass(dense=True)  # the last that began. It may have ended.


thread = _Thread()


def _is_image(x: Tensor) -> bool:
    if x.is_nested or x.dim() != 4 or not x.is_cpu or x.layout != torch.strided:
        return False
    return x.shape[2] * x.shape[3] >= costs.SMALLEST_IMAGE and not x.is_quantized
