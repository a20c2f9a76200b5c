"""The faults that users of running sums and FFTs report, on every boxlet backend."""

import pytest
import search
import torch
import torch.nn.functional as F
from contract import assert_contract, blocks, scene

import boxconv


def disc(size, radius):
    offsets = torch.arange(size) - size // 2
    return (offsets[:, None] ** 2 + offsets**2 <= radius**2).float()[None, None]


def assert_same_non_finite(y, expected):
    for kind in (torch.isnan, torch.isposinf, torch.isneginf):
        assert torch.equal(kind(y), kind(expected))
    torch.testing.assert_close(y, expected.float(), equal_nan=True, atol=1e-3, rtol=0)


@pytest.mark.parametrize(("outputs", "seed"), [(1, 0), (1, 1), (1, 2), (16, 3)])
@pytest.mark.parametrize("paper", [0.0, 0.3])
def test_graph_paper_that_is_half_inverted(backend, outputs, seed, paper):
    if backend.interpreted and seed in (1, 2):
        pytest.skip("the interpreter is slow")
    height, width = (30, 40) if backend.interpreted else (480 // min(outputs, 4), 640)
    r, c = torch.arange(height)[:, None], torch.arange(width)
    x = torch.where(((r % 5 == 0) | (c % 5 == 0)) ^ (c >= width // 2), 1, paper)[None, None]
    torch.manual_seed(seed)
    weight = torch.nn.Conv2d(1, outputs, 7).weight.detach()
    assert_contract(backend(x, weight), x, weight)


@pytest.mark.parametrize("marker", [1e7, 1e9, 1e20])
def test_a_hot_pixel_leaves_the_other_outputs_alone(backend, marker):
    x, weight = torch.ones(1, 1, 32, 32), torch.full((1, 1, 15, 15), 1 / 225)
    x[..., 0, 0] = marker
    y = backend(x, weight)
    assert_contract(y, x, weight)
    assert (y.flatten()[1:] - 1).abs().max() <= 1e-3


def test_dilation_is_where_the_convolution_is_positive(backend):
    mask, weight = F.pad(torch.ones(1, 1, 8, 8), (12,) * 4), disc(15, 7)
    y = backend(mask, weight / weight.sum(), padding=7)
    assert torch.equal(y > 0, F.conv2d(mask, weight, padding=7) > 0.5) and (y != 0).sum() == 408


@pytest.mark.parametrize("sigma", [3, 1.5])
def test_blurring_inside_a_mask(backend, sigma):
    mask = disc(40, 6) if backend.interpreted else disc(128, 30)
    line = torch.exp(-0.5 * (torch.arange(-12, 13) / sigma) ** 2)
    weight = (line.outer(line) / line.sum() ** 2)[None, None]
    blurred, share = (backend(x, weight, padding=12) for x in (0.7 * mask, mask))
    assert_contract(share, mask, weight, padding=12)
    reached = F.max_pool2d(mask, 25, 1, 12) > 0
    assert torch.equal(share > 0, reached)
    assert (blurred[reached] / share[reached] / 0.7 - 1).abs().max() <= 2e-3


def test_four_nans_in_flat_channels(backend):
    channels, size = (32, 128) if backend.name == "cpu" else (4, 40)
    x, weight = blocks(1, channels, size, size, side=32), torch.randn(channels, channels, 7, 7) / 9
    for i in range(4):
        x[0, i, size // 5 * (i + 1), size // 5 * (4 - i)] = torch.nan
    y = backend(x, weight, padding=3)
    assert y.isnan().sum() == 4 * 49 * channels
    assert_same_non_finite(y, F.conv2d(x, weight, padding=3))


@pytest.mark.parametrize("seed", range(6))
def test_a_short_search_finds_no_counterexample(backend, seed):
    rng = search.seeded(seed)
    triton, tallies = backend.name == "triton", []
    for _ in range(6 if backend.name == "cpu" else 1):
        dtype = torch.float64 if seed % 3 == 0 and not triton else torch.float32
        case = search.new_case(rng, dtype, 24 if triton else 64, [0] if triton else [0, 1])
        convolve = backend
        if backend.held_to == "windows":
            case, convolve = search.window_case(rng, dtype), search.any_window_tile(rng, tallies)
        elif backend.name == "cpu":
            by_samples = backend.held_to == "samples" and not case.options.get("degree")
            convolve = search.any_band_height(rng) if by_samples else search.any_method(rng)
        assert search.climb(rng, case, convolve, 0 if backend.interpreted else 4) <= 1
    assert backend.held_to != "windows" or search.share_by_impulses(tallies) > 0.05


@pytest.mark.parametrize("value", [torch.nan, torch.inf, -torch.inf])
@pytest.mark.parametrize("threshold", [0.0, 0.5])
def test_one_bad_pixel_spoils_49_outputs(backend, value, threshold):
    x, weight = blocks(1, 1, 30, 41, side=8), torch.randn(1, 1, 7, 7)
    x[0, 0, 12, 17] = value
    y = backend(x, weight, padding=3, threshold=threshold)
    assert (~y.isfinite()).sum() == 49
    q = boxconv.quantize(x, threshold).to_dense()
    assert_same_non_finite(y, F.conv2d(q.double(), weight.double(), padding=3))


@pytest.mark.parametrize("layer", [(2, 1, 1, 1), (1, 2, 3, 2), (3, 0, 2, 1)])
def test_bad_pixels_under_stride_dilation_and_groups(backend, layer):
    x, weight = blocks(1, 2, 21, 24), torch.randn(4, 2 // layer[3], 3, 4)
    x[0, 0, 6, 6], x[0, 1, 13, 9] = torch.nan, torch.inf
    assert_same_non_finite(
        backend(x, weight, None, *layer), F.conv2d(x.double(), weight.double(), None, *layer)
    )


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_a_bad_weight_acts_as_in_dense_convolution(backend, value):
    x, weight = blocks(1, 1, 14, 17).relu(), torch.randn(3, 1, 3, 3)
    weight[1, 0, 0, 2] = value
    expected = F.conv2d(x.double(), weight.double(), padding=1)
    assert_same_non_finite(backend(x, weight, padding=1), expected)


@pytest.mark.parametrize("scale", [1e-30, 1e30, 3e37])
def test_extreme_magnitudes(backend, scale):
    x, weight = blocks(1, 1, 20, 23) * scale, torch.randn(1, 1, 3, 3) / 10
    assert_contract(backend(x, weight), x, weight)


@pytest.mark.parametrize("mask", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_both_ends_of_the_range(full_backend, mask, dtype):
    """Powers of two scale the result exactly, so it is checked at the ordinary scale."""
    x, weight = blocks(1, 1, 20, 23, dtype=dtype), torch.randn(1, 1, 3, 3, dtype=dtype) / 100
    x = 0.7 * x.sign() if mask else x.mul(3).tanh()
    weight[..., 1, 1] = 0.9  # an output still fits, but not its impulses
    limits = torch.finfo(dtype)
    for end in limits.tiny * 2**12, 2 / limits.tiny:
        for of_x, of_weight in (end, 1), (1, end), (end**0.5, end**0.5):
            y = full_backend(x * of_x, weight * of_weight)
            assert_contract(y / end, x, weight)


def test_zeros_give_zeros_under_weights_of_any_size(backend):
    # At 2**59, a zero's own exponent would make Triton's unit infinite.
    weight = 2 ** torch.tensor([-126.0, 0, 59, 127]).view(-1, 1, 1, 1)
    assert not backend(torch.zeros(1, 1, 2, 2), weight).any()


@pytest.mark.parametrize("k", [3, 15])
def test_erosion_is_exact(backend, k):
    mask, ones = (blocks(1, 1, 70, 90, side=17) > -0.3).float(), torch.ones(1, 1, k, k)
    eroded = backend(mask, ones) == k * k
    assert eroded.any() and torch.equal(eroded, -F.max_pool2d(-mask, k, 1) == 1)


@pytest.mark.parametrize("kind", ["random", "binomial"])
def test_integers_give_exact_integers(backend, kind):
    x = (blocks(1, 1, 50, 60, side=3) * 60).round()
    row = torch.tensor([1.0, 6, 15, 20, 15, 6, 1])
    weight = torch.randint(-99, 99, (7, 7)).float() if kind == "random" else row.outer(row)
    expected = F.conv2d(x.double(), weight.double()[None, None])
    assert torch.equal(backend(x, weight[None, None]).double(), expected)


@pytest.mark.parametrize("outputs", [1, 16])
@pytest.mark.parametrize("layer", [(1, 4, 1), (2, 4, 1), (1, 8, 2)])
def test_a_blurred_mask_is_zero_far_away_and_never_negative(backend, outputs, layer):
    if backend.interpreted and outputs > 1:
        pytest.skip("the interpreter is slow, and Triton has one method for any number of outputs")
    size = 32 if backend.interpreted else 150
    mask, weight = disc(size, size // 5) * 0.7, torch.rand(outputs, 1, 9, 9) ** 12
    far = F.conv2d(mask, torch.ones_like(weight), None, *layer) == 0
    y = backend(mask, weight, None, *layer)
    assert far.any() and (y[far] == 0).all() and (y >= 0).all()
    bias = torch.randn(outputs)
    y = backend(mask, weight - 0.1, bias, *layer)
    assert torch.equal(y[far], bias[:, None, None].expand_as(y)[far])


def test_an_input_with_an_offset(backend):
    size = 70 if backend.interpreted else 400
    x, weight = scene(1, 1, size, size) + 1e4, torch.randn(1, 1, 5, 5)
    assert_contract(backend(x, weight, threshold=0.1), x, weight, threshold=0.1)
    assert (boxconv.quantize(x, 0.1).to_dense() - x).abs().max() <= 0.1**0.5


def test_the_last_corner_of_a_huge_image(backend):
    if backend.interpreted:
        pytest.skip("the interpreter would take an hour")
    size = 8192 if backend.held_to == "tiles" or backend.name == "triton" else 1024
    x, weight = blocks(1, 1, size, size, side=12), torch.rand(1, 1, 3, 3)
    assert_contract(backend(x, weight)[..., -190:, -190:], x[..., -192:, -192:], weight)


@pytest.mark.parametrize("change", ["fused optimizer", "data"])
def test_changed_weights_are_used_at_the_next_call(backend, change):
    layer = boxconv.BoxletConv2d(1, 2, 3, backend=backend.name, device=backend.device)
    x = blocks(1, 1, 12, 13).to(backend.device)
    layer(x).sum().backward()
    if change == "data":
        layer.weight.data.mul_(-2)
    else:
        torch.optim.AdamW(layer.parameters(), lr=0.5, fused=True).step()
    assert_contract(layer(x), x, layer.weight, layer.bias)


def test_results_repeat_bit_for_bit(backend):
    if backend.interpreted:
        pytest.skip("the interpreter has one thread")
    x, weight = scene(3, 2, 200, 200), torch.randn(4, 2, 5, 5)
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(backend(x, weight, threshold=0.1))
    finally:
        torch.set_num_threads(before)
    assert torch.equal(*results)
