"""Measuring the sizes that set the envelopes' widths."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..geometry import Geometry
from ..geometry.arrays import Point, flatten, random_signs
from .blocks import Array, Block
from .constraints import Box
from .smoothed import Smoothed
from .terms import L1
from .units import Units, ambient_noise, white_noise

# Products with so many random vectors give the norm of a Jacobian's row to about 30%.
PROBES = 4

# Among many rows, those within this factor count as equal, or that noise would spread
# the spectrum.
ALIKE = 5

# Terms and slopes tend to vanish at a start, so the first scales are measured this
# share of each part's size aside.
ASIDE = 0.1

# A curvature is a secant over this share of each part's size.
SECANT = 1e-3

# A scale that vanishes at a solution says nothing. So from one measurement to the next
# it falls by at most this factor.
MAX_FALL = 100

# A point that has shrunk sets the units if it is still so many gaps long.
CLEAR = 10

# A term's argument counts as at least this share of what the point's size changes it
# by, which is about its rounding.
LEAST_EXTENT = 1e-13

# The force counts as at least this share of what the curvature causes over the length.
LEAST_FORCE = 1e-3

# A guessed unit is cut down in at most so many sweeps, each by up to 1/SECANT.
SWEEPS = 8

# Single precision does not see a move of this share of the point, and double does.
UNSEEN = 1e-10

# Both see a move of this share.
SEEN = 1e-5

# A bound beyond this is meant as infinite.
LONGEST = 1e19


def start_units(geometry: Geometry, start: Point) -> Units:
    """Take each part's size at the start, and for a zero the others' usual one."""
    sizes = geometry.part_sizes(start)
    return Units(geometry, np.where(sizes > 0, sizes, _usual(sizes)))


def _usual(sizes: Array) -> float:
    return float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0


def first_units(smoothed: Smoothed, start: Point) -> Units:
    """Improve the start's units where an entry is zero or tiny, from the functions."""
    geometry, bounds = smoothed.geometry, smoothed.bounds
    sizes = geometry.part_sizes(start)
    usual = _usual(sizes)
    if not bounds.has_entries:
        return smoothed.units
    reach, energy = _reach(smoothed, start, sizes)
    known = (reach > 0) & (reach < np.inf)
    room = np.minimum(bounds.upper - bounds.lower, LONGEST)
    guessed = np.where(
        known, reach, np.where((room > 0) & (room < LONGEST), room, usual)
    )
    guessed = np.minimum(guessed, np.where(room > 0, room, np.inf))
    # An entry that is small by chance gets up to the usual size of the others.
    raised = np.clip(np.where(known, reach, 0), sizes, np.maximum(sizes, usual))
    units = np.where(sizes > 0, np.where(bounds.is_entry, raised, sizes), guessed)
    return _cut_down(smoothed, start, Units(geometry, units), sizes, energy)


def _reach(smoothed: Smoothed, x: Point, sizes: Array) -> tuple[Array, float]:
    """Return how far each part must move to matter, and the cost's share of that."""
    geometry, rng = smoothed.geometry, np.random.default_rng(0)
    slopes = geometry.part_norms(x, smoothed.smooth_gradients(x)[0])
    slopes = np.nan_to_num(slopes, posinf=0.0)
    energy = _rms(slopes * sizes) or abs(smoothed.inner.cost(x, 0.0))
    rates = slopes / energy if energy else 0 * slopes
    for block in smoothed.blocks:
        z = block.value(x)
        scale = row_sizes(smoothed, block, x, sizes) if sizes.any() else 0.0
        if isinstance(block.term, Box):
            distance = np.abs(z - block.term._kink(z))
            scale = scale + np.where(distance < LONGEST, distance, np.inf)
        else:
            scale = _rms(scale) + _rms(z)
        weights = np.divide(1, scale, out=np.zeros(z.shape), where=scale > 0)
        pulls = (
            smoothed.pull({block: weights * random_signs(rng, z.shape) + 0 * z}, x)
            for _ in range(PROBES)
        )
        columns = np.max([geometry.part_norms(x, pull) for pull in pulls], axis=0)
        rates = np.fmax(rates, columns)
    return 1 / rates, energy


