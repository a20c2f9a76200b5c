"""The layer inside the rest of PyTorch."""

import copy
import functools
import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import torch.nn.functional as F
from contract import as_call, blocks, scene
from torch import func, nn
from torch.autograd import forward_ad
from torch.nn.utils import fuse_conv_bn_eval, parametrizations, prune
from torch.utils.data import DataLoader
from torch.utils.flop_counter import FlopCounterMode

import boxconv
from boxconv import BoxletConv2d, boxlet_conv2d
from boxconv.layer.dispatch import ops

THRESHOLD = 0.2
every_route = pytest.mark.parametrize("name", ["auto", "cpu", "reference"])


def make_layer(name, **more):
    return BoxletConv2d(2, 3, (3, 5), padding=1, threshold=THRESHOLD, backend=name, **more)


def expected(layer, x):
    return nn.Conv2d._conv_forward(
        layer, boxconv.quantize(x, THRESHOLD).to_dense(), layer.weight, layer.bias
    )


def assert_close(a, b):
    torch.testing.assert_close(a, b, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "compiler"), [("auto", "inductor"), ("cpu", "aot_eager"), ("reference", "aot_eager")]
)
def test_compile_with_changing_sizes_and_impulses(name, compiler):
    torch.compiler.reset()
    layer = make_layer(name, bias=compiler != "inductor")  # its gradient takes a slow C++ build
    compiled = torch.compile(layer, fullgraph=True, backend=compiler)
    for step, shape in enumerate([(2, 2, 20, 23), (3, 2, 31, 18), (4, 2, 25, 40), (5, 2, 99, 40)]):
        x = (scene if step % 2 else blocks)(*shape).requires_grad_()
        settled = step > 1 and compiler != "inductor"  # which specializes torch's own backward
        with torch.compiler.set_stance("fail_on_recompile" if settled else "default"):
            y = compiled(x)
        assert_close(y, expected(layer, x))
        operands = x, *layer.parameters()
        assert_close(*(torch.autograd.grad(t.mean(), operands) for t in (y, expected(layer, x))))


@pytest.mark.parametrize("dynamic", [False, True])
def test_compile_other_options(dynamic):
    torch.compiler.reset()
    model = nn.Sequential(
        make_layer("cpu", padding_mode="reflect", degree=1, kernel_threshold=0.01),
        BoxletConv2d(3, 2, 2, padding="same", bias=False),
        nn.Flatten(2),
        boxconv.BoxletConv1d(2, 2, 3, stride=2, threshold=0.1, partition="greedy"),
    )
    x = scene(2, 2, 12, 14).contiguous(memory_format=torch.channels_last)
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager", dynamic=dynamic)
    assert_close(compiled(x), model(x))


@every_route
@pytest.mark.parametrize("strict", [False, True])
def test_export(name, strict):
    layer, file = make_layer(name), io.BytesIO()
    sizes = [{axis: torch.export.Dim.DYNAMIC for axis in (0, 2, 3)}]
    program = torch.export.export(
        layer, (scene(2, 2, 20, 23),), dynamic_shapes=sizes, strict=strict
    )
    assert "boxconv.conv2d" in str(program.graph)
    torch.export.save(program, file)
    x = scene(3, 2, 33, 17)
    assert_close(torch.export.load(io.BytesIO(file.getvalue())).module()(x), expected(layer, x))


@pytest.mark.parametrize("mode", ["zeros", "circular"])
def test_fx_sees_one_convolution(mode):
    layer, x = make_layer("cpu", padding_mode=mode), scene(1, 2, 20, 23)
    traced = torch.fx.symbolic_trace(nn.Sequential(layer))
    assert [node.target for node in traced.graph.nodes].count(boxlet_conv2d) == 1
    assert_close(pickle.loads(pickle.dumps(traced))(x), expected(layer, x))


@every_route
@pytest.mark.filterwarnings("ignore")
def test_jit_trace(name):
    layer, x = make_layer(name), scene(3, 2, 25, 20)
    assert_close(torch.jit.trace(layer, scene(1, 2, 20, 23))(x), expected(layer, x))


@every_route
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast(name, dtype):
    layer, x = make_layer(name), scene(2, 2, 20, 23)
    with torch.autocast("cpu", dtype):
        y, dense = layer(x), expected(layer, x)
        assert copy.deepcopy(layer).double()(x.double()).dtype == torch.float64
    torch.testing.assert_close(y, dense, atol=0.02, rtol=0.02)
    gradients = (torch.autograd.grad(t.float().mean(), layer.weight) for t in (y, dense))
    torch.testing.assert_close(*gradients, atol=0.01, rtol=0.02)


@every_route
def test_inference_mode(name):
    with torch.inference_mode():
        layer, x = make_layer(name), scene(2, 2, 20, 23)
        assert_close(layer(x), expected(layer, x))


