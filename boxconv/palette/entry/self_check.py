"""Whether this release of torch still lets a pass do what it relies on."""

import torch
from torch import Tensor, nn

from ... import internals
from .. import layouts
from ..maps import Map
from ..palette import spelled_out
from . import hollow, passes, tensor


def prepare() -> bool:
    tensor.prepare_torch()
    internals.never_compile(passes.Pass.run, passes.Pass.call)
    internals.has_old_backward_hooks([nn.Identity()])
    passes.obstacle()
    return True


def passes_work() -> bool:
    """A map has to get its pixels both from Python and from C++, and end as a plain tensor."""
    pixels, own = torch.arange(8.0, device="cpu").view(1, 2, 2, 2), passes.Pass()
    layout = layouts.like(pixels.shape, pixels.dtype)

    def use_two_maps() -> list[Tensor]:
        maps = [
            own.adopt(hollow.like(layout), Map(spelled_out(pixels), layout), None) for _ in "ab"
        ]
        return [maps[0][:], Tensor.as_subclass(maps[1], Tensor)]

    return all(type(x) is Tensor and torch.equal(x, pixels) for x in own.run(use_two_maps))
