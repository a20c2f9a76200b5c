"""`boxlet_conv2d` against the fastest peer, on pictures.

python -m benchmarks.speed [--images DIR]
"""

import argparse
import json
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from tqdm import tqdm

import boxconv
from boxconv.tools.tables import format_table
from boxconv.tools.timing import Timing, time_in_turns

from . import images, peers
from .images import Picture
from .only import matching

# Per kind of picture: output channels and kernel side.
LAYERS = {
    "photo": [(1, 3), (1, 5), (1, 15), (1, 63), (16, 15)],
    "page": [(1, 3), (1, 15), (1, 31), (1, 63)],
    "mask": [(1, 3), (1, 31), (1, 63), (16, 15)],
    "labels": [(64, 7)],
    "maps": [(1, 33)],
}


class Case(NamedTuple):
    picture: Picture
    outputs: int
    side: int
    with_gradient: bool = False

    def __str__(self) -> str:
        layer = f"{self.picture.pixels.shape[1]}→{self.outputs} {self.side}x{self.side}"
        return f"{self.picture.name} {layer}" + " + weight gradient" * self.with_gradient


@dataclass
class Row:
    case: str
    pixels_per_impulse: float
    backend: str
    ms: float
    spread: float
    memory_ms: float  # merely reading the input and writing a fresh output
    ratios: dict[str, float]
    error: float  # against float64, in units of max|x| * sum|w|

    @property
    def best(self) -> float:
        return min(self.ratios.values())


def cases(pictures: list[Picture]) -> Iterator[Case]:
    for picture in pictures:
        yield from (Case(picture, *layer) for layer in LAYERS[picture.kind])
        if picture.kind == "page":
            yield Case(picture, 16, 15, with_gradient=True)
    generator = torch.Generator().manual_seed(0)
    for shape, outputs, side in ((1, 1, 512, 512), 1, 15), ((16, 32, 56, 56), 64, 3):
        yield Case(Picture("noise", "noise", torch.rand(shape, generator=generator)), outputs, side)


def _with_weight_gradient(
    convolve: Callable[..., Tensor], x: Tensor, weight: Tensor
) -> partial[Any]:
    weight = weight.clone().requires_grad_()
    upstream = torch.randn_like(convolve(x, weight))
    return partial(lambda: torch.autograd.grad(convolve(x, weight), weight, upstream))


def _dense_gradient_in_strips(
    x: Tensor, weight: Tensor, layout: torch.memory_format
) -> partial[Any]:
    """On a whole page oneDNN falls back to a reference loop that takes over a minute."""
    half = weight.shape[2] // 2
    padded, weight = F.pad(x, (half,) * 4), weight.clone(memory_format=layout)
    strips = (padded[:, :, top : top + 32 + 2 * half] for top in range(0, x.shape[2], 32))
    steps = [_with_weight_gradient(F.conv2d, s.clone(memory_format=layout), weight) for s in strips]
    return partial(lambda: [step() for step in steps])


def measure(case: Case, backend: str, device: torch.device, seconds: float) -> Row:
    x, threshold = case.picture.pixels.to(device), case.picture.threshold
    torch.manual_seed(0)
    weight = torch.randn(case.outputs, x.shape[1], case.side, case.side, device=device)
    options: dict[str, Any] = {
        "padding": case.side // 2,
        "threshold": threshold,
        "backend": backend,
    }
    ours = partial(boxconv.boxlet_conv2d, x, weight, **options)
    y, boxlets = ours(), boxconv.quantize(x, threshold)
    shape, error = y.shape, peers.error_of(y, boxlets.to_dense(), weight)
    del y

    rivals: peers.Rivals = {"ours": ours}
    if case.with_gradient:
        rivals["ours"] = _with_weight_gradient(partial(boxconv.boxlet_conv2d, **options), x, weight)
        for layout in peers.LAYOUTS:
            rivals[f"F.conv2d/{layout}"] = _dense_gradient_in_strips(x, weight, layout)
    else:
        rivals |= peers.all_peers(x, weight)
    times = time_in_turns(
        rivals | {"memory": lambda: (x.sum(), x.new_ones(shape))}, seconds, device
    )
    own, memory = times.pop("ours"), times.pop("memory")
    return Row(
        str(case),
        x.numel() / max(boxlets.num_impulses, 1),
        boxconv.explain(x, weight, **options).backend,
        own.median * 1e3,
        own.spread,
        memory.median * 1e3,
        ratios_to(own, times),
        error,
    )


def ratios_to(own: Timing, times: dict[str, Timing]) -> dict[str, float]:
    """Per peer, in its fastest variant."""
    return peers.fastest_variants({name: each.median / own.median for name, each in times.items()})


def table(rows: list[Row]) -> str:
    names = "F.conv2d", "fft", "cv2"
    header = "input and layer", "px/impulse", "backend", "ms", "spread", "memory ms"
    return format_table(
        (*header, *(f"x {name}" for name in names), "x best", "error"),
        (
            (
                *(row.case, f"{row.pixels_per_impulse:.1f}", row.backend, f"{row.ms:.2f}"),
                *(f"{row.spread:.0%}", f"{row.memory_ms:.2f}"),
                *(f"{row.ratios[name]:.1f}" if name in row.ratios else "" for name in names),
                f"{row.best:.2f}",
                f"{row.error:.0e}",
            )
            for row in rows
        ),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=Path, metavar="DIR", help="default: scikit-image's")
    parser.add_argument("--only", default="", metavar="REGEX", help="rows whose name matches")
    parser.add_argument("--backend", default="auto", choices=boxconv.options.BACKENDS)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--seconds", type=float, default=1.5, help="per row, roughly")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the rows there")
    args = parser.parse_args()

    pictures = images.from_folder(args.images) if args.images else images.bundled()
    chosen = matching(args.only, cases([*pictures, images.enlarged_maps()]))
    device = torch.device(args.device)
    print(
        peers.prepare(args.threads), torch.cuda.get_device_name() if device.type == "cuda" else ""
    )
    # On a GPU, `auto` may leave a call to cuDNN, so the kernels have a row of their own.
    backends = [args.backend] + ["triton"] * (device.type == "cuda" and args.backend == "auto")
    rows = [
        measure(case, backend, device, args.seconds)
        for case in tqdm(chosen, leave=False)
        for backend in backends
    ]
    print(table(rows))
    if args.json:
        args.json.write_text(json.dumps([asdict(row) for row in rows], indent=1))


if __name__ == "__main__":
    main()
