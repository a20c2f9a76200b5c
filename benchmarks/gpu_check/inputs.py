"""Pictures and digits that are drawn here, as the machine may have no data and no network."""

import torch
import torch.nn.functional as F
from torch import Tensor

LABELS = 36
# The top, upper left, upper right, middle, lower left, lower right and bottom stroke of each digit.
STROKES = "1110111 0010010 1011101 1011011 0111010 1101011 1101111 1010010 1111111 1111011"


def _random(*shape: int, seed: int) -> Tensor:
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed))


def _hills(channels: int, size: tuple[int, int], width: int, seed: int) -> Tensor:
    """Smooth random surfaces between about 0 and 1, with features of that many pixels."""
    coarse = _random(1, channels, size[0] // width + 2, size[1] // width + 2, seed=seed)
    return F.interpolate(coarse, size, mode="bicubic")


def _glyphs(labels: Tensor, seed: int) -> Tensor:
    """Digits of seven strokes on 28x28 pixels, each bent, turned, scaled and moved at random."""
    strokes = torch.zeros(7, 28, 28)
    for stroke, top in (0, 5), (3, 13), (6, 21):
        strokes[stroke, top : top + 2, 9:19] = 1
    for stroke, top, left in (1, 5, 9), (2, 5, 17), (4, 13, 9), (5, 13, 17):
        strokes[stroke, top : top + 10, left : left + 2] = 1
    drawn = torch.tensor([[int(stroke) for stroke in digit] for digit in STROKES.split()])
    upright = (drawn[:, :, None, None] * strokes).amax(1, keepdim=True)[labels]
    moves = torch.eye(2, 3) + 0.5 * (_random(len(labels), 2, 3, seed=seed) - 0.5)
    bends = F.interpolate(_random(len(labels), 2, 5, 5, seed=seed + 1) - 0.5, 28, mode="bicubic")
    grid = F.affine_grid(moves, list(upright.shape), align_corners=False)
    return F.grid_sample(upright, grid + 0.25 * bends.movedim(1, 3), align_corners=False)


def digits(count: int, seed: int) -> tuple[Tensor, Tensor]:
    """Images from 0 to 1, and their labels."""
    labels = (_random(count, seed=seed) * 10).long()
    return _glyphs(labels, seed + 1), labels


def picture(kind: str, size: tuple[int, int]) -> Tensor:
    """One sample: a "mask", "labels", a "page", a "photo", "noise", or 32 "features" of noise."""
    height, width = size
    if kind == "mask":
        return (_hills(1, size, 240, 0) + 0.1 * _hills(1, size, 30, 1) > 0.6).float()
    if kind == "labels":
        heights = _hills(LABELS, size, 400, 2)
        return (heights.argmax(1, keepdim=True) == torch.arange(LABELS)[:, None, None]).float()
    if kind == "page":
        rows, cols = height // 28 + 1, width // 16 + 1
        text = digits(rows * cols, 3)[0][..., 6:22].reshape(rows, cols, 28, 16)
        page = text.transpose(1, 2).reshape(1, 1, rows * 28, cols * 16)
        return (page[..., :height, :width] < 0.5).float()
    if kind == "photo":
        texture = (_random(1, 1, *size, seed=6) - 0.5) * _hills(1, size, 100, 7) ** 2
        return 0.5 * _hills(1, size, 200, 8) + 0.3 * _hills(1, size, 12, 9) + 0.2 * texture
    return _random(1, {"noise": 1, "features": 32}[kind], *size, seed=10)
