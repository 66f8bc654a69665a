"""The lower edge of a Hessian's spectrum, by Lanczos's method from a random vector.

Null directions show as one eigenvalue however many there are, and a large problem
needs no stored basis. With a preconditioner M the eigenvalues are those of M·H,
which have the signs and the zeros of H's own.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal, eigvalsh_tridiagonal

from .arrays import EPS, Tangent
from .krylov import LinearSystem, is_small

# An eigenvalue this many times the error of a product is still no more than noise.
NOISE_MARGIN = 10
# A Ritz value whose residual is this share of it is good to a percent or better.
RESIDUAL = 0.1
# A solve takes what is this far below the lowest positive eigenvalue for null.
GAP = 1e-4
# The Ritz values are computed again when the basis has grown by this factor.
GROWTH = 1.05


class Curvature(NamedTuple):
    """What is known of the lowest eigenvalues.

    Attributes
    ----------
    lowest : float
        The lowest eigenvalue, null or not; NaN if the products are.
    positive : float
        The lowest one that is positive beyond doubt, or infinity.
    zero : float
        The size up to which an eigenvalue counts as null.
    decided : bool
        False if the products ran out first.
    largest : float
        The size of the highest eigenvalue, roughly.
    products : int
        The work that it took.
    direction : tangent vector or None
        The unit eigenvector of `lowest`, if that is below ``-zero``.
    """

    lowest: float
    positive: float
    zero: float
    decided: bool
    largest: float = math.inf
    products: int = 0
    direction: Tangent = None

    @property
    def is_singular(self) -> bool:
        """Whether there are eigenvalues below the positive ones."""
        return self.lowest < self.positive

    @property
    def condition(self) -> float:
        """The condition number without the null directions, if there are others."""
        return self.largest / self.positive if self.positive < math.inf else math.inf

    @property
    def gap(self) -> float:
        """A share of the largest between the null eigenvalues, if any, and the rest."""
        between = self.lowest < self.positive < math.inf
        return GAP * self.positive / self.largest if between else 0.0


def rounding_floor(largest: float) -> float:
    """Return the gradient, over the point's size, that is mere rounding error.

    Correcting it would only move the point along the orbit of a symmetry.
    """
    return NOISE_MARGIN * EPS * largest


def lowest_curvature(
    system: LinearSystem,
    rng: np.random.Generator,
    zero: float,
    risk: float,
    guess: Tangent = None,
) -> Curvature:
    """Find the lowest eigenvalues, missing a negative one with a chance of `risk`.

    The start's weight on the eigenvalues below a shift is at most the Christoffel
    function, 1 / Σ pₖ(shift)² over the Lanczos polynomials, and a random vector
    has a weight below risk² / dim on a given direction with a chance below `risk`.
    Beside null directions that bound is slow, and their Ritz value decides instead:
    a negative eigenvalue would drag it down, and surely so from a unit `guess` at its
    eigenvector.
    """
    geometry = system.geometry
    if not geometry.dim:
        return Curvature(math.inf, math.inf, zero, True)
    start = geometry.seeded_tangent(system.point, rng)
    if guess is not None:
        start = start + math.copysign(1, system.inner(start, guess)) * guess
    kept, diagonal, below, due = [], [], [], 1.0
    found = Curvature(math.nan, math.inf, zero, False)
    for column in system.lanczos(start):
        if not math.isfinite(column.diagonal + column.below):
            return Curvature(math.nan, math.inf, zero, False)
        if is_small(geometry):
            kept.append(column.vector)
        diagonal.append(column.diagonal)
        below.append(column.below)
        error = max(column.asymmetry, EPS * (abs(column.diagonal) + column.below))
        zero = max(zero, NOISE_MARGIN * error)
        if len(diagonal) >= due or not column.below:
            due = GROWTH * len(diagonal)
            least_weight = risk**2 / geometry.dim
            found, weights = _ritz(diagonal, below, zero, least_weight)
            if found.decided:
                break
    found = found._replace(products=len(diagonal))
    if not found.lowest < -found.zero:
        return found
    vectors = kept or (column.vector for column in system.lanczos(start))
    direction = 0.0 * start
    for weight, vector in zip(weights.tolist(), vectors, strict=False):
        direction = direction + weight * vector
    length = geometry.norm(system.point, direction)
    return found._replace(decided=True, direction=direction / length)


def _ritz(
    diagonal: list[float], below: list[float], zero: float, least_weight: float
) -> tuple[Curvature, np.ndarray]:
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
    return Curvature(float(lowest), float(positive), zero, decided, unit), vectors[:, 0]


def _christoffel(diagonal: list[float], below: list[float], shift: float) -> float:
    older, newer, above, total = 0.0, 1.0, 0.0, 1.0
    for alpha, beta in zip(diagonal, below, strict=True):
        older, newer = newer, ((shift - alpha) * newer - above * older) / beta
        above, total = beta, total + newer * newer
    return 1 / total
