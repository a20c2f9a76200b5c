"""Models for the tools' tests, with stand-ins for what other packages do to theirs."""

import torch
from torch import nn


def small_network():
    layers = nn.Conv2d(1, 4, 3), nn.BatchNorm2d(4), nn.ReLU(), nn.Conv2d(4, 4, 3), nn.Dropout()
    return nn.Sequential(*layers)


def offload(layer):
    """As Hugging Face's accelerate: the weights are real only within a replaced `forward`."""
    real, forward = dict(layer._parameters), layer.forward
    empty = {name: nn.Parameter(value.to("meta")) for name, value in real.items()}

    def fetch_and_forward(x):
        layer._parameters.update(real)
        try:
            return forward(x)
        finally:
            layer._parameters.update(empty)

    layer._parameters.update(empty)
    layer.forward = fetch_and_forward
    return layer


def with_own_convolution(layer):
    """As the recipes for seamless tiles in diffusion models."""
    layer._conv_forward = lambda x, weight, bias: torch.conv2d(x, weight, bias)
    return layer


class Conv2dSame(nn.Conv2d):
    """As timm's."""

    def forward(self, x):
        return torch.conv2d(x, self.weight, self.bias, padding="same")
