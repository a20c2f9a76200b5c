"""The two ways to compute max pooling's table. No gradient passes."""

from torch import Tensor

from . import kernels
from .kernels import Reading, Stages
from .products import Convolution, Inputs
from .waiting import Waiting


def maxima(inputs: Inputs, stages: Stages) -> Tensor:
    return kernels.max_windows(inputs.table, inputs.reading, None, stages)


def maxima_of_waiting(before: Waiting, reading: Reading, stages: Stages) -> Tensor:
    """Of an unnumbered map. If it is a convolution's that nobody else reads, it is never stored."""
    if not (isinstance(before.value, Tensor) or before.has_other_readers):
        kernel, between, first = before.pending()
        if type(kernel) is Convolution and kernel.fuses_with_pooling():
            return first.charged(kernel.pooled, between, reading, stages)
    return kernels.max_windows(before.table(), reading, None, stages)
