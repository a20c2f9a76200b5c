"""Tests and times the Triton path on a GPU. It needs only torch, numpy, triton and pytest."""
