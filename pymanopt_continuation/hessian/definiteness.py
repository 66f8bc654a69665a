"""Whether an operator has a negative eigenvalue, from its products alone.

A matrix-free Hessian has no pivots to count. Lanczos's recurrence from a random vector
takes their place: null directions show as one eigenvalue however many there are, and
no basis is stored. With a preconditioner M the eigenvalues are those of M·H, which
have the signs and the zeros of H's own.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal, eigvalsh_tridiagonal

from ..geometry.arrays import EPS, Tangent
from .krylov import LinearSystem, is_small
from .spectrum import NULL_MARGIN

# A Ritz value whose residual is this share of it is good to a percent or better.
RESIDUAL = 0.1

# The Ritz values are computed again when the basis has grown by this factor, so that
# they never cost more than the products.
GROWTH = 1.05


class Edge(NamedTuple):
    """The lowest eigenvalue, and the lowest above `zero`, or else infinity.

    `direction` is the eigenvector of the lowest, if that is below ``-zero``.
    """

    lowest: float
    positive: float
    zero: float
    decided: bool
    direction: Tangent | None = None


def lower_edge(system: LinearSystem, start: Tangent, zero: float, risk: float) -> Edge:
    """Find the lowest eigenvalues, missing a negative one with a chance of `risk`.

    The weight of `start` on the eigenvalues below a shift is at most the Christoffel
    function, 1 / Σ pₖ(shift)² over the Lanczos polynomials, and a random vector
    has a weight below risk² / dim on a given direction with a chance below `risk`.
    Beside null directions that bound is slow, and their Ritz value decides instead:
    a negative eigenvalue would drag it down.
    """
    geometry, image = system.geometry, system.precondition(start)
    kept, diagonal, below, due = [], [], [], 1.0
    for column in system.lanczos(start, image):
        if not math.isfinite(column.diagonal + column.below):
            return Edge(math.nan, math.inf, zero, False)
        if is_small(geometry):
            kept.append(column.vector)
        diagonal.append(column.diagonal)
        below.append(column.below)
        error = max(column.asymmetry, EPS * (abs(column.diagonal) + column.below))
        zero = max(zero, NULL_MARGIN * error)
        if len(diagonal) >= due or not column.below:
            due = GROWTH * len(diagonal)
            edge, weights = _ritz(diagonal, below, zero, risk**2 / geometry.dim)
            if edge.decided:
                break
    if not edge.lowest < -edge.zero:
        return edge
    vectors = kept or (column.vector for column in system.lanczos(start, image))
    direction = 0.0 * start
    for weight, vector in zip(weights.tolist(), vectors, strict=False):
        direction = direction + weight * vector
    return edge._replace(decided=True, direction=direction)


def _ritz(
    diagonal: list[float], below: list[float], zero: float, least_weight: float
) -> tuple[Edge, np.ndarray]:
    """Judge a tridiagonal matrix; return its lowest eigenvector too."""
    unit = max(*map(abs, diagonal), *below) or 1.0
    matrix = np.array(diagonal) / unit, np.array(below[:-1]) / unit
    # No eigenvalue of the scaled matrix lies below -3.
    low = eigvalsh_tridiagonal(*matrix, "v", (-4, zero / unit))
    last = min(len(low), len(diagonal) - 1)
    values, vectors = eigh_tridiagonal(*matrix, select="i", select_range=(0, last))
    values, residual = unit * values, below[-1] * abs(vectors[-1, 0])
    lowest, positive = values[0], values[-1] if last == len(low) else math.inf
    if not below[-1]:
        decided = True
    elif lowest < -zero:
        decided = residual <= RESIDUAL * -lowest
    elif lowest <= zero:
        decided = residual**2 <= RESIDUAL * zero * min(positive, unit)
    else:
        decided = _christoffel(diagonal, below, -zero) <= least_weight
    return Edge(float(lowest), float(positive), zero, bool(decided)), vectors[:, 0]


def _christoffel(diagonal: list[float], below: list[float], shift: float) -> float:
    older, newer, above, total = 0.0, 1.0, 0.0, 1.0
    for alpha, beta in zip(diagonal, below, strict=True):
        older, newer = newer, ((shift - alpha) * newer - above * older) / beta
        above, total = beta, total + newer * newer
    return 1 / total
