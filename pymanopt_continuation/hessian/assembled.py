"""What dense and sparse Hessians share: weights, null directions and the stand-in.

The matrix is taken in an orthonormal frame of the tangent space, and equilibrated by
the metric's stiffnesses. Its eigenvalues and vectors are then free of units.
"""

import itertools
import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..geometry.arrays import EPS, Point, Tangent
from ..geometry.cache import cached_property
from ..geometry.frames import Frame
from .base import Hessian, Smooth
from .metric import Metric
from .spectrum import NULL_MARGIN, Spectrum
from .stiffness import JITTER, aside, critical_metric, descent_metric

Array = np.ndarray

# Null eigenvalues lie at least this factor below the others, or else they could not
# be told apart. So only the eigenvalues below such a gap are put to the test.
GAP = 100

# At a singular point up to this many eigenvalues vanish together, as a rule.
VANISHING = 3

# An eigenvalue above this share of the equilibrated matrix's norm is beyond rounding.
RESOLVED = 1e-10

# Terms that cancel within an entry may round the same way after the usual jitter, by
# chance. After this one they do not.
WIDE_JITTER = 16 * JITTER


@dataclass(frozen=True, eq=False)
class CarriedInverse:
    """The inverse of a stand-in in the frame of one point, for use at any other.

    What the transport to that point loses is taken to be as stiff as the diagonal,
    so that the result is positive definite however far the point has moved.
    """

    metric: Metric
    point: Point
    frame: Frame
    solve: Callable[[Array], Array]
    softness: float

    def __call__(self, point: Point, gradient: Tangent) -> Tangent:
        """Solve at a point."""
        geometry, frame = self.metric.geometry, self.frame
        if geometry.is_vector_space:
            return frame.vector(self.solve(frame.coordinates(gradient)))
        gradient = geometry.to_tangent_space(point, gradient)
        there = geometry.transport(point, self.point, gradient)
        step = frame.vector(self.solve(frame.coordinates(there)))
        kept = self.softness * self.metric.as_step(there)
        step = geometry.transport(self.point, point, step - kept)
        return step + self.softness * self.metric.as_step(gradient)


