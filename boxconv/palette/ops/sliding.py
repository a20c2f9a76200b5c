"""What all ops over sliding windows share."""

from collections.abc import Sequence
from functools import partial

from torch import Tensor

from .. import reach
from ..epilogue import Stages
from ..ids import Fallback
from ..kernels import Slide
from ..op import Argument, Op, Output, Value, learns
from ..palette import Palette
from ..products import Inputs
from ..workspace import Operands


class Sliding(Op):
    """Numbers its input's distinct windows where that pays, and computes a row for each."""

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

    def rows(self, windows: Inputs, operands: Operands, stages: Stages) -> Tensor:
        raise NotImplementedError

    def rows_that_learn(self, windows: Inputs, operands: Operands) -> Tensor:
        """The same with a gradient. The windows are then always numbered."""
        raise NotImplementedError

    def run(self, inputs: Sequence[Palette], operands: Operands) -> Output:
        strict = learns(inputs, operands)
        windows = inputs[0].windows(self.y, self.x, self.channels, self.work, strict)
        if strict:
            return Output.of(windows.ids, self.rows_that_learn(windows, operands))
        return Output(windows.ids, partial(self.rows, windows, operands))

    def run_at(self, inputs: Sequence[Palette], operands: Operands, places: Tensor) -> Output:
        windows = inputs[0].windows_at(self.y, self.x, places)
        return Output(None, partial(self.rows, windows, operands), places)

    def reach(self, input: Value) -> Tensor | None:
        if (self.y, self.x) == (Slide(input.shape[1]), Slide(input.shape[2])):
            return None
        return reach.of_windows(input.shape, self.y, self.x)
