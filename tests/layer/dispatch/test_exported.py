"""An exported program follows transforms, casts and autocast as the layer does."""

import copy

import pytest
import torch
from contract import scene
from torch import func, nn
from torch.autograd import forward_ad

from boxconv import BoxletConv2d
from boxconv.layer.backends import cpu

OPTIONS = {
    "fused": {},
    "named": {"backend": "cpu"},
    "surfaces": {"degree": 1, "kernel_threshold": 0.01, "bias": False, "backend": "cpu"},
    "padded": {"degree": 1, "padding_mode": "reflect", "backend": "cpu"},
}


@pytest.fixture(scope="module", params=OPTIONS)
def exported(request):
    torch.manual_seed(0)
    options = OPTIONS[request.param] | {"padding": 1, "threshold": 0.2}
    model = nn.Sequential(BoxletConv2d(2, 3, 3, **options), BoxletConv2d(3, 2, 3, backend="cpu"))
    x = scene(1, 2, 12, 13)
    program = torch.export.export(model, (x,))
    assert str(program.graph).count("boxconv.conv2d") == 2
    return program.module(), model, x


def test_derivatives(exported):
    program, model, x = exported
    tangent = torch.randn_like(x)

    def derivatives(f):
        def loss(parameters, x):
            return func.functional_call(f, parameters, x).square().sum()

        parameters = dict(f.named_parameters())
        yield func.jvp(f, (x,), (tangent,))
        yield func.grad(loss, (0, 1))(parameters, x)
        yield func.vmap(func.grad(loss), (None, 0))(parameters, torch.stack([x, 2 * x]))
        yield func.jvp(lambda x: func.grad(loss, 1)(parameters, x), (x,), (tangent,))
        with forward_ad.dual_level():
            yield forward_ad.unpack_dual(f(forward_ad.make_dual(x, tangent))).tangent

    dense = copy.deepcopy(model)
    dense[0].backend = dense[1].backend = "dense"
    found = list(derivatives(program))
    torch.testing.assert_close(found, list(derivatives(dense)), atol=1e-4, rtol=1e-4)
    assert found[0][1].any()


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_casts(exported, dtype):
    program, model = (copy.deepcopy(module).to(dtype) for module in exported[:2])
    x = exported[2].to(dtype)
    results = [
        (y := f(x), torch.autograd.grad(y.sum(), [*f.parameters()])) for f in (program, model)
    ]
    torch.testing.assert_close(*results)
    assert results[0][0].dtype == dtype


def test_a_cast_program_refuses_an_input_that_was_not():
    x = scene(1, 1, 9, 9)
    program = torch.export.export(BoxletConv2d(1, 1, 3), (x,)).module().double()
    with pytest.raises(RuntimeError, match="must have the same dtype"):
        program(x)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_autocast(exported, mode, monkeypatch):
    (program, model, x), runs, run = exported, [], cpu.run
    with mode(), torch.autocast("cpu", torch.bfloat16):
        expected = model(x)
        monkeypatch.setattr(cpu, "run", lambda call, way: runs.append(call.dtype) or run(call, way))
        torch.testing.assert_close(program(x), expected)
    assert set(runs) == {torch.bfloat16}
