"""A preconditioner made of the Hessian at an earlier point of a path."""

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from ..geometry.arrays import Point, Tangent, flatten, unflatten
from ..geometry.krylov import SMALL_DIMENSION
from .frozen import FrozenProblem
from .work import Counted

# The most entries that a point may have: the factor then takes 32 MB, and a solve with
# it a few milliseconds.
MAX_SIZE = 2048


class Factored(Counted):
    """Derivatives that can be given a preconditioner, if the user gave none."""

    def __init__(self, counted: Counted) -> None:
        super().__init__(counted.inner, counted.work)
        self._factor = None

    def renew(self, problem: FrozenProblem, point: Point, spent: int) -> bool:
        """Factor the Hessian at a minimum, if one solve took half of what that costs.

        Returns whether it did.
        """
        geometry, template = self.geometry, self.geometry.example_tangent
        size = flatten(template).size
        if not SMALL_DIMENSION < geometry.dim <= size <= min(MAX_SIZE, 2 * spent):
            return False
        if self.inner.preconditioned or not geometry.has_flat_metric:
            return False
        # Off the tangent space, any curvature within the Hessian's range will do.
        projector, matrix = np.eye(size), np.empty((size, size))
        for unit, column in zip(projector, matrix, strict=True):
            vector = geometry.to_tangent_space(point, unflatten(template, unit))
            column[:] = flatten(problem.riemannian_hessian(point, vector))
            unit[:] = flatten(vector)
        matrix += np.trace(matrix) / size * (np.eye(size) - projector)
        try:
            self._factor = cho_factor(matrix, overwrite_a=True)
        except (LinAlgError, ValueError):
            return False
        return True

    def precondition(self, point: Point, vector: Tangent, lam: float) -> Tangent:
        """Solve with the factor, if there is one."""
        if self._factor is None:
            return self.inner.precondition(point, vector, lam)
        entries = cho_solve(self._factor, flatten(vector), check_finite=False)
        image = unflatten(self.geometry.example_tangent, entries)
        return self.geometry.to_tangent_space(point, image)
