"""The sampled products as numba kernels. Importing this module imports numba.

The kernels release the GIL and run on Python threads, a range of rows each.
numba's own thread pools are unsafe either after a fork or from several threads.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numba
import numpy as np

from .entries import Array, Entries
from .sampling import Sampling
from .vectors import VECTOR_BYTES, add, dot

# Entries are visited by tiles, whose factor rows stay in cache.
_TILE_ROWS, _TILE_COLS = 65536, (1024, 8192)
_ENTRIES_PER_THREAD = 40_000
# Each thread sums into an n×k array of its own.
_MAX_THREADS = 8


def _kernel(function: Callable[..., None]) -> Callable[..., None]:
    try:
        return numba.njit(cache=True, nogil=True)(function)
    except RuntimeError:  # No folder can be written to.
        return numba.njit(nogil=True)(function)


@numba.njit(forceinline=True)
def _sample_loop(
    width: int, rows: Array, cols: Array, out: Array, left: Array, right: Array
) -> None:
    for e in range(len(rows)):
        out[e] = dot(width, (left,), rows[e], (right,), cols[e])


@numba.njit(forceinline=True)
def _multiply_loop(
    width: int, rows: Array, cols: Array, values: Array, factor: Array, out: Array
) -> None:
    for e in range(len(rows)):
        add(width, out, rows[e], (values[e],), (factor,), cols[e])


@numba.njit(forceinline=True)
def _hessian_loop(
    width: int,
    rows: Array,
    cols: Array,
    residual: Array,
    basis: Array,
    step: Array,
    bend: Array,
    by_row: Array,
    by_col: Array,
) -> None:
    m = len(by_row)
    for e in range(len(rows)):
        i, j = rows[e], cols[e]
        z = dot(width, (step, basis), i, (basis, step), m + j)
        add(width, by_row, i, (residual[e], z), (bend, basis), m + j)
        add(width, by_col, j, (residual[e], z), (bend, basis), i)


@numba.njit(forceinline=True)
def _gauss_newton_loop(
    width: int,
    rows: Array,
    cols: Array,
    basis: Array,
    step: Array,
    by_row: Array,
    by_col: Array,
) -> None:
    m = len(by_row)
    for e in range(len(rows)):
        i, j = rows[e], cols[e]
        z = dot(width, (step, basis), i, (basis, step), m + j)
        add(width, by_row, i, (z,), (basis,), m + j)
        add(width, by_col, j, (z,), (basis,), i)


# Each kernel has a copy of its loop for the common widths, which LLVM unrolls.
@_kernel
def _gauss_newton(*arrays: Array) -> None:
    width = arrays[-1].shape[1]
    if width == 8:
        _gauss_newton_loop(8, *arrays)
    elif width == 16:
        _gauss_newton_loop(16, *arrays)
    else:
        _gauss_newton_loop(width, *arrays)


@_kernel
def _sample(*arrays: Array) -> None:
    width = arrays[-1].shape[1]
    if width == 4:
        _sample_loop(4, *arrays)
    elif width == 8:
        _sample_loop(8, *arrays)
    elif width == 12:
        _sample_loop(12, *arrays)
    else:
        _sample_loop(width, *arrays)


@_kernel
def _multiply(*arrays: Array) -> None:
    width = arrays[-1].shape[1]
    if width == 4:
        _multiply_loop(4, *arrays)
    elif width == 8:
        _multiply_loop(8, *arrays)
    elif width == 12:
        _multiply_loop(12, *arrays)
    else:
        _multiply_loop(width, *arrays)


@_kernel
def _hessian(*arrays: Array) -> None:
    width = arrays[-1].shape[1]
    if width == 4:
        _hessian_loop(4, *arrays)
    elif width == 8:
        _hessian_loop(8, *arrays)
    elif width == 12:
        _hessian_loop(12, *arrays)
    else:
        _hessian_loop(width, *arrays)


def _padded(matrix: Array, width: int = 0, dtype: type = np.float64) -> Array:
    """Copy a matrix into rows of whole vectors, at least `width` long."""
    padded = _zeros(len(matrix), max(width, matrix.shape[1]), dtype)
    padded[:, : matrix.shape[1]] = matrix
    return padded


def _zeros(height: int, width: int, dtype: type = np.float64) -> Array:
    """Return padded zeros that start on a cache line."""
    size = np.dtype(dtype).itemsize
    width = max(-(-width * size // VECTOR_BYTES), 1) * VECTOR_BYTES // size
    memory: Array = np.zeros(height * width + 64 // size, dtype)
    start = -memory.ctypes.data % 64 // size
    return memory[start : start + height * width].reshape(height, width)


class CompiledSampling(Sampling):
    """The observed set in tiles, with fused and threaded products."""

    def __init__(self, entries: Entries) -> None:
        self.shape, count = entries.shape, len(entries.rows)
        self._basis: tuple[Any, Any] = None, None
        most = min(numba.config.NUMBA_NUM_THREADS, _MAX_THREADS)
        threads = max(min(most, count // _ENTRIES_PER_THREAD), 1)
        each = -(-self.shape[0] // (threads * _TILE_ROWS))
        even = np.linspace(0, count, threads * each, endpoint=False).astype(int)
        # Bands of whole rows, so that no two threads add to the same one.
        bands = [*entries.rows.searchsorted(entries.rows[even]), count]
        self._parts = [slice(*ends) for ends in pairwise(bands[::each])]
        self._order: Array = np.empty(count, np.int32 if count < 2**31 else np.int64)
        # Wide enough that a row, once fetched, serves two entries.
        width = int(np.clip(2 * math.prod(self.shape) // max(count, 1), *_TILE_COLS))
        for first, last in pairwise(bands):
            tiles = (entries.cols[first:last] // width).astype(np.uint16)
            self._order[first:last] = first + tiles.argsort(kind="stable")
        self.rows, self.cols = self.arrange(entries.rows), self.arrange(entries.cols)

    def arrange(self, values: Array) -> Array:
        """Put one number per entry into the order of the tiles."""
        return values.take(self._order)

    def _run(self, task: Callable[..., Any], values: Array | None) -> list[Any]:
        """Call ``task(rows, cols[, values])`` on each thread's entries."""
        arrays = [self.rows, self.cols] + ([] if values is None else [values])
        first, *rest = ([array[part] for array in arrays] for part in self._parts)
        with ThreadPoolExecutor(len(self._parts)) as pool:
            futures = [pool.submit(task, *part) for part in rest]
            return [task(*first), *(future.result() for future in futures)]

    def sample(self, left: Array, right: Array) -> Array:
        """Return the observed entries of ``left @ right.T``."""
        left, right, out = _padded(left), _padded(right), np.empty(len(self.rows))
        self._run(lambda *part: _sample(*part, left, right), out)
        return out

    def times(self, values: Array, right: Array) -> Array:
        """Return ``S @ right``, where S is zero but for the values."""
        factor, out = _padded(right), _zeros(self.shape[0], right.shape[1])
        self._run(lambda *part: _multiply(*part, factor, out), values)
        return out[:, : right.shape[1]]

    def transposed_times(self, values: Array, left: Array) -> Array:
        """Return ``S.T @ left``."""
        factor = _padded(left)

        def task(rows: Array, cols: Array, values: Array) -> Array:
            out = _zeros(self.shape[1], left.shape[1])
            _multiply(cols, rows, values, factor, out)
            return out

        return _total(self._run(task, values))[:, : left.shape[1]]

    def both_times(self, values: Array, stacked: Array) -> Array:
        """Return ``[S @ right; S.T @ left]`` for ``stacked = [left; right]``."""
        left, right = np.split(stacked, self.shape[:1])
        return np.vstack(
            [self.times(values, right), self.transposed_times(values, left)]
        )

    def hessian(
        self, basis: Array, step: Array, residual: Array | None, rank: int
    ) -> Array:
        """Apply the Hessian in the factors, in one pass over the entries.

        The Gauss–Newton part alone serves for steps that need two digits, so it is
        applied in single precision, which halves the traffic to memory.
        """
        (m, n), width = self.shape, basis.shape[1]
        dtype = np.float32 if residual is None else np.float64
        latest = self._basis  # A solve passes the same one many times.
        if latest[0] is not basis or latest[1].dtype != dtype:
            latest = self._basis = basis, _padded(basis, 0, dtype)
        factors = [latest[1], _padded(step, 0, dtype)]
        if residual is not None:
            factors.append(
                factors[1] if rank == width else _padded(step[:, :rank], width)
            )
        kernel = _gauss_newton if residual is None else _hessian
        out = _zeros(m + n, width, dtype)
        by_col = [out[m:], *(_zeros(n, width, dtype) for _ in self._parts[1:])]
        unused = by_col.copy()
        self._run(
            lambda *part: kernel(*part, *factors, out[:m], unused.pop()), residual
        )
        _total(by_col)
        return np.ascontiguousarray(out[:, :width], float)


def _total(arrays: list[Array]) -> Array:
    for array in arrays[1:]:
        arrays[0] += array
    return arrays[0]
