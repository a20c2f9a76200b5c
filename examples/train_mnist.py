"""Trains LeNets with boxlet layers, each beside its nn.Conv2d twin from the same seed.

python examples/train_mnist.py --data FOLDER --save lenets.pt
python examples/train_mnist.py --data FOLDER --evaluate lenets.pt
torchrun --nproc-per-node 2 examples/train_mnist.py
"""

import argparse
import os
from pathlib import Path

import digits
import lenet
import torch
import torch.distributed as dist
from lenet import Design, Recipe
from tabulate import tabulate
from torch import nn

BACKENDS = "auto", "cpu", "triton", "reference", "dense"


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    digits.add_arguments(parser)
    parser.add_argument("--models", nargs="+", choices=lenet.WIDTHS, default=list(lenet.WIDTHS))
    parser.add_argument(
        "--epochs", type=lenet.positive_int, help="default: 4 of all MNIST, or as many steps"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--backend", choices=BACKENDS, default="auto")
    parser.add_argument(
        "--threshold", type=lenet.not_negative, default=lenet.THRESHOLD, help="of both layers"
    )
    parser.add_argument(
        "--penalty",
        type=lenet.not_negative,
        default=0.0,
        help="train the second layer's input to be flat; its threshold is then set by training",
    )
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    files = parser.add_mutually_exclusive_group()
    files.add_argument("--save", type=Path, metavar="FILE", help="write a checkpoint")
    files.add_argument("--evaluate", type=Path, metavar="FILE", help="test one, without training")
    args = parser.parse_args()
    if args.save and args.save.is_dir():
        parser.error(f"--save needs a file, and {args.save} is a folder")
    return args


def join_processes(device: torch.device) -> torch.device:
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    return device


def train_all(
    args: argparse.Namespace, data: digits.Split
) -> dict[str, tuple[Design, nn.Sequential]]:
    models, epochs = {}, args.epochs or lenet.usual_epochs(data)
    for name in args.models:
        widths = lenet.WIDTHS[name]
        for label, design, penalty in (
            (f"{name} boxlet", Design(widths, args.backend, (args.threshold,) * 2), args.penalty),
            (f"{name} nn.Conv2d", Design(widths), 0.0),
        ):
            model = design.build(args.seed).to(data.images.device)
            lenet.train(model, data, Recipe(epochs, penalty, seed=args.seed), label)
            models[label] = design, model
    return models


def print_results(models: dict[str, nn.Sequential], test: digits.Split) -> None:
    images = test.images[:256]
    times = lenet.best_milliseconds(models, images)
    rows = [
        (
            name,
            f"{lenet.accuracy(model, test):.2f}%",
            ", ".join(f"{ratio:.1f}" for ratio in lenet.pixels_per_impulse(model, images)),
            f"{times[name]['whole']:.1f}",
        )
        for name, model in models.items()
    ]
    header = "network", "accuracy", "pixels per impulse", f"forward ms, batch {len(images)}"
    print(tabulate(rows, header, "github", disable_numparse=True))


def main() -> None:
    args = parse_arguments()
    device, distributed = torch.device(args.device), "RANK" in os.environ
    if distributed:
        device = join_processes(device)
    first = not distributed or dist.get_rank() == 0
    if not first:
        dist.barrier()  # so that one process downloads
    train, test = (split.to(device) for split in digits.load(args.dataset, args.data, args.offline))
    if first and distributed:
        dist.barrier()
    models = lenet.load(args.evaluate) if args.evaluate else train_all(args, train)
    if distributed:
        dist.destroy_process_group()
    if first:
        if args.save:
            lenet.save(args.save, models)
        print_results({name: model.to(device) for name, (_, model) in models.items()}, test)


if __name__ == "__main__":
    main()
