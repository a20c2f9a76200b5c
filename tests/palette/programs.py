"""Random programs of torch's operations, which must do on compressed maps what they do on pixels.

`python tests/palette/programs.py 5000` runs many more of them than the tests do.
"""

import contextlib
import itertools
import math
import random
import sys
import warnings
from collections import Counter
from typing import NamedTuple

import torch
import torch.nn.functional as F
from operations import COMPRESSED, DENSE
from passes import (
    RULE_FAILED,
    Calling,
    assert_close,
    assert_same,
    backward_ways,
    cancelled_to_zero,
    flat,
    however_light,
    loss_of,
    seen,
    watching,
    whatever_it_gains,
    with_costs,
)
from torch.utils._pytree import tree_leaves

import boxconv
from boxconv.palette.entry.tensor import is_compressed

# The only reasons for which an operation of `COMPRESSED` may leave a map to torch.
EXCUSES = (
    "the map is empty, or too large for 32-bit ids",
    "it writes to memory that a view shares",
    "torch's kernels disagree on this scale",
    "torch is faster at the statistics of an unnumbered map",
)
# Gradients need ids. So these are parts of more reasons, in training and where costs refuse ids.
EXCUSES_IN_TRAINING = "bilinear resizing", "it blends", "unnumbered"
EXCUSES_OF_COSTS = "distinct", "to repay a search", "would be hashed"

CONTENTS = "flat", "half noise", "noise", "repeats"
SPECIAL = {
    "usual": (),
    "not finite": (torch.nan, torch.inf, -torch.inf, -0.0, 0.0),
    "huge": (1e30, -3e29, 1e15),  # no two cancel, which a nudge would not show
}
FORCED = {
    "by tile": {"by_tile": 0, "by_tap": False, "by_torch": False},
    "by tap": {"by_tap": True, "by_torch": False},
    "by window": {"by_tile": math.inf, "by_tap": False, "by_torch": False},
    "by torch": {"by_torch": True},
}


class Kind(NamedTuple):
    training: bool
    dtype: torch.dtype
    content: str
    values: str
    real_costs: bool
    large: bool  # enough for the real costs to number it
    way: str | None  # that its convolutions take where they can
    others: float  # the share of operations that have no rule
    watched: bool  # whether the gradient of every map is retained too

    @staticmethod
    def of(seed, training):
        choose = random.Random(f"kind {seed}").choice
        values = "usual" if training else choose(["usual", *SPECIAL])
        exact, real_costs = training or values == "huge", choose([False, False, True])
        return Kind(
            training,
            torch.float64 if exact else choose([torch.float32, torch.float64]),
            choose(["flat", *CONTENTS]),
            values,
            real_costs,
            real_costs and (training or choose([True, True, False])),
            choose([None, None, "by tile", *FORCED]),
            choose([0, 0.15, 0.3]),
            training and choose([False, False, True]),
        )

    @contextlib.contextmanager
    def costs(self):
        with contextlib.ExitStack() as patches:
            patches.enter_context(however_light() if self.real_costs else whatever_it_gains())
            answers = FORCED.get(self.way, {"fuses_with_pooling": not self.way})
            changes = {name: lambda *_, a=answer: a for name, answer in answers.items()}
            patches.enter_context(with_costs(**changes))
            yield

    def excuses(self, reason):
        parts = EXCUSES_IN_TRAINING + EXCUSES_OF_COSTS * self.real_costs
        return reason in EXCUSES or (self.training and any(part in reason for part in parts))


