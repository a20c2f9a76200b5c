"""The rows of one stream: each frame once and in order, against the peers' time for a frame."""

import copy
import statistics
import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

import boxconv

from . import measuring
from .outputs import relative_error, tensors_of
from .race import CLOSE, Result, turn
from .runtimes import Rival
from .streams import Stretch

MEMORY = 2**30


@dataclass
class Row:
    stream: str
    stretch: Stretch
    shape: tuple[int, ...]  # of its first frame
    seconds: list[float]  # the mean for a frame, in each replay
    seconds_without_memory: list[float]
    best_peer: str
    peer_seconds: float
    error: float
    notes: list[str]

    @property
    def median(self) -> float:
        return statistics.median(self.seconds)

    @property
    def gain_of_memory(self) -> float:
        return statistics.median(self.seconds_without_memory) / self.median


class _Peers:
    """For frames of one shape. Their time does not depend on what a frame shows."""

    def __init__(self, model: nn.Module, frame: Tensor, runtimes: Sequence[str]) -> None:
        self.rivals: dict[str, Rival]
        self.rivals, self.notes = measuring.peers(model, frame, runtimes)
        self.times = Result({name: [] for name in self.rivals})

    def take_turns(self) -> None:
        for name, rival in self.rivals.items():
            self.times.seconds[name].append(turn(rival))
        limit = CLOSE * self.best_seconds
        self.rivals = {n: r for n, r in self.rivals.items() if self.times.median(n) <= limit}

    @property
    def best_seconds(self) -> float:
        return self.times.median(self.times.best_peer)


def _replay(
    model: nn.Module, frames: Sequence[Tensor], memory: int, kept: Collection[int] = ()
) -> tuple[list[float], dict[int, Any]]:
    """Each frame's time from an empty memory, and the outputs of the `kept` frames."""
    own = boxconv.accelerate(copy.deepcopy(model), memory=memory)
    seconds, outputs = [], {}
    for index, frame in enumerate(frames):
        start = time.perf_counter()
        output = own(frame)
        seconds.append(time.perf_counter() - start)
        if index in kept:
            outputs[index] = output
    boxconv.accelerate(own, memory=0)  # frees it now, and not during another's turn
    return seconds, outputs


def _span(stretch: Stretch) -> range:
    return range(stretch.first, stretch.last + 1)


def _checked(stretch: Stretch) -> set[int]:
    return {stretch.first, (stretch.first + stretch.last) // 2, stretch.last}


@torch.no_grad()
def measure(
    name: str,
    model: nn.Module,
    frames: Sequence[Tensor],
    stretches: Sequence[Stretch],
    runtimes: Sequence[str],
    replays: int,
) -> list[Row]:
    model.eval()
    counted = {frames[i].shape: frames[i] for stretch in stretches for i in _span(stretch)}
    peers = {shape: _Peers(model, frame, runtimes) for shape, frame in counted.items()}
    unchecked = {i for stretch in stretches for i in _checked(stretch)}
    ours, without, errors = [], [], {}
    for _ in range(replays):
        seconds, outputs = _replay(model, frames, MEMORY, unchecked)
        ours.append(seconds)
        while unchecked:
            i = unchecked.pop()
            errors[i] = relative_error(tensors_of(outputs.pop(i)), tensors_of(model(frames[i])))
        without.append(_replay(model, frames, 0)[0])
        for own in peers.values():
            own.take_turns()

    def row(stretch: Stretch) -> Row:
        span = _span(stretch)
        own = [peers[frames[i].shape] for i in span]
        return Row(
            name,
            stretch,
            tuple(frames[stretch.first].shape),
            [statistics.mean(seconds[i] for i in span) for seconds in ours],
            [statistics.mean(seconds[i] for i in span) for seconds in without],
            ", ".join(dict.fromkeys(peer.times.best_peer for peer in own)),
            statistics.mean(peer.best_seconds for peer in own),
            float(torch.tensor([errors[i] for i in _checked(stretch)]).max()),  # keeps a NaN
            list(dict.fromkeys(note for peer in own for note in peer.notes)),
        )

    return list(map(row, stretches))
