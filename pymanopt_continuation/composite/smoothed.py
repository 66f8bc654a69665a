"""The smooth cost that stands in for a composite one, with its derivatives."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..geometry.arrays import Operator, Point, Tangent, leaves
from ..geometry.base import DIFFERENCE_STEP
from ..geometry.cache import PointCache
from ..geometry.differences import LinearRange
from ..problem.derivatives import Derivatives
from .blocks import Arrays, Block
from .envelope import Envelope, Function, Width
from .functions import Functions, Multipliers, total
from .scales import Scales

# The relative step in λ of the gradient's derivative. Only a predictor uses that.
PARAMETER_STEP = 1e-3

Envelopes = dict[Block, Envelope]
Widths = dict[Block, Width]


class Slopes(NamedTuple):
    """The gradient as if there were no bounds, and the pieces that it is made of."""

    total: Tangent
    smooth: Tangent
    euclidean: Any
    pulls: dict[Block, Arrays]


class Smoothed(Derivatives):
    """The user's smooth cost plus the envelope of every block.

    Beyond the kept bounds it is constant, so that nobody can make it evaluate the
    user's functions there. Only `retune` changes it.
    """

    preconditioned = False

    def __init__(self, functions: Functions, scales: Scales, widths: Widths) -> None:
        self.functions, self.geometry = functions, functions.geometry
        self.blocks, self.bounds = functions.blocks, functions.bounds
        self.retune(scales, widths)

    def retune(self, scales: Scales, widths: Widths) -> None:
        """Go on with other scales and widths."""
        self.scales, self.units, self.widths = scales, scales.units, widths
        self.envelopes: Function = PointCache(partial(_envelopes, widths))
        self.slopes: Function = PointCache(self._slopes)

    def cost(self, point: Point, lam: float) -> float:
        """Evaluate the smoothed cost."""
        point = self.bounds.clip(point)
        envelopes = self.envelopes(point, lam).values()
        smooth = self.functions.smooth_cost(point)
        return smooth + float(sum(envelope.value for envelope in envelopes))

    def _slopes(self, point: Point, lam: float) -> Slopes:
        functions = self.functions
        smooth, euclidean = functions.smooth_gradients(point)
        envelopes = self.envelopes(point, lam).items()
        pulls = {block: block.pull(point, e.multiplier) for block, e in envelopes}
        gradient = smooth
        if pulls:
            gradient = smooth + functions.riemannian(point, pulls.values())
        return Slopes(functions.finite(gradient), smooth, euclidean, pulls)

    def gradients(self, point: Point, lam: float) -> tuple[Tangent, Any]:
        """Return the Riemannian gradient, less what the bounds hold."""
        point = self.bounds.clip(point)
        return self.bounds.projected(point, self.slopes(point, lam).total), None

    def hessian(self, x: Point, lam: float, known: Callable[[], Any]) -> Operator:
        """Return the Hessian in the entries that no bound holds."""
        x, bounds = self.bounds.clip(x), self.bounds
        fixed = bounds.blocked(x, -1.0 * self.slopes(x, lam).total)
        apply = self.free_hessian(x, lam, self.envelopes(x, lam))
        return lambda v: bounds.without(apply(bounds.without(v, fixed)), fixed)

    def free_hessian(self, x: Point, lam: float, envelopes: Envelopes) -> Operator:
        """Return the Hessian of the Lagrangian, plus JᵀCJ for each envelope's C."""
        geometry, functions, slopes = self.geometry, self.functions, self.slopes(x, lam)
        converts = geometry.converts_hessians
        exact = [b for b in self.blocks if converts and b.knows_curvature]
        rest = {b: e.multiplier for b, e in envelopes.items() if b not in exact}
        ambient = total(x, (slopes.pulls[block] for block in exact))
        products = {
            block: functions.products(block, x, envelope.multiplier, self.units)
            for block, envelope in envelopes.items()
        }
        operators = []
        if functions.differences_cost or any(y.any() for y in rest.values()):
            operators.append(self._differenced(x, slopes, rest))
        if not functions.differences_cost:
            operators.append(
                functions.smooth.hessian(
                    x, functions.parameter, lambda: slopes.euclidean
                )
            )

        def apply(v: Tangent) -> Tangent:
            parts = []
            for block, envelope in envelopes.items():
                change, curvature = products[block](v)
                parts += [curvature, block.pull(x, envelope.curvature(change))]
            if converts:
                convert = geometry.euclidean_to_riemannian_hessian
                result = convert(x, ambient, total(x, parts), v)
            else:
                result = functions.riemannian(x, parts)
            for operator in operators:
                result = result + operator(v)
            return result

        return apply

    def _differenced(self, x: Point, slopes: Slopes, rest: Multipliers) -> Operator:
        """Return the curvature of all that has only first derivatives."""
        functions = self.functions
        here = functions.riemannian(x, (slopes.pulls[block] for block in rest))
        field = partial(functions.pull, rest)
        if functions.differences_cost:
            here = here + slopes.smooth
            field = partial(functions.lagrangian_gradient, rest)
        return functions.gradient_change(x, here, field, self.units)

    def gradient_derivative(self, point: Point, lam: float) -> Tangent:
        """Return the derivative of the Riemannian gradient in λ."""
        step, bounds = PARAMETER_STEP * (lam or PARAMETER_STEP), self.bounds
        point = bounds.clip(point)
        here, ahead = self.envelopes(point, lam), self.envelopes(point, lam + step)
        rates = {b: (ahead[b].multiplier - here[b].multiplier) / step for b in here}
        fixed = bounds.blocked(point, -1.0 * self.slopes(point, lam).total)
        return bounds.without(self.functions.pull(rates, point), fixed)

    def euclidean_gradient(self, point: Point, lam: float) -> Any:
        """Return the gradient of the smoothed cost in the arrays of the point."""
        point, functions = self.bounds.clip(point), self.functions
        smooth = leaves(functions.smooth.euclidean_gradient(point, functions.parameter))
        return total(point, [smooth, *self.slopes(point, lam).pulls.values()])

    def euclidean_hessian(self, point: Point, lam: float) -> Operator:
        """Refuse, since the envelopes' curvature is put together on the manifold."""
        raise NotImplementedError(
            "corrector asked for the Euclidean Hessian of a composite problem, which "
            "has only a Riemannian one. Use riemannian_hessian."
        )

    def hessian_matrix(self, point: Point, lam: float) -> None:
        """Return None: the user's matrix lacks the envelopes."""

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


def multipliers_of(envelopes: Envelopes) -> Multipliers:
    """Return the gradient of each envelope."""
    return {block: envelope.multiplier for block, envelope in envelopes.items()}


def _envelopes(widths: Widths, x: Point, lam: float) -> Envelopes:
    return {
        block: block.term._envelope(block.value(x), width.at(lam), width.shift(lam))
        for block, width in widths.items()
    }
