"""The rest of the paper: partitions, degree 1, kernels with structure, signals, run lengths.

python -m benchmarks.structure [--images DIR]
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import cv2
import torch
import torch.nn.functional as F
from torch import Tensor
from tqdm import tqdm

import boxconv
from boxconv.tools.tables import format_table
from boxconv.tools.timing import time_in_turns

from . import images, peers
from .images import PAPER_THRESHOLD
from .speed import ratios_to

Contest = tuple[str, Callable[[], object], peers.Rivals]
BORDER = cv2.BORDER_CONSTANT


def ours(x: Tensor, weight: Tensor, **options: object) -> Callable[[], Tensor]:
    return partial(boxconv.boxlet_conv2d, x, weight, padding="same", **options)  # type: ignore[arg-type]


def two_passes(x: Tensor, line: Tensor) -> peers.Rivals:
    across, down, half = line.view(1, 1, 1, -1), line.view(1, 1, -1, 1), len(line) // 2
    plane, taps = x[0, 0].numpy(), line.numpy()
    return {
        "two F.conv2d": lambda: F.conv2d(
            F.conv2d(x, across, padding=(0, half)), down, padding=(half, 0)
        ),
        "sepFilter2D": lambda: cv2.sepFilter2D(plane, -1, taps, taps, borderType=BORDER),
    }


def partitions(photo: Tensor) -> Iterator[Contest]:
    megapixel = photo.repeat(1, 1, -(-1000 // photo.shape[2]), -(-1000 // photo.shape[3]))
    megapixel = megapixel[..., :1000, :1000].contiguous()
    weight = torch.randn(1, 1, 15, 15)
    for degree, partition in (0, "recursive"), (0, "greedy"), (1, "recursive"), (1, "greedy"):
        kind = f"{partition}, degree {degree}"
        quantize = partial(
            boxconv.quantize, megapixel, PAPER_THRESHOLD, degree=degree, partition=partition
        )
        yield f"quantize a megapixel, {kind}", quantize, {}
        convolve = ours(
            photo, weight, threshold=PAPER_THRESHOLD, degree=degree, partition=partition
        )
        yield f"photo 15x15, {kind}", convolve, peers.all_peers(photo, weight)


def kernels(photo: Tensor, mask: Tensor) -> Iterator[Contest]:
    for side in (15, 101):
        box = torch.full((1, 1, side, side), 1 / side**2)
        filters: peers.Rivals = {
            "boxFilter": partial(
                cv2.boxFilter, photo[0, 0].numpy(), -1, (side, side), borderType=BORDER
            ),
            "avg_pool2d": partial(F.avg_pool2d, photo, side, 1, side // 2),
        }
        yield f"photo, box {side}", ours(photo, box), filters
    tent = 51 - (torch.arange(101.0) - 50).abs()
    tent /= tent.sum()
    weight = tent.outer(tent)[None, None]
    yield "photo, tent 101", ours(photo, weight), two_passes(photo, tent) | peers.fft(photo, weight)
    weight = torch.randn(1, 1, 63, 63)
    coarse = ours(mask, weight, kernel_threshold=1e9)
    yield (
        "mask, 63x63 quantized to 16 boxes",
        coarse,
        peers.fft(mask, weight) | peers.filter2d(mask, weight),
    )
    for taps in (41, 101, 257):
        line = torch.exp(-0.5 * torch.linspace(-3, 3, taps) ** 2)
        line /= line.sum()
        weight = line.outer(line)[None, None]
        yield (
            f"mask, Gaussian {taps}",
            ours(mask, weight),
            two_passes(mask, line) | peers.fft(mask, weight),
        )


def signals() -> Iterator[Contest]:
    steps, weight = torch.randn(1, 1, 10_000).repeat_interleave(100, 2), torch.randn(1, 1, 255)
    rivals = peers.all_peers(steps[:, :, None], weight[:, :, None])
    yield (
        "signal of 10,000 steps, 255 taps",
        partial(boxconv.boxlet_conv1d, steps, weight, padding=127),
        rivals,
    )


def run_lengths(page: Tensor) -> Iterator[Contest]:
    ink = page[0, 0] != page.median()
    patches = ink.unfold(0, 40, 10).unfold(1, 40, 10).flatten(0, 1)
    patches = patches[patches.flatten(1).any(1)][:1000].contiguous()
    pattern = patches[len(patches) // 2]
    x, weight = patches.float(), pattern.float()[None]
    padded = F.pad(x, (39, 39))
    rivals: peers.Rivals = {
        "direct correlation/rows as channels": partial(F.conv1d, x, weight, padding=39),
        "direct correlation/product": lambda: (
            padded.unfold(2, 40, 1).transpose(1, 2).flatten(2) @ weight.flatten()
        ),
    }
    toeplitz = F.pad(weight[0], (39, 39)).unfold(1, 79, 1).flip(2).flatten(0, 1).contiguous()
    rivals["Toeplitz matrix, cached"] = partial(torch.mm, x.flatten(1), toeplitz)
    yield (
        f"run lengths, {len(patches)} pairs of 40x40",
        partial(boxconv.run_length_distance, patches, pattern),
        rivals,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=Path, metavar="DIR", help="uses the first of each kind")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--seconds", type=float, default=1.0, help="per row, roughly")
    args = parser.parse_args()
    pictures = (images.from_folder(args.images) if args.images else []) + images.bundled()
    photo, mask, page = (
        next(p for p in pictures if p.kind == k) for k in ("photo", "mask", "page")
    )
    print(f"{peers.prepare(args.threads)}; {photo.name}, {mask.name}, {page.name}")
    torch.manual_seed(0)
    contests = [
        *partitions(photo.pixels),
        *kernels(photo.pixels, mask.pixels),
        *signals(),
        *run_lengths(page.pixels),
    ]
    rows = []
    for name, function, rivals in tqdm(contests, leave=False):
        times = time_in_turns({"ours": function} | rivals, args.seconds)
        own = times.pop("ours")
        ratios = sorted(ratios_to(own, times).items(), key=lambda pair: pair[1])
        against = ", ".join(f"{ratio:.1f}x {peer}" for peer, ratio in ratios)
        rows.append((name, f"{own.median * 1e3:.2f}", f"{own.spread:.0%}", against))
    print(format_table(("job", "ms", "spread", "against, fastest peer first"), rows))


if __name__ == "__main__":
    main()
