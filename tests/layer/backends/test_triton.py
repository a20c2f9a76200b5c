"""What only the Triton backend needs. It also runs the contract's and the numerics' tests."""

import pytest
import torch
import torch.nn.functional as F
from boxconv.kernels.gpu.layer import Tuning
from contract import Backend, as_call, assert_contract, blocks, random_case, scene
from pretend_gpu import change_setting, hold_triton_to, on_each_launch, watch_plain_sums

import boxconv
from boxconv.layer import backends
from boxconv.layer.backends import gpu

pytest.importorskip("triton")
TRITON = Backend("triton")
# The interpreter's numpy warns of NaN and Inf.
pytestmark = pytest.mark.filterwarnings("ignore:invalid value", "ignore:Using padding='same'")

# Each has more than one tile, block or step of something, at the sizes that a GPU gets.
REAL_TILES = [
    ((1, 2, 19, 15), (10, 1, 3, 4), {"groups": 2}),
    ((1, 1, 19, 20), (1, 1, 17, 35), {"padding": (0, 9)}),
    ((1, 1, 1, 80), (1, 1, 1, 70), {}),
    ((1, 3, 2, 300), (2, 3, 1, 9), {"padding": (0, 4)}),
    ((2, 1, 40, 21), (1, 1, 3, 2), {"stride": (2, 3), "dilation": (3, 2), "padding": 1}),
    ((1, 5, 6, 18), (19, 5, 5, 2), {"padding": (1, 0)}),
]


@pytest.fixture
def plain(monkeypatch):
    """Per call, the outputs left to the plain sum, which would hide a fault of the four steps."""
    return watch_plain_sums(monkeypatch)


def by_impulses(x, weight, bias=None, **options):
    tensors = (None if t is None else t.to(TRITON.device) for t in (x, weight, bias))
    return gpu.convolve(as_call(*tensors, **options), direct_where_cheaper=False).cpu()


def assert_same_values(y, expected):
    torch.testing.assert_close(y.double(), expected, atol=1e-4, rtol=0, equal_nan=True)


@pytest.mark.parametrize(("shape", "weight", "layer"), REAL_TILES)
def test_the_four_steps_in_real_tiles(plain, shape, weight, layer):
    x, weight = blocks(*shape, side=13), torch.randn(weight)
    assert_contract(by_impulses(x, weight, **layer), x, weight, **layer)
    assert not plain[0].any()


