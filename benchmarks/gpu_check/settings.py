"""What the command line tells each job."""

from pathlib import Path
from typing import NamedTuple

import torch


class Settings(NamedTuple):
    device: torch.device
    size: tuple[int, int]  # of the pictures
    seconds: float  # for each row of eager calls
    steps: int  # of a LeNet's training
    batch: int
    images: Path | None
    data: Path | None
