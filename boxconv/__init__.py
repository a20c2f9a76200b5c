"""Convolution by the boxlet algorithm, as a drop-in for PyTorch's."""

from .boxlets import Boxlets, quantize
from .calibration import calibrate
from .conversion import convert, revert, thresholds
from .flatness import FlatTraining, impulse_penalty
from .functional import boxlet_conv1d, boxlet_conv2d, explain
from .modules import BoxletConv1d, BoxletConv2d
from .plot import draw
from .reporting import report
from .runs import run_length_distance

__all__ = [
    "BoxletConv1d",
    "BoxletConv2d",
    "Boxlets",
    "FlatTraining",
    "boxlet_conv1d",
    "boxlet_conv2d",
    "calibrate",
    "convert",
    "draw",
    "explain",
    "impulse_penalty",
    "quantize",
    "report",
    "revert",
    "run_length_distance",
    "thresholds",
]