@pytest.mark.parametrize(("shape", "weight", "layer"), REAL_TILES)
def test_the_plain_sum_in_real_tiles(request, shape, weight, layer):
    hold_triton_to(request, "direct")
    # Without their integrated weights, only tiles that take the plain sum can be right.
    on_each_launch(request.getfixturevalue("monkeypatch"), _zeroing_the_tables)
    x, weight, bias = torch.randn(shape), torch.randn(weight), torch.randn(weight[0])
    x.view(-1)[x.numel() // 2] = torch.inf
    expected = F.conv2d(x.double(), weight.double(), bias.double(), **layer)
    assert_same_values(TRITON(x, weight, bias, **layer), expected)


def _zeroing_the_tables(launch, run):
    if launch.name == "integrate":
        launch.arguments["tables"].zero_()
    else:
        run()


@pytest.mark.parametrize("seed", range(40, 44))
def test_the_plain_sum_on_random_layers(request, large_blocks, seed):
    hold_triton_to(request, "direct")
    x, weight, bias, options = random_case(seed, small=True)
    assert_contract(TRITON(x, weight, bias, **options), x, weight, bias, **options)


@pytest.mark.parametrize("inputs", [100, 200])
def test_the_plain_sum_does_not_drift(request, inputs):
    """Each small product is under half an ulp of the first, so a single chain would lose them."""
    hold_triton_to(request, "direct")
    change_setting(request, "layer.tuning_for", lambda *_: Tuning((1, 2), 1, weights=2**12))
    x, weight = torch.ones(1, inputs, 1, 3), torch.full((1, inputs, 1, 2), 0.99 * 2**-24)
    x[0, 0, 0, 2], weight[0, 0, 0, 0] = 2, 1
    assert gpu.layer_for(weight.shape, as_call(x, weight).geometry, False).direct.in_float64 == (
        inputs > 158
    )
    assert_contract(TRITON(x, weight), x, weight)


def test_rough_tiles_take_the_plain_sum_only_where_asked(plain, large_blocks):
    x, weight = torch.ones(1, 1, 20, 100), torch.randn(1, 1, 5, 5)
    x[..., :30] += torch.rand(20, 30)
    x[..., 10:, 80:] = 3
    for y in TRITON(x, weight), by_impulses(x, weight):
        assert_contract(y, x, weight)
    assert plain[0][..., :32].all() and not plain[0][..., 32:].any() and not plain[1].any()


def test_a_flat_tile_has_nothing_listed(monkeypatch, plain):
    counts = []

    def note_counts(launch, run):
        run()
        if launch.name == "differentiate":
            counts.append(launch.arguments["records"][:, 0].view(3, 3).cpu())

    on_each_launch(monkeypatch, note_counts)
    x = torch.tensor([0.3, 0, -7]).view(1, 3, 1, 1).expand(1, 3, 12, 48)
    weight = torch.randn(16, 3, 5, 17)
    assert_contract(TRITON(x, weight), x, weight)
    # The last of four tiles reads the blocks that do not touch the image's top or left edge.
    assert counts[0][0, 0] > 0 and not counts[0][1:, 1:].any() and not plain[0].any()


@pytest.mark.parametrize(
    ("shape", "value"),
    [((1, 2, 12, 40), torch.inf), ((1, 2, 1, 600), torch.nan), ((1, 2, 2, 200), torch.inf)],
)
def test_nan_and_inf_cost_no_plain_sum(plain, shape, value):
    """The last two have the tiles of a signal."""
    x = blocks(*shape, side=32)
    weight = torch.randn(2, 2, 3 if shape[2] > 3 else 1, 9)
    x[0, 0, 0, 0] = x[0, 1, -1, shape[3] // 2] = value
    x[0, 1, :3, -4:] = -value
    y, expected = TRITON(x, weight), F.conv2d(x.double(), weight.double())
    assert_same_values(y, expected)
    assert y.isfinite().any() and torch.equal(plain[0], ~y.isfinite())


@pytest.mark.parametrize(("way", "threshold"), [("impulses", 0.0), ("direct", 0.1)])
def test_a_signals_nans_reach_their_outputs(request, way, threshold):
    hold_triton_to(request, way)
    x, weight = blocks(2, 1, 1, 520, side=50)[:, :, 0], torch.randn(1, 1, 31)
    x[0, 0, [0, 255, 256]] = x[1, 0, [300, 519]] = torch.nan
    operands = (t.to(TRITON.device) for t in (x, weight))
    y = boxconv.boxlet_conv1d(*operands, padding=15, threshold=threshold, backend="triton").cpu()
    q = boxconv.quantize(x[:, :, None], threshold).to_dense()[:, :, 0]
    assert_same_values(y, F.conv1d(q.double(), weight.double(), padding=15))
    assert y.isnan().sum() == 16 + 32 + 31 + 16


@pytest.mark.parametrize(
    ("backend", "is_flat", "method"),
    [("triton", True, "impulses"), ("triton", False, "plain sum"), ("impulses", False, "impulses")],
)
def test_explain_names_the_method_that_the_tiles_take(plain, monkeypatch, backend, is_flat, method):
    monkeypatch.setattr(backends, "runner_of", lambda *_: "triton")  # for CPU tensors too
    x = blocks(1, 1, 12, 16, side=10) if is_flat else 1 + torch.rand(1, 1, 12, 16)
    operands = x.to(TRITON.device), torch.randn(1, 1, 9, 9, device=TRITON.device)
    assert boxconv.explain(*operands, backend=backend).method == method
    boxconv.boxlet_conv2d(*operands, backend=backend)
    assert plain[0].all() if method == "plain sum" else not plain[0].any()


def test_only_tiles_in_a_blurs_tail_take_the_plain_sum(plain, large_blocks):
    x, row = torch.zeros(1, 1, 8, 190), torch.exp(-(torch.arange(-15.0, 16) ** 2) / 8)
    x[..., :80] = 0.7
    weight = row.expand(1, 1, 3, -1)
    y, exact = by_impulses(x, weight), F.conv2d(x.double(), weight.double())
    torch.testing.assert_close(y.double(), exact, rtol=1e-3, atol=0)
    assert plain[0][0, 0].all(0)[::32].tolist() == [False, False, True, False, False]


def test_a_flat_tile_in_a_filters_tail_takes_the_plain_sum(plain, large_blocks):
    x, weight = torch.zeros(1, 2, 65, 65), torch.full((1, 2, 2, 2), 1e-12)
    x[0, 1], weight[0, 0] = 1, 1
    assert_contract(by_impulses(x, weight), x, weight)
    assert plain[0].all()


@pytest.mark.parametrize("weights", [torch.rand, torch.randn])
@pytest.mark.parametrize("place", [0, 5])
def test_an_outlier_costs_only_its_own_tile(plain, large_blocks, weights, place):
    x, weight = blocks(1, 1, 8, 70).abs() + 1, weights(1, 1, 3, 3)
    x[..., place, place] = 1e20
    y, exact = by_impulses(x, weight), F.conv2d(x.double(), weight.double())
    torch.testing.assert_close(y.double(), exact, rtol=1e-5, atol=1e-5)
    assert plain[0][..., :32].all() and not plain[0][..., 32:].any()


@pytest.mark.parametrize("capacity", [3, 4])
def test_a_list_is_filled_to_its_end_and_no_further(request, monkeypatch, plain, capacity):
    def with_room_to_spare(launch, run):
        if launch.name != "differentiate":
            return run()
        records = launch.arguments["records"]
        room = torch.full_like(records, -1).repeat(1, 2).view(-1)
        run(records=room)
        records.copy_(room[: records.numel()].view_as(records))
        listed = [-1] * 3 if capacity < 4 else [33, 35, 97, 99]
        assert sorted(records[0, 4:].tolist()) == listed and records[1, 0] == 0
        assert (room[records.numel() :] == -1).all()

    change_setting(request, "costs.break_even", lambda _: capacity)
    on_each_launch(monkeypatch, with_room_to_spare)
    x, weight = F.pad(torch.ones(1, 1, 2, 2), (1, 1, 1, 1)), torch.randn(1, 1, 3, 3)
    assert_contract(TRITON(x, weight), x, weight)
    assert plain[0].any() == (capacity < 4)


def test_pixels_far_below_a_unit_are_noticed_in_any_input_and_group(plain):
    x, weight = torch.zeros(1, 4, 5, 6), torch.rand(2, 2, 3, 3)
    x[0, 2] = 1e-30
    x[0, 3, 0, 0] = 1e30
    bias = torch.tensor([1e-30, 3e-30])
    assert_contract(by_impulses(x, weight, bias, groups=2), x, weight, bias, groups=2)
    assert plain[0][0, 1].all() and not plain[0][0, 0].any()


@pytest.mark.parametrize("inputs", [31, 64])
def test_a_filter_that_rounds_too_much_is_summed_directly(plain, large_blocks, inputs):
    """Each tiny weight is rounded up by nearly a unit, and too many would break the bound."""
    if TRITON.interpreted and inputs > 31:
        pytest.skip("the interpreter is slow")
    x, weight = torch.ones(1, inputs, 16, 16), torch.full((1, inputs, 16, 16), 1e-20)
    weight[0, 0, 0, 0] = -1
    assert_contract(by_impulses(x, weight, stride=1024), x, weight, stride=1024)
    assert plain[0].all() == (inputs > 31)


@pytest.mark.parametrize(("tiny", "unfit"), [(2**13 - 1, 0), (2**13 + 1, 1)])
def test_a_filters_rounding_is_added_up(monkeypatch, large_blocks, tiny, unfit):
    from boxconv.kernels.gpu.integrate import UNFIT

    tables = []

    def only_integrate(launch, run):
        if launch.name == "integrate":
            run()
            tables.append(launch.arguments["tables"])

    on_each_launch(monkeypatch, only_integrate)
    weight = torch.zeros(1, 64, 16, 16)
    weight.view(-1)[:tiny], weight[0, -1, -1, -1] = 1e-20, -1
    by_impulses(torch.ones(1, 64, 16, 16), weight, stride=1024)
    assert tables[0][UNFIT.value] == unfit


def test_a_window_of_more_blocks_and_inputs_than_are_read_at_once(request, plain):
    tuning = Tuning((2, 4), 2, rows=2, pixels=64, weights=16, entries=4, impulses=2)
    change_setting(request, "layer.tuning_for", lambda *_: tuning)
    x, weight = blocks(1, 5, 8, 10, side=6), torch.randn(2, 5, 7, 9)
    x = x.contiguous(memory_format=torch.channels_last)
    assert_contract(by_impulses(x, weight), x, weight)
    assert not plain[0].any()


def test_deterministic_mode_is_served(large_blocks):
    x, weight = scene(1, 1, 12, 12), torch.randn(1, 1, 3, 3)
    torch.use_deterministic_algorithms(True)
    try:
        y = TRITON(x, weight)
    finally:
        torch.use_deterministic_algorithms(False)
    assert torch.equal(y, TRITON(x, weight))


@pytest.mark.parametrize(
    "options",
    [
        {"degree": 1},
        {"partition": "greedy"},
        {"kernel_threshold": 0.5},
        {"max_size": 128, "threshold": 1.0},
    ],
)
def test_what_triton_lacks_is_said(options):
    with pytest.raises(NotImplementedError, match=next(iter(options))):
        TRITON(torch.ones(1, 1, 8, 8), torch.ones(1, 1, 3, 3), **options)


def test_cpu_tensors_need_the_interpreter(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(RuntimeError, match="TRITON_INTERPRET=1"):
        boxconv.boxlet_conv2d(torch.ones(1, 1, 8, 8), torch.ones(1, 1, 3, 3), backend="triton")
