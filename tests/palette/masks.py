"""A mask and a network that are large enough to be compressed on their own merits."""

import torch
from passes import assert_same, watching, with_costs
from torch import nn

import boxconv

MASK = torch.zeros(1, 1, 128, 160)
MASK[..., 20:90, 30:70] = MASK[..., 60:110, 100:140] = 1


class Block(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.conv, self.norm = nn.Conv2d(inputs, outputs, 3, padding=1), nn.BatchNorm2d(outputs)
        nn.init.normal_(self.norm.running_mean, std=0.1)

    def forward(self, x):
        return self.norm(self.conv(x)).relu()


class Net(nn.Module):
    def __init__(self, block=Block):
        super().__init__()
        self.stem, self.body, self.head = block(1, 24), block(24, 24), nn.Conv2d(24, 2, 1)

    def forward(self, x):
        return self.head(self.body(self.stem(x)))


def seeded(make):
    """In eval mode, without `eval()`, which an exported module refuses."""
    torch.manual_seed(0)
    model = make()
    for module in model.modules():
        module.training = False
    return model


def compressed(steps):
    """How many convolutions gave a compressed map."""
    return sum(step.operation.startswith("conv") and bool(step.entries) for step in steps)


def compare(use, make=Net, convolutions=3, line=boxconv.accelerate):
    """`use(model)` gives the same after `line(model)`, with that many convolutions compressed."""
    expected = use(seeded(make))
    line(model := seeded(make))
    with watching() as steps, with_costs(pays_to_record=lambda *_: True):
        assert_same(use(model), expected)
    assert compressed(steps) == convolutions, [(step.operation, step.reason) for step in steps]