@every_route
def test_double_backward(name):
    shapes = (1, 2, 5, 6), (2, 1, 2, 3), (2,)
    operands = [torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]

    def convolve(*operands):
        return boxlet_conv2d(*operands, padding="same", groups=2, backend=name)

    assert torch.autograd.gradcheck(convolve, operands, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(convolve, operands, fast_mode=True)

    layer, x = make_layer(name), scene(1, 2, 12, 13).requires_grad_()

    def penalty_gradient(y):
        first = torch.autograd.grad(y.square().mean(), (x, layer.weight), create_graph=True)
        return torch.autograd.grad(sum(g.square().sum() for g in first), (x, layer.weight))

    assert_close(penalty_gradient(layer(x)), penalty_gradient(expected(layer, x)))


@every_route
@pytest.mark.parametrize("padding", [1, "same"])
def test_batched_gradients(name, padding):
    operands = blocks(1, 1, 100, 100, side=50), torch.randn(2, 1, 14, 15)

    def jacobian(convolve):
        def means(x, w):
            return convolve(x, w, padding=padding).mean((0, 2, 3))

        return torch.autograd.functional.jacobian(means, operands, vectorize=True)

    assert_close(jacobian(functools.partial(boxlet_conv2d, backend=name)), jacobian(F.conv2d))


@every_route
def test_torch_func(name):
    xs, weights = scene(3, 1, 2, 10, 11), torch.randn(3, 2, 2, 3, 3)
    qs = boxconv.quantize(xs, THRESHOLD).to_dense()
    tangents = torch.randn_like(xs[0]), torch.randn_like(weights[0])

    def transforms(f, xs):
        def loss(x, w):
            return f(x, w).square().mean()

        yield func.grad(loss, (0, 1))(xs[0], weights[0])
        yield func.jvp(f, (xs[0], weights[0]), tangents)
        yield func.vmap(f, (0, None))(xs, weights[0])
        yield func.vmap(f, (None, 0))(xs[0], weights)
        yield func.vmap(func.grad(loss, 1))(xs, weights)
        yield func.jacfwd(func.jacfwd(loss, 1), 1)(xs[0], weights[0])
        with forward_ad.dual_level():
            dual = f(forward_ad.make_dual(xs[0], tangents[0]), weights[0])
            yield forward_ad.unpack_dual(dual).tangent

    ours = transforms(lambda x, w: boxlet_conv2d(x, w, threshold=THRESHOLD, backend=name), xs)
    assert_close(list(ours), list(transforms(F.conv2d, qs)))


@pytest.mark.parametrize("compiler", ["aot_eager", "boxconv"])
@pytest.mark.parametrize("name", ["auto", "cpu"])
def test_forward_ad_inside_a_compiled_function(name, compiler):
    torch.compiler.reset()
    x, weight = scene(2, 2, 20, 23), torch.randn(3, 2, 3, 3)
    tangent = torch.randn_like(x)

    def convolve(x):
        with forward_ad.dual_level():
            dual = forward_ad.make_dual(x, tangent)
            y = boxlet_conv2d(dual, weight, threshold=THRESHOLD, backend=name)
            return tuple(forward_ad.unpack_dual(y))

    found = torch.compile(convolve, backend=compiler, fullgraph=True)(x)
    assert_close(found, (convolve(x)[0], F.conv2d(tangent, weight)))


@every_route
def test_parametrize_prune_and_fuse(name):
    x, norm = scene(2, 2, 20, 23), nn.BatchNorm2d(3)
    normed = parametrizations.weight_norm(make_layer(name))
    pruned = prune.l1_unstructured(make_layer(name), "weight", 0.5)
    for layer in (normed, pruned):
        y = layer(x)
        assert_close(y, expected(layer, x))
        y.sum().backward()
        assert all(parameter.grad.any() for parameter in layer.parameters())
    layer = make_layer(name).eval()
    norm(layer(x))
    assert_close(fuse_conv_bn_eval(layer, norm.eval())(x), norm(layer(x)))


def test_deepcopy_and_pickle():
    layer, x = make_layer("cpu", degree=1, max_size=8), scene(1, 2, 20, 23)
    y = layer(x)
    assert torch.equal(copy.deepcopy(layer)(x), y)
    assert torch.equal(pickle.loads(pickle.dumps(layer))(x), y)


@every_route
def test_flop_counter_counts_the_dense_equivalent(name):
    layer, x, totals = make_layer(name), scene(2, 2, 20, 23).requires_grad_(), []
    for function in (layer, lambda x: expected(layer, x)):
        with FlopCounterMode(display=False) as counter:
            function(x).sum().backward()
        totals.append(counter.get_total_flops())
    assert totals[0] == totals[1] > 0


def test_python_threads():
    layer, inputs = make_layer("cpu"), [scene(2, 2, 90 + i, 120) for i in range(16)]
    with ThreadPoolExecutor(4) as pool:
        assert all(map(torch.equal, pool.map(layer, inputs * 3), map(layer, inputs * 3)))


@pytest.mark.filterwarnings("ignore:.*worker processes")
def test_forked_data_loader_workers():
    layer, inputs = make_layer("cpu").requires_grad_(False), list(scene(4, 2, 200, 200))
    torch.set_num_threads(2)
    in_parent = [layer(x) for x in inputs]
    forked = {"num_workers": 2, "multiprocessing_context": "fork", "timeout": 120}
    loader = DataLoader(inputs, batch_size=None, collate_fn=layer, **forked)
    assert [torch.equal(*pair) for pair in zip(loader, in_parent, strict=True)] == [True] * 4


@pytest.mark.parametrize("name", ["auto", "cpu"])
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_opcheck(name, layout):
    x = scene(2, 2, 9, 11).requires_grad_()
    weight = torch.randn(4, 2, 2, 3).to(memory_format=layout).requires_grad_()
    call = as_call(x, weight, torch.randn(4, requires_grad=True), padding="same", threshold=0.1)
    geometry, upstream = list(call.geometry), torch.randn(call.output_shape)
    for op, arguments in [
        (ops.conv2d, (*call[:3], geometry, *call[4:], name)),
        (ops.quantize, (weight, 0.1, int(name == "cpu"), "recursive", 16, name)),
        (ops.weight_gradient, (upstream, x.detach(), weight.detach(), geometry)),
    ]:
        assert set(torch.library.opcheck(op, arguments).values()) == {"SUCCESS"}
