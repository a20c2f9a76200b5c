"""Pictures of boxes, impulses, ids and tolerances. Needs matplotlib."""

from typing import Any

import torch

from ..boxlets import Boxlets
from .steps import StepReport
from .tolerances import Trials


def _colours(step: StepReport) -> torch.Tensor:
    """Of the first sample. The commonest entry is white, and the others' colours are arbitrary."""
    if step.ids is None:
        cause = step.reason or "it gives a plain tensor"
        raise ValueError(f"this step of {step.name!r} has no ids to draw: {cause}")
    ids = step.ids[0]
    counts, generator = ids.flatten().bincount(), torch.Generator().manual_seed(0)
    colours = 0.1 + 0.8 * torch.rand(len(counts), 3, generator=generator, device="cpu")
    colours[counts.argmax()] = 1
    return colours[ids]


def _draw_trials(trials: Trials, ax: Any) -> Any:
    rows = sorted(trials.rows, key=lambda row: row.tolerance)
    ax.plot([row.speedup for row in rows], [row.score for row in rows], "o-", label="tolerance")
    for row in rows:
        label = f"{row.tolerance:g} ({row.share_left:.0%} left)"
        ax.annotate(label, (row.speedup, row.score), (4, 4), textcoords="offset points", size=8)
    speedups, scores = zip(*sorted((row.speedup, row.skipping_score) for row in rows), strict=True)
    ax.plot(speedups, scores, "s--", color="grey", label="skipping frames")
    ax.margins(0.15)  # for the labels
    ax.set(xlabel="speed, x torch", ylabel="score")
    ax.legend()
    return ax


def draw(
    boxlets: Boxlets | StepReport | Trials,
    ax: Any = None,
    *,
    boxes: bool = True,
    impulses: bool = True,
) -> Any:
    """Draws one quantized plane, or one of a report's `steps`, on matplotlib axes. Returns them.

    Positive impulses are red and negative ones blue. For a feature map, pick a plane first:
    `draw(quantize(x[0, 3], threshold))`. Of a step it draws the ids: positions of one colour were
    computed once. Of one of its `memory_steps`, it draws in red what would be computed anew.
    Of the result of `try_tolerances`, it draws score against speed.
    """
    try:
        from matplotlib import pyplot
        from matplotlib.collections import PolyCollection
    except ImportError as error:
        raise ImportError("draw needs matplotlib: pip install matplotlib") from error
    if isinstance(boxlets, Trials):
        return _draw_trials(boxlets, ax or pyplot.gca())
    if isinstance(boxlets, StepReport) and boxlets.new is not None:
        new, ax = boxlets.new[0], ax or pyplot.gca()
        red = torch.tensor([0.9, 0.1, 0.1], device="cpu")
        ax.imshow(torch.where(new[..., None], red, 1.0).numpy(), interpolation="nearest")
        name = f"layer {boxlets.name}" if boxlets.name else "model"
        ax.set(xticks=[], yticks=[], title=f"{name}: {new.float().mean():.1%} new")
        return ax
    if isinstance(boxlets, StepReport):
        colours, ax = _colours(boxlets), ax or pyplot.gca()
        ax.imshow(colours.numpy(), interpolation="nearest")
        name = f"layer {boxlets.name}" if boxlets.name else "model"
        ax.set(xticks=[], yticks=[], title=f"{name}: {boxlets.distinct:.1%} distinct")
        return ax
    if not isinstance(boxlets, Boxlets):
        kind = type(boxlets).__name__
        raise TypeError(
            f"boxlets must come from quantize(), a report's steps or try_tolerances(), got {kind}"
        )
    if boxlets.shape[:-2].numel() != 1 or boxlets.shape.numel() == 0:
        raise ValueError(f"boxlets must hold one plane, got shape {tuple(boxlets.shape)}")
    image = boxlets.to_dense().detach().reshape(-1, boxlets.shape[-1]).double().cpu()
    height, width = image.shape
    ax = ax or pyplot.gca()
    ax.imshow(image, cmap="gray", extent=(0, width, height, 0), interpolation="nearest")
    fineness = min(1.0, 100 / max(height, width))
    if boxes:
        top, left, rows, cols = boxlets.boxes()[:, -4:].cpu().T
        x = torch.stack([left, left + cols, left + cols, left], 1)
        y = torch.stack([top, top, top + rows, top + rows], 1)
        outlines = list(torch.stack([x, y], 2).numpy())
        style: dict[str, Any] = {"facecolors": "none", "edgecolors": "goldenrod"}
        ax.add_collection(PolyCollection(outlines, linewidths=0.8 * fineness, **style))
    if impulses:
        where, values = (tensor.cpu() for tensor in boxlets.impulses())
        colors = ["red" if value > 0 else "dodgerblue" for value in values.tolist()]
        ax.scatter(where[:, -1], where[:, -2], 9 * fineness**2, colors, linewidths=0, zorder=3)
    ax.set_axis_off()
    return ax
