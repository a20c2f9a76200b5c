"""The peers' time for a frame of a stream. It does not depend on what the frame shows."""

import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor, nn

from boxconv.tools.timing import time_turn

from . import measuring
from .standings import CLOSE, DEFAULT_PRECISION, NCNN, Standings, wait_for_ncnn

TURN = 0.05  # seconds; a shorter one would mostly pay for the last rival's caches and threads


class Peers:
    """For frames of one shape."""

    def __init__(self, model: nn.Module, frame: Tensor, runtimes: Sequence[str]) -> None:
        self.rivals, self.notes = measuring.peers(model, frame, runtimes)
        self.times, self.device = Standings({name: [] for name in self.rivals}), frame.device

    def take_turns(self) -> None:
        """A peer drops out if even its best of two or more turns is far behind."""
        for name, rival in self.rivals.items():
            seconds = self.times.seconds[name]
            if len(seconds) < 2 or min(seconds) <= CLOSE * self.times.median(self.times.best_peer):
                seconds.append(statistics.median(time_turn(rival, TURN, self.device)))
                if name == NCNN:
                    wait_for_ncnn()


@dataclass
class PeerTimes:
    best: str
    seconds: float  # of the best, for a frame
    at_default_precision: float | None  # OpenVINO's seconds, where that is not float32


def times_of(peers: Sequence[Peers], average: Callable[[list[float]], float]) -> PeerTimes:
    """The mean over frames, given each frame's peers. `average` is over a peer's turns."""
    results = [own.times for own in peers]
    coarse = [result.seconds.get(DEFAULT_PRECISION, []) for result in results]
    return PeerTimes(
        ", ".join(dict.fromkeys(result.best_peer for result in results)),
        statistics.mean(average(result.seconds[result.best_peer]) for result in results),
        statistics.mean(map(average, coarse)) if all(coarse) else None,
    )
