"""`report`: will `accelerate` or `convert` help this model on this input?"""

import copy
import statistics
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..boxlets import quantize
from ..modules import BoxletLayer
from ..palette import acceleration
from ..palette.entry import passes
from .conversion import clashes, convolutions, has_own_convolution, out_of_reach
from .nested import cloned
from .sharding import shard_groups
from .step_table import format_steps
from .steps import StepReport, share_left, trace
from .tables import format_with_notes, wrapped
from .timing import time_in_turns, time_once
from .watching import Operands, boxlet_view, evaluating, uncompiled, watching
from .work import count_work, left_alone

# Timings differ by this much from run to run, so a smaller gain is none.
WORTHWHILE = 1.1
MOST_ROWS = 12  # beyond which the printout leaves out layers that `convert` does not change
TOO_LIGHT = (
    "This call is too light to repay recording it, so `accelerate` leaves all but the first to"
    " torch. The steps are the first's."
)


@dataclass(frozen=True)
class LayerReport:
    name: str
    threshold: float
    pixels_per_impulse: float
    error: float  # rms of the quantization error / rms of the input
    backend: str
    reason: str
    seconds: float
    dense_seconds: float  # of torch's layer, on the same input

    @property
    def speedup(self) -> float:
        return self.dense_seconds / self.seconds