class Program(random.Random):
    """The same seed makes the same choices, as they depend on shapes alone."""

    def __new__(cls, seed, *_):  # before Python 3.11, Random sees the arguments here too
        return super().__new__(cls, seed)

    def __init__(self, seed, kind, nudge=0):
        super().__init__(seed)
        self.kind, self.nudge = kind, nudge
        self.training, self.dtype, self.watched = kind.training, kind.dtype, kind.watched
        self.generator = torch.Generator().manual_seed(seed)
        self.parameters, self.buffers, self.maps, self.story = [], [], [], []
        self.choices, self.convolutions, self.steps = [], [], []
        self.operands, self.overwriting = [], random.Random(f"overwriting {seed}")

    def one_of(self, *options):
        self.choices.append(self.randrange(len(options)))
        return options[self.choices[-1]]

    def pair(self, least, most):
        return self.randint(least, most), self.randint(least, most)

    def size(self):
        """torch resizes by other kernels once the sides add up to more than 128."""
        return self.one_of(self.pair(2, 20), self.pair(2, 20), self.pair(60, 68), (7, 205))

    def noise(self, *shape):
        values = torch.randn(shape, generator=self.generator, dtype=self.dtype)
        return values * (1 + self.nudge * (1000 * values).sin())

    def operand(self, values):
        self.operands.append(values)
        return values

    def overwrite_operands(self):
        """Behind torch's back, before their nodes have run. Autograd would read them later."""
        while self.operands:
            values, how = self.operands.pop(), self.overwriting.choice(["data", "numpy", None])
            if how == "data" and not self.training:
                values.data.mul_(1.5)
            elif how == "numpy" and not self.training:
                values.data.numpy()[...] *= 0.5

    def weights(self, *shape, scale=1.0):
        values = self.noise(*shape) * scale
        if len(shape) == 4 and self.random() < 0.2:
            values = values.contiguous(memory_format=torch.channels_last)
        self.parameters.append(values.requires_grad_(self.training and self.random() < 0.9))
        return self.operand(values)

    def maybe_weights(self, *shape):
        return self.weights(*shape) if self.random() < 0.7 else None

    def statistics(self, x):
        self.buffers += list(torch.rand(2, x.shape[1], generator=self.generator).to(x.dtype) + 0.5)
        return [self.operand(values) for values in self.buffers[-2:]]

    def divisor(self, number):
        return self.choice([n for n in range(1, number + 1) if number % n == 0])

    def partner(self, x, axes=(0, 1, 2, 3)):
        """Another map of that size."""
        return self.choice([y for y in self.maps if all(y.size(a) == x.size(a) for a in axes)])

    def convolve(self, x, weight, bias=None, stride=1, padding=0, dilation=1, groups=1):
        first = len(self.steps)
        y = F.conv2d(x, weight, bias, stride, padding, dilation, groups)
        if self.steps[first:]:
            steps, gaps = (v if isinstance(v, tuple) else (v, v) for v in (stride, dilation))
            tiles_fit = all(
                step == 1 or (step, gap) == (2, 1) for step, gap in zip(steps, gaps, strict=True)
            )
            spans = (gap * (taps - 1) for gap, taps in zip(gaps, weight.shape[2:], strict=True))
            is_even = padding != "same" or not any(span % 2 for span in spans)  # on both sides
            layer = weight.shape, tiles_fit, is_even, groups, y.requires_grad
            self.convolutions.append((self.steps[-1], *layer))
        return y

    def input(self):
        content, values = self.kind.content, self.kind.values
        sides = self.pair(46, 57) if self.kind.large else self.pair(6, 15)
        shape = self.one_of(1, 1, 2, 3), self.one_of(1, 2, 3, 8), *sides
        x = flat(*shape, dtype=self.dtype, seed=self.randrange(1000))
        if content == "half noise":
            x[:, :, : sides[0] // 2] = self.noise(*shape)[:, :, : sides[0] // 2]
        elif content == "noise":
            x = self.noise(*shape)
        elif content == "repeats":
            x = self.noise(1, shape[1], *(s // (1 + self.kind.large) for s in sides))
            x = x.repeat(6 if self.kind.large else 3, 1, 1, 1)
        for value in SPECIAL[values]:
            x[tuple(map(self.randrange, x.shape))] = value if self.random() < 0.5 else -0.0
        return self.one_of(x, x, x.contiguous(memory_format=torch.channels_last), x.mT, x[..., 1:])

    def run(self, x=None, length=8):
        """`x` is its `input()`, if that has come through a model's arguments."""
        x, channels = seen(self.input() if x is None else x), self.one_of(4, 4, 8, 12, 17)
        self.operand(x)
        self.maps.append(self.convolve(x, self.weights(channels, x.shape[1], 2, 2, scale=0.5)))
        results = []
        for _ in range(length):
            self.overwrite_operands()
            operation = self.choice(DENSE if self.random() < self.kind.others else COMPRESSED)
            x = self.one_of(self.maps[-1], self.maps[-1], self.choice(self.maps))
            whole = all(map(is_compressed, self.maps)) and operation in COMPRESSED
            self.story.append([operation.__name__, x.shape, x.stride(), whole, len(self.steps)])
            self.choices = []
            try:
                y = operation(self, x)
            except (RuntimeError, ValueError, IndexError, TypeError) as error:
                results.append(type(error))
                self.story[-1][3] = None
                continue
            finally:
                self.story[-1].append(len(self.steps))
            self.story[-1][0] += f" {self.choices} of {x.stride()} gave {y.stride()}"
            results.append([i for i, known in enumerate(self.maps) if known is y])
            if self.random() < 0.3:  # so that some views lose their base
                self.maps = [known for known in self.maps if known is not x] or self.maps
            if y.dim() == 4 and 1 < y.shape[2] * y.shape[3] < 4000 and 0 < y.shape[1] < 40:
                self.maps.append(y) if y.dtype == self.dtype and len(y) else results.append(y)
            else:
                results.append(y)
            del x, y
        self.overwrite_operands()
        return results, self.maps, self.buffers


def check(seed, training=False, as_users_do=False):
    """Counts the operations that stayed compressed, and the ways that convolutions took.

    `as_users_do`, no cost is patched and nothing listens. It then counts the maps that were left.
    """
    kind = Kind.of(seed, training)
    if as_users_do:
        kind = kind._replace(real_costs=True, large=training or seed % 4 > 0, way=None)
    mode = torch.enable_grad if training else (torch.no_grad, torch.inference_mode)[seed % 2]
    plain, fast, nudged = Program(seed, kind), Program(seed, kind), Program(seed, kind, 1e-11)
    left = Counter()

    def run(program, model):
        def forward(x):
            outputs = program.run(x)
            left["maps"] += any(map(is_compressed, program.maps))
            return outputs

        torch.manual_seed(seed)
        return model(forward, program.input())

    try:
        with warnings.catch_warnings(), mode(), contextlib.ExitStack() as instruments:
            warnings.simplefilter("ignore")
            expected = run(plain, Calling())
            nearby = run(nudged, Calling()) if kind.values == "huge" else None
            if not as_users_do:
                instruments.enter_context(kind.costs())
                fast.steps = instruments.enter_context(watching())
            found = run(fast, boxconv.accelerate(Calling()))
        for a, b in zip(fast.story, plain.story, strict=True):
            assert a[0] == b[0], f"{a[0]}, and in torch {b[0]}, for {a[1]}"
        try:
            [x.grad_fn for x in tree_leaves(expected) if isinstance(x, torch.Tensor)]
        except RuntimeError:  # It wrote to the base of a `split`, whose parts are then spoilt.
            return Counter(["gradients refused by torch"])
        if nearby is None:
            assert_same(found, expected, *(1e-8, 1e-13) if kind.dtype == torch.float64 else [2e-3])
        else:
            check_each_value(found, expected, nearby)
        outcome = Counter()
        if training:
            outcome[f"gradients {check_gradients(plain, fast, expected, found, kind.watched)}"] = 1
        return outcome + (left if as_users_do else check_reasons(fast) + check_ways(fast))
    except AssertionError as error:
        story = "\n".join(str(line[:3]) for line in fast.story)
        call = f"check({seed}, {training}, {as_users_do})"
        raise AssertionError(f"{call}: {error}\n{kind}\n{story}") from None


def check_each_value(found, expected, nearby):
    """Beside a huge value any error looks small. So each may move as far as a nudge moves it."""
    for a, b, c in zip(*map(tree_leaves, (found, expected, nearby)), strict=True):
        if isinstance(b, torch.Tensor):
            near = (a - b).abs() <= 1e-7 * (1 + b.abs()) + 10 * (c - b).abs()
            assert a.stride() == b.stride()
            torch.testing.assert_close(a.where(~near, b), b, rtol=0, atol=0, equal_nan=True)
        else:
            assert a == b, f"{a} is not {b}"


def check_reasons(program):
    stayed = Counter()
    for name, _, _, whole, first, last in program.story:
        reasons = [step.reason for step in program.steps[first:last] if step.reason]
        assert whole is None or not any(RULE_FAILED in reason for reason in reasons), reasons
        assert not (whole and reasons) or program.kind.excuses(reasons[0]), (name, reasons)
        stayed[name.split()[0]] += bool(whole and not reasons)
    return stayed


def allowed_ways(forced, unnumbered, shape, tiles_fit, is_even, groups, learns):
    outputs, inputs, *taps = shape
    depthwise = inputs == 1 and outputs == groups > 1
    ways = {"depthwise"} if depthwise else {"by window", "by entry"}
    if learns:
        return ways if depthwise else ways | {"by tile"}
    applies = {
        "by torch": unnumbered and is_even,
        "by tap": groups == 1 and taps != [1, 1],
        "by tile": groups == 1 and taps != [1, 1] and tiles_fit,
    }
    if applies.get(forced):
        return {forced}
    ruled_out = [name.replace("_", " ") for name in FORCED.get(forced, {})]
    return ways | {way for way in applies if applies[way] and way not in ruled_out}


def check_ways(program):
    kind, taken = program.kind, Counter()
    for step, *layer in program.convolutions:
        if step.reason:
            assert kind.training or step.reason in EXCUSES, step.reason
            continue
        assert not step.unnumbered or step.entries == step.ids.numel()
        allowed = allowed_ways(kind.way, bool(step.unnumbered), *layer)
        if len(step.ways) > 1:  # of a joined map's parts, only some may be numbered
            allowed |= allowed_ways(kind.way, not step.unnumbered, *layer)
        assert set(step.ways) <= allowed, f"{step.ways} for {layer}, and not {allowed}"
        state = "unnumbered" if step.unnumbered else "numbered"
        taken.update((way, state) for way in step.ways)  # none, if nothing read its table
    if kind.real_costs and not kind.training and kind.values == "usual":
        unnumbered = program.convolutions[0][0].unnumbered
        if kind.content != "half noise":
            assert bool(unnumbered) == (kind.content == "noise" or not kind.large), unnumbered
        taken[kind.content, "unnumbered" if unnumbered else "numbered"] += 1
    return taken


def check_gradients(plain, fast, expected, found, watched):
    """Says whether they were compared, or why not."""

    def gradients(program, outputs):
        maps = [x for x in outputs[1] if x.requires_grad]
        for x in maps if watched else ():
            x.retain_grad()
        loss_of(outputs[:2]).backward()
        return cancelled_to_zero([x.grad for x in program.parameters + maps * watched])

    loss = loss_of(expected[:2])
    if not (torch.is_tensor(loss) and loss.isfinite()):
        return "absent or not finite"
    try:
        expected = gradients(plain, expected)
    except RuntimeError as error:
        assert "modified" in str(error), error  # It overwrote what its backward pass needs.
        return "refused by torch"
    with backward_ways() as ways:
        assert_close(gradients(fast, found), expected, 1e-7)
    assert watched or "pixels" not in ways, "it went back densely"
    return "compared"


if __name__ == "__main__":
    for seed in range(int(sys.argv[1])):
        for settings in itertools.product([False, True], repeat=2):
            try:
                check(seed, *settings)
            except AssertionError as error:
                print(error, end="\n\n")
