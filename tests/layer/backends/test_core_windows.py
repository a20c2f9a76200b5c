"""The core's impulses by windows, on small maps with many channels."""

import random

import pytest
import torch
import torch.nn.functional as F
from contract import as_call, assert_contract, blocks, quantized, run_core, scene

from boxconv import core
from boxconv.layer.backends import cpu
from boxconv.layer.reference import quantize as reference

pytestmark = pytest.mark.filterwarnings("ignore:Using padding='same'")


def feature_case(seed):
    """Channels lie on both sides of a vector, a block of sums and a chunk of a pass."""
    pick, dtype = random.Random(seed).choice, [torch.float32, torch.float64][seed % 4 == 0]
    torch.manual_seed(seed)
    groups, inputs = pick([1, 1, 2]), pick([1, 7, 8, 9, 20, 33, 50])
    outputs, kernel = pick([1, 8, 17, 24, 33, 50, 64, 65, 130]), (pick([1, 2, 5]), pick([1, 3, 5]))
    stride, dilation = ((pick([1, 1, 2, 3]), pick([1, 1, 2, 3])) for _ in range(2))
    padding = pick([0, (1, 2), (6, 3), "same"])
    stride = 1 if padding == "same" else stride
    size = [(k - 1) * d + pick([1, 4, 9, 14]) for k, d in zip(kernel, dilation, strict=True)]
    x = scene(pick([1, 3]), groups * inputs, *size, dtype=dtype).relu()
    x = x.contiguous(memory_format=pick([torch.contiguous_format, torch.channels_last]))
    weight = torch.randn(groups * outputs, inputs, *kernel, dtype=dtype)
    options = {"stride": stride, "padding": padding, "dilation": dilation, "groups": groups}
    options |= {"threshold": pick([0.0, 0.3, 5.0]), "max_size": pick([2, 16, 16])}
    return x, weight, pick([None, torch.randn(len(weight), dtype=dtype)]), options


@pytest.mark.parametrize("seed", range(40))
def test_any_geometry_at_any_tile_size(windows_backend, seed):
    x, weight, bias, options = feature_case(seed)
    call = as_call(x, weight, bias, **options)
    y, tally = run_core(call, "windows")
    assert_contract(y, x, weight, bias, **options)
    assert tally.boxlet_outputs + tally.direct_outputs == y.numel()
    assert tally.boxlet_outputs > 0.9 * y.numel()
    for tile in (1, 1), (3, 7):
        assert_contract(run_core(call, "windows", tile)[0], x, weight, bias, **options)


