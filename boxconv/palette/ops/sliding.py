"""What all ops over sliding windows share."""

from collections.abc import Sequence

from torch import Tensor

from .. import reach
from ..ids import Fallback
from ..kernels import Reading, Slide
from ..op import Argument, Op, Value


class Sliding(Op):
    """Numbers its input's distinct windows where that pays, and computes a row for each."""

    most_distinct: float | None = None  # if set, the windows have to be numbered, and so few

    def __init__(
        self,
        layout: Tensor,
        input: Value,
        y: Slide,
        x: Slide,
        work: float,
        operands: Sequence[Argument | None] = (),
    ) -> None:
        """`work` is that of one window, as in `costs`."""
        super().__init__(layout, [input], operands)
        spans = (own.taps * own.dilation + own.pad + own.outputs * own.stride for own in (y, x))
        if max(spans) > 2**28:
            raise Fallback("its windows reach too far for the kernels' offsets")
        self.y, self.x, self.work = y, x, work
        self.is_pointwise = (y, x) == (Slide(input.shape[1]), Slide(input.shape[2]))
        # What its outputs read of an unnumbered map.
        self.reading = (
            Reading.each(self.positions) if self.is_pointwise else Reading(None, input.shape, y, x)
        )

    def reach(self, input: Value) -> Tensor | None:
        return None if self.is_pointwise else reach.of_windows(input.shape, self.y, self.x)
