"""Makes PyTorch CNNs faster on flat inputs: whole networks by `accelerate`, layers by boxlets."""

import sys

from .boxlets import Boxlets, quantize
from .functional import boxlet_conv1d, boxlet_conv2d, explain
from .modules import BoxletConv1d, BoxletConv2d
from .palette.acceleration import accelerate
from .runs import run_length_distance
from .tools import flatness as _flatness
from .tools import per_sample as _per_sample
from .tools.calibration import calibrate
from .tools.conversion import convert, revert, thresholds
from .tools.flatness import FlatTraining, impulse_penalty
from .tools.plot import draw
from .tools.reporting import report
from .tools.timing import time_in_turns
from .tools.tolerances import try_tolerances

__version__ = "0.1.0"

_per_sample.register()

# A model that was pickled under `FlatTraining` in format 1 names its hooks there.
sys.modules[f"{__name__}.flatness"] = _flatness

__all__ = [
    "BoxletConv1d",
    "BoxletConv2d",
    "Boxlets",
    "FlatTraining",
    "accelerate",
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
    "time_in_turns",
    "try_tolerances",
]
