"""Times random layers, and prints the rates for boxconv/layer/choice/rates.py that fit them best.

python -m benchmarks.fit_rates --save samples.json
python -m benchmarks.fit_rates --load samples.json [more.json]
"""

import argparse
import itertools
import json
import random
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from scipy.optimize import least_squares
from tqdm import tqdm

from boxconv import core
from boxconv.layer.backends import cpu
from boxconv.layer.backends.call import Call
from boxconv.layer.backends.geometry import resolve
from boxconv.layer.choice import auto, planning
from boxconv.layer.choice.costs import Costs, plan
from boxconv.layer.choice.rates import RATES
from boxconv.layer.choice.work import Counts, Layer
from boxconv.tools.timing import time_turn

from .sweep import Shape, random_shapes

DENSITIES = (0.002, 0.02, 0.06, 0.25, 1)
TURN = 0.005  # seconds of calls, for each time
WAY_DOWN = 25e3  # nanoseconds of Python, which a call that shapes give to torch is spared
BOX_IMPULSES = 4  # of the constant kernel that the methods for structure are timed with


class Sample(NamedTuple):
    shape: Shape
    isa: str
    density: float
    nanoseconds: dict[str, float]  # by "dense", and by each method that had a chance

    def costs(self) -> Costs:
        shape = self.shape
        geometry = resolve(2, shape.input, shape.weight, *shape.layer)
        return Costs(Layer(*shape[:2], geometry, shape.dtype, shape.channels_last, 0, self.isa))

    def stored(self) -> list[Any]:
        return [self.shape._asdict() | {"dtype": str(self.shape.dtype)}, *self[1:]]

    @staticmethod
    def loaded(shape: dict[str, Any], *rest: Any) -> "Sample":
        shape |= {name: tuple(shape[name]) for name in ("input", "weight")}
        shape["dtype"] = getattr(torch, shape["dtype"].removeprefix("torch."))
        return Sample(Shape(**shape), *rest)


def nanoseconds(function: Callable[[], object]) -> float:
    function()  # the first call allocates
    return 1e9 * float(np.quantile(time_turn(function, TURN, torch.device("cpu")), 0.3))


def measure(shape: Shape, density: float) -> Sample:
    x, weight = shape.make_input(density), shape.make_weight()
    sample = Sample(shape, core.isa, planning.estimate_density(x, 0, 1, 1, 1e9), {})
    costs, times = sample.costs(), sample.nanoseconds
    call = Call(x, weight, None, costs.work.layer.geometry, 0.0, 16, 0, x.dtype)
    times["dense"] = nanoseconds(partial(F.conv2d, x, weight, None, *shape.layer))

    def plan_and_run(operands: Call, planned: cpu.Planned) -> None:
        planning.plan_call(call, costs)
        cpu.run(operands, planned)

    ways = [(call, cpu.Planned(plan)) for plan in (*costs.plans, costs.weight_gradient)]
    if costs.by_samples:
        ways.append((call, costs.by_samples))
    if costs.kernel_may_matter:
        box = call._replace(weight=torch.ones_like(weight))
        ways += [(box, found) for found in planning.structured_plans(box, costs)]
    for operands, planned in ways:
        run: Callable[[], object] = partial(plan_and_run, operands, planned)
        if planned.plan.method == "samples":
            run = partial(cpu.run, call, planned)
        if planned.plan.method == "weight_gradient":
            run = partial(cpu.weight_gradient, call, call.new_output(call.dtype).fill_(1))
        if (
            planned.plan.cost(sample.density) < 4 * costs.dense + 1e6
            and planned.plan.kernel_order < 2
        ):
            times[planned.plan.method] = nanoseconds(run) + WAY_DOWN
    return sample


def counted(sample: Sample) -> Iterator[tuple[str, np.ndarray, np.ndarray, float]]:
    """For each time, two sets of counts, of which the model takes the cheaper."""

    def row(counts: Counts) -> np.ndarray:
        return np.array([counts.get(name, 0) for name in RATES], float)

    work = sample.costs().work
    for way, taken in sample.nanoseconds.items():
        if way in ("dense", "samples"):
            counts = row(work.dense() if way == "dense" else work.samples(work.band_rows))
            yield way, counts, counts, taken
            continue
        *_, dtype, tile = plan(work, way)[:5]
        always, per_density, ceiling = work.core(way, dtype, tile, BOX_IMPULSES)
        swept = row(always) + sample.density * row(per_density)
        yield way, swept, row(ceiling) if ceiling else swept, taken


