"""How speed follows impulses, threads and pixels. Draws the break-even plot.

python -m benchmarks.scaling
"""

import argparse
from functools import partial
from pathlib import Path

import torch
from matplotlib.figure import Figure
from tqdm import tqdm

import boxconv
from boxconv.tools.tables import format_table
from boxconv.tools.timing import time_in_turns

from . import peers
from .sweep import Shape

Size = tuple[int, int, int, int]
LAYERS = {
    "1→1, 5x5": ((1, 1, 512, 512), (1, 1, 5, 5)),
    "1→1, 15x15": ((1, 1, 512, 512), (1, 1, 15, 15)),
    "1→1, 63x63": ((1, 1, 512, 512), (1, 1, 63, 63)),
    "1→16, 15x15": ((1, 1, 512, 512), (16, 1, 15, 15)),
    "32→64, 5x5": ((1, 32, 128, 128), (64, 32, 5, 5)),
}


def operands(shapes: tuple[Size, Size], density: float) -> tuple[torch.Tensor, torch.Tensor]:
    shape = Shape(*shapes, 1, 1, 1, torch.float32, False)
    return shape.make_input(density), shape.make_weight()


def convolve(x: torch.Tensor, weight: torch.Tensor) -> torch.Tensor:
    return boxconv.boxlet_conv2d(x, weight, padding="same", backend="cpu")


def break_even(path: Path) -> None:
    figure = Figure((6.4, 4), layout="constrained")
    ax = figure.subplots()
    for name, shapes in tqdm(LAYERS.items(), leave=False):
        x, weight = operands(shapes, 1)
        inputs = [operands(shapes, side**-2.0)[0] for side in (1, 2, 3, 4, 6, 10, 16, 32)]
        ours: peers.Rivals = {str(i): partial(convolve, x, weight) for i, x in enumerate(inputs)}
        times = time_in_turns(ours | peers.all_peers(x, weight), 3)
        own = [times.pop(key).median for key in ours]
        best = min(timing.median for timing in times.values())
        flatness = [x.numel() / boxconv.quantize(x).num_impulses for x in inputs]
        ax.loglog(flatness, [best / seconds for seconds in own], "o-", label=name, markersize=4)
    ax.axhline(1, color="black", linewidth=1)
    ax.annotate("break-even", (300, 0.78))
    ax.set(xlabel="pixels per impulse", ylabel='speed of backend="cpu" / best peer')
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter("{x:g}")
    ax.grid(alpha=0.3)
    ax.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"Wrote {path}")


def threads_and_pixels() -> None:
    def on_threads(threads: int, x: torch.Tensor, weight: torch.Tensor) -> None:
        if torch.get_num_threads() != threads:
            torch.set_num_threads(threads)
        convolve(x, weight)

    sides = 512, 1620, 5120
    images = {side: operands(((1, 1, side, side), (1, 1, 31, 31)), 1 / 16) for side in sides}
    rivals = {f"{s}/{n}": partial(on_threads, n, *images[s]) for s in sides for n in (1, 2)}
    times = {name: timing.median for name, timing in time_in_turns(rivals, 6).items()}
    rows = [
        (
            f"{s}x{s}",
            f"{times[f'{s}/2'] * 1e9 / s**2:.2f}",
            f"{times[f'{s}/1'] / times[f'{s}/2']:.2f}x",
        )
        for s in sides
    ]
    print(format_table(("1→1, 31x31, 16 px/impulse", "ns per pixel", "two threads / one"), rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, default=Path("results/break_even.png"))
    args = parser.parse_args()
    print(peers.prepare(2))
    break_even(args.plot)
    threads_and_pixels()


if __name__ == "__main__":
    main()
