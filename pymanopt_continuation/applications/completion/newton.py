"""The corrector of the shrinkage path: truncated Newton steps in the factors."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .entries import Array
from .objective import EXACT, Expansion, Misfit, Penalty
from .tall import inner

# A solve of this many products at most has a preconditioner that is good enough.
_SHORT = 5
# Beyond this many products, a new linearisation gains more than a longer solve.
_MAX_PRODUCTS = 200
# The most numbers that Gram blocks may take, beyond eight for each observation.
_BLOCK_MEMORY = 2**24
# The Hessian's indefinite terms only mislead until the gradient can remove no more
# than this share of the residual. Steps are Gauss–Newton's until then.
_NEWTON_RANGE = 0.03
# A solve reduces the gradient by this factor, which is loose since the path moves on.
_FORCING = 0.3
# Least squares is wanted to ten digits, so its solves go further.
_EXACT_FORCING = 0.03
# The last solve aims this far below the tolerance, so that it is the last.
_SAFETY = 0.6
# The share of the slope that a whole step must gain. A quadratic gains one half.
_ARMIJO = 0.4


class Preconditioner:
    """Jacobi at first; block Jacobi once a solve has cost as much as the blocks do.

    It lasts for a whole path, along which the systems only get harder. The blocks
    are kept while they lead to short solves.
    """

    def __init__(self) -> None:
        self._products, self._use_blocks = 0, False
        self.inverses: Any = None

    def solve(self, local: Expansion, forcing: float) -> tuple[Array, bool]:
        """Reduce the gradient by about `forcing`; say if all curvature was positive."""
        length, width = local.gradient.shape
        fits = length * width**2 <= _BLOCK_MEMORY + 8 * local.misfit.observations.count
        # Forming and inverting the blocks costs about as much as so many products.
        worth = 8 + width * (1 + width // 16) if fits else _MAX_PRODUCTS
        if self._use_blocks and fits:
            if self.inverses is None or self._products > _SHORT:
                self.inverses = np.linalg.inv(local.blocks())
            solve = _conjugate_gradients(local, self._by_blocks, forcing, _MAX_PRODUCTS)
        else:
            scale = 1 / local.diagonal(exact=self._products > _SHORT)
            solve = _conjugate_gradients(local, scale.__mul__, forcing, worth)
            self._use_blocks = solve[1] == worth
        step, self._products, convex = solve
        return step, convex

    def _by_blocks(self, residual: Array) -> Array:
        return (self.inverses @ residual[..., None])[..., 0]


def _conjugate_gradients(
    local: Expansion, precondition: Callable[[Array], Array], forcing: float, limit: int
) -> tuple[Array, int, bool]:
    """Return a step, its number of products, and False if curvature ended it."""
    residual = -local.gradient
    step, direction = np.zeros_like(residual), precondition(residual)
    size = inner(residual, direction)
    goal = forcing**2 * size
    for products in range(1, limit + 1):
        image = local.hessian(direction)
        curvature = inner(direction, image)
        if not curvature > 0:
            return step if products > 1 else direction, products, False
        residual -= np.multiply(image, size / curvature, out=image)
        step += np.multiply(direction, size / curvature, out=image)
        smoothed = precondition(residual)
        previous, size = size, inner(residual, smoothed)
        if size <= goal:
            break
        direction *= size / previous
        direction += smoothed
    return step, products, True


def minimise(
    misfit: Misfit,
    penalty: Penalty,
    accuracy: float,
    max_iterations: int,
    preconditioner: Preconditioner,
) -> tuple[Misfit, bool]:
    """Iterate until the gradient is `accuracy` times the shrinkage; say if it was."""
    root, size = np.sqrt(misfit.density), misfit.observations.norm
    tolerance = max(accuracy * penalty.shrinkage, EXACT * size * root)
    preconditioner.inverses = None  # They belong to other factors.
    for _ in range(max_iterations):
        norm = misfit.gradient_norm(penalty)
        if norm <= tolerance:
            return misfit, True
        local = Expansion(misfit, penalty, norm < _NEWTON_RANGE * misfit.norm * root)
        forcing = _FORCING if penalty.shrinkage else _EXACT_FORCING
        forcing = max(forcing, _SAFETY * tolerance / norm)
        misfit = _advanced(local, *preconditioner.solve(local, forcing))
    return misfit, bool(misfit.gradient_norm(penalty) <= tolerance)


def _advanced(local: Expansion, step: Array, convex: bool) -> Misfit:
    """Take the whole step if it does as well as predicted; search otherwise."""
    here, penalty = local.misfit, local.penalty

    def moved(length: float) -> Misfit:
        factors = here.factors._replace(array=here.factors.array + length * step)
        return Misfit(here.observations, factors.balanced())

    if convex:
        there = moved(1.0)
        change = there.cost(penalty) - here.cost(penalty)
        if change < _ARMIJO * inner(local.gradient, step):
            return there
    return moved(local.line_minimum(step))
