"""Compiles what the launchers would launch, for GPUs that are not there. Prints JSON.

python tests/layer/backends/compile_triton.py [--all]

Each target gets one of the layers, and with --all, all of them.
"""

import json
import re
import subprocess
import sys
import tempfile

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.runtime.jit import JITFunction

from boxconv.layer.backends import gpu
from boxconv.layer.backends.call import Call
from boxconv.layer.backends.geometry import Geometry

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}


class AbsentGpu:
    """Lets Triton bind, specialize and compile a launch as it would for the target."""

    def __init__(self, target):
        self.get_current_target = lambda: target
        self.get_current_device = lambda: target.arch  # Triton keeps a cache per device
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


def launch(shape, outputs, kernel, stride=1, max_size=16, dtype=torch.float32, **layout):
    """On meta tensors, which take no memory."""
    x = torch.empty(shape, dtype=dtype, device="meta", **layout)
    x = x.as_strided(shape, x.stride(), shape[3] % 3)  # at addresses of each alignment
    weight, bias = x.new_empty(outputs, shape[1], *kernel), x.new_empty(outputs)
    pads = kernel[0] // 2, kernel[1] // 2
    geometry = Geometry(stride, stride, *pads, 1, 1, 1, *pads)
    gpu.convolve(Call(x, weight, bias, geometry, 0.1, max_size, 0, dtype))


# The input channels, and the other arguments of `launch`.
LAYERS = [
    (
        36,
        {
            "outputs": 64,
            "kernel": (7, 7),
            "stride": 2,
            "max_size": 64,
            "dtype": torch.bfloat16,
            "memory_format": torch.channels_last,
        },
    ),
    (1, {"outputs": 16, "kernel": (15, 15)}),
    (1, {"outputs": 1, "kernel": (31, 31)}),
]


def compile_for(target, layers, compiled):
    """The layers' kernels, and how many more 200 sizes of the first would compile."""
    triton.runtime.driver.set_active(AbsentGpu(target))
    compiled.clear()
    for inputs, layer in layers:
        launch((1, inputs, 1080, 1920), **layer)
    kernels, more = [resources(kernel) for kernel in compiled], []

    def count_and_skip(key, **_):
        more.append(key)
        return True

    inputs, layer = layers[0]
    sizes = [(n % 17 + 1, n + 1, 7 * n % 211 + 4) for n in range(1, 199)]
    with triton.knobs.runtime.scope():
        triton.knobs.runtime.jit_cache_hook = count_and_skip
        for batch, height, width in *sizes, (1, 1, 3), (3, 2**16, 2**16):
            launch((batch, inputs, height, width), **layer)
        for_sizes = len(more)
        launch((1, inputs, 1080, 1920), **layer | {"kernel": (29, 31)})
    return {"kernels": kernels, "for_sizes": for_sizes, "for_a_new_layer": len(more) - for_sizes}


def main(all_layers):
    compiled, run = [], JITFunction.run

    def compile_only(self, *args, warmup, **kwargs):
        """Returns no kernel, so that each launch comes here and is specialized anew."""
        compiled.append(run(self, *args, warmup=True, **kwargs))

    JITFunction.run = compile_only
    found = {
        name: compile_for(target, LAYERS if all_layers else [layer], compiled)
        for (name, target), layer in zip(TARGETS.items(), LAYERS, strict=True)
    }
    print(json.dumps(found))


if __name__ == "__main__":
    main("--all" in sys.argv[1:])
