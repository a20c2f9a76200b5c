"""Each inner loop of the compiled core, forced, at any tile size; and its guards."""

import random

import pytest
import torch
import torch.nn.functional as F
from contract import TOLERANCE, as_call, assert_contract, blocks, random_case, scene

import boxconv
from boxconv.backends import core, cpu
from boxconv.choice import costs, planning

METHODS = ["pixels", "columns", "channel_rows", "channel_blocks"]
pytestmark = pytest.mark.filterwarnings("ignore:Using padding='same'")


def run(call, method, tile=None):
    plan = costs.plan(planning.costs_of_call(call).work, method)
    return cpu.run(call, planning.Planned(plan._replace(tile=tile or plan.tile)))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(400, 424))
def test_every_method_at_any_tile_size(core_backend, method, seed):
    x, weight, bias, options = random_case(seed, [torch.float32, torch.float64][seed % 3 == 0])
    pick = random.Random(seed).choice
    tile = pick([3, 15, 16, 17, 64]), pick([5, 15, 16, 17, 63, 64, 65])
    y, tally = run(as_call(x, weight, bias, **options), method, tile)
    assert_contract(y, x, weight, bias, **options)
    assert (tally.boxlet_outputs, tally.direct_outputs) == (y.numel(), 0)


@pytest.mark.parametrize("side", [3, 5])
@pytest.mark.parametrize("shape", [(2, 3, 14, 14), (1, 70, 9, 13), (1, 20, 40, 61)])
def test_crowded_impulses_of_many_channels(core_backend, side, shape):
    x, weight = scene(*shape), torch.randn(20, shape[1], side, side)
    x[:, 1] = x[:, :, 3:6] = 0
    x[:, 3::4] = x[:, 3::4, :1]  # every row alike
    for padding in (0, 2):
        y, tally = run(as_call(x, weight, padding=padding), "channel_blocks")
        assert_contract(y, x, weight, padding=padding)
        assert tally.direct_outputs == 0


