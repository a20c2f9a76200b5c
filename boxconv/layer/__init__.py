"""The boxlet layer: the paper's engine, which speeds up one convolution."""
