"""The test of success: the KKT conditions, entry by entry and row by row.

Each residual is compared with the sizes of its own terms at the last point, which
random signs estimate. Nothing that the run measured enters, except that an entry which
ends at zero has no size, and borrows a tiny share of the one that it had at the start.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..geometry.arrays import Point, Tangent, random_signs
from .constraints import Box
from .envelope import Array
from .functions import Functions, Multipliers
from .scales import PROBES, row_sizes
from .smoothed import Envelopes, multipliers_of
from .units import Units, white_noise

# The relative residual that is promised.
PROMISED = 1e-8

# A Euclidean entry may be far from its origin, so a constraint must hold as if that
# entry were off by only this share.
ENTRY_PRECISION = 1e-11

# Some fifty units in the last place: what rounding accounts for.
ROUNDING = 1e-14

# The Hessian's terms count at this share beside the gradient's, which is the precision
# of an entry over the promised residual.
CURVATURE_SHARE = ENTRY_PRECISION / PROMISED

# An entry at zero borrows its size from the start, or from the whole point if that has
# shrunk, by up to this factor.
MAX_SHRINKAGE = 1e-9

# In single precision, all this is looser by this factor.
SINGLE = 1e4

# The last Newton step may gain this share of the energy. That is quadratic in the
# error.
LAST_FALL = 1e-15


class Residuals(NamedTuple):
    """The largest relative residuals. Each is `PROMISED` at what is allowed.

    `energy` is the size of the terms of the cost's change, over the point's size.
    `is_flat` says that the cost has no slope there, so that zero multipliers serve.
    """

    gap: float
    stationarity: float
    energy: float
    is_flat: bool

    @property
    def worst(self) -> float:
        """The larger of the two; NaN if either is."""
        return float(np.maximum(self.gap, self.stationarity))


def residuals(
    functions: Functions,
    point: Point,
    envelopes: Envelopes,
    units: Units,
    first_units: Units,
) -> Residuals:
    """Measure how far a point and the envelopes' multipliers are from a solution."""
    geometry, bounds = functions.geometry, functions.bounds
    x, first_sizes = geometry.cleaned(point), first_units.sizes
    least = np.clip(units.sizes, MAX_SHRINKAGE * first_sizes, first_sizes)
    own = geometry.part_sizes(x)
    sizes = np.maximum(own, CURVATURE_SHARE * least)
    multipliers = multipliers_of(envelopes)

    smooth = functions.smooth_gradient(x)
    here = smooth + functions.pull(multipliers, x)
    gradient = functions.finite(here)
    held = bounds.blocked(x, -1.0 * gradient)
    slopes = geometry.part_norms(x, bounds.without(smooth, held))
    pulls, curving = _terms(functions, units, x, here, multipliers, sizes, held)
    energy = float(np.linalg.norm(sizes * (slopes + pulls + curving)))
    allowed = PROMISED * (slopes + pulls + CURVATURE_SHARE * curving)
    # A slope that a bound holds excuses only those entries that have all but vanished.
    all_slopes = np.nan_to_num(geometry.part_norms(x, smooth), posinf=0.0)
    has_vanished = own < MAX_SHRINKAGE * first_sizes
    beside = energy + has_vanished * np.linalg.norm(sizes * all_slopes)
    allowed += ROUNDING * beside / np.maximum(own, least)
    energy = float(beside.min())
    left = geometry.part_norms(x, bounds.without(gradient, held))
    stationarity = _largest_ratio(left, allowed)
    is_flat = not geometry.part_norms(x, smooth).any()
    is_flat &= all(isinstance(block.term, Box) for block in envelopes)
    if is_flat:  # Zero multipliers serve, so these are noise.
        stationarity = 0.0
    elif stationarity > 1 and functions.parameter_size:
        # Where a load is all but zero, so are the terms, but not their rounding.
        loads = geometry.part_norms(x, functions.load(x))
        stationarity = _largest_ratio(left, allowed + PROMISED * loads)
        energy += float(np.linalg.norm(sizes * loads))

    smooth_energy, gaps = np.linalg.norm(sizes * (slopes + curving)), [0.0]
    for block, envelope in envelopes.items():
        z, is_constraint = block.value(x), isinstance(block.term, Box)
        gap = np.abs(z - envelope.nearest)
        if not gap.any():
            continue
        precision = ENTRY_PRECISION if is_constraint else ROUNDING
        errors = np.maximum(precision * own, ROUNDING * least)
        errors = np.where(bounds.is_entry, errors, PROMISED * sizes)
        allowed = row_sizes(functions, units, block, x, errors)
        if not is_constraint:
            # A term's gap is an error in its value, and may be a share of that.
            weight = np.abs(envelope.multiplier).sum()
            allowed = allowed + PROMISED * np.abs(z).mean()
            allowed += ENTRY_PRECISION * smooth_energy / weight if weight else 0.0
        gaps.append(_largest_ratio(gap, allowed))
    gap = PROMISED * float(np.max(gaps))
    return Residuals(gap, PROMISED * stationarity, energy, is_flat)


def borrowers(own: Array, units: Units, first_units: Units) -> Array:
    """Return which parts borrow a size although they have not vanished."""
    lent = CURVATURE_SHARE * np.minimum(units.sizes, first_units.sizes)
    return (MAX_SHRINKAGE * first_units.sizes < own) & (own < lent)


def _terms(
    functions: Functions,
    units: Units,
    x: Point,
    here: Tangent,
    multipliers: Multipliers,
    sizes: Array,
    held: Array,
) -> tuple[Array, Array]:
    """Return the sizes of the terms of Jᵀy and of ∇²L·x, given ∇L `here`."""
    geometry, bounds = functions.geometry, functions.bounds
    rng = np.random.default_rng(0)

    field = partial(functions.lagrangian_gradient, multipliers)
    hessian = functions.gradient_change(x, here, field, units)
    pulls, curving = np.zeros((2, len(sizes)))
    for _ in range(PROBES // 2):
        signed = {b: y * random_signs(rng, y.shape) for b, y in multipliers.items()}
        pulls = np.fmax(pulls, geometry.part_norms(x, functions.pull(signed, x)))
        move = geometry.scaled(white_noise(geometry, x, rng), sizes)
        change = hessian(bounds.without(move, held))
        curving = np.fmax(curving, geometry.part_norms(x, change))
    return np.where(held, 0.0, pulls), np.where(held | np.isinf(curving), 0.0, curving)


def _largest_ratio(values: Array, limits: Array) -> float:
    return float(np.max(np.where(values == 0, 0.0, values / limits), initial=0))
