"""Whole networks on compressed feature maps. Start with `palette.py`, then `forward_pass.py`."""
