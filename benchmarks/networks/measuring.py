"""One row of the table of inference, or of training."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

import boxconv
from boxconv.tools.steps import share_left, trace
from boxconv.tools.work import count_work

from . import runtimes
from .memory import peak_megabytes
from .outputs import relative_error, tensors_of
from .standings import CHANNELS_LAST, DEFAULT_PRECISION, NCNN, OURS, PLAIN, Standings, standings_of

Build = Callable[[], tuple[nn.Module, Tensor]]

EAGER = OURS, PLAIN, CHANNELS_LAST
TRAINING_SIDE = 384
MOST_PEER_ERROR = 1e-3


@dataclass
class Row:
    case: str
    shape: tuple[int, ...]
    times: Standings
    error: float  # of the outputs or the gradients, against the plain model's
    notes: list[str] = field(default_factory=list)
    megabytes: dict[str, float | None] = field(default_factory=dict)
    work_left: float | None = None  # the share of the multiply-adds that remains after repeats


def _variant(name: str, model: nn.Module, x: Tensor) -> tuple[nn.Module, Tensor]:
    """channels_last is given its input in that layout, and keeps its output so."""
    model = copy.deepcopy(model)
    if name == CHANNELS_LAST:
        layout: dict[str, Any] = {"memory_format": torch.channels_last}
        return model.to(**layout), x.clone(**layout) if x.dim() == 4 else x
    return boxconv.accelerate(model) if name == OURS else model, x


def _eager(name: str, model: nn.Module, x: Tensor) -> runtimes.Rival:
    variant, own_x = _variant(name, model, x)
    return partial(variant, own_x)


def peers(
    model: nn.Module, x: Tensor, packages: Sequence[str]
) -> tuple[dict[str, runtimes.Rival], list[str]]:
    """Each has been called once, and checked against the plain model. With notes on them."""
    rivals, notes = runtimes.rivals(model, x, packages)
    rivals[CHANNELS_LAST] = _eager(CHANNELS_LAST, model, x)
    plain = _eager(PLAIN, model, x)
    expected = tensors_of(plain())
    for name in list(rivals):
        error = relative_error(tensors_of(rivals[name]()), expected)
        if error < MOST_PEER_ERROR or name == DEFAULT_PRECISION:
            continue
        if name == NCNN:  # pnnx passes over what it cannot convert
            del rivals[name]
            notes.append(f"{name} is left out: it is off by {error:.0e}")
        else:
            notes.append(f"{name} is off by {error:.0e}")
    return rivals | {PLAIN: plain}, notes


def _lone_pass(name: str, build: Build, threads: int) -> Callable[[], object]:
    torch.set_num_threads(threads)
    torch.set_grad_enabled(False)
    model, x = build()
    return _eager(name, model.eval(), x)


@torch.no_grad()
def inference(
    case: str, build: Build, seconds: float, packages: Sequence[str], peak_memory: bool
) -> Row:
    """For `peak_memory`, `build` goes to other processes, so it has to be picklable."""
    model, x = build()
    rivals, notes = peers(model.eval(), x, packages)
    accelerated, _ = _variant(OURS, model, x)
    ours = rivals[OURS] = partial(accelerated, x)
    error = relative_error(tensors_of(ours()), tensors_of(rivals[PLAIN]()))
    left = share_left(trace(accelerated, ours), count_work(ours).total())
    names, threads = (OURS, PLAIN) if peak_memory else (), torch.get_num_threads()
    peaks = {name: peak_megabytes(partial(_lone_pass, name, build, threads)) for name in names}
    return Row(case, tuple(x.shape), standings_of(rivals, seconds), error, notes, peaks, left)


def _step(model: nn.Module, x: Tensor) -> list[Tensor]:
    model.zero_grad()
    outputs = [y for y in tensors_of(model(x)) if y.requires_grad]
    torch.stack([y.square().mean() for y in outputs]).sum().backward()
    return [p.grad for p in model.parameters() if p.grad is not None]


def _for_training(build: Build) -> tuple[nn.Module, Tensor]:
    model, x = build()
    return model.train(), x[..., :TRAINING_SIDE, :TRAINING_SIDE].contiguous()


def _lone_step(name: str, build: Build, threads: int) -> Callable[[], object]:
    torch.set_num_threads(threads)
    return partial(_step, *_variant(name, *_for_training(build)))


def training(case: str, build: Build, seconds: float) -> Row:
    """`build` goes to other processes, so it has to be picklable."""
    model, x = _for_training(build)
    rivals = {name: partial(_step, *_variant(name, model, x)) for name in EAGER}
    gradients = {name: rival() for name, rival in rivals.items()}
    error, threads = relative_error(gradients[OURS], gradients[PLAIN]), torch.get_num_threads()
    peaks = {name: peak_megabytes(partial(_lone_step, name, build, threads)) for name in EAGER}
    return Row(case, tuple(x.shape), standings_of(rivals, seconds), error, megabytes=peaks)
