"""The sampled products as numba kernels. Importing this module imports numba.

The kernels release the GIL and run on Python threads, a range of rows each.
numba's own thread pools are unsafe either after a fork or from several threads.

Rows of a factor are too short for LLVM's loop vectoriser, and compiling for each
rank would take longer than most fits. So rows are padded to a multiple of four,
and the two operations on them are written with LLVM's vector type.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from .entries import Array, Entries
from .sampling import Sampling

_LANES = 4
_VECTOR = ir.VectorType(ir.DoubleType(), _LANES)
_FUSED = ("contract",)
# Entries are visited by tiles, whose factor rows stay in cache.
_TILE_ROWS, _TILE_COLS = 32768, 1024
_ENTRIES_PER_THREAD = 40_000
# Each thread sums into an n×k array of its own.
_MAX_THREADS = 8


def _each_vector(
    context: Any, builder: Any, kinds: Any, rows: list[Any], width: Any
) -> Iterator[list[Any]]:
    """Emit a loop along rows, each a (matrix, index); yield their addresses once."""
    starts = [
        builder.gep(
            context.make_array(kind)(context, builder, matrix).data,
            [builder.mul(index, width)],
        )
        for kind, (matrix, index) in zip(kinds, rows, strict=True)
    ]
    before, body, after = builder.block, *map(builder.append_basic_block, "ba")
    builder.branch(body)
    builder.position_at_end(body)
    offset = builder.phi(width.type)
    yield [
        builder.bitcast(builder.gep(start, [offset]), _VECTOR.as_pointer())
        for start in starts
    ]
    following = builder.add(offset, width.type(_LANES))
    offset.add_incoming(width.type(0), before)
    offset.add_incoming(following, body)
    branch = builder.cbranch(builder.icmp_signed("<", following, width), body, after)
    # Unrolling costs more than a loop this short. A loop's tag refers to itself.
    module = builder.module
    rolled = module.add_metadata(["llvm.loop.unroll.runtime.disable"])
    tag = ir.MDValue(module, [rolled], name=str(len(module.metadata)))
    tag.operands = (tag, rolled)
    branch.set_metadata("llvm.loop", tag)
    builder.position_at_end(after)


def _plus_product(builder: Any, total: Any, factor: Any, address: Any) -> Any:
    product = builder.fmul(factor, builder.load(address, align=8), flags=_FUSED)
    return builder.fadd(total, product, flags=_FUSED)


@intrinsic
def _dot(typing: Any, width: Any, lefts: Any, i: Any, rights: Any, j: Any) -> Any:
    """Return the sum of ``a[i] @ b[j]`` over two tuples of matrices."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        width, a, i, b, j = values
        rows = [(x, i) for x in cgutils.unpack_tuple(builder, a)]
        rows += [(x, j) for x in cgutils.unpack_tuple(builder, b)]
        total = cgutils.alloca_once_value(builder, _VECTOR([0.0] * _LANES))
        for at in _each_vector(context, builder, [*lefts, *rights], rows, width):
            value = builder.load(total)
            for x, y in zip(at, at[len(lefts) :], strict=False):
                value = _plus_product(builder, value, builder.load(x, align=8), y)
            builder.store(value, total)
        w, x, y, z = (
            builder.extract_element(builder.load(total), ir.IntType(32)(lane))
            for lane in range(_LANES)
        )
        return builder.fadd(builder.fadd(w, y), builder.fadd(x, z))

    return numba.float64(width, lefts, numba.intp, rights, numba.intp), emit


@intrinsic
def _add(
    typing: Any, width: Any, out: Any, i: Any, factors: Any, terms: Any, j: Any
) -> Any:
    """Do ``out[i] += factor * term[j]`` over tuples of numbers and matrices."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        width, target, i, numbers, matrices, j = values
        rows = [(target, i), *((x, j) for x in cgutils.unpack_tuple(builder, matrices))]
        spread = []
        for number in cgutils.unpack_tuple(builder, numbers):
            vector = _VECTOR(ir.Undefined)
            for lane in range(_LANES):
                vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
            spread.append(vector)
        for first, *at in _each_vector(context, builder, [out, *terms], rows, width):
            value = builder.load(first, align=8)
            for vector, address in zip(spread, at, strict=True):
                value = _plus_product(builder, value, vector, address)
            builder.store(value, first, align=8)

    return numba.void(width, out, numba.intp, factors, terms, numba.intp), emit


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
        out[e] = _dot(width, (left,), rows[e], (right,), cols[e])


@numba.njit(forceinline=True)
def _multiply_loop(
    width: int, rows: Array, cols: Array, values: Array, factor: Array, out: Array
) -> None:
    for e in range(len(rows)):
        _add(width, out, rows[e], (values[e],), (factor,), cols[e])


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
        z = _dot(width, (step, basis), i, (basis, step), m + j)
        if len(residual):
            _add(width, by_row, i, (residual[e], z), (bend, basis), m + j)
            _add(width, by_col, j, (residual[e], z), (bend, basis), i)
        else:
            _add(width, by_row, i, (z,), (basis,), m + j)
            _add(width, by_col, j, (z,), (basis,), i)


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


def _padded(matrix: Array, width: int = 0) -> Array:
    """Copy a matrix into rows of whole vectors, at least `width` long."""
    padded = _zeros(len(matrix), max(width, matrix.shape[1]))
    padded[:, : matrix.shape[1]] = matrix
    return padded


def _zeros(height: int, width: int) -> Array:
    """Return padded zeros that start on a cache line."""
    width = max(width + -width % _LANES, _LANES)
    memory = np.zeros(height * width + 8)
    start = -memory.ctypes.data % 64 // 8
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
        for first, last in pairwise(bands):
            tiles = (entries.cols[first:last] // _TILE_COLS).astype(np.uint16)
            self._order[first:last] = first + tiles.argsort(kind="stable")
        self.rows, self.cols = self.arrange(entries.rows), self.arrange(entries.cols)

    def arrange(self, values: Array) -> Array:
        """Put one number per entry into the order of the tiles."""
        return values.take(self._order)

    def _run(self, task: Callable[..., Any], values: Array) -> list[Any]:
        """Call ``task(rows, cols, values)`` on each thread's entries."""
        first, *rest = ((self.rows[p], self.cols[p], values[p]) for p in self._parts)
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
        """Apply the Hessian in the factors, in one pass over the entries."""
        (m, n), width = self.shape, basis.shape[1]
        latest = self._basis  # A solve passes the same one many times.
        if latest[0] is not basis:
            latest = self._basis = basis, _padded(basis)
        bend = step = _padded(step)
        if residual is None:
            residual = np.empty(0)
        elif rank < width:
            bend = _padded(step[:, :rank], width)
        out = _zeros(m + n, width)
        by_col = [out[m:], *(_zeros(n, width) for _ in self._parts[1:])]
        unused = by_col.copy()
        self._run(
            lambda *part: _hessian(*part, latest[1], step, bend, out[:m], unused.pop()),
            residual,
        )
        _total(by_col)
        return np.ascontiguousarray(out[:, :width])


def _total(arrays: list[Array]) -> Array:
    for array in arrays[1:]:
        arrays[0] += array
    return arrays[0]
