"""A Hessian as a sparse matrix, with one factorisation for all that is asked of it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array

from ..geometry.arrays import EPS, Point, Tangent
from ..geometry.cache import cached_property
from ..geometry.frames import Frame
from .assembled import Assembled
from .base import Smooth
from .davidson import NOISE, Eigenproblem, lowest_eigenpairs
from .factors import Factor, Ordering
from .krylov import ROUNDING
from .lowest import SPREAD, Shifted, unweighted_lowest
from .spectrum import MAX_EIGENVALUES, NULL_MARGIN, ORBIT

Array = np.ndarray

# A factorisation that breaks down, or is not definite as it should be, is tried again
# with a shift that is larger by this factor.
SHIFT_GROWTH = 10

# The largest shift tried. The matrix is equilibrated, so this is far beyond its norm.
MAX_SHIFT = 1e8

# An eigenvalue's error is its residual squared over the gap. A residual of this share
# of the geometric mean of the two makes each good to a part in a thousand, which is
# enough to forecast its zero, to bracket that, and to project its vector out of solves.
RESIDUAL = 3e-2

# The eigenvalue that a step shows has this residual, and so some eight digits.
SHOWN_RESIDUAL = 1e-4

# Where factorisations must confirm that eigenvalue, they bracket it to this share.
BRACKET = 1e-7

# A matrix must give the lowest eigenvalues to this share of the first positive one.
FAITHFUL = 1e-3

# Eigenvalues that differ by this factor have a gap between them.
LEAST_GAP = 10

# A gap is sought among this many eigenvalues that are small but beyond rounding. It
# leaves room above the six motions of a rigid body.
RIGID_MODES = 8

# With the factor as its preconditioner, Davidson's method needs a few iterations for
# a separate eigenvalue, and up to this many at the edge of a continuum.
MAX_ITERATIONS = 1000


class Sparse(Assembled):
    """The pivots count the negative eigenvalues, and Davidson's method finds them."""

    def __init__(
        self,
        problem: Smooth,
        point: Point,
        frame: Frame,
        matrix: Any,
        critical: bool,
        ordering: Ordering,
    ) -> None:
        self._ordering = ordering
        super().__init__(problem, point, frame, matrix, critical)

    def _equilibrated(self, factors: Array) -> csr_array:
        matrix = self._matrix
        by_row = np.repeat(factors, np.diff(matrix.indptr))
        data = matrix.data * by_row * factors[matrix.indices]
        return csr_array((data, matrix.indices, matrix.indptr), matrix.shape)

    @cached_property
    def _factor(self) -> Factor | None:
        """The factor, shifted by its rounding so that a symmetry cannot break it."""
        shift = NULL_MARGIN * EPS
        while shift < math.sqrt(EPS):
            if factor := self._ordering.factor(self._scaled, shift):
                return factor
            shift *= SHIFT_GROWTH**2
        return None

    def _lowest_pairs(self) -> tuple[Array, Array] | None:
        if self._factor is None:
            return None
        size, near = self._frame.size, self.problem.metric.spectrum
        problem = Eigenproblem(self._scaled.dot, self._factor.solve, size, size)
        count, guesses = self._factor.negative + 1, []
        if near is not None:
            transport = self.geometry.transport
            carried = (transport(near.point, self.point, v) for v in near.vectors)
            guesses = [self._weights * self._frame.coordinates(v) for v in carried]
            count = max(count, (near.morse_index or 0) + near.nullity + 1)
        doubt = self._largest_null()

        def residuals(values: Array) -> Array:
            sizes = np.abs(values)
            return RESIDUAL * np.sqrt(sizes * min(sizes.max(), sizes[-1]))

        while True:
            count = min(count, MAX_EIGENVALUES, size)
            found = lowest_eigenpairs(
                problem, count, guesses, residuals, MAX_ITERATIONS, largest=1.0
            )
            if found is None:
                return None
            values = found.values
            # Above the null eigenvalues there is a gap, and above that none is null.
            has_gap = count > 1 and values[-1] > LEAST_GAP * abs(values[-2])
            may_be_null = values[-1] <= doubt and count < RIGID_MODES and not has_gap
            # Solves draw the method to the eigenvalues nearest zero, so beside a
            # multiple branch point it may settle there and miss a negative one.
            has_missed = np.sum(values <= found.error) < self._factor.negative
            is_open = values[-1] <= found.error or may_be_null or has_missed
            if not is_open or count in (MAX_EIGENVALUES, size):
                return values, found.rows
            count, guesses = 2 * count, list(found.rows)

    def _largest_null(self) -> float:
        """Return a bound on the eigenvalue of a symmetry, which spares most tests."""
        gradient = self._row(self.problem.riemannian_gradient(self.point))
        force = float(np.linalg.norm(gradient))
        share = (
            NULL_MARGIN * ORBIT * force / self.problem.length_scale(self.point)
            if force
            else 0
        )
        return max(share, ROUNDING)

    def _negative_count(self, values: Array, zero: Array) -> int | None:
        if values[-1] < -zero[-1] and self._factor is not None:
            return self._factor.negative
        return super()._negative_count(values, zero)

    def _solve_without(self, rhs: Array, left_out: Array) -> Array:
        assert self._pairs is not None
        assert self._factor is not None
        solve = _deflated(self._factor, self._pairs[1][left_out])
        solution = solve(rhs)
        # The factor is shifted and unpivoted, so one step of refinement follows.
        return solution + solve(rhs - self._scaled @ solution)

    def _definite_solver(self, sizes: Array) -> Callable[[Array], Array] | None:
        assert self._pairs is not None
        assert self._factor is not None
        values, rows = self._pairs
        changed = sizes != values
        if changed.all():  # There may be more, beyond those that were found.
            found = self._shifted_solver(2 * float(sizes.max()))
            return found and found[0]
        rows, sizes = rows[changed], sizes[changed]
        solve = _deflated(self._factor, rows)
        if not len(rows):
            return solve
        return lambda rhs: solve(rhs) + (rows @ rhs / sizes) @ rows

    def _shifted_solver(self, shift: float) -> tuple[Callable, float] | None:
        found = definite_factor(self._ordering, self._scaled, shift)
        if found is None:
            return None
        # One step of inverse iteration on a constant vector would miss odd modes.
        probe = found.solve(np.random.default_rng(0).standard_normal(self._frame.size))
        return found.solve, float(probe @ probe / (probe @ found.solve(probe)))

    def is_faithful(self) -> bool:
        """Tell whether the matrix has the Hessian's curvature in its soft directions.

        A weak term that couples all entries, such as a beam's stretching, passes the
        pattern's check unseen, and may still outweigh the lowest eigenvalues of a mesh.
        """
        assert self._pairs is not None
        values, rows = self._pairs
        row = rows.sum(axis=0)
        product = self.problem.riemannian_hessian(self.point, self._step(row))
        errors = np.abs(rows @ (self._row(product) - self._scaled @ row))
        allowed = FAITHFUL * np.abs(values).max() + len(values) * self._zero.max()
        return bool(errors.max() <= allowed)

    def lowest_eigenvalue(self) -> float:
        """Run Davidson's method from the vectors known; in like units, only once."""
        spectrum, weights = self.eigenpairs(), self._weights
        value = unweighted_lowest(spectrum, self.metric, self._shifted_pair)
        has_rivals = (spectrum.morse_index or 0) > 1
        if has_rivals and (weights.max() / weights.min()) ** 2 > SPREAD:
            # In mixed units the method may settle on another negative eigenvalue.
            return self._bisected(value)
        return value

    def _less_identity(self, shift: float) -> csr_array:
        """Return H − shift·I, scaled as the equilibrated matrix is."""
        return self._scaled - diags_array(shift / (self._unit * self._weights**2))

    def _bisected(self, bound: float) -> float:
        """Confirm a negative upper bound by one factorisation, or else bisect."""

        def is_below(shift: float) -> bool:
            matrix = self._less_identity(shift)
            factor = self._ordering.factor(matrix, NULL_MARGIN * EPS)
            return factor is not None and not factor.negative

        if is_below(bound * (1 + BRACKET)):
            return bound
        assert self._pairs is not None
        floor = 2 * self._pairs[0][0] * self._unit * self._weights.max() ** 2
        while floor < bound * (1 + BRACKET):
            middle = -math.sqrt(floor * bound)
            floor, bound = (middle, bound) if is_below(middle) else (floor, middle)
        return bound

    def _shifted_pair(
        self, shifted: Shifted, guess: Tangent
    ) -> tuple[float, Tangent] | None:
        assert self._pairs is not None
        frame, factor = self._frame, self._factor
        if shifted.is_swamped:
            matrix = self._less_identity(shifted.shift)
            factor = definite_factor(self._ordering, matrix, 2 * abs(self._pairs[0][0]))
        if factor is None:
            return None
        scales = np.repeat(shifted.scales, frame.part_dimensions)
        diagonal, weights = shifted.shift * (1 - scales**2), scales * self._weights
        found = lowest_eigenpairs(
            Eigenproblem(
                lambda row: scales * (self._matrix @ (scales * row)) + diagonal * row,
                lambda row: factor.solve(row / weights) / weights,
                frame.size,
                frame.size,
            ),
            1,
            [frame.coordinates(guess)],
            lambda values: SHOWN_RESIDUAL * np.abs(values),
            MAX_ITERATIONS,
            largest=float(shifted.stiffness.min()),
            # With weights that are all but equal, the lowest mode is the same one.
            noise=min(float(np.ptp(self._weights)), NOISE),
        )
        return found and (float(found.values[0]), frame.vector(found.rows[0]))


def definite_factor(
    ordering: Ordering, matrix: csr_array, shift: float
) -> Factor | None:
    """Factor an equilibrated matrix with the first shift that makes it definite."""
    while shift < MAX_SHIFT:
        factor = ordering.factor(matrix, shift)
        if factor is not None and not factor.negative:
            return factor
        shift *= SHIFT_GROWTH
    return None


def _deflated(factor: Factor, rows: Array) -> Callable[[Array], Array]:
    """Return the solve at right angles to some orthonormal eigenvectors."""
    if not len(rows):
        return factor.solve

    def solve(rhs: Array) -> Array:
        solution = factor.solve(rhs - (rows @ rhs) @ rows)
        return solution - (rows @ solution) @ rows

    return solve
