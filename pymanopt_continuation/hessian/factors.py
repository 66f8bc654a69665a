"""Factor sparse symmetric matrices, and count their negative eigenvalues.

Every factorisation here is L·D·Lᵀ without pivoting, so by Sylvester's law the signs of
D are those of the eigenvalues. That is stable for a definite matrix. For any other it
is checked on a random system.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import spilu, splu

from ..geometry.cache import cached_property
from .colouring import entry_rows, symmetric_structure

Solve = Callable[[np.ndarray], np.ndarray]

# Up to this half-width LAPACK factors a band column by column, so that it can be
# resumed after a negative pivot. It also beats SuperLU.
_WIDEST_BAND = 64
# Resuming a band costs about as much as SuperLU spends on so many columns.
_COLUMNS_PER_RESUMPTION = 50
# A row is dense beyond this multiple of √n entries, as in the AMD ordering.
_DENSE_ROW = 10
# SuperLU's panels of columns; its default is slower on meshes.
_PANEL_SIZE = 2
# A backward error up to this is what a stable factorisation leaves.
_STABLE = 1e-14
# This shift clears a zero pivot. At √ε it does as much harm as the growth it leaves.
_NUDGE = 1.5e-8
# Refinement that gains less than this a step says that the inertia is in doubt.
_CONTRACTION = 0.1
# More steps of refinement than this would make each solve too dear.
_MOST_REFINEMENTS = 4

# The model of cost. Times are in units of one entry of a matrix-vector product.
# LAPACK's time for a column of a band, apart from its arithmetic.
_BAND_COLUMN_TIME = 25
# Its time for each entry of the triangle that a column updates.
_BAND_UPDATE_TIME = 0.5
# SuperLU's time for each column.
_COLUMN_TIME = 400
# Its time for each entry of L.
_FILL_TIME = 50
# Its time for each multiplication, of which a column takes the square of its length.
_UPDATE_TIME = 0.5
# A plane mesh of a million nodes stays below so many entries in L, of 10 bytes each.
_MOST_FILL = 1e8
# A separator this wide fills a gigabyte by itself, and even ordering would be slow.
_WIDEST_SEPARATOR = 8000


@dataclass(frozen=True)
class Factor:
    """A factored symmetric matrix, of which `negative` eigenvalues are negative."""

    negative: int
    _solve: Solve

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """Solve for one vector, or for each column of a 2-D array."""
        rhs = np.asarray(rhs, dtype=float)
        return self._solve(rhs) if rhs.size else rhs.copy()


class Ordering:
    """All that can be prepared for factoring symmetric matrices of one pattern.

    Attributes
    ----------
    price : float
        A rough estimate of the time of one factorisation, in matrix-vector products.
        It is infinite if the fill could exhaust memory.
    """

    def __init__(self, structure: sparse.csr_array) -> None:
        self._structure = symmetric_structure(structure)
        size = self._structure.shape[0]
        self._diagonal = np.flatnonzero(
            entry_rows(self._structure) == self._structure.indices
        )
        self._test = np.random.default_rng(0).uniform(-1, 1, size)
        self._dense = np.diff(self._structure.indptr) > _DENSE_ROW * math.sqrt(size)
        self._band = None if self._dense.any() else _narrow_band(self._structure)
        if self._band is not None:
            time = self._band.time
        elif _separator_width(self._structure, self._dense) > _WIDEST_SEPARATOR:
            time = math.inf
        else:
            time = self._general.time()
        self.price: float = time / self._structure.nnz

    def factor(self, matrix: sparse.csr_array, shift: float) -> Factor | None:
        """Factor matrix + shift·I, whose entries should be of order one.

        The result is None if that is singular or not finite, or if no factorisation
        was accurate enough to trust its inertia.
        """
        values = self._values(matrix)
        if not (math.isfinite(shift) and np.isfinite(values).all()):
            return None
        for nudge in (0.0, _NUDGE):
            factor = self._eliminate(values, shift - nudge)
            if factor is not None and (factor.negative or nudge):
                factor = _verified(factor, self._shifted(values, shift), self._test)
            if factor is not None:
                return factor
        return None

    @cached_property
    def _general(self) -> "_General":
        return _General(self._structure, self._dense)

    def _eliminate(self, values: np.ndarray, shift: float) -> Factor | None:
        if self._band is not None:
            try:
                return self._band.factor(values, shift)
            except _ManyNegative:
                pass
        return self._general.factor(self._shifted(values, shift).data)

    def _shifted(self, values: np.ndarray, shift: float) -> sparse.csr_array:
        values = values.copy()
        values[self._diagonal] += shift
        structure = self._structure
        return sparse.csr_array(
            (values, structure.indices, structure.indptr), shape=structure.shape
        )

    def _values(self, matrix: sparse.csr_array) -> np.ndarray:
        """Return the matrix's value at each entry of the pattern."""
        structure = self._structure
        if matrix.shape != structure.shape:
            raise ValueError(
                f"matrix has shape {matrix.shape}, but this Ordering is for "
                f"{structure.shape}. Make an Ordering from the matrix."
            )
        matrix = matrix.tocsr()
        if np.array_equal(matrix.indptr, structure.indptr) and np.array_equal(
            matrix.indices, structure.indices
        ):
            return np.asarray(matrix.data, dtype=float)

        # A user's matrix may be unsorted, and omit or repeat entries.
        size = structure.shape[0]
        keys = entry_rows(structure) * size + structure.indices
        wanted = entry_rows(matrix) * size + matrix.indices
        positions = np.searchsorted(keys, wanted)
        if matrix.data[keys[positions] != wanted].any():
            raise ValueError(
                "matrix has entries outside the pattern of this Ordering. "
                "Make an Ordering from the matrix."
            )
        return np.bincount(positions, matrix.data, len(keys)).astype(float)


