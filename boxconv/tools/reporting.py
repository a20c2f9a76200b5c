"""`report`: will boxlets help this model on this input?"""

import contextlib
import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..boxlets import quantize
from ..modules import BoxletConv1d, BoxletConv2d, BoxletLayer
from ..options import Options
from .conversion import convolutions
from .tables import format_table
from .timing import time_in_turns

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
    left_out: list[str]  # layers that `convert` does not take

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
        note = f"\nLeft out, being parametrized or of a subclass: {self.left_out}"
        return self._findings() + note * bool(self.left_out)

    def _findings(self) -> str:
        if not self.layers:
            return "No: this input reaches no convolution that boxconv can replace."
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


@contextlib.contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """In eval mode and without gradients; each module gets its own mode back."""
    modes = {module: module.training for module in model.modules()}
    try:
        model.eval()
        with torch.no_grad():
            yield
    finally:
        for module, training in modes.items():
            module.training = training


@contextlib.contextmanager
def watching_inputs(layers: dict[str, Any], observe: Any) -> Iterator[None]:
    """Calls observe(name, input) before each layer runs."""

    def hook_for(name: str) -> Any:
        return lambda _, args, kwargs: observe(name, args[0] if args else kwargs["input"])

    with contextlib.ExitStack() as stack:
        for name, layer in layers.items():
            stack.enter_context(layer.register_forward_pre_hook(hook_for(name), with_kwargs=True))
        yield


def boxlet_view(layer: Any, threshold: float | None = None) -> Any:
    """A plain boxlet layer with `layer`'s weights and options, and none of its hooks."""
    kind = BoxletConv1d if len(layer.kernel_size) == 1 else BoxletConv2d
    shape = layer.in_channels, layer.out_channels, layer.kernel_size, layer.stride, layer.padding
    more = layer.dilation, layer.groups, False, layer.padding_mode
    own = isinstance(layer, BoxletLayer)
    options = {name: getattr(layer, name) for name in Options._fields} if own else {}
    if threshold is not None:
        options["threshold"] = threshold
    view = kind(*shape, *more, device="meta", **options)
    for name in ("weight", "bias"):
        if (tensor := getattr(layer, name)) is not None:
            setattr(view, name, nn.Parameter(tensor.detach(), requires_grad=False))
    return view


def _measure(name: str, layer: Any, x: Any) -> LayerReport:
    if not isinstance(x, Tensor):
        raise TypeError(f"report compares with torch, so {name!r} needs a Tensor, got {x!r}")
    ours = boxlet_view(layer)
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


def report(model: nn.Module, x: Any) -> Report:
    """Measures each convolution of `model` on `model(x)`, with boxlets and without.

    A layer that is not yet converted is tried as lossless. The model is left as it was.
    """
    layers, rows = convolutions(model), []

    def forward() -> None:
        model(x.clone() if isinstance(x, Tensor) else x)  # the model may work in place

    with evaluating(model):
        forward()  # lazy layers take their shapes, and pruned ones their weights
        with watching_inputs(layers, lambda name, x: rows.append(_measure(name, layers[name], x))):
            forward()
        device = next(model.parameters(), torch.empty(0)).device
        whole = time_in_turns({"model": forward}, 0.2, device)["model"].median
    inside = sum(
        row.seconds if isinstance(layers[row.name], BoxletLayer) else row.dense_seconds
        for row in rows
    )
    left_out = [
        name
        for name, module in model.named_modules()
        if isinstance(module, nn.Conv1d | nn.Conv2d) and name not in layers
    ]
    return Report(rows, max(whole - inside, 1e-9), left_out)
