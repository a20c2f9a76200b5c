"""`auto` and `dense` on a GPU: real if there is one, and otherwise fake or interpreted."""

import itertools

import pytest
import torch
import torch.nn.functional as F
from contract import Backend, as_call, assert_contract, scene
from pretend_gpu import Operations, forget_layers, needs_gpu, to_gpu, watch_launches
from torch._subclasses import FakeTensorMode

import boxconv
from boxconv.layer import backends
from boxconv.layer.backends import gpu
from boxconv.layer.choice import on_gpu

pytest.importorskip("triton")
CONVOLVE = ["differentiate", "integrate", "scatter"]
TRITON = Backend("triton")


@pytest.fixture(autouse=True)
def _fresh(monkeypatch):
    monkeypatch.setattr(gpu, "failures", {})
    forget_layers()
    yield
    forget_layers()


@pytest.fixture
def small(monkeypatch, large_blocks):
    """A flat input, a rough one and a weight, with `auto` willing to consider so little work."""
    monkeypatch.setattr(on_gpu, "LEAST_SAVING", 0)
    quantize = backends.quantize  # whose result would be an ordinary CPU tensor
    monkeypatch.setattr(backends, "quantize", lambda *arguments: to_gpu(quantize(*arguments)))
    flat = torch.ones(1, 1, 28, 44)
    flat[..., 20:, 9:] = 3
    return to_gpu(flat), to_gpu(torch.rand_like(flat)), to_gpu(torch.randn(16, 1, 13, 13))


def layers_of(network):
    """The input shape, weight shape and arguments of each convolution."""
    if network == "unet":
        widths = [3, 64, 128, 256, 512, 1024]
        for level, (narrow, wide) in enumerate(itertools.pairwise(widths)):
            for inputs, side in (narrow, 3), (wide, 3), (2 * wide, 3), (wide, 1):
                yield (32, inputs, 1024 >> level, 1024 >> level), (wide, inputs, side, side), ()
        return
    torchvision = pytest.importorskip("torchvision")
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


@pytest.mark.parametrize(("inputs", "outputs", "side"), [(1, 16, 15), (36, 64, 7)])
def test_labels_at_1080p_take_triton_and_noise_does_not(monkeypatch, inputs, outputs, side):
    monkeypatch.setattr(gpu, "rehearse", lambda call: True)
    if TRITON.interpreted:
        monkeypatch.setattr("boxconv.kernels.gpu.convolve.SURVEYED_BLOCKS", 2)
    labels = torch.randint(max(inputs, 2), (1, 1, 8, 13)).float()
    x = (F.interpolate(labels, (1080, 1920)) == torch.arange(inputs)[:, None, None]).float()
    weight = to_gpu(torch.ones(outputs, inputs, side, side))
    assert boxconv.explain(to_gpu(x), weight, padding="same").backend == "triton"
    assert "the input is too rough" in boxconv.explain(to_gpu(x.uniform_()), weight).reason


def test_outliers_count_as_rough(small):
    flat, _, weight = small
    flat[..., 3::16, 3::16] = 1e20
    assert "outliers" in boxconv.explain(flat, weight).reason


@pytest.mark.parametrize("side", [15, 31])
def test_a_thin_layer_takes_triton_on_any_input_without_a_look(monkeypatch, side):
    launches = watch_launches(monkeypatch, run=lambda name: False)
    monkeypatch.delattr(gpu, "Survey")
    x, weight = to_gpu(torch.rand(1, 1, 1080, 1920)), to_gpu(torch.ones(1, 1, side, side))
    for _ in range(2):
        boxconv.boxlet_conv2d(x, weight)
    assert launches == 3 * CONVOLVE  # the first call tries the kernels on a pixel


def watch_surveys(monkeypatch):
    """A function that makes a call's choice, and gives its surveys, its waits and the choice."""
    events, cost, start = [], gpu.Survey.cost, gpu.Survey.__init__

    def start_survey(survey, call):
        events.append("survey")
        start(survey, call)

    monkeypatch.setattr(gpu.Survey, "__init__", start_survey)
    monkeypatch.setattr(gpu.Survey, "cost", lambda survey: events.append("wait") or cost(survey))
    monkeypatch.setattr(gpu, "rehearse", lambda call: True)

    def events_of(x, weight):
        events.clear()
        reason = on_gpu.refusal(as_call(to_gpu(x), weight), will_run=True)
        return [*events, "dense" if reason else "triton"]

    return events_of


