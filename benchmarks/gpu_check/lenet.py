"""A LeNet-5 that trains through the layer, beside its twin of `nn.Conv2d`."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import boxconv

from . import clocks, inputs
from .isolation import Failure
from .settings import Settings

MOST_POINTS_LOST = 3  # of accuracy, against the twin
TEST_BATCHES = 16


class Variant(NamedTuple):
    backend: str
    threshold: float

    def __str__(self) -> str:
        return f"{self.backend}, threshold {self.threshold}"


VARIANTS = [Variant(backend, each) for backend in ("triton", "auto") for each in (0.0, 0.154)]
COLUMNS = "accuracy %", "twin's", "step µs", "twin's", "x twin"


def _build(variant: Variant | None, device: torch.device) -> nn.Module:
    """Without a variant, the twin. All start from the same weights."""
    conv: Callable[..., nn.Module] = nn.Conv2d
    if variant:
        conv = functools.partial(boxconv.BoxletConv2d, **variant._asdict())
    torch.manual_seed(0)
    features = conv(1, 6, 5, padding=2), nn.MaxPool2d(2), nn.ReLU(), conv(6, 16, 5), nn.MaxPool2d(2)
    head = nn.Linear(400, 120), nn.ReLU(), nn.Linear(120, 84), nn.ReLU(), nn.Linear(84, 10)
    return nn.Sequential(*features, nn.ReLU(), nn.Flatten(), *head).to(device)


@functools.lru_cache(maxsize=1)
def _data(settings: Settings) -> list[tuple[Tensor, Tensor]]:
    """The images and labels to train on, and those to test on."""
    splits = [
        inputs.digits(settings.steps * settings.batch, seed=0),
        inputs.digits(min(settings.steps, TEST_BATCHES) * settings.batch, seed=10),
    ]
    if settings.data:
        import digits  # which needs torchvision

        splits = [(split.images, split.labels) for split in digits.load("mnist", settings.data)]
    return [(images.to(settings.device), labels.to(settings.device)) for images, labels in splits]


def _train(variant: Variant | None, settings: Settings) -> tuple[float, Callable[[], None]]:
    """The accuracy in percent, and a function that takes one more step."""
    model, (train, test) = _build(variant, settings.device), _data(settings)
    optimizer = torch.optim.AdamW(model.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 5e-3, total_steps=settings.steps + 1)
    batches = list(zip(*(tensor.split(settings.batch) for tensor in train), strict=True))

    def step(number: int = 0) -> None:
        images, labels = batches[number % len(batches)]
        optimizer.zero_grad()
        F.cross_entropy(model(images), labels).backward()
        optimizer.step()

    for number in range(settings.steps):
        step(number)
        schedule.step()
    with torch.no_grad():
        return 100 * float((model(test[0]).argmax(1) == test[1]).float().mean()), step


def compare(settings: Settings, variant: Variant) -> tuple[str, ...] | Failure:
    torch.backends.cudnn.benchmark = True
    (accuracy, step), (twins_accuracy, twins_step) = (
        _train(variant, settings),
        _train(None, settings),
    )
    if accuracy < twins_accuracy - MOST_POINTS_LOST:
        return Failure(f"its accuracy is {accuracy:.1f}%, and its twin's {twins_accuracy:.1f}%")
    times = clocks.eagerly({"ours": step, "twin": twins_step}, settings.device, settings.seconds)
    microseconds = (f"{seconds * 1e6:.0f}" for seconds in times.values())
    ratio = times["twin"] / times["ours"]
    return f"{accuracy:.1f}", f"{twins_accuracy:.1f}", *microseconds, f"{ratio:.2f}"
