"""Runs a step with a memory: only where its inputs have changed, if that is few enough places."""

from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import costs, inference, profiling, workspace
from .. import kernels as palette_kernels
from ..graph import Node
from ..kernels import TABLE_TYPES
from ..palette import Palette
from ..step import Step
from . import kernels
from .frames import Checkout, Frame, glance_at
from .kept import Kept

_NO_PLACES = torch.empty(0, dtype=torch.int32, device="cpu")


def enter_with_memory(node: Node, x: Tensor, kind: Hashable) -> None:
    """Makes a source's palette of (N, C, H, W) pixels, starting from the most similar frame."""
    checkout: Checkout = node.checkout
    source: Any = node.op
    last = not x.is_contiguous() and x.is_contiguous(memory_format=torch.channels_last)
    x = x.detach() if last else x.detach().contiguous()
    glance = glance_at(x)
    scene = kind, glance, x.shape[2:] == (1, 1)
    frame = checkout.memory.take_most_like(*scene)
    if frame is None:
        if not checkout.frames:
            checkout.may_grow = checkout.memory.has_evicted(*scene)
        # Before its table is made, so that this can take the room of what is evicted.
        is_admitted = checkout.admit(x.nbytes)
        node.palette = inference.enter(source, x)
        kept = Kept(node.palette, costs.tolerance_of_input(checkout.tolerance, x.shape[1]))
        if is_admitted and checkout.admit(kept.nbytes):
            node.kept, node.frame = kept, Frame(kind, x.clone(), kept)
            checkout.frames.append(node.frame)
        return
    frame.glance, kept, version = glance, frame.source, frame.source.version
    looks_again = True
    while looks_again and (places := _changed_pixels(frame, x)).numel():
        looks_again = _take_pixels(frame, places, source, version)
    checkout.take(frame)  # only now, or a model that catches an interrupt would keep half an update
    node.palette, node.kept, node.frame = kept.palette, kept, frame


def _changed_pixels(frame: Frame, x: Tensor) -> Tensor:
    """Copies the pixels of `x` that have changed into the frame, and gives their places."""
    return kernels.refresh(x, frame.pixels, costs.box_of_input(x.shape[1]), frame.source.statistics)


def _take_pixels(frame: Frame, places: Tensor, source: Any, since: int) -> bool:
    """Brings the frame's pixels at those places into its source's table.

    True if the spread may have fallen, so that the pixels that were held back need another look.
    """
    kept = frame.source
    if kept.palette.ids.numbers is not None:
        most = costs.MOST_UNMERGED
    else:
        most = 1 if kept.tolerance else costs.MOST_RECOMPUTED
    if places.numel() <= most * source.positions:
        rows = palette_kernels.collect(frame.pixels, places)
        return kept.update((rows, None), places, since, tolerates=False) is not None
    kept.release()
    kept.replace(inference.enter(source, frame.pixels), places, since)
    return bool(kept.tolerance)  # its spread is measured anew


def run_with_memory(step: Step, nodes: Sequence[Node]) -> None:
    result = nodes[step.result]
    # A changed weight or argument gives another key, and so do the serials of all steps after it.
    key: tuple[Hashable, ...] = (step.key,)
    inputs, versions = [], []
    for slot in step.reads:
        if (input := nodes[slot].kept) is None:  # the budget ran out before this step
            result.palette = unshared(_whole(step, nodes), step, nodes)
            return
        inputs.append(input)
        versions.append(input.version)
        key += (input.serial,)
    frame = result.frame = nodes[step.reads[0]].frame
    if step.op.is_alias and not step.followers:
        result.palette, result.kept = nodes[step.reads[0]].palette, inputs[0]
        return
    kept = frame.earlier.pop(key, None) or frame.steps.pop(key, None)
    places: Tensor | None = _NO_PLACES
    if kept is None:
        kept, places = _keep(step, nodes), None
    elif kept.inputs_seen == versions:
        result.palette = kept.palette
    else:
        places = _bring_up_to_date(kept, step, nodes, inputs)
    if kept is not None:
        kept.inputs_seen = versions
        result.kept = frame.steps[key] = kept
        if step.records and (record := step.records[0]):
            record.new = profiling.mask_of(step.op.shape, places)


