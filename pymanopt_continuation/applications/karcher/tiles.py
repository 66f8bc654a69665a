"""Cut a stack of matrices into pieces, and share them among threads."""

import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any

import numpy as np

Array = np.ndarray
# Which sets, and which of their members.
Tile = tuple[slice, slice]

# Smaller tiles make threads meet too often at the interpreter lock.
_TILE_ENTRIES = 2**16
# Up to the first size, LAPACK's eigensolver starts no threads of its own, which would
# contend with ours. Above the second, its threads are left to do the work.
_SERIAL_LAPACK, _PARALLEL_LAPACK = 25, 256
# More threads than this only queue for the interpreter lock.
_MOST_THREADS = 8
# Held by the one call that has the cores, and may have limited BLAS's threads.
_CORES = threading.Lock()


class Tiling:
    """A partition of arrays of shape (sets, members, n, n) along their first axes."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.sets, members, self.size, _ = shape
        room = max(1, _TILE_ENTRIES // self.size**2)
        self.tiles = [
            (sets, part)
            for sets in _slices(self.sets, max(1, room // members))
            for part in _slices(members, room)
        ]
        self._map: Callable[..., Iterable[Any]] = map

    def map(self, function: Callable[..., Any], *columns: Iterable[Any]) -> list[Any]:
        """Call ``function(tile, *entries)`` on each tile, with one entry a column."""

        def quietly(*arguments: Any) -> Any:
            with np.errstate(all="ignore"):  # Each thread has its own setting.
                return function(*arguments)

        return list(self._map(quietly, self.tiles, *columns))

    def total(self, parts: list[Array]) -> Array:
        """Add up, set by set, what each tile has summed over its own members."""
        if len(parts) == 1:
            return parts[0]
        total = np.zeros((self.sets, *parts[0].shape[1:]), parts[0].dtype)
        for (sets, _), part in zip(self.tiles, parts, strict=True):
            total[sets] += part
        return total

    @contextmanager
    def threads(self, workers: int | None) -> Iterator[None]:
        """Run `map` on several threads meanwhile, if that is faster."""
        count = min(workers or min(len(_cores()), _MOST_THREADS), len(self.tiles))
        with ExitStack() as stack:
            if count > 1 and self._claim_cores(stack):
                shares = [_cores()[k::count] for k in range(count)]
                pool = ThreadPoolExecutor(count, "karcher", _settle, (shares,))
                self._map = stack.enter_context(pool).map
            try:
                yield
            finally:
                self._map = map

    def _claim_cores(self, stack: ExitStack) -> bool:
        if not _blas():
            return self.size <= _SERIAL_LAPACK
        if self.size > _PARALLEL_LAPACK or not _CORES.acquire(blocking=False):
            return False
        stack.callback(_CORES.release)
        stack.enter_context(_blas().limit(limits=1))
        return True


def _slices(length: int, most: int) -> list[slice]:
    """Cut a range evenly; into an even number of parts, if into several."""
    count = 1 if length <= most else min(length, 2 * math.ceil(length / most / 2))
    return [slice(k * length // count, (k + 1) * length // count) for k in range(count)]


def _cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def _settle(shares: list[list[int]]) -> None:
    """Keep a new thread to its own share of the cores, where the system allows.

    Linux moves threads that hand each other the interpreter lock onto one core.
    """
    with suppress(AttributeError, OSError):
        os.sched_setaffinity(0, shares.pop())


@cache
def _blas() -> Any:
    """Return a handle on BLAS's threads, or None without threadpoolctl."""
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return None
    return ThreadpoolController().select(user_api="blas")
