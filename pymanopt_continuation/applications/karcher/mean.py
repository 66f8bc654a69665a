"""The Karcher mean in one call."""

import math
import warnings
from typing import Any

import numpy as np

from ..._checks import finite_number, positive_count
from ..._errors import ConvergenceWarning
from ..._status import Status
from ...geometry.arrays import EPS, adjoint
from ...tracking import AdaptiveSteps, ContinuationSolver
from .corrector import Chebyshev, ExpandedCost
from .inputs import Stack
from .spectra import hermitian
from .start import whitened
from .tiles import Array, Tiling

_STEPS = 100


def karcher_mean(
    matrices: Any,
    sample_weight: Any = None,
    *,
    tol: float = 1e-8,
    workers: int | None = None,
) -> Array:
    """Return the affine-invariant (geometric) mean of positive definite matrices.

    Parameters
    ----------
    matrices : array_like, shape (..., count, n, n)
        Symmetric or Hermitian positive definite matrices. Leading axes hold
        independent sets. An array of shape (n, n) is a set of one.
    sample_weight : array_like, shape (count,) or (..., count), optional
        Weights that are not negative; only their ratios matter. Equal by default.
    tol : float, default 1e-8
        The bound on each set's residual ‖Σᵢ wᵢ log(X^-½ Aᵢ X^-½)‖, in the Frobenius
        norm with weights that sum to 1. The residual bounds the distance to the true
        mean. Where rounding does not allow `tol`, the result is as accurate as it
        allows, with no warning.
    workers : int, optional
        The number of threads for large inputs; by default one a core, up to 8. It
        does not affect the result beyond rounding.

    Returns
    -------
    ndarray, shape (..., n, n)
        The mean of each set, in double precision.

    Raises
    ------
    ValueError
        If a matrix is singular, indefinite, asymmetric or not finite. The message
        gives its index.

    Warns
    -----
    ConvergenceWarning
        If the iteration fails. The result is then its last good point.

    Notes
    -----
    Matrices of more than 25 rows are shared among threads only if ``threadpoolctl``
    is installed. BLAS is then limited to one thread for the duration of the call.

    Examples
    --------
    >>> karcher_mean([[[1, 0], [0, 2]], [[9, 0], [0, 8]]]).round(8)
    array([[3., 0.],
           [0., 4.]])
    """
    stack = Stack(matrices, "matrices")
    weights = stack.weights(sample_weight)
    if finite_number(tol, "tol") < 0:
        raise ValueError(f"tol must not be negative, but is {tol}. Pass 0 or more.")
    if workers is not None:
        workers = positive_count(workers, "workers")
    tol = min(max(float(tol), 4 * EPS), 1e-3)
    tiling = Tiling(stack.array.shape)
    with tiling.threads(workers), np.errstate(all="ignore"):
        weights = weights / weights.max(axis=1, keepdims=True)
        weights /= weights.sum(axis=1, keepdims=True)
        frame, roots = whitened(stack, weights, tiling)
        identity = np.zeros_like(frame) + np.eye(tiling.size)
        cost = ExpandedCost(tiling, roots, weights, identity, tol)
        solver = ContinuationSolver(
            predictor="classical",
            corrector=Chebyshev(cost),
            steps=AdaptiveSteps(detect_jumps=False),
            escape_saddles=False,
            warn=False,
            verbosity=0,
            min_gradient_norm=cost.min_gradient_norm,
            max_iterations=_STEPS,
            max_time=math.inf,
        )
        result = solver.run(cost.problem())
        mean = hermitian(frame @ result.point @ adjoint(frame))
    rounded = result.status is Status.ROUNDING_LEVEL and result.parameter == 1
    if not (result.success or rounded):
        warnings.warn(
            f"karcher_mean stopped short of the mean, at λ = {result.parameter:.6g}: "
            f"{result.status.value}. The matrices may be too near to singular; "
            "regularize them with shrinkage.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return mean.reshape(stack.shape[:-3] + stack.shape[-2:])
