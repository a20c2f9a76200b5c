"""Runs a trained detector on a video, with and without a `tolerance`.

It prints each frame's times, and how well the detections agree with torch's. It saves a picture of
the last frame's boxes over what was computed anew. Without a source, it draws its own frames. A
fixed camera gains most. The detector is facebook/detr-resnet-50, which the first run downloads from
Hugging Face, about 170 MB.

    pip install '.[detector]'
    python examples/watch_video.py [VIDEO | FOLDER | CAMERA] [--compile]
"""

import argparse
import copy
import os
import statistics
from typing import Any, NamedTuple

import cli
import pictures
import torch
import torch.nn.functional as F
import videos
import watching
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from tabulate import tabulate
from torch import Tensor, nn
from torchvision.ops import box_convert, box_iou
from torchvision.transforms.functional import normalize
from tqdm import tqdm
from videos import shrunk

MODEL = "facebook/detr-resnet-50"
MEAN, STD = [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]  # ImageNet's, as in the model's training
# A sure detection needs only a likely partner, so that a score that wavers about one limit does not
# count as a miss.
SURE, LIKELY = 0.8, 0.5
SAME_BOX = 0.5  # the IoU above which two boxes of one label are the same detection


class Detections(NamedTuple):
    boxes: Tensor  # left, top, right and bottom, as shares of the frame
    scores: Tensor
    labels: Tensor

    def above(self, score: float) -> "Detections":
        return Detections(*(column[self.scores > score] for column in self))


class Detector(nn.Module):
    """Takes a frame, and gives DETR's detections, however unlikely."""

    def __init__(self, detr: Any) -> None:
        super().__init__()
        self.detr, self.names = detr, detr.config.id2label

    def forward(self, frame: Tensor) -> Detections:
        output = self.detr(normalize(frame, MEAN, STD))
        scores, labels = output.logits[0].softmax(-1)[:, :-1].max(-1)  # the last is "no object"
        return Detections(box_convert(output.pred_boxes[0], "cxcywh", "xyxy"), scores, labels)


def load_detr() -> nn.Module:
    os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"  # which the packages read as they are imported
    try:
        import timm  # noqa: F401, as transformers would miss it only after the download
        from transformers import DetrForObjectDetection
    except ImportError as error:
        hint = "in boxconv's folder, run: pip install '.[detector]'"
        raise SystemExit(f"The detector needs more packages ({error}); {hint}") from error
    try:  # since transformers 5, this does not fetch the backbone's ImageNet weights too
        return DetrForObjectDetection.from_pretrained(MODEL, use_safetensors=True)
    except OSError as error:
        raise SystemExit(f"Cannot get {MODEL} from Hugging Face: {error}") from error


def overlaps(found: Detections, exact: Detections) -> list[float]:
    """For each sure detection of either side, its best IoU with one of that label on the other."""
    best = []
    for ours, theirs in (found, exact), (exact, found):
        sure, likely = ours.above(SURE), theirs.above(LIKELY)
        ious = box_iou(sure.boxes, likely.boxes) * (sure.labels[:, None] == likely.labels)
        best += [max(row, default=0.0) for row in ious.tolist()]
    return best


def agreement(ious: list[float]) -> str:
    if not ious:
        return "nothing found"
    share = statistics.fmean(iou > SAME_BOX for iou in ious)
    return f"{share:.1%}, IoU {statistics.fmean(ious):.3f}"


def share_anew(steps: list[Any], size: torch.Size) -> Tensor:
    """At each pixel, the share of the convolutions' work that was done anew."""
    done = torch.zeros(size)
    for step in steps:
        new = torch.ones(1, 1, 1) if step.new is None else step.new[:1].float()
        done += step.work * F.interpolate(new[None], size)[0, 0]
    return done / sum(step.work for step in steps) if steps else done + 1


