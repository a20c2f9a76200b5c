"""The layer's arguments, and what bad ones raise."""

import inspect
import itertools

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from contract import blocks, scene
from torch import nn

import boxconv
from boxconv import BoxletConv2d, boxlet_conv2d

X, W = torch.ones(1, 2, 8, 9), torch.ones(4, 2, 3, 3)
pytestmark = pytest.mark.filterwarnings("ignore:Using padding='same'")


@pytest.mark.parametrize(
    ("ours", "theirs"), [(BoxletConv2d, nn.Conv2d), (boxconv.BoxletConv1d, nn.Conv1d)]
)
def test_same_signature_weights_and_checkpoints(ours, theirs):
    def positional(kind):
        parameters = inspect.signature(kind).parameters.values()
        return [(p.name, p.default) for p in parameters if p.kind != p.KEYWORD_ONLY]

    assert positional(ours) == positional(theirs) and issubclass(ours, theirs)
    torch.manual_seed(3)
    a = ours(2, 4, 3, threshold=0.5)
    torch.manual_seed(3)
    b = theirs(2, 4, 3)
    torch.testing.assert_close(a.state_dict(), b.state_dict(), atol=0, rtol=0)
    a.load_state_dict(b.state_dict())
    b.load_state_dict(a.state_dict())
    assert repr(a).endswith("threshold=0.5)")


@pytest.mark.parametrize("mode", ["zeros", "reflect", "replicate", "circular"])
@pytest.mark.parametrize("padding", [(2, 1), "same"])
def test_padding_comes_after_quantization(backend, mode, padding):
    layer = {"padding": padding, "padding_mode": mode, "device": backend.device}
    ours = BoxletConv2d(2, 3, (4, 3), **layer, threshold=0.4, backend=backend.name)
    theirs = nn.Conv2d(2, 3, (4, 3), **layer)
    theirs.load_state_dict(ours.state_dict())
    x = scene(1, 2, 18, 21).to(backend.device).requires_grad_()
    y, expected = ours(x), theirs(boxconv.quantize(x, 0.4).to_dense())
    backend.assert_like_dense(y, expected)
    backend.assert_like_dense(*(torch.autograd.grad(t.square().sum(), x)[0] for t in (y, expected)))


@pytest.mark.parametrize("name", ["cpu", "reference", "dense", "auto"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_output_strides(name, dtype):
    layouts = [torch.contiguous_format, torch.channels_last]
    for inputs, side, a, b in itertools.product([1, 3], [1, 3], layouts, layouts):
        x = blocks(2, inputs, 9, 10, dtype=dtype).to(memory_format=a)
        weight = torch.randn(4, inputs, side, side, dtype=dtype).to(memory_format=b)
        y = boxlet_conv2d(x, weight, threshold=0.1, backend=name)
        assert y.stride() == F.conv2d(x, weight).stride()


@pytest.mark.parametrize(
    ("option", "value", "error"),
    [
        ("threshold", -1.0, ValueError),
        ("threshold", float("nan"), ValueError),
        ("threshold", "0.1", TypeError),
        ("threshold", None, TypeError),
        ("kernel_threshold", -0.5, ValueError),
        ("degree", 2, ValueError),
        ("degree", 0.0, TypeError),
        ("partition", "quadtree", ValueError),
        ("max_size", 12, ValueError),
        ("max_size", 0, ValueError),
        ("max_size", 8192, ValueError),
        ("backend", "gpu", ValueError),
    ],
)
def test_bad_options_are_named_with_their_value(option, value, error):
    changed_later = BoxletConv2d(2, 4, 3)
    setattr(changed_later, option, value)
    for attempt in (
        lambda: boxlet_conv2d(X, W, **{option: value}),
        lambda: BoxletConv2d(2, 4, 3, **{option: value}),
        lambda: changed_later(X),
    ):
        with pytest.raises(error, match=f"^{option} .*{value!r}"):
            attempt()


@pytest.mark.parametrize("name", ["auto", "cpu", "reference", "dense"])
@pytest.mark.parametrize("threshold", [0.0, 0.1])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"input": X[0, 0]}, r"input must have 3 or 4 dimensions.*\(8, 9\)"),
        ({"input": X[:, :1]}, r"groups=1.*\(1, 1, 8, 9\)"),
        ({"input": X[..., :2]}, r"kernel does not fit.*\(1, 2, 8, 2\)"),
        ({"input": X.double()}, "weight has dtype torch.float32, but input has torch.float64"),
        ({"input": X.numpy()}, "input must be a Tensor, got ndarray"),
        ({"weight": W[0]}, r"weight must have 4 dimensions"),
        ({"weight": None}, "weight must be a Tensor, got NoneType"),
        ({"bias": torch.ones(3)}, r"bias must have shape \(4,\), got \(3,\)"),
        ({"stride": 0}, "stride must be .* got 0"),
        ({"stride": 1.5}, "stride must be made of ints, got 1.5"),
        ({"stride": (1.0, 1.0)}, r"stride must be made of ints, got \(1.0, 1.0\)"),
        ({"padding": (1, -1)}, r"padding must be .* got \(1, -1\)"),
        ({"padding": "full"}, "padding='full'"),
        ({"padding": "same", "stride": 2}, "padding='same'.*stride=2"),
        ({"dilation": [1, 1, 1]}, r"dilation must have .* got \[1, 1, 1\]"),
        ({"groups": 3}, "groups=3"),
    ],
)
def test_bad_arguments_raise_what_torch_raises(name, threshold, changes, message):
    arguments = {"input": X, "weight": W} | changes
    boxlet_conv2d(X, W, stride=(1, 1), threshold=threshold, backend=name)  # fills the caches
    with pytest.raises(Exception) as theirs:
        F.conv2d(**arguments)
    with pytest.raises(theirs.type, match=message):
        boxlet_conv2d(**arguments, threshold=threshold, backend=name)


