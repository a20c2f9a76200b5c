"""Table 1, figures 2 and 5, and the claims on impulse counts, of Simard et al. (1998).

    python examples/reproduce_paper.py [--image PHOTO]

Thresholds are in the paper's units, for pixels from 0 to 255. Its own photo is not available.
"""

from collections.abc import Callable
from functools import partial

import cli
import pictures
import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from skimage import data
from tabulate import tabulate
from torch import Tensor

import boxconv

THRESHOLDS = (1_000, 5_000, 10_000, 20_000, 40_000)
SIDES = (5, 10, 15, 20)
PAPER = {1_000: "2.3", 10_000: "5.8; 2.8x / 4.7x at 5x5", 40_000: "13.7"}


def table_1(photo: Tensor, seconds: float) -> None:
    x = photo[None, None]
    boxlets = {threshold: boxconv.quantize(x, threshold) for threshold in THRESHOLDS}
    rows = [[str(k), f"{x.numel() / boxlets[k].num_impulses:.1f}"] for k in THRESHOLDS]
    for side in SIDES:
        weight = torch.randn(1, 1, side, side)
        convolve = partial(boxconv.boxlet_conv2d, weight=weight, backend="cpu")
        rivals: dict[str, Callable[[], object]] = {
            f"dense {layout}": partial(F.conv2d, x, weight.clone(memory_format=layout))
            for layout in (torch.contiguous_format, torch.channels_last)
        }
        for threshold in THRESHOLDS:
            rivals[f"with {threshold}"] = partial(convolve, x, threshold=threshold)
            rivals[f"without {threshold}"] = partial(convolve, boxlets[threshold])
        times = {name: t.median for name, t in boxconv.time_in_turns(rivals, seconds).items()}
        dense = min(time for name, time in times.items() if name.startswith("dense"))
        for k, row in zip(THRESHOLDS, rows, strict=True):
            row.append(f"{dense / times[f'with {k}']:.1f} / {dense / times[f'without {k}']:.1f}")
    print("Table 1: speed against F.conv2d, with / without the time to quantize")
    rows = [[*row, PAPER.get(k, "")] for k, row in zip(THRESHOLDS, rows, strict=True)]
    header = "threshold", "px/impulse", *(f"{s}x{s}" for s in SIDES), "the paper"
    print(tabulate(rows, header, "github", disable_numparse=True))


def claims(photo: Tensor) -> None:
    def more(a: int, b: int) -> str:
        return f"{a / b - 1:+.0%}"

    rows = [("the paper", "about +20%", "up to +60%", "-20% to -30%")]
    for threshold in THRESHOLDS:
        recursive, greedy = (
            boxconv.quantize(photo, threshold, partition=p) for p in ("recursive", "greedy")
        )
        rows.append(
            (
                str(threshold),
                more(recursive.num_impulses, recursive.num_boxlets),
                more(greedy.num_impulses, greedy.num_boxlets),
                more(recursive.num_impulses, greedy.num_impulses),
            )
        )
    header = "recursive: impulses over boxes", "greedy: the same", "impulses, recursive over greedy"
    print()
    print(tabulate(rows, ("threshold", *header), "github", disable_numparse=True))


def figure_2(photo: Tensor) -> Figure:
    figure = Figure((10, 10.6), layout="constrained")
    original, *axes = figure.subplots(2, 2).flat
    boxconv.draw(boxconv.quantize(photo), original, boxes=False, impulses=False)
    original.set_title("original")
    kinds = ("recursive", 0, True), ("greedy", 1, True), ("recursive", 0, False)
    for ax, (partition, degree, outlined) in zip(axes, kinds, strict=True):
        boxlets = boxconv.quantize(photo, 10_000, degree=degree, partition=partition)
        counts = f"{boxlets.num_boxlets} boxes, {boxlets.num_impulses} impulses"
        boxconv.draw(boxlets, ax, boxes=outlined, impulses=not outlined)
        ax.set_title(f"{partition}, degree {degree}: {counts}")
    return figure


def figure_5(photo: Tensor) -> Figure:
    """A binary image and its impulses, after a detail of the photo in boxes."""
    figure = Figure((11, 3.7), layout="constrained")
    detail, binary, impulses = figure.subplots(1, 3, width_ratios=(1, 1.22, 1.22))
    top, left = photo.shape[0] // 8, photo.shape[1] // 3
    boxlets = boxconv.quantize(photo[top : top + 128, left : left + 128], 10_000)
    boxconv.draw(boxlets, detail, impulses=False).set_title("a photo, quantized to boxes")
    horse = boxconv.quantize(torch.tensor(data.horse()[::2, ::2]).float())
    boxconv.draw(horse, binary, boxes=False, impulses=False)
    binary.set_title(f"a mask of {horse.shape.numel():,} pixels")
    boxconv.draw(horse, impulses, boxes=False)
    impulses.set_title(f"is {horse.num_impulses} impulses, losslessly")
    impulses.images[0].set_alpha(0.08)
    impulses.collections[0].set_sizes([6])
    return figure


def main() -> None:
    parser = cli.parser(__doc__)
    parser.add_argument("--image", type=pictures.read, help="default: scikit-image's camera")
    parser.add_argument("--seconds", type=float, default=3.0, help="of timing per kernel size")
    args = parser.parse_args()
    grey = args.image.grey if args.image else data.camera()
    if min(grey.shape) < max(SIDES):
        parser.error(f"--image: {args.image.name} has a side of fewer than {max(SIDES)} pixels")
    photo = torch.tensor(grey).float()
    table_1(photo, args.seconds)
    claims(photo)
    cli.save(figure_2(photo), args.out / "figure_2.png")
    cli.save(figure_5(photo), args.out / "figure_5.png")


if __name__ == "__main__":
    main()
