"""How well `auto` chooses, on random layers that the cost model was not fitted on.

python -m benchmarks.auto
"""

import argparse
import itertools
import statistics
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn
from tqdm import tqdm

import boxconv
from boxconv.tools.tables import format_table
from boxconv.tools.timing import time_in_turns

from .sweep import random_shapes

DENSITIES = (1, 0.25, 0.06, 0.01)


def summarize(title: str, rows: list[tuple[float, str]], floor: float) -> None:
    met = sum(ratio >= floor for ratio, _ in rows)
    median = statistics.median(ratio for ratio, _ in rows)
    print(f"\n{title}: {met} of {len(rows)} at {floor:.2f}x or more; median {median:.2f}x. Worst:")
    print(format_table(("ratio", "case"), [(f"{r:.2f}", case) for r, case in sorted(rows)[:6]]))


def random_dots() -> None:
    """Flat by the count, but with impulses that no branch predictor foresees."""
    operands = (torch.rand(1, 1, 608, 608) < 0.05).float(), torch.randn(8, 1, 3, 3)
    rivals = {f.__name__: partial(f, *operands) for f in (F.conv2d, boxconv.boxlet_conv2d)}
    theirs, ours = (t.median for t in time_in_turns(rivals, 2).values())
    print(
        f"\n5% random dots, 1->8 3x3: {theirs / ours:.2f}x F.conv2d; {boxconv.explain(*operands)}"
    )


def small_call_overhead() -> None:
    x, layers = torch.rand(1, 3, 8, 8), {"nn.Conv2d": nn.Conv2d(3, 4, 3)}
    layers |= {f"threshold {k}": boxconv.BoxletConv2d(3, 4, 3, threshold=k) for k in (0, 0.1)}
    times = time_in_turns({name: partial(layer, x) for name, layer in layers.items()}, 2)
    print("\nA small call: " + ", ".join(f"{k} {t.median * 1e6:.0f} us" for k, t in times.items()))


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=160)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    against_named, on_noise = [], []
    cases = zip(random_shapes(args.seed), itertools.cycle(DENSITIES))
    for shape, density in tqdm(itertools.islice(cases, args.cases), total=args.cases):
        operands: Any = shape.make_input(density), shape.make_weight(), None, *shape.layer
        rivals = {
            name: partial(boxconv.boxlet_conv2d, *operands, backend=name)
            for name in ("auto", "cpu", "dense")
        } | {"torch": partial(F.conv2d, *operands)}
        auto, cpu, dense, torch_own = (t.median for t in time_in_turns(rivals, 0.3).values())
        case = (
            f"{shape}, density {density}: {boxconv.explain(*operands).backend}, {auto * 1e3:.2f} ms"
        )
        against_named.append((min(cpu, dense) / auto, case))
        if density == 1 and torch_own > 0.5e-3:
            on_noise.append((torch_own / auto, case))
    summarize("Against the best named backend", against_named, 1 / 1.15)
    summarize("Noise against F.conv2d, calls over 0.5 ms", on_noise, 0.9)
    random_dots()
    small_call_overhead()


if __name__ == "__main__":
    main()
