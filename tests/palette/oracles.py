"""What the palette's kernels should give, in NumPy and float64 torch, and operands to try."""

import numpy as np
import torch
import torch.nn.functional as F

from boxconv.palette.epilogue import Operation, Stage


def numbered_by_numpy(words, y, x):
    def places(slide, size):
        at = np.arange(slide.outputs)[:, None] * slide.stride - slide.pad
        at = at + np.arange(slide.taps) * slide.dilation
        return np.where((at >= 0) & (at < size), at, size)

    padded = F.pad(words, (0, 1, 0, 1), value=-1).permute(0, 2, 3, 1).numpy()
    rows, cols = places(y, words.shape[2]), places(x, words.shape[3])
    keys = padded[:, rows[:, None, :, None], cols[None, :, None, :]]
    keys = np.ascontiguousarray(keys.reshape(len(words) * y.outputs * x.outputs, -1))
    whole = keys.view(f"V{keys.shape[1] * 4}")[:, 0]
    _, first, ids = np.unique(whole, return_index=True, return_inverse=True)
    return first.argsort().argsort()[ids], keys[np.sort(first)]


def random_map(r, shape, channels, dtype):
    """A table and its grid, which is None for an unnumbered map."""
    positions, entries = shape[0] * shape[1] * shape[2], r.choice([None, 2, 40])
    table = torch.randn(entries or positions, channels, dtype=dtype)
    if entries is None:
        return table, None
    grid = torch.randint(entries, shape, dtype=torch.int32)
    return table, grid * (torch.rand(shape) < r.choice([0.1, 1]))


def windows_of(reading):
    grid, shape, y, x, places = reading
    grid = torch.arange(np.prod(shape)).view(shape) if grid is None else grid
    ids, keys = numbered_by_numpy(grid[:, None].int(), y, x)
    windows = torch.from_numpy(keys[ids])
    return windows if places is None else windows[places]


def gathered(table, windows, padding=0.0):
    return F.pad(table.double(), (0, 0, 0, 1), value=padding)[windows.long()]


def convolved(table, windows, weight, groups=1):
    rows = gathered(table, windows).unflatten(2, (groups, -1))
    weight = weight.double().flatten(2).unflatten(0, (groups, -1))
    return torch.einsum("wtgi,goit->wgo", rows, weight).flatten(1)


# The number of rows of constants that each takes, and what it does with them or another table.
STAGES = {
    Operation.SCALE: (1, torch.mul),
    Operation.SHIFT: (1, torch.add),
    Operation.DIVIDE: (1, torch.div),
    Operation.SCALE_SHIFT: (2, lambda x, scale, shift: x * scale + shift),
    Operation.LEAKY: (1, F.prelu),
    Operation.CLAMP: (0, lambda x: x.clamp(-0.5, 6)),
    Operation.ADD: (0, torch.add),
    Operation.MULTIPLY: (0, torch.mul),
    Operation.SIGMOID: (0, torch.sigmoid),
    Operation.SILU: (0, F.silu),
    Operation.HARDSIGMOID: (0, F.hardsigmoid),
    Operation.HARDSWISH: (0, F.hardswish),
}


def stage_for(r, operation, values, dtype):
    """A stage, and what it makes of those float64 values."""
    count, apply = STAGES[operation]
    if operation in (Operation.ADD, Operation.MULTIPLY):
        table, index = rows = random_map(r, (1, 1, len(values)), values.shape[1], dtype)
        other = table if index is None else table[index.flatten()]
        return Stage(operation, b"", rows), apply(values, other.double())
    rows = (torch.rand(count, values.shape[1], dtype=dtype) + 0.5) * r.choice([1, -1])
    constants = torch.tensor([-0.5, 6], dtype=dtype) if operation == Operation.CLAMP else rows
    return Stage(operation, constants.numpy().tobytes()), apply(values, *rows.double())


def random_stages(r, values, dtype, most=3):
    stages = []
    for operation in r.choices(list(STAGES), k=r.randint(0, most)):
        stage, values = stage_for(r, operation, values, dtype)
        stages.append(stage)
    return stages, values.to(dtype)
