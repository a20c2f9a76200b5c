"""Random programs over random sequences of frames and of changes to their weights, with a memory.

`python tests/palette/streams.py 500` runs many more of them than the tests do.
"""

import contextlib
import random
import sys
import warnings
from collections import Counter
from unittest import mock

import torch
from passes import Calling, assert_same, watching
from programs import SPECIAL, Kind, Program
from remembering import kept
from torch.utils._pytree import tree_map_only

import boxconv
from boxconv.palette import inference

BUDGETS = 1, 30_000, 100_000, 400_000, *[2**28] * 6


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
    event = choose.choice(["patch"] * 6 + ["scroll", "crop", "batch", "other", "old"])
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


def costs_of(kind):
    """Nothing at all is patched where the costs are to be the real ones."""
    return contextlib.nullcontext() if kind.real_costs else kind.costs()


@contextlib.contextmanager
def counting_updates(counts):
    """Counts the class of each op that computes listed positions."""
    output_of = inference.output_of

    def counted(step, nodes, places=None):
        counts[type(step.op)] += places is not None
        return output_of(step, nodes, places)

    with mock.patch.object(inference, "output_of", counted):
        yield


def first_frame(seed, kind):
    """Large enough that a small change leaves most positions of a deep layer alone."""
    return Program(seed, kind._replace(large=True)).input()[:2, :, :30, :35]


def without_rounding(outputs):
    """A result that cancels, as a mean does after a norm, has no size to judge its error by."""

    def cleaned(x):
        has_cancelled = x.dtype == torch.float64 and x.numel() and x.abs().max() < 1e-12
        return torch.zeros_like(x) if has_cancelled else x

    return tree_map_only(torch.Tensor, cleaned, outputs)


def check(seed, calls=6):
    """Counts the kinds of call that it saw."""
    choose, kind = random.Random(f"stream {seed}"), Kind.of(seed, training=False)
    kind = kind._replace(values=choose.choice(["usual", "usual", "not finite"]))
    budget = choose.choice(BUDGETS)
    model = boxconv.accelerate(Calling(), memory=budget)
    frames, edits, counts = [first_frame(seed, kind)], [], Counter()

    def call(is_watched):
        with choose.choice([torch.no_grad, torch.inference_mode])():
            plain, fast = (EditedProgram(seed, kind, frames[-1].clone(), edits) for _ in range(2))
            torch.manual_seed(seed)
            expected = plain.run()
            torch.manual_seed(seed)
            with watching() if is_watched else contextlib.nullcontext([]) as steps:
                found = model(fast.run)
        try:
            found, expected = map(without_rounding, (found, expected))
            assert_same(found, expected, 1e-8 if kind.dtype == torch.float64 else 2e-3)
            assert kept(model) <= budget
        except AssertionError as error:
            story = "\n".join(str(line[:3]) for line in fast.story)
            raise AssertionError(f"check({seed}), call {len(frames)}: {error}\n{story}") from None
        return [step for step in steps if step.work and not step.reason]

    with warnings.catch_warnings(), costs_of(kind), counting_updates(counts):
        warnings.simplefilter("ignore")
        for _ in range(calls):
            counts["partly new"] += any(
                step.new is not None and 0 < step.new.float().mean() < 1
                for step in call(choose.random() < 0.5)
            )
            if choose.random() < 0.3:
                products = [step.ways for step in call(True) if step.ways]
                assert not products or budget < max(BUDGETS), f"check({seed}): {products}"
                counts["repeats that forgot" if products else "free repeats"] += 1
            if choose.random() < 0.2:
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
