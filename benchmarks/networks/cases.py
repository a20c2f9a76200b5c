"""The rows: each is a function that gives a model and its input."""

import contextlib
import runpy
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from skimage import data
from torch import Tensor, nn

from ..images import rasters
from . import architectures as nets
from . import drawings, screens
from .drawings import as_tensor

Case = Callable[[], tuple[nn.Module, Tensor]]

LONGEST_SIDE = 1024  # of a user's picture: dense passes beyond it take many seconds and gigabytes


def _case(model: Callable[[], nn.Module], picture: Callable[[], Tensor]) -> Case:
    return lambda: (model(), picture())


def _warmed(model: Callable[[], nn.Module] | str, picture: Callable[[], Tensor]) -> Case:
    def case() -> tuple[nn.Module, Tensor]:
        x = picture()
        return nets.warmed(nets.classifier(model) if isinstance(model, str) else model(), x), x

    return case


def photo(side: int) -> Tensor:
    return as_tensor(data.chelsea()[40 : 40 + side, 110 : 110 + side])


TRAINED = {
    "upscaler/chart": _case(nets.Upscaler, drawings.chart),
    "upscaler/terminal": _case(nets.Upscaler, drawings.terminal),
    "planner/map": _case(nets.planner, drawings.floor_map),
    "generator/labels": _case(partial(nets.LabelBranch, drawings.CLASSES), drawings.label_map),
    "unet/layout": _case(nets.unet, partial(drawings.chip_layout, 512)),
    "resnet/layout": _case(nets.resnet, lambda: drawings.chip_layout(1024).repeat(1, 3, 1, 1)),
    "lenet/form": _case(nets.page_lenet, drawings.form),
    # Little or nothing repeats in these.
    "lenet/mnist": _case(nets.page_lenet, partial(drawings.digits, 256)),
    "resnet/photo": _case(nets.resnet, lambda: as_tensor(data.chelsea())),
    "upscaler/photo": _case(nets.Upscaler, lambda: as_tensor(data.coffee()[100:260, 200:360])),
    "unet/noise": _case(nets.unet, lambda: torch.rand(1, 1, 160, 160)),
}
# The table of training takes the others only if they are named, as some take minutes there.
BUNDLED = TRAINED | {
    "resnet/photo224": _warmed("resnet18", partial(photo, 224)),
    "mobilenet/photo224": _warmed("mobilenet_v3_small", partial(photo, 224)),
    "mobilenet_v2/photo224": _warmed("mobilenet_v2", partial(photo, 224)),
    # Deep layers see so much of these inputs that most of their windows differ.
    "detector/page": _warmed(nets.TextDetector, screens.page),
    "resnet50/page": _warmed("resnet50", screens.page),
    "resnet/page": _warmed("resnet18", screens.page),
    "efficientnet/page": _warmed("efficientnet_b0", screens.page),
    "unet/screen": _warmed(partial(nets.unet, 3), screens.screen),
}


def _for_pictures(folder: Path) -> dict[str, Case]:
    models: dict[str, Callable[[], nn.Module]] = {
        "upscaler": nets.Upscaler,
        "unet": partial(nets.unet, 3),
        "resnet": nets.resnet,
    }
    corners = {r.name: as_tensor(r.rgb[:LONGEST_SIDE, :LONGEST_SIDE]) for r in rasters(folder)}
    return {
        f"{kind}/{name}": _case(model, pixels.clone)
        for name, pixels in corners.items()
        for kind, model in models.items()
    }


def from_file(path: Path, variable: str) -> dict[str, Any]:
    """All that the file defines. `variable` is sure to be a dict of names and functions."""
    if not path.is_file():
        raise SystemExit(f"--cases: {path} is not a file")
    defined = runpy.run_path(str(path))  # not imported, as its name may be that of a module of ours
    found = defined.get(variable)
    if not isinstance(found, dict) or not all(map(callable, found.values())):
        raise SystemExit(f"--cases: {path} must define {variable}, a dict of names and functions")
    return defined | {variable: {str(name): case for name, case in found.items()}}


def load(images: Path | None, file: Path | None) -> dict[str, Case]:
    if not images and not file:
        return BUNDLED
    own = from_file(file, "CASES")["CASES"] if file else {}
    return (_for_pictures(images) if images else {}) | own


def build(name: str, images: Path | None, file: Path | None) -> tuple[nn.Module, Tensor]:
    """From the flags alone, so that another process can build the same."""
    with contextlib.redirect_stdout(None):  # what is skipped has been said
        case = load(images, file)[name]
    torch.manual_seed(0)
    match case():
        case nn.Module() as model, Tensor() as x:
            return model, x
    raise SystemExit(f"--cases: CASES[{name!r}]() must return a module and a tensor")
