"""Whether this release of torch still lets a pass do what it relies on."""

from types import SimpleNamespace

import torch
from torch import Tensor, nn

from ... import internals
from .. import layouts
from ..graph import Node
from ..op import Op
from ..palette import spelled_out
from ..workspace import NO_OPERANDS, Workspace
from . import fallback, passes, placeholders, routing, tensor
from .recording import Recorder


def prepare() -> bool:
    tensor.prepare_torch()
    internals.never_compile(passes.Pass.run, routing.route)
    internals.has_old_backward_hooks([nn.Identity()])
    fallback.obstacle()
    return True


def passes_work() -> bool:
    """A map has to get its pixels both from Python and from C++, and end as a plain tensor."""
    mark = SimpleNamespace(memory=None, workspace=Workspace())
    pixels = torch.arange(8.0, device="cpu").view(1, 2, 2, 2)
    own = routing.RecordingPass(None, mark, (), Recorder(mark.workspace, None, ()))
    layout, inference = layouts.like(pixels.shape, pixels.dtype), torch.is_inference_mode_enabled()

    def new_map() -> Tensor:
        map, node = placeholders.like(layout, inference), Node(Op(layout, ()), (), NO_OPERANDS)
        node.palette = spelled_out(pixels)
        own.adopt(map, None, node, layout, inference)
        return map

    results = own.run(lambda: [new_map()[:], Tensor.as_subclass(new_map(), Tensor)])
    return all(type(x) is Tensor and torch.equal(x, pixels) for x in results)