@pytest.mark.parametrize("size", [(1, 9), (14, 14), (13, 19), (17, 32)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_quantizing_on_the_way_gives_the_references_boxes(windows_backend, size, dtype):
    """Stride 3 leaves the last pixels out of every window, though not out of their boxes."""
    x, copying = scene(2, 11, *size, dtype=dtype), torch.eye(11, dtype=dtype)[..., None, None]
    for threshold in 0.05, 1.0, 20.0:
        expected = quantized_by_reference(x, threshold)
        assert not torch.equal(expected, x) and torch.equal(quantized(x, threshold, {}), expected)
        for stride in 1, 3:
            call = as_call(x, copying, stride=stride, threshold=threshold)
            assert torch.equal(run_core(call, "windows")[0], expected[..., ::stride, ::stride])


def quantized_by_reference(x, threshold):
    return reference.quantize(x, threshold, 0, "recursive", 16)[0]


def test_work_follows_the_impulses(windows_backend):
    x, weight = torch.zeros(1, 20, 14, 14), torch.randn(50, 20, 5, 5)
    assert run_core(as_call(x, weight), "windows")[1] == cpu.Tally(0, 5000, 0)
    x[0, 3, 6:8, 5:8] = 1  # 4 corners, 6 and 4 pixels at its edges, and 6 inside
    assert run_core(as_call(x, weight), "windows")[1] == cpu.Tally(20, 5000, 0)


@pytest.mark.parametrize("value", [torch.nan, -torch.inf, 1e30])
def test_only_the_outputs_that_see_an_outlier_are_plain_sums(windows_backend, value):
    x, weight = blocks(2, 20, 14, 14), torch.randn(9, 20, 3, 3)
    x[1, 17, 6, 7] = value
    y, tally = run_core(as_call(x, weight), "windows")
    torch.testing.assert_close(y, F.conv2d(x, weight), equal_nan=True, rtol=1e-5, atol=1e-4)
    assert tally.direct_outputs == 9 * 9


def test_impulses_that_cancel_too_much_give_way_to_the_plain_sum(windows_backend):
    """A chessboard has the largest impulses, and taps of one sign the largest cumulative sums."""
    x, weight = torch.full((1, 20, 7, 42), 0.7), torch.rand(3, 1, 7, 7).expand(-1, 20, -1, -1)
    x[..., :21] *= (-1) ** (torch.arange(7)[:, None] + torch.arange(21))
    y, tally = run_core(as_call(x, weight), "windows")
    assert_contract(y, x, weight)
    assert tally.direct_outputs >= 3 * 15 and tally.boxlet_outputs >= 3 * 15


def test_a_tap_that_its_cumulative_sum_rounds_away_still_counts(windows_backend):
    x, weight = torch.zeros(1, 2, 9, 9), torch.ones(4, 2, 3, 3)
    x[0, 1, 4, 4], weight[2, 1, 2, 2] = 0.3, 1e-9
    y, tally = run_core(as_call(x, weight), "windows")
    assert_contract(y, x, weight)
    assert tally.direct_outputs == 4 and y[0, 2, 2, 2] > 0


def test_a_faint_pixel_whose_square_underflows_still_counts(windows_backend):
    x, weight = torch.zeros(1, 1, 3, 9), torch.ones(1, 1, 3, 3)
    x[0, 0, 0, 0], x[0, 0, 2, 8], weight[0, 0, 2, 2] = 1, 1e-25, 1e-9
    assert_contract(windows_backend(x, weight), x, weight)


def test_whole_numbers_stay_exact_where_partial_sums_would_not(windows_backend):
    x = torch.randint(-60000, 60000, (1, 1, 30, 30)).float()
    weight = torch.randint(1, 30, (1, 1, 5, 5)).float()
    assert torch.equal(windows_backend(x, weight).double(), F.conv2d(x.double(), weight.double()))


@pytest.mark.parametrize("scale", [1e-12, 65535, 1e12])
def test_the_inputs_scale_sends_nothing_to_the_plain_sum(windows_backend, scale):
    x, weight = scene(2, 20, 12, 12) * scale, torch.randn(50, 20, 5, 5)
    y, tally = run_core(as_call(x, weight), "windows")
    assert_contract(y, x, weight)
    assert tally.direct_outputs == 0


def test_a_sample_is_the_same_in_any_batch_and_on_any_threads(windows_backend):
    x, weight = scene(9, 20, 12, 12), torch.randn(50, 20, 5, 5)
    alone = torch.cat([windows_backend(sample, weight, threshold=1) for sample in x.split(1)])
    before = torch.get_num_threads()
    try:
        torch.set_num_threads(3)
        assert torch.equal(windows_backend(x, weight, threshold=1), alone)
    finally:
        torch.set_num_threads(before)


def core_arguments(**changes):
    arguments = {
        "input": torch.ones(1, 2, 8, 8),
        "weight": torch.ones(3, 2, 3, 3),
        "bias": torch.ones(3),
        "output": torch.empty(1, 3, 6, 6),
        "geometry": (1, 1, 0, 0, 1, 1, 1),
        "threshold": 1.0,
        "max_size": 16,
        "tile": (6, 6),
        "tolerance": 1e-5,
    } | changes
    return [core.share(v) if torch.is_tensor(v) else v for v in arguments.values()]


@pytest.mark.parametrize(
    "changes",
    [
        {"weight": torch.ones(3, 2, 3, 17)},
        {"input": torch.ones(1, 700, 8, 8), "weight": torch.ones(3, 700, 3, 3)},
        {"input": torch.ones(1, 2, 8, 800)},
        {"bias": torch.ones(2)},
        {"tile": (5, 6)},
        {"tile": (2**14, 2**14)},
        {"geometry": (1, 1, 0, 0, 2, 1, 1)},
        {"geometry": (2**30, 1, 0, 0, 1, 1, 1)},
    ],
    ids=lambda changes: "-".join(changes),
)
def test_the_core_checks_its_own_arguments(changes):
    assert core.library.convolve_windows(core.isa, 1, *core_arguments())[1] == 108
    with pytest.raises(ValueError):
        core.library.convolve_windows(core.isa, 1, *core_arguments(**changes))
