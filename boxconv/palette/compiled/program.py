"""A straight line of calls, which is the form of both Dynamo's graph and our capture of it."""

from collections.abc import Callable, Sequence
from typing import Any

from torch.fx.node import map_aggregate


class Register(int):
    """Stands for a value: first come a program's inputs, and then the result of each call."""


def leaves_of(nest: Any) -> list[Any]:
    leaves: list[Any] = []
    map_aggregate(nest, leaves.append)
    return leaves


def call(func: Any, args: Any, kwargs: Any) -> Any:
    return func(*args, **kwargs)


class Program:
    def __init__(self, inputs: int) -> None:
        self.size = inputs  # the number of registers
        # Each call's function and arguments, and the registers that no later call reads.
        self._calls: list[tuple[Any, Any, list[int]]] = []
        self._outputs: Any = None

    def add(self, func: Any, *args: Any, **kwargs: Any) -> Register:
        self._calls.append((func, (args, kwargs), []))
        self.size += 1
        return Register(self.size - 1)

    def end(self, outputs: Any) -> None:
        self._outputs, first = outputs, self.size - len(self._calls)
        needed = {x for x in leaves_of(outputs) if type(x) is Register}
        for result, (_, arguments, frees) in reversed(list(enumerate(self._calls, first))):
            used = {Register(result), *[x for x in leaves_of(arguments) if type(x) is Register]}
            frees += used - needed
            needed |= used

    def run(self, inputs: Sequence[Any], through: Callable[[Any, Any, Any], Any] = call) -> Any:
        """`through` makes each call."""
        values = list(inputs)

        def value_of(x: Any) -> Any:
            return values[x] if type(x) is Register else x

        for func, arguments, frees in self._calls:
            values.append(through(func, *map_aggregate(arguments, value_of)))
            for register in frees:
                values[register] = None
        return map_aggregate(self._outputs, value_of)
