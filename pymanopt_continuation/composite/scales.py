"""Measuring the sizes that free a composite problem from its units."""

from typing import Any

import numpy as np
from scipy import sparse

from ..geometry.arrays import EPS, Point, Tangent, flatten, unflatten
from ..geometry.differences import COARSE, nearby
from ..problem.frozen import FrozenProblem
from .blocks import Array, Block
from .constraints import Box
from .envelope import Function
from .smoothed import Smoothed

# Products with so many random vectors give the norm of a Jacobian's row to about 25%.
# Rows within this factor count as equal, or that noise would spread the spectrum.
PROBES, ALIKE = 8, 5
# Terms and slopes tend to vanish at a start, so the first scales are measured this
# share of the length aside. A curvature is a secant over the second share.
ASIDE, SECANT = 0.1, 1e-3
# A scale that vanishes at a solution says nothing. From one measurement to the next,
# it falls by at most this factor. A point sets the length if it is so many gaps long.
MAX_FALL, CLEAR = 100, 10
# These keep tolerances clear of rounding: the least extent of a term, and the least
# force, as a share of what the curvature causes over the length.
LEAST_EXTENT, LEAST_FORCE = 1e-6, 1e-3
# Lengths are tried from the first to the second, where bounds are meant as infinite.
SHORTEST, LONGEST = 1e-30, 1e19
# A slope is wrong if it is off by this share, and its difference is as much surer.
WRONG = 1e-2


def measure_first(smoothed: Smoothed, start: Point) -> None:
    """Set the scales with nothing to go by but the start."""
    geometry, multipliers = smoothed.geometry, {}
    unit = geometry.seeded_tangent(start, np.random.default_rng(0))
    smoothed.length, smoothed.curvature = _first_length(smoothed, start, unit), 0.0
    for share in (ASIDE, SECANT, 0):
        point = geometry.retraction(start, share * smoothed.length * unit)
        values = {block: block.value(point) for block in smoothed.blocks}
        if np.isfinite(
            smoothed.inner.cost(point, 0) + sum(map(np.sum, values.values()))
        ):
            break
    for block, z in values.items():
        _audit(smoothed, block, point, z)
        width, block.slopes, block.extent = block.term._first_width(z), 0.0, 0.0
        envelope = block.term._envelope(z, width or 1, 0 * z)
        multipliers[block] = bool(width) * envelope.multiplier
    measure(smoothed, point, multipliers, np.inf)
    for block in smoothed.blocks:
        block.extent = _extent(block, start, smoothed.length)


def measure(
    smoothed: Smoothed, x: Point, weights: dict[Block, Array], gap: float
) -> None:
    """Update the scales at a point with these multipliers and this gap."""
    geometry, cost = smoothed.geometry, FrozenProblem(smoothed.inner, 0.0)
    if geometry.length_scale(x) > min(CLEAR * gap, 1) * smoothed.length:
        smoothed.length = geometry.length_scale(x)
    length, force = smoothed.length, cost.gradient_norm(x)
    for block, multiplier in weights.items():
        rows = _row_norms(smoothed, block, x, 0 * multiplier)
        typical = np.sqrt(np.mean(np.square(rows)))
        if not isinstance(block.term, Box):
            rows, force = typical, force + typical * np.linalg.norm(multiplier)
        rows = np.fmax(rows, block.slopes / MAX_FALL)
        block.slopes = np.where(rows > 0, rows, typical or 1)
        block.extent = max(block.extent, _extent(block, x, length))
    offset = SECANT * length * geometry.seeded_tangent(x, np.random.default_rng(0))
    gradient = cost.riemannian_gradient
    change = geometry.norm(x, nearby(geometry, gradient, x, offset) - gradient(x))
    sizes = force / length, change / (SECANT * length), smoothed.curvature / MAX_FALL
    smoothed.curvature = float(np.nanmax(sizes)) or 1.0
    smoothed.force = float(np.fmax(force, LEAST_FORCE * smoothed.curvature * length))


