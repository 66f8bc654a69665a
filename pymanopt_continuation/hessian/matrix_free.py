"""A Hessian that is known only by its products."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._status import Halt, Status
from ..geometry.arrays import Point, Tangent, flatten, unflatten
from .base import Hessian, Smooth
from .davidson import Eigenproblem, lowest_eigenpairs
from .definiteness import lower_edge
from .krylov import LinearSystem, max_products
from .lowest import Shifted, unweighted_lowest
from .metric import Metric
from .spectrum import MAX_EIGENVALUES, NULL_MARGIN, ORBIT, Spectrum

# A solve takes what is this far below the lowest positive eigenvalue for null, where
# the last examination found a symmetry.
BELOW_GAP = 1e-4

# An eigenvector's residual reaches this share of the eigenvalues, whose errors go
# with its square.
RESIDUAL = 1e-6

# That leaves this relative error in an eigenvalue whose gap to the next one is a
# hundred times smaller than it.
VALUE_ERROR = 1e-10


def _free_of_charge() -> None:
    """Let a product go uncounted."""


class MatrixFree(Hessian):
    """Krylov methods, preconditioned by the problem's metric.

    Parameters
    ----------
    risk : float
        The chance that `lower_edge` misses a negative eigenvalue.
    null : sequence of tangent vectors, optional
        Null vectors that are known from a point nearby, for solves to keep at right
        angles to. By default they leave out what lies far below the other eigenvalues.
    charge : callable
        Called before each product, and may raise to cut a method short.
    """

    def __init__(
        self,
        problem: Smooth,
        point: Point,
        risk: float = 1e-3,
        null: Sequence[Tangent] | None = None,
        charge: Callable[[], None] = _free_of_charge,
    ) -> None:
        super().__init__(problem, point, problem.metric)
        self._risk, self._null, self._charge = risk, null, charge
        self._edge: Spectrum | None = None
        self._pairs: Spectrum | None = None

    def apply(self, vector: Tangent) -> Tangent:
        """Multiply a vector by the Hessian."""
        self._charge()
        return self.problem.riemannian_hessian(self.point, vector)

    def precondition(self, vector: Tangent) -> Tangent:
        """Solve with the metric."""
        return self.problem.preconditioner(self.point, vector)

    @property
    def system(self) -> LinearSystem:
        """The Hessian with its preconditioner."""
        return LinearSystem(self.geometry, self.point, self.apply, self.precondition)

    def solve(self, rhs: Tangent, rtol: float) -> Tangent:
        """Solve by MINRES, without the null directions as far as they are known."""
        null = self._pairs.null_vectors if self._pairs else self._null
        if null is not None and len(null) >= self.geometry.dim:
            return 0.0 * rhs
        if null is not None:
            return (self._without(null) if null else self.system).solve(rhs, rtol)
        known = self._edge or self.metric.spectrum
        if known and known.has_symmetry:
            return self.system.solve(rhs, rtol, BELOW_GAP * known.positive)
        if known and known.nullity:
            return self.system.solve(rhs, rtol, known.null_bounds.max())
        return self.system.solve(rhs, rtol)

    def _without(self, null: Sequence[Tangent]) -> LinearSystem:
        """Restrict the system to the steps at right angles to some vectors."""
        system, metric = self.system, self.metric
        pairs: list[tuple[Tangent, Tangent]] = []

        def deflated_step(step: Tangent) -> Tangent:
            for unit, dual in pairs:
                step = step - system.inner(dual, step) * unit
            return step

        def deflated_gradient(gradient: Tangent) -> Tangent:
            for unit, dual in pairs:
                gradient = gradient - system.inner(unit, gradient) * dual
            return gradient

        for vector in map(deflated_step, null):
            unit = vector / metric.norm(self.point, vector)
            pairs.append((unit, metric.as_gradient(unit)))
        return replace(
            system,
            apply=lambda v: deflated_gradient(self.apply(v)),
            precondition=lambda g: deflated_step(
                self.precondition(deflated_gradient(g))
            ),
        )

    def lower_edge(self) -> Spectrum:
        """Run Lanczos's recurrence from a random vector."""
        if self._edge is None:
            self._edge = self._find_edge()
        return self._edge

    def _find_edge(self) -> Spectrum:
        point, metric = self.point, self.metric
        if not self.geometry.dim:
            return Spectrum(point, np.empty(0), np.empty(0), (), 0)
        start = metric.random_step(point, self.seeded_generator())
        known = metric.spectrum
        if known and known.downhill is not None:
            # Beside null directions, a random vector alone may not show it again.
            guess = self.geometry.transport(known.point, point, known.downhill)
            start = start + math.copysign(1, metric.inner(point, start, guess)) * guess
        zero = self._orbit_eigenvalue(preconditioned=not _has_null_factor(metric))
        edge = lower_edge(self.system, metric.as_gradient(start), zero, self._risk)
        values = [edge.lowest]
        if edge.lowest < edge.positive < math.inf:
            values.append(edge.positive)
        vectors = []
        if edge.direction is not None:
            vectors.append(edge.direction / metric.norm(point, edge.direction))
        index = 0 if edge.decided and not vectors else None
        zeros = np.full(len(values), edge.zero)
        return Spectrum(point, np.array(values), zeros, vectors, index, edge.decided)

    def _orbit_eigenvalue(self, preconditioned: bool) -> float:
        """Return the eigenvalue that the gradient that is left gives to an orbit."""
        point, gradient = self.point, self.problem.riemannian_gradient(self.point)
        if preconditioned:
            force = self.metric.norm(point, self.precondition(gradient))
        else:
            force = self.metric.dual_norm(point, gradient)
            force = max(force, self.problem.projection_error(point))
        return ORBIT * force / self.problem.length_scale(point) if force else 0.0

    def eigenpairs(self) -> Spectrum:
        """Run Davidson's method, for more and more pairs until one is positive."""
        if self._pairs is None:
            self._pairs = self._find_pairs()
        return self._pairs

    def lowest_pairs(self, count: int) -> tuple[np.ndarray, list[Tangent]]:
        """Return so many of the lowest eigenvalues, and unit vectors for them."""
        found = lowest_eigenpairs(
            self._eigenproblem(self.system, self.metric),
            count,
            self._guesses(),
            _residuals,
            2 * max_products(self.geometry),
        )
        if found is None:
            lam = self.problem.parameter
            detail = f"the eigenvalues did not converge at λ = {lam:.10g}"
            raise Halt(Status.CORRECTOR_FAILED, detail, self.point)
        return found.values, self._vectors(found.rows)

    def _guesses(self) -> list[np.ndarray]:
        """Return the eigenvectors of the last point that was examined, as rows."""
        near = self.metric.spectrum
        if near is None:
            return []
        transport = self.geometry.transport
        carried = (transport(near.point, self.point, v) for v in near.vectors)
        return [flatten(self.metric.weighted(v, 1)) for v in carried]

    def _vectors(self, rows: np.ndarray) -> list[Tangent]:
        template = self.geometry.example_tangent
        return [self.metric.weighted(unflatten(template, row), -1) for row in rows]

    def _find_pairs(self) -> Spectrum:
        point, guesses = self.point, self._guesses()
        problem = self._eigenproblem(self.system, self.metric)
        zero = NULL_MARGIN * self._orbit_eigenvalue(preconditioned=False)
        # One beyond the first positive eigenvalue, in case that is about to cross.
        count = max(len(guesses), 1) + 1
        while True:
            count = min(count, MAX_EIGENVALUES, problem.dimension)
            found = lowest_eigenpairs(
                problem, count, guesses, _residuals, 2 * max_products(self.geometry)
            )
            if found is None:
                return Spectrum.unknown(point)
            size = np.abs(found.values).max(initial=0)
            zero = max(zero, found.error, VALUE_ERROR * size)
            low = int(np.sum(found.values <= zero))
            if low < count or count in (MAX_EIGENVALUES, problem.dimension):
                break
            count, guesses = 2 * count, list(found.rows)
        values, vectors = found.values[: low + 1], self._vectors(found.rows[: low + 1])
        negative = int(np.sum(values < -zero))
        index = negative if negative < count or count == problem.dimension else None
        return Spectrum(point, values, np.full(len(values), zero), vectors, index)

    def _eigenproblem(self, system: LinearSystem, metric: Metric) -> Eigenproblem:
        """Pose H·v = μ·W·v for a metric's weights W, as a symmetric problem."""
        template = self.geometry.example_tangent

        def between_weights(operator: Callable, power: int) -> Callable:
            def on_row(row: np.ndarray) -> np.ndarray:
                vector = metric.weighted(unflatten(template, row), power)
                return flatten(metric.weighted(operator(vector), power))

            return on_row

        def dots(rows: np.ndarray, row: np.ndarray) -> np.ndarray:
            vector = unflatten(template, row)
            return np.array(
                [system.inner(unflatten(template, r), vector) for r in rows]
            )

        return Eigenproblem(
            between_weights(system.apply, -1),
            between_weights(system.precondition, 1),
            flatten(template).size,
            int(self.geometry.dim),
            lambda row: flatten(system.tangent(unflatten(template, row))),
            np.matmul if self.geometry.has_flat_metric else dots,
        )

    def lowest_eigenvalue(self) -> float:
        """Return the lowest eigenvalue in the manifold's own metric."""
        spectrum = self.eigenpairs()
        if self.metric.weights is None:
            return spectrum.lowest
        return unweighted_lowest(spectrum, self.metric, self._shifted_pair)

    def _shifted_pair(
        self, shifted: Shifted, guess: Tangent
    ) -> tuple[float, Tangent] | None:
        geometry, system = self.geometry, self.system
        shift, scales, stiffness = shifted

        def apply(step: Tangent) -> Tangent:
            # The problem is posed between two factors of S, which leave μ·(I − S²).
            return self.apply(step) + geometry.scaled(step, shift * (scales**-2 - 1))

        system = replace(system, apply=apply)
        if shifted.is_swamped:
            jacobi = Metric(geometry, weights=np.sqrt(stiffness - shift))
            system = replace(system, precondition=jacobi.as_step)
        found = lowest_eigenpairs(
            self._eigenproblem(system, Metric(geometry, weights=1 / scales)),
            1,
            [flatten(guess)],
            _residuals,
            2 * max_products(geometry),
        )
        if found is None:
            return None
        return float(found.values[0]), unflatten(
            geometry.example_tangent, found.rows[0]
        )

    def stand_in(self) -> Metric:
        """Keep the metric, with the eigenvalues that were found in it."""
        return replace(self.metric, spectrum=self._pairs or self.lower_edge())


def _has_null_factor(metric: Metric) -> bool:
    """Tell whether the factor treats the directions of a symmetry as soft ones."""
    return bool(metric.inverse and metric.spectrum and metric.spectrum.nullity)


def _residuals(values: np.ndarray) -> np.ndarray:
    return np.full(len(values), RESIDUAL * np.abs(values).max(initial=0))
