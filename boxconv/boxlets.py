"""`quantize`, and the `Boxlets` that it returns."""

import torch
from torch import Tensor

from .layer import backends
from .layer.backends.call import cast
from .layer.dispatch.quantizing import as_4d, check_quantizable, quantized_values
from .layer.reference.kernel_forms import differentiate
from .options import Options, checked_options


class Boxlets:
    """A tensor quantized to boxes, as `quantize` returns it.

    `boxlet_conv2d` takes it in place of a tensor, any number of times, without quantizing again.
    It is a snapshot: later changes to the tensor do not reach it.
    """

    def __init__(self, source: Tensor, options: Options) -> None:
        self._options = options
        values = quantized_values(source, *options[:4], options.backend)
        # Kept for `boxes`, which few callers need and which is slow to list.
        self._source = source.detach().clone() if options.threshold else None
        self._values = values if options.threshold else values.clone()
        self._dtype = source.dtype

    @property
    def shape(self) -> torch.Size:
        return self._values.shape

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype

    @property
    def device(self) -> torch.device:
        return self._values.device

    def to_dense(self) -> Tensor:
        """The quantized tensor. Its gradient passes straight through to the original."""
        return self._values.to(self._dtype, copy=True)

    def _operand(self, dims: int) -> Tensor:
        """The values, as the input of a convolution in that many dimensions."""
        if dims == 1 and self._values.dim() > 1 and self.shape[-2] != 1:
            raise ValueError(
                f"input must be Boxlets of one row, as from quantize(x.unsqueeze(-2)), got shape"
                f" {tuple(self.shape)}"
            )
        return self._values.squeeze(-2) if dims == 1 else self._values

    def _sizes(self) -> Tensor:
        source = self._values.detach() if self._source is None else self._source
        sizes = backends.box_sizes(as_4d(source), *self._options[:4])
        return sizes.reshape(*torch.atleast_2d(source).shape, 2)

    def _differences(self) -> Tensor:
        values = cast(torch.atleast_2d(self._values.detach()), torch.float64)
        return differentiate(values, self._options.degree + 1)

    @property
    def num_boxlets(self) -> int:
        return int(self._sizes()[..., 0].count_nonzero())

    @property
    def num_impulses(self) -> int:
        return int(self._differences().count_nonzero())

    def boxes(self) -> Tensor:
        """A row per box, in reading order: the leading indices, then top, left, height, width."""
        sizes = self._sizes()
        corners = sizes[..., 0] > 0
        return torch.cat([corners.nonzero(), sizes[corners].long()], 1)

    def impulses(self) -> tuple[Tensor, Tensor]:
        """The merged impulses in reading order: a row of indices for each, and float64 values.

        Those that close the boxes lie up to `degree + 1` past the last row and column. Summing
        cumulatively along both axes, `degree + 1` times, gives `to_dense()` back.
        """
        differences = self._differences()
        present = differences != 0
        return present.nonzero(), differences[present]

    def __repr__(self) -> str:
        threshold, degree, partition, max_size = self._options[:4]
        return (
            f"Boxlets(shape={tuple(self.shape)}, {threshold=}, {degree=}, {partition=},"
            f" {max_size=})"
        )


def quantize(
    x: Tensor,
    threshold: float = 0.0,
    *,
    degree: int = 0,
    partition: str = "recursive",
    max_size: int = 16,
) -> Boxlets:
    """Covers each plane of `x`, its last two axes, with boxes.

    Args:
        threshold: the largest sum of squared errors of one box, in x's units. 0 is lossless.
        degree: 0 fits a constant to each box; 1 fits 1, x, y and xy.
        partition: "recursive", a quadtree, or "greedy", the largest box from each free corner.
        max_size: the longest side of a box; a power of two for "recursive".
    """
    options = checked_options(threshold, degree, partition, max_size)
    check_quantizable("x", x)
    return Boxlets(x, options)
