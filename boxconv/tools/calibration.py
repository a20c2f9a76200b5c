"""`calibrate`: per-layer thresholds that buy speed within a budget of the user's score."""

import bisect
import contextlib
import functools
import math
import statistics
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..options import checked_threshold
from ..palette.acceleration import is_accelerated
from ..palette.entry.passes import densely
from ..palette.entry.tensor import is_compressed
from .conversion import convert_quietly, convolutions
from .nested import map_tensors
from .progress import Bar
from .replay import RecordedCall, recording
from .reporting import WORTHWHILE
from .scores import checked_score
from .sharding import gathered, shard_groups
from .timing import time_in_turns, time_once
from .watching import Operands, boxlet_view, uncompiled, watching

# Thresholds to try, as multiples of the variance of a layer's input.
LADDER = tuple(2.0**n for n in range(-8, 7))

# A sign test decides whether a speedup is reached. It passes after SURE_ROUNDS without a miss, or
# MOST_ROUNDS with at most MOST_MISSES. Noise that misses half of the time passes once in 25 tries.
SURE_ROUNDS, MOST_ROUNDS, MOST_MISSES = 6, 11, 2
NEGLIGIBLE = 1.005  # a speedup of the whole model that is not worth a layer's threshold

Thresholds = dict[str, float]  # by layer name; a layer that is left out is lossless


class Candidate(NamedTuple):
    name: str
    thresholds: list[float]  # rising, from the first that buys speed
    saving: float  # seconds, at the last


class Speedup(NamedTuple):
    median: float
    is_reached: bool  # whether it is at least what was asked for, beyond the timings' noise


def _own_buffers(module: nn.Module) -> dict[str, Tensor]:
    return dict(module.named_buffers(recurse=False, remove_duplicate=False))


@contextlib.contextmanager
def _restoring(model: nn.Module) -> Iterator[Callable[[], None]]:
    """Puts back the layers' classes and options, the modes and the buffers.

    Yields a function that resets the buffers alone, which an evaluation in training mode moves.
    """
    layers = [(layer, type(layer), dict(vars(layer))) for layer in convolutions(model).values()]
    modes = {module: module.training for module in model.modules()}
    tables = [(module, _own_buffers(module), set(dir(module))) for module in model.modules()]
    buffers = [(buffer, buffer.clone()) for buffer in model.buffers()]

    def reset_buffers() -> None:
        for module, table, known in tables:
            now = _own_buffers(module)
            # A buffer that was None is known by its name alone.
            for name in table.keys() | (now.keys() & known):
                if now.get(name) is not table.get(name):
                    setattr(module, name, table.get(name))
        for buffer, saved in buffers:
            # An expanded buffer can neither have been written nor be written back.
            if buffer.layout == torch.strided and 0 not in buffer.stride():
                buffer.data.copy_(saved)

    try:
        yield reset_buffers
    finally:
        for layer, kind, attributes in layers:
            layer.__class__ = kind
            vars(layer).clear()
            vars(layer).update(attributes)
        for module, training in modes.items():
            module.training = training
        reset_buffers()


def _saving(layer: Any, operands: Operands, threshold: float) -> float:
    """The seconds that quantizing saves the layer by itself; 0 unless that is beyond doubt."""
    x = operands.input
    lossless, quantized = (boxlet_view(layer, operands, value) for value in (0.0, threshold))
    if quantized.explain(x).backend == "dense":
        return 0.0
    rivals = {"before": lambda: lossless(x), "after": lambda: quantized(x)}
    before, after = (timing.median for timing in time_in_turns(rivals, 0.1, x.device).values())
    return before - after if before > WORTHWHILE * after else 0.0


def _candidate(name: str, layer: Any, operands: Operands) -> Candidate | None:
    variance = float(operands.input.double().var(correction=0))
    ladder = [float(f"{step * variance:.3g}") for step in LADDER]
    if not 0 < variance < math.inf or not (saving := _saving(layer, operands, ladder[-1])):
        return None
    useless = bisect.bisect_left(ladder[:-1], True, key=lambda t: _saving(layer, operands, t) > 0)
    return Candidate(name, ladder[useless:], saving)


def _compressed(layers: dict[str, Any], run: Callable[[], object]) -> set[str]:
    """The layers whose first output stays compressed. A threshold would make them expand."""
    kinds: dict[nn.Module, bool] = {}

    def note(layer: nn.Module, _: object, output: Tensor) -> None:
        kinds.setdefault(layer, is_compressed(output))

    with contextlib.ExitStack() as hooks:
        for layer in layers.values():
            hooks.enter_context(layer.register_forward_hook(note))
        run()
    return {name for name, layer in layers.items() if kinds.get(layer)}


