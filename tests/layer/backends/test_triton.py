"""What only the Triton backend needs. It also runs the contract's and the numerics' tests."""

import copy

import pytest
import torch
import torch.nn.functional as F
from contract import Backend, assert_contract, blocks, scene

import boxconv

pytest.importorskip("triton")
TRITON = Backend("triton")


@pytest.fixture
def redone(monkeypatch):
    """Per call, the outputs left to the plain sum, which would hide a fault of the four steps."""
    from boxconv.kernels.gpu.redo import redo_kernel

    marks, run = [], redo_kernel.run

    def spy(*arguments, **keywords):
        marks.append(arguments[redo_kernel.arg_names.index("result")].isnan().cpu())
        return run(*arguments, **keywords)

    monkeypatch.setattr(redo_kernel, "run", spy)
    return marks


@pytest.mark.parametrize(
    ("shape", "weight", "layer"),
    [
        ((1, 2, 19, 15), (10, 1, 3, 4), {"groups": 2}),
        ((1, 1, 35, 20), (1, 1, 17, 35), {"padding": (8, 9)}),
        ((1, 1, 1, 80), (1, 1, 1, 70), {}),
        ((1, 3, 2, 300), (2, 3, 1, 9), {"padding": (0, 4)}),
        ((2, 1, 40, 21), (1, 1, 3, 2), {"stride": (2, 3), "dilation": (3, 2), "padding": 1}),
    ],
)
def test_flat_inputs_take_the_four_steps_in_real_tiles(redone, shape, weight, layer):
    x, weight = blocks(*shape, side=13), torch.randn(weight)
    assert_contract(TRITON(x, weight, **layer), x, weight, **layer)
    assert not redone[0].any()


def test_only_the_outputs_that_see_a_nan_are_redone(redone):
    x, weight = torch.ones(1, 2, 12, 20), torch.randn(2, 2, 3, 3)
    x[0, 1, 5, 16] = torch.inf
    y = TRITON(x, weight)
    assert redone[0].sum() == 2 * 9 and torch.equal(redone[0], y.isinf())


def test_a_blurs_tail_is_redone_as_a_thin_band(redone, large_blocks):
    x, row = torch.zeros(1, 1, 8, 60), torch.exp(-(torch.arange(-15.0, 16) ** 2) / 8)
    x[..., :10] = 0.7
    weight = row.expand(1, 1, 3, -1)
    y, exact = TRITON(x, weight), F.conv2d(x.double(), weight.double())
    torch.testing.assert_close(y.double(), exact, rtol=1e-3, atol=0)
    assert redone[0].any() and not redone[0][(exact == 0) | (exact > 1e-3)].any()


@pytest.mark.parametrize("weights", [torch.rand, torch.randn])
def test_an_outlier_costs_only_its_own_tile(redone, large_blocks, weights):
    x, weight = blocks(1, 1, 8, 70).abs() + 1, weights(1, 1, 3, 3)
    x[..., 0, 0] = 1e20
    y, exact = TRITON(x, weight), F.conv2d(x.double(), weight.double())
    torch.testing.assert_close(y.double(), exact, rtol=1e-5, atol=1e-5)
    assert redone[0][..., 1:, :16].all() and not redone[0][..., 32:].any()


def test_a_tile_with_more_impulses_than_its_list_holds_is_summed_directly(redone, large_blocks):
    x, weight = torch.ones(1, 1, 34, 66), torch.randn(1, 1, 3, 3)
    x[..., :34] += torch.rand(34, 34)
    assert_contract(TRITON(x, weight), x, weight)
    assert redone[0][..., :32].all() and not redone[0][..., 48:].any()


@pytest.mark.parametrize("capacity", [3, 4])
def test_a_list_is_filled_to_its_end_and_no_further(redone, monkeypatch, capacity):
    from boxconv.kernels.gpu.differentiate import differentiate_kernel as kernel

    place, run = kernel.arg_names.index("impulses"), kernel.run
    room = torch.full((capacity + 1, 2), -1, dtype=torch.int32, device=TRITON.device)

    def with_room_to_spare(*arguments, **keywords):
        run(*arguments[:place], room, *arguments[place + 1 :], **keywords)
        arguments[place].copy_(room[:-1])

    monkeypatch.setattr(kernel, "run", with_room_to_spare)
    monkeypatch.setattr("boxconv.kernels.gpu.convolve._capacity", lambda *_: capacity)
    x, weight = F.pad(torch.ones(1, 1, 2, 2), (1, 1, 1, 1)), torch.randn(1, 1, 3, 3)
    assert_contract(TRITON(x, weight), x, weight)
    assert (room[-1] == -1).all() and redone[0].any() == (capacity < 4)


def test_pixels_far_below_a_unit_are_noticed_in_any_block_and_group(redone):
    x, weight = torch.zeros(1, 4, 5, 6), torch.rand(2, 2, 3, 3)
    x[0, 2] = 1e-30
    x[0, 2, 0, 0] = 1e30
    bias = torch.tensor([1e-30, 3e-30])
    assert_contract(TRITON(x, weight, bias, groups=2), x, weight, bias, groups=2)
    assert redone[0][0, 1].any() and not redone[0][0, 0].any()


def test_a_filter_with_too_many_rounded_weights_is_summed_directly(redone, large_blocks):
    """Each tiny weight is rounded up by nearly a unit, and together they would break the bound."""
    x, weight = torch.ones(1, 512, 32, 32), torch.full((1, 512, 32, 32), 1e-20)
    weight[0, 0, 0, 0] = -1
    assert TRITON(x, weight, stride=1024).item() == -1 and redone[0].all()


def test_deterministic_mode_is_served(large_blocks):
    x, weight = scene(1, 1, 12, 12), torch.randn(1, 1, 3, 3)
    torch.use_deterministic_algorithms(True)
    try:
        y = TRITON(x, weight)
    finally:
        torch.use_deterministic_algorithms(False)
    assert torch.equal(y, TRITON(x, weight))


def test_lenet_trains_as_on_the_reference(large_blocks):
    from digits import bundled_digits
    from lenet import Design

    data, trained = bundled_digits()[0].to(TRITON.device), []
    for name in ("triton", "reference"):
        model = Design((6, 16), name, (0.154, 0.154)).build().to(TRITON.device)
        start, optimizer = copy.deepcopy(model), torch.optim.SGD(model.parameters(), 0.1)
        images, labels = data.select(slice(1))
        F.cross_entropy(model(images), labels).backward()
        optimizer.step()
        trained.append(model.state_dict())
    assert (model.conv1.weight - start.conv1.weight).abs().max() > 1e-4
    torch.testing.assert_close(*trained, atol=1e-6, rtol=0)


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
