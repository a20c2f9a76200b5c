"""The streams: each is a function that gives a model and its frames, and has named stretches."""

import argparse
import itertools
import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from pictures import Unreadable, printable
from skimage import data
from torch import Tensor, nn

from . import architectures as nets
from . import cases, screens
from .drawings import as_tensor

LONGEST_SIDE = 1920  # of a user's video, whose frames are all held: at 4K, each takes 100 MB


class Stretch(NamedTuple):
    name: str
    first: int  # at least 1, as frame 0 only fills the memory
    last: int


class Judge(NamedTuple):
    """A user's own score of a video's outputs."""

    detections: Callable[[Any], Any]  # of one frame's output
    agreement: Callable[[list[Any], list[Any]], Any]  # of ours with the exact ones: some numbers


class Stream(NamedTuple):
    make: Callable[[], Any]
    stretches: Sequence[Stretch] = ()  # by default, one of all frames
    judge: Judge | None = None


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


def _sizes() -> list[Tensor]:
    """As a server sees them: another picture and a new size in each call."""
    return [x[..., : 200 - 3 * i, : 190 + 6 * i].contiguous() for i, x in enumerate(_unrelated())]


def _video(file: Path | None, count: int) -> list[Tensor]:
    # Only now, so that a file of cases can import a module of its own by this name.
    import videos

    if file is None:
        return videos.drawn_frames(count, 384, 512)
    try:
        return videos.read_frames(file, count, LONGEST_SIDE)
    except Unreadable as error:
        raise SystemExit(f"--videos: {error}") from None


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
    # A memory gains nothing on these, so they show what it costs.
    "resnet/photos": _stream(nets.resnet, _unrelated, Stretch("unrelated", 1, 11)),
    "resnet/camera": _stream(nets.resnet, _camera, Stretch("noise", 1, 11)),
    "resnet/sizes": _stream(nets.resnet, _sizes, Stretch("varying sizes", 1, 11)),
}
VIDEO_FRAMES = 60


def of_video(file: Path | None, count: int) -> dict[str, Stream]:
    """For a tolerance. Without a file, of a fixed camera's view that is drawn."""
    name, frames = printable(file.name) if file else "drawn", partial(_video, file, count)
    return {
        f"light_detector/{name}": _stream(nets.LightDetector, frames),
        f"resnet50/{name}": _stream(nets.resnet_features, frames),
    }


def stretch(text: str) -> Stretch:
    """From a flag's value: `1-8`, or `typing=1-8`."""
    found = re.fullmatch(r"(?:(.+)=)?(\d+)-(\d+)", text)
    if not found or not 1 <= int(found[2]) <= int(found[3]):
        raise argparse.ArgumentTypeError(f"{text!r} is not [NAME=]FIRST-LAST, from frame 1 on")
    return Stretch(found[1] or "", int(found[2]), int(found[3]))


def from_file(file: Path) -> dict[str, Stream]:
    defined = cases.from_file(file, "STREAMS")
    has_judge = all(callable(defined.get(name)) for name in Judge._fields)
    judge = Judge(*(defined[name] for name in Judge._fields)) if has_judge else None
    return {name: Stream(make, judge=judge) for name, make in defined["STREAMS"].items()}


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
