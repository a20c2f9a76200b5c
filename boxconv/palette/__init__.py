"""The engine behind `accelerate`. docs/contributing.md follows a convolution through it."""
