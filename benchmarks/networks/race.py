"""Times rivals in turns, and spends the repeats where they can change a ratio.

A dense pass may take a hundred times as long as ours, so like shares of time do not do here.
"""

import math
import statistics
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

OURS, PLAIN, CHANNELS_LAST = "accelerated", "plain", "channels_last"
NCNN = "ncnn"
DEFAULT_PRECISION = "OpenVINO default"  # coarser than float32, so it is never the best peer

LEAST_ROUNDS = 3
CLOSE = 1.3  # rivals within this factor are worth telling apart
PRECISION = 0.01  # the standard error at which a close ratio is settled
SHORT = 0.05  # seconds; a shorter call would mostly pay for the last rival's caches and threads
SPINNING = 0.015  # seconds; ncnn's threads spin for 0.01 after a call, whatever its options say


@dataclass
class Result:
    seconds: dict[str, list[float]]  # per rival, of the rounds that it took part in

    def median(self, name: str) -> float:
        return statistics.median(self.seconds[name])

    @property
    def best_peer(self) -> str:
        peers = (name for name in self.seconds if name not in (OURS, DEFAULT_PRECISION))
        return min(peers, key=self.median)

    def take_turn(self, name: str, rival: Callable[[], object]) -> None:
        self.seconds[name].append(turn(rival))
        if name == NCNN:
            time.sleep(SPINNING)

    def _ratios(self, name: str) -> list[float]:
        return [a / b for a, b in zip(self.seconds[name], self.seconds[OURS], strict=False)]

    def speedup(self, name: str) -> float:
        """Round by round if they ran in the same ones, which cancels the machine's drift."""
        if len(self.seconds[name]) == len(self.seconds[OURS]):
            return statistics.median(self._ratios(name))
        return self.median(name) / self.median(OURS)

    def doubt(self, name: str) -> float | None:
        """The standard error of `speedup`, as a share of it."""
        logs = [math.log(ratio) for ratio in self._ratios(name)]
        if len(logs) < LEAST_ROUNDS:
            return None
        low, _, high = statistics.quantiles(logs)
        return 0.93 * (high - low) / math.sqrt(len(logs))  # of the median of a normal sample


def turn(rival: Callable[[], object]) -> float:
    times: list[float] = []
    while sum(times) < SHORT:
        start = time.perf_counter()
        rival()
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:] or times)


def _still_running(result: Result, rounds: int, in_time: bool) -> list[str]:
    names = [name for name, times in result.seconds.items() if len(times) == rounds]
    close = PLAIN in names and 1 / CLOSE < result.speedup(PLAIN) < CLOSE
    if rounds < LEAST_ROUNDS:
        limit = CLOSE * result.median(result.best_peer)
        peers = [name for name in names if name != OURS and result.median(name) < limit]
        return [name for name in names if name in (OURS, *peers) or (close and name == PLAIN)]
    if close and (rounds < 4 * LEAST_ROUNDS or (result.doubt(PLAIN) or 0) > PRECISION):
        return [OURS, PLAIN] if in_time else []
    return [OURS] if in_time and rounds < 3 * LEAST_ROUNDS else []


def race(rivals: Mapping[str, Callable[[], object]], seconds: float) -> Result:
    """Of rivals that have been called before.

    All run in the first round, and those near the best peer in three. Then `seconds` more go to
    ours, together with the plain model if the two are close.
    """
    result = Result({name: [] for name in rivals})
    running, rounds, end = list(rivals), 0, math.inf
    while running:
        for name in running[:: -1 if rounds % 2 else 1]:  # nobody always follows the same rival
            result.take_turn(name, rivals[name])
        rounds += 1
        if rounds == LEAST_ROUNDS:
            end = time.perf_counter() + seconds
        running = _still_running(result, rounds, time.perf_counter() < end)
    return result
