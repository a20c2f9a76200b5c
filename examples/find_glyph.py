"""Finds a glyph on a scanned page by run-length matching, beside cv2.matchTemplate.

python examples/find_glyph.py [--image PAGE --glyph TOP LEFT HEIGHT WIDTH]
"""

import cli
import cv2
import numpy as np
import pictures
import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from skimage import data, exposure, filters, measure
from torch import Tensor

import boxconv


def ink_of(grey: np.ndarray) -> Tensor:
    if grey.dtype != np.uint8:  # a deep scan may use little of its range
        grey = exposure.rescale_intensity(grey, out_range=(0, 255))
    contrast = grey - filters.threshold_local(grey, 35)
    # Ink is rarer than paper, so it lies further from the local mean, be it darker or lighter.
    return torch.tensor(contrast > 10 if (contrast**3).sum() > 0 else contrast < -10)


def typical_glyph(ink: Tensor) -> list[int]:
    """The box of the blob of median size."""
    blobs = sorted(measure.regionprops(measure.label(ink.numpy())), key=lambda blob: blob.area)
    if not blobs:
        raise SystemExit("--image: the page is blank")
    top, left, bottom, right = blobs[len(blobs) // 2].bbox
    return [top, left, bottom - top, right - left]


def differing_pixels(ink: Tensor, glyph: Tensor) -> Tensor:
    """At each place where the glyph fits on the page, within the glyph's own box."""
    height, width = glyph.shape
    # The distance also counts all ink beside the box; so does the distance to a full box.
    patterns = torch.stack([glyph, torch.ones_like(glyph)])
    to_glyph, to_box = boxconv.run_length_distance(ink, patterns)[..., width - 1 : ink.shape[1]]
    in_rows = ink.numpy().sum(1, dtype=np.int32)
    in_band = torch.tensor(np.convolve(in_rows, np.ones(height, np.int32), "valid"))[:, None]
    return to_glyph - (to_box + (in_band - height * width)) // 2


def main() -> None:
    parser = cli.parser(__doc__)
    parser.add_argument("--image", type=pictures.read, help="default: scikit-image's page")
    parser.add_argument("--glyph", type=int, nargs=4, metavar=("TOP", "LEFT", "HEIGHT", "WIDTH"))
    args = parser.parse_args()
    ink = ink_of(args.image.grey if args.image else data.page())
    top, left, height, width = args.glyph or typical_glyph(ink)
    glyph = ink[top : top + height, left : left + width]
    if min(top, left) < 0 or glyph.shape != (height, width) or not glyph.any():
        parser.error(f"--glyph must hold some ink, inside the {tuple(ink.shape)} page")

    page, template = ink.byte().numpy(), glyph.byte().numpy()
    rivals = {
        "run lengths": lambda: differing_pixels(ink, glyph),
        "cv2.matchTemplate": lambda: cv2.matchTemplate(page, template, cv2.TM_SQDIFF),
    }
    distance, theirs = (torch.as_tensor(rival()) for rival in rivals.values())
    best_nearby = -F.max_pool2d(-distance[None].float(), 5, 1, 2)[0]
    matches = ((distance <= 0.4 * glyph.sum()) & (distance == best_nearby)).nonzero().tolist()
    print(f"{len(matches)} matches of the {height}x{width} glyph at ({top}, {left})")
    print(f"largest difference from cv2.matchTemplate: {(distance - theirs).abs().max():.2f}")
    for name, timing in boxconv.time_in_turns(rivals).items():
        print(f"{name}: {timing.median * 1e3:.2f} ms")

    figure = Figure((9, 9 * ink.shape[0] / ink.shape[1]), layout="constrained")
    ax = figure.subplots()
    ax.imshow(page, cmap="gray_r")
    ax.set_axis_off()
    for y, x in matches:
        ax.add_patch(Rectangle((x - 1, y - 1), width + 1, height + 1, fill=False, color="red"))
    cli.save(figure, args.out / "glyphs.png", dpi=120)


if __name__ == "__main__":
    main()
