"""Memoisation, with no locks."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from .arrays import leaves

T = TypeVar("T")


class cached_property(Generic[T]):
    """The decorator of ``functools`` as it is from Python 3.12 on.

    Before that, all instances share one lock. Threads queue for it, and a process
    that is forked while another thread holds it waits for ever.
    """

    def __init__(self, function: Callable[[Any], T]) -> None:
        self._function, self.__doc__ = function, function.__doc__

    def __get__(self, instance: Any, owner: Any = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = vars(instance)[self._function.__name__] = self._function(instance)
        return value


class PointCache(Generic[T]):
    """Remember what a function of arrays and numbers returned on its last two calls.

    Two, because a trust-region method alternates between its iterate and a trial
    point. Arguments are compared by value, so changing an array in place cannot
    bring back a stale result. Threads may share a cache, and it pickles empty.
    """

    def __init__(self, function: Callable[..., T]) -> None:
        self._function = function
        self._entries: tuple[tuple[list[bytes], T], ...] = ()

    def __call__(self, *arguments: Any) -> T:
        """Return ``function(*arguments)``."""
        entries = self._entries
        if entries and len(arguments) == 1 and isinstance(arguments[0], np.ndarray):
            keys, value = entries[0]  # The usual case: the last array again.
            if len(keys) == 1 and _holds(keys[0], np.ascontiguousarray(arguments[0])):
                return value
        arrays = [np.ascontiguousarray(leaf) for leaf in leaves(arguments)]
        for entry in entries:
            if len(entry[0]) == len(arrays) and all(map(_holds, entry[0], arrays)):
                break
        else:
            entry = ([a.tobytes() for a in arrays], self._function(*arguments))
        if not entries or entry is not entries[0]:
            self._entries = (entry, *entries[:1])
        return entry[1]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._function,)


def _holds(key: bytes, array: Any) -> bool:
    """Compare the bytes without copying them, which is dear for a large array."""
    return len(key) == array.nbytes and key.startswith(array)
