"""What each torch function does to a compressed map, a file per family."""

from . import (  # noqa: F401
    boxlet_layers,
    convolution,
    movement,
    normalization,
    pointwise,
    pooling,
    reduction,
    synonyms,
)
from .registry import ENTRIES, RULES, TEMPLATES, Rule

__all__ = ["ENTRIES", "RULES", "TEMPLATES", "Rule"]
