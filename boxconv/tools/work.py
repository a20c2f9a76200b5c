"""The multiply-adds of a forward pass's convolutions, and those that `accelerate` leaves alone."""

import re
from collections import Counter
from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..palette.entry.passes import densely

_CONVOLUTION = re.compile(r"((boxlet_)?conv(_transpose)?[123]d|convolution)(\.\w+)?")


class _Counting(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.work = Counter[str]()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if _CONVOLUTION.fullmatch(name := getattr(func, "__name__", "")):
            given = dict(zip(("input", "weight"), args, strict=False)) | (kwargs or {})
            transposed = "transpose" in name or given.get("transposed")
            if name.startswith("convolution") and len(args) > 6:
                transposed = args[6]
            self._count(given["input"] if transposed else result, given["weight"])
        return result

    def _count(self, positions: Tensor, weight: Tensor) -> None:
        kind = f"{weight.dim() - 2}-D"
        if kind == "2-D" and positions.dim() == 3:
            kind = "unbatched"
        self.work[kind] += positions.numel() * weight.shape[1:].numel()


def count_work(forward: Callable[[], object]) -> Counter[str]:
    """Of a dense pass, by kind: "1-D", "2-D", "3-D" or "unbatched".

    The profiler cannot tell, as it lacks the convolutions that a pass does not look at.
    """
    with _Counting() as counting:
        densely(forward)
    return +counting.work


def left_alone(work: Counter[str]) -> tuple[str, ...]:
    """A sentence for each kind that `accelerate` does not take."""
    sentences = []
    for kind in sorted(work.keys() - {"2-D"}):
        share = f"{work[kind] / work.total():.0%} of the work"
        if kind == "unbatched":
            sentences.append(
                f"`accelerate` leaves an unbatched input alone, which is {share} here."
                " Give the model (N, C, H, W), as `x[None]` does."
            )
        else:
            sentences.append(
                f"`accelerate` leaves {kind} convolutions alone, which are {share} here."
                " It takes only 2-D ones."
            )
    return tuple(sentences)