def unshared(result: Palette, step: Step, nodes: Sequence[Node]) -> Palette:
    """Copied if it has an input's table, as after a crop: a memory or a user may overwrite that."""
    storage = result.table.untyped_storage().data_ptr()
    given = [nodes[slot].palette.table.untyped_storage().data_ptr() for slot in step.reads]
    return result.with_table(result.table.clone()) if storage in given else result


def _whole(step: Step, nodes: Sequence[Node]) -> Palette:
    return inference.output_of(step, nodes).palette()


def _to_keep(step: Step, nodes: Sequence[Node]) -> Palette:
    """The whole result. A table with ids gets room for more entries."""
    output = inference.output_of(step, nodes)
    with workspace.room_to_grow(output.ids.numbers is not None):
        return unshared(output.palette(), step, nodes)


def _keep(step: Step, nodes: Sequence[Node]) -> Kept | None:
    result = nodes[step.result]
    result.palette = _to_keep(step, nodes)
    tolerance = 0.0 if step.holds_nothing_back else result.checkout.tolerance
    kept = Kept(result.palette, tolerance)
    return kept if result.checkout.admit(kept.nbytes) else None


def _places_to_compute(
    kept: Kept, step: Step, nodes: Sequence[Node], inputs: Sequence[Kept]
) -> Tensor | None:
    """Those that read a change. None if that is, or may be, too many to list."""
    changes = []
    for i, input in enumerate(inputs):
        if input.version == (seen := kept.inputs_seen[i]):
            continue
        if input.previous != seen or input.changed is None or not step.op.is_local:
            return None
        op = nodes[step.reads[i]].op
        changes.append((input.changed, op.shape, step.reach_of(i, op)))
    is_same = len(changes) == 1 and changes[0][2] is None
    places = changes[0][0] if is_same else kernels.reached(changes, step.op.shape)
    return None if places.numel() > costs.MOST_RECOMPUTED * step.op.positions else places


def _are_few(places: Tensor, kept: Kept) -> bool:
    is_float = kept.palette.table.dtype in TABLE_TYPES
    return is_float and places.numel() < costs.MOST_RECOMPUTED * kept.entries


def _update_places(
    kept: Kept, step: Step, nodes: Sequence[Node], places: Tensor, since: int
) -> Tensor | None:
    """Gives the stale places, as `Kept.update` does."""
    output = inference.output_of(step, nodes, places)
    if step.holds_nothing_back and kept.palette.ids.numbers is None:
        kept.overwrite(output, places)
        return None
    return kept.update((output.table(), None), places, since)


def _bring_up_to_date(
    kept: Kept, step: Step, nodes: Sequence[Node], inputs: Sequence[Kept]
) -> Tensor | None:
    """Gives the places that it computed, or None for all."""
    result, version = nodes[step.result], kept.version
    places = _places_to_compute(kept, step, nodes, inputs)
    if places is not None and not places.numel():
        needs_all = False
    elif places is not None and _are_few(places, kept):
        stale = _update_places(kept, step, nodes, places, version)
        if stale is not None and _are_few(stale, kept):
            places = torch.cat([places, stale])
            stale = _update_places(kept, step, nodes, stale, version)
        needs_all = stale is not None
    elif kept.tolerance and kept.entries > costs.VERY_FLAT * step.op.positions:
        needs_all = True
    else:
        kept.release()
        result.palette = _to_keep(step, nodes)
        kept.replace(result.palette, None if kept.tolerance else places, version)
        return None
    if needs_all:
        rows, places = _whole(step, nodes).rows, None
        while kept.update(rows, None, version) is not None:  # again, whenever the spread falls
            pass
    result.palette = kept.palette
    return places