def test_numpy_numbers_and_lists_are_taken():
    y = boxlet_conv2d(X, W, None, np.int64(2), [1, 0], (1,), threshold=np.float32(1), backend="cpu")
    assert torch.equal(y, F.conv2d(X, W, None, 2, (1, 0)))


@pytest.mark.parametrize("dtype", [torch.complex64, torch.int64])
def test_auto_serves_other_dtypes_and_a_named_backend_says_why_not(dtype):
    x, weight = X.to(dtype), W.to(dtype)
    assert torch.equal(boxlet_conv2d(x, weight), F.conv2d(x, weight))
    with pytest.raises(RuntimeError, match=f"backend='cpu' cannot run.*{dtype}"):
        boxlet_conv2d(x, weight, backend="cpu")
    with pytest.raises(TypeError, match=f"input must be real floating point.*{dtype}"):
        boxlet_conv2d(x, weight, threshold=0.1)


def test_meta_tensors():
    layer = BoxletConv2d(2, 4, 3, device="meta", threshold=0.1)
    assert layer(X.to("meta")).shape == (1, 4, 6, 7)
    with torch.device("meta"):
        assert BoxletConv2d(2, 4, 3)(torch.ones(1, 2, 8, 9)).is_meta


def test_lazily_negated_and_expanded_tensors(backend):
    x = torch.complex(blocks(1, 1, 8, 9), blocks(1, 1, 8, 9)).conj().imag.expand(2, 2, 8, 9)
    assert x.is_neg()
    torch.testing.assert_close(backend(x, W), F.conv2d(x, W), atol=1e-4, rtol=0)


def test_a_misaligned_input(core_backend):
    x = torch.frombuffer(bytearray(b"0" + X.numpy().tobytes()), dtype=X.dtype, offset=1).view_as(X)
    assert torch.equal(core_backend(x, W), F.conv2d(X, W))


def test_tensors_stay_resizable():
    x, weight = X.clone(), W.clone()
    for tensor in (boxlet_conv2d(x, weight, backend="cpu"), x, weight):
        assert tensor.resize_(1000).numel() == 1000


def test_boxlets_are_not_quantized_twice():
    with pytest.raises(ValueError, match=r"threshold must be 0 .* got 0\.5"):
        boxlet_conv2d(boxconv.quantize(X), W, threshold=0.5)


@pytest.mark.parametrize("name", ["auto", "cpu"])
@pytest.mark.parametrize("wrap", [lambda n: n, lambda n: (n, n), lambda n: [n, 1]])
def test_an_argument_changed_in_place_is_read_again(name, wrap):
    x, weight, number = blocks(1, 1, 200, 200, side=50), torch.randn(4, 1, 15, 15), torch.tensor(1)
    for _ in range(2):
        layer = {"padding": wrap(number), "stride": wrap(number)}
        y = boxlet_conv2d(x, weight, **layer, backend=name)
        torch.testing.assert_close(y, F.conv2d(x, weight, **layer), atol=1e-3, rtol=0)
        assert boxconv.explain(x, weight, **layer, backend=name).backend == "cpu"
        number += 1


@pytest.mark.parametrize("name", ["auto", "cpu", "dense"])
def test_explain_raises_what_the_call_raises(name):
    with pytest.raises(RuntimeError, match=r"weight has dtype torch\.float64"):
        boxconv.explain(X, W.double(), backend=name)
    with pytest.raises(TypeError, match=r"^threshold must be a number, got \[1\]"):
        boxconv.explain(X, W, threshold=[1], backend=name)
