"""The boxlet algorithm in plain PyTorch. Start with `convolve.py`."""
