"""What stands in for a GPU where there is none, and counts what a call asks of one."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode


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


def watch_launches(monkeypatch, run=lambda name: True):
    """The list that each Triton launch adds its kernel's name to. `run` says which to carry out."""
    from boxconv.kernels.gpu.quantize import quantize_kernel

    names, kind = [], type(quantize_kernel)
    launch = kind.run

    def spy(kernel, *arguments, **keywords):
        names.append(kernel.__name__.removesuffix("_kernel"))
        if run(names[-1]):
            launch(kernel, *arguments, **keywords)

    monkeypatch.setattr(kind, "run", spy)
    return names
