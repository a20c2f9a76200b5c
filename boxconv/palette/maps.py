"""A compressed map, and the tensor that stands for it in the user's code.

A `PaletteTensor` has a shape but no pixels. Its twin is a plain tensor, also without pixels, which
holds its place in autograd and among its views. To expand the map, the twin is filled and the two
swap identities: the user's object is then a plain tensor, with nothing left to imitate.
"""

import contextlib
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.utils._pytree import tree_leaves, tree_map_only

from .palette import Dense, Palette

_expanding = threading.RLock()  # a model may hand a map to another thread


class Map:
    """What the rules take and give in place of a tensor."""

    def __init__(self, palette: Palette, layout: Tensor, channel_axis: int = 1) -> None:
        self.palette = palette
        self.layout = layout  # a meta tensor
        self.channel_axis = channel_axis  # 3 after a permutation to (N, H, W, C)
        self.owns_table = True  # so that it may be overwritten
        self.parts: list[Palette] = []  # what it was joined from, along the channels
        self.twin: Tensor | None = None
        self.link: Tensor | None = None  # a second handle on the twin's history, which is private
        self.owner: Any = None  # the forward pass
        self.base: Map | None = None  # of a view
        # Only of a base:
        self.tensors: list[weakref.ref[Tensor]] = []  # its own and its views'
        self.pixels: Tensor | None = None  # once it is expanded
        self.shortcut = False  # whether a gradient can reach its table without passing its twin

    @property
    def root(self) -> "Map":
        return self.base or self

    @property
    def planes(self) -> Palette:
        """The palette, for a rule that needs floating-point (N, C, H, W)."""
        if self.channel_axis != 1 or self.layout.dtype not in (torch.float32, torch.float64):
            raise Dense("it takes (N, C, H, W) maps of float32 or float64")
        return self.palette

    def expanded(self) -> Tensor:
        """Fresh pixels, without a history."""
        pixels = allocate(self.layout, self.layout.stride())
        self.palette.expand_into(pixels.movedim(self.channel_axis, 1))
        return pixels

    def live_tensors(self) -> list[Tensor]:
        """The `PaletteTensor`s that share this map's memory."""
        found = (reference() for reference in self.root.tensors)
        return [x for x in found if type(x) is PaletteTensor and x._map.root is self.root]


def allocate(layout: Tensor, strides: tuple[int, ...] = (0, 0, 0, 0)) -> Tensor:
    """By default with room for one value, as a twin is at first."""
    return torch.empty_strided(layout.shape, strides, dtype=layout.dtype, device="cpu")


def in_custom_function() -> bool:
    """Whether this is the forward of an `autograd.Function`, which knows its inputs by identity."""
    return not (torch._C._is_fwd_grad_enabled() or torch.is_inference_mode_enabled())


def tensors_in(values: Any) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from tensors_in(value)


class PaletteTensor(Tensor):
    """The forward pass's rules see it first. Whatever gets past them expands it."""

    _map: Map

    @staticmethod
    def __new__(cls: Any, map: Map) -> "PaletteTensor":
        layout = map.layout
        self = Tensor._make_wrapper_subclass(
            cls, layout.shape, layout.stride(), layout.storage_offset(), dtype=layout.dtype
        )
        torch._C._set_throw_on_mutable_data_ptr(self)
        self._map = map
        return self

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in DESCRIBING:
            with torch._C.DisableTorchFunctionSubclass():
                return func(*args, **kwargs)
        return call_densely(func, args, kwargs)

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        """For callers in C++, such as TorchScript."""
        return _call_on_pixels(func, args, kwargs or {})

    # These two never ask `__torch_function__`.
    def as_subclass(self, cls: Any) -> Any:
        return call_densely(Tensor.as_subclass, (self, cls), {})

    def set_(self, *args: Any, **kwargs: Any) -> Any:
        return call_densely(Tensor.set_, (self, *args), kwargs)


_PROPERTIES = """shape dtype device ndim layout requires_grad is_leaf is_cpu is_cuda is_meta is_mps
    is_xpu is_nested is_sparse is_quantized is_mkldnn itemsize nbytes"""
_METHODS = """size dim ndimension numel nelement stride storage_offset is_contiguous element_size
    is_floating_point is_complex get_device is_inference __len__"""
