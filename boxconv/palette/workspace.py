"""What an accelerated model keeps from call to call, besides a memory: operands and buffers."""

import contextlib
import threading
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils.dlpack import to_dlpack

from .. import core

Form = TypeVar("Form")

_SMALL_TABLE = 32 << 10  # bytes. Below this, torch's allocator has the room at hand.
_OPERANDS_OVERHEAD = 2048  # bytes, roughly, of the Python objects around a copy
_STEP_OVERHEAD = 4096  # the same, of a prepared step and its op, which may outlive their plan
_SPARE_OPERANDS = 16 << 20  # bytes that may be cached besides the model's own tensors


class Operands:
    """The plain tensors that an operation takes besides its maps, such as a weight and a bias."""

    __slots__ = ("_forms", "fingerprint", "last_call", "nbytes", "tensors")

    def __init__(self, tensors: Sequence[Any], fingerprint: bytes = b"") -> None:
        self.tensors, self.fingerprint = tensors, fingerprint  # None for one that is absent
        self.nbytes = self.last_call = 0
        self._forms: dict[Hashable, Any] = {}

    def form(self, make: Callable[..., Form], *settings: Hashable) -> Form:
        """`make(*tensors, *settings)`, made only once: a packed weight, say, or a folded norm."""
        key = make, settings
        found: Form | None = self._forms.get(key)
        if found is None:
            found = self._forms[key] = make(*self.tensors, *settings)
        return found


NO_OPERANDS = Operands(())


def fingerprint_of(tensors: Iterable[Tensor]) -> bytes:
    """A 128-bit hash of all bytes from each tensor's first element to its last."""
    shared = list(map(to_dlpack, tensors))
    return core.library.palette.fingerprint(core.isa, torch.get_num_threads(), shared)


def _copy(x: Tensor) -> Tensor:
    """An expanded tensor stays expanded."""
    once = x.detach()[tuple(slice(None) if step else slice(1) for step in x.stride())]
    return once.clone().expand(x.shape)


class _Arena:
    """All models share one, as they seldom run at once. It goes with the last of them."""

    def __init__(self) -> None:
        self.arena = core.library and core.library.palette.Arena()


_shared_arena: weakref.WeakValueDictionary[str, _Arena] = weakref.WeakValueDictionary()


class Workspace:
    """It needs no lock: a race between threads only makes a copy twice, or evicts one early."""

    def __init__(self, model_bytes: int = 0) -> None:
        self.model_bytes = model_bytes
        self.warnings: set[str] = set()  # that were given for this model
        self._operands: dict[Hashable, Operands] = {}
        # What a call finds at one look: lists of operands, and steps that hold them.
        self._lists: dict[Hashable, list[Any]] = {}
        self._operand_bytes = self._calls = 0
        self._shared = _shared_arena.setdefault("all", _Arena())

    @property
    def arena(self) -> Any:
        return self._shared.arena

    @property
    def room(self) -> int:
        """The bytes that copies of operands may take."""
        return self.model_bytes + _SPARE_OPERANDS

    def note_weights(self, weights: Iterable[Tensor]) -> None:
        """Makes room for copies of them all."""
        sizes = [x.numel() * x.itemsize for x in weights if not nn.parameter.is_lazy(x)]
        self.model_bytes = max(self.model_bytes, sum(sizes))

    def note_model(self, model: nn.Module) -> None:
        self.note_weights([*model.parameters(), *model.buffers()])

    def copy_of(self, op: Any, tensors: Sequence[Tensor]) -> Operands:
        """Of an op's operands, which the user may overwrite before it runs. None is left out."""
        fingerprint = fingerprint_of(tensors)
        found = self._operands.get((fingerprint, op.operand_layouts))
        if found is None:
            copies = list(map(_copy, tensors))
            nbytes = _OPERANDS_OVERHEAD + sum(x.untyped_storage().nbytes() for x in copies)
            found = Operands([x and copies.pop(0) for x in op.operands], fingerprint)
            found.nbytes = nbytes
            if fingerprint_of(tensors) == fingerprint:  # or another thread wrote to them meanwhile
                self._make_room(nbytes)
                self._operands[fingerprint, op.operand_layouts] = found
        found.last_call = self._calls
        return found

    def copies_of(self, ops: tuple[Any, ...], tensors: Sequence[Tensor]) -> list[Operands]:
        """The same for several ops, by one hash of all their tensors."""
        if (found := self._lists.get(key := (ops, fingerprint_of(tensors)))) is None:
            queue = iter(tensors)
            found = [self.copy_of(op, [next(queue) for _ in op.operand_indices]) for op in ops]
            if fingerprint_of(tensors) == key[1]:
                self._keep(key, found, _OPERANDS_OVERHEAD + 16 * len(ops))
        for operands in found:
            operands.last_call = self._calls
        return found

    def steps_of(self, plan: tuple[Any, ...], operands: tuple[Operands, ...]) -> list[Any]:
        """The plan's steps, prepared only once for as long as those operands are cached."""
        if (found := self._lists.get((plan, operands))) is None:
            found = [step.prepared(operands) for step in plan]
            self._keep((plan, operands), found, _STEP_OVERHEAD * (len(plan) + 1))
        return found

    def _keep(self, key: Hashable, items: list[Any], nbytes: int) -> None:
        self._make_room(nbytes)
        self._lists[key] = items

    def _make_room(self, nbytes: int) -> None:
        self._operand_bytes += nbytes
        room = self.room
        if self._operand_bytes <= room:
            return
        self._lists = {}
        cached = sorted(self._operands.copy().items(), key=lambda item: item[1].last_call)
        held = nbytes + sum(operands.nbytes for _, operands in cached)
        for key, operands in cached:
            if held <= room - _SPARE_OPERANDS // 2:  # so that the next miss need not sort again
                break
            self._operands.pop(key, None)
            held -= operands.nbytes
        self._operand_bytes = held

    def end_call(self) -> None:
        self._calls += 1
        self.arena.trim()


class _Thread(threading.local):
    arena: Any = None  # while this thread is running steps
    leaves_room = False


thread = _Thread()


def in_arena(arena: Any, work: Callable[..., Form], *args: Any) -> Form:
    """Large tables that `work` makes come from that arena, or with None from torch."""
    outer = thread.arena
    try:
        thread.arena = arena
        return work(*args)
    finally:
        thread.arena = outer


@contextlib.contextmanager
def room_to_grow(is_wanted: bool) -> Iterator[None]:
    """Each large table that is made inside is the start of a longer one, which `room_of` gives."""
    try:
        thread.leaves_room = is_wanted
        yield
    finally:
        thread.leaves_room = False


def room_of(table: Tensor) -> Tensor:
    """With the rows that follow it in its storage."""
    start, (_, channels) = table.storage_offset(), table.shape
    rows = (table.untyped_storage().nbytes() // table.itemsize - start) // channels
    return table.as_strided((int(rows), channels), (channels, 1))


def new_table(entries: int, channels: int, dtype: torch.dtype) -> Tensor:
    """Of float32 or float64. One from an arena cannot be resized, so users never get it."""
    arena = thread.arena
    if arena is None or entries * channels * dtype.itemsize < _SMALL_TABLE:
        return torch.empty(entries, channels, dtype=dtype, device="cpu")
    if thread.leaves_room:
        rows = entries + entries // 2
        return torch.from_numpy(arena.new_table(rows, channels, dtype is torch.float64))[:entries]
    return torch.from_numpy(arena.new_table(entries, channels, dtype is torch.float64))
