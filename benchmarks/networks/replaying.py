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

from . import compiling
from .outputs import relative_error, tensors_of
from .standings import ACCELERATED, COMPILED
from .stream_peers import Peers, PeerTimes, times_of
from .streams import Stretch

MEMORY = 2**30
NO_MEMORY = "no memory"
MOST_SHAPES = 3  # for which the runtimes are compiled, which takes many seconds each


@dataclass
class Compiled:
    seconds: list[float]  # the mean for a frame, in each replay
    error: float
    warm_up_seconds: float  # of the first call with each shape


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
    compiled: Compiled | None  # None if it is left out

    @property
    def median(self) -> float:
        return statistics.median(self.seconds)

    @property
    def gain_of_memory(self) -> float:
        return statistics.median(self.seconds_without_memory) / self.median


def _replay(
    own: nn.Module, frames: Sequence[Tensor], kept: Collection[int]
) -> tuple[list[float], dict[int, Any]]:
    """Each frame's time, and the outputs of the `kept` frames."""
    outputs = {}

    def run(index: int) -> None:
        output = own(frames[index])
        if index in kept:
            outputs[index] = output

    return [time_once(partial(run, i), frame.device) for i, frame in enumerate(frames)], outputs


def _accelerated(model: nn.Module, memory: int) -> nn.Module:
    return boxconv.accelerate(copy.deepcopy(model), memory=memory)


def _span(stretch: Stretch) -> range:
    return range(stretch.first, stretch.last + 1)


def _checked(stretch: Stretch) -> set[int]:
    return {stretch.first, (stretch.first + stretch.last) // 2, stretch.last}


@compiling.afresh()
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
    ways = {
        ACCELERATED: partial(_accelerated, model, MEMORY),
        NO_MEMORY: partial(_accelerated, model, 0),
    }
    shapes = {frame.shape: frame for frame in frames}
    # As for a user, Dynamo makes the sizes dynamic once it has seen two.
    compiled = partial(compiling.compiled, model, None if len(shapes) > 1 else False, memory=MEMORY)
    warm_up = compiling.warm_up(compiled(), lambda own: list(map(own, shapes.values())), notes)
    if warm_up is not None:
        ways[COMPILED] = compiled
        notes += [f"the warm-up saw each of its {len(shapes)} shapes"] * (len(shapes) > 1)
    checked = {i for stretch in stretches for i in _checked(stretch)}
    times: dict[str, list[list[float]]] = {way: [] for way in ways}
    errors = {}
    for replay in range(replays):
        for way, make in ways.items():
            seconds, outputs = _replay(
                make(), frames, () if replay or way == NO_MEMORY else checked
            )
            times[way].append(seconds)
            while outputs:
                i, output = outputs.popitem()
                errors[way, i] = relative_error(tensors_of(output), tensors_of(model(frames[i])))
        for own in peers.values():
            own.take_turns()

    def gain(index: int) -> float:
        before, after = (
            statistics.median(s[index] for s in times[way]) for way in (NO_MEMORY, ACCELERATED)
        )
        return before / after

    def row(stretch: Stretch) -> Row:
        span = _span(stretch)
        own = [peers[frames[i].shape] for i in span]

        def means(way: str) -> list[float]:
            return [statistics.mean(seconds[i] for i in span) for seconds in times[way]]

        def error(way: str) -> float:
            return float(torch.tensor([errors[way, i] for i in _checked(stretch)]).max())  # or NaN

        return Row(
            name,
            stretch,
            tuple(frames[stretch.first].shape),
            means(ACCELERATED),
            means(NO_MEMORY),
            min(map(gain, span)),
            times_of(own, statistics.median),
            error(ACCELERATED),
            notes + list(dict.fromkeys(note for peer in own for note in peer.notes)),
            None if warm_up is None else Compiled(means(COMPILED), error(COMPILED), warm_up),
        )

    return list(map(row, stretches))
