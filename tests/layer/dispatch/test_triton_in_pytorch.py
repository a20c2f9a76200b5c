"""The Triton backend inside the rest of PyTorch: on a GPU, or as far as can be, interpreted."""

import copy
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import torch.nn.functional as F
from contract import Backend, assert_contract, blocks, scene
from pretend_gpu import needs_gpu, watch_launches
from torch import nn

import boxconv

pytest.importorskip("triton")
pytestmark = pytest.mark.usefixtures("large_blocks")
TRITON = Backend("triton")
DEVICE = TRITON.device
THRESHOLD = 0.2
STEPS = ["quantize", "differentiate", "integrate", "scatter"]
HALF_TYPES = [torch.float16, torch.bfloat16]


def make_layer(**more):
    options = {"padding": 1, "threshold": THRESHOLD, "backend": "triton"}
    return boxconv.BoxletConv2d(2, 3, (3, 5), **options, **more).to(DEVICE)


def make_input(*size):
    return scene(1 if TRITON.interpreted else 2, 2, *(size or (12, 15))).to(DEVICE)


def assert_right(y, layer, x):
    operands = (t.detach().cpu() for t in (y, x, layer.weight, layer.bias))
    assert_contract(*operands, padding=1, threshold=THRESHOLD)


def exact_gradients(layer, x, upstream):
    """Of the input, the weight and the bias, in float64 on the CPU."""
    q = boxconv.quantize(x.detach().cpu(), THRESHOLD).to_dense()
    operands = [t.detach().cpu().double().requires_grad_() for t in (q, layer.weight, layer.bias)]
    return torch.autograd.grad(F.conv2d(*operands, padding=1), operands, upstream.cpu().double())


def assert_gradients(y, layer, x, dtype=torch.float32):
    upstream = torch.randn(y.shape).to(y)
    found = torch.autograd.grad(y, (x, layer.weight, layer.bias), upstream)
    for ours, exact in zip(found, exact_gradients(layer, x, upstream), strict=True):
        assert (ours.dtype, ours.device) == (x.dtype, x.device)
        if dtype == torch.float32:
            TRITON.assert_like_dense(ours.cpu(), exact.float(), atol=1e-4, rtol=0)
        else:
            bound = 8 * torch.finfo(dtype).eps * float(exact.abs().max())
            torch.testing.assert_close(ours.cpu().double(), exact, atol=bound, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, *HALF_TYPES])
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_values_and_gradients_in_each_type(monkeypatch, dtype, layout):
    layer, x = make_layer(dtype=dtype), make_input().to(dtype, memory_format=layout)
    launches = watch_launches(monkeypatch)
    y = layer(x.requires_grad_())
    assert launches == STEPS and y.is_contiguous(memory_format=layout)
    assert_right(y, layer, x)
    assert_gradients(y, layer, x, dtype)


@pytest.mark.parametrize("dtype", HALF_TYPES)
def test_autocast(monkeypatch, dtype):
    layer, x = make_layer(), make_input().requires_grad_()
    launches = watch_launches(monkeypatch)
    with torch.autocast(DEVICE, dtype):
        y = layer(x)
    assert launches == STEPS and y.dtype == dtype
    # The input is quantized as it is, and then cast.
    q = boxconv.quantize(x.detach().cpu(), THRESHOLD).to_dense()
    operands = (t.detach().cpu().to(dtype) for t in (q, layer.weight, layer.bias))
    assert_contract(y.cpu(), *operands, padding=1)
    assert_gradients(y, layer, x, dtype)


@pytest.mark.parametrize("compiler", ["aot_eager", pytest.param("inductor", marks=needs_gpu)])
def test_compile_with_changing_sizes(monkeypatch, compiler):
    torch.compiler.reset()
    layer, launches = make_layer(), watch_launches(monkeypatch)
    compiled = torch.compile(layer, fullgraph=True, backend=compiler, dynamic=True)
    for size in (12, 15), (9, 21):
        x = make_input(*size).requires_grad_()
        y = compiled(x)
        assert_right(y, layer, x)
        assert_gradients(y, layer, x)
    assert launches.count("scatter") == 2


