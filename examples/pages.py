"""Pages of scattered digits: making them, marking what was read from them, and drawing that."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import cli
import torch
from digits import Split
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from torch import Tensor

SIDE = 28  # of a digit's image
CELL = 64  # a page is a grid of these, and each holds at most one digit
SHIFT = 32  # the most that a digit is moved in its cell, which leaves a gap to the next
NEAR = 8  # a find counts for a digit that is at most this many pixels away, on each axis


class Digits(NamedTuple):
    """Those written on a page, or those found there."""

    corners: Tensor  # (n, 2): the top and the left of each one's image
    labels: Tensor


class Page(NamedTuple):
    ink: Tensor  # (1, 1, height, width)
    written: Digits


def scatter(data: Split, size: tuple[int, int], count: int, seed: int) -> Iterator[Page]:
    """Endless pages of `count` digits. They go through `data` in a new order each time."""
    random = torch.Generator().manual_seed(seed)
    rows, columns = size[0] // CELL, size[1] // CELL
    waiting = torch.empty(0, dtype=torch.int64)
    while True:
        while len(waiting) < count:
            waiting = torch.cat([waiting, torch.randperm(len(data.labels), generator=random)])
        (images, labels), waiting = data.select(waiting[:count]), waiting[count:]
        cells = torch.randperm(rows * columns, generator=random)[:count].sort().values
        corners = CELL * torch.stack([cells // columns, cells % columns], 1)
        corners += torch.randint(SHIFT + 1, corners.shape, generator=random)
        ink = torch.zeros(1, 1, *size)
        for image, (top, left) in zip(images, corners.tolist(), strict=True):
            ink[0, :, top : top + SIDE, left : left + SIDE] = image
        yield Page(ink, Digits(corners, labels))


def match(written: Digits, found: Digits) -> Tensor:
    """For each written digit, the index of its nearest find, or -1 if none is near."""
    if not len(found.labels):
        return torch.full_like(written.labels, -1)
    distance, nearest = (written.corners[:, None] - found.corners).abs().amax(2).min(1)
    return nearest.where(distance <= NEAR, -1)


def readings(written: Digits, found: Digits) -> Tensor:
    """For each written digit, what it was read as, or -1 if it was missed."""
    return torch.cat([found.labels, torch.tensor([-1])])[match(written, found)]


class Marks(NamedTuple):
    right: int
    misread: int
    missed: int
    false_finds: int  # where there is no digit, or one that was found already

    @property
    def accuracy(self) -> float:
        """In percent. A false find costs as much as a digit that was not read."""
        return 100 * self.right / sum(self)


def mark(written: Digits, found: Digits) -> Marks:
    read = readings(written, found)
    right, located = int((read == written.labels).sum()), int((read >= 0).sum())
    return Marks(right, located - right, len(read) - located, len(found.labels) - located)


def draw(page: Page, found: Digits, path: Path) -> None:
    """Finds are boxed with their reading: green if right, else red. Missed digits are dashed."""
    height, width = page.ink.shape[2:]
    figure = Figure((width / 100 + 0.2, height / 100 + 0.2), layout="constrained")
    ax = figure.subplots()
    ax.imshow(page.ink[0, 0].numpy(), cmap="gray_r")
    ax.set(xticks=[], yticks=[])
    matches = match(page.written, found)
    right = matches[readings(page.written, found) == page.written.labels].tolist()
    for i, (top, left) in enumerate(found.corners.tolist()):
        colour = "green" if i in right else "red"
        ax.add_patch(Rectangle((left, top), SIDE, SIDE, fill=False, color=colour))
        ax.text(left + SIDE + 2, top, str(int(found.labels[i])), color=colour, va="top")
    for top, left in page.written.corners[matches < 0].tolist():
        ax.add_patch(Rectangle((left, top), SIDE, SIDE, fill=False, color="red", linestyle="--"))
    cli.save(figure, path)


def parse_arguments(
    parser: argparse.ArgumentParser, size: tuple[int, int], count: int
) -> argparse.Namespace:
    """Adds the arguments that describe a page, with these defaults, and parses all."""
    parser.add_argument(
        "--size", type=cli.positive_int, nargs=2, default=size, metavar=("HEIGHT", "WIDTH")
    )
    parser.add_argument("--digits", type=cli.positive_int, default=count, help="on a page")
    args = parser.parse_args()
    height, width = args.size
    if args.digits > (room := (height // CELL) * (width // CELL)):
        parser.error(
            f"--digits: each needs {CELL}x{CELL} pixels, so a {height}x{width} page holds {room}"
        )
    return args