class _Trials:
    """Scores and times the whole model at given thresholds, alike in all of its processes."""

    def __init__(
        self,
        model: nn.Module,
        evaluate: Callable[[Any], float],
        reset_buffers: Callable[[], None],
        groups: list[Any],
        bar: Bar,
    ) -> None:
        self.model, self.evaluate, self.reset_buffers = model, evaluate, reset_buffers
        self.groups, self.bar, self.evaluations = groups, bar, 0
        self.lossless = dict.fromkeys(convolutions(model), 0.0)
        self.device = torch.device("cpu")
        self.calls: list[RecordedCall] = []

    def show(self, done: float, note: str, end: str = "") -> None:
        self.bar.show(done, f"{self.evaluations} evaluations, {note}", end)

    def apply(self, thresholds: Thresholds) -> None:
        self.reset_buffers()
        convert_quietly(self.model, self.lossless | thresholds)

    def _evaluate(self) -> object:
        self.evaluations += 1
        return self.evaluate(self.model)

    def score(self, thresholds: Thresholds) -> float:
        self.apply(thresholds)
        own = checked_score("evaluate", self._evaluate())
        return statistics.mean(gathered(own, self.groups))

    @functools.cached_property
    def replay(self) -> RecordedCall | None:
        """The model's first call, unless there was none or it cannot be made a second time."""
        for call in self.calls:
            with contextlib.suppress(Exception):  # the model's own, as for an exhausted iterator
                call.seconds(self.device)
                return call
        return None

    def _seconds(self, thresholds: Thresholds) -> float:
        """The better of two passes: the first may pay for the change, and noise only adds time."""
        self.apply(thresholds)
        timer = self.replay.seconds if self.replay else functools.partial(time_once, self._evaluate)
        return statistics.mean(gathered(min(timer(self.device), timer(self.device)), self.groups))

    def speedup(self, before: Thresholds, after: Thresholds, least: float) -> Speedup:
        """Times the two in rounds, each going first in turn, so that drift favours neither."""
        ratios: list[float] = []
        misses = 0
        while misses <= MOST_MISSES and len(ratios) < (MOST_ROUNDS if misses else SURE_ROUNDS):
            order = -1 if len(ratios) % 2 else 1
            old, new = [self._seconds(each) for each in (before, after)[::order]][::order]
            ratios.append(old / new)
            misses += ratios[-1] < least
        return Speedup(statistics.median(ratios), misses <= MOST_MISSES)


def _survey(trials: _Trials) -> tuple[float, list[Candidate]]:
    """The lossless score, and the layers that quantizing speeds up, the least saving first."""
    layers, firsts = convolutions(trials.model), dict[str, Operands]()

    def keep_first(name: str, operands: Operands) -> None:
        if name not in firsts:
            firsts[name] = map_tensors(lambda t: t.detach().clone(), operands)
            trials.device = operands.input.device

    trials.show(0, "lossless")
    trials.apply({})  # first, so that what is watched is the boxlet layer
    with watching(layers, keep_first), recording(trials.model) as trials.calls:
        lossless = densely(trials.score, {})
    if not math.isfinite(lossless):
        raise ValueError(f"evaluate must return a finite score, got {lossless!r} when lossless")
    if any(map(is_accelerated, trials.model.modules())):
        for name in _compressed(layers, lambda: trials.score({})):
            firsts.pop(name, None)
    candidates = []
    for name in list(firsts):
        trials.show(0, f"timing {name}")
        with torch.no_grad():
            if candidate := _candidate(name, layers[name], firsts.pop(name)):
                candidates.append(candidate)
    return lossless, sorted(gathered(candidates, trials.groups)[0], key=lambda each: each.saving)


def _spend(
    trials: _Trials, candidates: list[Candidate], lossless: float, max_drop: float
) -> tuple[Thresholds, float]:
    """The highest thresholds within the budget, and their score.

    Each layer may spend a share of the budget that follows what it could save, and whatever the
    layers before it left.
    """
    chosen, score = Thresholds(), lossless
    total, share = sum(candidate.saving for candidate in candidates), 0.0

    def is_too_high(name: str, least: float, threshold: float) -> bool:
        nonlocal score
        found = trials.score(chosen | {name: threshold})
        if found >= least:  # bisection goes on only to higher thresholds, so the last one stands
            chosen[name], score = threshold, found
            return False
        return True

    for done, (name, ladder, saving) in enumerate(candidates):
        trials.show(done / len(candidates), name)
        share += saving
        least = lossless - max_drop * min(share / total, 1)
        bisect.bisect_left(ladder, True, key=functools.partial(is_too_high, name, least))
    return chosen, score


