"""What users stored with a release opens in every later one. Never regenerate these samples."""

import io
from pathlib import Path

import lenet
import pytest
import torch

import boxconv
from boxconv.layer.backends.geometry import Geometry
from boxconv.layer.dispatch import ops
from boxconv.palette.acceleration import is_accelerated, memory_of

STORED = Path(__file__).with_name("stored")


@pytest.fixture(scope="module")
def sample():
    return torch.load(STORED / "objects_v1.pt", weights_only=False)


def test_pickled_models_give_the_outputs_they_gave(sample):
    found = {name: model(sample["x"]) for name, model in sample["models"].items()}
    torch.testing.assert_close(found, sample["outputs"])


def test_pickled_accelerated_models_are_still_accelerated():
    sample = torch.load(STORED / "accelerated_v2.pt", weights_only=False)
    found = {name: model(sample["x"].float()) for name, model in sample["models"].items()}
    torch.testing.assert_close(found, sample["outputs"])
    assert all(map(is_accelerated, sample["models"].values()))


@torch.no_grad()
def test_pickled_models_still_have_their_memory():
    sample = torch.load(STORED / "remembering_v3.pt", weights_only=False)
    for name, model in sample["models"].items():
        memory = memory_of(model)
        assert memory.budget == 2**20 and not memory.size() and memory_of(model[0]) is memory
        torch.testing.assert_close(model(sample["x"]), sample["outputs"][name])
        assert memory.size() and memory.tolerance == 0


def test_a_pickled_method_of_an_accelerated_model():
    sample = torch.load(STORED / "method_v4.pt", weights_only=False)
    torch.testing.assert_close(sample["forward"](sample["x"]), sample["output"])
    assert sample["forward"].__self__ is sample["model"] and is_accelerated(sample["model"])


@pytest.mark.parametrize("file", ["tolerating_v4.pt", "marked_v6.pt"])
@torch.no_grad()
def test_pickled_models_still_have_their_tolerance(file):
    sample = torch.load(STORED / file, weights_only=False)
    for name, model in sample["models"].items():
        memory = memory_of(model)
        assert (memory.budget, memory.tolerance, memory.size()) == (2**20, 0.1, 0)
        assert memory_of(model.get_submodule("0")) is memory
        torch.testing.assert_close(first := model(sample["x"]), sample["outputs"][name])
        assert torch.equal(model(sample["x"] + 1e-3), first)


def test_a_state_dict_still_has_its_learned_threshold():
    sample = torch.load(STORED / "learned_v5.pt")
    model = boxconv.convert(torch.nn.Sequential(torch.nn.Conv2d(1, 2, 3), torch.nn.Conv2d(2, 2, 3)))
    model.load_state_dict(sample["state_dict"])
    assert boxconv.thresholds(model) == sample["thresholds"] and model[1].threshold > 0
    torch.testing.assert_close(model(sample["x"]), sample["output"])


def test_pickled_boxlets(sample):
    assert torch.equal(sample["boxlets"].to_dense(), boxconv.quantize(sample["x"], 0.3).to_dense())
    assert torch.equal(sample["boxlets"].boxes(), sample["boxes"].long())


def test_example_checkpoint(sample):
    _, model = lenet.load(STORED / "lenet_v1.pt")["tiny"]
    assert boxconv.thresholds(model) == {"conv1": 0.154, "conv2": 0.02}
    torch.testing.assert_close(model[:4](sample["digit"]), sample["features"])


def test_an_exported_program():
    sample = torch.load(STORED / "exported_v1.pt")
    if torch.__version__ < sample["torch"]:
        pytest.skip("torch need not read what a later release has exported")
    program = torch.export.load(io.BytesIO(sample["program"]))
    assert {ops.quantize, ops.conv2d} <= {node.target for node in program.graph.nodes}
    torch.testing.assert_close(program.module()(sample["x"]), sample["output"])


def test_what_exported_programs_rely_on():
    assert [str(op._schema) for op in (ops.quantize, ops.conv2d)] == [
        "boxconv::quantize(Tensor input, Scalar threshold, int degree, str partition, int max_size,"
        " str backend) -> Tensor",
        "boxconv::conv2d(Tensor input, Tensor weight, Tensor? bias, SymInt[] geometry,"
        " Scalar threshold, int max_size, int degree, ScalarType dtype, str backend) -> Tensor",
    ]
    order = "stride_y stride_x top left dilation_y dilation_x groups bottom right"
    assert " ".join(Geometry._fields) == order