def _cut_down(
    smoothed: Smoothed, x: Point, units: Units, sizes: Array, energy: float
) -> Units:
    """Shorten guessed units over which the cost's curvature would far exceed its slope.

    A slope that vanishes by chance suggests a unit that is far too long.
    """
    geometry, bounds = smoothed.geometry, smoothed.bounds
    gradient, rng = smoothed.smooth_gradients(x)[0], np.random.default_rng(0)
    for _ in range(SWEEPS if energy else 0):
        move = bounds.inward(x, SECANT * units.random_move(x, rng))
        other = bounds.moved(x, move)
        change = geometry.transport(other, x, smoothed.smooth_gradients(other)[0])
        excess = (
            units.sizes * geometry.part_norms(x, change - gradient) / SECANT / energy
        )
        excess = np.clip(np.nan_to_num(excess, nan=np.inf), 1, SECANT**-2)
        shorter = np.maximum(units.sizes / np.sqrt(excess), sizes)
        is_settled = np.all(ALIKE * shorter > units.sizes)
        units = units.resized(np.where(bounds.is_entry, shorter, units.sizes))
        if is_settled:
            break
    return units


def beside(smoothed: Smoothed, start: Point) -> Point:
    """Return a point in general position near the start, where all is defined."""
    bounds = smoothed.bounds
    move = smoothed.units.random_move(start, np.random.default_rng(0))
    for share in (ASIDE, SECANT):
        point = bounds.moved(start, bounds.inward(start, share * move))
        values = (np.sum(block.value(point)) for block in smoothed.blocks)
        if np.isfinite(smoothed.inner.cost(point, 0.0) + sum(values)):
            return point
    return start


def measure_first(smoothed: Smoothed, start: Point, units: Units) -> None:
    """Set the scales with nothing to go by but the start."""
    smoothed.units, smoothed.curvature = units, 0.0
    point, multipliers = beside(smoothed, start), {}
    smoothed.units = replace(units, is_single=_is_single(smoothed, point))
    for block in smoothed.blocks:
        z = block.value(point)
        width, block.slopes, block.size = block.term._first_width(z), 0.0, 0.0
        envelope = block.term._envelope(z, width or 1, 0 * z)
        multipliers[block] = bool(width) * envelope.multiplier
    _measure_here(smoothed, point, multipliers)
    for block in smoothed.blocks:
        if block.value(start).any():  # Data far from the origin change much aside.
            block.size = 0.0
        _measure_extent(smoothed, block, start)


def _is_single(smoothed: Smoothed, x: Point) -> bool:
    """Tell whether the cost's gradient or a block ignores moves that are not tiny."""
    bounds = smoothed.bounds
    move = smoothed.units.random_move(x, np.random.default_rng(1))
    move = bounds.inward(x, SEEN * move) / SEEN
    points = [x, *(bounds.moved(x, share * move) for share in (UNSEEN, SEEN))]

    def gradient(point: Point) -> Array:
        riemannian, euclidean = smoothed.smooth_gradients(point)
        return flatten(riemannian if euclidean is None else euclidean)

    for function in (gradient, *(block.value for block in smoothed.blocks)):
        here, near, far = map(function, points)
        if 2 * np.count_nonzero(near != here) < np.count_nonzero(far != here):
            return True
    return False


