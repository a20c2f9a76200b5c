"""Trains a boxlet LeNet beside its twin of `nn.Conv2d`, and compares their accuracies and times."""

import time
from dataclasses import replace

import lenet
import torch
from digits import Split
from lenet import Design, Models, Recipe
from tabulate import tabulate
from torch import nn

WARM_UP_DIGITS = 8 * lenet.BATCH
Seconds = dict[str, float]  # that each network took to train


def training_seconds(model: nn.Sequential, data: Split, recipe: Recipe, label: str | None) -> float:
    start = time.perf_counter()
    lenet.train(model, data, recipe, label)
    if not data.images.is_cpu:
        torch.accelerator.synchronize(data.images.device)
    return time.perf_counter() - start


def train(name: str, boxlet: Design, recipe: Recipe, data: Split) -> tuple[Models, Seconds]:
    """Both networks, from the same weights and batches, and the seconds that each took to train."""
    pair = {
        f"{name} boxlet": (boxlet, recipe),
        f"{name} nn.Conv2d": (Design(boxlet.widths), Recipe(recipe.epochs, seed=recipe.seed)),
    }
    if recipe.compiled:
        torch.compiler.reset()  # every nn.Sequential counts against one limit of compiled variants
    # A process's first steps import modules, start threads and grow the heap. Throwaway copies of
    # both networks take those steps, or the network that is timed first would pay for the other.
    few = data.select(slice(WARM_UP_DIGITS))
    for design, own in pair.values():
        training_seconds(design.build().to(data.images.device), few, replace(own, epochs=1), None)
    models, seconds = {}, {}
    for label, (design, own) in pair.items():
        model = design.build(own.seed).to(data.images.device)
        models[label], seconds[label] = (design, model), training_seconds(model, data, own, label)
    return models, seconds


def print_results(models: Models, seconds: Seconds, test: Split, compiled: bool = False) -> None:
    """Without `seconds`, as for a checkpoint, the column of training times is left out."""
    images = test.images[:256]
    networks = {name: model.to(images.device) for name, (_, model) in models.items()}
    names = [name for name, (design, _) in models.items() if compiled and design.backend]
    if names:
        torch.compiler.reset()  # training has used up compiled variants
        print(f"Compiled: {', '.join(names)}. The methods are those of the uncompiled layers.")
    times = lenet.best_milliseconds(networks, images, ["whole"], names)
    rows = [
        {
            "network": name,
            "accuracy": f"{lenet.accuracy(model, test):.2f}%",
            "pixels per impulse": lenet.listed(lenet.pixels_per_impulse(model, images)),
            f"forward ms, batch {len(images)}": f"{times[name]['whole']:.1f}",
            **({"training s": f"{seconds[name]:.1f}"} if seconds else {}),
            "method of each layer": ", ".join(lenet.methods(model, images)),
        }
        for name, model in networks.items()
    ]
    print(tabulate(rows, "keys", "github", disable_numparse=True))
