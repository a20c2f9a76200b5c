"""`auto` and `dense` on a GPU: real if there is one, and otherwise fake or interpreted."""

import itertools

import pytest
import torch
import torch.nn.functional as F
from contract import as_call, assert_contract, blocks, scene
from pretend_gpu import Operations, to_gpu, watch_launches
from torch._subclasses import FakeTensorMode

import boxconv
from boxconv.layer import backends
from boxconv.layer.backends import gpu
from boxconv.layer.choice import on_gpu

pytest.importorskip("triton")
CONVOLVE = ["differentiate", "integrate", "scatter", "redo"]
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


@pytest.fixture(autouse=True)
def _fresh(monkeypatch):
    monkeypatch.setattr(gpu, "failures", {})
    on_gpu._backends_run.cache_clear()
    gpu.rehearse.cache_clear()


@pytest.fixture
def small(monkeypatch, large_blocks):
    """A flat input, a rough one and a weight, with `auto` willing to consider so little work."""
    monkeypatch.setattr(on_gpu, "LEAST_SAVING", 0)
    quantize = backends.quantize  # whose result would be an ordinary CPU tensor
    monkeypatch.setattr(backends, "quantize", lambda *arguments: to_gpu(quantize(*arguments)))
    flat = torch.ones(1, 1, 41, 43)
    flat[..., 20:, 9:] = 3
    yield to_gpu(flat), to_gpu(torch.rand_like(flat)), to_gpu(torch.randn(2, 1, 31, 31))
    boxconv.functional._remembered.cache_clear()


def layers_of(network):
    """The input shape, weight shape and arguments of each convolution."""
    if network == "unet":
        widths = [3, 64, 128, 256, 512, 1024]
        for level, (narrow, wide) in enumerate(itertools.pairwise(widths)):
            for inputs, side in (narrow, 3), (wide, 3), (2 * wide, 3), (wide, 1):
                yield (32, inputs, 1024 >> level, 1024 >> level), (wide, inputs, side, side), ()
        return
    import torchvision

    found = []

    def note(conv, inputs):
        layer = conv.stride, conv.padding, conv.dilation, conv.groups
        found.append((inputs[0].shape, conv.weight.shape, layer))

    with torch.device("meta"):
        model = torchvision.models.get_model(network).eval()
        for module in model.modules():
            if isinstance(module, torch.nn.Conv2d):
                module.register_forward_pre_hook(note)
        model(torch.empty(256, 3, 224, 224))
    yield from set(found)


@pytest.mark.parametrize("network", ["resnet50", "vgg16", "convnext_tiny", "unet"])
def test_shapes_alone_leave_ordinary_networks_to_cudnn(network):
    layers = list(layers_of(network))
    assert len(layers) >= 8
    with FakeTensorMode():
        for *shapes, layer in layers:
            x, weight = (torch.empty(shape, device="cuda") for shape in shapes)
            with Operations() as operations:
                boxconv.boxlet_conv2d(x, weight, None, *layer)
            assert operations.names == ["convolution"]
            assert "too little work" in boxconv.explain(x, weight, None, *layer).reason
            # The operator of a compiled model asks again.
            assert "too little work" in on_gpu.refusal(as_call(x, weight, None, *layer), True)


def test_explain_on_fake_cuda_tensors():
    with FakeTensorMode():
        x = torch.empty(1, 1, 1080, 1920, device="cuda")
        small, large = x.new_empty(1, 1, 3, 3), x.new_empty(1, 1, 31, 31)
        assert "per output" in boxconv.explain(x, small, threshold=0.1).reason
        assert "in all" in boxconv.explain(x.new_empty(1, 1, 99, 99), large).reason
        assert "degree=1" in boxconv.explain(x, large, threshold=0.1, degree=1).reason
        assert "float64" in boxconv.explain(x.double(), large.double()).reason
        assert "cannot be read" in boxconv.explain(x, large).reason
        for name in "dense", "triton":
            assert boxconv.explain(x, large, threshold=0.1, backend=name).backend == name


@pytest.mark.parametrize(("outputs", "side"), [(1, 31), (16, 15)])
def test_a_mask_at_1080p_takes_triton_and_noise_does_not(monkeypatch, outputs, side):
    monkeypatch.setattr("boxconv.kernels.gpu.convolve.BLOCK", 8192)
    monkeypatch.setattr("boxconv.kernels.gpu.convolve.SURVEYED_TILES", 12)
    mask = (blocks(1, 1, 1080, 1920, side=150) > 0).float()
    weight = to_gpu(torch.ones(outputs, 1, side, side))
    assert boxconv.explain(to_gpu(mask), weight, padding="same").backend == "triton"
    monkeypatch.setattr("boxconv.kernels.gpu.convolve.SURVEYED_TILES", 3)
    assert "impulses" in boxconv.explain(to_gpu(torch.rand_like(mask)), weight).reason
    assert "NaN" in boxconv.explain(to_gpu(mask * torch.nan), weight).reason


