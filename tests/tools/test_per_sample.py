"""Per-sample gradients, against one backward pass for each sample."""

import copy

import pytest
import torch
from contract import scene
from torch.func import functional_call, grad, vmap
from torch.nn.utils._per_sample_grad import call_for_per_sample_grads

from boxconv import BoxletConv1d, BoxletConv2d

pytestmark = pytest.mark.parametrize(
    ("kind", "options"),
    [
        (BoxletConv2d, {"padding": "same"}),
        (BoxletConv2d, {"threshold": 0.5, "stride": 2, "groups": 2, "bias": False}),
        (BoxletConv2d, {"threshold": 0.5, "padding": 1, "padding_mode": "reflect"}),
        (BoxletConv2d, {"threshold": 0.5, "kernel_threshold": 0.1, "degree": 1}),
        (BoxletConv1d, {"threshold": 0.5, "partition": "greedy", "dilation": 2}),
        (BoxletConv1d, {"threshold": 0.5, "backend": "cpu"}),
    ],
)


@pytest.fixture
def case(kind, options):
    layer, x = kind(2, 4, 3, **options), scene(3, 2, 14, 17)
    x = (x if kind is BoxletConv2d else x[:, :, 0].clone()).requires_grad_()
    rows = [torch.autograd.grad(layer(one[None]).square().sum(), layer.parameters()) for one in x]
    return layer, x, [torch.stack(column) for column in zip(*rows, strict=True)]


def close(found, expected):
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)


def test_expanded_weights(case):
    layer, x, expected = case
    y, plain = call_for_per_sample_grads(layer)(x), layer(x)
    y.square().sum().backward()
    close([parameter.grad_sample for parameter in layer.parameters()], expected)
    close((y, x.grad), (plain, *torch.autograd.grad(plain.square().sum(), x)))


def test_as_opacus_treats_a_layer_that_it_does_not_know(case):
    layer, x, expected = case
    stateless = copy.deepcopy(layer).to("meta")

    def loss(parameters, one, upstream):
        return (functional_call(stateless, parameters, one[None]) * upstream).sum()

    found = vmap(grad(loss), (None, 0, 0))(dict(layer.named_parameters()), x, 2 * layer(x))
    close(list(found.values()), expected)
