"""ONNX Runtime and OpenVINO at their best in float32, and sending no usage data."""

import logging
import os
import sys
import warnings
from collections.abc import Callable
from importlib.metadata import version
from importlib.util import find_spec

import torch
from torch import Tensor, nn

Rival = Callable[[], object]


def _onnx_runtime(graph: bytes, x: Tensor, threads: int) -> Rival:
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    # Its idle threads would otherwise take the cores from the next rival.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    session = onnxruntime.InferenceSession(graph, options, ["CPUExecutionProvider"])
    feed = {session.get_inputs()[0].name: x.contiguous().numpy()}
    return lambda: session.run(None, feed)


def _openvino(graph: bytes, x: Tensor, threads: int) -> Rival:
    import openvino

    settings = {
        "PERFORMANCE_HINT": "LATENCY",
        "INFERENCE_PRECISION_HINT": "f32",  # the default is bfloat16, where the processor has it
        "INFERENCE_NUM_THREADS": threads,
        "ENABLE_HYPER_THREADING": True,  # or two threads of one core would count as one
    }
    core, pixels = openvino.Core(), x.contiguous().numpy()
    request = core.compile_model(core.read_model(graph), "CPU", settings).create_infer_request()
    return lambda: request.infer(pixels, share_inputs=True, share_outputs=True).to_tuple()


_RUNTIMES = {"ONNX Runtime": ("onnxruntime", _onnx_runtime), "OpenVINO": ("openvino", _openvino)}


def installed() -> list[str]:
    exports = find_spec("onnx") and find_spec("onnxscript")
    return [name for name, (package, _) in _RUNTIMES.items() if exports and find_spec(package)]


def describe() -> str:
    present = installed()
    lines = [f"{name} {version(_RUNTIMES[name][0])}" for name in present]
    if missing := [name for name in _RUNTIMES if name not in present]:
        lines.append(f"Missing, so not compared: {' and '.join(missing)}. pip install '.[peers]'")
    return "; ".join(lines)


def _export(model: nn.Module, x: Tensor) -> bytes:
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        program = torch.onnx.export(model, (x,), dynamo=True, verbose=False)
    assert program is not None
    return program.model_proto.SerializeToString()


def rivals(model: nn.Module, x: Tensor) -> tuple[dict[str, Rival], list[str]]:
    """Compiled for this very shape; and a note for each that cannot take the model."""
    # Both report home as they are imported. OpenVINO does not if this package fails to import.
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    sys.modules["openvino_telemetry"] = None  # type: ignore[assignment]
    found, notes, graph = {}, [], b""
    for name in installed():
        try:
            graph = graph or _export(model, x)
            found[name] = _RUNTIMES[name][1](graph, x, torch.get_num_threads())
        except Exception as error:  # they have no base class in common
            cause = str(error).strip().partition("\n")[0]
            notes.append(f"{name} is left out: {type(error).__name__}: {cause}")
    return found, notes
