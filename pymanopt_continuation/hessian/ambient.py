"""A preconditioner for a sparse energy on a sphere, a Stiefel manifold or the like.

Projecting on their tangent spaces makes the Hessian dense. But it changes the sparse
Euclidean Hessian by little more than a shift, so a factor of that serves.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from ..geometry import Geometry
from ..geometry.arrays import Point, Tangent, flatten, unflatten
from .base import Smooth
from .davidson import Eigenproblem, lowest_eigenpairs
from .factors import Factor, Ordering
from .krylov import ROUNDING
from .metric import Metric
from .sparse import MAX_ITERATIONS, definite_factor

# The shift follows from the lowest eigenvalues, one for each constraint and one more,
# but at most this many. A few give its order of magnitude.
MAX_COUNT = 16

# They are found to this share of their spread. The shift need be no more precise.
RESIDUAL = 0.1


@dataclass(frozen=True, eq=False)
class ProjectedInverse:
    """Solves with a factor in the ambient space, and projects."""

    geometry: Geometry
    factor: Factor
    softness: float

    def __call__(self, point: Point, gradient: Tangent) -> Tangent:
        """Solve at a point."""
        geometry = self.geometry
        ambient = flatten(geometry.embedding(point, gradient))
        step = self.softness * self.factor.solve(ambient)
        return geometry.projection(point, unflatten(geometry.example_point, step))


def ambient_metric(
    problem: Smooth, point: Point, matrix: csr_array, ordering: Ordering
) -> Metric | None:
    """Add a factor to the problem's metric, given the Euclidean Hessian, if one serves.

    On a sphere the Riemannian Hessian is that matrix less the Lagrange multiplier. The
    shift is the same, unless it leaves a lowest eigenvalue below the first gap: in an
    eigenvalue problem it leaves zero, for the point itself.
    """
    geometry, metric, size = problem.geometry, problem.metric, matrix.shape[0]
    unit = np.abs(matrix.diagonal()).mean() or 1.0
    scaled, entries = matrix / unit, flatten(point)
    multiplier = (
        entries
        @ flatten(problem.euclidean_gradient(point))
        / (entries @ entries or 1.0)
    )
    first = definite_factor(ordering, scaled, ROUNDING)
    if first is None:
        return None
    found = lowest_eigenpairs(
        Eigenproblem(scaled.dot, first.solve, size, size),
        min(max(size - int(geometry.dim), 1) + 1, MAX_COUNT),
        [],
        lambda values: np.full(len(values), RESIDUAL * np.ptp(values)),
        MAX_ITERATIONS,
    )
    if found is None:
        return None
    lowest = float(max(np.ptp(found.values), found.values[0] - multiplier / unit))
    factor = ordering.factor(scaled, lowest - found.values[0])
    if lowest <= found.error or factor is None or factor.negative:
        return None
    inverse = ProjectedInverse(geometry, factor, lowest)
    return replace(metric, inverse=inverse, spectrum=None)
