"""Every choice between two ways to the same result."""

SMALLEST_IMAGE = 2  # positions; a gate's single one is left to torch
