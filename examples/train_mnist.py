"""Trains LeNets with boxlet layers, each beside its nn.Conv2d twin from the same seed.

Prints each network's accuracy, its forward time, how long it took to train, and whether each
convolution runs on impulses. The wide LeNet's second layer does; LeNet-5 is too thin for them.

python examples/train_mnist.py --data FOLDER --save lenets.pt
python examples/train_mnist.py --data FOLDER --evaluate lenets.pt
python examples/train_mnist.py --data FOLDER --compile
torchrun --nproc-per-node 2 examples/train_mnist.py
"""

import argparse
import os
from pathlib import Path

import cli
import digits
import lenet
import torch
import torch.distributed as dist
import twins
from lenet import Design, Models, Recipe

BACKENDS = "auto", "impulses", "plain_sum", "cpu", "triton", "reference", "dense"


def parse_arguments() -> argparse.Namespace:
    parser = cli.parser(__doc__, has_out=False)
    digits.add_arguments(parser)
    parser.add_argument("--models", nargs="+", choices=lenet.WIDTHS, default=list(lenet.WIDTHS))
    lenet.add_arguments(parser)
    parser.add_argument("--backend", choices=BACKENDS, default="auto")
    parser.add_argument(
        "--threshold", type=cli.not_negative, help=f"of both layers; default: {lenet.THRESHOLD}"
    )
    parser.add_argument(
        "--relative-threshold",
        type=cli.positive,
        help="of the second layer, as a multiple of its input's variance, which training follows;\n"
        f"default: 1 with --penalty, else {lenet.RELATIVE_THRESHOLD:g} for the wide LeNet unless"
        " --threshold is given",
    )
    parser.add_argument(
        "--penalty",
        type=cli.not_negative,
        default=0.0,
        help="train the second layer's input to be flat; its threshold is then set by training",
    )
    parser.add_argument(
        "--compile",
        action="store_true",
        help='train and time the boxlet networks through torch.compile(backend="boxconv")',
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


def relative_threshold(args: argparse.Namespace, name: str) -> float:
    if args.relative_threshold or args.penalty:
        return args.relative_threshold or 1.0
    return lenet.RELATIVE_THRESHOLD if name == "wide" and args.threshold is None else 0.0


def train_all(args: argparse.Namespace, data: digits.Split) -> tuple[Models, twins.Seconds]:
    epochs = args.epochs or lenet.usual_epochs(data)
    threshold = lenet.THRESHOLD if args.threshold is None else args.threshold
    models, seconds = Models(), twins.Seconds()
    for name in args.models:
        boxlet = Design(lenet.WIDTHS[name], args.backend, (threshold, threshold))
        relative = relative_threshold(args, name)
        recipe = Recipe(epochs, args.penalty, relative, args.seed, args.compile)
        pair, times = twins.train(name, boxlet, recipe, data)
        models, seconds = models | pair, seconds | times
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
        twins.print_results(models, seconds, test, args.compile)


if __name__ == "__main__":
    main()
