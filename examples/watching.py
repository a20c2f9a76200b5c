"""What watch_screen.py and watch_video.py share: two flags, timing a frame, and the picture."""

import argparse
import copy
import time
from typing import Any

import cli
import torch
from torch import Tensor, nn

import boxconv


def parser(description: str | None) -> argparse.ArgumentParser:
    parser, memory = cli.parser(description), "in bytes; default: 2**30"
    parser.add_argument("--memory", type=cli.positive_int, default=2**30, help=memory)
    return parser


def rivals(model: nn.Module, settings: dict[str, dict[str, Any]]) -> dict[str, nn.Module]:
    """Copies of `model` by name: "torch", and one for each set of `accelerate`'s arguments."""
    copies = {"torch": copy.deepcopy(model).to(memory_format=torch.channels_last)}
    for name, arguments in settings.items():
        copies[name] = boxconv.accelerate(copy.deepcopy(model), **arguments)
    for rival in copies.values():  # the first call of all is slow, whatever its input
        rival(torch.zeros(1, 3, 64, 64))
    return copies


def run_once(rivals: dict[str, nn.Module], frame: Tensor) -> tuple[list[Any], list[float]]:
    """Each rival's output and milliseconds. A second run would find all in the memory."""
    outputs, times = [], []
    for rival in rivals.values():
        start = time.perf_counter()
        outputs.append(rival(frame))
        times.append(1e3 * (time.perf_counter() - start))
    return outputs, times


def convolutions(model: nn.Module, frame: Tensor) -> list[Any]:
    """The steps that would convolve `frame`, given what `model` remembers. That stays as it is."""
    return [step for step in boxconv.report(model, frame).memory_steps if step.work]


def show(frame: Tensor, title: str, ax: Any) -> None:
    ax.imshow(frame[0].permute(1, 2, 0).numpy())
    ax.set(xticks=[], yticks=[])
    ax.set_title(title, parse_math=False)  # a file's name may hold "$"
