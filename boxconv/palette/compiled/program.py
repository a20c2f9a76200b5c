"""A straight line of calls, which is the form of both Dynamo's graph and our capture of it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch.fx.node import map_aggregate


class Register(int):
    """Stands for a value: one of a program's inputs, a constant, or the result of a call."""


def leaves_of(nest: Any) -> list[Any]:
    leaves: list[Any] = []
    map_aggregate(nest, leaves.append)
    return leaves


class Nest:
    """Makes lists, tuples and dicts that are like a given nest of them, but for the leaves."""

    def __init__(self, like: Any) -> None:
        self.like = like

    def __call__(self, *leaves: Any) -> Any:
        queue = iter(leaves)
        return map_aggregate(self.like, lambda _: next(queue))


class Call(NamedTuple):
    func: Any
    args: Sequence[Register]
    kwargs: dict[str, Register]
    result: Register
    frees: list[Register]  # that no later call reads. A pass fuses only what nobody holds.


class Program:
    def __init__(self, inputs: int) -> None:
        self.values: list[Any] = [None] * inputs  # of the registers. Only constants have one here.
        self.calls: list[Call] = []

    def _new(self, value: Any = None) -> Register:
        self.values.append(value)
        return Register(len(self.values) - 1)

    def _register_of(self, value: Any) -> Register:
        if type(value) is Register:
            return value
        if Register in map(type, leaves := leaves_of(value)):
            return self.add(Nest(value), *leaves)
        return self._new(value)

    def add(self, func: Any, /, *args: Any, **kwargs: Any) -> Register:
        """Any argument may be a register, or a nest with some in it."""
        named = {name: self._register_of(value) for name, value in kwargs.items()}
        self.calls.append(Call(func, list(map(self._register_of, args)), named, self._new(), []))
        return self.calls[-1].result

    def end(self, outputs: Any) -> None:
        self._output = self._register_of(outputs)
        results = {call.result for call in self.calls} - {self._output}
        for _, args, kwargs, result, frees in reversed(self.calls):
            frees += results.intersection((result, *args, *kwargs.values()))
            results.difference_update(frees)

    def run(self, inputs: Sequence[Any], through: Callable[..., Any] | None = None) -> Any:
        """If given, `through(func, args, kwargs)` makes each call."""
        values = [*inputs, *self.values[len(inputs) :]]
        value_of = values.__getitem__
        for func, args, kwargs, result, frees in self.calls:
            given = tuple(map(value_of, args))
            named = {name: values[own] for name, own in kwargs.items()} if kwargs else {}
            values[result] = through(func, given, named) if through else func(*given, **named)
            for register in frees:
                values[register] = None
        return values[self._output]