def hard_inputs(size):
    """Periodic patterns repeat their rounding errors, which then add up in step."""
    y, x = torch.arange(size)[:, None], torch.arange(size)
    levels = torch.rand(7, 7)
    yield "noise", torch.rand(size, size)
    yield "signs", torch.randn(size, size).sign() * 0.7
    yield "checkerboard", ((x + y) % 2) * 0.7
    for period in (3, 7):
        yield f"texture {period}", levels[y % period, x % period]
        yield f"rows {period}", levels[y % period, x * 0]
        yield f"columns {period}", levels[y * 0, x % period]
    yield "mirrored", levels[y % 3, x % 3] * torch.where(x < size // 2, 1, -1)


def hard_kernels(outputs):
    peaked = torch.randn(outputs, 1, 9, 9) * 1e-3
    peaked[:, :, 4, 4] = 0.9
    yield from ((torch.rand(outputs, 1, side, side), False) for side in (1, 2, 7))
    yield torch.full((outputs, 1, 5, 5), 1 / 25), False
    yield peaked, True  # every small tap rounds a large sum


@pytest.mark.parametrize("method", METHODS)
def test_drift_stays_within_the_bound(core_backend, method):
    for _, image in hard_inputs(300):
        for weight, may_go_direct in hard_kernels(2):
            x = image[None, None]
            y, tally = run(as_call(x, weight, padding=2), method)
            assert_contract(y, x, weight, padding=2)
            assert may_go_direct or tally.direct_outputs == 0


@pytest.mark.parametrize("method", METHODS)
def test_only_the_surroundings_of_a_nan_are_computed_directly(core_backend, method):
    x = blocks(1, 1, 200, 300)
    x[0, 0, 100, 100] = torch.nan
    y, tally = run(as_call(x, torch.randn(2, 1, 7, 7)), method)
    assert y.isnan().sum() == 2 * 49
    assert 0 < tally.direct_outputs < y.numel() / 10


def test_work_follows_the_impulses(core_backend):
    x = torch.zeros(1, 1, 60, 60)
    x[..., 10:30, 20:50] = 1
    assert run(as_call(x, torch.randn(1, 1, 5, 5)), "columns")[1].impulses == 4


@pytest.mark.parametrize("seed", range(500, 520))
def test_weight_gradient_from_impulses(core_backend, seed):
    x, weight, _, options = random_case(seed, [torch.float32, torch.float64][seed % 3 == 0])
    del options["threshold"], options["max_size"]
    exact = weight.double().requires_grad_()
    y = F.conv2d(x.double(), exact, **options)
    upstream = (torch.randn_like(y) + seed % 2).to(x.dtype)
    found = cpu.weight_gradient(as_call(x, weight, **options), upstream)
    error = (found - torch.autograd.grad(y, exact, upstream.double())[0]).abs().amax((1, 2, 3))
    assert (error <= TOLERANCE[x.dtype] * x.abs().max() * upstream.abs().sum((0, 2, 3))).all()


def test_a_large_gradient_elsewhere_does_not_swamp_the_weights(core_backend):
    x, weight = torch.zeros(1, 1, 64, 200), torch.randn(3, 1, 9, 9, dtype=torch.float64)
    x[..., 10:14, 10:14] = torch.rand(4, 4)
    y = F.conv2d(x.double(), weight.requires_grad_())
    upstream = torch.rand(y.shape)
    upstream[..., :20, :20] *= 1e-4
    found = cpu.weight_gradient(as_call(x, weight.detach().float()), upstream)
    (expected,) = torch.autograd.grad(y, weight, upstream.double())
    torch.testing.assert_close(found.double(), expected, atol=0, rtol=1e-6)


@pytest.mark.parametrize("spoil", [None, "input", "gradient"])
def test_backward_takes_the_impulses_on_a_flat_input(spoil, monkeypatch):
    x = (blocks(1, 1, 300, 400, side=50) > 0).float()
    weight = torch.randn(16, 1, 11, 11, requires_grad=True)
    upstream = torch.randn(1, 16, 290, 390)
    if spoil:
        (x if spoil == "input" else upstream)[0, 0, 2, 3] = torch.nan
    results, original = [], cpu.weight_gradient
    monkeypatch.setattr(
        cpu, "weight_gradient", lambda *a: results.append(original(*a)) or results[0]
    )
    (found,) = torch.autograd.grad(boxconv.boxlet_conv2d(x, weight), weight, upstream)
    (expected,) = torch.autograd.grad(F.conv2d(x, weight), weight, upstream)
    assert len(results) == 1 and (results[0] is None) == bool(spoil)
    torch.testing.assert_close(found, expected, atol=0.02, rtol=0, equal_nan=True)


@pytest.mark.parametrize("method", METHODS)
def test_results_repeat_at_any_number_of_threads(core_backend, method):
    call = as_call(scene(2, 2, 150, 170), torch.randn(5, 2, 5, 5), threshold=0.1)
    upstream, before, results = torch.randn(call.output_shape), torch.get_num_threads(), []
    try:
        for threads in (1, 2, 5):
            torch.set_num_threads(threads)
            results.append((run(call, method)[0], cpu.weight_gradient(call, upstream)))
    finally:
        torch.set_num_threads(before)
    for result in results[1:]:
        assert all(map(torch.equal, result, results[0]))


def core_arguments(**changes):
    arguments = {
        "input": torch.ones(1, 2, 8, 8),
        "weight": torch.ones(3, 2, 3, 3),
        "bias": torch.ones(3),
        "form": None,
        "output": torch.empty(1, 3, 6, 6),
        "geometry": (1, 1, 0, 0, 1, 1, 1),
        "threshold": 0.0,
        "max_size": 16,
        "method": "pixels",
        "input_order": 1,
        "kernel_order": 0,
        "tile": (8, 8),
        "tolerance": 1e-5,
    } | changes
    arguments["method"] = core.library.Method[arguments["method"]]
    return [core.share(v) if torch.is_tensor(v) else v for v in arguments.values()]


@pytest.mark.parametrize(
    "changes",
    [
        {"input": torch.ones(1, 3, 8, 8)},
        {"input": torch.ones(2, 2, 8, 8)},
        {"input": torch.ones(2, 8, 8)},
        {"input": torch.ones(1, 2, 8, 8, dtype=torch.float16)},
        {"weight": torch.ones(3, 2, 3, 3, dtype=torch.float64)},
        {"bias": torch.ones(2)},
        {"output": torch.empty(1, 2, 6, 6)},
        {"geometry": (0, 1, 0, 0, 1, 1, 1)},
        {"geometry": (1, 1, -1, 0, 1, 1, 1)},
        {"geometry": (1, 1, 0, 0, 2**40, 1, 1)},
        {"geometry": (2, 2, 0, 0, 1, 1, 1), "threshold": 1.0},
        {"threshold": float("nan")},
        {"max_size": 12},
        {"tile": (0, 8)},
        {"tile": (2**20, 2**20)},
        {"input_order": 3},
        {"method": "columns", "input_order": 2},
        {"method": "separable"},
        {"method": "sparse", "kernel_order": 1, "form": torch.ones(3, 2, 9, 9)},
    ],
    ids=lambda changes: "-".join(changes),
)
def test_the_core_checks_its_own_arguments(changes):
    assert core.library.convolve(core.isa, 1, *core_arguments())[1] == 108
    with pytest.raises(ValueError):
        core.library.convolve(core.isa, 1, *core_arguments(**changes))


@pytest.mark.parametrize(
    "values",
    [torch.ones(1, 5, 8, 8), torch.ones(8), torch.ones(1, 2, 1, 1), torch.ones(1, 2, 0, 8)],
)
def test_altered_boxlets_are_refused(core_backend, values):
    boxlets = boxconv.quantize(torch.rand(1, 2, 8, 8), 0.1)
    boxlets._values = values
    with pytest.raises(RuntimeError):
        core_backend(boxlets, torch.ones(3, 2, 3, 3))


def test_extreme_strides_and_padding(core_backend):
    x, weight = blocks(1, 1, 5, 6), torch.randn(2, 1, 2, 2)
    y = core_backend(x, weight, None, 2**30, 2**30, (1, 2**29))
    assert y.shape == (1, 2, 3, 2)
    torch.testing.assert_close(y[0, :, 1, 1], weight[:, 0, :, 0] @ x[0, 0, :2, 0])
    assert y.count_nonzero() == 2


def test_sizes_past_the_limit_are_refused_at_once():
    signal = torch.ones(1).expand(1, 1, 1, 2**31)
    with pytest.raises(RuntimeError, match=r"2\*\*31 - 1"):
        boxconv.boxlet_conv2d(signal, torch.ones(1, 1, 1, 1), stride=2**30, backend="cpu")


def test_a_failed_allocation_raises():
    huge = torch.ones(1).expand(1, 2**30, 4096, 4096)
    with pytest.raises(MemoryError):
        run(as_call(huge, huge), "pixels")
