"""What each torch function does to a compressed map, a file per family."""

from . import boxlet_layers, convolution, movement, normalization, pointwise, pooling, reduction  # noqa: F401
from .registry import ENTRIES, RULES, Rule

__all__ = ["ENTRIES", "RULES", "Rule"]
