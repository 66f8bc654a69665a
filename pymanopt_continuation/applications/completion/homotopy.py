"""The matrix completion homotopy of Séguin and Kressner."""

from typing import Any

import numpy as np
from pymanopt.manifolds import FixedRankEmbedded

from ..._pymanopt import FixedRankPoint
from ...problem import ParametricProblem, PointCache
from .arguments import check_rank
from .containers import read_entries
from .entries import Array, Entries
from .objective import choose_sampling
from .start import truncated_fill

Tangent = tuple[Array, Array, Array]


def completion_homotopy(
    data: Any, rank: int, *, fill: str = "neighbours"
) -> ParametricProblem:
    """Deform a completion problem with a known solution into the one given.

    The cost is ½‖P(X − (1 − λ) A₀ − λ A)‖², where P keeps the observed entries of
    A, and A₀ is the truncated SVD of the data with its gaps filled. To complete a
    matrix, prefer `complete_matrix`: this path can end in a spurious minimum.

    Parameters
    ----------
    data : array_like, shape (m, n)
        With gaps, in any form that `complete_matrix` takes.
    rank : int
        The rank of X, from 1 to ``min(m, n)``.
    fill : {"neighbours", "zero"}, default "neighbours"
        How the gaps are filled for A₀: by the mean of the nearest observed entries,
        which suits images and functions on a grid, or by zero.

    Returns
    -------
    ParametricProblem
        On ``FixedRankEmbedded(m, n, rank)`` for λ from 0 to 1, with analytic
        derivatives and A₀ as its ``initial_point``. Only its end matters, so the
        solver's default steps on it are thirds, and look for no jumps.

    Examples
    --------
    >>> import numpy as np
    >>> from pymanopt_continuation import ContinuationSolver
    >>> problem = completion_homotopy([[1, 2, 3], [2, 4, np.nan]], rank=1)
    >>> u, s, vt = ContinuationSolver(verbosity=0).run(problem).point
    >>> ((u * s) @ vt).round(3)
    array([[1., 2., 3.],
           [2., 4., 6.]])
    """
    if not isinstance(fill, str) or fill not in ("neighbours", "zero"):
        raise ValueError(f"fill must be 'neighbours' or 'zero', not {fill!r}.")
    entries = read_entries(data)
    rank = check_rank(rank, entries.shape)
    if not entries.values.any():
        raise ValueError(
            "data is zero wherever it is observed, so no matrix of fixed rank fits it "
            "best. Use complete_matrix, which allows a lower rank."
        )
    u, s, vt = truncated_fill(entries, rank, fill)
    # A fill of lower rank lies on the edge of the manifold; start just inside.
    start = FixedRankPoint(u, np.maximum(s, 1e-14 * s[0]), vt)
    misfit = _Misfit(entries, start)
    problem = ParametricProblem(
        FixedRankEmbedded(*entries.shape, rank),
        misfit.cost,
        initial_point=start,
        backend="numpy",
        riemannian_gradient=misfit.gradient,
        riemannian_hessian=misfit.hessian,
        riemannian_gradient_derivative=misfit.gradient_derivative,
    )
    problem._homotopy_steps = 3
    return problem


class _Misfit:
    """The cost and its derivatives, in pymanopt's flattened arguments."""

    def __init__(self, entries: Entries, start: tuple[Array, ...]) -> None:
        u, s, vt = start
        self._sampling = choose_sampling(entries)
        self._first = self._sampling.sample(u * s, vt.T)
        self._change = self._sampling.arrange(entries.values) - self._first
        self._residual = PointCache(self._evaluate)

    def _evaluate(self, u: Array, s: Array, vt: Array, lam: float) -> Any:
        """Return R = P(X − B), the bases ``[u; v]`` of X, and ``[R v; Rᵀ u]``."""
        values = self._sampling.sample(u * s, vt.T) - self._first - lam * self._change
        bases = np.vstack([u, vt.T])
        return values, bases, self._sampling.both_times(values, bases)

    def cost(self, u: Array, s: Array, vt: Array, lam: float) -> float:
        values = self._residual(u, s, vt, lam)[0]
        return np.vdot(values, values) / 2

    def gradient(self, u: Array, s: Array, vt: Array, lam: float) -> Tangent:
        return _tangent(u, vt, self._residual(u, s, vt, lam)[2])

    def gradient_derivative(self, u: Array, s: Array, vt: Array, lam: float) -> Tangent:
        images = self._sampling.both_times(self._change, np.vstack([u, vt.T]))
        return _tangent(u, vt, -images)

    def hessian(self, u: Array, s: Array, vt: Array, *rest: Any) -> Tangent:
        up, core, vp, lam = rest
        # The Hessian in the factors [u; v]·√s, less its terms in the tangent space.
        (residual, bases, pulls), root = self._residual(u, s, vt, lam), np.sqrt(s)
        step = np.vstack([up + u @ core, vp]) / root
        images = self._sampling.hessian(bases * root, step, residual, len(s)) / root
        transposed = pulls[len(u) :]
        images[len(u) :] -= transposed @ (core / s)
        up, core, bent = _tangent(u, vt, images)
        return up, core - transposed.T @ vp / s, bent


def _tangent(u: Array, vt: Array, images: Array) -> Tangent:
    """Project a matrix Z onto the tangent space, given ``[Z v; Zᵀ u]``."""
    right, left = images[: len(u)], images[len(u) :]
    core = u.T @ right
    return right - u @ core, core, left - vt.T @ (vt @ left)
