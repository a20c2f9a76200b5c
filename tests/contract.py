"""The contract, as a check against float64, and inputs to check it on."""

import os
import random
from typing import NamedTuple

import torch
import torch.nn.functional as F

import boxconv
from boxconv import core, functional
from boxconv.layer.backends import cpu
from boxconv.layer.choice import costs, planning
from boxconv.layer.dispatch import arguments
from boxconv.options import Options

TOLERANCE = {torch.float32: 1e-5, torch.float64: 1e-12}
# Of the largest value in a result of cuDNN's, which rounds operands to TF32's 11 bits by default.
TF32_TOLERANCE = 5e-3
QUANTIZER_OPTIONS = ("degree", "partition", "max_size")


def core_backends(held_to):
    # Without the core there is still a cpu case, which fails.
    return [f"cpu-{isa}-{held_to}" for isa in core.available() or ["portable"]]


class Backend(NamedTuple):
    name: str
    held_to: str | None = None  # of the core's loops: "tiles", "windows" or "samples"

    @property
    def device(self):
        return "cuda" if self.name == "triton" and "TRITON_INTERPRET" not in os.environ else "cpu"

    @property
    def interpreted(self):
        """So slow that tests shrink their inputs."""
        return self.name == "triton" and self.device == "cpu"

    def assert_like_dense(self, found, expected, **tolerances):
        """For values of which either came from dense convolution on this backend's device."""
        if self.device == "cuda":
            tolerances = {"atol": TF32_TOLERANCE * float(expected.detach().abs().max()), "rtol": 0}
        torch.testing.assert_close(found, expected, **tolerances)

    def __call__(self, x, weight, bias=None, *layer, **options):
        tensors = (t.to(self.device) if torch.is_tensor(t) else t for t in (x, weight, bias))
        # Left to itself, the core would take a plain sum for most small inputs.
        name = "impulses" if self.held_to in ("tiles", "windows") else self.name
        return boxconv.boxlet_conv2d(*tensors, *layer, backend=name, **options).cpu()


def as_call(x, weight, bias=None, stride=1, padding=0, dilation=1, groups=1, **options):
    layer = stride, padding, dilation, groups
    facts, x = functional._look_up(2, x, weight, layer, Options(**options))
    return arguments.as_call(facts, x, weight, bias)


def quantized(x, threshold, options):
    chosen = {name: options[name] for name in QUANTIZER_OPTIONS if name in options}
    return boxconv.quantize(x, threshold, **chosen).to_dense()


def run_core(call, method, tile=None, plain_sum="where_needed"):
    """By that method, whatever the cost model prefers. Returns the output and the core's tally."""
    plan = costs.plan(planning.costs_of_call(call).work, method)
    if tile and method == "windows":
        plan = plan._replace(launch=plan.launch._replace(quantizes=False))
    return cpu.run(call, cpu.Planned(plan._replace(tile=tile or plan.tile), plain_sum=plain_sum))


def run_samples(call, band_rows):
    """By the plain sum over samples, with that many output rows in each lane, or the fewest."""
    plan = costs.plan_by_samples(planning.costs_of_call(call).work, call.output_shape[2])
    return cpu.run(call, cpu.Planned(plan._replace(tile=(band_rows, plan.tile[1]))))[0]


def errors_over_bounds(y, x, weight, bias=None, **options):
    """For each of the contract's three parts, the largest error over what it allows."""
    layer = {k: options[k] for k in ("stride", "padding", "dilation", "groups") if k in options}
    q = quantized(x, options.get("threshold", 0), options).double()
    w = quantized(weight, options.get("kernel_threshold", 0), options).double()
    exact = F.conv2d(q, w, **layer)
    expected = exact if bias is None else exact + bias.double()[:, None, None]
    assert y.shape == expected.shape and y.dtype == x.dtype
    limits = torch.finfo(x.dtype)
    # Of the output itself, bias included, and underflow.
    rounding = limits.eps * expected.abs() + limits.tiny * (exact != 0)
    error = ((y - expected).abs() - rounding).nan_to_num(torch.inf).detach()
    tolerance, sums = TOLERANCE.get(x.dtype, 1e-5), w.abs().sum((1, 2, 3))[:, None, None]
    bounds = [tolerance * q.abs().max() * sums, 100 * tolerance * window_peaks(q, w, layer) * sums]
    if (q >= 0).all() and (w >= 0).all():
        bounds.append(100 * tolerance * exact)
    return [float((error / bound.detach().clamp(min=1e-300)).max()) for bound in bounds]


