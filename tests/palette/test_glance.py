import pytest
import torch
from torch import nn
from torch.overrides import _get_current_function_mode_stack

import boxconv
from boxconv.palette.maps import PaletteTensor


class Watched(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.first, self.second = nn.Conv2d(1, width, 3), nn.Conv2d(width, width, 3)

    def forward(self, *pictures):
        self.in_a_pass = bool(_get_current_function_mode_stack())
        y = self.first(pictures[-1])
        self.compressed = type(y) is PaletteTensor
        return self.second(y)


def picture(kind):
    if kind == "pattern":
        return torch.rand(1, 1, 7, 5).repeat(1, 1, 14, 20)
    x = torch.zeros(1, 1, 96, 96)
    x[..., 16:48, 32:64] = 1
    return x + torch.rand_like(x) / 100 if kind == "grainy" else x


@pytest.mark.parametrize(
    ("kinds", "width", "threshold", "gains"),
    [
        (["flat"], 4, 0, True),
        (["grainy"], 64, 0, False),
        (["grainy", "flat"], 4, 0, True),
        (["grainy"], 4, 0.1, True),
        (["pattern"], 64, 0, True),
        (["pattern"], 4, 0, False),
    ],
)
def test_only_inputs_that_can_gain_pay_for_a_pass(kinds, width, threshold, gains):
    model, pictures = Watched(width), [picture(kind) for kind in kinds]
    if threshold:
        boxconv.convert(model, {"first": threshold})
    expected = model(*pictures)
    torch.testing.assert_close(boxconv.accelerate(model)(*pictures), expected)
    assert (model.in_a_pass, model.compressed) == (gains, gains)
