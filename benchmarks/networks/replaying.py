"""The rows of one stream: each frame once and in order, against the peers' time for a frame."""

import copy
import statistics
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

import boxconv
from boxconv.tools.timing import time_once

from .outputs import relative_error, tensors_of
from .stream_peers import Peers, PeerTimes, times_of
from .streams import Stretch

MEMORY = 2**30
MOST_SHAPES = 3  # for which the runtimes are compiled, which takes many seconds each


@dataclass
class Row:
    stream: str
    stretch: Stretch
    shape: tuple[int, ...]  # of its first frame
    seconds: list[float]  # the mean for a frame, in each replay
    seconds_without_memory: list[float]
    worst_gain_of_memory: float  # in any one frame, by its median time over the replays
    peers: PeerTimes
    error: float
    notes: list[str]

    @property
    def median(self) -> float:
        return statistics.median(self.seconds)

    @property
    def gain_of_memory(self) -> float:
        return statistics.median(self.seconds_without_memory) / self.median


def _replay(
    model: nn.Module, frames: Sequence[Tensor], memory: int, kept: Collection[int] = ()
) -> tuple[list[float], dict[int, Any]]:
    """Each frame's time from an empty memory, and the outputs of the `kept` frames."""
    own = boxconv.accelerate(copy.deepcopy(model), memory=memory)
    outputs = {}

    def run(index: int) -> None:
        output = own(frames[index])
        if index in kept:
            outputs[index] = output

    seconds = [time_once(partial(run, i), frame.device) for i, frame in enumerate(frames)]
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
    notes = []
    if runtimes and len(counted) > MOST_SHAPES:
        runtimes, notes = (), [f"it has {len(counted)} shapes, so the only peer is eager torch"]
    peers = {shape: Peers(model, frame, runtimes) for shape, frame in counted.items()}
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

    def gain(index: int) -> float:
        before, after = (statistics.median(s[index] for s in own) for own in (without, ours))
        return before / after

    def row(stretch: Stretch) -> Row:
        span = _span(stretch)
        own = [peers[frames[i].shape] for i in span]
        return Row(
            name,
            stretch,
            tuple(frames[stretch.first].shape),
            [statistics.mean(seconds[i] for i in span) for seconds in ours],
            [statistics.mean(seconds[i] for i in span) for seconds in without],
            min(map(gain, span)),
            times_of(own, statistics.median),
            float(torch.tensor([errors[i] for i in _checked(stretch)]).max()),  # keeps a NaN
            notes + list(dict.fromkeys(note for peer in own for note in peer.notes)),
        )

    return list(map(row, stretches))
