"""The names of a network's rivals, and what their times say: the best peer, and our speedups."""

import itertools
import math
import statistics
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from boxconv.tools.timing import time_in_turns

ACCELERATED, COMPILED = OURS = "accelerated", "compiled"
PLAIN, CHANNELS_LAST = "plain", "channels_last"
NCNN = "ncnn"
DEFAULT_PRECISION = "OpenVINO default"  # coarser than float32, so it is never the best peer

CLOSE = 1.3  # rivals within this factor are worth telling apart
SPINNING = 0.015  # seconds; ncnn's threads spin for 0.01 after a call, whatever its options say


@dataclass
class Standings:
    seconds: dict[str, list[float]]  # per rival, the median of each turn that it took

    def median(self, name: str) -> float:
        return statistics.median(self.seconds[name])

    @property
    def best_peer(self) -> str:
        peers = (name for name in self.seconds if name not in (*OURS, DEFAULT_PRECISION))
        return min(peers, key=self.median)

    def _ratios(self, name: str, ours: str) -> list[float]:
        return [a / b for a, b in zip(self.seconds[name], self.seconds[ours], strict=False)]

    def speedup(self, name: str, ours: str = ACCELERATED) -> float:
        """Turn by turn, which cancels the machine's drift."""
        return statistics.median(self._ratios(name, ours))

    def doubt(self, name: str, ours: str = ACCELERATED) -> float | None:
        """The standard error of `speedup`, as a share of it."""
        logs = [math.log(ratio) for ratio in self._ratios(name, ours)]
        if len(logs) < 3:
            return None
        low, _, high = statistics.quantiles(logs)
        return 0.93 * (high - low) / math.sqrt(len(logs))  # of the median of a normal sample


def left_out(name: str, error: Exception) -> str:
    cause = str(error).strip().partition("\n")[0]
    return f"{name} is left out: {type(error).__name__}: {cause}"


def wait_for_ncnn() -> None:
    time.sleep(SPINNING)


def standings_of(rivals: Mapping[str, Callable[[], object]], seconds: float) -> Standings:
    """All share half of `seconds`. Ours and the plain model get the rest, if two are close."""
    in_order = {name: rival for name, rival in rivals.items() if name != NCNN}
    if NCNN in rivals:
        in_order |= {NCNN: rivals[NCNN], "pause": wait_for_ncnn}
    times = time_in_turns(in_order, seconds / 2)
    standings = Standings({name: list(times[name].turns) for name in rivals})
    main = {name: rival for name, rival in rivals.items() if name in (*OURS, PLAIN)}
    if any(
        1 / CLOSE < standings.speedup(*pair) < CLOSE for pair in itertools.combinations(main, 2)
    ):
        for name, timing in time_in_turns(main, seconds / 2).items():
            standings.seconds[name] += timing.turns
    return standings