def _needed(trials: _Trials, chosen: Thresholds) -> Thresholds:
    """Without the thresholds that add nothing to the whole model's speed.

    Each omission is timed against the fastest set so far. Were it timed against the last omission,
    many gains that are each below the noise would be lost one by one.
    """
    kept = fastest = chosen
    for done, name in enumerate(chosen):
        trials.show(done / len(chosen), f"timing the model without {name}")
        fewer = {other: threshold for other, threshold in kept.items() if other != name}
        if fewer and not (gain := trials.speedup(fewer, fastest, NEGLIGIBLE)).is_reached:
            kept = fewer
            seems_faster = gain.median * NEGLIGIBLE < 1
            if seems_faster and trials.speedup(fastest, kept, NEGLIGIBLE).is_reached:
                fastest = kept
    return kept


def _choose(
    trials: _Trials, candidates: list[Candidate], lossless: float, max_drop: float
) -> tuple[Thresholds, str]:
    """The thresholds, and what the user should know about them."""

    def gain_of(thresholds: Thresholds) -> Speedup:
        trials.show(0, "timing the model")
        return trials.speedup({}, thresholds, WORTHWHILE)

    def describe(gain: Speedup) -> str:
        timed = "the forward pass" if trials.replay else "evaluate"
        return f"{timed} runs at {gain.median:.2f}x its lossless speed"

    def refusal(reason: str) -> tuple[Thresholds, str]:
        return {}, f"{reason}, so all layers stay lossless. The score stays {lossless:.4g}."

    if not candidates:
        return refusal("Quantizing speeds up no layer")
    # If even the highest thresholds gain too little, no evaluation need be spent on lower ones.
    gain = gain_of({each.name: each.thresholds[-1] for each in candidates})
    while gain.is_reached:
        chosen, score = _spend(trials, candidates, lossless, max_drop)
        if not chosen:
            return refusal("No threshold that gains speed keeps the score within max_drop")
        if not (gain := gain_of(chosen)).is_reached:
            break
        if (needed := _needed(trials, chosen)) != chosen:
            score = trials.score(needed)
            if not score >= lossless - max_drop:  # the layers' errors had partly cancelled
                candidates = [each for each in candidates if each.name in needed]
                continue
            gain = gain_of(needed)
        if gain.is_reached:
            scores = f"The score goes from {lossless:.4g} to {score:.4g}"
            return needed, f"Quantized, {describe(gain)}. {scores}; check it on held-out data."
    return refusal(f"Quantized, {describe(gain)}. That is not reliably {WORTHWHILE}x")


def calibrate(
    model: nn.Module,
    evaluate: Callable[[Any], float],
    max_drop: float,
    *,
    progress: bool = True,
) -> dict[str, float]:
    """Finds thresholds for `convert` that keep `evaluate(model)` within `max_drop` of lossless.

    All are 0 unless they make the whole forward pass at least a tenth faster than lossless, and a
    layer that adds nothing to that gain stays lossless. The pass that is timed is the first call
    that `evaluate` makes of the model. If it calls only other methods or parts, all of `evaluate`
    is timed. The thresholds are fitted to `evaluate`'s data, so check them on held-out data.

    The model is left as it was, and a compiled one runs uncompiled. Under `fully_shard` every
    process must call this; their scores and times are averaged, and all get the same thresholds.
    In an accelerated model, layers that run compressed stay lossless too.

    Args:
        evaluate: returns a score, higher being better. Use validation data, in the batch size
            that you care about.
        max_drop: in the score's own units.
        progress: whether to print a bar on stderr, and then the gain and the score.
    """
    max_drop = checked_threshold("max_drop", max_drop)
    layers, bar = convolutions(model), Bar("calibrate", progress)
    if any(map(nn.parameter.is_lazy, (*model.parameters(), *model.buffers()))):
        raise ValueError("model has lazy layers without shapes; run it once first")
    groups = shard_groups(model)
    with uncompiled(), _restoring(model) as reset_buffers:
        trials = _Trials(model, evaluate, reset_buffers, groups, bar)
        lossless, candidates = _survey(trials)
        chosen, verdict = _choose(trials, candidates, lossless, max_drop)
    trials.show(1, f"{len(chosen)} of {len(layers)} layers quantized", end=f"\n{verdict}\n")
    return trials.lossless | chosen
