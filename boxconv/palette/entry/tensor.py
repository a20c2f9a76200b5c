"""The tensor that the user's code holds during a pass, and how it becomes a plain one again."""

import weakref
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from ... import internals
from .. import costs
from ..graph import Node, nobody
from . import placeholders, subclasses
from .unwatched import run_unwatched

STATE = "_boxconv"  # the tensor's attribute
PLAIN_TYPES = (Tensor, torch.nn.Parameter)


@dataclass(eq=False)
class State:
    """What a `LazyTensor` knows besides its shape. Only this folder writes it."""

    owner: Any  # the pass
    kind: Tensor | None  # an example of the subclass that it would have been
    node: Any  # of a placeholder. A tensor without one has its pixels.
    layout: Any
    is_inference: bool  # whether it was made in inference mode
    family: "Family | None" = None
    history: Tensor | None = None  # see `gradients`
    bypassed: bool = False  # whether a gradient can reach its table without passing it

    def rewrite(self, node: Node) -> None:
        """After an operation in place."""
        self.node, self.family, self.history, self.bypassed = node, None, None, False
        node.holder = weakref.ref(self)


class Family:
    """A placeholder and its views, which get their memory together."""

    def __init__(self, base: Tensor) -> None:
        state = vars(base)[STATE]
        self.node, self.layout, self.bypassed = state.node, state.layout, state.bypassed
        self.node.holder = weakref.ref(self)
        self.offset = base.storage_offset()  # which a view keeps after it was written to
        self.members = [weakref.ref(base)]
        self.is_leaving = False  # whether it is being expanded, or has been
        self.pixels: Tensor | None = None

    def living(self) -> list[Tensor]:
        return [x for reference in self.members if (x := reference()) is not None]

    def leave(self) -> None:
        """All members get their pixels from the base's, so the views' own nodes need not run."""
        self.is_leaving = True
        for tensor in self.living():
            state = vars(tensor).get(STATE)
            if state is not None and state.node not in (None, self.node):
                state.node.holder = nobody


def _describing(name: str) -> Any:
    """Shapes are asked for all the time, and `__torch_function__` is a long way round."""
    member = getattr(Tensor, name)
    function = member if callable(member) else member.__get__

    def describe(self: Tensor, *args: Any, **kwargs: Any) -> Any:
        with internals.without_subclasses():
            return function(self, *args, **kwargs)

    return describe if callable(member) else property(describe)


class LazyTensor(Tensor):
    """Hands each torch function to its pass. An ordinary tensor gets this class for a while."""

    _boxconv: State

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if is_dynamo_compiling():
            internals.break_graph()
        kwargs = kwargs or {}
        is_first = args and type(args[0]) is LazyTensor
        for tensor in args[:1] if is_first else tensors_in(args, kwargs):
            # Another thread may make a tensor plain at any moment, as its pass ends.
            if (state := vars(tensor).get(STATE)) is not None:
                return state.owner.call(func, args, kwargs)
        with internals.without_subclasses():  # in some other container; `intercept` will see them
            return func(*args, **kwargs)

    @classmethod
    def __torch_dispatch__(cls, *_: Any) -> Any:
        """Never called. `torch.compile` does not try to look into a class that has it."""
        raise NotImplementedError

    def as_subclass(self, cls: Any) -> Any:  # which never asks `__torch_function__`
        return Tensor.as_subclass(make_plain(self), cls)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == internals.PARAMETER_FLAG:  # which `nn.Parameter` sets on a subclass's tensor
            make_plain(self).__class__ = torch.nn.Parameter
        else:
            super().__setattr__(name, value)

    def __getattr__(self, name: str) -> Any:
        state = vars(self).get(STATE)
        if state is None or state.kind is None:
            raise AttributeError(f"'Tensor' object has no attribute {name!r}")
        return getattr(make_plain(self), name)

    def _class_without_us(self) -> type:
        """For `isinstance(x, MetaTensor)`, which asks this once the type itself has not matched."""
        state = vars(self).get(STATE)
        return type(self if state is None or state.kind is None else state.kind)

    __class__ = property(_class_without_us, vars(object)["__class__"].__set__)
    shape, dtype, device, ndim = map(_describing, ("shape", "dtype", "device", "ndim"))
    size, dim = map(_describing, ("size", "dim"))


_PROPERTIES = """layout requires_grad is_leaf is_cpu is_cuda is_meta is_mps is_xpu is_nested
    is_sparse is_quantized is_mkldnn itemsize nbytes shape dtype device ndim"""
