"""The sampled products as numba kernels. Importing this module imports numba.

All that is compiled is in this file, since numba's cache notices no change elsewhere.
The kernels release the GIL and run on Python threads, a range of rows each: numba's
own thread pools are unsafe either after a fork or from several threads.
"""

from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from ..threads import thread_count, thread_map
from .entries import Array, Entries
from .sampling import Sampling

# The rows of a tile, and the range of its columns: their factors stay in cache.
_TILE_ROWS, _TILE_COLS = 65536, (1024, 8192)
# Fewer entries than this take less time than starting a thread does.
_ENTRIES_PER_THREAD = 40_000
# Rows are padded to whole registers of so many bytes. Those of up to so many numbers
# get a kernel for their width; longer ones share one that goes register by register.
_REGISTER, _SHORT = 32, 16


def _pieces(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """For arguments (lanes, a, i, b, j), point at vectors from a.flat[i], b.flat[j]."""
    lanes, kind = signature.args[:2]
    vector = ir.VectorType(context.get_value_type(kind.dtype), len(lanes))
    for array, start in (values[1:3], values[3:5]):
        data = context.make_array(kind)(context, builder, array).data
        yield builder.bitcast(builder.gep(data, [start]), vector.as_pointer())


# Rows of a factor are too short for LLVM's loop vectoriser, so these two operations
# on pieces of rows use its vector type, which it lowers for any processor.
@intrinsic
def _dot(typing: Any, lanes: Any, a: Any, i: Any, b: Any, j: Any) -> Any:
    def emit(context: Any, builder: Any, *call: Any) -> Any:
        x, y = (builder.load(p, align=4) for p in _pieces(context, builder, *call))
        z = builder.fmul(x, y, "", ["fast"])
        name = f"llvm.vector.reduce.fadd.v{len(lanes)}f{a.dtype.bitwidth}"
        kind = ir.FunctionType(z.type.element, [z.type.element, z.type])
        total = numba.core.cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(total, [z.type.element(0), z], fastmath=["fast"])

    return a.dtype(lanes, a, numba.intp, b, numba.intp), emit


@intrinsic
def _axpy(typing: Any, lanes: Any, out: Any, i: Any, b: Any, j: Any, alpha: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        y, x = _pieces(context, builder, signature, values)
        z = y.type.pointee(ir.Undefined)
        for lane in range(len(lanes)):
            z = builder.insert_element(z, values[5], ir.IntType(32)(lane))
        z = builder.fmul(z, builder.load(x, align=4), "", ["fast"])
        builder.store(builder.fadd(builder.load(y, align=4), z, "", ["fast"]), y, 4)

    return numba.void(lanes, out, numba.intp, b, numba.intp, b.dtype), emit


def _kernel(function: Callable[..., None]) -> Callable[..., None]:
    """Compile for each length of piece, through the cache if that works.

    The kernel gets a tuple of that length, and None or the width of a longer row.
    """
    versions = [numba.njit(function, nogil=True, fastmath=True)]
    with suppress(RuntimeError):  # No folder can be written to.
        versions.append(numba.njit(function, nogil=True, fastmath=True, cache=True))

    def call(*arrays: Any) -> None:
        width, lanes = arrays[-1].shape[1], _REGISTER // arrays[-1].itemsize
        is_short = width <= _SHORT
        shape = ((0,) * width, None) if is_short else ((0,) * lanes, width)
        try:
            versions[-1](*shape, *arrays)
        except Exception:  # A damaged cache raises anything, before the kernel runs.
            del versions[1:]
            versions[0](*shape, *arrays)

    return call


@_kernel
def _sample(lanes: Any, width: Any, *arrays: Array) -> None:
    rows, cols, out, a, b = arrays
    w = len(lanes) if width is None else width
    for e in range(len(rows)):
        i, j, z = rows[e] * w, cols[e] * w, 0.0
        for k in range(0, w, len(lanes)):
            z += _dot(lanes, a, i + k, b, j + k)
        out[e] = z


@_kernel
def _multiply(lanes: Any, width: Any, *arrays: Array) -> None:
    rows, cols, values, b, out = arrays
    w = len(lanes) if width is None else width
    for e in range(len(rows)):
        for k in range(0, w, len(lanes)):
            _axpy(lanes, out, rows[e] * w + k, b, cols[e] * w + k, values[e])


@_kernel
def _hessian(lanes: Any, width: Any, residual: Any, *arrays: Array) -> None:
    rows, cols, basis, step, bend, by_row, by_col = arrays
    w, first = len(lanes) if width is None else width, by_row.size
    for e in range(len(rows)):
        i, j, z = rows[e] * w, first + cols[e] * w, basis.dtype.type(0)
        r = z if residual is None else residual[e]
        for k in range(0, w, len(lanes)):
            z += _dot(lanes, step, i + k, basis, j + k)
            z += _dot(lanes, basis, i + k, step, j + k)
        for k in range(0, w, len(lanes)):
            _axpy(lanes, by_row, i + k, basis, j + k, z)
            if residual is not None:
                _axpy(lanes, by_row, i + k, bend, j + k, r)
                _axpy(lanes, by_col, j - first + k, bend, i + k, r)
            _axpy(lanes, by_col, j - first + k, basis, i + k, z)


def _padded(shape: Any, content: Any = None, dtype: Any = float) -> Array:
    """Return rows of whole registers that start on a cache line, filled up by zeros."""
    (height, width), size = shape, np.dtype(dtype).itemsize
    width = max(-(-width * size // _REGISTER), 1) * _REGISTER // size
    memory: Array = np.zeros(height * width + 64 // size, dtype)
    start = -memory.ctypes.data % 64 // size
    matrix = memory[start : start + height * width].reshape(height, width)
    if content is not None:
        matrix[:, : content.shape[1]] = content
    return matrix


class CompiledSampling(Sampling):
    """The observed set in tiles, with fused and threaded products."""

    def __init__(self, entries: Entries) -> None:
        self.shape, count = entries.shape, len(entries.rows)
        self._basis: tuple[Any, Any] = None, None
        most = min(numba.config.NUMBA_NUM_THREADS, thread_count())
        threads = max(min(most, count // _ENTRIES_PER_THREAD), 1)
        each = -(-self.shape[0] // (threads * _TILE_ROWS))
        even = np.linspace(0, count, threads * each, endpoint=False).astype(int)
        # Bands of whole rows, so that no two threads add to the same one.
        bands = [*entries.rows.searchsorted(entries.rows[even]), count]
        self._parts = [slice(*ends) for ends in pairwise(bands[::each])]
        self._order: Array = np.empty(count, np.int32 if count < 2**31 else np.int64)
        # Wide enough that a row, once fetched, serves two entries.
        width = int(np.clip(2 / entries.density, *_TILE_COLS))
        for first, last in pairwise(bands):
            tiles = (entries.cols[first:last] // width).astype(np.uint16)
            self._order[first:last] = first + tiles.argsort(kind="stable")
        self.rows, self.cols = self.arrange(entries.rows), self.arrange(entries.cols)

    def arrange(self, values: Array) -> Array:
        """Put one number per entry into the order of the tiles."""
        return values.take(self._order)

    def _run(self, task: Callable[..., Any], values: Any, *columns: Any) -> None:
        """Call ``task(rows, cols, values, ...)`` on each thread's entries."""
        arrays = self.rows, self.cols, values
        parts = [[x if x is None else x[part] for part in self._parts] for x in arrays]
        thread_map(task, *parts, *columns, threads=len(self._parts))

    def _sum(self, task: Callable[..., Any], values: Any, out: Array) -> None:
        """Run a task that adds to the columns, into an array for each thread."""
        spare = [_padded(out.shape, None, out.dtype) for _ in self._parts[1:]]
        self._run(task, values, [out, *spare])
        for part in spare:
            out += part

    def sample(self, left: Array, right: Array) -> Array:
        """Return the observed entries of ``left @ right.T``."""
        a, b = (_padded(x.shape, x) for x in (left, right))
        self._run(lambda *part: _sample(*part, a, b), out := np.empty(len(self.rows)))
        return out

    def times(self, values: Array, right: Array) -> Array:
        """Return ``S @ right``, where S is zero but for the values."""
        b, out = _padded(right.shape, right), _padded((self.shape[0], right.shape[1]))
        self._run(lambda *part: _multiply(*part, b, out), values)
        return out[:, : right.shape[1]]

    def transposed_times(self, values: Array, left: Array) -> Array:
        """Return ``S.T @ left``."""
        a, out = _padded(left.shape, left), _padded((self.shape[1], left.shape[1]))
        self._sum(lambda i, j, z, part: _multiply(j, i, z, a, part), values, out)
        return out[:, : left.shape[1]]

    def hessian(self, basis: Array, step: Array, residual: Any, rank: int) -> Array:
        """Apply the Hessian in one pass; for Gauss–Newton, in single precision.

        Those steps need two digits, and that halves the traffic to memory.
        """
        m, dtype = self.shape[0], np.float32 if residual is None else np.float64
        if self._basis[0] is not basis or self._basis[1].dtype != dtype:
            self._basis = basis, _padded(basis.shape, basis, dtype)  # For a solve.
        a, out = (_padded(step.shape, x, dtype) for x in (step, None))
        is_whole = residual is None or rank == step.shape[1]
        bend = a if is_whole else _padded(a.shape, step[:, :rank])
        rest = self._basis[1], a, bend, out[:m]
        self._sum(lambda i, j, z, x: _hessian(z, i, j, *rest, x), residual, out[m:])
        return np.ascontiguousarray(out[:, : step.shape[1]], float)