def draw(
    frame: Tensor, anew: Tensor, exact: Detections, found: Detections, names: dict[int, str]
) -> Figure:
    height, width = anew.shape
    figure = Figure((14, 0.5 + 7 * min(height / width, 1.5)), layout="constrained")
    left, right = figure.subplots(1, 2)
    watching.show(frame, "torch", left)
    # The scene turns pale grey, so that nothing in it is red of its own.
    pale, red = 0.4 + 0.6 * frame.mean(1, keepdim=True), torch.tensor([1.0, 0, 0]).view(3, 1, 1)
    title = f"with the tolerance: {anew.mean():.0%} of the convolutions' work is new"
    watching.show(pale.lerp(red, 0.8 * anew).clamp(0, 1), title, right)
    for ax, detections in (left, exact.above(SURE)), (right, found.above(SURE)):
        for box, score, label in zip(*detections, strict=True):
            x, y, x_end, y_end = (box.clamp(0, 1) * torch.tensor([width, height] * 2)).tolist()
            ax.add_patch(Rectangle((x, y), x_end - x, y_end - y, fill=False, color="cyan", lw=2))
            text = f"{names[int(label)]} {score:.2f}"
            ax.text(x, y, text, va="top", size=8, bbox={"color": "cyan", "pad": 1})
    return figure


def watch(detector: Detector, frames: list[Tensor], args: argparse.Namespace) -> None:
    options: dict[str, Any] = {"memory": args.memory, "tolerance": args.tolerance}
    if (
        args.compile
    ):  # the first frame compiles it, since a call with another size would do so again
        own: Any = torch.compile(copy.deepcopy(detector), backend="boxconv", options=options)
        rivals = watching.rivals(detector, {"accelerate": {}}) | {"compiled": own}
    else:
        rivals = watching.rivals(detector, {"accelerate": {}, "tolerance": options})
    *_, remembering = rivals.values()
    rows, all_times, all_ious = [], [], []
    for number, frame in enumerate(tqdm(frames, unit="frame", leave=False, disable=None), 1):
        if number == len(frames):
            anew = share_anew(watching.convolutions(remembering, frame), frame.shape[2:])
        (exact, _, found), times = watching.run_once(rivals, frame)
        ious, objects = overlaps(found, exact), len(exact.above(SURE).boxes)
        rows.append((number, *times, times[0] / times[2], objects, agreement(ious)))
        if number > 1:  # the first frame only fills the memory
            all_times.append(times)
            all_ious += ious
    header = "frame", *(f"{name}, ms" for name in rivals), "x torch", "objects", "agreement"
    print(tabulate(rows, header, "github", floatfmt=".1f"))
    plain, accelerated, tolerant = map(sum, zip(*all_times, strict=True))
    print(
        f"\nFrom the second frame on, tolerance {args.tolerance:g}{', compiled,' * args.compile}"
        f" runs at {plain / tolerant:.2f}x torch, and `accelerate` alone at"
        f" {plain / accelerated:.2f}x.\nDetections that agree with torch's: {agreement(all_ious)}."
    )
    print("\nIn the picture, red positions were computed anew.")
    cli.save(draw(frames[-1], anew, exact, found, detector.names), args.out / "watch_video.png")


def main() -> None:
    parser = watching.parser(__doc__)
    add = parser.add_argument
    add("source", nargs="?", help="a video file, a folder of pictures, or a camera's number")
    add("--tolerance", type=cli.not_negative, default=0.1, help="default: 0.1")
    add("--compile", action="store_true", help='the tolerance by torch.compile(backend="boxconv")')
    add("--frames", type=int, default=20, help="how many to take; default: 20")
    add("--size", type=cli.positive_int, default=800, help="a frame's longest side; default: 800")
    args = parser.parse_args()
    if args.frames < 2:
        parser.error(f"--frames needs 2 or more, as the first is exact, got {args.frames}")
    try:
        if args.source is None:
            frames = [shrunk(frame, args.size) for frame in videos.drawn_frames(args.frames)]
        else:
            frames = videos.read_frames(args.source, args.frames, args.size)
    except pictures.Unreadable as error:
        parser.error(f"cannot read the frames: {error}")
    if len(frames) < 2:
        parser.error(f"{args.source} has only one frame, and a tolerance needs two or more")
    detector = Detector(load_detr()).eval()
    with torch.no_grad():
        watch(detector, frames, args)


if __name__ == "__main__":
    main()
