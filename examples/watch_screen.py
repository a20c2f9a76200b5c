"""Runs an upscaler on one frame after another, with and without `memory`.

It prints the time for each frame, and saves a picture of what was computed anew. Without a folder,
it draws an editor in which someone types and then scrolls. The memory goes by position, so typing
leaves little to compute, while scrolling moves everything and gains only what it would without one.
The weights are random, as speed does not depend on them. A folder's pictures are taken by name,
with 9 before 10. Files that cannot be read are named and skipped.

    python examples/watch_screen.py [FOLDER]
"""

import copy
import random
import string
from pathlib import Path

import cli
import numpy as np
import pictures
import torch
import videos
import watching
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont
from PIL import Image, ImageDraw, ImageFont
from tabulate import tabulate
from torch import nn

import boxconv

MOST_PICTURED = 4  # frames
Frames = dict[str, np.ndarray]  # by name


def upscaler() -> nn.Module:
    torch.manual_seed(0)
    layers: list[nn.Module] = []
    for inputs, outputs in (3, 32), (32, 64), (64, 64), (64, 64):
        layers += [nn.Conv2d(inputs, outputs, 3, padding=1), nn.LeakyReLU(0.1)]
    return nn.Sequential(*layers, nn.Conv2d(64, 12, 3, padding=1), nn.PixelShuffle(2)).eval()


def drawn_frames(width: int = 480, height: int = 320) -> Frames:
    chance, font = random.Random(0), ImageFont.truetype(findfont("DejaVu Serif"), 13)

    def word() -> str:
        return "".join(chance.choices(string.ascii_lowercase, k=chance.randint(2, 8)))

    def window(first: int) -> np.ndarray:
        image = Image.new("RGB", (width, height), "white")
        ImageDraw.Draw(image).multiline_text((8, 6), "\n".join(lines[first:]), "black", font)
        return np.array(image)

    lines = [" ".join(word() for _ in range(chance.randint(3, 10))) for _ in range(40)]
    lines[4] = ""
    frames = {"open": window(0)}
    for count in range(1, 5):
        lines[4] += word() + " "
        frames[f"type word {count}"] = window(0)
    return frames | {f"scroll to line {first}": window(first) for first in (3, 6, 9)}


def read_frames(folder: str) -> Frames:
    return {raster.name: raster.rgb for raster in pictures.read_folder(folder)}


def print_times(model: nn.Module, frames: Frames, memory: int) -> None:
    rivals = watching.rivals(model, {"accelerate": {}, "with memory": {"memory": memory}})
    rows = []
    for name, image in frames.items():
        outputs, times = watching.run_once(rivals, videos.as_frame(image))
        error = (outputs[2] - outputs[0]).abs().max() / outputs[0].abs().max()
        rows.append((name, *times, times[0] / times[2], float(error)))
    header = "frame", *(f"{name}, ms" for name in rivals), "x torch", "difference"
    formats = "", ".1f", ".1f", ".1f", ".1f", ".0e"
    print(tabulate(rows, header, "github", floatfmt=formats, disable_numparse=[0]))


def draw_what_is_new(model: nn.Module, frames: Frames, memory: int, path: Path) -> None:
    """For a few frames, in the last convolution that is remembered."""
    model = boxconv.accelerate(copy.deepcopy(model), memory=memory)
    places = np.unique(np.linspace(0, len(frames) - 1, MOST_PICTURED).round()).tolist()
    figure = Figure((4 * len(places), 6), layout="constrained")
    columns = iter(figure.subplots(2, len(places), squeeze=False).T)
    for place, (name, image) in enumerate(frames.items()):
        frame = videos.as_frame(image)
        if place in places:
            above, below = next(columns)
            watching.show(frame, name, above)
            steps = watching.convolutions(model, frame)
            if remembered := [step for step in steps if step.new is not None]:
                boxconv.draw(remembered[-1], below)
            else:
                below.set(xticks=[], yticks=[], title="not remembered: all is new")
        model(frame)
    print("\nIn the picture, red positions were computed anew.")
    cli.save(figure, path)


def main() -> None:
    parser = watching.parser(__doc__)
    parser.add_argument("folder", type=read_frames, nargs="?", help="of pictures, taken by name")
    args = parser.parse_args()
    frames = args.folder or drawn_frames()
    with torch.no_grad():
        print_times(upscaler(), frames, args.memory)
        draw_what_is_new(upscaler(), frames, args.memory, args.out / "watch_screen.png")


if __name__ == "__main__":
    main()