def test_auto_waits_only_at_first_and_for_surveys_that_are_long_past(monkeypatch, small):
    flat, _, weight = small
    events_of, every = watch_surveys(monkeypatch), on_gpu.SURVEY_EVERY
    calls = [events_of(flat, weight) for _ in range(2 * every)]
    assert {i: events for i, events in enumerate(calls, 1) if events != ["triton"]} == {
        1: ["survey", "wait", "triton"],
        every: ["survey", "triton"],
        2 * every: ["survey", "wait", "triton"],
    }
    assert events_of(torch.cat([flat, flat]), weight) == ["triton"]  # nor for a new size


def test_auto_follows_a_change_of_inputs_both_ways(monkeypatch, small):
    flat, rough, weight = small
    events_of, every = watch_surveys(monkeypatch), on_gpu.SURVEY_EVERY
    assert events_of(flat, weight)[-1] == "triton"
    ways = [events_of(rough, weight)[-1] for _ in range(2 * every)]
    assert (ways[0], ways[-1]) == ("triton", "dense")
    assert "latest inputs" in boxconv.explain(flat, weight).reason
    ways = [events_of(flat, weight)[-1] for _ in range((on_gpu.SURVEYS_KEPT + 1) * every)]
    assert (ways[0], ways[-1]) == ("dense", "triton")


def test_a_stale_choice_is_still_right(monkeypatch, small):
    flat, rough, weight = small
    assert_contract(boxconv.boxlet_conv2d(flat, weight).cpu(), flat.cpu(), weight.cpu())
    launches = watch_launches(monkeypatch)
    y = boxconv.boxlet_conv2d(rough, weight, threshold=1e-3)
    assert launches == ["quantize", *CONVOLVE]
    assert_contract(y.cpu(), rough.cpu(), weight.cpu(), threshold=1e-3)


@pytest.mark.parametrize("name", ["auto", "dense"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_dense_quantizes_in_one_launch(monkeypatch, name, dtype):
    x, weight = scene(1, 1, 35, 41).to(dtype), torch.ones(1, 1, 1, 1, dtype=dtype)
    expected = boxconv.quantize(x, 0.1).to_dense()
    launches = watch_launches(monkeypatch)
    y = boxconv.boxlet_conv2d(to_gpu(x), to_gpu(weight), threshold=0.1, backend=name)
    assert launches == ["quantize"]
    torch.testing.assert_close(y.cpu(), expected, rtol=2e-3 * y.is_cuda, atol=0)  # TF32


@pytest.mark.parametrize("kernel", ["quantize", "differentiate", "scatter"])
def test_where_triton_cannot_run_auto_warns_once_and_runs_dense(monkeypatch, small, kernel):
    def no_compiler(name):
        if name == kernel:
            raise RuntimeError("Failed to find C compiler")
        return True

    flat, _, weight = small
    launches = watch_launches(monkeypatch, no_compiler)
    with pytest.warns(RuntimeWarning, match="C compiler") as caught:
        results = [boxconv.boxlet_conv2d(flat, weight, threshold=0.1) for _ in range(2)]
    ours = [warning for warning in caught if "boxconv" in str(warning.message)]  # Triton warns too
    assert len(ours) == launches.count(kernel) == 1 and launches[-1] == kernel
    for y in results:
        TRITON.assert_like_dense(y, F.conv2d(flat, weight))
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
        assert "has (6, 1)" in on_gpu.refusal(as_call(x, x.new_empty(16, 1, 15, 15)), True)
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
    [("", []), ("flat", CONVOLVE), ("rough", []), ("explain", []), ("explain flat", CONVOLVE)],
)
def test_capture_takes_the_backend_that_the_warm_up_ran(monkeypatch, small, warm_up, captured):
    flat, rough, weight = small
    watch_launches(monkeypatch, run=lambda name: name == "differentiate")
    for step in warm_up.split():
        function = boxconv.explain if step == "explain" else boxconv.boxlet_conv2d
        function(flat if step == "flat" else rough, weight)
    launches = watch_launches(monkeypatch, run=lambda name: False)
    monkeypatch.setattr(on_gpu, "_is_capturing", lambda call: True)
    monkeypatch.delattr(gpu, "Survey")
    for _ in range(on_gpu.SURVEY_EVERY):
        launches.clear()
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


@needs_gpu
def test_later_calls_never_make_torch_wait(small):
    flat, _, weight = small
    boxconv.boxlet_conv2d(flat, weight, threshold=0.1)
    torch.cuda.set_sync_debug_mode("error")
    try:
        for _ in range(on_gpu.SURVEY_EVERY):
            boxconv.boxlet_conv2d(flat, weight, threshold=0.1)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert not gpu.failures and boxconv.explain(flat, weight).backend == "triton"
