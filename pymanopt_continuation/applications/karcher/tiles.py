"""Cut a stack of matrices into tiles, and share them among threads."""

import math
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from ..threads import native_pools, thread_count, thread_map

Array = np.ndarray
# Which sets, and which of their members.
Tile = tuple[slice, slice]

# On smaller tiles, NumPy's calls and the threads' start cost more than they save.
TILE_ENTRIES = 2**17
# A few products with so many tiles outlast the wait for a thread on a busy core, as it
# is while BLAS's own threads spin after a call.
TILES_PER_THREAD = 4
# Up to the first size, LAPACK's eigensolver starts no threads of its own, which would
# contend with ours, or wait for a busy core. Above the second, they repay their cost.
SERIAL_LAPACK, PARALLEL_LAPACK = 25, 256
# Held by the one call that has limited BLAS's threads. Nothing ever waits for it.
_LIMITING = threading.Lock()


class Tiling:
    """A partition of arrays of shape (sets, members, n, n) along their first axes."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.sets, members, self.size, _ = shape
        room = max(1, TILE_ENTRIES // self.size**2)
        self.tiles = [
            (sets, part)
            for sets in _slices(self.sets, max(1, room // members))
            for part in _slices(members, room)
        ]
        self._threads = 1

    def map(
        self, function: Callable[..., Any], *columns: Iterable[Any], slow: bool = False
    ) -> list[Any]:
        """Call ``function(tile, *entries)`` on each tile, with one entry a column.

        A `slow` function is worth a thread for each tile.
        """
        most = len(self.tiles) // (1 if slow else TILES_PER_THREAD)
        threads = min(self._threads, most)
        return thread_map(function, self.tiles, *columns, threads=threads)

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
        """Run `map` on several threads and BLAS on one, where that is faster."""
        is_small = len(self.tiles) == 1 and self.size <= SERIAL_LAPACK
        count = 1 if is_small else workers or thread_count()
        with ExitStack() as stack:
            if count > 1 and not native_pools():
                self._threads = count if self.size <= SERIAL_LAPACK else 1
            elif (
                count > 1 and self.size <= PARALLEL_LAPACK and _LIMITING.acquire(False)
            ):
                stack.callback(_LIMITING.release)
                stack.enter_context(native_pools().limit(limits=1, user_api="blas"))
                self._threads = count
            yield


def _slices(length: int, most: int) -> list[slice]:
    """Cut a range evenly; into an even number of parts, if into several."""
    count = 1 if length <= most else min(length, 2 * math.ceil(length / most / 2))
    return [slice(k * length // count, (k + 1) * length // count) for k in range(count)]