def fit(samples: list[Sample]) -> dict[str, float]:
    """Robust least squares on the log of the time. A rate that no sample shows stays as it is."""
    rows = [row for sample in samples for row in counted(sample)]
    ways, swept, ceiling, taken = map(np.array, zip(*rows, strict=True))
    start = np.log(list(RATES.values()))

    def errors(logs: np.ndarray) -> np.ndarray:
        return np.log(np.minimum(swept @ np.exp(logs), ceiling @ np.exp(logs)) / taken)

    def residuals(logs: np.ndarray) -> np.ndarray:
        moved = logs - start
        return np.concatenate([errors(logs), 0.2 * (moved - moved.mean())])

    logs = least_squares(residuals, start, loss="soft_l1", f_scale=0.15).x
    for way in sorted(set(ways)):
        own = errors(logs)[ways == way]
        bias, error = np.expm1(np.median(own)), np.expm1(np.median(abs(own)))
        print(f"{way}: {len(own)} times, median error {error:.0%}, bias {bias:+.0%}")
    return {name: float(f"{rate:.2g}") for name, rate in zip(RATES, np.exp(logs), strict=True)}


def report_regret(title: str, samples: list[Sample]) -> None:
    """The time of the way that `auto` takes with today's `RATES`, over that of the fastest."""
    rows = []
    for sample in samples:
        costs, times = sample.costs(), sample.nanoseconds
        rival, modelled = auto.Rival.of(costs), {"dense": costs.dense}
        if costs.by_samples:
            modelled["samples"] = costs.by_samples.cost if costs.winning_samples else np.inf
        for way in costs.plans:
            wins = sample.density < rival.break_even(way)
            modelled[way.method] = way.cost(sample.density) if wins else np.inf
        timed = [way for way in modelled if way in times]
        chosen, best = min(timed, key=modelled.__getitem__), min(timed, key=times.__getitem__)
        case = f"{sample.shape}, density {sample.density:.3f}: {chosen}, not {best}"
        rows.append((times[chosen] / times[best], times[chosen] / times["dense"], case))
    regret, against_dense = (np.array([row[i] for row in rows]) for i in (0, 1))
    print(
        f"\n{title}: {np.mean(regret <= 1.15):.1%} of {len(rows)} within 15% of the best way, mean"
        f" regret {regret.mean() - 1:.1%}, {np.mean(against_dense > 1 / 0.9):.1%} below 0.9x dense"
    )
    for ratio, _, case in sorted(rows, reverse=True)[:5]:
        print(f"  {ratio:.2f}  {case}")


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--layers", type=int, default=900, help="the most to time")
    parser.add_argument("--seconds", type=float, default=150, help="the longest to time for")
    parser.add_argument("--save", type=Path, help="a file for the samples")
    parser.add_argument("--load", type=Path, nargs="+", help="saved samples, in place of timing")
    args = parser.parse_args()
    stored = [row for path in args.load or () for row in json.loads(path.read_text())]
    samples = [Sample.loaded(*row) for row in stored]
    if not args.load:
        pick, end = random.Random(0).choice, time.monotonic() + args.seconds
        for shape in tqdm(itertools.islice(random_shapes(0), args.layers), total=args.layers):
            samples.append(measure(shape, pick(DENSITIES)))
            if time.monotonic() > end:
                break
    if args.save:
        args.save.write_text(json.dumps([sample.stored() for sample in samples]))
    fitted = fit(samples)
    print(
        "", *(f'"{name}": {rate},  # was {RATES[name]}' for name, rate in fitted.items()), sep="\n"
    )
    report_regret("Today's rates", samples)
    RATES.update(fitted)
    report_regret("Fitted rates", samples)


if __name__ == "__main__":
    main()
