"""Pictures of boxes and impulses. Needs matplotlib."""

from typing import Any

import torch

from ..boxlets import Boxlets


def draw(boxlets: Boxlets, ax: Any = None, *, boxes: bool = True, impulses: bool = True) -> Any:
    """Draws one quantized plane on matplotlib axes, and returns them.

    Positive impulses are red and negative ones blue. For a feature map, pick a plane first:
    `draw(quantize(x[0, 3], threshold))`.
    """
    try:
        from matplotlib import pyplot
        from matplotlib.collections import PolyCollection
    except ImportError as error:
        raise ImportError("draw needs matplotlib: pip install matplotlib") from error
    if not isinstance(boxlets, Boxlets):
        raise TypeError(f"boxlets must come from quantize(), got {type(boxlets).__name__}")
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
