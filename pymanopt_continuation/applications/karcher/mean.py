"""The Karcher mean in one call."""

from typing import Any

import numpy as np

from ..._checks import finite_number, nonnegative, nonnegative_count, positive_count
from ..._errors import ConvergenceWarning, warn
from ...geometry.arrays import EPS, adjoint
from .batched import hermitian
from .inputs import Stack
from .newton import iterate
from .start import start
from .tiles import Array, Tiling

# No residual is below rounding, so a smaller tolerance could never be met.
MIN_TOL = 4 * EPS
# The bounds on a series hold for short steps only, so no looser tolerance is used.
MAX_TOL = 1e-3


def karcher_mean(
    matrices: Any,
    sample_weight: Any = None,
    *,
    tol: float = 1e-8,
    maxiter: int = 50,
    init: Any = None,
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
        A matrix of weight zero is not looked at.
    tol : float, default 1e-8
        The bound on each set's residual ‖Σᵢ wᵢ log(X^-½ Aᵢ X^-½)‖, in the Frobenius
        norm with weights that sum to 1. The residual bounds the distance to the true
        mean. Where rounding does not allow `tol`, the result is as accurate as it
        allows, with no warning.
    maxiter : int, default 50
        The most Newton steps to take. One to three are usual. With 0, as in
        pyriemann, the result is `init` or else the weighted arithmetic mean, with a
        warning.
    init : array_like, shape (n, n) or (..., n, n), optional
        A positive definite starting point, for all sets or for each. It saves time
        only when it is very near the mean.
    workers : int, optional
        The number of threads for large inputs. By default one a core, up to 8, within
        ``OMP_NUM_THREADS`` and ``threadpool_limits``. Above 25 rows they need
        ``threadpoolctl``. Unless it is 1, BLAS may be held to one thread meanwhile.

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
        If the iteration stops short. The result is then its last point.

    Examples
    --------
    >>> karcher_mean([[[1, 0], [0, 2]], [[9, 0], [0, 8]]]).round(8)
    array([[3., 0.],
           [0., 4.]])
    """
    stack = Stack(matrices, "matrices", sample_weight)
    tol = min(max(nonnegative(finite_number(tol, "tol"), "tol"), MIN_TOL), MAX_TOL)
    maxiter = nonnegative_count(maxiter, "maxiter")
    if workers is not None:
        workers = positive_count(workers, "workers")
    tiling = Tiling(stack.array.shape)
    with tiling.threads(workers), np.errstate(all="ignore"):
        if init is not None:
            init = stack.point(init, "init")
            init = init if stack.dtype.kind == "c" else init.real
        weights = stack.weights / stack.weights.max(axis=1, keepdims=True)
        weights /= weights.sum(axis=1, keepdims=True)
        if maxiter == 0:
            mean, converged = _unmoved(stack, weights, init), False
        else:
            root = None if init is None else np.linalg.cholesky(init)
            point = start(stack, weights, tiling, root)
            factor, converged = iterate(point, weights, tol, maxiter)
            mean = hermitian(factor @ adjoint(factor))
    if not converged:
        warn(
            f"karcher_mean stopped short of tol={tol:g}, with maxiter={maxiter}. Raise "
            "maxiter, or if the matrices are near to singular, regularize them with "
            "shrinkage.",
            ConvergenceWarning,
        )
    return mean.reshape(stack.mean_shape)


def _unmoved(stack: Stack, weights: Array, init: Array | None) -> Array:
    """Check the matrices, and return the point at which pyriemann would start."""
    matrices, _, _ = stack.factorised()
    if init is None:
        return np.einsum("sm,smij->sij", weights, matrices)
    return np.broadcast_to(init, matrices[:, 0].shape).copy()
