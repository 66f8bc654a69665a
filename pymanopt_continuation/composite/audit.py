"""Comparing a composite problem's first derivatives with differences, before a run."""

import numpy as np

from ..geometry.arrays import EPS, Point, Tangent, flatten
from ..geometry.base import DIFFERENCE_STEP
from ..geometry.differences import COARSE
from .blocks import Block
from .envelope import Array, Function
from .functions import Functions
from .units import Units

# A slope is wrong if it is off by this share, and its difference is as much surer.
WRONG = 1e-2


def audit_block(functions: Functions, block: Block, x: Point, units: Units) -> None:
    """Raise if a Jacobian contradicts the values, far beyond a difference's error."""
    move, fine, doubt = _differences(functions, block.value, x, units)
    weights = np.random.default_rng(1).uniform(1, 2, fine.shape) * fine
    remedy = "Write its function with the backend's own arrays, or give a correct jac"
    try:
        pull = functions.pull({block: weights}, x)
    except TypeError as error:
        raise TypeError(f"{block.name} cannot be differentiated. {remedy}.") from error
    claim = functions.geometry.inner_product(x, pull, move)
    slope = np.vdot(weights, fine)
    if abs(claim - slope) > WRONG * abs(slope) + np.vdot(abs(weights), doubt) / WRONG:
        raise ValueError(f"{block.name} contradicts its derivative. {remedy}.")
    try:
        functions.products(block, x, weights, units)(move)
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


def cost_is_contradicted(functions: Functions, x: Point, units: Units) -> bool:
    """Tell the same of the smooth cost, with no evaluation beyond the bounds."""

    def cost(point: Point) -> Array:
        return np.array(functions.smooth_cost(point))

    move, slope, doubt = _differences(functions, cost, x, units)
    claim = functions.geometry.inner_product(x, functions.smooth_gradient(x), move)
    return bool(slope and abs(claim - slope) > WRONG * abs(slope) + doubt / WRONG)


def _differences(
    functions: Functions, function: Function, x: Point, units: Units
) -> tuple[Tangent, Array, Array]:
    """Return a short move, a function's change over it, and the error of that."""
    bounds, here = functions.bounds, function(x)
    move = units.random_move(x, np.random.default_rng(1))
    far = bounds.inward(x, COARSE * DIFFERENCE_STEP * move)
    if bounds.are_set:
        far = bounds.with_entries(
            far, bounds.entries(bounds.moved(x, far)) - bounds.entries(x)
        )
    fine = function(bounds.moved(x, far / COARSE)) - here
    coarse = (function(bounds.moved(x, far)) - here) / COARSE
    return far / COARSE, fine, abs(fine - coarse) + EPS * abs(here)
