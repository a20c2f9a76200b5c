"""LeNets, and how to train, evaluate, time and store them."""

import argparse
import contextlib
import copy
import math
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path

import torch
import torch.distributed as dist
import torch.nn.functional as F
from digits import Split
from stopwatch import median_seconds
from torch import Tensor, nn
from tqdm import tqdm

import boxconv

WIDTHS = {"lenet5": (6, 16), "wide": (32, 64)}
THRESHOLD = 0.154
STRIDE = 4  # of a swept LeNet: two poolings by 2
CHECKPOINT_VERSION = 1


def not_negative(text: str) -> float:
    if not float(text) >= 0:
        raise argparse.ArgumentTypeError(f"must be 0 or more, got {text}")
    return float(text)


def positive(text: str) -> float:
    if not float(text) > 0:
        raise argparse.ArgumentTypeError(f"must be above 0, got {text}")
    return float(text)


def positive_int(text: str) -> int:
    positive(text)
    return int(text)


@dataclass(frozen=True)
class Design:
    widths: tuple[int, int]
    backend: str | None = None  # None is the nn.Conv2d twin
    thresholds: tuple[float, float] = (0.0, 0.0)
    max_size: int = 16

    def build(self, seed: int = 0) -> nn.Sequential:
        def conv(inputs: int, outputs: int, padding: int, threshold: float) -> nn.Conv2d:
            if self.backend is None:
                return nn.Conv2d(inputs, outputs, 5, padding=padding)
            return boxconv.BoxletConv2d(
                inputs,
                outputs,
                5,
                padding=padding,
                threshold=threshold,
                max_size=self.max_size,
                backend=self.backend,
            )

        torch.manual_seed(seed)
        first, second = self.widths
        layers = OrderedDict(
            conv1=conv(1, first, 2, self.thresholds[0]),
            pool1=nn.MaxPool2d(2),
            relu1=nn.ReLU(),
            conv2=conv(first, second, 0, self.thresholds[1]),
            pool2=nn.MaxPool2d(2),
            relu2=nn.ReLU(),
            flatten=nn.Flatten(),
            fc1=nn.Linear(second * 25, 120),
            relu3=nn.ReLU(),
            fc2=nn.Linear(120, 84),
            relu4=nn.ReLU(),
            fc3=nn.Linear(84, 10),
        )
        return in_layout(nn.Sequential(layers), torch.channels_last)


def in_layout(model: nn.Sequential, layout: torch.memory_format) -> nn.Sequential:
    return copy.deepcopy(model).to(memory_format=layout)