def _verified(
    factor: Factor, matrix: sparse.csr_array, rhs: np.ndarray
) -> Factor | None:
    """Return the factor with as much refinement as it needs, or None if that fails.

    If refinement contracts, no matrix between this one and the product of the factors
    is singular, so the two have the same inertia.
    """
    # The rounding in a row's residual grows as the root of its length.
    longest = np.diff(matrix.indptr).max()
    norm = max(matrix.data.max(), -matrix.data.min()) * math.sqrt(longest)
    solution = correction = factor.solve(rhs)
    for steps in range(_MOST_REFINEMENTS + 1):
        if not np.isfinite(solution).all():
            return None
        residual = rhs - matrix @ solution
        if np.abs(residual).max() <= _STABLE * norm * np.abs(solution).max():
            return _refined(factor, matrix, steps) if steps else factor
        previous, correction = correction, factor.solve(residual)
        if np.abs(correction).max() > _CONTRACTION * np.abs(previous).max():
            return None
        solution = solution + correction
    return None


def _refined(factor: Factor, matrix: sparse.csr_array, steps: int) -> Factor:
    def solve(rhs: np.ndarray) -> np.ndarray:
        solution = factor.solve(rhs)
        with np.errstate(invalid="ignore", over="ignore"):
            for _ in range(steps):
                solution += factor.solve(rhs - matrix @ solution)
        return solution

    return Factor(factor.negative, solve)


def _ranks(order: np.ndarray) -> np.ndarray:
    """Return the inverse of a permutation."""
    ranks = np.empty(len(order), dtype=np.intp)
    ranks[order] = np.arange(len(order))
    return ranks


def _reordered(solve: Solve, order: np.ndarray, ranks: np.ndarray) -> Solve:
    """Turn a solver for the reordered matrix into one for the matrix itself."""
    return lambda rhs: solve(rhs[order])[ranks]


class _ManyNegative(Exception):
    """A band has so many negative pivots that SuperLU is quicker."""


