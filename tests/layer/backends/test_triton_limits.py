"""Triton at the limits of 32 bits: in a layer's geometry, and in the size of a grid."""

import itertools

import numpy as np
import pytest
import torch
from contract import Backend, blocks, scene
from pretend_gpu import hold_triton_to, on_each_launch

import boxconv
from boxconv.layer.backends import gpu
from boxconv.layer.backends.call import Call
from boxconv.layer.backends.geometry import Geometry

pytest.importorskip("triton")
TRITON = Backend("triton")
LARGEST = 2**31 - 1
pytestmark = pytest.mark.filterwarnings("ignore:invalid value")  # the interpreter's numpy, on Inf


@pytest.fixture
def no_wrapping(monkeypatch):
    """In the interpreter, an int32 that wraps fails the test even if a mask hides it."""
    if not TRITON.interpreted:
        return
    from triton.runtime.interpreter import interpreter_builder as builder

    operate = builder.binary_op

    def checked(left, right, operation):
        result = operate(left, right, operation)
        if left.data.dtype == np.int32 and operation in (np.add, np.subtract, np.multiply):
            assert (result.data == operation(left.data.astype(np.int64), right.data)).all()
        return result

    monkeypatch.setattr(builder, "binary_op", checked)


def by_definition(x, weight, shape, stride, padding, dilation):
    """In Python's integers, which cannot overflow."""
    y = torch.zeros(shape, dtype=torch.float64)
    for row, col, i, j in itertools.product(*map(range, (*shape[2:], *weight.shape[2:]))):
        top = row * stride[0] - padding[0] + i * dilation[0]
        left = col * stride[1] - padding[1] + j * dilation[1]
        if 0 <= top < x.shape[2] and 0 <= left < x.shape[3]:
            y[..., row, col] += x[..., top, left].double() @ weight[..., i, j].double().T
    return y


@pytest.mark.parametrize("way", ["impulses", "direct"])
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    ("taps", "stride", "padding", "dilation"),
    [
        (1, 1, 0, LARGEST),
        (1, 3, 2, LARGEST - 5),
        (1, LARGEST, LARGEST, LARGEST),
        (3, LARGEST, 0, 1),
        (3, LARGEST, LARGEST, 2),
        (2, 2**30, 2**30 - 1, 3),
        (2, 2**29, LARGEST, 1),
    ],
)
def test_the_largest_strides_paddings_and_dilations(
    request, no_wrapping, large_blocks, way, transposed, taps, stride, padding, dilation
):
    hold_triton_to(request, way)
    pairs = (taps, 2), (stride, 1), (padding, 1), (dilation, 1)
    kernel, *layer = (pair[::-1] if transposed else pair for pair in pairs)
    x, weight = blocks(1, 2, 9, 10), torch.randn(2, 2, *kernel)
    x[0, 1, 0, 0] = x[0, 1, 1, 1] = x[0, 1, 4, 4] = torch.inf
    y = TRITON(x, weight, None, *layer)
    expected = by_definition(x, weight, y.shape, *layer)
    assert expected.isinf().any() and expected[expected.isfinite()].any()
    torch.testing.assert_close(y.double(), expected, atol=1e-4, rtol=0, equal_nan=True)


@pytest.mark.parametrize("dilation", [(2**30, 1), (1, 2**30), (2**15, 2**15)])
def test_a_window_beyond_32_bit_positions_is_refused(dilation):
    with pytest.raises(RuntimeError, match="32-bit positions"):
        TRITON(torch.ones(1, 1, 2, 2), torch.ones(1, 1, 2, 2), None, dilation, dilation, dilation)


def spy_on_grids(monkeypatch, run):
    launches = []

    def spy(launch, carry_out):
        launches.append(launch)
        if run:
            carry_out()

    on_each_launch(monkeypatch, spy)
    return launches


@pytest.mark.parametrize(("batch", "outputs"), [(2**24, 1), (2**26 + 3, 1), (1, 2**30 + 16)])
@pytest.mark.parametrize("max_size", [16, 64])
def test_grids_stay_within_hips_limit(monkeypatch, batch, outputs, max_size):
    launches = spy_on_grids(monkeypatch, run=False)
    x, weight = (torch.empty(n, 1, 3, 3, device="meta") for n in (batch, outputs))
    geometry = Geometry(1, 1, 0, 0, 1, 1, 1, 0, 0)
    gpu.convolve(Call(x, weight, None, geometry, 0.1, max_size, 0, x.dtype))
    done = {}
    for name, programs, arguments, options in launches:
        assert 0 < programs * options["num_warps"] * 64 < 2**32
        assert arguments["first_program"] == done.get(name, 0)
        done[name] = arguments["first_program"] + programs
    assert list(done.values()) == [batch, 4 * batch, -(-outputs // 8), batch * -(-outputs // 16)]
    assert len(launches) > 4


def test_split_grids_give_the_same_bits(monkeypatch):
    x, weight = scene(3, 1, 4, 5), torch.randn(17, 1, 3, 3)
    x[2, 0, 3, 3] = torch.inf
    whole = TRITON(x, weight, threshold=0.1)
    launches = spy_on_grids(monkeypatch, run=True)
    monkeypatch.setattr("boxconv.kernels.gpu.launch.MOST_WORK_ITEMS", 2 * 64)
    torch.testing.assert_close(TRITON(x, weight, threshold=0.1), whole, atol=0, rtol=0)
    assert len({launch.name for launch in launches if launch.arguments["first_program"]}) == 4
    assert whole[2].isinf().any()


def test_every_launch_says_whether_to_fuse_products_and_sums(monkeypatch):
    launches = spy_on_grids(monkeypatch, run=False)
    x, weight = (torch.ones(1, 1, n, n, device=TRITON.device) for n in (8, 3))
    boxconv.boxlet_conv2d(x, weight, threshold=0.1, backend="triton")
    assert [launch.options["enable_fp_fusion"] for launch in launches] == [False, *[True] * 3]
    assert launches[0].name == "quantize"