def test_a_step_of_training_is_the_references():
    def build(backend):
        torch.manual_seed(0)
        options = {"threshold": 0.05, "backend": backend}
        first, second = (
            boxconv.BoxletConv2d(*sizes, **options) for sizes in ((1, 6, 5), (6, 4, 3))
        )
        return nn.Sequential(first, nn.ReLU(), second, nn.Flatten(), nn.Linear(4 * 6 * 6, 10))

    x, labels, steps = blocks(2, 1, 12, 12), torch.tensor([3, 7]), []
    for backend, device in ("triton", DEVICE), ("reference", "cpu"):
        model = build(backend).to(device, memory_format=torch.channels_last)
        start = copy.deepcopy(model[0].weight)
        F.cross_entropy(model(x.to(device)), labels.to(device)).backward()
        torch.optim.SGD(model.parameters(), 0.1).step()
        steps.append((model[0].weight - start).detach().cpu())
    assert steps[1].abs().max() > 1e-4
    TRITON.assert_like_dense(*steps, atol=1e-6, rtol=0)


def _keep_busy():
    """Queues some milliseconds of work in the current stream, and gives a zero that follows it."""
    square = torch.zeros(4096, 4096, device="cuda")
    for _ in range(10):
        square = square @ square
    return square[0, 0]


@needs_gpu
def test_a_side_stream_orders_the_kernels():
    """A launch in any other stream would read the input before it is there."""
    layer, source, stream = make_layer(), make_input(), torch.cuda.Stream()
    x = torch.zeros_like(source)
    layer(x)  # so that no compilation lets the stream catch up
    torch.cuda.synchronize()
    with torch.cuda.stream(stream):
        torch.add(source, _keep_busy(), out=x)
        y = layer(x)
    stream.synchronize()
    assert_right(y, layer, source)


@needs_gpu
def test_threads_with_streams_of_their_own():
    layer, inputs = make_layer(), [make_input(90 + i, 120) for i in range(8)]
    expected = [layer(x).detach() for x in inputs]
    torch.cuda.synchronize()

    def in_own_stream(x):
        with torch.cuda.stream(torch.cuda.Stream()), torch.no_grad():
            y = layer(x)
            torch.cuda.current_stream().synchronize()
        return y

    with ThreadPoolExecutor(4) as pool:
        assert all(map(torch.equal, pool.map(in_own_stream, inputs), expected))


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
def test_a_device_that_is_not_the_current_one():
    layer, x = make_layer(), make_input()
    expected = layer(x).cpu()
    assert torch.equal(layer.to("cuda:1")(x.to("cuda:1")).cpu(), expected)


@needs_gpu
def test_a_graph_replays_on_other_inputs_and_weights():
    layer, x = make_layer().requires_grad_(False), torch.ones(2, 2, 70, 90, device="cuda")
    layer(x)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        y = layer(x)
    for values in blocks(*x.shape, side=20), torch.randn(x.shape):
        x.copy_(values)
        layer.weight.mul_(-2)
        graph.replay()
        assert_right(y, layer, x)


@needs_gpu
def test_a_graph_of_both_passes():
    layer, x = make_layer(), make_input()
    graphed = torch.cuda.make_graphed_callables(layer, (torch.ones_like(x).requires_grad_(),))
    y = graphed(x.requires_grad_())
    assert_right(y, layer, x)
    assert_gradients(y, layer, x)


@needs_gpu
def test_compile_into_cuda_graphs():
    torch.compiler.reset()
    layer = make_layer().requires_grad_(False)
    compiled = torch.compile(layer, fullgraph=True, mode="reduce-overhead")
    for _ in range(4):  # it warms up, records, and then replays
        torch.compiler.cudagraph_mark_step_begin()
        x = make_input()
        assert_right(compiled(x), layer, x)