_METHODS = """size dim ndimension numel nelement stride storage_offset is_contiguous element_size
    is_floating_point is_complex get_device is_inference __len__"""
DESCRIBING = frozenset(
    [getattr(Tensor, name).__get__ for name in _PROPERTIES.split()]
    + [getattr(Tensor, name) for name in _METHODS.split()]
    + [torch.numel, torch.is_floating_point, torch.is_complex]
)


def tensors_in(args: Iterable[Any], kwargs: dict[str, Any]) -> list[Tensor]:
    """In the order of the arguments, and of their lists and tuples."""
    tensors: list[Tensor] = []
    for value in (*args, *kwargs.values()):
        if isinstance(value, Tensor):
            tensors.append(value)
        elif isinstance(value, list | tuple):
            tensors += tensors_in(value, {})
    return tensors


def is_compressed(value: Any) -> bool:
    return type(value) is LazyTensor and value._boxconv.node is not None


def is_image(x: Tensor) -> bool:
    if x.is_nested or x.dim() != 4 or not x.is_cpu or x.layout != torch.strided:
        return False
    return x.shape[2] * x.shape[3] >= costs.SMALLEST_IMAGE and not x.is_quantized


def _pixels(node: Node, layout: Tensor, inference: bool) -> Tensor:
    if inference != torch.is_inference_mode_enabled():
        with internals.inference_mode(inference):
            return _pixels(node, layout, inference)
    ids, table = node.palette
    is_laid_out = layout is node.op.layout and ids.numbers is None and table.is_contiguous()
    if node.is_private and is_laid_out and table.is_inference() == inference:
        return table.as_strided(layout.shape, layout.stride())
    return node.palette.expanded(layout, node.op.channel_axis)


def _fill(tensor: Tensor, state: State) -> None:
    family, recorder = state.family, state.owner.recorder
    source = family or state
    pixels = None if family is None else family.pixels
    if pixels is None:
        expand = partial(_pixels, layout=source.layout, inference=tensor.is_inference())
        pixels = recorder.do(expand, source.node)
    if family is not None:
        family.pixels, offset = pixels, tensor.storage_offset() - family.offset
        pixels = recorder.do(Tensor.as_strided, pixels, tensor.shape, tensor.stride(), offset)
    recorder.fill(tensor, pixels)
    if source.bypassed and tensor.requires_grad:
        state.owner.exposed.add(tensor)
    state.node = state.family = state.history = None


def expand(tensor: Tensor, state: State) -> None:
    """Gives it its pixels, and its base and its views too."""
    recorder = state.owner.recorder
    with recorder.lock, placeholders.unintercepted():
        if state.family is not None:
            state.family.leave()
        recorder.flush()
        recorder.has_expanded = True
        recorder.workload.copies += (state.family or state).layout.numel()
        for member in state.family.living() if state.family else [tensor]:
            if is_compressed(member):
                run_unwatched(_fill, member, vars(member)[STATE])


def make_plain(tensor: Tensor) -> Tensor:
    """Makes it what it would have been without us, and gives it."""
    if (state := vars(tensor).get(STATE)) is None:
        return tensor
    with state.owner.recorder.lock:
        if STATE in vars(tensor):  # or another thread came first
            if state.node is not None:
                expand(tensor, state)
            object.__setattr__(tensor, "__class__", Tensor)
            del vars(tensor)[STATE]
            if state.kind is not None:
                subclasses.dress(tensor, state.kind)
    return tensor


def make_all_plain(args: Iterable[Any], kwargs: dict[str, Any]) -> None:
    for tensor in tensors_in(args, kwargs):
        make_plain(tensor)


def _before_operator(operator: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """For callers that never ask `__torch_function__`: TorchScript, extensions, `.data = x`."""
    make_all_plain(args, kwargs)
    with internals.without_subclasses():
        return operator(*args, **kwargs)


def _as_its_type(value: Any) -> Any:
    """For `isinstance(x, torch.FloatTensor)`, which goes by the key that a placeholder hides."""
    return torch.empty(0, dtype=value.dtype, device="cpu") if is_compressed(value) else value


def prepare_torch() -> None:
    placeholders.intercept(_before_operator)
    internals.check_legacy_types_by(_as_its_type)
    internals.never_compile(LazyTensor.__torch_function__, make_plain, _before_operator)
    internals.never_compile(LazyTensor.__getattr__, LazyTensor.size)
