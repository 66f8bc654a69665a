"""The corrector of `karcher_mean`, which spends as few eigendecompositions as it can.

The decompositions at one point give the gradient's Taylor series around it. After a
short step the series is as good as a new evaluation: with s the set's spread, what a
step V leaves beyond the linear term is at most about s/4 ‖V‖₂ ‖V‖, and beyond the
quadratic term s/6 ‖V‖₂² ‖V‖. These constants are those of one distant matrix in a
plane of the greatest curvature; in a set, the errors mostly cancel.
"""

import math
import time
from typing import Any

import numpy as np
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from ..._pymanopt import options
from ...geometry.arrays import adjoint
from .homotopy import KarcherCost
from .linear import hessian_solver
from .spectra import Spectra, hermitian, inner
from .tiles import Array, Tiling

# The shares of the tolerance for the computed gradient and for the series' error.
_GRADIENT, _SERIES = 0.3, 0.7
# The relative error of the series' terms in single precision.
_SINGLE = 1e-6
# The curvature changes over distances of about 1, so longer steps overshoot.
_LONGEST = 1.5


class ExpandedCost(KarcherCost):
    """The cost of one run, with weights that sum to 1, which can also take steps."""

    def __init__(
        self,
        tiling: Tiling,
        roots: list[Array],
        weights: Array,
        anchor: Array,
        tol: float,
    ) -> None:
        super().__init__(tiling, roots, weights, anchor, tol / 2, tol >= 1e-9)
        self._tol = tol
        self.min_gradient_norm = 2 * _GRADIENT * tol
        self._expanded: tuple[Array, float, tuple[float, Array]] | None = None

    def _known(self, point: Array, lam: float) -> tuple[float, Array] | None:
        if self._expanded:
            there, when, values = self._expanded
            if lam == when and np.array_equal(point, there):
                return values
        return super()._known(point, lam)

    def step(self, point: Array, lam: float) -> tuple[Array, bool]:
        """Return the next iterate, and whether the series shows it to be the last."""
        factor, _, spectra = self.at(point, lam)
        step, rest, is_last = self._whitened_step(spectra)
        values, vectors = np.linalg.eigh(step)
        values /= np.maximum(1, np.abs(values).max(axis=1, keepdims=True) / _LONGEST)
        # The factor that the step carries along in parallel.
        factor = factor @ (vectors * np.exp(values / 2)[:, None]) @ adjoint(vectors)
        point = hermitian(factor @ adjoint(factor)).reshape(point.shape)
        if is_last:
            cost = float(np.sum(2 * spectra.cost - inner(step, spectra.descent)))
            self._expanded = point, lam, (cost, self._unwhitened(factor, -2 * rest))
        return point, is_last

    def _whitened_step(self, spectra: Spectra) -> tuple[Array, Array, bool]:
        """Return a step, the series' descent after it, and whether that is accurate.

        The step is Newton's, or Chebyshev's where its quadratic term is likely to save
        an evaluation. No solve goes far beyond the error that the step makes anyway.
        """
        solve = hessian_solver(spectra)
        residuals, allowed = spectra.residuals, _SERIES * self._tol
        final = 0.9 * _GRADIENT * self._tol / math.sqrt(len(residuals))
        rough = np.minimum(3e-3 * residuals**2, 0.03 * residuals)
        step, rest = solve(spectra.descent, np.maximum(rough, final))

        longest = np.abs(np.linalg.eigvalsh(step)).max(axis=1)
        spread = spectra.spread + 2 * longest
        size = spread * np.sqrt(inner(step, step))
        rounding = size * _SINGLE / 6 if self._single else 0
        error = size * longest / 4 + rounding
        if error.max() > allowed:
            error = size * longest**2 / 6 + rounding
            if error.max() > allowed and not (residuals.max() > 1 > longest.max()):
                return step, rest, False
            rest = rest + spectra.second_order(step)
        if error.max() > allowed:
            return step + solve(rest, np.maximum(rough / 3, final))[0], rest, False
        change, rest = solve(rest, final)
        error += spread * longest * np.sqrt(inner(change, change)) / 2
        return step + change, rest, bool(error.max() <= allowed)


class Chebyshev(Optimizer):
    """Takes the steps of an `ExpandedCost` for as long as they make progress."""

    def __init__(self, cost: ExpandedCost) -> None:
        super().__init__(max_iterations=50)
        self._karcher = cost

    def run(self, problem: Any, *, initial_point: Any = None) -> OptimizerResult:
        """Correct a point; the solver judges the result."""
        started, point, lam = time.time(), initial_point, problem.parameter
        iterations, is_last, cost, norm = 0, False, math.inf, math.inf
        while not is_last and iterations < options(self).max_iterations:
            spectra = self._karcher.at(point, lam)[2]
            value, residual = spectra.cost.sum(), spectra.residuals.max()
            if not (value < cost * (1 - 1e-6) or residual < 0.9 * norm):
                break
            cost, norm = value, residual
            point, is_last = self._karcher.step(point, lam)
            iterations += 1
        return OptimizerResult(
            point=point,
            cost=self._karcher.cost(point, lam),
            iterations=iterations,
            stopping_criterion="converged" if is_last else "stalled",
            time=time.time() - started,
        )
