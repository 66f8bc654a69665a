"""Choosing the steps by which a gradient is differenced.

One step serves a well-scaled point. Where the parts of a point have units of their
own, a cheap test shows that it does not, and each part gets its own.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..geometry import Geometry
from ..geometry.arrays import EPS, Point
from ..geometry.differences import (
    ALIKE,
    Field,
    LinearRange,
    linear_range,
    nearby,
)
from .part_ranges import part_ranges

Cost = Callable[[Point], float]

# A step is measured anew once a size changes by this factor.
RESCALE = 100
# A part may shrink only by this factor, as its step may be on the long side already.
SHRINK = 10
# A good difference has ten digits. One that is off by this share has lost half.
INACCURATE = 1e-5
# A row of the Hessian below this share of the largest may belong to a part with a far
# larger unit, whose own motion is lost beside that of the others.
FAINT = 1e-4
# Among 1e5 rows some are faint by chance, but hardly in so many random products.
PROBES = 3
# So many parts are measured, to decide whether all need to be.
SAMPLES = 4
# Two measurements of one step may differ by this factor.
LEAST_SLACK = 3


class WholeStep(NamedTuple):
    """A size of point, the range measured there, and the geometry's own step there."""

    size: float
    linear: LinearRange
    usual: float


class PartSteps(NamedTuple):
    """The parts' sizes at the last test, and their steps if they need their own."""

    sizes: np.ndarray
    steps: np.ndarray | None


class DifferenceSteps:
    """The steps for one cost, which are kept for as long as they suit the point."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self._whole = WholeStep(0.0, LinearRange(None, 0.0), 0.0)
        self._parts: PartSteps | None = None
        # How often a part was seen to have shrunk, since the steps last changed.
        self._shrinkings = 0

    def whole(self, cost: Cost, field: Field, point: Point) -> float:
        """Return one step, that suits the units and the precision of the gradient."""
        geometry, known = self._geometry, self._whole
        size = geometry.length_scale(point)
        if size and max(size, known.size) * RESCALE < (known.linear.length or 0.0):
            return known.linear.step  # So near the origin, the size says nothing.
        usual = geometry.difference_step(point)
        if not known.size / RESCALE < size < known.size * RESCALE:
            with np.errstate(all="ignore"):
                linear = linear_range(geometry, cost, field, point)
            known = self._whole = WholeStep(size, linear, usual)
        return known.linear.step * usual / known.usual

    def by_part(self, cost: Cost, field: Field, point: Point) -> float | np.ndarray:
        """Return a step for each part of the point, or one step if that serves all."""
        geometry, known = self._geometry, self._parts
        steps: float | np.ndarray
        if known is None or known.steps is None:
            steps = self.whole(cost, field, point)
        else:
            steps = known.steps
        if len(geometry.part_dimensions) == 1:
            return steps
        sizes = geometry.part_sizes(point)
        if known is not None and not self._is_due(known.sizes, sizes, steps):
            return steps
        with np.errstate(all="ignore"):
            if not _serve(geometry, cost, field, point, steps):
                steps = part_ranges(geometry, cost, field, point, steps).steps
                self._shrinkings = 0
        self._parts = PartSteps(sizes, steps if isinstance(steps, np.ndarray) else None)
        return steps

    def _is_due(
        self, known: np.ndarray, sizes: np.ndarray, steps: float | np.ndarray
    ) -> bool:
        """Tell whether the parts' sizes have changed enough for another test."""
        if np.any(sizes > RESCALE * np.maximum(known, RESCALE * steps)):
            return True
        if not np.any(SHRINK * sizes < known):
            return False
        # Among many entries some always pass near zero, so the wait doubles each time.
        self._shrinkings += 1
        return self._shrinkings.bit_count() == 1


def _serve(
    geometry: Geometry,
    cost: Cost,
    field: Field,
    point: Point,
    steps: float | np.ndarray,
) -> bool:
    """Tell whether no part is found to need a far longer or shorter step."""
    count = len(geometry.part_dimensions)
    longest = np.broadcast_to(steps, count)
    # One step is shared out among all the parts that a vector moves.
    shortest = longest if np.ndim(steps) else longest / math.sqrt(count)
    suspects = _suspects(geometry, field, point, shortest)
    if not suspects.size:
        return True
    places = np.linspace(0, suspects.size - 1, SAMPLES).round().astype(int)
    sample = np.unique(suspects[places])
    own = part_ranges(geometry, cost, field, point, steps, sample)
    # Far from its origin, a part has fewer digits to spare for a step that is off.
    # The best step of a central difference goes with the cube root of the rounding.
    remoteness = np.fmax(geometry.part_sizes(point) / own.lengths, 1.0)
    slack = np.fmax(ALIKE / np.cbrt(remoteness), LEAST_SLACK)
    suits = (shortest <= slack * own.steps) & (own.steps <= slack * longest)
    return bool(suits[sample].all())


def _suspects(
    geometry: Geometry, field: Field, point: Point, steps: np.ndarray
) -> np.ndarray:
    """List the parts whose rows of random products are inaccurate or faint.

    They are in the order of those rows' sizes. If there are any, the part with the
    largest row is among them, since it may be the one whose unit is out of line.
    """
    rng, here = np.random.default_rng(0), field(point)
    rows, errors, bends = np.zeros((3, len(steps)))
    rounded = EPS * geometry.part_sizes(point) > INACCURATE * steps
    shares = np.sqrt(geometry.dim / np.maximum(geometry.part_dimensions, 1))
    for _ in range(PROBES):
        move = geometry.scaled(geometry.seeded_tangent(point, rng), shares * steps)
        behind, ahead, beyond = (
            nearby(geometry, field, point, k * move) for k in (-1.0, 1.0, 2.0)
        )
        third = beyond - behind + 3.0 * (here - ahead)
        rows += steps * geometry.part_norms(point, ahead - behind)
        errors += steps * geometry.part_norms(point, third)
        # Central differences are blind to an even function, however long the step.
        bends += steps * geometry.part_norms(point, ahead + behind - 2.0 * here)
        # The error of a difference is about the square of its bend.
        sound = (errors <= INACCURATE * rows) & (bends <= INACCURATE**0.5 * rows)
        sound &= ~rounded
        faint = rows <= FAINT * rows.max()
        if sound.all() and faint.any():
            # A row that keeps its size when only the faint parts move is their own.
            alone = nearby(geometry, field, point, geometry.scaled(move, 1.0 * faint))
            own = 2 * steps * geometry.part_norms(point, alone - here)
            faint &= own <= FAINT * rows
        sound &= ~faint
        suspects = np.flatnonzero(~sound & (geometry.part_dimensions > 0))
        if not suspects.size:
            return suspects
    suspects = np.union1d(suspects, [rows.argmax()])
    return suspects[np.argsort(rows[suspects], kind="stable")]
