"""`report`: will boxlets help this model on this input?"""

import copy
import functools
import inspect
import statistics
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from ..boxlets import quantize
from ..modules import BoxletLayer
from .conversion import clashes, convolutions, has_own_convolution, out_of_reach
from .sharding import shard_groups
from .tables import format_table
from .timing import time_in_turns, time_once
from .watching import Operands, boxlet_view, evaluating, uncompiled, watching

# Timings differ by this much from run to run, so a smaller gain is none.
WORTHWHILE = 1.1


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
    """Print it. `layers` has a row for each call of a convolution."""

    layers: list[LayerReport]
    other_seconds: float  # of the forward pass, outside the convolutions
    left_out: list[str]  # layers that were not measured, as `convert` does not reach them
    causes: tuple[str, ...] = ()  # one for each of those; older pickles have none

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

    def __str__(self) -> str:
        groups: dict[str, list[str]] = {}
        causes = self.causes or ["being parametrized or of a subclass"] * len(self.left_out)
        for name, cause in zip(self.left_out, causes, strict=True):
            groups.setdefault(cause, []).append(name)
        notes = [f"Left out, {cause}: {names}" for cause, names in groups.items()]
        return "\n".join([self._findings(), *notes])

    def _findings(self) -> str:
        if not self.layers:
            return "No: this input reaches no convolution that `convert` can replace."
        header = "layer", "threshold", "pixels/impulse", "error", "ms", "x nn.Conv", "backend"
        rows = [
            (
                row.name or "(model)",
                f"{row.threshold:.3g}",
                f"{row.pixels_per_impulse:.1f}",
                f"{row.error:.1%}",
                f"{row.seconds * 1e3:.2f}",
                f"{row.speedup:.2f}",
                f"{row.backend}: {row.reason}",
            )
            for row in self.layers
        ]
        verdict = "Yes" if self.helps else "No"
        return (
            f"{format_table(header, rows)}\n{verdict}: with these thresholds, the forward pass"
            f" runs at {self.speedup:.2f}x its dense speed on this input."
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


def _forward_pass(
    model: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Callable[[], object]:
    if not args and kwargs.keys() == {"x"}:  # the only input, whatever the model calls it
        named = inspect.getfullargspec(type(model).forward).kwonlyargs
        args, kwargs = ((), kwargs) if "x" in named else ((kwargs["x"],), {})

    def forward() -> object:
        # The model may work in place. A tensor that is given twice stays one tensor.
        clone = functools.cache(lambda tensor: tensor.clone())
        own_args, own_kwargs = tree_map_only(Tensor, clone, (args, kwargs))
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


def report(model: nn.Module, *args: Any, **kwargs: Any) -> Report:
    """Measures each convolution in `model(*args, **kwargs)`, with boxlets and without.

    A layer that is not yet converted is tried as lossless, and a compiled model runs uncompiled.
    The model is left as it was, except that lazy layers take their shapes.
    """
    convolutions(model)  # refuses what is no model
    forward, sharded = _forward_pass(model, args, kwargs), bool(shard_groups(model))
    rows, device = [], torch.device("cpu")

    def measure(name: str, operands: Operands) -> None:
        nonlocal device
        rows.append(_measure(name, layers[name], operands))
        device = operands.input.device

    with uncompiled(), evaluating(model):
        forward()  # lazy layers become ordinary ones
        layers = {name: m for name, m in convolutions(model).items() if not clashes(m)}
        with watching(layers, measure):
            forward()
        if sharded:
            whole = statistics.median(time_once(forward, device) for _ in range(5))
        else:
            whole = time_in_turns({"model": forward}, 0.2, device)["model"].median
    inside = sum(
        row.seconds if isinstance(layers[row.name], BoxletLayer) else row.dense_seconds
        for row in rows
    )
    causes = _left_out(model, {row.name for row in rows})
    return Report(rows, max(whole - inside, 1e-9), list(causes), tuple(causes.values()))
