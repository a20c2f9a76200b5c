"""Launches a kernel on any number of programs, with its rounding stated."""

from typing import Any

import triton
import triton.language as tl

# HIP refuses a grid of 2**32 work items, which are programs times their threads. A grid within
# that is also within CUDA's limit of 2**31 - 1 programs.
MOST_WORK_ITEMS = 2**32 - 1
WIDEST_WARP = 64  # threads, on AMD


def launch(
    kernel: Any,
    programs: int,
    *arguments: Any,
    enable_fp_fusion: bool,
    num_warps: int = 4,
    **constants: Any,
) -> None:
    """Splits a grid that is too large, so `kernel` takes a `first_program` for `program_number`.

    `enable_fp_fusion` lets a product and a sum round once. It has to be given, as its default
    differs between versions of Triton.
    """
    most = MOST_WORK_ITEMS // (num_warps * WIDEST_WARP)
    for first in range(0, programs, most):
        kernel[(min(most, programs - first),)](
            *arguments,
            first_program=first,
            enable_fp_fusion=enable_fp_fusion,
            num_warps=num_warps,
            **constants,
        )


@triton.jit
def program_number(first_program: tl.tensor) -> tl.tensor:
    """This program's 64-bit place among all that `launch` was asked for."""
    return first_program + tl.program_id(0).to(tl.int64)
