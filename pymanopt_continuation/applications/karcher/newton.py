"""The iteration of `karcher_mean`, which spends as few eigendecompositions as it can.

The decompositions at one point give the gradient's Taylor series around it. After a
short step the series is as good as a new evaluation: with s the set's spread, what a
step V leaves beyond the linear term is at most about s/4 ‖V‖₂ ‖V‖, and beyond the
quadratic term s/6 ‖V‖₂² ‖V‖. These constants are those of one distant matrix in a
plane of the greatest curvature; in a set, the errors mostly cancel.
"""

from contextlib import suppress

import numpy as np

from .batched import inner
from .linear import hessian_solver
from .spectra import Spectra
from .start import Whitened
from .tiles import Array

# The shares of the tolerance for the linear solve and for the series' remainder.
SOLVE_SHARE, SERIES_SHARE = 0.3, 0.7
# The relative error of the series' terms, in eps of the precision that they have.
SERIES_ROUNDING = 1.5
# A solve stops at the residual min(a r², b r), about what a step from r leaves anyway.
QUADRATIC_FORCING, LINEAR_FORCING = 3e-3, 0.03
# The curvature changes over distances of about 1, so longer steps overshoot.
MAX_STEP = 1.5


def iterate(
    point: Whitened, weights: Array, tol: float, maxiter: int
) -> tuple[Array, bool]:
    """Return factors of the means, and whether all converged. Weights sum to 1."""
    with suppress(np.linalg.LinAlgError):
        for _ in range(maxiter):
            spectra = Spectra.of(point.tiling, point.roots, weights, tol / 2)
            if not np.isfinite(spectra.residuals).all():
                break
            step, is_last = _step(spectra, tol)
            values, axes = np.linalg.eigh(step)
            if is_last:
                return point.frame @ (axes * np.exp(values / 2)[:, None]), True
            lengths = np.abs(values).max(axis=1, keepdims=True)
            point = point.moved(values / np.maximum(1, lengths / MAX_STEP), axes)
    return point.frame, False


def _step(spectra: Spectra, tol: float) -> tuple[Array, bool]:
    """Return a step, and whether the series shows that it reaches `tol`.

    The step is Newton's, or Chebyshev's where its quadratic term is likely to save
    an evaluation.
    """
    solve, residuals = hessian_solver(spectra), spectra.residuals
    allowed, final = SERIES_SHARE * tol, SOLVE_SHARE * tol
    forcing = np.minimum(QUADRATIC_FORCING * residuals, LINEAR_FORCING)
    rough = np.maximum(forcing * residuals, final)
    step, rest = solve(spectra.descent, rough)

    longest = np.abs(np.linalg.eigvalsh(step)).max(axis=1)
    spread = spectra.spread + 2 * longest
    size = spread * np.sqrt(inner(step, step))
    rounding = SERIES_ROUNDING * np.finfo(spectra.bases[0].logs.dtype).eps
    error = size * (longest / 4 + rounding)
    if error.max() > allowed:
        error = size * (longest**2 / 6 + rounding)
        # From a large residual, a short step of third order still saves one.
        if error.max() > allowed and not residuals.max() > 1 > longest.max():
            return step, False
        rest = rest + spectra.second_order(step)
    if error.max() > allowed:
        return step + solve(rest, rough)[0], False
    change, rest = solve(rest, final)
    error += spread * longest * np.sqrt(inner(change, change)) / 2
    return step + change, bool((error + np.sqrt(inner(rest, rest))).max() <= tol)