def test_auto_waits_once_and_launches_at_most_eight_times(monkeypatch, small):
    flat, _, weight = small
    boxconv.explain(flat, weight)  # the first verdict for a layer also tries its kernels
    launches, read = watch_launches(monkeypatch), torch.Tensor.cpu
    monkeypatch.setattr(torch.Tensor, "cpu", lambda x: launches.append("wait") or read(x))
    y = boxconv.boxlet_conv2d(flat, weight, threshold=0.1)
    assert launches == ["quantize", "differentiate", "wait", *CONVOLVE]
    assert_contract(y.cpu(), flat.cpu(), weight.cpu(), threshold=0.1)


@pytest.mark.parametrize("name", ["auto", "dense"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_dense_quantizes_in_one_launch(monkeypatch, name, dtype):
    x, weight = scene(1, 1, 35, 41).to(dtype), torch.ones(1, 1, 1, 1, dtype=dtype)
    expected = boxconv.quantize(x, 0.1).to_dense()
    launches = watch_launches(monkeypatch)
    y = boxconv.boxlet_conv2d(to_gpu(x), to_gpu(weight), threshold=0.1, backend=name)
    assert launches == ["quantize"]
    torch.testing.assert_close(y.cpu(), expected, rtol=1e-3 * y.is_cuda, atol=0)  # TF32


@pytest.mark.parametrize("kernel", ["quantize", "differentiate", "redo"])
def test_where_triton_cannot_run_auto_warns_once_and_runs_dense(monkeypatch, small, kernel):
    def no_compiler(name):
        if name == kernel:
            raise RuntimeError("Failed to find C compiler")
        return True

    flat, _, weight = small
    launches = watch_launches(monkeypatch, no_compiler)
    with pytest.warns(RuntimeWarning, match="C compiler") as caught:
        results = [boxconv.boxlet_conv2d(flat, weight, threshold=0.1) for _ in range(2)]
    assert len(caught) == launches.count(kernel) == 1 and launches[-1] == kernel
    for y in results:
        torch.testing.assert_close(y, F.conv2d(flat, weight))
    assert "C compiler" in boxconv.explain(flat, weight).reason
    with pytest.raises(RuntimeError, match="C compiler"):
        boxconv.boxlet_conv2d(flat, weight, threshold=0.1, backend="triton")


def test_an_old_card_is_refused_before_any_launch(monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: (6, 1))
    monkeypatch.setattr(torch.version, "hip", None)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: False)
    gpu._check_card.cache_clear()
    launches = watch_launches(monkeypatch)
    with FakeTensorMode(), pytest.warns(RuntimeWarning, match="compute capability"):
        x = torch.empty(1, 1, 1080, 1920, device="cuda")
        assert "has (6, 1)" in on_gpu.refusal(as_call(x, x.new_empty(1, 1, 31, 31)), True)
    assert not launches


def test_running_out_of_memory_does_not_count_against_triton(monkeypatch, small):
    def full(name):
        raise torch.OutOfMemoryError

    watch_launches(monkeypatch, full)
    with pytest.raises(torch.OutOfMemoryError):
        boxconv.boxlet_conv2d(small[0], small[2])
    assert not gpu.failures


@pytest.mark.parametrize(
    ("warm_up", "captured"),
    [("", []), ("flat", CONVOLVE), ("rough", []), ("rough flat", []), ("explain flat", CONVOLVE)],
)
def test_capture_takes_a_backend_that_the_warm_up_ran(monkeypatch, small, warm_up, captured):
    flat, rough, weight = small
    launches = watch_launches(monkeypatch, run=lambda name: name == "differentiate")
    for step in warm_up.split():
        function = boxconv.explain if step == "explain" else boxconv.boxlet_conv2d
        function(flat if step == "flat" else rough, weight)
    launches.clear()
    monkeypatch.setattr(on_gpu, "_is_capturing", lambda call: True)
    monkeypatch.delattr(gpu, "survey")
    boxconv.boxlet_conv2d(flat, weight)
    assert launches == captured and not gpu.failures


@needs_gpu
def test_a_real_graph_replays_on_other_values(small):
    flat, rough, weight = small
    x, graph = flat.clone(), torch.cuda.CUDAGraph()
    boxconv.boxlet_conv2d(x, weight)
    with torch.cuda.graph(graph):
        y = boxconv.boxlet_conv2d(x, weight)
    x.copy_(rough)
    graph.replay()
    assert_contract(y.cpu(), rough.cpu(), weight.cpu())
