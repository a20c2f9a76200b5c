"""Compiles a kernel once for all sizes, and launches it on any number of programs."""

import inspect
from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl

# HIP refuses a grid of 2**32 work items, which are programs times their threads. A grid within
# that is also within CUDA's limit of 2**31 - 1 programs.
MOST_WORK_ITEMS = 2**32 - 1
WIDEST_WARP = 64  # threads, on AMD

# Scratch buffers come straight from torch's allocator, so they may be compiled as aligned.
ALWAYS_ALIGNED = ("tables",)


def for_any_size(kernel: Callable[..., None]) -> Any:
    """`triton.jit`, compiling once for all sizes and addresses.

    Sizes must come one by one, as `tl.int64`: Triton specializes on a tuple's items regardless.
    """
    parameters = inspect.signature(kernel).parameters.values()
    names = [each.name for each in parameters if each.annotation is not tl.constexpr]
    return triton.jit(kernel, do_not_specialize=[n for n in names if n not in ALWAYS_ALIGNED])


class Launcher:
    """Launches a `for_any_size` kernel with fixed constants, on one device and fixed dtypes.

    The kernel takes the arguments of a call, then a `first_program` for `program_number`, and then
    the constants. Only the first launch goes through Triton's JIT, which takes the host several
    times as long as launching what it compiled.
    """

    def __init__(self, kernel: Any, *constants: Any, warps: int, fuse: bool = True) -> None:
        """`fuse` lets a product and a sum round once. Triton's releases differ in its default."""
        self.kernel, self.constants = kernel, constants
        self.options = {"num_warps": warps, "enable_fp_fusion": fuse}
        self.compiled: Any = None  # and it stays so in Triton's interpreter

    def __call__(self, programs: int, *arguments: Any) -> None:
        most = MOST_WORK_ITEMS // (self.options["num_warps"] * WIDEST_WARP)
        for first in range(0, programs, most):
            self.launch(min(most, programs - first), *arguments, first, *self.constants)

    def launch(self, programs: int, *arguments: Any) -> None:
        if self.compiled is None:
            self.compiled = self.kernel[programs, 1, 1](*arguments, **self.options)
        else:
            self.compiled[programs, 1, 1](*arguments)


@triton.jit
def program_number(first_program: tl.tensor) -> tl.tensor:
    """This program's 64-bit place among all that a `Launcher` was asked for."""
    return first_program + tl.program_id(0).to(tl.int64)
