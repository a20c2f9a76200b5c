"""The other ways to compute a convolution with "same" padding, each at its best.

OpenCV is imported where it is used, as `gpu_check` has to run without it.
"""

import itertools
import math
import platform
import re
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

from boxconv import core
from boxconv.tools.timing import time_in_turns

Rivals = dict[str, Callable[[], object]]
LAYOUTS = torch.contiguous_format, torch.channels_last

# Beyond this many multiply-adds a direct peer takes seconds on a CPU, and has long lost to the FFT.
MOST_DIRECT_WORK = 5e10
MOST_SPECTRA = 2e8  # values. More would take gigabytes.


def prepare(threads: int) -> str:
    """Sets every library's threads, and describes the machine."""
    import cv2

    torch.set_num_threads(threads)
    cv2.setNumThreads(threads)
    torch.backends.cudnn.benchmark = True
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"{named[1] if named else platform.machine()}, {threads} threads, {core.isa};"
        f" torch {torch.__version__}, OpenCV {cv2.__version__}"
    )


def _without_tf32(convolve: Callable[[], object]) -> object:
    torch.backends.cudnn.allow_tf32 = False
    try:
        return convolve()
    finally:
        torch.backends.cudnn.allow_tf32 = True


def conv2d(x: Tensor, weight: Tensor) -> Rivals:
    """In both memory layouts, and on a GPU with and without TF32. The conversion is not timed."""
    padding = weight.shape[2] // 2, weight.shape[3] // 2

    def in_layouts(x: Tensor) -> Rivals:
        return {
            f"F.conv2d/{layout}": partial(
                F.conv2d, *(t.clone(memory_format=layout) for t in (x, weight)), padding=padding
            )
            for layout in LAYOUTS
        }

    rivals = in_layouts(x)
    if x.is_cuda:
        return rivals | {f"{name}/no TF32": partial(_without_tf32, f) for name, f in rivals.items()}
    # For some large kernels one layout falls back to a loop that would take minutes here.
    trial = time_in_turns(in_layouts(x[:1, :, :24, :96]), 0, x.device)
    limit = 10 * min(timing.median for timing in trial.values()) + 0.005
    return {name: rival for name, rival in rivals.items() if trial[name].median < limit}


def _fast_length(least: int) -> int:
    """The next one with no prime factor above 5."""
    return next(n for n in itertools.count(least) if pow(30, n.bit_length(), n) == 0)


def _fft_size(x: Tensor, weight: Tensor) -> tuple[int, int]:
    """The smallest fast one that does not wrap around."""
    sides = zip(x.shape[2:], weight.shape[2:], strict=True)
    rows, cols = (max(side + taps // 2, taps) for side, taps in sides)
    return _fast_length(rows), 2 * _fast_length(-(-cols // 2))


def _by_fft(x: Tensor, weight: Tensor) -> Callable[[], Tensor]:
    (height, width), (top, left) = x.shape[2:], (side // 2 for side in weight.shape[2:])
    size = _fft_size(x, weight)
    spectrum = torch.fft.rfft2(weight.flip(2, 3), size)

    def convolve() -> Tensor:
        transformed = torch.fft.rfft2(x, size)
        if x.shape[1] == 1:
            product = transformed * spectrum[:, 0]
        else:
            product = (transformed[:, None] * spectrum).sum(2)
        return torch.fft.irfft2(product, size)[..., top : top + height, left : left + width]

    return convolve


def fft(x: Tensor, weight: Tensor) -> Rivals:
    """With the kernel's spectrum cached, if there is room for that."""
    too_large = weight.shape[:2].numel() * math.prod(_fft_size(x, weight)) > MOST_SPECTRA
    return {} if too_large else {"fft": _by_fft(x, weight)}


def filter2d(x: Tensor, weight: Tensor) -> Rivals:
    if x.shape[1] > 1 or not x.is_cpu:
        return {}
    import cv2

    planes, kernels = x[:, 0].numpy(), weight[:, 0].numpy()
    border = cv2.BORDER_CONSTANT
    return {
        "cv2": lambda: [cv2.filter2D(p, -1, k, borderType=border) for p in planes for k in kernels]
    }


def torch_peers(x: Tensor, weight: Tensor) -> Rivals:
    """There is always one: `F.conv2d` is left out only where the FFT runs."""
    by_fft = fft(x, weight)
    is_hopeless = x.is_cpu and x.numel() * weight[:, 0].numel() > MOST_DIRECT_WORK
    return by_fft if by_fft and is_hopeless else conv2d(x, weight) | by_fft


def all_peers(x: Tensor, weight: Tensor) -> Rivals:
    return torch_peers(x, weight) | filter2d(x, weight)


def fastest_variants(seconds: Mapping[str, float]) -> dict[str, float]:
    """Per peer. Its variants are named "peer/variant"."""
    fastest: dict[str, float] = {}
    for name, each in seconds.items():
        peer = name.partition("/")[0]
        fastest[peer] = min(each, fastest.get(peer, each))
    return fastest


def error_of(y: Tensor, x: Tensor, weight: Tensor) -> float:
    """Against float64 in units of max|x| * sum|w|, over the first sample's outermost channels."""
    x, weight = x[:1].double().cpu(), weight[[0, -1]].double().cpu()
    error = (y[:1, [0, -1]].cpu() - _by_fft(x, weight)()).abs().amax((0, 2, 3))
    return float((error / weight.abs().sum((1, 2, 3))).max() / x.abs().max().clamp(min=1e-300))
