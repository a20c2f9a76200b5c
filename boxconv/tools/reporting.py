"""`report`: will `accelerate`, compiling or `convert` help this model on this input?"""

import contextlib
import copy
import statistics
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..boxlets import quantize
from ..modules import BoxletLayer
from ..palette import acceleration
from ..palette.entry import passes
from . import compiling
from .conversion import clashes, convolutions, has_own_convolution, out_of_reach
from .nested import cloned
from .sharding import shard_groups
from .step_table import format_steps
from .steps import StepReport, share_left, takes_part, trace, trace_compiled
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
NOT_COMPILED = "Compiling was not measured"
COMPILE = f'model = torch.compile(model, backend="{compiling.BACKEND}")'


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
    `steps`, `share_left` and `accelerated_speedup` are about `accelerate`, and
    `compiled_speedup` and `compile_seconds` about our backend of `torch.compile`.
    """

    layers: list[LayerReport]
    other_seconds: float  # of the forward pass, outside the convolutions
    left_out: list[str]  # layers that were not measured, as `convert` does not reach them
    causes: tuple[str, ...]  # one for each layer that is left out
    steps: tuple[StepReport, ...]
    accelerated_speedup: float
    work: int  # the multiply-adds of all convolutions, if they ran dense
    remarks: tuple[str, ...]  # on what `accelerate` leaves alone, and why compiling was not timed
    memory_steps: tuple[StepReport, ...]  # of this call, given what the model remembers now
    tolerance: float  # that the model was given; the largest, if its parts differ
    compiled_speedup: float | None  # None if it was not measured
    compile_seconds: float | None  # of the first compiled call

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
        """Which to use: "compile", "accelerate", "convert" or "neither".

        Each of these is more trouble than the next, and so has to beat those after it clearly.
        """
        best, to_beat = ("convert", self.speedup) if self.helps else ("neither", 1)
        # Faster products gain without any repeat.
        if takes_part(self.steps) and TOO_LIGHT not in self.remarks:
            if self.accelerated_speedup >= WORTHWHILE * to_beat:
                best = "accelerate"
            to_beat = max(to_beat, self.accelerated_speedup)
        return "compile" if (self.compiled_speedup or 0) >= WORTHWHILE * to_beat else best

    def __str__(self) -> str:
        parts = ["\n".join(map(wrapped, self._verdict()))]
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
        elif unseen and not self.steps and all(x.startswith(NOT_COMPILED) for x in self.remarks):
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

    def _verdict(self) -> Iterator[str]:
        if not self.layers and not self.steps and not self.compiled_speedup:
            yield "No: this input reaches no convolution that boxconv can take over."
            return
        verdicts = {"neither": "No: none helps", "compile": "Yes: compile it"}
        gains = {
            "compiled": self.compiled_speedup,
            "with `accelerate`": self.steps and self.accelerated_speedup,
            "with `convert`": self.speedup,
        }
        *speeds, last = (f"{gain:.2f}x {how}" for how, gain in gains.items() if gain)
        yield (
            f"{verdicts.get(self.advice, f'Yes: use `{self.advice}`')}. Against torch alone, this"
            f" forward pass runs at {', '.join(speeds)}{' and ' * bool(speeds)}{last}."
        )
        if self.advice == "compile":
            yield f"    {COMPILE}"
            yield (
                "That is for inputs of a steady size: the first call took"
                f" {self.compile_seconds:.1f} s, and a new size may take as long."
            )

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
    model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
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


class _Compiled(NamedTuple):
    """A compiled pass after its first call, or the reason why there is none."""

    forward: Callable[[], object] | None = None
    seconds: float | None = None  # of the first call
    remarks: tuple[str, ...] = ()


def _obstacle(model: nn.Module, work: Counter[str], device: torch.device) -> str | None:
    if not work["2-D"]:
        return "this input reaches no batched 2-D convolution"
    if device.type != "cpu":
        return f"the backend gains only on the CPU, and this runs on {device.type}"
    return "the model is sharded" if shard_groups(model) else None


@contextlib.contextmanager
def _compiled(
    model: nn.Module, args: Any, kwargs: Any, work: Counter[str], device: torch.device
) -> Iterator[_Compiled]:
    with contextlib.ExitStack() as stack:
        if not (cause := _obstacle(model, work, device)):
            try:
                forward = _bound_call(stack.enter_context(compiling.compiled(model)), args, kwargs)
                with acceleration.accelerated(model):  # which sets its memory aside
                    seconds = time_once(forward, device)
                    if not takes_part(trace_compiled(forward)):
                        cause = "the backend leaves this pass to torch"
            except Exception as error:  # Dynamo raises many kinds, and the other ways still work
                first_line = str(error).strip().partition("\n")[0].rstrip(".")
                cause = f"it failed with {type(error).__name__}: {first_line}"
        yield (
            _Compiled(remarks=(f"{NOT_COMPILED}: {cause}.",))
            if cause
            else _Compiled(forward, seconds)
        )


def _time_passes(
    model: nn.Module,
    forward: Callable[[], object],
    compiled: Callable[[], object] | None,
    device: torch.device,
) -> dict[str, float]:
    """Of an accelerated model: without `accelerate`, with it, and compiled."""
    rivals = {"model": lambda: passes.densely(forward), "accelerated": forward}
    if shard_groups(model):  # every process has to make the same number of passes
        rounds = [[time_once(rival, device) for rival in rivals.values()] for _ in range(5)]
        return dict(zip(rivals, map(statistics.median, zip(*rounds, strict=True)), strict=True))
    rivals |= {"compiled": compiled} if compiled else {}
    return {name: t.median for name, t in time_in_turns(rivals, 0.2 * len(rivals), device).items()}


def report(model: nn.Module, *args: Any, **kwargs: Any) -> Report:
    """Measures what `accelerate`, compiling and `convert` would do for `model(*args, **kwargs)`.

    The model may have had any of them, or none. A layer that is not yet converted is tried as
    lossless. A compiled model runs uncompiled, and every model is compiled anew with our backend,
    which takes seconds. The model is left as it was, except that lazy layers take their shapes.
    What it remembers is neither timed nor changed.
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
        from_options, is_compiled = compiling.memories(model), compiling.is_compiled(model)
        memories = [
            *filter(None, map(acceleration.memory_of, model.modules())),
            *from_options.values(),
        ]
        with _compiled(model, args, kwargs, work, device) as compiled:
            with acceleration.accelerated(model):
                forward()  # so that the traced call finds its weights packed
                acceleration.forget_workloads(model)
                steps = trace(model, forward)
                times = _time_passes(model, forward, compiled.forward, device)
                is_too_light = bool(steps) and not trace(model, forward)
            memory_steps: tuple[StepReport, ...] = ()
            if memories:
                with compiling.rehearsing(model, from_options):
                    # Steps end at a graph break, so only a compiled pass finds those of another.
                    own = compiled.forward if is_compiled else None
                    memory_steps = trace_compiled(own) if own else trace(model, forward)
    whole = times["model"]
    inside = sum(
        row.seconds if isinstance(layers[row.name], BoxletLayer) else row.dense_seconds
        for row in rows
    )
    other, causes = max(whole - inside, 1e-9), _left_out(model, {row.name for row in rows})
    # Boxlet layers have changed `whole` already, and both speedups are against torch alone.
    dense = whole * (other + sum(row.dense_seconds for row in rows)) / (other + inside)
    return Report(
        layers=rows,
        other_seconds=other,
        left_out=list(causes),
        causes=tuple(causes.values()),
        steps=steps,
        accelerated_speedup=dense / times["accelerated"],
        work=work.total(),
        remarks=left_alone(work) + (TOO_LIGHT,) * is_too_light + compiled.remarks,
        memory_steps=memory_steps,
        tolerance=max((memory.tolerance for memory in memories), default=0.0),
        compiled_speedup=dense / times["compiled"] if compiled.forward else None,
        compile_seconds=compiled.seconds,
    )
