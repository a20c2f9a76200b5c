"""Compiles what the launchers would launch, for one GPU, without one. Prints a JSON list.

python tests/compile_triton.py sm_80
"""

import json
import re
import subprocess
import sys
import tempfile

import torch
import triton
from boxconv.kernels.gpu.convolve import convolve
from boxconv.kernels.gpu.quantize import quantize
from triton.backends.compiler import GPUTarget
from triton.runtime.jit import JITFunction

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}


class AbsentGpu:
    """Lets Triton bind, specialize and compile a launch as it would for the target."""

    def __init__(self, target):
        self.get_current_target = lambda: target
        self.get_current_device = lambda: 0
        self.get_current_stream = lambda device: 0


def resources(kernel):
    if "amdgcn" in kernel.asm:
        text = kernel.asm["amdgcn"]
        registers, spilled = r"\.vgpr_count:\s+(\d+)", r"\.private_segment_fixed_size:\s+(\d+)"
    else:
        with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
            file.write(kernel.asm["cubin"])
            file.flush()
            command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
            text = subprocess.check_output(command, text=True)
        registers, spilled = r"REG:(\d+)", r"STACK:(\d+)"
    return {
        "kernel": kernel.name,
        "registers": int(re.search(registers, text)[1]),
        "spilled_bytes": int(re.search(spilled, text)[1]),
        "shared_bytes": kernel.metadata.shared,
    }


def main(target):
    triton.runtime.driver.set_active(AbsentGpu(TARGETS[target]))
    compiled, run = [], JITFunction.run

    def compile_only(self, *args, warmup, **kwargs):
        compiled.append(run(self, *args, warmup=True, **kwargs))

    JITFunction.run = compile_only
    for inputs, outputs, kernel, stride, max_size, layout in [
        (1, 1, 31, 1, 16, torch.contiguous_format),
        (36, 64, 7, 2, 64, torch.channels_last),
    ]:
        x = torch.empty(2, inputs, 200, 301, memory_format=layout)
        size = [(side - 1) // stride + 1 for side in x.shape[2:]]
        y = torch.empty(2, outputs, *size, memory_format=layout)
        weight, bias = torch.ones(outputs, inputs, kernel, kernel), torch.ones(outputs)
        quantize(x, x, 0.1, max_size)
        convolve(x, weight, bias, y, (stride,) * 2, (kernel // 2,) * 2, (1, 1), 1)
    print(json.dumps([resources(kernel) for kernel in compiled]))


if __name__ == "__main__":
    main(sys.argv[1])
