"""A seeded search for inputs that break the contract.

    python tests/search.py --cases 10000 --seed 1

Each case starts from a pattern whose rounding errors add up in step, and climbs: it keeps every
change that brings the error nearer its bound. `test_numerics.py` runs the first few cases.
"""

import argparse
import random
from typing import NamedTuple

import torch
from contract import Backend, as_call, blocks, errors_over_bounds, run_core, run_samples

import boxconv
from boxconv import core
from boxconv.layer.backends import cpu
from boxconv.layer.choice import planning


class Case(NamedTuple):
    x: torch.Tensor
    weight: torch.Tensor
    options: dict


def levels(rng, *shape):
    """Of one size, of 8-bit pixels, or of any size."""
    return rng.choice(
        [
            (torch.rand(shape) < 0.5).double() * rng.choice([1, 0.7, 255]),
            torch.randint(-1, 2, shape).double() * 0.3,
            torch.randint(256, shape).double() / 255,
            torch.rand(shape, dtype=torch.float64),
            torch.randn(shape, dtype=torch.float64),
            10 ** (rng.choice([3, 8, 20]) * (torch.rand(shape, dtype=torch.float64) - 0.5)),
        ]
    )


def pattern(rng, channels, height, width):
    y, x = torch.arange(height)[:, None], torch.arange(width)
    period, side = rng.choice([2, 3, 5, 7, 16]), rng.choice([1, 1, 2, 6])
    kind = rng.choice(["texture", "grid", "boxes", "blob"])
    if kind == "grid":
        lines = ((y % period == 0) | (x % period == 0)) ^ (x >= width // 2)
        return levels(rng, channels, 2)[:, lines.long()][None]
    if kind == "boxes":
        return levels(rng, channels, height, width)[:, y // (3 * side), x // (3 * side)][None]
    if rng.random() < 0.5:  # mirrored, so that errors cancel by the end of each row
        y, x = y.minimum(height - 1 - y), x.minimum(width - 1 - x)
    image = levels(rng, channels, period, period)[:, y // side % period, x // side % period]
    if kind == "blob":
        image = image * (blocks(height, width, side=rng.choice([9, 30])) > 0.5)
    return image[None]


def kernel(rng, outputs, channels, side):
    shape = outputs, channels, side, side
    offsets = torch.linspace(-1, 1, side, dtype=torch.float64)
    bell = torch.exp(-0.5 * (rng.choice([2, 4, 7]) * offsets) ** 2)
    tent = side // 2 + 1 - (torch.arange(side) - side // 2).abs().double()
    peaked = torch.randn(shape, dtype=torch.float64) * 1e-4
    peaked[..., side // 2, side // 2] = 0.9
    forms = [
        *(torch.randn(shape), torch.rand(shape) ** rng.choice([1, 12]), levels(rng, *shape)),
        *(peaked, blocks(*shape, side=6), (offsets[:, None] ** 2 + offsets**2 <= 1)),
        *(bell.outer(bell), tent.outer(tent), torch.ones(side, side)),
        levels(rng, outputs, channels, side, 1) * levels(rng, outputs, channels, 1, side),
    ]
    return rng.choice(forms).double().expand(shape) / rng.choice([1, 3, side**2])


def new_case(rng, dtype, size, degrees=(0, 0, 0, 1)):
    channels, side = rng.choice([1, 1, 1, 3]), rng.choice([2, 3, 5, 7, 9, 15, 21])
    sides = [rng.randint(max(side, size // 3), size) for _ in range(2)]
    paddings = [0, side // 2]
    if rng.random() < 0.3:  # a strip, thinner than the kernel
        sides[rng.randrange(2)] = rng.randint(1, max(side // 3, 1))
        paddings = [side // 2, side - 1, side + 5]
    x = pattern(rng, channels, *sides)
    weight = kernel(rng, rng.choice([1, 1, 2, 9]), channels, side)
    options = {"padding": rng.choice(paddings), "stride": rng.choice([1, 1, 1, 1, 2])}
    if rng.random() < 0.25:
        options |= {"threshold": 0.3, "degree": rng.choice(degrees)}
    return Case(x.to(dtype), weight.to(dtype), options)


def window_case(rng, dtype):
    """A small map with many channels. Where they are all alike, their errors are in step."""
    channels, side = rng.choice([1, 3, 9, 20, 40]), rng.choice([2, 3, 5, 5, 7, 12])
    x = pattern(rng, rng.choice([1, channels]), *(rng.randint(side, 24) for _ in range(2)))
    weight = kernel(rng, rng.choice([1, 9, 70]), rng.choice([1, channels]), side)
    options = {"padding": rng.choice([0, side // 2]), "stride": rng.choice([1, 1, 1, 2])}
    x, weight = (t.expand(-1, channels, -1, -1).to(dtype, copy=True) for t in (x, weight))
    return Case(x, weight, options | {"threshold": rng.choice([0, 0, 0.3])})


def changed(rng, case):
    """With one rectangle of the input scaled, moved or flipped, or with other low bits."""
    x, weight = case.x.clone(), case.weight
    top, left = (rng.randrange(size) for size in x.shape[2:])
    side = rng.choice([1, 4, 32, 1000])
    part = x[..., top : top + side, left : left + side]
    change = rng.randrange(6)
    if change == 0:
        weight = weight * rng.uniform(0.5, 2)
    elif change == 1:
        x *= rng.uniform(0.5, 2)
    elif change == 2:
        part.copy_(part.flip(rng.choice([2, 3])))
    elif change == 3:
        part.copy_(part.amax() - part)
    else:
        part.mul_(rng.choice([0, 1.37, 1e-3, 1e3, 1e-6, 1e6, 1e-11])).clamp_(-1e25, 1e25)
    return case._replace(x=x, weight=weight)


def any_method(rng, plain_sum="where_needed"):
    """The core by a method and a tile size that `auto` might never pick."""
    tile, draw = rng.choice([None, None, (40, 33), (512, 512)]), rng.random()

    def convolve(x, weight, **options):
        call = as_call(x, weight, **options)
        costs = planning.costs_of_call(call)
        forms = planning.structured_plans(call, costs) if options["stride"] == 1 else []
        if forms and draw < 0.8:
            plan, form = forms[int(draw / 0.8 * len(forms))][:2]
            plan = plan._replace(tile=tile or plan.tile)
            return cpu.run(call, cpu.Planned(plan, form, plain_sum=plain_sum))[0]
        method = "pixels" if call.degree or draw < 0.5 else "channels"
        return run_core(call, method, tile, plain_sum)[0]

    return convolve


def any_window_tile(rng, tallies):
    """The core's impulses by windows, for a `window_case`. Each call adds to `tallies`."""
    tile = rng.choice([None, None, (3, 5), (40, 33)])

    def convolve(x, weight, **options):
        y, tally = run_core(as_call(x, weight, **options), "windows", tile)
        tallies.append(tally)
        return y

    return convolve


def share_by_impulses(tallies):
    by_impulses = sum(tally.boxlet_outputs for tally in tallies)
    return by_impulses / (by_impulses + sum(tally.direct_outputs for tally in tallies))


def any_band_height(rng):
    """The core's plain sum over samples, which takes only degree 0."""
    band_rows = rng.choice([1, 2, 7, 20, 1000])
    return lambda x, weight, **options: run_samples(as_call(x, weight, **options), band_rows)


def climb(rng, case, convolve, steps):
    """The largest error found, over its bound."""

    def score(case):
        y = convolve(case.x, case.weight, **case.options)
        return max(errors_over_bounds(y, case.x, case.weight, **case.options))

    worst = score(case)
    for _ in range(steps):
        if (error := score(other := changed(rng, case))) >= worst:
            worst, case = error, other
    return worst


def seeded(seed):
    torch.manual_seed(seed)
    return random.Random(seed)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0, help="of the first case")
    parser.add_argument("--steps", type=int, default=12, help="of each climb")
    parser.add_argument("--triton", action="store_true", help="without a GPU, TRITON_INTERPRET=1")
    args = parser.parse_args()
    worst, tallies = 0.0, {isa: [] for isa in core.available()}
    for seed in range(args.seed, args.seed + args.cases):
        rng = seeded(seed)
        dtype = rng.choice([torch.float32, torch.float32, torch.float64])
        case, core.isa = (
            new_case(rng, dtype, rng.choice([48, 100, 200])),
            rng.choice(core.available()),
        )
        convolve = any_method(rng, "where_cheaper" if rng.random() < 0.2 else "where_needed")
        if rng.random() < 0.1:
            convolve = lambda *a, **k: boxconv.boxlet_conv2d(*a, backend="reference", **k)  # noqa: E731
        elif rng.random() < 0.2 and not case.options.get("degree"):
            convolve = any_band_height(rng)
        elif rng.random() < 0.4:
            case, convolve = window_case(rng, dtype), any_window_tile(rng, tallies[core.isa])
        if args.triton:
            case, convolve = new_case(rng, torch.float32, 40, [0]), Backend("triton")
        if (error := climb(rng, case, convolve, args.steps)) > min(worst, 1):
            print(f"seed {seed}: {error:.3g} of the bound", flush=True)
        worst = max(worst, error)
    print(f"{args.cases} cases; the largest error is {worst:.3g} of its bound")
    shares = {isa: share_by_impulses(found) for isa, found in tallies.items() if found}
    for isa, share in shares.items():
        print(f"{isa}: {len(tallies[isa])} calls by windows, {share:.0%} of outputs by impulses")
    raise SystemExit(worst > 1 or 0 in shares.values())


if __name__ == "__main__":
    main()