def measure(
    smoothed: Smoothed, x: Point, weights: dict[Block, Array], gap: float
) -> None:
    """Update the scales at a point with these multipliers and this gap.

    Entries grow one by one, but shrink together, since many may end at zero.
    """
    old, sizes = smoothed.units.sizes, smoothed.geometry.part_sizes(x)
    is_entry, shares = smoothed.bounds.is_entry, sizes / old
    shares = np.where(is_entry, shares[is_entry].max(initial=0), shares)
    shares = np.where(shares > min(CLEAR * gap, 1), np.minimum(shares, 1), 1)
    smoothed.units = smoothed.units.resized(np.maximum(sizes, shares * old))
    shrinkage = min(float(np.max(smoothed.units.sizes / old)), 1.0)
    smoothed.curvature *= shrinkage**2
    for block in weights:
        block.slopes = shrinkage * block.slopes
    _measure_here(smoothed, x, weights)


def _measure_here(smoothed: Smoothed, x: Point, weights: dict[Block, Array]) -> None:
    geometry, units, bounds = smoothed.geometry, smoothed.units, smoothed.bounds
    metric, gradient = units.metric, smoothed.smooth_gradients(x)[0]
    # A slope that a bound holds may be infinite.
    held = np.isinf(bounds.entries(gradient))
    force = metric.dual_norm(x, bounds.without(gradient, held))
    for block, multiplier in weights.items():
        rows = _alike(row_sizes(smoothed, block, x, units.per_dimension))
        typical = _rms(rows)
        if not isinstance(block.term, Box):
            if not (isinstance(block.term, L1) and block.on_point):
                rows = np.array(typical)  # Its envelope has one width for all entries.
            force += np.linalg.norm(rows * multiplier)
        rows = np.fmax(rows, block.slopes / MAX_FALL)
        block.slopes = np.where(rows > 0, rows, typical or 1)
        _measure_extent(smoothed, block, x)
    move = SECANT * units.random_move(x, np.random.default_rng(0))
    other = bounds.moved(x, bounds.inward(x, bounds.without(move, held)))
    change = (
        geometry.transport(other, x, smoothed.smooth_gradients(other)[0]) - gradient
    )
    bend = metric.dual_norm(x, bounds.without(change, held)) / SECANT
    sizes = np.array([force, bend, smoothed.curvature * units.length / MAX_FALL])
    largest = float(sizes[np.isfinite(sizes)].max()) or 1.0
    smoothed.curvature = largest / units.length
    smoothed.force = float(max(force if force < np.inf else 0, LEAST_FORCE * largest))


def _measure_extent(smoothed: Smoothed, block: Block, point: Point) -> None:
    block.extent = 1.0
    if not (isinstance(block.term, Box) or block.on_point):
        block.size = max(block.size, float(np.linalg.norm(block.value(point))))
        share = block.size / (_rms(block.slopes) * smoothed.units.length)
        block.extent = float(np.clip(share, LEAST_EXTENT, 1))


def row_sizes(smoothed: Smoothed, block: Block, point: Point, sizes: Array) -> Array:
    """Return how much each entry of z changes if every dimension moves by its size."""
    geometry, rng = smoothed.geometry, np.random.default_rng(0)
    zero = 0 * block.value(point)
    if block.on_point and geometry.has_flat_metric and len(sizes) in (1, zero.size):
        return np.abs(zero) + (
            sizes.reshape(zero.shape) if len(sizes) > 1 else sizes[0]
        )
    products = smoothed.products(block, point, zero)
    draw = ambient_noise if geometry.converts_hessians else _tangent_noise
    moves = (geometry.scaled(draw(geometry, point, rng), sizes) for _ in range(PROBES))
    return np.sqrt(sum(np.abs(products(move)[0]) ** 2 for move in moves) / PROBES)


def _tangent_noise(geometry: Any, point: Point, rng: np.random.Generator) -> Any:
    noise = white_noise(geometry, point, rng)
    return geometry.scaled(noise, np.sqrt(geometry.part_dimensions))


def _alike(rows: Array) -> Array:
    usual = np.median(rows) if rows.size > 2 * PROBES else 0.0
    return np.where((usual / ALIKE < rows) & (rows < usual * ALIKE), usual, rows)


def _rms(values: Any) -> float:
    return float(np.linalg.norm(values) / np.sqrt(np.size(values)))
