"""Whether a pass is still worth its steps in Python. On light layers, torch alone is faster."""

import math
from typing import Any

from torch import Tensor, nn

from .. import costs
from ..ids import Dense, Ids, Windows
from ..maps import Map
from ..memory.lasting import Lasting
from ..palette import Palette, Untrimmed


class Balance:
    """What the pass has gained and lost by estimate. It gives up once it has lost too much."""

    def __init__(self, modules: int = 0) -> None:
        self._module_count = modules  # of the model
        self.has_started = False  # with a convolution
        self.steps = 0.0  # since the last convolution
        self.has_given_up = False
        self._now = self._best = 0.0

    def note(self, result: Palette, weight: Tensor, groups: int) -> None:
        """After a convolution."""
        if type(result) is Untrimmed:  # whose ids are not worth asking for
            self.steps = 0
            return
        ids = result.ids
        by_torch = (
            type(ids) is Ids
            and groups > 1
            and costs.by_torch(weight.shape[1], weight.shape[0], groups)
        )
        ways = type(ids) is Windows, result.requires_grad, by_torch
        gain = costs.gain(ids.positions, ids.rough_count, weight.shape, self.steps, *ways)
        self._now += max(gain, 0) if type(result) is Lasting else gain
        self._best, self.steps = max(self._best, self._now), 0
        self.has_given_up = self._best - self._now > costs.most_lost(self._best)

    def note_operands(self, operands: list[Map | Tensor]) -> None:
        """Of another step. Once it has given up, old maps must not drag dense ones back in."""
        self.steps += len(operands) // 4
        if any([isinstance(x, Tensor) and x.dim() == 4 for x in operands[:2]]):
            self.steps += costs.STEPS_OF_A_PLAIN_OPERAND
        if self.has_given_up:
            self.take_up_again(next(x for x in operands if isinstance(x, Map)))

    def check_start(
        self, input: Any, weight: Any = None, _: Any = None, stride: Any = 1, *rest: Any
    ) -> None:
        """For the arguments of the first `conv2d`. Raises `Dense` if it gives up at once."""
        are_plain = all(
            [isinstance(x, Tensor) and x.dim() == 4 and x.numel() for x in (input, weight)]
        )
        if are_plain and type(stride) is tuple:
            sizes = input.shape[1], weight.shape[0], math.prod(stride)
            size, least = input.numel(), costs.least_to_start(self._module_count, *sizes)
            if size < least:
                self.has_given_up = True
                limit = f"its input has {size} values, and the limit is {least}"
                raise Dense(f"so thin a stem of so deep a network does not repay a pass; {limit}")

    def take_up_again(self, input: Map | Tensor) -> None:
        """Once it has given up. Raises `Dense` if this step is no reason to."""
        if isinstance(input, Map) and input.palette.ids.share < costs.VERY_FLAT:
            return
        size = (input.layout if isinstance(input, Map) else input).numel()
        if size < costs.LARGE_MAP:
            limit = f"its input has {size} values, and the limit for any layer is {costs.LARGE_MAP}"
            raise Dense(f"the layers before were too light to repay their steps; {limit}")
        self.start_anew()

    def start_anew(self) -> None:
        self._best, self.steps, self.has_given_up = self._now, 0, False


def input_worth_a_look(module: nn.Module) -> float:
    """The values of a plain input to the module that bring back a pass that has given up."""
    own = vars(module)  # which is empty while it is being unpickled
    if not isinstance(module, nn.Conv2d) or own.get("stride") != (1, 1):
        return costs.LARGE_MAP
    outputs, inputs = module.out_channels // module.groups, module.in_channels // module.groups
    return costs.heavy_input(outputs, inputs, module.kernel_size[0], module.kernel_size[-1])
