"""Loads the compiled core, and picks its instruction set."""

import ctypes
import functools
import importlib
import os
import warnings
from typing import Any

from torch import Tensor
from torch.utils.dlpack import to_dlpack

from . import internals

INSTRUCTION_SETS = ("avx512", "avx2", "portable")

library: Any = None
load_error: str | None = None
try:
    library = importlib.import_module("boxconv._core")
except ImportError as error:
    load_error = (
        f"the compiled core did not load ({error}); to get it, install GCC or Clang and then"
        " reinstall boxconv"
    )


def available() -> list[str]:
    """The instruction sets that this processor has, best first."""
    return [name for name in INSTRUCTION_SETS if library and library.vector_bytes(name)]


def _choose_instruction_set() -> str:
    name = os.environ.get("BOXCONV_ISA") or available()[0]
    if name not in available():
        raise ValueError(f"BOXCONV_ISA must be one of {available()} on this machine, got {name!r}")
    return name


def _borrow_torch_threads() -> None:
    try:
        function = ctypes.CDLL(internals.library_path).torch_parallel_for
    except (OSError, AttributeError) as error:
        warnings.warn(f"boxconv runs on one thread, for want of torch's: {error}", stacklevel=2)
    else:
        library.use_parallel_for(ctypes.cast(function, ctypes.c_void_p).value)


isa = _choose_instruction_set() if library else "portable"
methods = dict(library.Method.__members__) if library else {}
plain_sums = dict(library.PlainSum.__members__) if library else {}
if library:
    library.palette.use_to_dlpack(to_dlpack)
if library and internals.library_path:
    _borrow_torch_threads()


@functools.cache
def warn_once(message: str) -> None:
    warnings.warn(f"boxconv is no faster than nn.Conv2d: {message}", RuntimeWarning, stacklevel=2)


def share(tensor: Tensor | None) -> Any:
    """The tensor's own memory. `.numpy()` would forbid resizing its storage ever after."""
    if tensor is None:
        return None
    # Autograd's lazy zeros, such as the gradient of `sgn`, have no address.
    address = tensor.data_ptr()
    unusable = tensor.is_neg() or not address or address % tensor.itemsize  # never our own outputs
    return to_dlpack(tensor.clone() if unusable else tensor)
