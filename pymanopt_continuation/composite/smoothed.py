"""The smooth cost that stands in for a composite one, with its derivatives."""

import copy
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from ..geometry.arrays import Operator, Point, Tangent, leaves, rebuild
from ..geometry.base import DIFFERENCE_STEP
from ..geometry.cache import PointCache
from ..geometry.differences import LinearRange, covariant_difference
from ..problem.derivatives import Derivatives
from .blocks import Array, Arrays, Block, split
from .envelope import Envelope, Function

# The relative step in λ of the gradient's derivative. Only a predictor uses that.
PARAMETER_STEP = 1e-3


class Smoothed(Derivatives):
    """The user's smooth cost, `inner`, plus the envelope of every block."""

    # The size of the point.
    length: float
    # The size of the gradient of the cost and the terms.
    force: float
    # The size of their Hessian.
    curvature: float

    def __init__(self, inner: Derivatives, blocks: list[Block]) -> None:
        self.inner, self.blocks, self.geometry = inner, blocks, inner.geometry
        on_point = any(block.on_point for block in blocks)
        self.preconditioned = on_point and self.geometry.has_flat_metric

    def forget(self) -> None:
        """Drop what was computed with other widths."""
        self.envelopes: Function = PointCache(partial(_envelopes, self.blocks))
        self._damping = PointCache(self._new_damping)

    def cost(self, point: Point, lam: float) -> float:
        """Evaluate the smoothed cost."""
        envelopes = self.envelopes(point, lam).values()
        return self.inner.cost(point, 0.0) + float(sum(e.value for e in envelopes))

    def gradients(self, point: Point, lam: float) -> tuple[Tangent, Any]:
        """Return the Riemannian gradient, and the Euclidean ones of its parts."""
        gradient, euclidean = self.inner.gradients(point, 0.0)
        envelopes = self.envelopes(point, lam).items()
        pulls = {block: block.pull(point, e.multiplier) for block, e in envelopes}
        return gradient + self._riemannian(point, pulls.values()), (euclidean, pulls)

    def pull(self, weights: dict[Block, Array], point: Point) -> Tangent:
        """Return the Riemannian gradient of Σ ⟨weights, z⟩."""
        return self._riemannian(point, (b.pull(point, w) for b, w in weights.items()))

    def products(self, block: Block, point: Point, weights: Array) -> Function:
        """Return a block's products; by differences if vectors may not be ambient."""
        if self.geometry.converts_hessians and block.knows_products:
            return block.products(self.geometry, point, weights)
        step = self.difference_step(point, 0.0)
        return lambda v: (block.difference(self.geometry, point, v, step), ())

    def hessian(self, x: Point, lam: float, known: Callable[[], Any]) -> Operator:
        """Return the Hessian of the Lagrangian, plus JᵀCJ for each envelope's C."""
        geometry, envelopes = self.geometry, self.envelopes(x, lam).items()
        (euclidean, pulls), step = known(), self.difference_step(x, lam)
        smooth, exact = (
            self.inner.hessian(x, 0.0, lambda: euclidean),
            geometry.converts_hessians,
        )
        rest = {
            b: e.multiplier for b, e in envelopes if not (exact and b.knows_curvature)
        }
        ambient = _total(x, (pulls[block] for block in pulls if block not in rest))
        products = {b: self.products(b, x, e.multiplier) for b, e in envelopes}

        def apply(v: Tangent) -> Tangent:
            result, parts = smooth(v), []
            for block, envelope in envelopes:
                change, curvature = products[block](v)
                parts += [curvature, block.pull(x, envelope.curvature(change))]
            if rest:
                field = partial(self.pull, rest)
                result = result + covariant_difference(geometry, field, x, v, step)
            if not exact:
                return result + self._riemannian(x, parts)
            convert = geometry.euclidean_to_riemannian_hessian
            return result + convert(x, ambient, _total(x, parts), v)

        return apply

    def gradient_derivative(self, point: Point, lam: float) -> Tangent:
        """Return the derivative of the Riemannian gradient in λ."""
        step = PARAMETER_STEP * (lam or PARAMETER_STEP)
        a, b = self.envelopes(point, lam), self.envelopes(point, lam + step)
        return (
            self.pull({k: b[k].multiplier - a[k].multiplier for k in a}, point) / step
        )

    def euclidean_gradient(self, point: Point, lam: float) -> Any:
        """Return the gradient of the smoothed cost in the arrays of the point."""
        smooth = leaves(self.inner.euclidean_gradient(point, 0.0))
        envelopes = self.envelopes(point, lam).items()
        pulls = [block.pull(point, e.multiplier) for block, e in envelopes]
        return _total(point, [smooth, *pulls])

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
        """Damp the entries of the point that sit in a kink, where the cost is stiff."""
        if not self.preconditioned:
            return vector
        entries = np.concatenate(leaves(self.geometry.embedding(point, vector)), None)
        damped = split(self._damping(point, lam) * entries, point)
        return self._riemannian(point, [damped])

    def _new_damping(self, point: Point, lam: float) -> Array:
        stiffness = sum(
            (e.nearest == block.term._kink(e.nearest)) / block.smoothing(lam)[0]
            for block, e in self.envelopes(point, lam).items()
            if block.on_point
        )
        return np.ravel(1 / (1 + stiffness / self.curvature))

    def smooth_piece(self, point: Point, lam: float) -> "Smoothed":
        """Extend each envelope as a quadratic, or its many kinks pass for noise."""

        def extended(block: Block, here: Envelope, x: Point) -> Envelope:
            change = here.curvature(dz := block.value(x) - block.value(point))
            value = here.value + np.vdot(here.multiplier + change / 2, dz).real
            return here._replace(value=value, multiplier=here.multiplier + change)

        twin, known = copy.copy(self), self.envelopes(point, lam).items()
        twin.envelopes = lambda x, _: {b: extended(b, e, x) for b, e in known}
        return twin

    def linear_range(self, point: Point, lam: float) -> LinearRange:
        """Return the problem's length, since the kinks say nothing about it."""
        return LinearRange(self.length, self.difference_step(point, lam))

    def difference_step(self, point: Point, lam: float) -> float:
        """Return a step for central differences."""
        small = self.geometry.length_scale(point) < self.length / 2
        return (
            DIFFERENCE_STEP * self.length
            if small
            else self.geometry.difference_step(point)
        )

    def _riemannian(self, x: Point, vectors: Iterable[Arrays]) -> Tangent:
        return self.geometry.euclidean_to_riemannian_gradient(x, _total(x, vectors))


def _envelopes(blocks: list[Block], x: Point, lam: float) -> dict[Block, Envelope]:
    return {b: b.term._envelope(b.value(x), *b.smoothing(lam)) for b in blocks}


def _total(point: Point, vectors: Iterable[Arrays]) -> Any:
    columns = zip(map(np.zeros_like, leaves(point)), *filter(len, vectors), strict=True)
    return rebuild(point, (sum(rest, first) for first, *rest in columns))
