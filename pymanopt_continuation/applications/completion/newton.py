"""The corrector of the shrinkage path: truncated Newton steps in the factors."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from ..._pymanopt import options
from .entries import Array
from .objective import Expansion, Misfit, Penalty

_MAX_PRODUCTS = 200
# The most numbers that Gram blocks may take, beyond eight for each observation.
_BLOCK_MEMORY = 2**24


class Preconditioner:
    """Jacobi at first; block Jacobi once a solve has cost as much as the blocks do.

    It lasts for a whole path, along which the systems only get harder.
    """

    def __init__(self) -> None:
        self._use_blocks = False
        self._inverses: Array | None = None

    def solve(self, local: Expansion, misfit: Misfit, forcing: float) -> Array:
        """Return a descent step that reduces the gradient by about `forcing`."""
        length, width = local.gradient.shape
        fits = length * width**2 <= _BLOCK_MEMORY + 8 * misfit.observations.count
        worth = 8 + width * (1 + width // 16) if fits else _MAX_PRODUCTS
        if not (self._use_blocks and fits):
            scale = 1 / local.diagonal()
            step, products = _conjugate_gradients(local, scale.__mul__, forcing, worth)
            self._use_blocks = products == worth
            return step
        if self._inverses is None:
            self._inverses = np.linalg.inv(local.blocks())
        inverses = self._inverses
        step, products = _conjugate_gradients(
            local, lambda r: (inverses @ r[..., None])[..., 0], forcing, _MAX_PRODUCTS
        )
        if products > 5:
            self._inverses = None
        return step

    def forget(self) -> None:
        """Drop blocks that belong to other factors."""
        self._inverses = None


def _conjugate_gradients(
    local: Expansion, precondition: Callable[[Array], Array], forcing: float, limit: int
) -> tuple[Array, int]:
    """Approach the Newton step, up to negative curvature; count the products."""
    residual = -local.gradient
    step, direction = np.zeros_like(residual), precondition(residual)
    size = np.vdot(residual, direction)
    goal = forcing**2 * size
    for products in range(1, limit + 1):
        image = local.hessian(direction)
        curvature = np.vdot(direction, image)
        if not curvature > 0:
            return step if products > 1 else direction, products
        step += size / curvature * direction
        residual -= size / curvature * image
        smoothed = precondition(residual)
        previous, size = size, np.vdot(residual, smoothed)
        if size <= goal:
            break
        direction *= size / previous
        direction += smoothed
    return step, products


class FactorNewton(Optimizer):
    """Newton–CG with an exact line search, rebalancing the factors at each step.

    `misfit` evaluates a point, and `penalty` says which cost a value of λ stands for.
    """

    def __init__(
        self,
        misfit: Callable[[Array], Misfit],
        penalty: Callable[[float], Penalty],
        preconditioner: Preconditioner,
        max_iterations: int,
    ) -> None:
        super().__init__(max_iterations=max_iterations, verbosity=0)
        self._misfit, self._penalty = misfit, penalty
        self._preconditioner = preconditioner

    def run(self, problem: Any, *, initial_point: Any = None) -> OptimizerResult:
        """Minimise the cost at the parameter of `problem`."""
        settings, started = options(self), time.time()
        point, penalty = initial_point, self._penalty(problem.parameter)
        self._preconditioner.forget()
        for iteration in range(settings.max_iterations + 1):
            norm = problem.gradient_norm(point)
            done = norm <= settings.min_gradient_norm
            if done or iteration == settings.max_iterations:
                break
            misfit = self._misfit(point)
            local = Expansion(misfit, penalty)
            forcing = 0.3 if penalty.shrinkage else 0.1
            forcing = max(forcing, 0.3 * settings.min_gradient_norm / norm)
            step = self._preconditioner.solve(local, misfit, forcing)
            moved = point + local.line_minimum(step) * step
            point = misfit.factors._replace(array=moved).balanced().array
        return OptimizerResult(
            point=point,
            cost=problem.cost(point),
            iterations=iteration,
            stopping_criterion="converged" if done else "max iterations reached",
            time=time.time() - started,
            gradient_norm=norm,
        )
