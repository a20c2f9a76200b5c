"""Trains LeNets with boxlet layers, each beside its nn.Conv2d twin from the same seed.

Prints each network's accuracy, its forward time, and how long it took to train.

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
import twins
from lenet import Design, Models, Recipe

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


def train_all(args: argparse.Namespace, data: digits.Split) -> tuple[Models, dict[str, float]]:
    """The networks, and the seconds that each took to train."""
    recipe = Recipe(args.epochs or lenet.usual_epochs(data), args.penalty, seed=args.seed)
    models, seconds = {}, {}
    for name in args.models:
        boxlet = Design(lenet.WIDTHS[name], args.backend, (args.threshold,) * 2)
        pair, times = twins.train(name, boxlet, recipe, data)
        models.update(pair)
        seconds.update(times)
    return models, seconds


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
    models, seconds = (lenet.load(args.evaluate), {}) if args.evaluate else train_all(args, train)
    if distributed:
        dist.destroy_process_group()
    if first:
        if args.save:
            lenet.save(args.save, models)
        twins.print_results(models, seconds, test)


if __name__ == "__main__":
    main()
