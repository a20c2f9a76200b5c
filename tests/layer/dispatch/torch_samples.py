"""Run by test_torch_samples.py."""

import functools

import pytest
import torch
from torch import nn
from torch.testing._internal import common_nn
from torch.testing._internal.common_methods_invocations import op_db
from torch.testing._internal.common_modules import module_db

import boxconv

pytestmark = [
    pytest.mark.parametrize("name", ["cpu", "reference"]),
    pytest.mark.parametrize("dims", [1, 2]),
    pytest.mark.filterwarnings("ignore:Using padding='same'"),
]


def ours(kind, dims, name):
    return functools.partial(getattr(boxconv, f"{kind}{dims}d"), backend=name)


def op_info(dims):
    return next(op for op in op_db if op.name == f"nn.functional.conv{dims}d")


def assert_same(found, expected, found_operands, expected_operands):
    """In value and gradient, relative to the largest of each."""
    upstream = torch.randn_like(expected)
    pairs = zip(
        (found, *torch.autograd.grad(found, found_operands, upstream)),
        (expected, *torch.autograd.grad(expected, expected_operands, upstream)),
        strict=True,
    )
    for a, b in pairs:
        scale = float(b.detach().abs().max()) if b.numel() else 0
        torch.testing.assert_close(a, b, rtol=0, atol=scale * 84 * torch.finfo(b.dtype).eps)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_op_db(name, dims, dtype):
    samples = list(op_info(dims).sample_inputs("cpu", dtype, requires_grad=True))
    assert len(samples) > 5
    for sample in samples:
        args = sample.input, *sample.args
        operands = [arg for arg in args if torch.is_tensor(arg)]
        found = ours("boxlet_conv", dims, name)(*args, **sample.kwargs)
        assert_same(found, op_info(dims).op(*args, **sample.kwargs), operands, operands)


def test_op_db_errors(name, dims):
    cases = list(op_info(dims).error_inputs("cpu"))
    assert len(cases) > 5
    for case in cases:
        sample = case.sample_input
        with pytest.raises(case.error_type, match=case.error_regex):
            ours("boxlet_conv", dims, name)(sample.input, *sample.args, **sample.kwargs)


def assert_same_module(name, dims, args, kwargs, x):
    torch.manual_seed(0)
    theirs = getattr(nn, f"Conv{dims}d")(*args, **kwargs).double()
    torch.manual_seed(0)
    layer = ours("BoxletConv", dims, name)(*args, **kwargs).double()
    x = x.detach().double().requires_grad_()
    assert_same(layer(x), theirs(x), [x, *layer.parameters()], [x, *theirs.parameters()])


def test_module_db(name, dims):
    info = next(info for info in module_db if info.module_cls is getattr(nn, f"Conv{dims}d"))
    cases = info.module_inputs_func(info, "cpu", torch.float64, requires_grad=False, training=True)
    assert cases
    for case in cases:
        build = case.constructor_input
        assert_same_module(name, dims, build.args, build.kwargs, *case.forward_input.args)


def test_common_nn(name, dims):
    count = 0
    for case in common_nn.get_new_module_tests():
        if case.get("module_name") == f"Conv{dims}d":
            args, kwargs = case["constructor_args"], {}
        elif case.get("fullname", "").startswith(f"Conv{dims}d"):
            built = case["constructor"]()
            args = built.in_channels, built.out_channels, built.kernel_size, built.stride
            names = "padding", "dilation", "groups", "padding_mode"
            kwargs = {key: getattr(built, key) for key in names} | {"bias": built.bias is not None}
        else:
            continue
        assert_same_module(name, dims, args, kwargs, torch.randn(case["input_size"]))
        count += 1
    assert count > 10
