"""The other ways to compute a convolution with "same" padding, each at its best."""

import platform
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import cv2
import torch
import torch.nn.functional as F
from scipy.fft import next_fast_len
from torch import Tensor

from boxconv import core
from boxconv.tools.timing import time_in_turns

Rivals = dict[str, Callable[[], object]]
LAYOUTS = torch.contiguous_format, torch.channels_last

# Beyond this many multiply-adds a direct peer takes seconds, and has long lost to the FFT.
MOST_DIRECT_WORK = 5e10


def prepare(threads: int) -> str:
    """Sets every library's threads, and describes the machine."""
    torch.set_num_threads(threads)
    cv2.setNumThreads(threads)
    torch.backends.cudnn.benchmark = True
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"{named[1] if named else platform.machine()}, {threads} threads, {core.isa};"
        f" torch {torch.__version__}, OpenCV {cv2.__version__}"
    )


def conv2d(x: Tensor, weight: Tensor) -> Rivals:
    """In both memory layouts; the conversion is not timed."""
    if x.numel() * weight[:, 0].numel() > MOST_DIRECT_WORK:
        return {}
    padding = weight.shape[2] // 2, weight.shape[3] // 2

    def in_layouts(x: Tensor) -> Rivals:
        return {
            f"F.conv2d/{layout}": partial(
                F.conv2d, *(t.clone(memory_format=layout) for t in (x, weight)), padding=padding
            )
            for layout in LAYOUTS
        }

    # For some large kernels one layout falls back to a loop that would take minutes here.
    trial = time_in_turns(in_layouts(x[:1, :, :24, :96]), 0, x.device)
    limit = 10 * min(timing.median for timing in trial.values()) + 0.005
    return {name: rival for name, rival in in_layouts(x).items() if trial[name].median < limit}


def fft(x: Tensor, weight: Tensor) -> Rivals:
    """With the kernel's spectrum cached, at the smallest fast size that does not wrap around."""
    (height, width), (top, left) = x.shape[2:], (side // 2 for side in weight.shape[2:])
    rows, cols = max(height + top, weight.shape[2]), max(width + left, weight.shape[3])
    size = next_fast_len(rows, real=True), 2 * next_fast_len(-(-cols // 2), real=True)
    if weight.shape[:2].numel() * size[0] * size[1] > 2e8:
        return {}  # the cached spectra would take gigabytes
    spectrum = torch.fft.rfft2(weight.flip(2, 3), size)

    def convolve() -> Tensor:
        transformed = torch.fft.rfft2(x, size)
        if x.shape[1] == 1:
            product = transformed * spectrum[:, 0]
        else:
            product = (transformed[:, None] * spectrum).sum(2)
        return torch.fft.irfft2(product, size)[..., top : top + height, left : left + width]

    return {"fft": convolve}


def filter2d(x: Tensor, weight: Tensor) -> Rivals:
    if x.shape[1] > 1 or not x.is_cpu:
        return {}
    planes, kernels = x[:, 0].numpy(), weight[:, 0].numpy()
    border = cv2.BORDER_CONSTANT
    return {
        "cv2": lambda: [cv2.filter2D(p, -1, k, borderType=border) for p in planes for k in kernels]
    }


def all_peers(x: Tensor, weight: Tensor) -> Rivals:
    return conv2d(x, weight) | fft(x, weight) | filter2d(x, weight)
