"""Times random layers and rewrites boxconv/backends/rates.py. Takes a few minutes.

python -m benchmarks.fit_rates
"""

import argparse
import itertools
import random
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from scipy.optimize import nnls
from tqdm import tqdm

from boxconv.backends import cpu
from boxconv.backends.call import Call
from boxconv.backends.geometry import resolve
from boxconv.choice import planning, rates
from boxconv.choice.costs import GROWING
from boxconv.choice.work import Counts

from .sweep import Shape, random_shapes

Sample = tuple[str, Counts, float]  # the kind of work, its counts, and nanoseconds

# What a call spends in Python before it reaches the core.
ENTRY_NANOSECONDS = 60e3
HEADER = '''"""Nanoseconds per unit of the work that `work.py` counts. Only their ratios matter.

Written by `python -m benchmarks.fit_rates`, on two threads of the machine in docs/performance.md.
"""

'''


def nanoseconds(function: Callable[[], object]) -> float:
    times: list[float] = []
    while len(times) < 2 or (len(times) < 9 and sum(times) < 25e6):
        start = time.perf_counter_ns()
        function()
        times.append(time.perf_counter_ns() - start)
    return float(np.quantile(times[1:], 0.3))


def measure(shape: Shape, density: float) -> Iterator[Sample]:
    x, weight = shape.make_input(density), shape.make_weight()
    geometry = resolve(2, x.shape, weight.shape, None, *shape.layer)
    call = Call(x, weight, None, geometry, 0.0, 16, 0, x.dtype)
    costs, density = planning.costs_of_call(call), planning.estimate_density(x, 0, 1, 1, 1e9)
    dense = nanoseconds(partial(F.conv2d, x, weight, None, *shape.layer))
    yield *costs.work.dense(), dense

    plans: list[planning.Candidate] = [(plan, None) for plan in costs.plans]
    plans.append((costs.weight_gradient, None))
    if costs.kernel_may_matter:
        line = torch.rand(shape.weight[3], dtype=shape.dtype)
        for kernel in (torch.ones_like(weight), line.expand_as(weight) * weight[..., :1]):
            plans += planning.structured_plans(call._replace(weight=kernel), costs)
    for plan, form in plans:
        if plan.cost(density) > 8 * dense + 1e6:
            continue
        run: Callable[[], object] = partial(cpu.run, call, planning.Planned(plan, form))
        if plan.method == "weight_gradient":
            run = partial(cpu.weight_gradient, call, call.new_output(call.dtype).fill_(1))
        fixed, growing = costs.work.boxlet(plan.method, plan.dtype, plan.tile, kernel_impulses=4)
        counts = fixed | {GROWING + name: count * density for name, count in growing.items()}
        yield plan.method, counts, nanoseconds(run) + ENTRY_NANOSECONDS


def fit(samples: list[Sample]) -> dict[str, float]:
    """Non-negative least squares on the relative error, reweighted against outliers."""
    names = sorted({name for _, counts, _ in samples for name in counts})
    rows = np.array([[counts.get(name, 0) / time for name in names] for _, counts, time in samples])
    scale, trust = np.maximum(rows.max(0), 1e-30), np.ones(len(rows))
    for _ in range(10):
        solution = nnls(rows / scale * trust[:, None], trust)[0] / scale
        errors = np.abs(np.log(rows @ solution))
        trust = 1 / np.sqrt((rows @ solution) * np.maximum(errors, 0.15))
    print(f"{samples[0][0]}: {len(rows)} samples, median error {np.median(errors):.0%}")
    return {name: float(f"{rate:.3g}") for name, rate in zip(names, solution, strict=True) if rate}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--layers", type=int, default=900)
    count, samples = parser.parse_args().layers, defaultdict(list)
    pick = random.Random(0).choice
    for shape in tqdm(itertools.islice(random_shapes(0), count), total=count):
        for sample in measure(shape, pick([0.002, 0.02, 0.06, 0.25, 1])):
            samples[sample[0]].append(sample)
    fitted = {kind: fit(samples[kind]) for kind in sorted(samples)}
    lines = []
    for kind, table in fitted.items():
        entries = (f'        "{name}": {rate},' for name, rate in table.items())
        lines += [f'    "{kind}": {{', *entries, "    },"]
    text = "\n".join(["RATES: dict[str, dict[str, float]] = {", *lines, "}\n"])
    Path(rates.__file__).write_text(HEADER + text)


if __name__ == "__main__":
    main()
