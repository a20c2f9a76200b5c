"""`calibrate` and `report` under `fully_shard`, in two processes whose clocks disagree."""

import json
import sys

import torch
import torch.distributed as dist
from small_models import small_network
from torch.distributed.fsdp import fully_shard

import boxconv
from boxconv.tools import calibration, replay


def each_process(rank, folder):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", (folder / "store").as_uri(), world_size=2, rank=rank)
    torch.manual_seed(0)
    model = boxconv.convert(small_network().eval())
    x = torch.rand(2, 2, 1, 20, 20)[rank]
    exact, weights = model(x).detach(), model[3].weight.detach().clone()
    mesh = dist.device_mesh.init_device_mesh("cpu", (2,))
    fully_shard(model[3], mesh=mesh)
    fully_shard(model, mesh=mesh)

    def saving(layer, operands, threshold):
        timed = calibration.boxlet_view(layer, operands, threshold)
        assert timed(operands.input).isfinite().all()
        assert layer is model[0] or torch.equal(timed.weight, weights)
        return float(layer is model[3] or rank == 1)

    def time_once(forward, device):
        forward()
        return 1.0 if model[3].threshold and rank == 1 else 2.0

    calibration._saving, replay.time_once = saving, time_once
    evaluate = torch.no_grad()(lambda model: -(model(x) - exact).abs().mean())
    report = boxconv.report(model, x)
    assert report.compiled_speedup is None and "sharded" in report.remarks[-1]
    found = boxconv.calibrate(model, evaluate, 0.01)
    score = float(evaluate(boxconv.convert(model, found)))
    (folder / str(rank)).write_text(json.dumps([found, score, [row.name for row in report.layers]]))
    dist.destroy_process_group()


def test_all_processes_get_the_same_thresholds(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    torch.multiprocessing.spawn(each_process, (tmp_path,), 2)
    found, scores, rows = zip(*(json.loads((tmp_path / r).read_text()) for r in "01"), strict=True)
    assert found[0] == found[1] and found[0]["0"] == 0 < found[0]["3"]
    assert -0.01 <= sum(scores) / 2 < 0 and rows == (["0", "3"],) * 2
