"""Sizes that no memory holds."""

import pytest
import torch

import boxconv


@pytest.mark.parametrize("backend", ["auto", "cpu", "impulses", "plain_sum", "dense"])
def test_an_output_too_large_for_its_strides_raises_as_in_torch(backend):
    layer = boxconv.BoxletConv2d(1, 6, 5, padding=10**9, backend=backend)
    with pytest.raises(RuntimeError):
        layer(torch.rand(64, 1, 28, 28))
