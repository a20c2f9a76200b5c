"""Whole networks with and without `accelerate`. Start with `__main__.py`."""
