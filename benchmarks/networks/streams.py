"""The streams: each is a function that gives a model and its frames, and has named stretches."""

import argparse
import itertools
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from skimage import data
from torch import Tensor, nn

from . import architectures as nets
from . import cases, screens
from .drawings import as_tensor


class Stretch(NamedTuple):
    name: str
    first: int  # at least 1, as frame 0 only fills the memory
    last: int


class Stream(NamedTuple):
    make: Callable[[], Any]
    stretches: Sequence[Stretch] = ()  # by default, one of all frames


def _occlusions() -> list[Tensor]:
    frames = [cases.photo(224)]
    for top, left in itertools.product((20, 104, 188), (12, 74, 136, 198)):
        frames.append(frames[0].clone())
        frames[-1][..., top : top + 16, left : left + 16] = 0
    return frames


def _unrelated() -> list[Tensor]:
    """Crops that share no pixel."""
    photos = [as_tensor(photo()) for photo in (data.astronaut, data.coffee, data.rocket)]
    corners = itertools.product((0, 200), (0, 256))
    return [x[..., y : y + 200, z : z + 256].contiguous() for y, z in corners for x in photos]


def _camera() -> list[Tensor]:
    """One scene, with noise of about one level in 255."""
    scene = cases.photo(224) * 255
    return [(scene + torch.randn_like(scene)).round().clamp(0, 255) / 255 for _ in range(12)]


def _stream(
    model: Callable[[], nn.Module], frames: Callable[[], list[Tensor]], *stretches: Stretch
) -> Stream:
    def make() -> tuple[nn.Module, list[Tensor]]:
        found = frames()
        return nets.warmed(model(), found[0]), found

    return Stream(make, stretches)


_EDITING = Stretch("typing", 1, 6), Stretch("the rest", 7, 12)

BUNDLED = {
    "upscaler/editor": _stream(nets.Upscaler, screens.editor, *_EDITING),
    "wide_upscaler/editor": _stream(nets.wide_upscaler, screens.editor, *_EDITING),
    "detector/editor": _stream(nets.TextDetector, screens.editor, *_EDITING),
    "resnet/editor": _stream(nets.resnet, screens.editor, *_EDITING),
    "vgg/occlusions": _stream(nets.vgg_features, _occlusions, Stretch("occlusions", 1, 12)),
    # Memory gains nothing on these. It takes a few frames to notice that.
    "resnet/photos": _stream(nets.resnet, _unrelated, Stretch("unrelated", 4, 11)),
    "resnet/camera": _stream(nets.resnet, _camera, Stretch("noise", 4, 11)),
}


def stretch(text: str) -> Stretch:
    """From a flag's value: `1-8`, or `typing=1-8`."""
    found = re.fullmatch(r"(?:(.+)=)?(\d+)-(\d+)", text)
    if not found or not 1 <= int(found[2]) <= int(found[3]):
        raise argparse.ArgumentTypeError(f"{text!r} is not [NAME=]FIRST-LAST, from frame 1 on")
    return Stretch(found[1] or "", int(found[2]), int(found[3]))


def load(file: Path | None) -> dict[str, Stream]:
    if not file:
        return BUNDLED
    return {name: Stream(make) for name, make in cases.from_file(file, "STREAMS").items()}


def build(
    name: str, stream: Stream, stretches: Sequence[Stretch] = ()
) -> tuple[nn.Module, list[Tensor], list[Stretch]]:
    """Its stretches are cut to the frames that there are, and its frames to the stretches."""
    torch.manual_seed(0)
    match stream.make():
        case nn.Module() as model, [*frames] if all(isinstance(x, Tensor) for x in frames):
            end = len(frames) - 1
        case _:
            raise SystemExit(f"--cases: STREAMS[{name!r}]() must return a module and its frames")
    wanted = stretches or stream.stretches or [Stretch("", 1, end)]
    if not (cut := [s._replace(last=min(s.last, end)) for s in wanted if s.first <= end]):
        raise SystemExit(f"{name} has {len(frames)} frames, so no stretch holds any")
    return model, frames[: max(s.last for s in cut) + 1], cut
