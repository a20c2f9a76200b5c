"""Single layers: their error, their kernels' times, and their speed against cuDNN and the FFT."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import torch
import torch.nn.functional as F
from boxconv.kernels.gpu import layer as tiling
from boxconv.kernels.gpu.layer import Tuning
from torch import Tensor

import boxconv
from boxconv.layer.backends import gpu
from boxconv.layer.backends.call import Call
from boxconv.layer.backends.geometry import Geometry
from boxconv.layer.choice import on_gpu

from .. import peers
from . import clocks, inputs
from .isolation import Failure
from .settings import Settings

Cells = tuple[str, ...]

TOLERANCE = 1e-5  # part 1 of the contract
STEPS = "quantize", "differentiate", "integrate", "scatter"


class Case(NamedTuple):
    kind: str  # of picture
    inputs: int
    outputs: int
    side: int
    threshold: float = 0.0
    tuning: Tuning | None = None  # in place of the usual one

    def __str__(self) -> str:
        name = f"{self.kind} {self.inputs}→{self.outputs} {self.side}x{self.side}"
        if self.tuning is None:
            return name
        (rows, cols), outputs, warps = self.tuning[:3]
        return (
            f"{name}, tile {rows}x{cols}x{outputs}, warps {warps}, {self.tuning.impulses} at once"
        )


CASES = [
    Case("mask", 1, 1, 31),
    Case("mask", 1, 1, 63),
    Case("mask", 1, 16, 15),
    Case("labels", inputs.LABELS, 64, 7),
    Case("page", 1, 1, 15),
    Case("photo", 1, 1, 15, threshold=0.154),
    Case("noise", 1, 16, 15),
    Case("features", 32, 32, 3),
]


def variants(case: Case) -> list[Case]:
    """The usual tuning, and those one step from it in a tile's size or in warps."""
    usual = tiling.tuning_for(case.outputs, (case.side, case.side))
    rows, cols = usual.tile
    tiles = (rows, cols), (rows // 2, cols), (rows, cols // 2), (2 * rows, cols), (rows, 2 * cols)
    tunings = [usual._replace(tile=tile, warps=warps) for warps in (1, 2) for tile in tiles]
    return [case._replace(tuning=tuning) for tuning in (*tunings, usual._replace(impulses=2))]


@functools.lru_cache(maxsize=1)
def _picture(kind: str, channels: int, settings: Settings) -> Tensor:
    """The user's first picture of that kind, enlarged without smoothing, or else a drawn one."""
    if settings.images:
        from .. import images  # which needs the packages that read pictures

        for picture in images.from_folder(settings.images):
            if picture.kind == kind:
                return F.interpolate(picture.pixels[:, :channels], settings.size)
    return inputs.picture(kind, settings.size)


@contextlib.contextmanager
def _operands(case: Case, settings: Settings) -> Iterator[tuple[Tensor, Tensor]]:
    """The input and the weight. Meanwhile the case's tuning holds, and `auto` starts afresh."""
    torch.manual_seed(0)
    torch.backends.cudnn.benchmark = True
    gpu.kernels_for.cache_clear()
    on_gpu.history_of.cache_clear()
    weight = torch.randn(case.outputs, case.inputs, case.side, case.side)
    tuning = case.tuning or tiling.tuning_for(case.outputs, (case.side, case.side))
    with mock.patch.object(tiling, "tuning_for", return_value=tuning):
        x = _picture(case.kind, case.inputs, settings)
        yield x.to(settings.device), weight.to(settings.device)
    gpu.kernels_for.cache_clear()


def _options(case: Case, backend: str) -> dict[str, Any]:
    return {"padding": case.side // 2, "threshold": case.threshold, "backend": backend}


def _ours(case: Case, x: Tensor, weight: Tensor, backend: str) -> dict[str, Callable[[], Tensor]]:
    """In both memory layouts where they differ, like the peers. A sweep takes the first."""
    layouts = peers.LAYOUTS[: 2 if case.outputs > 1 and not case.tuning else 1]
    return {
        f"{backend}/{layout}": partial(
            boxconv.boxlet_conv2d,
            x.clone(memory_format=layout),
            weight.clone(memory_format=layout),
            **_options(case, backend),
        )
        for layout in layouts
    }


def _microseconds(seconds: float | None) -> str:
    return "" if seconds is None else f"{seconds * 1e6:.1f}"


ERRORS = "px/impulse", "error"


def error(settings: Settings, case: Case) -> Cells | Failure:
    """Of `triton` against float64. It also leaves the compiled kernels in Triton's cache."""
    with _operands(case, settings) as (x, weight):
        boxlets = boxconv.quantize(x, case.threshold)
        calls = _ours(case, x, weight, "triton").values()
        errors = [peers.error_of(call(), boxlets.to_dense(), weight) for call in calls]
    if not all(each <= TOLERANCE for each in errors):
        return Failure(f"its errors of {errors} break the contract")
    return f"{x[:, 0].numel() / max(boxlets.num_impulses, 1):.0f}", f"{max(errors):.0e}"


KERNELS = *(f"{step} µs" for step in STEPS), "x cuDNN, modelled"


def kernel_times(settings: Settings, case: Case) -> Cells:
    """Each launch of a call, repeated by itself. The model's gain is there to be compared."""
    from boxconv.kernels.gpu.launch import Launcher

    with _operands(case, settings) as (x, weight):
        launch = Launcher.launch
        with mock.patch.object(Launcher, "launch", autospec=True, side_effect=launch) as spy:
            boxconv.boxlet_conv2d(x, weight, **_options(case, "triton"))
        launches = {
            each.args[0].kernel.__name__: partial(launch, *each.args) for each in spy.call_args_list
        }
        times = clocks.in_graphs(launches, settings.device)
        half = case.side // 2
        geometry = Geometry(1, 1, half, half, 1, 1, 1, half, half)
        call = Call(x, weight, None, geometry, case.threshold, 16, 0, x.dtype)
        layer = gpu.layer_for(weight.shape, geometry, False)
        prices = on_gpu.prices_of(layer, settings.size, x.dtype)
        gain = prices.dense / (prices.flat + gpu.Survey(call).cost())
    return *(_microseconds(times.get(f"{step}_kernel")) for step in STEPS), f"{gain:.2f}"


_RIVALS = {"triton": "triton", "auto": "auto", "F.conv2d": "cuDNN", "fft": "FFT"}
SPEEDS = *(f"{name} µs" for name in _RIVALS.values()), "auto takes", "triton x best", "auto x best"


def _speed(settings: Settings, case: Case, clock: Callable[..., dict[str, float]]) -> Cells:
    """Each rival counts at its fastest: in either layout, and cuDNN with or without TF32."""
    with _operands(case, settings) as (x, weight):
        ours = _ours(case, x, weight, "triton") | _ours(case, x, weight, "auto")
        times = clock({**ours, **peers.torch_peers(x, weight)}, settings.device)
        taken = boxconv.explain(x, weight, **_options(case, "auto")).backend
    best = peers.fastest_variants(times)
    peer = min(seconds for name, seconds in best.items() if name not in ("triton", "auto"))
    ratios = (f"{peer / best[name]:.2f}" for name in ("triton", "auto"))
    return *(_microseconds(best.get(name)) for name in _RIVALS), taken, *ratios


def speed_in_graphs(settings: Settings, case: Case) -> Cells:
    return _speed(settings, case, clocks.in_graphs)


def eager_speed(settings: Settings, case: Case) -> Cells:
    return _speed(settings, case, partial(clocks.eagerly, seconds=settings.seconds))
