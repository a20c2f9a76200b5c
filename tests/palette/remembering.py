"""What the tests of `memory` share."""

import copy

import torch
from passes import assert_same, watching
from torch import nn

import boxconv
from boxconv.palette.acceleration import memory_of

PLENTY = 2**28


class Residual(nn.Module):
    """`between(self, map)` runs after the first block."""

    def __init__(self, between=None):
        super().__init__()
        torch.manual_seed(2)
        self.stem = nn.Sequential(nn.Conv2d(2, 16, 3, padding=1), nn.BatchNorm2d(16), nn.ReLU(True))
        self.block = nn.Sequential(nn.Conv2d(16, 16, 3, padding=1), nn.PReLU(16))
        self.head = nn.Sequential(nn.MaxPool2d(2), nn.Conv2d(16, 24, 3), nn.Conv2d(24, 8, 1))
        self.between, self.scale = between, 1.0
        self.double().eval()

    def forward(self, x):
        x = self.stem(x)
        x = x + self.block(x) * self.scale
        return self.head(self.between(self, x) if self.between else x)


def noise(seed, *shape):
    generator = torch.Generator().manual_seed(seed)
    return torch.rand(shape or (1, 2, 40, 52), dtype=torch.float64, generator=generator)


def touched(x, seed):
    """With a small patch changed."""
    x, top, left = x.clone(), 5 + seed * 7 % (x.shape[2] - 9), 5 + seed * 11 % (x.shape[3] - 9)
    x[..., top : top + 2, left : left + 2] = noise(1000 + seed, 1, 1, 2, 2)
    return x


def kept(model):
    return memory_of(model).size()


class Twins:
    """A model that remembers, and the plain one."""

    def __init__(self, model, memory=PLENTY):
        self.plain, self.memory = copy.deepcopy(model), memory
        self.fast = boxconv.accelerate(model, memory=memory)

    def __iter__(self):
        return iter((self.plain, self.fast))

    @torch.no_grad()
    def __call__(self, x):
        """Checks the result and the budget, and gives the share of the work that was done."""
        with watching() as self.steps:
            found = self.fast(x)
        assert_same(found, self.plain(x))
        assert kept(self.fast) <= self.memory
        return sum(step.work_left for step in self.steps) / sum(step.work for step in self.steps)

    def computed(self):
        """The share of its work that each convolution of the last call did."""
        return [step.work_left / step.work for step in self.steps if step.work]