def window_peaks(x, weight, layer):
    """The largest |x| in each output's window."""
    layer = {"stride": 1, "padding": 0, "dilation": 1, "groups": 1} | layer
    geometry = as_call(x, weight, **layer).geometry
    x = F.pad(x.abs(), (geometry.left, geometry.right, geometry.top, geometry.bottom))
    x = x.unflatten(-3, (geometry.groups, -1)).amax(-3)
    for axis, taps, stride, gap in zip(
        (-2, -1), weight.shape[2:], geometry.stride, geometry.dilation, strict=True
    ):
        x = x.unfold(axis, (taps - 1) * gap + 1, stride)[..., ::gap].amax(-1)
    return x.repeat_interleave(len(weight) // geometry.groups, -3)


def assert_contract(y, x, weight, bias=None, **options):
    """y is F.conv2d of the quantized operands, within the promised errors."""
    for part, excess in enumerate(errors_over_bounds(y, x, weight, bias, **options), 1):
        assert excess <= 1, f"the error is {excess:.3g} times the bound of part {part}"


def blocks(*shape, side=5, dtype=torch.float32):
    """Constant squares of random values."""
    *lead, height, width = shape
    coarse = torch.randn(*lead, height // side + 1, width // side + 1, dtype=dtype)
    fine = coarse.repeat_interleave(side, -2).repeat_interleave(side, -1)
    return fine[..., :height, :width].contiguous()


def scene(*shape, dtype=torch.float32):
    """Flat, sloping, noisy and empty parts, so that boxes of all sizes occur."""
    ramp = torch.arange(shape[-1], dtype=dtype) * 0.02 + torch.arange(shape[-2])[:, None] * 0.01
    x = blocks(*shape, side=11, dtype=dtype) + ramp * (blocks(*shape, side=16) > 0)
    x += 0.2 * torch.randn(shape, dtype=dtype) * (blocks(*shape, side=7) > 0.7)
    return x * (blocks(*shape, side=13) > -0.6)


def random_case(seed, dtype=torch.float32, small=False):
    """Operands and arguments, with sizes on both sides of vector, word and box edges."""
    pick = random.Random(seed).choice
    torch.manual_seed(seed)
    sides = [1, 2, 7, 8, 9, 15, 16, 17, 31, 32, 33] + ([] if small else [63, 64, 65, 127, 130])
    groups = pick([1, 1, 1, 2, 3])
    inputs, outputs = pick([1, 1, 2, 3] if small else [1, 1, 2, 5, 17]), pick([1, 1, 2, 7, 16, 19])
    kernel = pick([1, 2, 3, 4, 5, 7] + ([] if small else [16, 17])), pick([1, 2, 3, 5, 6, 13, 18])
    if pick([0, 0, 1]):
        kernel = kernel[0], kernel[0]
    stride, dilation = ((pick([1, 1, 1, 2, 3]), pick([1, 1, 1, 2, 4])) for _ in range(2))
    if pick([0, 1]):
        stride = dilation = 1, 1
    padding = pick([(0, 0), (1, 2), (kernel[0] // 2, kernel[1] // 2), (9, 5), "valid", "same"])
    if padding == "same":
        stride = 1, 1
    pads = {"valid": (0, 0), "same": (999, 999)}.get(padding, padding)
    size = [
        max(pick(sides), (k - 1) * d + 1 - 2 * p)
        for k, d, p in zip(kernel, dilation, pads, strict=True)
    ]
    x = scene(pick([1, 2]), groups * inputs, *size, dtype=dtype)
    layout = pick(["contiguous", "contiguous", "channels_last", "transposed", "sliced"])
    if layout == "channels_last":
        x = x.contiguous(memory_format=torch.channels_last)
    elif layout == "transposed":
        x = x.mT.contiguous().mT
    elif layout == "sliced":
        x = x.repeat_interleave(2, 3)[..., ::2]
    weight = torch.randn(groups * outputs, inputs, *kernel, dtype=dtype)
    bias = pick([None, torch.randn(groups * outputs, dtype=dtype)])
    options = {"stride": stride, "padding": padding, "dilation": dilation, "groups": groups}
    options |= {"threshold": pick([0.0, 0.05, 1.0]), "max_size": pick([1, 2, 8, 16, 16, 64])}
    return x, weight, bias, options
