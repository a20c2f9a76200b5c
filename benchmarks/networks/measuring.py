"""One row of the table of inference, or of training."""

import copy
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import boxconv
from boxconv.tools.steps import share_left, trace
from boxconv.tools.work import count_work

from . import compiling, runtimes
from .memory import peak_megabytes
from .outputs import relative_error, tensors_of
from .standings import (
    ACCELERATED,
    CHANNELS_LAST,
    COMPILED,
    DEFAULT_PRECISION,
    NCNN,
    PLAIN,
    Standings,
    standings_of,
)

Build = Callable[[], tuple[nn.Module, Tensor]]

EAGER_PEERS = PLAIN, CHANNELS_LAST
TRAINING_SIDE = 384
MOST_PEER_ERROR = 1e-3
CALLS_IN_A_ROUND = 4  # of each calling thread, so that little of a round waits for the last one


class Compiled(NamedTuple):
    error: float
    warm_up_seconds: float


@dataclass
class Row:
    case: str
    shape: tuple[int, ...]
    times: Standings
    error: float  # of the outputs or the gradients, against the plain model's
    compiled: Compiled | None  # None if it is left out
    notes: list[str]
    megabytes: dict[str, float | None] = field(default_factory=dict)
    work_left: float | None = None  # the share of the multiply-adds that remains after repeats


def _variant(name: str, model: nn.Module, x: Tensor) -> tuple[nn.Module, Tensor]:
    if name == CHANNELS_LAST:
        return runtimes.in_channels_last(model, x)
    model = copy.deepcopy(model)
    return boxconv.accelerate(model) if name == ACCELERATED else model, x


def _eager(name: str, model: nn.Module, x: Tensor) -> runtimes.Rival:
    variant, own_x = _variant(name, model, x)
    return partial(variant, own_x)


def peers(
    model: nn.Module, x: Tensor, packages: Sequence[str]
) -> tuple[dict[str, runtimes.Rival], list[str]]:
    """Each has been called once, and checked against the plain model. With notes on them."""
    rivals, notes = runtimes.rivals(model, x, packages)
    rivals[CHANNELS_LAST] = _eager(CHANNELS_LAST, model, x)
    plain = _eager(PLAIN, model, x)
    expected = tensors_of(plain())
    for name in list(rivals):
        error = relative_error(tensors_of(rivals[name]()), expected)
        if error < MOST_PEER_ERROR or name == DEFAULT_PRECISION:
            continue
        if name == NCNN:  # pnnx passes over what it cannot convert
            del rivals[name]
            notes.append(f"{name} is left out: it is off by {error:.0e}")
        else:
            notes.append(f"{name} is off by {error:.0e}")
    return rivals | {PLAIN: plain}, notes


def _lone_pass(name: str, build: Build, threads: int) -> Callable[[], object]:
    torch.set_num_threads(threads)
    torch.set_grad_enabled(False)
    model, x = build()
    return _eager(name, model.eval(), x)


def against(
    rivals: dict[str, runtimes.Rival],
    notes: list[str],
    case: str,
    model: nn.Module,
    x: Tensor,
    run: Callable[[nn.Module, Tensor], Any],
    timed: Callable[[Any], runtimes.Rival] | None,
    seconds: float,
) -> Row:
    """Both of our ways against `rivals`.

    `run` is their warm-up, and gives what is compared with the result of the model as it is.
    `timed` makes a rival of a model; by default that is `run` too.
    """
    ours = {ACCELERATED: _variant(ACCELERATED, model, x)[0]}
    own = compiling.compiled(model)
    if (warm_up := compiling.warm_up(own, lambda own: run(own, x), notes)) is not None:
        ours[COMPILED] = own
    expected = tensors_of(run(copy.deepcopy(model), x))
    errors = {name: relative_error(tensors_of(run(own, x)), expected) for name, own in ours.items()}
    more = {name: timed(own) if timed else partial(run, own, x) for name, own in ours.items()}
    compiled = None if warm_up is None else Compiled(errors[COMPILED], warm_up)
    times = standings_of(rivals | more, seconds)
    return Row(case, tuple(x.shape), times, errors[ACCELERATED], compiled, notes)


def _forward(model: nn.Module, x: Tensor) -> Any:
    return model(x)


@compiling.afresh()
@torch.no_grad()
def forward(
    case: str,
    model: nn.Module,
    dense: nn.Module,
    x: Tensor,
    seconds: float,
    packages: Sequence[str],
) -> Row:
    """The peers run `dense`, which is the model with `nn.Conv2d` for any boxlet layer."""
    rivals, notes = peers(dense.eval(), x, packages)
    return against(rivals, notes, case, model.eval(), x, _forward, None, seconds)


@torch.no_grad()
def inference(
    case: str, build: Build, seconds: float, packages: Sequence[str], peak_memory: bool
) -> Row:
    """For `peak_memory`, `build` goes to other processes, so it has to be picklable."""
    model, x = build()
    row = forward(case, model, model, x, seconds, packages)
    call = partial(boxconv.accelerate(model), x)
    call()  # a model that is too light leaves all but its first call to torch
    row.work_left = share_left(trace(model, call), count_work(call).total())
    names, threads = (ACCELERATED, PLAIN) if peak_memory else (), torch.get_num_threads()
    row.megabytes = {
        name: peak_megabytes(partial(_lone_pass, name, build, threads)) for name in names
    }
    return row


@compiling.afresh()
@torch.no_grad()
def shared(case: str, build: Build, seconds: float, callers: int) -> Row:
    """Each model is called by so many threads at once. The times are for one call of them all."""
    model, x = build()
    rivals, notes = peers(model.eval(), x, ())
    calls = callers * CALLS_IN_A_ROUND
    with ThreadPoolExecutor(callers, initializer=torch.set_grad_enabled, initargs=(False,)) as pool:

        def in_threads(call: runtimes.Rival) -> runtimes.Rival:
            return lambda: deque(pool.map(lambda _: call(), range(calls)), maxlen=0)

        rivals = {name: in_threads(rival) for name, rival in rivals.items()}
        row = against(
            rivals, notes, case, model, x, _forward, lambda m: in_threads(partial(m, x)), seconds
        )
    row.times = Standings(
        {name: [s / calls for s in own] for name, own in row.times.seconds.items()}
    )
    return row


def gradients(model: nn.Module, x: Tensor) -> list[Tensor]:
    model.zero_grad()
    outputs = [y for y in tensors_of(model(x)) if y.requires_grad]
    torch.stack([y.square().mean() for y in outputs]).sum().backward()
    return [p.grad for p in model.parameters() if p.grad is not None]


def _for_training(build: Build) -> tuple[nn.Module, Tensor]:
    model, x = build()
    return model.train(), x[..., :TRAINING_SIDE, :TRAINING_SIDE].contiguous()


def _lone_step(name: str, build: Build, threads: int) -> Callable[[], object]:
    torch.set_num_threads(threads)
    return partial(gradients, *_variant(name, *_for_training(build)))


@compiling.afresh()
def training(case: str, build: Build, seconds: float) -> Row:
    """`build` goes to other processes, so it has to be picklable."""
    model, x = _for_training(build)
    rivals: dict[str, runtimes.Rival] = {
        name: partial(gradients, *_variant(name, model, x)) for name in EAGER_PEERS
    }
    row = against(rivals, [], case, model, x, gradients, None, seconds)
    names, threads = (ACCELERATED, *EAGER_PEERS), torch.get_num_threads()
    row.megabytes = {
        name: peak_megabytes(partial(_lone_step, name, build, threads)) for name in names
    }
    return row