def swept(model: nn.Sequential) -> nn.Sequential:
    """A copy that takes a whole page: the same weights, all in `nn.Conv2d`, with no thresholds.

    Its output at (i, j) scores the 28x28 image whose top left corner is at `STRIDE` * (i, j).
    """
    layers: OrderedDict[str, nn.Module] = OrderedDict()
    channels = model.get_parameter("conv2.weight").shape[0]
    for name, layer in boxconv.revert(copy.deepcopy(model)).named_children():
        if isinstance(layer, nn.Linear):
            side = math.isqrt(layer.in_features // channels)
            conv = nn.Conv2d(channels, layer.out_features, side)
            conv.load_state_dict({"weight": layer.weight.view_as(conv.weight), "bias": layer.bias})
            layers[name], channels = conv, layer.out_features
        elif not isinstance(layer, nn.Flatten):
            layers[name] = layer
    return in_layout(nn.Sequential(layers), torch.channels_last)


@dataclass(frozen=True)
class Recipe:
    epochs: int
    penalty: float = 0.0  # the weight of the impulse penalty on the second layer's input
    relative_threshold: float = 1.0
    seed: int = 0


def usual_epochs(data: Split) -> int:
    """4 of all MNIST, or as many steps."""
    return math.ceil(4 * 60_000 / len(data.labels))


def one_cycle(model: nn.Module, steps: int) -> Callable[[Tensor], None]:
    """A function that takes one step of AdamW down a loss."""
    optimizer = torch.optim.AdamW(model.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 5e-3, total_steps=steps)

    def descend(loss: Tensor) -> None:
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()

    return descend


def train(model: nn.Sequential, data: Split, recipe: Recipe, label: str) -> None:
    """Under torchrun, each process takes its share of every batch of 128."""
    rank, processes = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
    runner = nn.parallel.DistributedDataParallel(model) if dist.is_initialized() else model
    batches = math.ceil(len(data.labels) / 128)
    steps = recipe.epochs * batches
    descend = one_cycle(model, steps)
    shuffling = torch.Generator().manual_seed(recipe.seed)
    model.train()
    with contextlib.ExitStack() as stack:
        bar = stack.enter_context(tqdm(total=steps, desc=label, disable=rank > 0, mininterval=1))
        if recipe.penalty:
            flat = boxconv.FlatTraining(
                runner, ["conv2"], relative_threshold=recipe.relative_threshold
            )
            stack.enter_context(flat)
        for _ in range(recipe.epochs):
            order = torch.randperm(len(data.labels), generator=shuffling)
            for batch in order.tensor_split(batches):
                images, labels = data.select(batch[rank::processes])
                loss = F.cross_entropy(runner(images), labels)
                if recipe.penalty:
                    loss = loss + recipe.penalty * flat.penalty()
                descend(loss)
                bar.update()


@torch.no_grad()
def accuracy(model: nn.Module, data: Split) -> float:
    """In percent."""
    model.eval()
    guesses = torch.cat([model(images).argmax(1) for images in data.images.split(256)])
    return 100 * int((guesses == data.labels).sum()) / len(guesses)


@torch.no_grad()
def pixels_per_impulse(model: nn.Sequential, images: Tensor) -> list[float]:
    """At the input of each convolution."""
    ratios, x = [], images
    for layer in model:
        if isinstance(layer, boxconv.BoxletConv2d):
            boxlets = boxconv.quantize(x, layer.threshold, max_size=layer.max_size)
            ratios.append(x.numel() / max(boxlets.num_impulses, 1))
        x = layer(x)
    return ratios


def forward_passes(
    name: str, model: nn.Sequential, images: Tensor
) -> dict[str, Callable[[], object]]:
    """The whole network and its second convolution, each in both memory layouts, for timing."""
    passes: dict[str, Callable[[], object]] = {}
    for layout in (torch.contiguous_format, torch.channels_last):
        net = in_layout(model, layout).eval().requires_grad_(False)
        features = net[:3](images)
        passes[f"{name}/whole/{layout}"] = lambda net=net: net(images)  # type: ignore[misc]
        passes[f"{name}/conv2/{layout}"] = lambda net=net, x=features: net.conv2(x)  # type: ignore[misc]
    return passes


def best_milliseconds(
    models: dict[str, nn.Sequential], images: Tensor
) -> dict[str, dict[str, float]]:
    """Per model, for "whole" and "conv2": the median time in its better memory layout."""
    passes: dict[str, Callable[[], object]] = {}
    for name, model in models.items():
        passes |= forward_passes(name, model, images)
    times = median_seconds(passes, 0.5 * len(passes))
    return {
        name: {
            part: 1e3 * min(t for key, t in times.items() if key.startswith(f"{name}/{part}/"))
            for part in ("whole", "conv2")
        }
        for name in models
    }


def save(path: Path, models: dict[str, tuple[Design, nn.Sequential]]) -> None:
    """Thresholds are not in a state_dict, so they are stored beside it."""
    stored = {
        name: {
            "design": asdict(design),
            "thresholds": boxconv.thresholds(model),
            "state_dict": model.state_dict(),
        }
        for name, (design, model) in models.items()
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(path.name + ".partial")
    torch.save({"version": CHECKPOINT_VERSION, "models": stored}, partial)
    partial.replace(path)


def load(path: Path) -> dict[str, tuple[Design, nn.Sequential]]:
    try:
        checkpoint = torch.load(path, map_location="cpu")
    except Exception as error:  # torch.load raises many kinds on a foreign file
        raise SystemExit(f"{path} could not be read as a checkpoint: {error}") from error
    if not isinstance(checkpoint, dict) or checkpoint.get("version") != CHECKPOINT_VERSION:
        raise SystemExit(f"{path} is not a version {CHECKPOINT_VERSION} checkpoint of this example")
    models = {}
    for name, stored in checkpoint["models"].items():
        design = Design(**stored["design"])
        model = design.build()
        model.load_state_dict(stored["state_dict"])
        if design.backend:
            boxconv.convert(model, stored["thresholds"])
        models[name] = design, model
    return models
