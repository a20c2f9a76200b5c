"""Random programs over random sequences of frames and of changes to their weights, with a memory.

`python tests/palette/streams.py 500` runs many more of them than the tests do.
"""

import contextlib
import math
import random
import sys
import warnings
from collections import Counter
from unittest import mock

import torch
from passes import Calling, assert_same, watching
from programs import SPECIAL, Kind, Program
from remembering import kept

import boxconv
from boxconv.palette import costs

BUDGETS = 1, 30_000, 100_000, 400_000, 2**28, 2**28, 2**28


class EditedProgram(Program):
    """Its weights and statistics are made anew for each call, and then edited."""

    def __init__(self, seed, kind, frame, edits):
        super().__init__(seed, kind)
        self.frame, self.edits, self.made = frame, edits, 0

    def input(self):
        return self.frame

    def edited(self, values):
        self.made += 1
        for which, place, amount in self.edits:
            if which == self.made:
                values.numpy().flat[place % values.numel()] += amount
        return values

    def weights(self, *shape, scale=1.0):
        return self.edited(super().weights(*shape, scale=scale))

    def statistics(self, x):
        return [self.edited(values) for values in super().statistics(x)]


def next_frame(choose, frames, kind):
    x = choose.choice([frames[-1], frames[-1], choose.choice(frames)]).clone()
    event = choose.choice(["patch", "patch", "scroll", "crop", "batch", "other", "old"])
    if event == "patch":
        top, left = map(choose.randrange, x.shape[2:])
        x[-1, :, top : top + 2, left : left + 2] = choose.choice(
            [choose.random(), *SPECIAL[kind.values]]
        )
    elif event == "scroll":
        x = x.roll(choose.randint(1, 4), choose.choice([2, 3]))
    elif event == "crop" and min(x.shape[2:]) > 7:
        x = x[..., 1:, :-1]
    elif event == "batch":
        x = x[:1] if len(x) > 1 else torch.cat([x, x.flip(2)])
    elif event == "other":
        x = x * choose.random()
    return x


def check(seed, calls=8):
    """Counts the kinds of call that it saw."""
    choose, kind = random.Random(f"stream {seed}"), Kind.of(seed, training=False)
    kind = kind._replace(large=False, values=choose.choice(["usual", "usual", "not finite"]))
    budget, may_rest = choose.choice(BUDGETS), choose.random() < 0.3
    model = boxconv.accelerate(Calling(), memory=budget)
    frames, edits, counts = [Program(seed, kind).input()], [], Counter()

    def call():
        plain, fast = (EditedProgram(seed, kind, frames[-1].clone(), edits) for _ in range(2))
        with choose.choice([torch.no_grad, torch.inference_mode])():
            torch.manual_seed(seed)
            expected = plain.run()
            torch.manual_seed(seed)
            with watching() as steps:
                found = model(fast.run)
        try:
            assert_same(found, expected, 1e-8 if kind.dtype == torch.float64 else 2e-3)
            assert kept(model) <= budget
        except AssertionError as error:
            story = "\n".join(str(line[:3]) for line in fast.story)
            raise AssertionError(f"check({seed}), call {len(frames)}: {error}\n{story}") from None
        return [step for step in steps if step.work and not step.reason]

    never_resting = (
        contextlib.nullcontext() if may_rest else mock.patch.object(costs, "MISSES", math.inf)
    )
    with warnings.catch_warnings(), kind.costs(), never_resting:
        warnings.simplefilter("ignore")
        for _ in range(calls):
            steps = call()
            counts["partly new"] += any(
                step.new is not None and 0 < step.new.float().mean() < 1 for step in steps
            )
            counts["resting"] += any(step.new is None and step.ways for step in steps)
            if choose.random() < 0.3:
                products = [step.ways for step in call() if step.ways]
                assert not products or may_rest or budget < max(BUDGETS), (
                    f"check({seed}): {products}"
                )
                counts["repeats that forgot" if products else "free repeats"] += 1
            if choose.random() < 0.3:
                edits.append((choose.randint(1, 6), choose.randrange(1000), choose.random()))
                counts["edits"] += 1
            frames.append(next_frame(choose, frames, kind))
    return counts


if __name__ == "__main__":
    for seed in range(int(sys.argv[1])):
        try:
            check(seed)
        except AssertionError as error:
            print(error, end="\n\n")