@dataclass(frozen=True)
class Report:
    """Print it, or ask for its `advice`.

    `layers`, with a row for each call of a convolution, `speedup` and `helps` are about `convert`.
    `steps`, `share_left` and `accelerated_speedup` are about `accelerate`.
    """

    layers: list[LayerReport]
    other_seconds: float  # of the forward pass, outside the convolutions
    left_out: list[str]  # layers that were not measured, as `convert` does not reach them
    causes: tuple[str, ...]  # one for each layer that is left out
    steps: tuple[StepReport, ...]
    accelerated_speedup: float
    work: int  # the multiply-adds of all convolutions, if they ran dense
    remarks: tuple[str, ...]  # on what `accelerate` leaves alone
    memory_steps: tuple[StepReport, ...]  # of this call, given what the model remembers now
    tolerance: float  # that `accelerate` was given; the largest, if the model's parts differ

    @property
    def share_new(self) -> float | None:
        """The share of `work` that this call would take, if the model has a memory."""
        return share_left(self.memory_steps, self.work) if self.memory_steps else None

    @property
    def share_left(self) -> float | None:
        """The share of `work` that remains once each repeat is computed only once."""
        return share_left(self.steps, self.work)

    @property
    def speedup(self) -> float:
        """Of the whole forward pass. What runs dense counts as no gain, whatever the noise."""
        dense = sum(row.dense_seconds for row in self.layers)
        ours = sum(
            max(row.seconds, row.dense_seconds) if row.backend == "dense" else row.seconds
            for row in self.layers
        )
        return (self.other_seconds + dense) / (self.other_seconds + ours)

    @property
    def helps(self) -> bool:
        return self.speedup >= WORTHWHILE

    @property
    def advice(self) -> str:
        """Which to use: "accelerate", "convert" or "neither"."""
        # Faster products gain without any repeat. But if torch did everything, a gain is noise.
        takes_part = any(step.distinct is not None for step in self.steps)
        takes_part &= TOO_LIGHT not in self.remarks
        to_beat = self.speedup if self.helps else 1
        if takes_part and self.accelerated_speedup >= WORTHWHILE * to_beat:
            return "accelerate"
        return "convert" if self.helps else "neither"

    def __str__(self) -> str:
        parts = [wrapped(self._verdict())]
        if lines := list(self._step_lines()):
            parts.append("\n".join(lines))
        if lines := [*self._layer_lines(), *self._left_out_lines()]:
            parts.append("\n".join(["With `convert`, at these thresholds:", *lines]))
        return "\n\n".join(parts)

    def _step_lines(self) -> Iterator[str]:
        if self.steps and self.share_left is not None:
            yield wrapped(
                f"With `accelerate`, {self.share_left:.1%} of the work remains (the convolutions'"
                f" multiply-adds), and this pass runs at {self.accelerated_speedup:.2f}x."
            )
        elif self.steps:
            yield "With `accelerate`:"
        if self.share_new is not None:
            yield wrapped(
                "Both figures are without its memory. With what it remembers now,"
                f" {self.share_new:.1%} of the work is new."
            )
        if self.tolerance:
            yield (
                f"Its tolerance is {self.tolerance:g}, so its outputs are approximate, and depend"
                " on earlier frames."
            )
        yield from map(wrapped, self.remarks)
        if self.steps:
            yield format_steps(self.steps, self.work)
        unseen = 1 - sum(step.work for step in self.steps) / self.work if self.work else 0
        if unseen >= 0.001 and self.steps:
            yield f"{unseen:.1%} of the work is in no row: `accelerate` left it to torch unseen."
        elif unseen and not self.steps and not self.remarks:
            yield "`accelerate` leaves this pass to torch, so all of the work remains."

    def _layer_lines(self) -> Iterator[str]:
        shown = self.layers
        if len(shown) > MOST_ROWS:
            shown = [row for row in shown if row.backend != "dense" or row.threshold]
        header = (
            "layer",
            "threshold",
            "pixels/impulse",
            "error",
            "ms",
            "x nn.Conv",
            "backend",
            "why",
        )
        rows = [
            (
                row.name or "(model)",
                f"{row.threshold:.3g}",
                f"{row.pixels_per_impulse:.1f}",
                f"{row.error:.1%}",
                f"{row.seconds * 1e3:.2f}",
                f"{row.speedup:.2f}",
                row.backend,
                row.reason,
            )
            for row in shown
        ]
        if rows:
            yield format_with_notes(header, rows)
        if hidden := len(self.layers) - len(shown):
            yield f"{hidden} of {len(self.layers)} convolutions stay dense; `.layers` has them."

    def _left_out_lines(self) -> Iterator[str]:
        groups: dict[str, list[str]] = {}
        for name, cause in zip(self.left_out, self.causes, strict=True):
            groups.setdefault(cause, []).append(name)
        for cause, names in groups.items():
            more = f" and {len(names) - MOST_ROWS} more" if len(names) > MOST_ROWS else ""
            yield wrapped(f"Left out, {cause}: {names[:MOST_ROWS]}{more}")

    def _verdict(self) -> str:
        if not self.layers and not self.steps:
            return "No: this input reaches no convolution that boxconv can take over."
        verdict = "No: neither helps" if self.advice == "neither" else f"Yes: use `{self.advice}`"
        gains = {"accelerate": self.accelerated_speedup, "convert": self.speedup}
        if not self.steps:
            del gains["accelerate"]
        speeds = " and ".join(f"{x:.2f}x with `{name}`" for name, x in gains.items() if x)
        return f"{verdict}. Against torch alone, this forward pass runs at {speeds}."

    __repr__ = __str__


def _measure(name: str, layer: Any, operands: Operands) -> LayerReport:
    x = operands.input
    if not isinstance(x, Tensor):
        raise TypeError(f"report compares with torch, so {name!r} needs a Tensor, got {x!r}")
    ours = boxlet_view(layer, operands)
    signal = len(layer.kernel_size) == 1
    dense = copy.copy(ours)
    dense.__class__ = nn.Conv1d if signal else nn.Conv2d
    planes = x.unsqueeze(-2) if signal else x
    boxlets = quantize(
        planes, ours.threshold, degree=ours.degree, partition=ours.partition, max_size=ours.max_size
    )
    error = (boxlets.to_dense() - planes).double().norm() / planes.double().norm().clamp(min=1e-300)
    times = time_in_turns({"ours": lambda: ours(x), "dense": lambda: dense(x)}, 0.2, x.device)
    explanation = ours.explain(x)
    return LayerReport(
        name,
        ours.threshold,
        x.numel() / max(boxlets.num_impulses, 1),
        float(error),
        explanation.backend,
        explanation.reason,
        times["ours"].median,
        times["dense"].median,
    )


