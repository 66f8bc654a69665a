"""The user's functions within one run, and their differences within the bounds."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from ..geometry.arrays import Operator, Point, Tangent, leaves, rebuild
from ..geometry.cache import PointCache
from ..problem.sources import UserDerivatives
from .blocks import Arrays, Block
from .bounds import KeptBounds
from .envelope import Array, Function
from .units import Units

# An infinite slope at a bound, such as that of √x at 0, is replaced by this. Its square
# is still finite.
STEEPEST = 1e100

# A forward difference moves a part by this share of its size: about √ε.
DOUBLE_STEP = 1e-7

# The same for functions in single precision.
SINGLE_STEP = 1e-3

# An entry near zero is differenced as if it had this share of its unit.
LEAST_SIZE = 1e-3

# Beside a bound at which the cost is singular, a difference goes at most this share of
# the way there.
EDGE_SHARE = 1e-2

# The load is differenced over this share of a large change of λ. Only its size matters.
LOAD_STEP = 1e-2

Multipliers = dict[Block, Array]


class Functions:
    """The smooth cost, the blocks that are smoothed, and the bounds that are kept.

    Attributes
    ----------
    parameter : float
        The user's λ, which the functions ignore if the problem has no interval.
    parameter_size : float
        A large change of that, or 0 if there is no interval.
    differences_cost : bool
        Whether the smooth cost's Hessian is differenced here, within the bounds.
    is_single : bool
        Whether the functions have only single precision. The setup finds that out.
    has_edges : bool
        Whether a line search has ever met a cost or slope that is not finite. Then
        differences keep well away from the bounds, where that is likeliest.
    """

    def __init__(
        self,
        smooth: UserDerivatives,
        blocks: list[Block],
        bounds: KeptBounds,
        differences_cost: bool,
        parameter: float,
    ) -> None:
        self.smooth, self.blocks, self.bounds = smooth, blocks, bounds
        self.geometry, self.differences_cost = smooth.geometry, differences_cost
        self.is_single = self.has_edges = False
        self.parameter_size = 0.0
        self._set_parameter(parameter)

    def _set_parameter(self, parameter: float) -> None:
        self.parameter = parameter
        gradients = partial(self.smooth.gradients, lam=parameter)
        self.smooth_gradients = PointCache(gradients)

    def move_to(self, parameter: float) -> None:
        """Go on with another value of the user's λ."""
        self._set_parameter(parameter)
        for block in self.blocks:
            block.move_to(parameter)

    def smooth_cost(self, point: Point) -> float:
        """Evaluate the cost without its terms."""
        return self.smooth.cost(point, self.parameter)

    def terms_cost(self, point: Point) -> float:
        """Add up the terms, with no smoothing."""
        return sum(block.term._value(block.value(point)) for block in self.blocks)

    def true_cost(self, point: Point) -> float:
        """Evaluate the cost with its terms."""
        return self.smooth_cost(point) + self.terms_cost(point)

    def largest_violation(self, point: Point) -> float:
        """Return the largest violation of a constraint, in its own units."""
        violations = (abs(block.violation(point)).max() for block in self.blocks)
        return float(max(violations, default=0.0))

    def smooth_gradient(self, point: Point) -> Tangent:
        """Return the Riemannian gradient of that."""
        return self.smooth_gradients(point)[0]

    def load(self, point: Point) -> Tangent:
        """Return what a large change of the user's λ adds to that gradient."""
        low, high = sorted(self.smooth.interval)
        step = LOAD_STEP * self.parameter_size
        step = step if self.parameter < (low + high) / 2 else -step
        other = self.smooth.gradients(point, self.parameter + step)[0]
        return (other - self.smooth_gradient(point)) / LOAD_STEP

    def smooth_change(self, x: Point, gradient: Tangent, move: Tangent) -> Tangent:
        """Return how that `gradient` changes over a move, turned inward at bounds."""
        other = self.bounds.moved(x, self.bounds.inward(x, move))
        return self.geometry.transport(other, x, self.smooth_gradient(other)) - gradient

    def pull(self, weights: Multipliers, point: Point) -> Tangent:
        """Return the Riemannian gradient of Σ ⟨weights, z⟩."""
        return self.riemannian(point, (b.pull(point, w) for b, w in weights.items()))

    def lagrangian_gradient(self, multipliers: Multipliers, point: Point) -> Tangent:
        """Return ∇f + Σ Jᵀy at a point that is needed once, and so is not cached."""
        smooth = self.smooth.gradients(point, self.parameter)[0]
        return smooth + self.pull(multipliers, point) if multipliers else smooth

    def riemannian(self, x: Point, vectors: Iterable[Arrays]) -> Tangent:
        """Return the Riemannian gradient that is the sum of some ambient ones."""
        return self.geometry.euclidean_to_riemannian_gradient(x, total(x, vectors))

    def finite(self, gradient: Tangent) -> Tangent:
        """Replace the infinite slopes that a cost may have at its bounds."""
        if not self.bounds.are_set:
            return gradient
        entries = np.minimum(self.bounds.entries(gradient), STEEPEST)
        return self.bounds.with_entries(gradient, np.maximum(entries, -STEEPEST))

    def products(
        self, block: Block, point: Point, weights: Array, units: Units
    ) -> Function:
        """Return a block's products; by differences if vectors may not be ambient."""
        if self.geometry.converts_hessians and block.knows_products:
            return block.products(self.geometry, point, weights)
        here, steps = block.value(point), self.steps(point, units)

        def change(other: Point) -> Array:
            return block.value(other) - here

        return lambda v: (self._derivative(change, point, v, steps, 0 * here), ())

    def gradient_change(
        self, x: Point, here: Tangent, field: Function, units: Units
    ) -> Operator:
        """Return the covariant derivative of a field, which has the value `here`."""
        geometry, steps = self.geometry, self.steps(x, units)

        def change(other: Point) -> Tangent:
            return geometry.transport(other, x, field(other)) - here

        return lambda vector: self._derivative(change, x, vector, steps, 0.0 * vector)

    def steps(self, point: Point, units: Units) -> Array:
        """Return how far a difference may move each part."""
        share = SINGLE_STEP if self.is_single else DOUBLE_STEP
        sizes = self.geometry.part_sizes(point)
        steps = share * np.maximum(sizes, LEAST_SIZE * units.sizes)
        if not self.has_edges:
            return steps
        here = self.bounds.entries(point)
        room = np.minimum(here - self.bounds.lower, self.bounds.upper - here)
        return np.where(room > 0, np.minimum(steps, EDGE_SHARE * room), steps)

    def _derivative(
        self, change: Function, x: Point, vector: Tangent, steps: Array, zero: Any
    ) -> Any:
        """Difference a function along a vector, given its `change` from x.

        Entries that have no room ahead are differenced backwards.
        """
        geometry, bounds = self.geometry, self.bounds
        speed = float((geometry.part_norms(x, vector) / steps).max())
        if not speed > 0:
            return zero
        step = vector / speed
        if not (bounds.are_set and (backwards := bounds.lacks_room(x, step)).any()):
            return speed * change(bounds.moved(x, step))
        ahead = bounds.without(step, backwards)
        derivative = -speed * change(bounds.moved(x, ahead - step))
        if geometry.norm(x, ahead):
            derivative = derivative + speed * change(bounds.moved(x, ahead))
        return derivative


def total(point: Point, vectors: Iterable[Arrays]) -> Any:
    """Add up ambient vectors, in the containers of a point."""
    if type(point) is np.ndarray:
        result = np.zeros(point.shape, point.dtype)
        for vector in vectors:
            result = result + vector[0] if len(vector) else result
        return result
    columns = zip(map(np.zeros_like, leaves(point)), *filter(len, vectors), strict=True)
    return rebuild(point, (sum(rest, first) for first, *rest in columns))
