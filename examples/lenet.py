"""LeNets, and how to train, evaluate, time and store them."""

import argparse
import contextlib
import copy
import itertools
import math
from collections import OrderedDict
from collections.abc import Callable, Collection
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import cli
import torch
import torch.distributed as dist
import torch.nn.functional as F
from digits import Split
from torch import Tensor, nn
from tqdm import tqdm

import boxconv

WIDTHS = {"lenet5": (6, 16), "wide": (32, 64)}
THRESHOLD = 0.154
RELATIVE_THRESHOLD = 8.0  # at which the wide LeNet's second layer keeps its accuracy
BATCH = 128  # in training
STRIDE = 4  # of a swept LeNet: two poolings by 2
CHECKPOINT_VERSION = 1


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
            options: Any = {"backend": self.backend, "max_size": self.max_size, "padding": padding}
            return boxconv.BoxletConv2d(inputs, outputs, 5, threshold=threshold, **options)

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


Models = dict[str, tuple[Design, nn.Sequential]]  # by name, as a checkpoint holds them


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
    relative_threshold: float = 0.0  # of the second layer, in variances. 0 keeps the design's
    seed: int = 0
    compiled: bool = False  # whether the steps run through boxconv's backend of torch.compile

    @property
    def trains_flat(self) -> bool:
        return bool(self.penalty or self.relative_threshold)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    usual = "default: 4 of all MNIST, or as many steps"
    parser.add_argument("--epochs", type=cli.positive_int, help=usual)
    parser.add_argument("--seed", type=int, default=0)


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


def train(model: nn.Sequential, data: Split, recipe: Recipe, label: str | None) -> None:
    """`label` names the progress bar, if any. Under torchrun, the processes share every batch."""
    rank, processes = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
    runner = nn.parallel.DistributedDataParallel(model) if dist.is_initialized() else model
    # The wrapper shares the weights. The model itself stays plain, and so do its state_dict's keys.
    forward = torch.compile(runner, backend="boxconv") if recipe.compiled else runner
    batches = math.ceil(len(data.labels) / BATCH)
    steps = recipe.epochs * batches
    descend = one_cycle(model, steps)
    shuffling = torch.Generator().manual_seed(recipe.seed)
    model.train()
    with contextlib.ExitStack() as stack:
        hidden = rank > 0 or label is None
        bar = stack.enter_context(tqdm(total=steps, desc=label, disable=hidden, mininterval=1))
        if recipe.trains_flat:
            flat = boxconv.FlatTraining(
                runner, ["conv2"], relative_threshold=recipe.relative_threshold
            )
            stack.enter_context(flat)
        for _ in range(recipe.epochs):
            order = torch.randperm(len(data.labels), generator=shuffling)
            for batch in order.tensor_split(batches):
                images, labels = data.select(batch[rank::processes])
                loss = F.cross_entropy(forward(images), labels)
                if recipe.penalty:
                    loss = loss + recipe.penalty * flat.penalty()
                elif recipe.trains_flat:
                    flat.penalty()  # which also steers the threshold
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


@torch.no_grad()
def methods(model: nn.Sequential, images: Tensor) -> list[str]:
    """Of each convolution: "impulses", "plain sum" or "torch"."""
    return [
        layer.explain(model[:i](images)).method
        if isinstance(layer, boxconv.BoxletConv2d)
        else "torch"
        for i, layer in enumerate(model)
        if isinstance(layer, nn.Conv2d)
    ]


def listed(ratios: list[float]) -> str:
    return ", ".join(f"{ratio:.1f}" for ratio in ratios)


def forward_passes(
    model: nn.Sequential, images: Tensor, compiled: bool = False
) -> dict[str, Callable[[], object]]:
    """The whole network, which may be compiled, and each convolution on its own input."""
    model.eval().requires_grad_(False)
    whole = torch.compile(model, backend="boxconv", dynamic=False) if compiled else model
    return {
        "whole": partial(whole, images),
        "conv1": partial(model[0], images),
        "conv2": partial(model[3], model[:3](images)),
    }


def best_milliseconds(
    models: dict[str, nn.Sequential],
    images: Tensor,
    parts: Collection[str],
    compiled: Collection[str] = (),
) -> dict[str, dict[str, float]]:
    """Per model, for these parts of `forward_passes`: the median time in the better layout."""
    layouts = torch.contiguous_format, torch.channels_last
    passes: dict[str, Callable[[], object]] = {}
    for name, layout in itertools.product(models, layouts):
        forwards = forward_passes(in_layout(models[name], layout), images, name in compiled)
        passes |= {f"{name}/{part}/{layout}": forwards[part] for part in parts}
    times = boxconv.time_in_turns(passes, 0.4 * len(passes))

    def best(name: str, part: str) -> float:
        return 1e3 * min(times[f"{name}/{part}/{layout}"].median for layout in layouts)

    return {name: {part: best(name, part) for part in parts} for name in models}


def save(path: Path, models: Models) -> None:
    """A state_dict holds only learned thresholds, so all are stored beside it."""
    stored = {
        name: {
            "design": asdict(design),
            "thresholds": boxconv.thresholds(model),
            "state_dict": model.state_dict(),
        }
        for name, (design, model) in models.items()
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(path.name + ".partial")
    torch.save({"version": CHECKPOINT_VERSION, "models": stored}, unfinished)
    unfinished.replace(path)


def load(path: Path) -> Models:
    try:
        checkpoint = torch.load(path, map_location="cpu")
    except Exception as error:  # torch.load raises many kinds on a foreign file
        raise SystemExit(f"{path} could not be read as a checkpoint: {error}") from error
    is_ours = isinstance(checkpoint, dict) and checkpoint.get("version") == CHECKPOINT_VERSION
    if not (is_ours and checkpoint.get("models")):
        raise SystemExit(
            f"{path} is not a version {CHECKPOINT_VERSION} checkpoint of these examples"
        )
    models = {}
    for name, stored in checkpoint["models"].items():
        design = Design(**stored["design"])
        model = design.build()
        model.load_state_dict(stored["state_dict"])
        if design.backend:
            boxconv.convert(model, stored["thresholds"])
        models[name] = design, model
    return models
