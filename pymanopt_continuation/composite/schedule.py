"""The schedule: how wide the envelopes are, and how fast they narrow.

A width is stated as the problem's curvature over the envelope's. The smoothing λ
narrows it down to a least width, below which the multipliers take over.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..geometry.arrays import Point
from .blocks import Block
from .certificate import ROUNDING
from .constraints import Box
from .envelope import Width
from .functions import Multipliers
from .optimality import Solution
from .scales import Scales
from .smoothed import Widths
from .units import Units

# Constraints start at this width, which flattens the landscape and still holds the
# point.
CONSTRAINT_WIDTH = 0.3

# A term starts at this share of the width that its argument suggests.
TERM_SHARE = 0.3

# Multipliers take over at this width. Used earlier, they roughen the landscape that
# the smoothing is there to flatten; later, the Hessian is ill-conditioned.
LEAST_WIDTH = 1e-2

# From a close prediction they take over at this one, and a single round will do.
NEAR_WIDTH = 1e-5

# The multipliers converge slowly if a round leaves this share of the gap.
SLOW = 0.25

# The least width is then divided by this.
NARROWING = 5

# A factored Hessian does not mind its condition, so there every last round narrows the
# width, down to this one. That makes the multipliers converge superlinearly.
FACTORED_WIDTH = 1e-7

# Below this width, double precision no longer sees the cost beside the envelopes.
NARROWEST = 1e-16

# On the way, the gradient may be this share of the gap.
GAP_SHARE = 1e-2

# It may be at most this share of the force. A soft mode that is left unresolved costs
# far more once the envelopes are stiff.
LOOSEST = 1e-4

# It need never be below this share, which is a hundredth of the promised residual.
TIGHTEST = 1e-10

# A factor resolves soft modes at any stiffness, so then it may be this much larger.
FACTORED_SLACK = 30

# A step multiplies λ by this.
RATIO = 0.2

# While outliers are being told from inliers it is this, since a step that converges is
# not thereby short enough.
GRADUAL = 0.6

# From this gap, the next step goes to λ = 0.
LAST_GAP = 1e-5

# So it does from this λ, whatever the gap.
LAST_PARAMETER = 1e-9


@dataclass(frozen=True, eq=False)
class Penalty:
    """All that sets the widths, beside the scales.

    Attributes
    ----------
    estimates : dict
        Each block's multiplier, as far as it is known.
    suggested : dict
        The first width that each term's argument suggested, in `first_units`.
    is_warm : bool
        Whether the estimates were given, so that there is no smoothing.
    least : float
        The relative width at which the multipliers take over.
    stiffening : float
        The factor by which the safeguards have narrowed the convex blocks' widths.
    stays_wide : bool
        Whether a width is narrowed only if the multipliers are slow. That is for a path
        with a `ProximalTerm`, whose derivative is sharp there and so is noisy.
    """

    estimates: Multipliers
    suggested: dict[Block, float]
    first_units: Units
    is_warm: bool = False
    least: float = LEAST_WIDTH
    stiffening: float = 1.0
    stays_wide: bool = False

    @classmethod
    def cold(cls, blocks: list[Block], start: Point, units: Units) -> "Penalty":
        """Return the penalty for a start with no multipliers."""
        values = {block: block.value(start) for block in blocks}
        suggested = {b: b.term._first_width(z) for b, z in values.items()}
        return cls({block: 0 * z for block, z in values.items()}, suggested, units)

    def widths(self, scales: Scales) -> Widths:
        """Return every block's widths, in its own units."""
        widths = {}
        for block in self.suggested:
            first, least = self._first_and_least(block, scales)
            first = 0.0 if self.is_warm else first
            widths[block] = Width(first, least, self.estimates[block])
        return widths

    def _first_and_least(self, block: Block, scales: Scales) -> tuple[Any, Any]:
        """Return a block's width at λ = 1, and that at which multipliers take over."""
        suggested = self.suggested[block]
        if not block.is_convex:
            return suggested, 0.0  # Graduated non-convexity has no multipliers.

        # A row's envelope has the curvature |J|²/w, which at this w is the problem's.
        natural = scales.row_norms[block] ** 2 / scales.curvature / self.stiffening
        if isinstance(block.term, Box):
            return CONSTRAINT_WIDTH * natural, self.least * natural

        # A term must resolve its own z, however small that is beside J·x.
        size = scales.relative_size(block)
        # A start far out suggests a width that is too wide by as much.
        shrinkage = min(1, (scales.units.sizes / self.first_units.sizes).max())
        wanted = TERM_SHARE * shrinkage * suggested / self.stiffening
        # One at which z vanishes suggests none, and must still be smoothed.
        first = np.maximum(wanted, natural * min(LEAST_WIDTH, size))
        return first, self.least * natural * size

    def rescaled(self, old: Scales, new: Scales) -> "Penalty":
        """Take back the narrowing that only made up for too low a curvature."""
        growth = (new.units.sizes / old.units.sizes).max() ** 2
        rise = max(new.curvature / old.curvature / growth, 1)
        widest = max(self.least, LEAST_WIDTH)
        return replace(self, least=min(rise * self.least, widest))

    def narrowed(
        self, last: Solution, now: Solution, widths: Widths, is_factored: bool
    ) -> "Penalty":
        """Return the penalty for the next round, given the last two."""
        lam, least = now.parameter, self.least
        if now.gap <= ROUNDING:
            return self
        worst = widths[max(now.gaps, key=now.gaps.__getitem__)]
        uses_multipliers = bool(np.any(lam * worst.first < worst.least))
        hoped = max(SLOW * last.gap, 2 * expected_gap(last, lam))
        is_slow = uses_multipliers and now.gap > hoped
        is_free = is_factored and not (lam or self.stays_wide)
        if is_slow or (is_free and least > FACTORED_WIDTH):
            least /= NARROWING
        if is_slow and now.gap > last.gap / SLOW:  # The penalty did not hold the point.
            least /= NARROWING**2
        return replace(self, least=least)

    def after_stall(self, now: Solution) -> "Penalty":
        """Change the width if a round has closed the gap, but not gained otherwise.

        An entry that belongs just outside a kink is then still on its edge, which
        Newton's matrix counts as inside, and that edge narrows with the width. Or else
        a narrow width has magnified the rounding of a proximal map.
        """
        if now.gap > ROUNDING:
            return self
        if self.stays_wide:
            return replace(self, least=min(NARROWING * self.least, 1.0))
        return replace(self, least=self.least / NARROWING**2)


def expected_gap(last: Solution, lam: float) -> float:
    """Return the gap that a round at λ should leave; infinity unless λ has fallen."""
    if not lam:
        return last.gap * RATIO**2
    return last.gap * lam / last.parameter if lam < last.parameter else np.inf


def gradient_share(last: Solution | None, lam: float, is_factored: bool) -> float:
    """Return the share of the force down to which a round takes the gradient."""
    gap = expected_gap(last, lam) if last else np.inf
    share = min(max(GAP_SHARE * gap, TIGHTEST), LOOSEST)
    return FACTORED_SLACK * share if lam and is_factored else share


def step_size(last: Solution, lam: float) -> float:
    """Return how far λ falls in the next step."""
    if last.gap <= LAST_GAP or lam <= LAST_PARAMETER or last.is_least_violating:
        return lam
    is_gradual = any(gap and not block.is_convex for block, gap in last.gaps.items())
    return lam * (1 - (GRADUAL if is_gradual else RATIO))
