"""Degree 1, greedy boxes, kernels with structure, signals and run lengths."""

import pytest
import torch
import torch.nn.functional as F
from contract import as_call, assert_contract, blocks, quantized, random_case, scene
from torch import nn

import boxconv
from boxconv.layer.backends import cpu
from boxconv.layer.choice import planning
from boxconv.layer.reference import convolve as reference

DTYPES = [torch.float32, torch.float64]
pytestmark = pytest.mark.filterwarnings("ignore:Using padding='same'")


def gaussian(taps, dtype=torch.float32):
    line = torch.exp(-0.5 * torch.linspace(-3, 3, taps, dtype=dtype) ** 2)
    return line / line.sum()


def tent(taps, dtype=torch.float32):
    line = taps // 2 + 1 - (torch.arange(taps, dtype=dtype) - taps // 2).abs()
    return line / line.sum()


@pytest.mark.parametrize("seed", range(600, 618))
def test_other_partitions_degrees_and_kernel_thresholds(full_backend, seed):
    x, weight, bias, options = random_case(seed, DTYPES[seed % 2], small=True)
    degree, partition = [(1, "recursive"), (0, "greedy"), (1, "greedy")][seed % 3]
    options |= {"degree": degree, "partition": partition, "kernel_threshold": 2.0 * (seed % 4 > 1)}
    assert_contract(full_backend(x, weight, bias, **options), x, weight, bias, **options)


@pytest.mark.parametrize("dtype", DTYPES)
def test_degree_one_works_on_impulses(core_backend, dtype):
    x, weight = scene(1, 1, 200, 300, dtype=dtype), torch.randn(2, 1, 9, 9, dtype=dtype)
    call = as_call(x, weight, threshold=3.0, degree=1)
    planned = planning.plan_impulses(call, planning.costs_of_call(call))
    y, tally = cpu.run(call, planned)
    assert_contract(y, x, weight, threshold=3.0, degree=1)
    assert planned.plan.input_order == 2 and tally.direct_outputs < y.numel() / 100
    if dtype == torch.float32:
        assert tally.impulses < 1.3 * boxconv.quantize(x, 3.0, degree=1).num_impulses


def structured_kernel(kind, dtype):
    if kind == "blocks":
        return blocks(4, 2, 21, 26, side=9, dtype=dtype)
    if kind == "bilinear":
        kernel = torch.randn(4, 2, 24, 32, dtype=dtype)
        return boxconv.quantize(kernel, 1e9, degree=1)._values
    line = {"gaussian": gaussian, "tent": tent}[kind]
    return line(15, dtype).outer(line(23, dtype)) * torch.randn(4, 2, 1, 1, dtype=dtype)


@pytest.mark.parametrize(
    ("kind", "degree", "expected"),
    [
        ("blocks", 0, {("heckbert", 1), ("sparse", 1)}),
        ("bilinear", 1, {("heckbert", 2), ("sparse", 2)}),
        ("gaussian", 0, {("separable", 0)}),
        ("gaussian", 1, {("separable", 0)}),
        ("tent", 0, {("separable", 0), ("heckbert", 2), ("sparse", 2)}),
    ],
)
@pytest.mark.parametrize("layer", [(1, "same", 1, 1), (1, (3, 0), (2, 1), 2)])
@pytest.mark.parametrize("dtype", DTYPES)
def test_each_kernel_form_in_the_core(core_backend, kind, degree, expected, layer, dtype):
    weight = structured_kernel(kind, dtype)
    x, bias = scene(1, 2 * layer[3], 70, 85, dtype=dtype), torch.randn(4, dtype=dtype)
    options = dict(zip(("stride", "padding", "dilation", "groups"), layer, strict=True))
    options |= {"threshold": 0.2, "degree": degree}
    call = as_call(x, weight.to(dtype), bias, **options)._replace(weight=weight)
    found = planning.structured_plans(call, planning.costs_of_call(call))
    assert {(plan.method, plan.kernel_order) for plan, *_ in found} >= expected
    for plan, form, *_ in found:
        y, tally = cpu.run(
            call, planning.Planned(plan._replace(tile=(40, 33)), form, None, "where_needed")
        )
        assert_contract(y, x, weight.to(dtype), bias, **options)
        assert dtype == torch.float64 or tally.direct_outputs == 0


