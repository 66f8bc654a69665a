"""The sizes of the cost and the blocks, from which the envelopes take their widths.

They steer the work, and weigh the rows and entries by which a run is called infeasible
or unbounded. Success does not rest on them: see `certificate`.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..geometry.arrays import Point
from .blocks import Block
from .constraints import Box
from .envelope import Array
from .functions import Functions, Multipliers
from .terms import L1
from .units import Units, ambient_noise, tangent_noise

# Products with so many random vectors give the norm of a Jacobian's row to about 30%.
PROBES = 4

# Among many rows, those within this factor count as equal, or that noise would spread
# the spectrum.
ALIKE = 5

# A curvature is a secant over this share of each part's size.
SECANT = 1e-3

# A scale that vanishes at a solution says nothing. So from one measurement to the next
# it falls by at most this factor.
MAX_FALL = 100

# A point that has shrunk sets the units if it is still so many gaps long.
CLEAR = 10

# A term's argument counts as at least this share of what the point's size changes it
# by, which is about its rounding.
LEAST_RELATIVE_SIZE = 1e-13

# The force counts as at least this share of what the curvature causes over the length.
LEAST_FORCE = 1e-3


@dataclass(frozen=True, eq=False)
class Scales:
    """What was measured at one point, with a memory of those before it.

    Attributes
    ----------
    units : Units
        The size of each part of the point.
    force, curvature : float
        In those units, the size of the gradient of the cost and the terms, and of their
        Hessian.
    row_norms : dict
        For each block, the norms of J's rows; for most terms, their mean.
    largest : dict
        For each term with a function, the largest norm that z has had.
    """

    units: Units
    force: float
    curvature: float
    row_norms: dict[Block, Any]
    largest: dict[Block, float]

    @property
    def energy(self) -> float:
        """The change of the cost over a move of the point's own size."""
        return self.curvature * self.units.length**2

    def relative_size(self, block: Block) -> float:
        """Return z's size beside what the point's length changes it by.

        That is up to 1, and less for data that lie far from the origin.
        """
        if block not in self.largest:
            return 1.0
        share = self.largest[block] / (rms(self.row_norms[block]) * self.units.length)
        return min(max(share, LEAST_RELATIVE_SIZE), 1.0)


def first_scales(
    functions: Functions, units: Units, start: Point, aside: Point
) -> Scales:
    """Measure at a point `aside` from the start, with nothing earlier to go by."""
    multipliers = {}
    for block in functions.blocks:
        z = block.value(aside)
        width = block.term._first_width(z)
        envelope = block.term._envelope(z, width or 1, 0 * z)
        multipliers[block] = bool(width) * envelope.multiplier
    nothing = Scales(units, 0.0, 0.0, dict.fromkeys(functions.blocks, 0.0), {})
    scales = _measured(functions, nothing, aside, multipliers)
    # Data far from the origin change much aside, so z at the start goes first.
    largest = {
        block: float(np.linalg.norm(block.value(start))) or size
        for block, size in scales.largest.items()
    }
    return replace(scales, largest=largest)


def remeasured(
    functions: Functions, old: Scales, x: Point, multipliers: Multipliers, gap: float
) -> Scales:
    """Measure at a point with these multipliers and this gap."""
    units = fitted(functions, old.units, functions.geometry.part_sizes(x), gap)
    return measured_in(units, functions, old, x, multipliers)


def fitted(functions: Functions, units: Units, own: Array, gap: float) -> Units:
    """Fit units to the `own` sizes of a point that is known to within a gap.

    Entries grow one by one, but shrink together, since many may end at zero.
    """
    before = units.sizes
    is_entry, ratios = functions.bounds.is_entry, own / before
    together = np.where(is_entry, ratios[is_entry].max(initial=0), ratios)
    has_shrunk = (CLEAR * gap < together) & (together < 1)
    sizes = np.maximum(own, np.where(has_shrunk, together * before, before))
    return units.resized(sizes)


def measured_in(
    units: Units, functions: Functions, old: Scales, x: Point, multipliers: Multipliers
) -> Scales:
    """Measure at a point in new units."""
    shrinkage = min(float((units.sizes / old.units.sizes).max()), 1.0)
    converted = replace(
        old,
        units=units,
        curvature=old.curvature * shrinkage**2,
        row_norms={block: shrinkage * rows for block, rows in old.row_norms.items()},
    )
    return _measured(functions, converted, x, multipliers)


def _measured(
    functions: Functions, old: Scales, x: Point, multipliers: Multipliers
) -> Scales:
    """Measure in the `old` units."""
    bounds, units = functions.bounds, old.units
    gradient = functions.smooth_gradient(x)
    # A slope that a bound holds may be infinite.
    held = np.isinf(bounds.entries(gradient))
    force = units.metric.dual_norm(x, bounds.without(gradient, held))
    row_norms, largest = {}, {}
    for block, multiplier in multipliers.items():
        rows = _alike(row_sizes(functions, units, block, x, units.per_dimension))
        typical = rms(rows)
        if not isinstance(block.term, Box):
            if not (isinstance(block.term, L1) and block.on_point):
                rows = np.array(typical)  # Its envelope has one width for all entries.
            force += np.linalg.norm(rows * multiplier)
            if not block.on_point:
                size = float(np.linalg.norm(block.value(x)))
                largest[block] = max(old.largest.get(block, 0.0), size)
        rows = np.fmax(rows, old.row_norms[block] / MAX_FALL)
        row_norms[block] = np.where(rows > 0, rows, typical or 1)

    move = SECANT * units.random_move(x, np.random.default_rng(0))
    change = functions.smooth_change(x, gradient, bounds.without(move, held))
    secant = units.metric.dual_norm(x, bounds.without(change, held)) / SECANT
    forces = np.array([force, secant, old.curvature * units.length / MAX_FALL])
    strongest = float(forces[np.isfinite(forces)].max()) or 1.0
    force = float(max(force if force < np.inf else 0, LEAST_FORCE * strongest))
    return Scales(units, force, strongest / units.length, row_norms, largest)


def row_sizes(
    functions: Functions, units: Units, block: Block, point: Point, moves: Array
) -> Array:
    """Return how much each entry of z changes if each part's dimensions move so."""
    geometry, rng = functions.geometry, np.random.default_rng(0)
    zero = 0 * block.value(point)
    if block.on_point and geometry.has_flat_metric and len(moves) in (1, zero.size):
        return np.abs(zero) + (
            moves.reshape(zero.shape) if len(moves) > 1 else moves[0]
        )
    products = functions.products(block, point, zero, units)
    draw = ambient_noise if geometry.converts_hessians else tangent_noise
    probes = (geometry.scaled(draw(geometry, point, rng), moves) for _ in range(PROBES))
    return np.sqrt(sum(np.abs(products(probe)[0]) ** 2 for probe in probes) / PROBES)


def _alike(rows: Array) -> Array:
    usual = np.median(rows) if rows.size > 2 * PROBES else 0.0
    return np.where((usual / ALIKE < rows) & (rows < usual * ALIKE), usual, rows)


def rms(values: Any) -> float:
    """Return the root mean square."""
    return float(np.linalg.norm(values) / np.sqrt(np.size(values)))
