"""The smooth cost that stands in for a composite one, with its derivatives."""

import copy
import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..geometry.arrays import Operator, Point, Tangent, leaves, rebuild
from ..geometry.base import DIFFERENCE_STEP
from ..geometry.cache import PointCache
from ..geometry.differences import LinearRange
from ..problem.derivatives import Derivatives
from .blocks import Array, Arrays, Block
from .bounds import KeptBounds
from .envelope import Envelope, Function
from .units import Units

# The relative step in λ of the gradient's derivative. Only a predictor uses that.
PARAMETER_STEP = 1e-3

# An infinite slope at a bound, such as that of √x at 0, is replaced by this. Its square
# is still finite.
STEEPEST = 1e100

Envelopes = dict[Block, Envelope]


class Slopes(NamedTuple):
    """The gradient as if there were no bounds, and the pieces that it is made of."""

    total: Tangent
    smooth: Tangent
    euclidean: Any
    pulls: dict[Block, Arrays]


class Smoothed(Derivatives):
    """The user's smooth cost, `inner`, plus the envelope of every block.

    Beyond the kept bounds it is constant, so that nobody can make it evaluate the
    user's functions there.

    Attributes
    ----------
    units : Units
        The size of each part of the point.
    force, curvature : float
        In those units, the size of the gradient of the cost and the terms, and of their
        Hessian.
    differences_cost : bool
        Whether the smooth cost's Hessian is differenced here, within the bounds.
    """

    units: Units
    force: float
    curvature: float
    preconditioned = False

    def __init__(
        self,
        inner: Derivatives,
        blocks: list[Block],
        bounds: KeptBounds,
        differences_cost: bool,
    ) -> None:
        self.inner, self.blocks, self.geometry = inner, blocks, inner.geometry
        self.bounds, self.differences_cost = bounds, differences_cost
        self.smooth_gradients = PointCache(partial(inner.gradients, lam=0.0))
        self.forget()

    @property
    def energy(self) -> float:
        """The change of the cost over a move of the point's own size."""
        return self.curvature * self.units.length**2

    def forget(self) -> None:
        """Drop what was computed with other widths."""
        self.envelopes: Function = PointCache(partial(_envelopes, self.blocks))
        self.slopes: Function = PointCache(self._slopes)

    def cost(self, point: Point, lam: float) -> float:
        """Evaluate the smoothed cost."""
        point = self.bounds.clip(point)
        envelopes = self.envelopes(point, lam).values()
        return self.inner.cost(point, 0.0) + float(sum(e.value for e in envelopes))

    def _slopes(self, point: Point, lam: float) -> Slopes:
        smooth, euclidean = self.smooth_gradients(point)
        envelopes = self.envelopes(point, lam).items()
        pulls = {block: block.pull(point, e.multiplier) for block, e in envelopes}
        total = smooth + self.riemannian(point, pulls.values()) if pulls else smooth
        return Slopes(self.finite(total), smooth, euclidean, pulls)

    def finite(self, gradient: Tangent) -> Tangent:
        """Replace the infinite slopes that a cost may have at its bounds."""
        if not self.bounds.are_set:
            return gradient
        entries = np.clip(self.bounds.entries(gradient), -STEEPEST, STEEPEST)
        return self.bounds.with_entries(gradient, entries)

    def gradients(self, point: Point, lam: float) -> tuple[Tangent, Any]:
        """Return the Riemannian gradient, less what the bounds hold."""
        point = self.bounds.clip(point)
        return self.bounds.projected(point, self.slopes(point, lam).total), None

    def pull(self, weights: dict[Block, Array], point: Point) -> Tangent:
        """Return the Riemannian gradient of Σ ⟨weights, z⟩."""
        return self.riemannian(point, (b.pull(point, w) for b, w in weights.items()))

    def products(self, block: Block, point: Point, weights: Array) -> Function:
        """Return a block's products; by differences if vectors may not be ambient."""
        if self.geometry.converts_hessians and block.knows_products:
            return block.products(self.geometry, point, weights)
        here = block.value(point)

        def change(other: Point) -> Array:
            return block.value(other) - here

        return lambda vector: (self.derivative(change, point, vector, 0 * here), ())

    def derivative(self, change: Function, x: Point, vector: Tangent, zero: Any) -> Any:
        """Difference a function, given its `change` from x, within the bounds.

        Entries that have no room ahead are differenced backwards.
        """
        geometry, bounds = self.geometry, self.bounds
        speed = np.max(geometry.part_norms(x, vector) / self.units.steps(x, bounds))
        if not speed > 0:
            return zero
        step, speed = vector / float(speed), float(speed)
        if not (bounds.are_set and (backwards := bounds.lacks_room(x, step)).any()):
            return speed * change(bounds.moved(x, step))
        ahead = bounds.without(step, backwards)
        total = -speed * change(bounds.moved(x, ahead - step))
        if geometry.norm(x, ahead):
            total = total + speed * change(bounds.moved(x, ahead))
        return total

    def gradient_change(self, x: Point, here: Tangent, field: Function) -> Operator:
        """Return the covariant derivative of a field, which has the value `here`."""
        geometry = self.geometry

        def change(other: Point) -> Tangent:
            return geometry.transport(other, x, field(other)) - here

        return lambda vector: self.derivative(change, x, vector, 0.0 * vector)

    def hessian(self, x: Point, lam: float, known: Callable[[], Any]) -> Operator:
        """Return the Hessian in the entries that no bound holds."""
        x, bounds = self.bounds.clip(x), self.bounds
        fixed = bounds.blocked(x, -1.0 * self.slopes(x, lam).total)
        apply = self.free_hessian(x, lam, self.envelopes(x, lam))
        return lambda v: bounds.without(apply(bounds.without(v, fixed)), fixed)

    def free_hessian(self, x: Point, lam: float, envelopes: Envelopes) -> Operator:
        """Return the Hessian of the Lagrangian, plus JᵀCJ for each envelope's C."""
        geometry, slopes = self.geometry, self.slopes(x, lam)
        converts = geometry.converts_hessians
        exact = [b for b in self.blocks if converts and b.knows_curvature]
        rest = {b: e.multiplier for b, e in envelopes.items() if b not in exact}
        ambient = _total(x, (slopes.pulls[block] for block in exact))
        products = {b: self.products(b, x, e.multiplier) for b, e in envelopes.items()}
        operators = [self._differenced(x, slopes, rest)] if self._lacks(rest) else []
        if not self.differences_cost:
            operators.append(self.inner.hessian(x, 0.0, lambda: slopes.euclidean))

        def apply(v: Tangent) -> Tangent:
            parts = []
            for block, envelope in envelopes.items():
                change, curvature = products[block](v)
                parts += [curvature, block.pull(x, envelope.curvature(change))]
            if converts:
                convert = geometry.euclidean_to_riemannian_hessian
                result = convert(x, ambient, _total(x, parts), v)
            else:
                result = self.riemannian(x, parts)
            for operator in operators:
                result = result + operator(v)
            return result

        return apply

    def _lacks(self, rest: dict[Block, Array]) -> bool:
        return self.differences_cost or any(weights.any() for weights in rest.values())

    def _differenced(
        self, x: Point, slopes: Slopes, rest: dict[Block, Array]
    ) -> Operator:
        """Return the curvature of all that has only first derivatives."""
        here = self.riemannian(x, (slopes.pulls[block] for block in rest))
        if not self.differences_cost:
            return self.gradient_change(x, here, partial(self.pull, rest))

        def field(point: Point) -> Tangent:
            smooth = self.inner.gradients(point, 0.0)[0]
            return smooth + self.pull(rest, point) if rest else smooth

        return self.gradient_change(x, here + slopes.smooth, field)

    def gradient_derivative(self, point: Point, lam: float) -> Tangent:
        """Return the derivative of the Riemannian gradient in λ."""
        step, bounds = PARAMETER_STEP * (lam or PARAMETER_STEP), self.bounds
        point = bounds.clip(point)
        a, b = self.envelopes(point, lam), self.envelopes(point, lam + step)
        change = self.pull({k: b[k].multiplier - a[k].multiplier for k in a}, point)
        fixed = bounds.blocked(point, -1.0 * self.slopes(point, lam).total)
        return bounds.without(change / step, fixed)

    def euclidean_gradient(self, point: Point, lam: float) -> Any:
        """Return the gradient of the smoothed cost in the arrays of the point."""
        point = self.bounds.clip(point)
        smooth = leaves(self.inner.euclidean_gradient(point, 0.0))
        return _total(point, [smooth, *self.slopes(point, lam).pulls.values()])

    def euclidean_hessian(self, point: Point, lam: float) -> Operator:
        """Refuse, since the envelopes' curvature is put together on the manifold."""
        raise NotImplementedError(
            "corrector asked for the Euclidean Hessian of a composite problem, which "
            "has only a Riemannian one. Use riemannian_hessian."
        )

    def hessian_matrix(self, point: Point, lam: float) -> None:
        """Return None: the user's matrix is that of `inner`, without the envelopes."""

    def ambient_hessian(self, point: Point, lam: float) -> None:
        """Return None, since there is only a Riemannian Hessian."""

    def refreshed(self) -> "Smoothed":
        """Return this cost itself, which is built anew for each run."""
        return self

    def precondition(self, point: Point, vector: Tangent, lam: float) -> Tangent:
        """Return the vector, since the default corrector has its own preconditioner."""
        return vector

    def smooth_piece(self, point: Point, lam: float) -> "Smoothed":
        """Extend each envelope as a quadratic, or its many kinks pass for noise."""
        point = self.bounds.clip(point)

        def extended(block: Block, here: Envelope, x: Point) -> Envelope:
            change = here.curvature(dz := block.value(x) - block.value(point))
            value = here.value + np.vdot(here.multiplier + change / 2, dz).real
            return here._replace(value=value, multiplier=here.multiplier + change)

        twin, known = copy.copy(self), self.envelopes(point, lam).items()
        twin.envelopes = lambda x, _: {b: extended(b, e, x) for b, e in known}
        twin.slopes = twin._slopes
        return twin

    def linear_range(self, point: Point, lam: float) -> LinearRange:
        """Return the problem's length, since the kinks say nothing about it."""
        length = math.sqrt(self.units.sizes @ self.units.sizes)
        return LinearRange(length, DIFFERENCE_STEP * length)

    def difference_step(self, point: Point, lam: float) -> float:
        """Return a step for central differences."""
        return self.linear_range(point, lam).step

    def riemannian(self, x: Point, vectors: Iterable[Arrays]) -> Tangent:
        """Return the Riemannian gradient that is the sum of some ambient ones."""
        return self.geometry.euclidean_to_riemannian_gradient(x, _total(x, vectors))


def _envelopes(blocks: list[Block], x: Point, lam: float) -> Envelopes:
    return {b: b.term._envelope(b.value(x), *b.smoothing(lam)) for b in blocks}


def _total(point: Point, vectors: Iterable[Arrays]) -> Any:
    if type(point) is np.ndarray:
        total = np.zeros(point.shape, point.dtype)
        for vector in vectors:
            total = total + vector[0] if len(vector) else total
        return total
    columns = zip(map(np.zeros_like, leaves(point)), *filter(len, vectors), strict=True)
    return rebuild(point, (sum(rest, first) for first, *rest in columns))