DESCRIBING = frozenset(
    [getattr(Tensor, name).__get__ for name in _PROPERTIES.split()]
    + [getattr(Tensor, name) for name in _METHODS.split()]
    + [torch.numel, torch.is_floating_point, torch.is_complex]
    + [vars(torch._C.TensorBase)["_backward_hooks"].__set__]  # autograd's, as C++ writes in place
)


@contextlib.contextmanager
def untransformed() -> Iterator[None]:
    """A map was made outside `torch.func`, so it is expanded outside too."""
    if torch._C._are_functorch_transforms_active():
        with temporarily_clear_interpreter_stack():
            yield
    else:
        yield


def call_densely(func: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
    found = [x for x in tensors_in((args, *kwargs.values())) if type(x) is PaletteTensor]
    found = found or [x for x in tree_leaves((args, kwargs)) if type(x) is PaletteTensor]
    if not found:  # They are in some other container, and `__torch_dispatch__` will meet them.
        with torch._C.DisableTorchFunctionSubclass():
            return func(*args, **kwargs)
    if in_custom_function():
        return _call_on_pixels(func, args, kwargs)
    for tensor in found:
        expand(tensor)
    return func(*args, **kwargs)


def _pixels_of(map: Map) -> Tensor:
    root = map.root
    with _expanding, torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
        if root.pixels is None:
            assert root.twin is not None
            with untransformed(), torch.inference_mode(root.layout.is_inference()), torch.no_grad():
                root.twin.data = root.pixels = root.expanded()
        if map is root:
            return root.pixels
        start = map.layout.storage_offset() - root.layout.storage_offset()
        return root.pixels.as_strided(map.layout.shape, map.layout.stride(), start)


def _call_on_pixels(func: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
    """Where a caller holds the tensors in C++, they keep their identity and lend their pixels."""
    lenders = {}

    def lend(tensor: PaletteTensor) -> Tensor:
        lenders[id(pixels := _pixels_of(tensor._map))] = tensor
        return pixels

    args, kwargs = tree_map_only(PaletteTensor, lend, (args, kwargs))
    result = func(*args, **kwargs)
    return lenders.get(id(result), result)


class Filled(torch.autograd.Function):
    """`pixels`, with the history of a tensor that has none of its own."""

    @staticmethod
    def forward(ctx: Any, history: Tensor, pixels: Tensor) -> Tensor:
        ctx.set_materialize_grads(False)
        return pixels.data

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> Any:
        return gradient, None


def swap(kept: Tensor, other: Tensor) -> None:
    """The Python object `kept` becomes the tensor that `other` was, and the reverse."""
    maps = vars(kept).pop("_map", None), vars(other).pop("_map", None)
    torch._C._swap_tensor_impl(kept, other)
    kept.__class__, other.__class__ = type(other), type(kept)
    for tensor, map in zip((other, kept), maps, strict=True):
        if map is not None:
            vars(tensor)["_map"] = map


def expand(tensor: Tensor) -> None:
    """Makes it a plain tensor, in place, together with its base and its views."""
    if type(tensor) is not PaletteTensor:
        return
    with _expanding, torch._C.DisableTorchFunction(), untransformed():
        if type(tensor) is PaletteTensor:  # still, now that no other thread is at it
            for relative in {id(x): x for x in (tensor, *tensor._map.live_tensors())}.values():
                _expand_alone(relative)


def _expand_alone(tensor: Any) -> None:
    map = tensor._map
    pixels, plain = _pixels_of(map), map.twin
    # The twin is spent if this is what was left of an earlier swap, and stale if C++ wrote here.
    if plain is None or (tensor.requires_grad and tensor._version):
        with torch.enable_grad():
            plain = Filled.apply(tensor, pixels)
    elif map.base is not None:
        plain.data = pixels
    swap(tensor, plain)
    map.twin = None  # it now refers to the map, and the cycle would keep the pixels alive
    if map.root.shortcut and tensor.requires_grad:
        map.owner.trail.expose(tensor)


def never_compiled(*functions: Any) -> None:
    """Or `torch.compile` would take them up after a graph break. This does not import it."""
    frames: Any = torch._C._dynamo.eval_frame
    skip = frames._FrameExecStrategy(frames._FrameAction.SKIP, frames._FrameAction.SKIP)
    for function in functions:
        frames.set_code_exec_strategy(function.__code__, skip)


never_compiled(PaletteTensor.__torch_function__, PaletteTensor.__torch_dispatch__, call_densely)
