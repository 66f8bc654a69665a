"""Comparing a composite problem's first derivatives with differences, before a run."""

import numpy as np

from ..geometry.arrays import EPS, Point, Tangent, flatten
from ..geometry.base import DIFFERENCE_STEP
from ..geometry.differences import COARSE
from .blocks import Block
from .envelope import Array, Function
from .smoothed import Smoothed

# A slope is wrong if it is off by this share, and its difference is as much surer.
WRONG = 1e-2


def audit_block(smoothed: Smoothed, block: Block, x: Point) -> None:
    """Raise if a Jacobian contradicts the values, far beyond a difference's error."""
    move, fine, doubt = _differences(smoothed, block.value, x)
    weights = np.random.default_rng(1).uniform(1, 2, fine.shape) * fine
    remedy = "Write its function with the backend's own arrays, or give a correct jac"
    try:
        pull = smoothed.pull({block: weights}, x)
    except TypeError as error:
        raise TypeError(f"{block.name} cannot be differentiated. {remedy}.") from error
    claim = smoothed.geometry.inner_product(x, pull, move)
    slope = np.vdot(weights, fine)
    if abs(claim - slope) > WRONG * abs(slope) + np.vdot(abs(weights), doubt) / WRONG:
        raise ValueError(f"{block.name} contradicts its derivative. {remedy}.")
    try:
        smoothed.products(block, x, weights)(move)
    except NotImplementedError:  # The backend has no second derivative.
        block.knows_curvature = block.knows_products = False


def is_linear(block: Block, first: Point, second: Point) -> bool:
    """Tell whether a hand-written Jacobian is the same at two points.

    It then need not be differenced. A mistake would only slow Newton's method.
    """
    if block.term.jac is None or first is second:
        return False
    weights = np.random.default_rng(0).uniform(1, 2, block.value(first).shape)
    a, b = (flatten(list(block.pull(x, weights))) for x in (first, second))
    return np.array_equal(a, b)


def cost_is_contradicted(smoothed: Smoothed, x: Point) -> bool:
    """Tell the same of the smooth cost, with no evaluation beyond the bounds."""

    def cost(point: Point) -> Array:
        return np.array(smoothed.inner.cost(point, 0.0))

    move, slope, doubt = _differences(smoothed, cost, x)
    claim = smoothed.geometry.inner_product(x, smoothed.smooth_gradients(x)[0], move)
    return bool(slope and abs(claim - slope) > WRONG * abs(slope) + doubt / WRONG)


def _differences(
    smoothed: Smoothed, function: Function, x: Point
) -> tuple[Tangent, Array, Array]:
    """Return a short move, a function's change over it, and the error of that."""
    bounds, here = smoothed.bounds, function(x)
    move = smoothed.units.random_move(x, np.random.default_rng(1))
    far = bounds.inward(x, COARSE * DIFFERENCE_STEP * move)
    if bounds.are_set:
        far = bounds.with_entries(
            far, bounds.entries(bounds.moved(x, far)) - bounds.entries(x)
        )
    fine = function(bounds.moved(x, far / COARSE)) - here
    coarse = (function(bounds.moved(x, far)) - here) / COARSE
    return far / COARSE, fine, abs(fine - coarse) + EPS * abs(here)
