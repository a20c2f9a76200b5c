"""The parts of the two examples that read pages. `test_training.py` runs them whole."""

import itertools

import lenet
import pages
import pytest
import read_page
import torch
import train_pages
from digits import Split
from pages import Digits, Marks
from scripts import run
from torch import nn

import boxconv
from boxconv.palette import profiling


def squares(count=10):
    """Centred as MNIST's digits are, each with its own random ink."""
    images = torch.zeros(count, 1, 28, 28)
    ink = torch.rand(count, 1, 13, 13, generator=torch.Generator().manual_seed(0))
    images[..., 8:21, 8:21] = ink + ink.flip(2, 3)
    return Split(images, torch.arange(count))


def test_a_swept_lenet_scores_each_image_as_the_lenet_does():
    model = lenet.Design((3, 4), "auto", (9.0, 9.0)).build()
    lossless, data = lenet.Design((3, 4)).build(), squares(1)
    ink = torch.zeros(1, 1, 64, 80)
    ink[..., 12:40, 20:48] = data.images
    torch.testing.assert_close(lenet.swept(model)(ink)[..., 3, 5], lossless(data.images))
    assert model.conv1.threshold == 9.0


def test_pages_hold_each_digit_once_where_they_say():
    data = squares(12)
    three = list(itertools.islice(pages.scatter(data, (130, 200), 4, seed=0), 3))
    assert sorted(torch.cat([page.written.labels for page in three]).tolist()) == list(range(12))
    for ink, (corners, labels) in three:
        for (top, left), label in zip(corners, labels, strict=True):
            assert torch.equal(ink[0, :, top : top + 28, left : left + 28], data.images[label])
        assert sorted(read_page.locate(ink).round().tolist()) == sorted(corners.tolist())


def test_every_kind_of_mistake_is_counted():
    written = Digits(torch.tensor([[0, 0], [0, 64], [64, 0], [64, 64]]), torch.tensor([1, 2, 3, 4]))
    twice, misread, too_far, right = [[5, 0], [1, 1]], [[0, 60]], [[64, 9]], [[72, 56]]
    corners = torch.tensor(twice + misread + too_far + right)
    marks = pages.mark(written, Digits(corners, torch.tensor([1, 1, 7, 3, 4])))
    assert marks == Marks(right=2, misread=1, missed=1, false_finds=2)
    assert marks.accuracy == pytest.approx(100 / 3)
    nothing = read_page.read(torch.zeros(1, 10, 9, 9), read_page.locate(torch.zeros(1, 1, 64, 64)))
    assert pages.mark(written, nothing) == Marks(0, 0, 4, 0)


def test_scores_that_satisfy_the_loss_are_read_as_written():
    ink, written = next(pages.scatter(squares(), (128, 192), 6, seed=0))
    scores = torch.full_like(train_pages.build("lenet5", 0)(ink), -20)
    assert train_pages.loss_of(scores, written) == pytest.approx(20, abs=0.01)
    for (y, x), label in zip(written.corners // 4, written.labels, strict=True):
        scores[0, label, y : y + 2, x : x + 2] = 20
    assert train_pages.loss_of(scores, written) < 1e-3
    assert pages.mark(written, train_pages.find(nn.Identity(), scores)) == Marks(6, 0, 0, 0)


def test_a_page_stays_compressed_in_training():
    model, steps = train_pages.build("lenet5", 0), []
    page = next(pages.scatter(squares(), (256, 256), 4, seed=0))
    boxconv.accelerate(model)(page.ink)  # a process's first pass has the self-check's steps too
    with profiling.listening(steps.append):
        model(page.ink)
    assert [step.reason for step in steps] == [None] * len(model)


@pytest.mark.parametrize("example", [read_page, train_pages])
def test_a_page_that_is_too_full_is_refused(example, capsys):
    with pytest.raises(SystemExit):
        run(example, "--offline", "--size", 128, 100, "--digits", 3)
    assert "a 128x100 page holds 2" in capsys.readouterr().err
