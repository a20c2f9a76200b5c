"""Benchmarks. docs/performance.md and docs/layer_performance.md give the methods and figures."""

import sys
from pathlib import Path

# The benchmarks share the examples' `pictures` and `digits`, which scripts there import by name.
sys.path.append(str(Path(__file__).parents[1] / "examples"))