class _Band:
    """A pattern as a band, with its unknowns in `order`, or as they are if None."""

    def __init__(self, structure: sparse.csr_array, order: np.ndarray | None) -> None:
        self.size = structure.shape[0]
        rows, columns = entry_rows(structure), structure.indices
        self._permutation = None
        if order is not None:
            ranks = _ranks(order)
            rows, columns = ranks[rows], ranks[columns]
            self._permutation = (order.astype(np.intp), ranks)
        self._source = np.flatnonzero(rows >= columns)
        self._column = columns[self._source].astype(np.intp)
        self._offset = rows[self._source] - self._column
        self.width = max(int(self._offset.max()), 1)
        self.time = self.size * (
            _BAND_COLUMN_TIME * min(self.width, 3)
            + _BAND_UPDATE_TIME * self.width**2 / 2
        )
        # The tridiagonal routines store by diagonals, the others by columns.
        self._tridiagonal = self.width == 1 and self.size > 1
        if self._tridiagonal:
            self._target = self._offset * self.size + self._column
        else:
            self._target = self._column * (self.width + 1) + self._offset

    def factor(self, values: np.ndarray, shift: float) -> Factor | None:
        """Factor the matrix with these entries and shift, unless a pivot is zero."""
        storage = np.zeros((self.width + 1) * self.size)
        storage[self._target] = values[self._source]
        if self._tridiagonal:
            band, eliminate = storage.reshape(2, -1), _factor_tridiagonal
        else:
            band, eliminate = storage.reshape(self.size, -1).T, _factor_band
        band[0] += shift
        most_negative = 1 + self.size // _COLUMNS_PER_RESUMPTION
        with np.errstate(over="ignore", invalid="ignore"):
            factor = eliminate(band, most_negative)
        if factor is None or self._permutation is None:
            return factor
        return Factor(factor.negative, _reordered(factor.solve, *self._permutation))


