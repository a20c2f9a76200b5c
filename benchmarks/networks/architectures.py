"""Networks of the usual kinds. Their weights are random: speed does not depend on the values."""

from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn


def _normalized(inputs: int, outputs: int, dilation: int = 1) -> nn.Sequential:
    convolution = nn.Conv2d(inputs, outputs, 3, padding=dilation, dilation=dilation, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True))


class Upscaler(nn.Module):
    """Doubles a picture's size, and learns what to add to the enlarged pixels."""

    def __init__(self, width: int = 64, depth: int = 4) -> None:
        super().__init__()
        self.body = nn.Sequential()
        for inputs, outputs in pairwise([3] + [width] * (depth + 1)):
            self.body.extend([nn.Conv2d(inputs, outputs, 3, padding=1), nn.PReLU(outputs)])
        self.detail = nn.Conv2d(width, 3 * 4, 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        return F.pixel_shuffle(self.detail(self.body(x)), 2) + F.interpolate(x, scale_factor=2)


def wide_upscaler() -> nn.Module:
    """Of the size of waifu2x's UpConv7."""
    layers = nn.Sequential()
    for inputs, outputs in pairwise([3, 16, 32, 64, 128, 128, 256]):
        layers.extend([nn.Conv2d(inputs, outputs, 3), nn.LeakyReLU(0.1)])
    return layers.append(nn.ConvTranspose2d(256, 3, 4, 2, 3))


def planner() -> nn.Module:
    """From obstacles and a goal to the odds of each of eight moves, at every cell."""
    return nn.Sequential(
        *(_normalized(2, 48), _normalized(48, 64), _normalized(64, 96), _normalized(96, 96, 2)),
        nn.Conv2d(96, 8, 1),
        nn.Softmax(1),
    )


class LabelBranch(nn.Module):
    """The part of an image generator that turns a label map into gains and offsets."""

    def __init__(self, classes: int, width: int = 96) -> None:
        super().__init__()
        self.embed = nn.Conv2d(classes, width, 3, padding=1, padding_mode="reflect")
        self.project = nn.Conv2d(width, 2 * width, 3, padding=1, padding_mode="reflect")

    def forward(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        gain, offset = self.project(F.silu(self.embed(labels))).chunk(2, 1)
        return gain.exp(), offset.tanh()


class _Level(nn.Module):
    """One resolution of a U-Net, around all the coarser ones."""

    def __init__(self, inputs: int, width: int, below: int) -> None:
        super().__init__()
        self.encode = nn.Sequential(_normalized(inputs, width), _normalized(width, width))
        self.inner = _Level(width, 2 * width, below - 1) if below else None
        if below:
            self.enlarge = nn.ConvTranspose2d(2 * width, width, 2, stride=2)
            self.decode = _normalized(2 * width, width)

    def forward(self, x: Tensor) -> Tensor:
        x = self.encode(x)
        if self.inner is None:
            return x
        coarse = self.enlarge(self.inner(F.max_pool2d(x, 2, ceil_mode=True)))
        return self.decode(torch.cat([x, coarse[:, :, : x.shape[2], : x.shape[3]]], 1))


def unet(channels: int = 1) -> nn.Module:
    return nn.Sequential(_Level(channels, 32, below=3), nn.Conv2d(32, 2, 1))


def classifier(name: str) -> nn.Module:
    from torchvision.models import get_model

    return get_model(name)


def resnet() -> nn.Module:
    return classifier("resnet18")


def resnet_features() -> nn.Module:
    """ResNet-50 without its head, as detectors and segmenters use it."""
    return nn.Sequential(*list(classifier("resnet50").children())[:-2])


_VGG_16 = (3, 64, 64), (64, 128, 128), (128, 256, 256, 256), (256, 512, 512, 512), (512,) * 4


def vgg_features() -> nn.Module:
    """Built here, as torchvision's would also draw 120 million weights of a classifier."""
    model = nn.Sequential()
    for widths in _VGG_16:
        for inputs, outputs in pairwise(widths):
            convolution = nn.Conv2d(inputs, outputs, 3, padding=1)
            nn.init.kaiming_normal_(convolution.weight)  # or the input would fade away
            model.extend([convolution, nn.ReLU(inplace=True)])
        model.append(nn.MaxPool2d(2))
    return model


class TextDetector(nn.Module):
    """Scores letters and the links between them at half size: VGG-16, and a bilinear decoder."""

    def __init__(self) -> None:
        super().__init__()
        self.encoder = nn.ModuleList(
            nn.Sequential(*(_normalized(*pair) for pair in pairwise(widths))) for widths in _VGG_16
        )
        self.context = _normalized(512, 512, dilation=6)
        self.decoder = nn.ModuleList(
            nn.Sequential(nn.Conv2d(inputs, 2 * width, 1), nn.ReLU(), _normalized(2 * width, width))
            for inputs, width in ((512 + 512, 128), (128 + 256, 64), (64 + 128, 32))
        )
        self.head = nn.Sequential(_normalized(32, 32), _normalized(32, 16), nn.Conv2d(16, 2, 1))

    def forward(self, x: Tensor) -> Tensor:
        levels = [self.encoder[0](x)]
        for stage in self.encoder[1:]:
            levels.append(stage(F.max_pool2d(levels[-1], 2)))
        x = self.context(levels.pop())
        for stage in self.decoder:
            finer = levels.pop()
            x = stage(torch.cat([F.interpolate(x, finer.shape[2:], mode="bilinear"), finer], 1))
        return self.head(x)


def _smooth(inputs: int, outputs: int, side: int, stride: int = 1) -> nn.Sequential:
    convolution = nn.Conv2d(inputs, outputs, side, stride, side // 2, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.SiLU(inplace=True))


class _CrossStage(nn.Module):
    """Refines half of its channels with residual blocks, and mixes them with the rest."""

    def __init__(self, inputs: int, width: int, depth: int) -> None:
        super().__init__()
        self.project, self.mix, half = (
            _smooth(inputs, width, 1),
            _smooth(width, width, 1),
            width // 2,
        )
        self.blocks = nn.ModuleList(
            nn.Sequential(_smooth(half, half, 3), _smooth(half, half, 1)) for _ in range(depth)
        )

    def forward(self, x: Tensor) -> Tensor:
        kept, refined = self.project(x).chunk(2, 1)
        for block in self.blocks:
            refined = refined + block(refined)
        return self.mix(torch.cat([kept, refined], 1))


class LightDetector(nn.Module):
    """As light as those that watch cameras: thin layers, and a head at each of three scales."""

    def __init__(self, outputs: int = 84) -> None:
        super().__init__()
        self.stem = _smooth(3, 16, 3, 2)
        self.encoder = nn.ModuleList(
            nn.Sequential(_smooth(inputs, width, 3, 2), _CrossStage(width, width, 2))
            for inputs, width in pairwise([16, 32, 64, 128, 256])
        )
        self.decoder = nn.ModuleList(_CrossStage(3 * width, width, 1) for width in (128, 64))
        self.heads = nn.ModuleList(
            nn.Sequential(_smooth(width, 64, 3), nn.Conv2d(64, outputs, 1))
            for width in (256, 128, 64)
        )

    def forward(self, x: Tensor) -> list[Tensor]:
        levels = [self.stem(x)]
        for stage in self.encoder:
            levels.append(stage(levels[-1]))
        scales = [levels.pop()]
        for stage in self.decoder:
            finer = levels.pop()
            scales.append(stage(torch.cat([F.interpolate(scales[-1], finer.shape[2:]), finer], 1)))
        return [head(y) for head, y in zip(self.heads, scales, strict=True)]


@torch.no_grad()
def warmed(model: nn.Module, x: Tensor) -> nn.Module:
    """With batch norms that have seen parts of `x`. Otherwise a deep network's values vanish."""
    norms = [module for module in model.eval().modules() if isinstance(module, nn.BatchNorm2d)]
    momenta = [norm.momentum for norm in norms]
    for norm in norms:
        norm.train().momentum = 1
    if norms:
        model(torch.cat([x[..., :160, :160], x[..., -160:, -160:]]))
    for norm, momentum in zip(norms, momenta, strict=True):
        norm.eval().momentum = momentum
    return model


def page_lenet() -> nn.Module:
    """Scores ten digits and "none" for every fourth 28x28 window of a page."""
    model = nn.Sequential()
    for inputs, outputs in (1, 24), (24, 48):
        model.extend([nn.Conv2d(inputs, outputs, 5), nn.MaxPool2d(2), nn.ReLU()])
    return model.extend([nn.Conv2d(48, 256, 4), nn.ReLU(), nn.Conv2d(256, 11, 1)])
