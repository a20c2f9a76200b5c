"""What a fresh interpreter sees, and the code that a new user copies from the docs."""

import os
import re
import runpy
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
import torch

from boxconv import core

ROOT = Path(__file__).parents[2]


def python(code, **environment):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    env = os.environ | environment
    result = subprocess.run(command, capture_output=True, text=True, env=env)
    assert result.returncode == 0, result.stderr
    return result


def test_without_the_core_or_triton():
    result = python("""
        import sys
        sys.modules["boxconv._core"] = sys.modules["triton"] = None
        import torch, boxconv
        x, w = torch.rand(1, 1, 9, 9), torch.rand(1, 1, 3, 3)
        expected = boxconv.boxlet_conv2d(x, w, threshold=0.2, backend="reference")
        for _ in range(2):
            torch.testing.assert_close(boxconv.boxlet_conv2d(x, w, threshold=0.2), expected)
        for backend in "cpu", "triton":
            try:
                boxconv.boxlet_conv2d(x, w, backend=backend)
            except RuntimeError as error:
                print(error)
    """)
    assert result.stderr.count("the compiled core did not load (import of boxconv._core") == 1
    assert "backend='cpu' cannot run: the compiled core did not load" in result.stdout
    assert "pip install triton" in result.stdout


def test_imports_stay_light_and_the_instruction_set_can_be_forced():
    code = """
        import sys, torch, boxconv
        layer = boxconv.BoxletConv2d(1, 1, 3, threshold=0.1, backend="cpu")
        layer(torch.rand(1, 1, 9, 9)).sum().backward()
        heavy = {"triton", "torch._dynamo", "torchvision", "matplotlib", "kernels"}
        print(boxconv.core.isa, heavy & set(sys.modules))
    """
    assert python(code, BOXCONV_ISA="portable").stdout == "portable set()\n"


def test_an_unknown_instruction_set_is_refused(monkeypatch):
    monkeypatch.setenv("BOXCONV_ISA", "mmx")
    with pytest.raises(ValueError, match=r"BOXCONV_ISA must be one of .* got 'mmx'"):
        runpy.run_path(core.__file__, run_name="boxconv.core")


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_huge_kernel_takes_little_memory():
    result = python("""
        import torch, boxconv
        def kilobytes(name):
            return next(int(row.split()[1]) for row in open("/proc/self/status") if name in row)
        torch.set_num_threads(2)
        x = torch.zeros(1, 1, 4096, 4096, dtype=torch.float64)
        x[..., 500:3000, 900:2500] = 1
        w = torch.randn(1, 1, 131, 131, dtype=torch.float64)
        before = kilobytes("VmRSS")
        y = boxconv.boxlet_conv2d(x, w, padding="same")
        assert abs(y[0, 0, 2000, 2000] - w.sum()) < 1e-12 * w.abs().sum()
        print((kilobytes("VmHWM") - before) * 1024 / x.nbytes)
    """)
    assert 1 <= float(result.stdout) <= 2


@pytest.mark.parametrize(
    "page", ["README.md", "docs/thresholds.md", "docs/accelerate.md", "docs/memory.md"]
)
def test_the_documented_code_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    snippets = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    exec("\n".join(snippets), {"__name__": "__main__"})
    assert "pixels/impulse" in capsys.readouterr().out


def test_the_documented_compiling_runs():
    snippets = re.findall(r"```python\n(.*?)```", (ROOT / "docs/compile.md").read_text(), re.DOTALL)
    torch.compiler.reset()
    exec("\n".join(snippets), names := {"__name__": "__main__"})
    assert len(names["outputs"]) == 6
    assert all(weight.grad.any() for weight in names["lenet"].parameters())


def test_a_checkout_imports_without_being_installed():
    packages = os.pathsep.join(path for path in sys.path if path.endswith("site-packages"))
    code = "import boxconv.kernels.gpu as gpu; print(gpu.__file__)"
    command, env = [sys.executable, "-S", "-c", code], os.environ | {"PYTHONPATH": packages}
    result = subprocess.run(command, capture_output=True, text=True, env=env, cwd=ROOT)
    assert result.stdout.strip() == str(ROOT / "kernels/gpu/__init__.py"), result.stderr
