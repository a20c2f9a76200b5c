"""What stands in for a GPU where there is none, and counts what a call asks of one."""

from typing import NamedTuple

import pytest
import torch
from boxconv.kernels.gpu.layer import Tuning, power_of_two
from torch.utils._python_dispatch import TorchDispatchMode

from boxconv import functional
from boxconv.layer.backends import gpu
from boxconv.layer.choice import on_gpu

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


class _NotOnCpu(torch.Tensor):
    """Takes a GPU tensor's way through `auto`, and then runs in Triton's interpreter."""

    __torch_function__ = torch._C._disabled_torch_function_impl
    is_cpu = False


def to_gpu(tensor):
    return tensor.cuda() if torch.cuda.is_available() else tensor.as_subclass(_NotOnCpu)


class Operations(TorchDispatchMode):
    """The names of torch's operators that ran, and the bytes of what they returned."""

    def __init__(self):
        super().__init__()
        self.names, self.bytes = [], 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if function.namespace != "prim":
            self.names.append(function.overloadpacket.__name__)
            self.bytes += result.numel() * result.itemsize if torch.is_tensor(result) else 0
        return result


class Launch(NamedTuple):
    name: str  # of the kernel, without "_kernel"
    programs: int
    arguments: dict
    options: dict


def on_each_launch(monkeypatch, spy):
    """Calls `spy(launch, run)` in place of each launch. `run` takes arguments to replace."""
    from boxconv.kernels.gpu.launch import Launcher

    original = Launcher.launch

    def intercept(launcher, programs, *values):
        arguments = dict(zip(launcher.kernel.arg_names, values, strict=True))
        name = launcher.kernel.__name__.removesuffix("_kernel")
        spy(
            Launch(name, programs, arguments, launcher.options),
            lambda **changed: original(launcher, programs, *(arguments | changed).values()),
        )

    monkeypatch.setattr(Launcher, "launch", intercept)


def watch_launches(monkeypatch, run=lambda name: True):
    """The list that each Triton launch adds its kernel's name to. `run` says which to carry out."""
    names = []

    def spy(launch, carry_out):
        names.append(launch.name)
        if run(launch.name):
            carry_out()

    on_each_launch(monkeypatch, spy)
    return names


def watch_plain_sums(monkeypatch):
    """The list that each Triton call adds a mask to, of the outputs that it summed plainly.

    Impulses read the integrated weights, and only a plain sum reads the weights themselves. So a
    first run with NaN in their place shows those outputs, and any that see a NaN or Inf.
    """
    masks = []

    def spy(launch, run):
        if launch.name == "scatter":
            run(weight=torch.full_like(launch.arguments["weight"], torch.nan))
            masks.append(launch.arguments["result"].isnan().cpu())
        run()

    on_each_launch(monkeypatch, spy)
    return masks


def is_interpreted():
    from boxconv.kernels.gpu.scatter import scatter_kernel
    from triton.runtime.interpreter import InterpretedFunction

    return isinstance(scatter_kernel, InterpretedFunction)


def forget_layers():
    """Empties the caches of what follows from the kernels' settings."""
    from boxconv.kernels.gpu import quantize

    caches = gpu.kernels_for, quantize._launcher
    for cache in *caches, on_gpu._by_shape, on_gpu.history_of, functional._remembered:
        cache.cache_clear()


def change_setting(request, name, value):
    """Of a module in `boxconv.kernels.gpu`, for one test."""
    request.getfixturevalue("monkeypatch").setattr(f"boxconv.kernels.gpu.{name}", value)
    forget_layers()
    request.addfinalizer(forget_layers)


def enlarge_blocks(request):
    """The interpreter pays for each operation, whatever its size. Compiled code stays as it is."""

    def tuning_for(outputs, kernel):
        outputs = min(power_of_two(outputs), 16)
        tile = (32, 32) if outputs <= 4 else (16, 16)
        if kernel[0] * kernel[1] > 500:  # the plain sum takes a step for each tap and tile
            tile = 64, 64
        impulses = 2**16 // (tile[0] * tile[1] * outputs)
        sizes = {"pixels": 2**16, "weights": 2**16, "entries": 512, "impulses": impulses}
        return Tuning(tile, outputs, rows=1, **sizes)

    if is_interpreted():
        change_setting(request, "layer.tuning_for", tuning_for)
        change_setting(request, "quantize.SMALLEST_PATCH", (64, 64))


def hold_triton_to(request, way):
    """Has every tile that is not flat take "impulses" if it can, or the "direct" sum."""
    change_setting(request, "costs.break_even", lambda _: {"impulses": 2**40, "direct": 0}[way])
