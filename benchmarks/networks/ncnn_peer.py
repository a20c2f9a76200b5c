"""ncnn in float32. It takes a traced model through pnnx, and one sample at a time."""

import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

_LOSSY = "fp16_packed", "fp16_storage", "fp16_arithmetic", "bf16_storage"


def _load(threads: int, folder: Path) -> Callable[[np.ndarray], list[np.ndarray]]:
    import ncnn

    net = ncnn.Net()
    for name in _LOSSY:
        setattr(net.opt, f"use_{name}", False)
    net.opt.use_vulkan_compute, net.opt.num_threads = False, threads
    graph, weights = (str(folder / f"model.ncnn.{kind}") for kind in ("param", "bin"))
    if net.load_param(graph) or net.load_model(weights):
        raise RuntimeError("it cannot load what pnnx made of the model")
    (entrance,) = net.input_names()
    exits = sorted(net.output_names(), key=lambda name: (len(name), name))  # out2 before out10

    def infer(sample: np.ndarray) -> list[np.ndarray]:
        with net.create_extractor() as extractor:
            extractor.input(entrance, ncnn.Mat(sample).clone())
            results = [extractor.extract(name) for name in exits]
        if any(status for status, _ in results):
            raise RuntimeError("a layer failed")
        return [np.asarray(values) for _, values in results]

    return infer


def _run(step: str, folder: Path, *command: Any) -> None:
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    if done.returncode:
        last = done.stderr.strip().rpartition("\n")[2]
        raise RuntimeError(f"{step} ended with status {done.returncode}: {last}")


def rival(model: Any, x: Any, threads: int) -> Callable[[], object]:
    import pnnx
    import torch  # here, so that the trial's process starts without it

    samples = x.contiguous().numpy()
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        folder, shape = Path(name), ",".join(map(str, x[:1].shape))
        torch.jit.trace(model, x[:1], check_trace=False).save(str(folder / "model.pt"))
        _run("pnnx", folder, pnnx.EXEC_PATH, "model.pt", f"inputshape=[{shape}]", "fp16=0")
        # On a graph that it does not understand ncnn may crash, so another process tries first.
        np.save(folder / "sample.npy", samples[0])
        _run("a trial", folder, sys.executable, Path(__file__).resolve(), str(threads))
        infer = _load(threads, folder)

    def run() -> list[np.ndarray]:
        outputs = zip(*map(infer, samples), strict=True)
        return [parts[0][None] if len(parts) == 1 else np.stack(parts) for parts in outputs]

    return run


if __name__ == "__main__":
    _load(int(sys.argv[1]), Path())(np.load("sample.npy"))
