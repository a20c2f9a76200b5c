"""Every boxlet backend against float64, on seeded random layers."""

import pytest
import torch
import torch.nn.functional as F
from contract import TOLERANCE, assert_contract, blocks, quantized, random_case, scene

import boxconv

pytestmark = pytest.mark.filterwarnings("ignore:Using padding='same'")


@pytest.mark.parametrize("seed", range(40))
def test_values_and_memory_format(backend, seed):
    if backend.interpreted and seed >= 16:
        pytest.skip("the interpreter is slow")
    x, weight, bias, options = random_case(seed, small=backend.interpreted)
    y = backend(x, weight, bias, **options)
    assert_contract(y, x, weight, bias, **options)
    del options["threshold"], options["max_size"]
    dense = F.conv2d(x, weight, bias, **options)
    for layout in (torch.contiguous_format, torch.channels_last):
        assert y.is_contiguous(memory_format=layout) == dense.is_contiguous(memory_format=layout)


@pytest.mark.parametrize("seed", range(100, 120))
def test_float64(full_backend, seed):
    x, weight, bias, options = random_case(seed, torch.float64)
    assert_contract(full_backend(x, weight, bias, **options), x, weight, bias, **options)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("threshold", [0.0, 0.3])
def test_half_types_accumulate_in_float32(backend, dtype, threshold):
    x, weight = (scene(1, 2, 30, 35) + 3).to(dtype), torch.rand(3, 2, 7, 5).to(dtype)
    assert_contract(backend(x, weight, threshold=threshold), x, weight, threshold=threshold)


@pytest.mark.parametrize("seed", range(200, 206))
def test_straight_through_gradients(backend, seed):
    if backend.interpreted and seed >= 202:
        pytest.skip("the interpreter is slow")
    x, weight, _, options = random_case(seed, small=True)
    operands = [t.requires_grad_() for t in (x, weight, torch.randn(len(weight)))]
    y = backend(*operands, **options)
    upstream = torch.randn_like(y)
    found = torch.autograd.grad(y, operands, upstream)

    q = quantized(x, options.pop("threshold"), {"max_size": options.pop("max_size")})
    exact = [t.detach().double().requires_grad_() for t in (q, *operands[1:])]
    expected = torch.autograd.grad(F.conv2d(*exact, **options), exact, upstream.double())
    for ours, theirs in zip(found, expected, strict=True):
        bound = TOLERANCE[x.dtype] * float(theirs.abs().max())
        backend.assert_like_dense(ours.double(), theirs, atol=bound, rtol=0)


@pytest.mark.parametrize("size", [(63, 66), (64, 65), (65, 64), (127, 769), (129, 768), (257, 40)])
def test_both_sides_of_a_tile_edge(backend, size):
    if backend.interpreted and max(size) > 100:
        pytest.skip("the interpreter is slow, and its tiles are 32 wide")
    x, weight = scene(1, 1, *size), torch.randn(2, 1, 5, 3)
    options = {"padding": (2, 1), "threshold": 0.1}
    assert_contract(backend(x, weight, **options), x, weight, **options)


def test_unbatched_input_and_empty_batch(backend):
    x, weight = blocks(2, 9, 11), torch.randn(3, 2, 3, 2, requires_grad=True)
    assert_contract(backend(x, weight, threshold=0.5), x, weight, threshold=0.5)
    empty = backend(torch.empty(0, 2, 9, 11), weight, threshold=0.5)
    assert empty.shape == (0, 3, 7, 10)
    assert torch.equal(torch.autograd.grad(empty.sum(), weight)[0], torch.zeros_like(weight))


def test_windows_wholly_in_the_padding(backend):
    x, weight, bias = blocks(1, 1, 3, 4), torch.randn(2, 1, 2, 2), torch.randn(2)
    assert_contract(backend(x, weight, bias, padding=70), x, weight, bias, padding=70)


@pytest.mark.parametrize("degree", [0, 1])
def test_boxlets_are_reused_without_quantizing(full_backend, degree, monkeypatch):
    x = scene(2, 2, 30, 37).requires_grad_()
    boxlets = boxconv.quantize(x, 0.2, degree=degree)
    weights = torch.randn(2, 3, 2, 4, 5)
    with monkeypatch.context() as patch:
        patch.setattr(boxconv.layer.backends, "quantize", None)
        patch.delattr(boxconv.layer.dispatch.ops, "quantize")
        results = [full_backend(boxlets, weight) for weight in weights]
    for y, weight in zip(results, weights, strict=True):
        assert_contract(y, x, weight, threshold=0.2, degree=degree)
    expected = torch.autograd.grad(F.conv2d(x, weights[0]).sum(), x)
    torch.testing.assert_close(torch.autograd.grad(results[0].sum(), x), expected)


@pytest.mark.parametrize("name", ["auto", "dense"])
@pytest.mark.parametrize("seed", range(300, 315))
def test_auto_and_dense(name, seed):
    x, weight, bias, options = random_case(seed)
    y = boxconv.boxlet_conv2d(x, weight, bias, backend=name, **options)
    assert_contract(y, x, weight, bias, **options)


def test_named_backends_never_call_dense_convolution(backend):
    x, weight = scene(1, 2, 20, 23), torch.randn(4, 1, 3, 4)
    with torch.profiler.profile() as profile:
        backend(x, weight, None, 2, 1, (1, 2), 2, threshold=0.1)
    names = {event.name for event in profile.events()}
    assert "aten::empty" in names and not any("conv" in name for name in names)
