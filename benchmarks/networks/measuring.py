"""One row of either table."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

import boxconv

from . import runtimes
from .memory import peak_megabytes
from .race import CHANNELS_LAST, OURS, PLAIN, Result, race

Build = Callable[[], tuple[nn.Module, Tensor]]

EAGER = OURS, PLAIN, CHANNELS_LAST
TRAINING_SIDE = 384
MOST_PEER_ERROR = 1e-3


@dataclass
class Row:
    case: str
    shape: tuple[int, ...]
    times: Result
    error: float  # of the outputs or the gradients, against the plain model's
    notes: list[str] = field(default_factory=list)
    megabytes: dict[str, float | None] = field(default_factory=dict)


def _tensors(output: Any) -> list[Tensor]:
    return [torch.as_tensor(x) for x in tree_leaves(output) if isinstance(x, Tensor | np.ndarray)]


def _error(found: list[Tensor], expected: list[Tensor]) -> float:
    """The largest difference, over the largest value."""
    differences = [(a - b).abs_().max() for a, b in zip(found, expected, strict=True)]
    largest = max(float(x.abs().max()) for x in expected)
    return float(torch.stack(differences).max()) / (largest or 1)


def _variant(name: str, model: nn.Module, x: Tensor) -> tuple[nn.Module, Tensor]:
    """channels_last is given its input in that layout, and keeps its output so."""
    model = copy.deepcopy(model)
    if name == CHANNELS_LAST:
        layout: dict[str, Any] = {"memory_format": torch.channels_last}
        return model.to(**layout), x.clone(**layout) if x.dim() == 4 else x
    return boxconv.accelerate(model) if name == OURS else model, x


@torch.no_grad()
def inference(case: str, build: Build, seconds: float) -> Row:
    model, x = build()
    model.eval()
    rivals, notes = runtimes.rivals(model, x)
    for name in EAGER:
        variant, own_x = _variant(name, model, x)
        rivals[name] = partial(variant, own_x)
    expected = _tensors(rivals[PLAIN]())
    errors = {n: _error(_tensors(rival()), expected) for n, rival in rivals.items() if n != PLAIN}
    del expected
    error = errors.pop(OURS)
    notes += [f"{name} is off by {e:.0e}" for name, e in errors.items() if not e < MOST_PEER_ERROR]
    return Row(case, tuple(x.shape), race(rivals, seconds), error, notes)


def _step(model: nn.Module, x: Tensor) -> list[Tensor]:
    model.zero_grad()
    outputs = [y for y in _tensors(model(x)) if y.requires_grad]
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
    error, threads = _error(gradients[OURS], gradients[PLAIN]), torch.get_num_threads()
    peaks = {name: peak_megabytes(partial(_lone_step, name, build, threads)) for name in EAGER}
    return Row(case, tuple(x.shape), race(rivals, seconds), error, megabytes=peaks)
