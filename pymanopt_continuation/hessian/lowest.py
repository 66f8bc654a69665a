"""The lowest eigenvalue in the manifold's own metric, whatever the units of the parts.

In mixed units, rounding in the stiff parts hides the eigenvalues of the soft ones. So
the stiff parts are scaled down by a diagonal matrix S. By Sylvester's law, μ is the
lowest eigenvalue of H just when it is the lowest of

    S·(H − μ·I)·S + μ·I.

Newton's method for that μ takes the lowest eigenvector v of this matrix, and moves to
the Rayleigh quotient of H at S·v. Its iterates are thus upper bounds, which fall.
In like units S = I, and the first is exact.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..geometry.arrays import Tangent
from .metric import Metric
from .spectrum import Spectrum

# No part is left stiffer than this multiple of the softest, or of |μ| if that is more.
SPREAD = 1e3

# Beyond this multiple of a part's stiffness, −μ·I swamps the Hessian there, and a
# preconditioner for the Hessian alone no longer serves.
SWAMPING = 100

# Convergence is quadratic, so a step of this share of μ leaves some eight digits.
LAST_STEP = 1e-5

# Far from the eigenvalue a step gains a decade or more as a rule, so this is ample.
MAX_STEPS = 50


class Shifted(NamedTuple):
    """The matrix S·(H − μ·I)·S + μ·I, by μ, and each part's scale and stiffness."""

    shift: float
    scales: np.ndarray
    stiffness: np.ndarray

    @property
    def is_swamped(self) -> bool:
        """Whether a preconditioner must allow for the shift."""
        return bool(-self.shift > SWAMPING * self.stiffness.min())


# Maps that matrix and a guess to its lowest eigenvalue and unit eigenvector, or None.
LowestPair = Callable[[Shifted, Tangent], tuple[float, Tangent] | None]


def unweighted_lowest(
    spectrum: Spectrum, metric: Metric, lowest_pair: LowestPair
) -> float:
    """Return the lowest eigenvalue, given the eigenpairs in a weighted metric.

    If `lowest_pair` fails, the result is an upper bound with the right sign.
    """
    if not len(spectrum.vectors):
        return spectrum.lowest
    geometry, point = metric.geometry, spectrum.point
    norms = np.array([geometry.norm(point, vector) for vector in spectrum.vectors])
    quotients = spectrum.values / norms**2
    if spectrum.nullity and spectrum.downhill is None:
        # There is nothing to refine but rounding, which is least in the softest parts.
        return float(min(quotients[spectrum.is_null], key=abs))
    best = int(np.argmin(np.where(spectrum.is_null, np.inf, quotients)))
    value, step = float(quotients[best]), spectrum.vectors[best]

    stiffness = np.full(len(geometry.part_dimensions), metric.typical_stiffness)
    if metric.weights is not None:
        stiffness *= metric.weights**2
    for _ in range(MAX_STEPS):
        ceiling = SPREAD * max(abs(value), stiffness.min())
        scales = np.sqrt(np.minimum(ceiling / stiffness, 1))
        guess = geometry.scaled(step, 1 / scales)
        found = lowest_pair(Shifted(value, scales, stiffness), guess)
        if found is None:
            break
        if stiffness.max() <= ceiling:
            return min(value, found[0])
        step = geometry.scaled(found[1], scales)
        fall = max(value - found[0], 0) / float(geometry.norm(point, step)) ** 2
        value -= fall
        if fall <= LAST_STEP * abs(value):
            break
    return value