@pytest.mark.parametrize("tile", [None, (7, 19)])
@pytest.mark.parametrize(
    ("size", "taps", "padding"),
    [
        ((60, 75), (31, 17), (15, 8)),
        ((60, 75), (8, 41), (0, 0)),
        ((9, 5), (19, 26), (30, 40)),
        ((40, 30), (33, 1), (16, 0)),
        ((1, 700), (1, 130), (0, 65)),
        ((2, 90), (13, 9), (6, 4)),
    ],
)
def test_a_lopsided_kernel_in_each_form_and_margin(core_backend, size, taps, padding, tile):
    column, row = (blocks(3, 2, 1, count, side=10).mul(4).round().abs() + 1 for count in taps)
    x, weight = (8 * scene(1, 2, *size)).round(), column.transpose(2, 3) * row
    call = as_call(x, weight, padding=padding)
    found = planning.structured_plans(call, planning.costs_of_call(call))
    assert {way.plan.method for way in found} == {"separable", "sparse", "heckbert"}
    for plan, form, *_ in found:
        y, tally = cpu.run(
            call, cpu.Planned(plan._replace(tile=tile or plan.tile), form, None, "where_needed")
        )
        assert_contract(y, x, weight, padding=padding)
        assert tally.direct_outputs < y.numel() / 10


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("size", [(4, 90), (90, 4), (1, 90), (9, 9)])
def test_a_tent_that_is_larger_than_the_image_in_each_form(core_backend, size, degree):
    """Between the kernel's impulses lie rows that get nothing, but are still integrated."""
    x, weight = torch.rand(1, 1, *size) + 1, tent(63).outer(tent(63))[None, None]
    options = {"padding": 31, "threshold": 0.2 * degree, "degree": degree}
    call = as_call(x, weight, **options)
    found = planning.structured_plans(call, planning.costs_of_call(call))
    assert {way.plan.kernel_order for way in found} == {0, 2}
    for way in found:
        y, tally = cpu.run(call, way._replace(plain_sum="where_needed"))
        assert_contract(y, x, weight, **options)
        assert tally.direct_outputs == 0


@pytest.mark.parametrize(
    ("order", "options"), [(3, {"dilation": 2}), (4, {"degree": 1, "threshold": 1e-12})]
)
def test_a_large_tile_is_not_integrated_more_often_than_it_bears(core_backend, order, options):
    x, weight = blocks(1, 1, 400, 300, side=3), tent(9).outer(tent(9))[None, None]
    call = as_call(x, weight, **options)
    found = planning.structured_plans(call, planning.costs_of_call(call))
    plan, form, *_ = next(way for way in found if way.plan.method == "sparse")
    y, tally = cpu.run(
        call, planning.Planned(plan._replace(tile=(512, 512)), form, None, "where_needed")
    )
    assert_contract(y, x, weight, **options)
    assert plan.input_order + plan.kernel_order == order and tally.direct_outputs == 0


@pytest.mark.parametrize(("kind", "order"), [("blocks", 1), ("gaussian", 0), ("tent", 2)])
def test_each_kernel_form_in_the_reference(kind, order):
    x, weight = scene(1, 4, 50, 60), structured_kernel(kind, torch.float32)
    layer = reference.Layer((1, 1), (1, 1), weight.shape[2:], 2)
    kernel = reference.Kernel.of(weight.double(), layer, 1e-5)
    assert kernel.order == order and kernel.taps() < weight.numel() / 5
    y, direct_tiles = reference.convolve(x, weight, layer, 0, 1e-5)
    assert direct_tiles == 0
    assert_contract(y.float(), x, weight, groups=2)


def test_a_kernel_that_is_almost_separable_is_not_taken_for_one(full_backend):
    weight = gaussian(21).outer(gaussian(21))[None, None]
    x = blocks(1, 1, 200, 200, side=20)
    assert_contract(full_backend(x, weight), x, weight)
    weight.data[0, 0, 20, 1] += 1e-4
    assert_contract(full_backend(x, weight), x, weight)


def test_an_integer_kernel_must_be_exactly_separable(full_backend):
    line = torch.randint(20, 60, (41,)).float()
    weight, x = line.outer(line)[None, None], (blocks(1, 1, 120, 120, side=30) > 0).float()
    weight[0, 0, 40, 0] += 1
    assert torch.equal(full_backend(x, weight).double(), F.conv2d(x.double(), weight.double()))


def test_heckberts_method_keeps_a_nan_under_zero_taps(core_backend):
    x, weight = torch.rand(1, 1, 200, 200), F.pad(torch.ones(1, 1, 29, 29), (1, 1, 1, 1))
    x[0, 0, -1, 100] = torch.nan
    assert "heckbert" in boxconv.explain(x, weight, backend="cpu").reason
    assert core_backend(x, weight).isnan().sum() == 31


