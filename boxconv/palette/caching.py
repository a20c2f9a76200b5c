"""A cached property without a lock."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

Result = TypeVar("Result")


class cached(Generic[Result]):
    """Up to Python 3.11, `functools.cached_property` has one lock for all instances of a class.

    Threads can deadlock on it, and a fork can inherit it held. Here two threads may both compute.
    """

    def __init__(self, compute: Callable[[Any], Result]) -> None:
        self.compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, owner: Any = None) -> Result:
        if instance is None:
            return self  # type: ignore[return-value]
        result: Result = vars(instance).setdefault(self.compute.__name__, self.compute(instance))
        return result
