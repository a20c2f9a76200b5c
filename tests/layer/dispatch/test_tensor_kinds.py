"""Tensor subclasses, and devices that this machine lacks."""

import pytest
import torch
from contract import blocks
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.testing._internal.two_tensor import TwoTensor
from torchvision import tv_tensors

import boxconv
from boxconv.layer.backends import cpu


class Labelled(torch.Tensor):
    """Like MONAI's MetaTensor: a result takes the metadata of the first such argument."""

    meta = None

    @classmethod
    def __torch_function__(cls, function, types, args=(), kwargs=None):
        result = super().__torch_function__(function, types, args, kwargs)
        if isinstance(result, cls):
            result.meta = next((a.meta for a in args if isinstance(a, cls)), None)
        return result


def labelled(x):
    x = x.as_subclass(Labelled)
    x.meta = {"spacing": 0.5}
    return x


@pytest.mark.parametrize("wrap", [tv_tensors.Mask, tv_tensors.Image, labelled])
@pytest.mark.parametrize("options", [{}, {"threshold": 1e-9, "padding_mode": "reflect"}])
@pytest.mark.parametrize("training", [False, True])
def test_subclasses_run_fast_and_return_what_torch_does(wrap, options, training, monkeypatch):
    ours = boxconv.BoxletConv2d(1, 8, 15, padding=7, **options)
    theirs = nn.Conv2d(1, 8, 15, padding=7, padding_mode=ours.padding_mode)
    theirs.load_state_dict(ours.state_dict())
    x, runs, run = wrap(blocks(1, 1, 200, 200, side=50)), [], cpu.run
    monkeypatch.setattr(cpu, "run", lambda *arguments: runs.append(1) or run(*arguments))
    with torch.set_grad_enabled(training):
        y, expected = ours(x), theirs(x)
    assert runs == [1] and ours.explain(x).backend == "cpu"
    assert type(y) is type(expected)
    assert getattr(y, "meta", None) == getattr(expected, "meta", None) == getattr(x, "meta", None)
    torch.testing.assert_close(y, expected, atol=1e-4, rtol=0)
    if training:
        found = torch.autograd.grad(y.mean(), ours.weight)
        torch.testing.assert_close(found, torch.autograd.grad(expected.mean(), theirs.weight))


def test_a_subclass_without_values_of_its_own_runs_dense_and_says_so():
    layer = boxconv.BoxletConv2d(1, 8, 15)
    a, b = (blocks(1, 1, 200, 200, side=50) for _ in range(2))
    assert layer.explain(TwoTensor(a, b)).backend == "dense"
    torch.testing.assert_close(layer(TwoTensor(a, b)).b, layer(b), atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", ["auto", "cpu"])
@pytest.mark.parametrize("wrapped", range(4), ids=["input", "weight", "bias", "gradient"])
def test_one_operand_without_values_of_its_own_in_training(name, wrapped):
    tensors = [torch.randn(s) for s in ((32, 2, 12, 12), (6, 2, 5, 5), (6,), (32, 6, 8, 8))]
    assert boxconv.explain(*tensors[:3]).backend == "cpu"

    def results(convolve, tensors):
        operands = [t.detach().requires_grad_() for t in tensors[:3]]
        y = convolve(*operands)
        return [getattr(t, "b", t) for t in (y, *torch.autograd.grad(y, operands, tensors[3]))]

    expected = results(nn.functional.conv2d, tensors)
    tensors[wrapped] = TwoTensor(2 * tensors[wrapped], tensors[wrapped])
    found = results(lambda *operands: boxconv.boxlet_conv2d(*operands, backend=name), tensors)
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("device", ["mps", "xpu"])
@pytest.mark.parametrize("name", ["auto", "reference"])
def test_autocast_on_other_devices(device, name):
    with FakeTensorMode():
        x, weight = (torch.empty(2, 2, n, n, device=f"{device}:0") for n in (9, 3))
        torch.set_autocast_enabled(device, True)
        try:
            outputs = [boxconv.boxlet_conv2d(x, weight, threshold=0.1, backend=name)]
            outputs.append(boxconv.boxlet_conv2d(outputs[0], weight, backend=name))
        finally:
            torch.set_autocast_enabled(device, False)
    assert [y.dtype for y in outputs] == [torch.get_autocast_dtype(device)] * 2