class Assembled(Hessian):
    """A Hessian that is held as a matrix.

    At a `critical` point the weights are vetted, and null directions are looked for.
    Elsewhere it serves only to give a descent its `shifted` metric.
    """

    def __init__(
        self, problem: Smooth, point: Point, frame: Frame, matrix: Any, critical: bool
    ) -> None:
        self._frame, self._matrix = frame, matrix
        if critical:
            metric = critical_metric(problem, point, frame, matrix)
        else:
            metric = descent_metric(problem.metric, frame, matrix)
        self._weights = np.ones(frame.size)
        if metric.weights is not None:
            self._weights = np.repeat(metric.weights, frame.part_dimensions)
        # The equilibrated matrix has a diagonal of about one, and eigenvalues that
        # are those in the metric over this unit.
        self._unit = metric.typical_stiffness
        self._scaled = self._equilibrated(1 / (self._weights * math.sqrt(self._unit)))
        if metric.weights is not None:
            metric = replace(metric, coupling=self._coupling())
        super().__init__(problem, point, metric)

    @abstractmethod
    def _equilibrated(self, factors: Array) -> Any:
        """Return the matrix with its rows and columns multiplied by `factors`."""

    @abstractmethod
    def _lowest_pairs(self) -> tuple[Array, Array] | None:
        """Return ascending eigenvalues and their vectors as rows, or None if unknown.

        They reach beyond the null ones, unless there are too many.
        """

    @abstractmethod
    def _solve_without(self, rhs: Array, left_out: Array) -> Array:
        """Solve with the equilibrated matrix, leaving some of those pairs out."""

    @abstractmethod
    def _definite_solver(self, sizes: Array) -> Callable[[Array], Array] | None:
        """Invert the equilibrated matrix with `sizes` for those pairs' eigenvalues."""

    @abstractmethod
    def _shifted_solver(self, shift: float) -> tuple[Callable, float] | None:
        """Invert a positive definite shift of it, by at least `shift`.

        Also returns the order of the lowest eigenvalue that results.
        """

    def _negative_count(self, values: Array, zero: Array) -> int | None:
        return int(np.count_nonzero(values < -zero))

    def _coupling(self) -> Any:
        """Return the sizes of the entries between parts, with rows that sum to one."""
        sizes, dimensions = abs(self._scaled), self._frame.part_dimensions
        if len(dimensions) != self._frame.size or not dimensions.all():
            parts = np.repeat(np.arange(len(dimensions)), dimensions)
            where = np.arange(len(parts)), parts
            shape = len(parts), len(dimensions)
            summing = sparse.csr_array((dimensions[parts] ** -0.5, where), shape)
            sizes = summing.T @ sizes @ summing
        totals = np.maximum(sizes @ np.ones(len(dimensions)), np.finfo(float).tiny)
        if not sparse.issparse(sizes):
            return sizes / totals[:, None]
        sizes = sparse.csr_array(sizes)
        sizes.data /= np.repeat(totals, np.diff(sizes.indptr))
        return sizes

    def _step(self, row: Array) -> Tangent:
        return self._frame.vector(row / self._weights)

    def _row(self, gradient: Tangent) -> Array:
        return self._frame.coordinates(gradient) / (self._weights * self._unit)

    def apply(self, vector: Tangent) -> Tangent:
        """Multiply a vector by the matrix."""
        return self._frame.vector(self._matrix @ self._frame.coordinates(vector))

    def solve(self, rhs: Tangent, rtol: float) -> Tangent:
        """Solve directly."""
        if self._pairs is None:
            return math.nan * rhs
        left_out = np.abs(self._pairs[0]) <= self._zero
        return self._step(self._solve_without(self._row(rhs), left_out))

    @cached_property
    def _pairs(self) -> tuple[Array, Array] | None:
        return self._lowest_pairs()

    @cached_property
    def _zero(self) -> Array:
        """For each eigenvalue, the size up to which it is null.

        That is its rounding. But a cluster of small eigenvalues is null as a whole, if
        its largest is no more than what the Newton step that is left changes it by.
        """
        assert self._pairs is not None
        values, rows = self._pairs
        sizes, zero = np.abs(values), NULL_MARGIN * self._rounding(values, rows)
        near = self.problem.metric.spectrum
        known = near.nullity if near else 0
        for cluster in self._clusters(sizes):
            if (sizes <= zero)[cluster].all():
                break
            top = int(np.argmax(np.where(cluster, sizes, -1)))
            error = NULL_MARGIN * self._change_over_newton_step(
                rows[top], cluster, JITTER
            )
            if sizes[top] > error and np.count_nonzero(cluster) <= known:
                # These were null at the last point, so they get a second chance.
                change = self._change_over_newton_step(rows[top], cluster, WIDE_JITTER)
                error = NULL_MARGIN * change
            if sizes[top] <= error:
                return np.maximum(zero, np.where(cluster, error, 0.0))
        return zero

    def _clusters(self, sizes: Array) -> list[Array]:
        """Return a mask for each set of eigenvalues below a gap, the largest first."""
        ascending = np.sort(sizes).tolist()
        if len(sizes) == self._frame.size:
            # All of them may be null, unless one is still as stiff as the weights say.
            trusted = self.metric.trusted
            ascending.append(1.0 if trusted is not None and trusted.any() else math.inf)
        tops = [a for a, b in itertools.pairwise(ascending) if b >= GAP * a]
        return [sizes <= top for top in reversed(tops)]

    def _rounding(self, values: Array, rows: Array) -> Array:
        """Return ε·|v|ᵀ|H||v|, the rounding of each small eigenvalue's own terms."""
        rounding = np.full(len(values), EPS)
        small = np.abs(values) < RESOLVED * max(np.abs(values).max(initial=0), 1)
        if small.any():
            sizes = np.abs(rows[small]).T
            terms = np.sum(sizes * (abs(self._scaled) @ sizes), axis=0)
            # An eigenvector's own rounding adds a term of second order.
            rounding[small] = EPS * (terms + math.sqrt(EPS))
        # The manifold's curvature multiplies the normal part, and may cancel the rest.
        return np.maximum(
            rounding, self.problem.projection_error(self.point) / self._unit
        )

    def _change_over_newton_step(
        self, row: Array, left_out: Array, jitter: float
    ) -> float:
        """Return how far an eigenvalue may move on the way to the critical point.

        Off that point, the orbit of a symmetry has a small eigenvalue of either sign.
        The Hessian one Newton step further on shows that, and its own noise too. A
        soft direction is left out of the step, so that it cannot excuse itself.
        """
        problem, point, geometry = self.problem, self.point, self.geometry
        gradient = self._row(problem.riemannian_gradient(point))
        step = self._step(self._solve_without(-gradient, left_out))
        other = aside(geometry, point, step, jitter)
        vector = geometry.transport(point, other, self._step(row))
        product = problem.riemannian_hessian(other, vector)
        change = (
            self._row(geometry.transport(other, point, product)) - self._scaled @ row
        )
        return float(np.nan_to_num(np.linalg.norm(change), posinf=0.0))

    @cached_property
    def _spectrum(self) -> Spectrum:
        if self._pairs is None:
            return Spectrum.unknown(self.point)
        (values, rows), zero = self._pairs, self._zero
        low = np.flatnonzero(values <= zero)
        count = low[-1] + 2 if len(low) else 1
        return Spectrum(
            self.point,
            self._unit * values[:count],
            self._unit * zero[:count],
            [self._step(row) for row in rows[:count]],
            self._negative_count(values, zero),
            above=self._unit * values[count : count + VANISHING],
        )

    def update_curvature(self, gradient: Tangent) -> float:
        """Take Newton's own step for the distance."""
        metric, point = self.stand_in(), self.point
        distance = metric.norm(point, self.solve(gradient, 0.0))
        if metric.inverse is None or not distance > 0:
            return super().update_curvature(gradient)
        return metric.norm(point, metric.inverse(point, gradient)) / distance

    def lower_edge(self) -> Spectrum:
        """Return the eigenpairs, which a factored matrix gives at little cost."""
        return self._spectrum

    def eigenpairs(self) -> Spectrum:
        """Return the eigenpairs."""
        return self._spectrum

    def stand_in(self) -> Metric:
        """Turn the negative eigenvalues over, and make the null directions stiff.

        Solves then keep away from those, which would only magnify noise. A direction
        that has all but vanished is made as stiff as the next. At another point its
        eigenvalue is swamped by errors in the stiff ones, so those must go first.
        """
        return self._stand_in

    def singular_stand_in(self) -> Metric:
        """Make a negative eigenvalue that has all but vanished stiff too."""
        return self._new_stand_in(is_singular=True)

    @cached_property
    def _stand_in(self) -> Metric:
        return self._new_stand_in(is_singular=False)

    def _new_stand_in(self, is_singular: bool) -> Metric:
        spectrum = self._spectrum
        metric = replace(self.metric, spectrum=spectrum)
        if self._pairs is None:
            return metric
        sizes = np.abs(self._pairs[0])
        regular = sizes > self._zero
        if not regular.any():
            return metric
        softest = spectrum.positive / self._unit
        if softest == math.inf:
            softest = float(sizes[regular].min())
        above = np.sort(sizes[regular & (sizes >= softest)])[: VANISHING + 1]
        gaps = np.flatnonzero(above[1:] > GAP * above[:-1])
        if len(gaps):
            softest = float(above[gaps[-1] + 1])
            sizes = np.maximum(sizes, softest)
        if is_singular:
            sizes = np.where(GAP * sizes < softest, softest, sizes)
        solve = self._definite_solver(np.where(regular, sizes, max(softest, 1.0)))
        if solve is None:
            return metric
        return replace(metric, inverse=self._inverse(solve, softest))

    def shifted(self, gradient: Tangent, radius: float) -> Metric:
        """Return a metric for a descent: Levenberg's matrix for a trust region."""
        shift = np.linalg.norm(self._row(gradient)) / radius
        found = self._shifted_solver(max(float(shift), NULL_MARGIN * EPS))
        if found is None:
            return self.metric
        return replace(self.metric, inverse=self._inverse(*found))

    def _inverse(
        self, solve: Callable[[Array], Array], softest: float
    ) -> CarriedInverse:
        weights = self._weights

        def normalised(coordinates: Array) -> Array:
            return solve(coordinates / weights) * (softest / weights)

        diagonal = Metric(self.geometry, weights=self.metric.weights)
        return CarriedInverse(diagonal, self.point, self._frame, normalised, softest)
