"""The build installs `kernels/gpu` here. Older scikit-build-core needs this parent to find it."""
