"""What each torch function does to a map, a file per family: its rule, and the ops it makes."""

import functools
from typing import Any

from . import (  # noqa: F401
    aten,
    boxlet_layers,
    concatenation,
    convolution,
    copies,
    movement,
    normalization,
    pointwise,
    pooling,
    reduction,
    resizing,
    synonyms,
    transposed,
)
from .registry import RULES, TEMPLATES, Rule

__all__ = ["RULES", "TEMPLATES", "Rule", "rule_for"]


def rule_for(func: Any) -> Rule | None:
    known = RULES.get(func)
    if known is None and hasattr(func, "overloadpacket"):
        return _rule_of_operator(func)
    return known


_rule_of_operator = functools.cache(aten.rule_of)
