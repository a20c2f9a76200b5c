"""Checks what a user's scoring function returns."""

from typing import Any

from torch import Tensor


def checked_score(function_name: str, result: Any) -> float:
    try:
        return float(result.detach() if isinstance(result, Tensor) else result)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{function_name} must return one number, got {result!r}") from None
