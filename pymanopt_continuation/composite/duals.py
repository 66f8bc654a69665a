"""Multipliers that Newton's method updates beside the point, for its matrix alone.

An envelope's curvature drops to zero as soon as z leaves a kink. If many entries leave
together, Newton's step throws them all back across it, and the search finds them again
one by one. The primal-dual method lets the curvature fade instead, as an interior-point
method does. The cost and its gradient stay as they are.
"""

from .blocks import Block
from .envelope import Array
from .functions import Multipliers
from .smoothed import Envelopes, Smoothed

# An update keeps this share of the old multipliers, so that they stay inside their
# range. From 0.05 to 0.5 it hardly matters; with 0, trend filtering takes six times the
# steps.
KEPT = 0.3

# What a step changes each block's z by.
Changes = dict[Block, Array]


class Duals:
    """The multipliers of one run."""

    def __init__(self, smoothed: Smoothed) -> None:
        self._smoothed = smoothed
        self._past: Multipliers = {}

    def secants(self, envelopes: Envelopes, lam: float) -> Envelopes:
        """Return the envelopes with curvatures that remember the kinks just left."""
        model = dict(envelopes)
        for block, past in self._past.items():
            envelope, width = envelopes[block], self._smoothed.widths[block].at(lam)
            curvature = block.term._secant(envelope, width, past)
            model[block] = envelope._replace(curvature=curvature)
        return model

    def update(self, model: Envelopes, changes: Changes) -> None:
        """Move towards the multipliers that a step's `model` predicts for its end."""
        for block, envelope in model.items():
            predicted = envelope.multiplier + envelope.curvature(changes[block])
            past = self._past.get(block, envelope.multiplier)
            target = block.term._admissible(predicted)
            self._past[block] = KEPT * past + (1 - KEPT) * target
