"""The core offers no instruction set that the processor cannot run."""

import platform
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from boxconv import core

pytestmark = pytest.mark.skipif(
    platform.machine() != "x86_64" or not shutil.which("qemu-x86_64"), reason="needs qemu-user"
)


@pytest.mark.parametrize("lacking", [None, "avx2", "fma", "bmi1", "bmi2", "popcnt"])
def test_avx2_needs_all_that_it_was_compiled_with(lacking):
    code = f"import _core; print([n for n in {core.INSTRUCTION_SETS} if _core.vector_bytes(n)])"
    # Without BMI1 or BMI2, the C library's own AVX2 code may die first.
    quirks = "GLIBC_TUNABLES=glibc.cpu.hwcaps=-AVX2"
    emulator = "qemu-x86_64", "-E", quirks, "-cpu", f"Haswell,-{lacking}" if lacking else "Haswell"
    folder = Path(core.library.__file__).parent  # the core alone, as torch is slow to emulate
    found = subprocess.check_output([*emulator, sys.executable, "-Sc", code], cwd=folder, text=True)
    assert found.strip() == str(["portable"] if lacking else ["avx2", "portable"])