def _narrow_band(structure: sparse.csr_array) -> _Band | None:
    """Return the pattern as a narrow band, reordered only if that narrows it."""
    band = _Band(structure, None)
    if band.width > max(np.diff(structure.indptr).max() // 2, 1):
        other = _Band(structure, reverse_cuthill_mckee(structure, symmetric_mode=True))
        if other.width < band.width:
            band = other
    return band if band.width <= _WIDEST_BAND else None


def _factor_tridiagonal(band: np.ndarray, most_negative: int) -> Factor | None:
    """Factor in place. LAPACK stops at each negative pivot, which is taken here."""
    pivots, below = band[0], band[1, :-1]
    size = len(pivots)
    start = negative = 0
    while start < size:
        if start < size - 1:
            *_, info = lapack.dpttrf(
                pivots[start:], below[start:], overwrite_d=True, overwrite_e=True
            )
        else:
            info = int(pivots[start] <= 0)
        if info == 0:
            break
        stop = start + info - 1
        if pivots[stop] == 0:
            return None
        negative += 1
        if negative > most_negative:
            raise _ManyNegative
        if stop < size - 1:
            multiplier = below[stop] / pivots[stop]
            pivots[stop + 1] -= multiplier * below[stop]
            below[stop] = multiplier
        start = stop + 1
    return Factor(negative, lambda rhs: lapack.dpttrs(pivots, below, rhs)[0])


def _factor_band(band: np.ndarray, most_negative: int) -> Factor | None:
    """Factor in place as L·S·Lᵀ, where the diagonal matrix S holds signs.

    Cholesky's method stops at each negative pivot, leaving the Schur complement in
    the rest of the band. That pivot is taken here, and LAPACK resumes after it.
    """
    width, size = band.shape[0] - 1, band.shape[1]
    negative: list[int] = []
    start = 0
    while start < size:
        _, info = lapack.dpbtrf(band[:, start:], lower=True, overwrite_ab=True)
        if info == 0:
            break
        stop = start + info - 1
        if band[0, stop] == 0:
            return None
        negative.append(stop)
        if len(negative) > most_negative:
            raise _ManyNegative
        band[:, stop] /= -np.sqrt(-band[0, stop])
        below = band[1 : min(width + 1, size - stop), stop]
        for k, entry in enumerate(below):
            band[: len(below) - k, stop + 1 + k] += entry * below[k:]
        start = stop + 1

    def solve(rhs: np.ndarray) -> np.ndarray:
        half, _ = lapack.dtbtrs(band, rhs, uplo="L")
        half[negative] *= -1
        return lapack.dtbtrs(band, half, uplo="L", trans="T", overwrite_b=True)[0]

    return Factor(len(negative), solve)


class _General:
    """A pattern in minimum-degree order, found once, for SuperLU."""

    def __init__(self, structure: sparse.csr_array, dense: np.ndarray) -> None:
        # Dense rows go last, since minimum degree takes quadratic time over them.
        rest = np.flatnonzero(~dense)
        if rest.size:
            rest = rest[_minimum_degree(structure[rest][:, rest])]
        self._order = np.concatenate([rest, np.flatnonzero(dense)])
        self._ranks = _ranks(self._order)
        positions = sparse.csr_array(
            (np.arange(structure.nnz), structure.indices, structure.indptr),
            shape=structure.shape,
        )
        self._positions = positions[self._order][:, self._order].tocsc()

    def time(self) -> float:
        """Estimate the time to factor, by counting the entries in each column of L.

        A column has the matrix's own entries, and those of each earlier column whose
        first entry below the diagonal is in its row.
        """
        lower = sparse.tril(self._positions, -1, format="csc")
        starts, indices = lower.indptr.tolist(), lower.indices.data
        inherited: dict[int, set[int]] = {}
        fill = updates = 0
        for column in range(len(self._order)):
            rows = inherited.pop(column, set())
            rows.update(indices[starts[column] : starts[column + 1]])
            if not rows:
                continue
            fill += len(rows)
            updates += len(rows) ** 2
            if fill > _MOST_FILL:
                return math.inf
            parent = min(rows)
            rows.remove(parent)
            others = inherited.get(parent, set())
            if len(others) > len(rows):
                rows, others = others, rows
            rows |= others
            inherited[parent] = rows
        return (
            _COLUMN_TIME * len(self._order) + _FILL_TIME * fill + _UPDATE_TIME * updates
        )

    def factor(self, values: np.ndarray) -> Factor | None:
        """Factor the matrix with these entries, unless a pivot is zero."""
        positions = self._positions
        matrix = sparse.csc_array(
            (
                values[positions.data],
                positions.indices.astype(np.intc),
                positions.indptr.astype(np.intc),
            ),
            shape=positions.shape,
        )
        try:
            lu = splu(
                matrix,
                permc_spec="NATURAL",
                diag_pivot_thresh=0,
                panel_size=_PANEL_SIZE,
                options={"SymmetricMode": True},
            )
        except RuntimeError:  # It is exactly singular.
            return None
        pivots = lu.U.diagonal()
        if not (np.array_equal(lu.perm_r, lu.perm_c) and np.isfinite(pivots).all()):
            return None
        negative = int(np.count_nonzero(pivots < 0))
        return Factor(negative, _reordered(lu.solve, self._order, self._ranks))


def _minimum_degree(structure: sparse.csr_array) -> np.ndarray:
    """Return SuperLU's order, from an incomplete factorisation that drops all fill."""
    size = structure.shape[0]
    dominant = sparse.csc_array(structure + size * sparse.eye_array(size))
    dominant.indices = dominant.indices.astype(np.intc)
    dominant.indptr = dominant.indptr.astype(np.intc)
    incomplete = spilu(
        dominant,
        drop_tol=1,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        panel_size=1,
        options={"SymmetricMode": True},
    )
    return _ranks(incomplete.perm_c)


def _separator_width(structure: sparse.csr_array, dense: np.ndarray) -> float:
    """Return the widest front of a breadth-first sweep that avoids the dense rows.

    It is about √n on a plane mesh, n^⅔ on a solid one, and a fixed share of n on a
    random graph.
    """
    if dense.all():
        return len(dense)
    rest = structure[~dense][:, ~dense] if dense.any() else structure
    size = rest.shape[0]
    ranks = _ranks(reverse_cuthill_mckee(rest, symmetric_mode=True))
    # A row is in the front from its first neighbour's turn until its own.
    first = np.minimum.reduceat(ranks[rest.indices], rest.indptr[:-1])
    front = np.cumsum(np.bincount(first, minlength=size) - 1)
    # A tree has wide fronts but no fill. Only independent cycles make any.
    components, _ = connected_components(rest, directed=False)
    cycles = (rest.nnz - size) // 2 - size + components
    return min(front.max(), cycles)
