"""Whole networks accelerated, compiled and plain. Start with `__main__.py`."""
