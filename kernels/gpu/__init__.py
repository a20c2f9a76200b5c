"""Triton kernels for the degree-0 algorithm. Start with `convolve.py`."""
