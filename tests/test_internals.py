"""torch's private names stand in one module, and boxconv outlives the loss of any one."""

import ast
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch import nn

import boxconv
from boxconv import internals
from boxconv.internals import ACCELERATE, LAYER, PER_SAMPLE, WATCHED_LAYER

ROOT = Path(__file__).parents[1]

# Of tensors and modules, whose types a scan cannot see.
OURS_TOO = {"_conv_forward", "_values", "_save_to_state_dict", "_load_from_state_dict"}
ATTRIBUTES = {*dir(torch.Tensor), *dir(nn.Conv2d(1, 1, 1))} - OURS_TOO


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def private_names(source):
    nodes, paths, from_torch = list(ast.walk(ast.parse(source))), [], set()
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                path = f"{node.module}.{alias.name}" if hasattr(node, "module") else alias.name
                if path.split(".")[0] == "torch":
                    paths.append(path)
                    from_torch.add(alias.asname or alias.name.split(".")[0])
    for node in nodes:
        if isinstance(node, ast.Attribute):
            path = ast.unparse(node)
            if path.split(".")[0] in from_torch:
                paths.append(path)
            elif node.attr in ATTRIBUTES:
                paths.append(node.attr)
        elif isinstance(node, ast.Constant):
            text = str(node.value)
            if text in ATTRIBUTES or re.fullmatch(r"torch[.:][\w.:]+", text):
                paths.append(text)
    return {path for path in paths if any(map(is_private, re.split("[.:]", path)))}


@pytest.mark.parametrize(
    "source",
    [
        "import torch; torch._C.Generator",
        "import torch.utils._pytree",
        "from torch.nn.common_types import _size_2_t as Size",
        "from torch.autograd import forward_ad as ad; ad._current_level",
        "x._version",
        "getattr(layer, '_forward_hooks')",
        "sys.modules['torch._dynamo']",
    ],
)
def test_the_scan_finds(source):
    assert private_names(source)


def test_no_other_module_names_a_private_part_of_torch():
    files = [*ROOT.glob("boxconv/**/*.py"), *ROOT.glob("kernels/gpu/*.py")]
    files.remove(ROOT / "boxconv/internals.py")
    assert {path: found for path in files if (found := private_names(path.read_text()))} == {}


def test_this_torch_has_every_name():
    assert internals.needed_by and internals._missing == {}
    assert "forward" not in vars(boxconv.modules.BoxletLayer)


# The features that each case of renaming.py breaks, and those that each of its uses needs.
BROKEN = internals.needed_by | {
    "_conv_forward": (),
    "torch:_C._are_functorch_transforms_active!": (LAYER, ACCELERATE),
}
NEEDS = {
    "layer": {LAYER},
    "compiled": {LAYER},
    "counted": {LAYER, WATCHED_LAYER},
    "per_sample": {LAYER, PER_SAMPLE},
    "accelerated": {ACCELERATE},
}


@pytest.fixture(scope="module")
def outcomes():
    command = [sys.executable, ROOT / "tests/renaming.py", *BROKEN]
    env = os.environ | {"OMP_NUM_THREADS": "1"}  # a fork cannot use its parent's threads
    return json.loads(subprocess.check_output(command, env=env, timeout=600))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks")
@pytest.mark.parametrize(
    "uses",
    [NEEDS.keys() - {"accelerated"}, {"accelerated"}],
    ids=["layer", "accelerate"],
)
def test_a_renamed_name_costs_one_warning_to_those_that_need_it(outcomes, uses):
    for name, broken in BROKEN.items():
        imported = outcomes[name]
        assert (imported["error"], imported["warnings"]) == (None, []), name
        for use in uses & imported["result"].keys():
            outcome = imported["result"][use]
            assert outcome["error"] is None, f"{name}, {use}: {outcome['error']}"
            assert len(outcome["warnings"]) == bool(NEEDS[use] & set(broken)), (name, use)
        assert imported["result"]["layer"]["result"] == (LAYER in broken), name


@pytest.mark.parametrize("padding", [(1, 2), "same", "valid"])
def test_padding_without_torchs_record_of_it(padding):
    layer = boxconv.BoxletConv2d(1, 1, (4, 3), 1, padding, (1, 2), padding_mode="reflect")
    x = torch.rand(1, 1, 9, 11)
    expected = layer(x)
    del layer._reversed_padding_repeated_twice
    assert torch.equal(layer(x), expected)