@pytest.mark.parametrize(
    ("line", "flat", "methods"),
    [
        (torch.ones(101) / 101, False, ["heckbert"]),
        (tent(101), False, ["heckbert"]),
        (gaussian(101), True, ["separable"]),
    ],
)
def test_auto_notices_structure(line, flat, methods):
    x = (blocks(1, 1, 400, 500, side=7) > 0).float() if flat else torch.rand(1, 1, 400, 500)
    weight = line.outer(line)[None, None]
    assert any(method in boxconv.explain(x, weight).reason for method in methods)
    y = boxconv.boxlet_conv2d(x, weight)
    expected = F.conv2d(x.double(), line.double().view(1, 1, -1, 1))
    assert (y - F.conv2d(expected, line.double().view(1, 1, 1, -1))).abs().max() <= 1e-5
    assert (y >= 0).all()


@pytest.mark.parametrize("degree", [0, 1])
def test_kernel_threshold_has_a_straight_through_gradient(full_backend, degree):
    x, weight = (t.requires_grad_() for t in (scene(1, 2, 30, 33), torch.randn(3, 2, 8, 9)))
    y = full_backend(x, weight, kernel_threshold=9.0, degree=degree)
    coarse = quantized(weight, 9.0, {"degree": degree}).detach().requires_grad_()
    assert not torch.equal(coarse, weight)
    found = torch.autograd.grad(y.sum(), (x, weight))
    expected = torch.autograd.grad(F.conv2d(x, coarse).sum(), (x, coarse))
    for ours, theirs in zip(found, expected, strict=True):
        assert (ours - theirs).abs().max() <= 1e-5 * theirs.abs().max()


@pytest.mark.parametrize(
    "layer",
    [
        {"kernel_size": 9},
        {"kernel_size": 4, "padding": "same", "dilation": 3, "padding_mode": "circular"},
        {"kernel_size": 5, "stride": 3, "padding": 4, "groups": 2, "padding_mode": "reflect"},
    ],
)
@pytest.mark.parametrize("batch", [(), (2,)])
def test_signals(backend, layer, batch):
    if backend.interpreted and batch and "padding" in layer:
        pytest.skip("the interpreter is slow")
    torch.manual_seed(1)
    ours = boxconv.BoxletConv1d(2, 4, **layer, threshold=0.2, backend=backend.name)
    torch.manual_seed(1)
    theirs = nn.Conv1d(2, 4, **layer)
    x = scene(*batch, 2, 1, 50 if backend.interpreted else 9000).requires_grad_()
    y = ours.to(backend.device)(x.squeeze(-2).to(backend.device)).cpu()
    expected = theirs(boxconv.quantize(x, 0.2).to_dense().squeeze(-2))
    torch.testing.assert_close(y, expected, atol=1e-5 * float(x.detach().abs().max()), rtol=0)
    assert y.stride() == expected.stride()
    backend.assert_like_dense(*(torch.autograd.grad(t.sum(), x)[0] for t in (y, expected)))


def test_signals_as_boxlets():
    x, weight = scene(2, 3, 1, 50), torch.randn(2, 3, 5)
    boxlets = boxconv.quantize(x, 0.1)
    expected = F.conv1d(boxlets.to_dense()[:, :, 0], weight)
    torch.testing.assert_close(boxconv.boxlet_conv1d(boxlets, weight), expected)
    with pytest.raises(ValueError, match="one row"):
        boxconv.boxlet_conv1d(boxconv.quantize(x[:, :, 0]), weight)


@pytest.mark.parametrize("name", ["cpu", "reference"])
@pytest.mark.parametrize(
    ("image", "pattern"),
    [((6, 40), (6, 40)), ((300, 64), (3, 7)), ((4, 5), (2, 130)), ((2, 1, 5, 65), (3, 5, 1))],
)
def test_run_length_distance(name, image, pattern):
    a, b = blocks(*image, side=3) > 0, (blocks(*pattern, side=2) > 0).mT.contiguous().mT
    found = boxconv.run_length_distance(a, b, backend=name)
    (height, width), (h, w) = image[-2:], pattern[-2:]
    canvas = F.pad(a, (w - 1, w - 1))
    for shift in range(width + w - 1):
        placed = F.pad(b, (shift, width + w - 2 - shift))
        for y in {0, (height - h) // 2, height - h}:
            differing = (canvas[..., y : y + h, :] != placed).sum((-2, -1))
            assert torch.equal(found[..., y, shift].long(), differing)
    assert found.shape[-2:] == (height - h + 1, width + w - 1)


def test_run_length_distance_refuses_other_images():
    with pytest.raises(ValueError, match=r"image must hold only 0 and 1, got 255"):
        boxconv.run_length_distance(torch.tensor([[0, 255]]), torch.ones(1, 1))
    with pytest.raises(ValueError, match="no taller"):
        boxconv.run_length_distance(torch.ones(2, 2), torch.ones(3, 1))
