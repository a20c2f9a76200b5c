"""`calibrate`: per-layer thresholds that buy speed within a budget of the user's score."""

import contextlib
import math
import statistics
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..options import checked_threshold
from ..palette.entry.acceleration import is_accelerated
from ..palette.entry.passes import densely
from ..palette.entry.tensor import is_compressed
from .conversion import convert_quietly, convolutions
from .nested import map_tensors
from .reporting import WORTHWHILE
from .sharding import gathered, shard_groups
from .timing import time_in_turns
from .watching import Operands, boxlet_view, uncompiled, watching

# Thresholds to try, as multiples of the variance of a layer's input.
LADDER = tuple(2.0**n for n in range(-8, 7))


class Candidate(NamedTuple):
    name: str
    thresholds: list[float]  # rising, from the first that buys speed
    saving: float  # seconds, at the last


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
    """The seconds that quantizing saves against lossless; 0 unless that is beyond doubt."""
    x = operands.input
    lossless, quantized = (boxlet_view(layer, operands, value) for value in (0.0, threshold))
    if quantized.explain(x).backend == "dense":
        return 0.0
    rivals = {"before": lambda: lossless(x), "after": lambda: quantized(x)}
    before, after = (timing.median for timing in time_in_turns(rivals, 0.1, x.device).values())
    return before - after if before > WORTHWHILE * after else 0.0


def _bisect(count: int, holds: Callable[[int], bool]) -> int:
    """How many of the first `count` indices hold, if those that do come first."""
    low, high = 0, count
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if holds(middle) else (low, middle)
    return low


def _candidate(name: str, layer: Any, operands: Operands) -> Candidate | None:
    variance = float(operands.input.double().var(correction=0))
    ladder = [float(f"{step * variance:.3g}") for step in LADDER]
    if not 0 < variance < math.inf or not (saving := _saving(layer, operands, ladder[-1])):
        return None
    useless = _bisect(len(ladder) - 1, lambda i: not _saving(layer, operands, ladder[i]))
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


class _Progress:
    """A bar on stderr. tqdm is not among the library's dependencies."""

    def __init__(self, shown: bool) -> None:
        self.shown, self.evaluations = shown, 0

    def show(self, done: float, note: str, end: str = "") -> None:
        if self.shown:
            bar = ("#" * round(20 * done)).ljust(20)
            line = f"calibrate [{bar}] {self.evaluations} evaluations, {note}"
            print(f"\r{line:<79}", end=end, file=sys.stderr, flush=True)


def calibrate(
    model: nn.Module,
    evaluate: Callable[[Any], float],
    max_drop: float,
    *,
    progress: bool = True,
) -> dict[str, float]:
    """Finds thresholds for `convert` that keep `evaluate(model)` within `max_drop` of lossless.

    Layers are timed on the first batch that `evaluate` gives them, and stay lossless unless
    quantizing makes them faster. Each of the others takes at most four evaluations. The model is
    left as it was, and a compiled one runs uncompiled. Under `fully_shard` every process must call
    this; their scores are averaged, and all get the same thresholds. In an accelerated model,
    layers that run compressed stay lossless too.

    Args:
        evaluate: returns a score, higher being better. Use validation data, in the batch size
            that you care about.
        max_drop: in the score's own units.
    """
    max_drop = checked_threshold("max_drop", max_drop)
    layers, bar = convolutions(model), _Progress(progress)
    if any(map(nn.parameter.is_lazy, (*model.parameters(), *model.buffers()))):
        raise ValueError("model has lazy layers without shapes; run it once first")
    chosen = dict.fromkeys(layers, 0.0)
    groups = shard_groups(model)
    with uncompiled(), _restoring(model) as reset_buffers:

        def score(thresholds: dict[str, float]) -> float:
            reset_buffers()
            result = evaluate(convert_quietly(model, thresholds))
            bar.evaluations += 1
            try:
                own = float(result.detach() if isinstance(result, Tensor) else result)
            except (TypeError, ValueError, RuntimeError):
                raise TypeError(f"evaluate must return one number, got {result!r}") from None
            return statistics.mean(gathered(own, groups))

        firsts: dict[str, Operands] = {}

        def keep_first(name: str, operands: Operands) -> None:
            if name not in firsts:
                firsts[name] = map_tensors(lambda t: t.detach().clone(), operands)

        bar.show(0, "lossless")
        convert_quietly(model, chosen)  # first, so that what is watched is the boxlet layer
        with watching(layers, keep_first):
            lossless = densely(score, chosen)
        if not math.isfinite(lossless):
            raise ValueError(f"evaluate must return a finite score, got {lossless!r} when lossless")
        if any(map(is_accelerated, model.modules())):
            for name in _compressed(layers, lambda: score(chosen)):
                firsts.pop(name, None)
        candidates = []
        for name in list(firsts):
            bar.show(0, f"timing {name}")
            with torch.no_grad():
                if candidate := _candidate(name, layers[name], firsts.pop(name)):
                    candidates.append(candidate)
        candidates = gathered(candidates, groups)[0]

        # Each layer may spend a share of the budget that follows what it could save, and
        # whatever the layers before it left.
        candidates.sort(key=lambda candidate: candidate.saving)
        total, share = sum(candidate.saving for candidate in candidates), 0.0
        for done, (name, ladder, saving) in enumerate(candidates):
            share += saving
            least = lossless - max_drop * min(share / total, 1)

            def acceptable(
                i: int, name: str = name, ladder: list[float] = ladder, least: float = least
            ) -> bool:
                return score(chosen | {name: ladder[i]}) >= least

            bar.show(done / len(candidates), name)
            if steps := _bisect(len(ladder), acceptable):
                chosen[name] = ladder[steps - 1]
        quantized = sum(threshold > 0 for threshold in chosen.values())
        bar.show(1, f"{quantized} of {len(chosen)} layers quantized", end="\n")
    return chosen