def _bound_call(
    model: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Callable[[], object]:
    def forward() -> object:
        own_args, own_kwargs = cloned((args, kwargs))
        return model(*own_args, **own_kwargs)

    return forward


def _left_out(model: nn.Module, measured: set[str]) -> dict[str, str]:
    causes = out_of_reach(model)
    for name, layer in convolutions(model).items():
        forward = getattr(layer.forward, "__func__", None)
        if names := clashes(layer):
            causes[name] = f"having the attribute {names[0]!r}, which `convert` refuses"
        elif has_own_convolution(layer):
            causes[name] = "with a replaced _conv_forward"
        elif name not in measured and forward not in (nn.Conv1d.forward, nn.Conv2d.forward):
            causes[name] = "with a forward of its own that did not call _conv_forward"
    return causes


def _time_passes(
    model: nn.Module, forward: Callable[[], object], device: torch.device
) -> tuple[float, float]:
    """Of an accelerated model, without `accelerate` and with it."""
    rivals = {"model": lambda: passes.densely(forward), "accelerated": forward}
    if shard_groups(model):  # every process has to make the same number of passes
        rounds = [[time_once(rival, device) for rival in rivals.values()] for _ in range(5)]
        plain, accelerated = map(statistics.median, zip(*rounds, strict=True))
    else:
        plain, accelerated = (t.median for t in time_in_turns(rivals, 0.4, device).values())
    return plain, accelerated


def report(model: nn.Module, *args: Any, **kwargs: Any) -> Report:
    """Measures what `accelerate` and `convert` would do for `model(*args, **kwargs)`.

    The model may have had either, both or none. A layer that is not yet converted is tried as
    lossless, and a compiled model runs uncompiled. The model is left as it was, except that lazy
    layers take their shapes. What it remembers is neither timed nor changed.
    """
    convolutions(model)  # refuses what is no model
    forward, rows = _bound_call(model, args, kwargs), []
    device = next((parameter.device for parameter in model.parameters()), torch.device("cpu"))
    device = torch.device("cpu") if device.type == "meta" else device  # as offloaded weights are

    def measure(name: str, operands: Operands) -> None:
        nonlocal device
        rows.append(_measure(name, layers[name], operands))
        device = operands.input.device

    with uncompiled(), evaluating(model):
        work = count_work(forward)  # in which lazy layers also become ordinary ones
        layers = {name: m for name, m in convolutions(model).items() if not clashes(m)}
        with watching(layers, measure):
            passes.densely(forward)
        with acceleration.accelerated(model):
            forward()  # so that the traced call finds its weights packed
            acceleration.forget_workloads(model)
            steps = trace(model, forward)
            whole, accelerated = _time_passes(model, forward, device)
            is_too_light = bool(steps) and not trace(model, forward)
        memory_steps: tuple[StepReport, ...] = ()
        if memories := list(filter(None, map(acceleration.memory_of, model.modules()))):
            with acceleration.accelerated(model, rehearsing=True):
                memory_steps = trace(model, forward)
    inside = sum(
        row.seconds if isinstance(layers[row.name], BoxletLayer) else row.dense_seconds
        for row in rows
    )
    other, causes = max(whole - inside, 1e-9), _left_out(model, {row.name for row in rows})
    # Boxlet layers have changed `whole` already, and both speedups are against torch alone.
    dense = whole * (other + sum(row.dense_seconds for row in rows)) / (other + inside)
    remarks = left_alone(work) + (TOO_LIGHT,) * is_too_light
    about_accelerate = steps, dense / accelerated, work.total(), remarks, memory_steps
    tolerance = max((memory.tolerance for memory in memories), default=0.0)
    return Report(rows, other, list(causes), tuple(causes.values()), *about_accelerate, tolerance)
