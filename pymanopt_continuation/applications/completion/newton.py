"""The corrector of the shrinkage path: truncated Newton steps in the factors."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from ..._pymanopt import options
from .entries import Array
from .objective import Expansion, Leg
from .tall import inner

# The most products in a short solve, and in any.
_SHORT, _MAX_PRODUCTS = 5, 200
# The most numbers that Gram blocks may take, beyond eight for each observation.
_BLOCK_MEMORY = 2**24


class Solve(NamedTuple):
    """A descent step, its Hessian products, and whether all curvature was positive."""

    step: Array
    products: int
    convex: bool


class Preconditioner:
    """Jacobi at first; block Jacobi once a solve has cost as much as the blocks do.

    It lasts for a whole path, along which the systems only get harder. The blocks
    are kept while they lead to short solves.
    """

    def __init__(self) -> None:
        self._products, self._use_blocks = 0, False
        self._inverses: Any = None

    def solve(self, local: Expansion, forcing: float) -> Solve:
        """Return a descent step that reduces the gradient by about `forcing`."""
        length, width = local.gradient.shape
        fits = length * width**2 <= _BLOCK_MEMORY + 8 * local.misfit.observations.count
        worth = 8 + width * (1 + width // 16) if fits else _MAX_PRODUCTS
        if self._use_blocks and fits:
            if self._inverses is None or self._products > _SHORT:
                self._inverses = np.linalg.inv(local.blocks())
            solve = _conjugate_gradients(local, self._by_blocks, forcing, _MAX_PRODUCTS)
        else:
            scale = 1 / local.diagonal(exact=self._products > _SHORT)
            solve = _conjugate_gradients(local, scale.__mul__, forcing, worth)
            self._use_blocks = solve.products == worth
        self._products = solve.products
        return solve

    def _by_blocks(self, residual: Array) -> Array:
        return (self._inverses @ residual[..., None])[..., 0]

    def forget(self) -> None:
        """Drop blocks that belong to other factors."""
        self._inverses = None


def _conjugate_gradients(
    local: Expansion, precondition: Callable[[Array], Array], forcing: float, limit: int
) -> Solve:
    """Approach the Newton step, stopping at negative curvature."""
    residual = -local.gradient
    step, direction = np.zeros_like(residual), precondition(residual)
    size = inner(residual, direction)
    goal = forcing**2 * size
    for products in range(1, limit + 1):
        image = local.hessian(direction)
        curvature = inner(direction, image)
        if not curvature > 0:
            return Solve(step if products > 1 else direction, products, False)
        residual -= np.multiply(image, size / curvature, out=image)
        step += np.multiply(direction, size / curvature, out=image)
        smoothed = precondition(residual)
        previous, size = size, inner(residual, smoothed)
        if size <= goal:
            break
        direction *= size / previous
        direction += smoothed
    return Solve(step, products, True)


class FactorNewton(Optimizer):
    """Newton–CG for the cost of a `Leg`, rebalancing the factors at each step."""

    def __init__(
        self, leg: Leg, preconditioner: Preconditioner, max_iterations: int
    ) -> None:
        super().__init__(max_iterations=max_iterations, verbosity=0)
        self._leg, self._preconditioner = leg, preconditioner

    def run(self, problem: Any, *, initial_point: Any = None) -> OptimizerResult:
        """Minimise the cost at the parameter of `problem`."""
        settings, started = options(self), time.time()
        leg, lam, point = self._leg, problem.parameter, initial_point
        self._preconditioner.forget()
        for iteration in range(settings.max_iterations + 1):
            norm = leg.gradient_norm(point, lam)
            done = norm <= settings.min_gradient_norm
            if done or iteration == settings.max_iterations:
                break
            # Far from the minimum, the Hessian's indefinite terms only mislead.
            local = Expansion(
                leg.misfit(point), leg.penalty(lam), leg.is_close(norm, lam)
            )
            forcing = 0.3 if local.penalty.shrinkage else 0.03
            forcing = max(forcing, 0.6 * settings.min_gradient_norm / norm)
            point = self._advanced(local, self._preconditioner.solve(local, forcing))
        return OptimizerResult(
            point=point,
            cost=leg.cost(point, lam),
            iterations=iteration,
            stopping_criterion="converged" if done else "max iterations reached",
            time=time.time() - started,
            gradient_norm=norm,
        )

    def _advanced(self, local: Expansion, solve: Solve) -> Array:
        """Take the whole step if it does as well as predicted; search otherwise."""
        factors, penalty, step = local.misfit.factors, local.penalty, solve.step

        def moved(length: float) -> Array:
            return (
                factors._replace(array=factors.array + length * step).balanced().array
            )

        if solve.convex:
            point = moved(1.0)
            change = self._leg.misfit(point).cost(penalty) - local.misfit.cost(penalty)
            if change < 0.4 * inner(local.gradient, step):
                return point
        return moved(local.line_minimum(step))
