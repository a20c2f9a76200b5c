"""Runs an `nn.Sequential` without gradients, in far less Python than its own `forward` takes.

Nobody sees the maps between layers that have no hooks. So those go from rule to rule, and only the
last becomes a tensor. Any other part is called as usual.
"""

import weakref
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import has_torch_function_unary

from ... import internals
from ...internals import FORWARD_HOOKS, FORWARD_PRE_HOOKS
from .. import costs, ledger
from ..ids import Dense
from ..maps import Map
from ..products import Convolution
from ..rules import RULES, Rule
from ..rules.stages import activation, fixed_norm
from . import hollow
from .layers import KINDS, OVERRIDES, SEQUENCE, Kind
from .passes import BAD_ARGUMENTS, SIMPLE_TYPES, Pass, obstacle
from .tensor import PaletteTensor

_PLAIN = torch.empty(0, device="cpu")  # which has a torch function only under a mode
_FUNCTIONAL = vars(F)
_REFUSALS = Dense, *BAD_ARGUMENTS

Step = tuple[nn.Module, Kind]


def is_unwatched() -> bool:
    """Whether nothing on this thread would notice that a layer is not called."""
    if torch.is_grad_enabled() or internals.has_global_forward_hooks():
        return False
    return not (has_torch_function_unary(_PLAIN) or obstacle())


def is_sequence(module: nn.Module) -> bool:
    return SEQUENCE.methods_of(type(module)) == SEQUENCE.methods


class Run:
    """One call of a sequence."""

    __slots__ = ("_entrance", "_is_unwatched", "_loan", "_pass", "_steps", "_takes_stages", "_x")

    def __init__(self, current: Pass, entrance: Any, x: Any) -> None:
        """`entrance` is the class of the methods that `accelerate` has set."""
        self._pass, self._entrance, self._x = current, entrance, x
        self._is_unwatched: bool | None = True  # None if the user's code has run since
        self._steps: list[Step] = []  # that are yet to be taken
        # The `Convolution` whose weight may still be on loan. Earlier ones have run, as each reads
        # the table before it.
        self._loan: Callable[[], Any] = _no_loan
        self._takes_stages = False  # whether `x` is that kernel's own map

    def result_of(self, sequence: nn.Module) -> Any:
        self._through(sequence)
        return self._result()

    def _through(self, sequence: nn.Module) -> None:
        for part in internals.parts_by_name(sequence).values():
            kind = KINDS.get(type(part)) or (isinstance(part, nn.Sequential) and SEQUENCE)
            if not kind:
                self._x, self._is_unwatched = part(self._result()), None
            elif not self._is_bare(part, kind):
                self._call(part, self._result(), kind is not SEQUENCE)
                self._is_unwatched = None
            elif kind is SEQUENCE:
                self._through(part)
            else:
                self._steps.append((part, kind))

    def _is_bare(self, part: nn.Module, kind: Kind) -> bool:
        """Whether calling it would run torch's own `forward`, and nothing else."""
        if self._is_unwatched is None:
            self._is_unwatched = is_unwatched()
        own = part.__dict__
        if own.get(FORWARD_HOOKS, True) or own.get(FORWARD_PRE_HOOKS, True):
            return False
        method: Any = own.get("forward")
        return (
            self._is_unwatched
            and kind.methods_of(type(part)) == kind.methods
            and own.keys().isdisjoint(OVERRIDES)
            and (
                method is None
                or (type(method) is self._entrance and method.stands_for(part, self._pass))
            )
        )

    def _result(self) -> Any:
        """Takes the steps that are left, and gives their result up to the user's code."""
        for layer, kind in self._steps:
            own = layer.__dict__
            try:
                call = kind.call_of(own) if _FUNCTIONAL[kind.name] is kind.function else None
            except (KeyError, TypeError):  # such as a weight that is no parameter
                call = None
            if call is None or not self._directly(own.get("forward"), kind.function, *call):
                self._call(layer, self._as_tensor(), True)
        self._steps.clear()
        return self._as_tensor()

    def _call(self, part: nn.Module, x: Any, is_layer: bool) -> None:
        """A layer counts as if it went directly, so that a pass chooses alike under `report`."""
        balance = self._pass.balance
        steps, self._x = balance.steps, part(x)
        if is_layer:
            balance.steps = min(balance.steps, steps + costs.STEP_IN_A_SEQUENCE)

    def _as_tensor(self) -> Any:
        x, self._x = self._x, None
        if type(x) is not Map:
            return x
        waiting, self._loan, self._takes_stages = self._loan(), _no_loan, False
        if waiting is not None and not waiting.end_loan():
            _ = x.palette.table
        return self._pass.adopt(hollow.like(x.layout), x, None)

    def _directly(self, entrance: Any, func: Any, args: Any, writes: bool) -> bool:
        """False if the layer has to be called after all."""
        x = self._x
        if type(x) is Tensor:
            if x.dim() != 4:
                return False
            if entrance is None or (
                self._pass.balance.has_given_up and x.numel() < entrance.worth_a_look
            ):
                self._x = func(x, *args, True) if writes else func(x, *args)
                return True
        rule = RULES.get(func)
        if rule is None or ledger.listeners or not SIMPLE_TYPES.issuperset(map(type, args)):
            return False
        try:
            if type(x) is not Map:
                if writes:
                    return False
                with internals.without_subclasses():
                    self._by_rule(rule, func, self._first_operand(rule.enters), args, writes)
            elif not self._takes_stages or rule.enters or func is F.max_pool2d:
                self._by_rule(rule, func, x, args, writes)
            elif func is F.batch_norm:
                self._loan().stages.append(fixed_norm(x.palette, args[:4], args[-1]))
            else:
                palette = x.palette
                self._loan().stages.append(activation(func, palette.dtype, palette.channels, *args))
        except _REFUSALS:
            return False
        if not rule.enters:
            self._pass.balance.steps += costs.STEP_IN_A_SEQUENCE
        return True

    def _by_rule(self, rule: Rule, func: Any, x: Any, args: Any, writes: bool) -> None:
        self._takes_stages = False
        if not rule.enters:
            self._x = rule.apply(func, x, *args, **{"inplace": True} if writes else {})
            return
        balance, visit = self._pass.balance, self._pass.memory and self._pass.visit()
        if balance.has_given_up or not balance.has_started:
            self._pass.admit(func, (x, *args), x)
        self._x = result = rule.apply(func, x, *args, visit=visit, on_loan=self._note_loan)
        balance.steps += 1
        balance.note(result.palette, args[0], args[-1])

    def _first_operand(self, convolves: bool) -> Map | Tensor:
        """Raises `Dense` if this is not the usual case."""
        current, x = self._pass, self._x
        if type(x) is PaletteTensor and x._boxconv.kind is None:
            x = current.operand(x, x._boxconv)
        elif type(x) is Tensor and convolves:
            if current.balance.has_given_up:
                current.balance.start_anew()
            if not current.wants(x):
                raise Dense("it is no image")
        else:
            raise Dense("it is of a subclass")
        if x.palette.requires_grad if type(x) is Map else not convolves:
            raise Dense("it meets no map, or one with a history")
        return x

    def _note_loan(self, kernel: Convolution) -> None:
        self._loan = weakref.ref(kernel)
        # With an axis of one, a norm or an activation may give other strides than it gets.
        _, height, width = kernel.given.ids.shape
        self._takes_stages = height > 1 and width > 1 and kernel.weight.shape[0] > 1


def _no_loan() -> None:
    return None
