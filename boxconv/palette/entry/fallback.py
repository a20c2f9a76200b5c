"""Leaves a torch function to torch: its maps get their pixels first."""

import inspect
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ... import internals
from ...functional import boxlet_conv2d
from ...layer.dispatch.modes import needs_gradient
from .. import costs
from . import lineage
from .calls import Call
from .tensor import PLAIN_TYPES, STATE, is_image, make_plain, tensors_in

if TYPE_CHECKING:
    from .passes import Pass

AUTOCAST = "autocast is on"
_SETTERS = "__setitem__", "__set__"  # which write to their first tensor, and give nothing
_GRAD_FN = inspect.getattr_static(Tensor, "grad_fn").__get__


def obstacle() -> str | None:
    """Why torch has to see each operation on this thread, as it stands."""
    if torch.is_autocast_enabled("cpu"):
        return AUTOCAST
    if internals.count_dispatch_modes() or internals.is_transformed() or internals.is_tracing():
        return "it is inside a tracer or a transform"
    if not (internals.is_forward_ad_enabled() or torch.is_inference_mode_enabled()):
        return "it is inside an autograd.Function"
    return None


def by_torch(own: "Pass", call: Call) -> Any:
    tensors, ours, originals = tensors_in(call.args, call.kwargs), [], {}
    lineages: dict[int, int] = {}
    is_watched = own.is_open and not obstacle() and not own.is_in_checkpoint()
    for tensor in tensors:
        if (state := vars(tensor).get(STATE)) is None:
            continue
        if state.original is None:
            ours.append(make_plain(tensor, is_watched))
        else:
            originals[id(tensor)] = state.original
        if state.lineage is not None:
            lineages[id(originals.get(id(tensor), tensor))] = state.lineage
    if originals:
        call = call.replacing(lambda x: originals.get(id(x), x))
    if call.func == _GRAD_FN and tensors[0] in own.exposed:
        own.exposed.node_was_seen = True
    own.since_convolution += 1
    if not is_watched:
        return call.completed().run()
    call = call.completed()
    origin = lineage.of_results(call, lineages) if lineages else None
    result = _with_our_gradients(call).run()
    results = [
        x for x in (result if isinstance(result, tuple | list) else (result,)) if type(x) is Tensor
    ]
    given = {*map(id, tensors), *map(id, originals.values())}
    if origin is not None:
        written = [x for x in results if id(x) in given]
        written += tensors[:1] if getattr(call.func, "__name__", "") in _SETTERS else []
        if written:
            own.recorder.lose_sight_of(origin)
        lineages |= {id(x): lineage.after(origin, i) for i, x in enumerate((*results, *written))}
        for tensor in tensors:
            if id(tensor) in originals:
                vars(tensor)[STATE].lineage = lineages.get(id(originals[id(tensor)]))
    # A later convolution may make a map of these again, if the pass sees it.
    is_watching = own.since_convolution <= costs.LONGEST_WATCH
    fresh = [x for x in results if id(x) not in given and not x.requires_grad]
    for tensor in *ours, *fresh:
        if type(tensor) is Tensor and (
            id(tensor) in lineages or (is_watching and is_image(tensor))
        ):
            own.adopt(tensor, None).lineage = lineages.get(id(tensor))
    return result


def _with_our_gradients(call: Call) -> Call:
    """A convolution that learns, and gains nothing from repeats, may still from `BoxletConv2d`."""
    tensors = tensors_in(call.args, call.kwargs) if call.func is torch.conv2d else []
    is_usual = needs_gradient(*tensors) and all(type(x) in PLAIN_TYPES for x in tensors)
    if is_usual and is_image(tensors[0]) and costs.is_batch_of_small_maps(tensors[0].shape):
        return call._replace(func=boxlet_conv2d)
    return call