def _extent(block: Block, point: Point, length: float) -> float:
    if isinstance(block.term, Box):
        return 1.0
    share = np.linalg.norm(block.value(point)) / (block.slopes * length)
    return float(np.clip(share, LEAST_EXTENT, 1))


def _row_norms(smoothed: Smoothed, block: Block, point: Point, zero: Array) -> Any:
    """For white noise v, the mean of (J·v)² holds their squares.

    It is not projected, or a constraint would have no scale where it is stationary.
    """
    geometry, rng, matrix = smoothed.geometry, np.random.default_rng(0), block.matrix
    if type(block) is Block and geometry.has_flat_metric:
        norm = sparse.linalg.norm if sparse.issparse(matrix) else np.linalg.norm
        return 1.0 if matrix is None else norm(matrix, axis=1)
    products, like = smoothed.products(block, point, zero), geometry.example_tangent
    noise = (
        unflatten(like, rng.normal(size=flatten(like).size)) for _ in range(PROBES)
    )
    squares = (abs(products(geometry.unit_sized(point, v))[0]) ** 2 for v in noise)
    rows = np.sqrt(sum(squares) / PROBES)
    usual = np.median(rows) if rows.size > PROBES else 0.0
    return np.where((usual / ALIKE < rows) & (rows < usual * ALIKE), usual, rows)


def _first_length(smoothed: Smoothed, start: Point, unit: Tangent) -> float:
    """Return the start's size or, if the solution seems far beyond, that distance.

    Over it the gradient, a term's argument or a violation changes by its own size.
    Failing that, it is the distance to the nearest bound.
    """
    geometry, size = smoothed.geometry, smoothed.geometry.length_scale(start)
    if not (geometry.is_cone and geometry.has_flat_metric):
        return size or 1.0

    def reach(function: Function, change: Any) -> float:
        here, length = flatten(function(start)), size or SHORTEST
        while 0 < change < np.inf and length < LONGEST:
            there = flatten(function(geometry.retraction(start, length * unit)))
            if not np.linalg.norm(there - here) < change:
                return length
            length *= 10
        return 0.0

    gradient, bounds = FrozenProblem(smoothed.inner, 0.0).riemannian_gradient, []
    far = reach(gradient, geometry.norm(start, gradient(start)))
    for block in smoothed.blocks:
        z, term = block.value(start), block.term
        if isinstance(term, Box):
            gap, z = np.abs([z - term.lb, z - term.ub]), block.violation(start)
            bounds.append(reach(block.value, gap[gap > 0].min(initial=np.inf)))
        far = max(far, reach(block.value, np.linalg.norm(z)))
    return max(size, far or min(filter(None, bounds), default=0.0)) or 1.0


def _audit(smoothed: Smoothed, block: Block, x: Point, z: Array) -> None:
    """Raise if the Jacobian contradicts the values, far beyond a difference's error."""
    geometry, rng = smoothed.geometry, np.random.default_rng(1)
    unit, h = geometry.seeded_tangent(x, rng), smoothed.difference_step(x, 0.0)
    fine, coarse = (block.difference(geometry, x, unit, k * h) for k in (1, COARSE))
    weights = rng.uniform(1, 2, z.shape) * fine
    remedy = "Write its function with the backend's own arrays, or give a correct jac"
    try:
        claim = geometry.inner_product(x, smoothed.pull({block: weights}, x), unit)
    except TypeError as error:
        raise TypeError(f"{block.name} cannot be differentiated. {remedy}.") from error
    slope = np.vdot(weights, fine).real
    doubt = np.vdot(abs(weights), abs(fine - coarse) + EPS * abs(z) / h)
    if abs(claim - slope) > WRONG * slope + doubt / WRONG:
        raise ValueError(f"{block.name} contradicts its derivative. {remedy}.")
    try:
        smoothed.products(block, x, weights)(unit)
    except NotImplementedError:  # The backend has no second derivative.
        block.knows_curvature = block.knows_products = False
