"""torch's own convolution samples and error cases, with the backend forced."""

import subprocess
import sys
from pathlib import Path


def test_torch_samples():
    # Importing them freezes torch.backends' flags, so they get a process of their own.
    script = Path(__file__).with_name("torch_samples.py")
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", script]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0 and " passed" in result.stdout, result.stdout[-4000:]
