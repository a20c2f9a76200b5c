"""ONNX Runtime, OpenVINO, ncnn and Inductor at their best in float32, and sending no usage data.

OpenVINO also runs at its default precision, where the processor makes that a coarser one.
"""

import copy
import logging
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from importlib import metadata
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor, nn

from . import ncnn_peer
from .standings import CHANNELS_LAST, DEFAULT_PRECISION, NCNN, left_out

Rival = Callable[[], object]

# By the name of the package, which `--runtimes` takes.
NAMES = {
    "onnxruntime": "ONNX Runtime",
    "openvino": "OpenVINO",
    "ncnn": NCNN,
    "inductor": "Inductor",
}


def _onnx_runtime(graph: bytes, x: Tensor, threads: int) -> dict[str, Rival]:
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    # Its threads may spin within a run, but not after it, when the next rival needs the cores.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    session = onnxruntime.InferenceSession(graph, options, ["CPUExecutionProvider"])
    feed = {session.get_inputs()[0].name: x.contiguous().numpy()}
    return {NAMES["onnxruntime"]: lambda: session.run(None, feed)}


def _openvino(graph: bytes, x: Tensor, threads: int) -> dict[str, Rival]:
    import openvino

    settings = {
        "PERFORMANCE_HINT": "LATENCY",
        "INFERENCE_NUM_THREADS": threads,
        "ENABLE_HYPER_THREADING": True,  # or two threads of one core would count as one
    }
    core, pixels = openvino.Core(), x.contiguous().numpy()

    def compiled(**more: str) -> Rival:
        model = core.compile_model(core.read_model(graph), "CPU", settings | more)
        request = model.create_infer_request()
        return lambda: request.infer(pixels, share_inputs=True, share_outputs=True).to_tuple()

    found = {NAMES["openvino"]: compiled(INFERENCE_PRECISION_HINT="f32")}
    if core.get_property("CPU", "INFERENCE_PRECISION_HINT") != openvino.Type.f32:
        found[DEFAULT_PRECISION] = compiled()
    return found


def in_channels_last(model: nn.Module, x: Tensor) -> tuple[nn.Module, Tensor]:
    """A copy, which is given its input in that layout, and keeps its output so."""
    layout: dict[str, Any] = {"memory_format": torch.channels_last}
    return copy.deepcopy(model).to(**layout), x.clone(**layout) if x.dim() == 4 else x


@torch.no_grad()
def _inductor(model: nn.Module, x: Tensor) -> dict[str, Rival]:
    """In each layout, with freezing: it takes the weights as constants, and packs them once."""
    from torch._inductor import config

    name, found = NAMES["inductor"], dict[str, Rival]()
    layouts = {
        name: (copy.deepcopy(model), x),
        f"{name} {CHANNELS_LAST}": in_channels_last(model, x),
    }
    with config.patch(freezing=True):
        for name, (own, own_x) in layouts.items():
            found[name] = partial(torch.compile(own, backend="inductor", dynamic=False), own_x)
            found[name]()
    return found


_FROM_ONNX = {"onnxruntime": _onnx_runtime, "openvino": _openvino}


def _is_installed(package: str) -> bool:
    if package == "inductor":
        return True
    exporters = ("onnx", "onnxscript") if package in _FROM_ONNX else ("pnnx",)
    return all(map(find_spec, (package, *exporters)))


def _named(package: str) -> str:
    """With its version. Its distribution may have another name, such as onnxruntime-gpu."""
    distributions = metadata.packages_distributions().get(package, [])
    return " ".join([NAMES[package], *map(metadata.version, distributions[:1])])


def describe(packages: Sequence[str]) -> str:
    lines = [_named(name) for name in packages if _is_installed(name)]
    if missing := [NAMES[name] for name in packages if not _is_installed(name)]:
        lines.append(f"Missing, so not compared: {', '.join(missing)}. pip install '.[peers]'")
    return "; ".join(lines) or "Against eager torch alone"


def _export(model: nn.Module, x: Tensor) -> bytes:
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        program = torch.onnx.export(model, (x,), dynamo=True, verbose=False)
    assert program is not None
    return program.model_proto.SerializeToString()


def rivals(
    model: nn.Module, x: Tensor, packages: Sequence[str]
) -> tuple[dict[str, Rival], list[str]]:
    """Compiled for this very shape; and a note for each that cannot take the model."""
    # Two report home as they are imported. OpenVINO does not if this package fails to import.
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    sys.modules["openvino_telemetry"] = None  # type: ignore[assignment]
    found: dict[str, Rival] = {}
    notes, graph, threads = [], b"", torch.get_num_threads()
    for package in filter(_is_installed, packages):
        try:
            if package in _FROM_ONNX:
                graph = graph or _export(model, x)
                found |= _FROM_ONNX[package](graph, x, threads)
            elif package == "inductor":
                found |= _inductor(model, x)
            else:
                found[NCNN] = ncnn_peer.rival(model, x, threads)
        except Exception as error:  # they have no base class in common
            notes.append(left_out(NAMES[package], error))
    return found, notes
