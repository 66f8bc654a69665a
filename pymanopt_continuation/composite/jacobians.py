"""Comparing the Jacobian of a term or a constraint with finite differences."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from ..geometry import Geometry
from ..geometry.arrays import EPS, Point, Tangent, leaves, rebuild
from ..geometry.base import DIFFERENCE_STEP
from ..problem.checks import ROUNDING, STRETCHES
from .blocks import Block
from .envelope import Array

# A difference is trusted if the next longer one is within this share of the tolerance.
AGREEMENT = 0.25
# For the other rows, the step is divided by this factor.
SHORTENING = 1e3
# So many steps are tried.
ATTEMPTS = 6


def jacobian_error(
    block: Block,
    geometry: Geometry,
    x: Point,
    steps: Sequence[Tangent],
    tolerance: float,
) -> float:
    """Return the relative error of J along some short tangent vectors.

    The rows are summed with random weights, each in its own unit.
    """
    z, rng, errors = block.value(x), np.random.default_rng(0), []
    if not np.isfinite(z).all():
        raise ValueError(
            f"point: {block.name} is NaN or infinite there. Pass a point at which it "
            "is finite."
        )
    floor = ROUNDING * _rounding(block, x, z, rng) / tolerance
    for step in steps:
        for short, rows, change in _differences(
            block, geometry, x, step, floor, tolerance
        ):
            sizes = abs(change) + floor
            weights = rows * rng.normal(size=z.shape)
            weights /= np.where(sizes > 0, sizes, geometry.norm(x, short) or 1)
            if np.iscomplexobj(z):
                weights = weights * np.exp(2j * np.pi * rng.uniform(size=z.shape))
            pull = rebuild(x, _pull(block, x, weights))
            gradient = geometry.euclidean_to_riemannian_gradient(x, pull)
            claim = geometry.inner_product(x, gradient, short)
            miss = abs(claim - np.vdot(weights, change).real)
            errors.append(miss / max(abs(claim), np.sqrt(rows.sum())))
    return float(np.max(errors))


def _differences(
    block: Block,
    geometry: Geometry,
    x: Point,
    step: Tangent,
    floor: Array,
    tolerance: float,
) -> Iterator[tuple[Tangent, Array, Array]]:
    """Yield a step, the rows for which it is short enough, and J times the step.

    The first step suits the cost, and a row may bend over a far shorter length.
    """
    left = np.ones(floor.shape, bool)
    for remaining in reversed(range(ATTEMPTS)):
        length, before = geometry.norm(x, step), left
        changes = [block.difference(geometry, x, step, k * length) for k in STRETCHES]
        best = np.zeros_like(changes[0])
        for fine, coarse in pairwise(changes):
            agree = abs(fine - coarse) < AGREEMENT * tolerance * (abs(fine) + floor)
            settled = left & (agree | (fine == coarse) | (remaining == 0))
            best, left = np.where(settled, fine, best), left & ~settled
        if (rows := before & ~left).any():
            yield step, rows, best
        if not left.any():
            return
        step = step / SHORTENING


def _pull(block: Block, x: Point, weights: Array) -> Sequence[Array]:
    try:
        return block.pull(x, weights)
    except TypeError as error:
        if block.term.jac is not None:
            raise
        raise TypeError(
            f"{block.name} cannot be differentiated. Write its function with the "
            "backend's own arrays, or give a jac."
        ) from error


def _rounding(block: Block, x: Point, z: Array, rng: np.random.Generator) -> Array:
    """Return the rounding of z, with what that of the point's entries adds to it."""
    moved = [a * (1 + DIFFERENCE_STEP * rng.uniform(1, 2, a.shape)) for a in leaves(x)]
    change = np.nan_to_num(abs(block.value(rebuild(x, moved)) - z), posinf=0.0)
    return EPS * (abs(z) + change / DIFFERENCE_STEP)
