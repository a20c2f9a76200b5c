"""The partitions and fits, against oracles that share no code with them."""

import itertools
import pickle

import numpy as np
import pytest
import torch
from contract import blocks, scene

import boxconv
from boxconv.layer import backends
from boxconv.layer.reference import quantize as reference

KINDS = list(itertools.product([0, 1], ["recursive", "greedy"]))


def fit(box, degree):
    y, x = (grid.ravel() for grid in np.indices(box.shape))
    basis = np.stack([x * 0 + 1, x, y, x * y][: 4 if degree else 1], 1).astype(float)
    fitted = (basis @ np.linalg.lstsq(basis, box.ravel(), rcond=None)[0]).reshape(box.shape)
    return fitted, ((fitted - box) ** 2).sum()


def recursive_boxes(image, threshold, degree, max_size):
    def split(top, left, size):
        box = image[top : top + size, left : left + size]
        if box.size and (size == 1 or fit(box, degree)[1] <= threshold):
            yield top, left, *box.shape
        elif box.size:
            for dy, dx in itertools.product((0, size // 2), repeat=2):
                yield from split(top + dy, left + dx, size // 2)

    roots = itertools.product(*(range(0, side, max_size) for side in image.shape))
    return sorted(box for root in roots for box in split(*root, max_size))


def greedy_boxes(image, threshold, degree, max_size):
    free, boxes = np.ones(image.shape, bool), []
    for top, left in np.ndindex(image.shape):
        if free[top, left]:
            sizes = itertools.product(range(1, max_size + 1), repeat=2)
            for h, w in sorted(sizes, key=lambda size: (-size[0] * size[1], size[0])):
                box = np.s_[top : top + h, left : left + w]
                if free[box].sum() == h * w and fit(image[box], degree)[1] <= threshold:
                    free[box] = False
                    boxes.append((top, left, h, w))
                    break
    return boxes


@pytest.mark.parametrize(("degree", "partition"), KINDS)
@pytest.mark.parametrize("size", [(1, 37), (19, 1), (16, 16), (21, 34)])
@pytest.mark.parametrize("threshold", [0.0021, 0.4])
def test_boxes_and_values_match_the_definition(degree, partition, size, threshold):
    x = scene(*size, dtype=torch.float64)
    boxlets = boxconv.quantize(x, threshold, degree=degree, partition=partition, max_size=8)
    oracle = greedy_boxes if partition == "greedy" else recursive_boxes
    boxes, expected = oracle(x.numpy(), threshold, degree, 8), np.empty(size)
    assert list(map(tuple, boxlets.boxes().tolist())) == boxes
    assert boxlets.num_boxlets == len(boxes)
    for top, left, h, w in boxes:
        box = np.s_[top : top + h, left : left + w]
        expected[box] = fit(x.numpy()[box], degree)[0]
    np.testing.assert_allclose(boxlets.to_dense(), expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("size", [(1, 70), (14, 14), (33, 47), (70, 5), (35, 600)])
@pytest.mark.parametrize("max_size", [1, 4, 16, 64])
def test_backends_agree_bit_for_bit(backend, size, max_size):
    once_each = [((14, 14), 1), ((1, 70), 4), ((70, 5), 16), ((33, 47), 64)]
    if backend.interpreted and (size, max_size) not in once_each:
        pytest.skip("the interpreter is slow")
    # Few levels and a round threshold put many boxes' errors within rounding of it.
    x = (scene(2, 3, *size) * 3).round() / 10
    x[0, 0, 0, 0], x[1, 1, -1, -1] = torch.nan, torch.inf
    for source in (x, x.contiguous(memory_format=torch.channels_last)):
        found = backends.quantize(
            source.to(backend.device), 0.03, 0, "recursive", max_size, backend.name
        )
        expected = reference.quantize(x, 0.03, 0, "recursive", max_size)[0]
        torch.testing.assert_close(found.cpu(), expected, atol=0, rtol=0, equal_nan=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_clipped_box_splits_at_its_own_error(core_backend, dtype):
    for size in itertools.product(range(2, 17), repeat=2):
        x = torch.rand(1, 1, *size, dtype=dtype)
        error = fit(x[0, 0].double().numpy(), 0)[1]
        whole, split = (
            backends.quantize(x, error * factor, 0, "recursive", 16, "cpu")
            for factor in (1.0001, 0.9999)
        )
        assert whole.unique().numel() == 1 < split.unique().numel(), size


@pytest.mark.parametrize(("degree", "partition"), KINDS[1:])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("threshold", [0.0, 0.03])
def test_core_and_reference_agree_on_the_other_partitions(degree, partition, dtype, threshold):
    x = (scene(1, 2, 19, 27, dtype=dtype) * 3).round() / 10
    x[0, 0, 4, 5], x[0, 1, 9, 9] = torch.nan, torch.inf
    settings = threshold, degree, partition, 8
    values, sizes = reference.quantize(x, *settings)
    found = backends.quantize(x, *settings, "cpu")
    torch.testing.assert_close(found, values, atol=0, rtol=0, equal_nan=True)
    assert torch.equal(backends.box_sizes(x, *settings), sizes)
    assert torch.equal(found.isfinite(), x.isfinite())


@pytest.mark.parametrize(("degree", "partition"), KINDS)
def test_impulses_are_at_corners_and_integrate_back(degree, partition):
    boxlets = boxconv.quantize(scene(40, 50), 0.3, degree=degree, partition=partition)
    where, values = boxlets.impulses()
    assert len(values) == boxlets.num_impulses
    corners = {
        (top + dy + i, left + dx + j)
        for top, left, h, w in boxlets.boxes().tolist()
        for dy, dx, i, j in itertools.product((0, h), (0, w), range(degree + 1), range(degree + 1))
    }
    assert set(map(tuple, where.tolist())) <= corners
    plane = torch.zeros(42, 52, dtype=torch.float64).index_put_(tuple(where.T), values)
    for _ in range(degree + 1):
        plane = plane.cumsum(0).cumsum(1)
    torch.testing.assert_close(plane[:40, :50].float(), boxlets.to_dense())


def test_a_box_whose_error_equals_the_threshold_stays_whole():
    x = torch.tensor([[0.0, 1], [1, 0]])
    for partition in ("recursive", "greedy"):
        assert boxconv.quantize(x, 1.0, partition=partition).num_boxlets == 1
        assert boxconv.quantize(x, 0.999, partition=partition).num_boxlets > 1


def quantized_by(backend, x, threshold):
    x = x.to(backend.device)[None, None]
    return backends.quantize(x, threshold, 0, "recursive", 2, backend.name)[0, 0].cpu()


def test_every_backend_flattens_a_box_whose_error_equals_the_threshold(backend):
    x = torch.tensor([[0.0, 1], [1, 0]])
    assert torch.equal(quantized_by(backend, x, 1.0), torch.full((2, 2), 0.5))
    assert torch.equal(quantized_by(backend, x, 0.999), x)


def test_an_infinite_threshold_does_not_spread_an_infinite_pixel(backend):
    x = torch.tensor([[0.0, 1], [1, torch.inf]])
    assert torch.equal(quantized_by(backend, x, torch.inf), x)


@pytest.mark.parametrize(("degree", "partition"), KINDS)
def test_threshold_zero_is_lossless(degree, partition):
    x = blocks(32, 32, side=16) * 1e-30
    boxlets = boxconv.quantize(x, degree=degree, partition=partition, max_size=32)
    assert torch.equal(boxlets.to_dense(), x)
    assert boxlets.num_boxlets == 4
    assert degree or boxlets.num_impulses == 9


def test_an_infinite_threshold_keeps_root_boxes():
    x = torch.rand(32, 48)
    assert boxconv.quantize(x, float("inf")).num_boxlets == 6


@pytest.mark.parametrize(("degree", "partition"), KINDS)
def test_a_sample_does_not_depend_on_its_batch(degree, partition):
    x = scene(3, 2, 20, 30) * torch.tensor([1, 1e6, 1e-3]).view(3, 1, 1, 1)
    whole, alone = (boxconv.quantize(t, 0.1, degree=degree, partition=partition) for t in (x, x[0]))
    assert torch.equal(whole.to_dense()[0], alone.to_dense())


@pytest.mark.parametrize("shape", [(9,), (5, 9), (2, 5, 9), (2, 3, 2, 5, 9), (0, 2, 5, 9)])
def test_any_leading_axes(shape):
    boxlets = boxconv.quantize(torch.ones(shape), 0.1)
    assert torch.equal(boxlets.to_dense(), torch.ones(shape))
    planes = torch.Size(shape[:-2]).numel()
    assert boxlets.boxes().shape == (planes, max(len(shape), 2) + 2)
    assert boxlets.num_impulses == 4 * planes


@pytest.mark.parametrize("threshold", [0.0, 0.1])
def test_boxlets_are_a_snapshot_that_pickles(threshold):
    x = scene(20, 20)
    boxlets = boxconv.quantize(x, threshold)
    dense, boxes = boxlets.to_dense(), boxlets.boxes()
    x.zero_()
    boxlets.to_dense().zero_()
    restored = pickle.loads(pickle.dumps(boxlets))
    assert dense.any() and torch.equal(restored.to_dense(), dense)
    assert torch.equal(restored.boxes(), boxes)


def test_draw_shows_every_box_and_impulse():
    from matplotlib.figure import Figure

    boxlets = boxconv.quantize(scene(1, 1, 20, 30), 0.1)
    outlines, dots = boxconv.draw(boxlets, Figure().subplots()).collections
    assert len(outlines.get_paths()) == boxlets.num_boxlets
    assert len(dots.get_offsets()) == boxlets.num_impulses
    with pytest.raises(ValueError, match=r"one plane.*\(2, 4, 4\)"):
        boxconv.draw(boxconv.quantize(torch.ones(2, 4, 4)))
