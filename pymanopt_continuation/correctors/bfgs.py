"""The limited-memory Riemannian BFGS method."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..geometry.arrays import EPS, Point, Tangent
from ..hessian import MatrixFree
from ..problem.diagnosis import COST_ROUNDING
from ..problem.frozen import FrozenProblem
from .iterative import IterativeOptimizer

Pair = tuple[Tangent, Tangent, float]  # Step, change of gradient, their product.

# The share of the slope's promise by which the cost must fall, from Nocedal and Wright.
ARMIJO = 1e-4

# The share of the slope that may be left after a step, their value for quasi-Newton.
WOLFE = 0.9

# A step that is too short grows by this factor.
GROWTH = 4

# A line search has so many tries, which span 24 decades at that factor.
MAX_TRIALS = 40

# An interpolated step goes at least this far into its bracket, so that that shrinks.
INTO_BRACKET = 0.1

# A first step can be far too long, so from zero the limit is lower.
FROM_ZERO = 1e-3


class RiemannianBFGS(IterativeOptimizer):
    """Limited-memory BFGS: superlinear in practice, and it needs no Hessian.

    The stored pairs are transported to each new iterate, and a pair is kept only if
    its curvature is positive. The problem's preconditioner, if any, is the initial
    inverse Hessian. The line search turns to slopes once cost differences drown in
    rounding, so tight tolerances can be met.

    Parameters
    ----------
    memory : int, default 10
        The number of pairs stored.
    **optimizer_options
        The options of pymanopt's ``Optimizer``; ``min_step_size`` is 0 by default.
    """

    def __init__(self, *, memory: int = 10, **optimizer_options: Any) -> None:
        super().__init__(**optimizer_options)
        if not isinstance(memory, int | np.integer) or memory < 1:
            raise ValueError(
                f"memory must be a positive integer, not {memory!r}. Pass the number "
                "of pairs to store, for example 10."
            )
        self._memory = int(memory)

    def _moves(
        self, problem: FrozenProblem, point: Point
    ) -> Iterator[tuple[Point, float]]:
        geometry = problem.geometry
        pairs: list[Pair] = []
        while True:
            gradient = problem.riemannian_gradient(point)
            direction = _direction(problem, point, gradient, pairs)
            found = _line_search(problem, point, direction)
            if found is None:
                if not pairs:
                    yield point, 0.0
                pairs = []
                continue
            moved, step = found
            length = geometry.norm(point, step)

            def carry(vector: Tangent, a: Point = point, b: Point = moved) -> Tangent:
                return geometry.transport(a, b, vector)

            pairs = [(carry(s), carry(y), sy) for s, y, sy in pairs]
            s, y = carry(step), problem.riemannian_gradient(moved) - carry(gradient)
            curvature = geometry.inner_product(moved, s, y)
            if curvature > EPS**0.5 * length * geometry.norm(moved, y):
                pairs = [*pairs, (s, y, curvature)][-self._memory :]
            point = moved
            yield point, length


def _direction(
    problem: FrozenProblem, point: Point, gradient: Tangent, pairs: list[Pair]
) -> Tangent:
    """Apply the two-loop recursion; with no pairs, take a cautious first step."""
    space, vector, weights = MatrixFree(problem, point).system, -gradient, []
    for s, y, sy in reversed(pairs):
        weights.append(space.inner(s, vector) / sy)
        vector = vector - weights[-1] * y
    vector = space.precondition(vector)
    if not pairs:
        radius = problem.first_step(point)
        return space.tangent(radius / problem.metric.norm(point, vector) * vector)
    _, y, sy = pairs[-1]
    vector = sy / space.inner(y, space.precondition(y)) * vector
    for (s, y, sy), weight in zip(pairs, reversed(weights), strict=True):
        vector = vector + (weight - space.inner(y, vector) / sy) * s
    return space.tangent(vector)


def _line_search(
    problem: FrozenProblem, point: Point, direction: Tangent
) -> tuple[Point, Tangent] | None:
    """Find a step that meets the weak Wolfe conditions, or at least descends."""
    geometry = problem.geometry
    cost = problem.cost(point)
    slope = geometry.inner_product(point, problem.riemannian_gradient(point), direction)
    if not slope < 0:
        return None
    noise = COST_ROUNDING * abs(cost)
    low, high, t, found = 0.0, math.inf, 1.0, None
    for _ in range(MAX_TRIALS):
        trial = geometry.retraction(point, t * direction)
        rise = problem.cost(trial) - cost
        end_slope = math.nan
        if rise <= noise:
            end_slope = geometry.inner_product(
                trial,
                problem.riemannian_gradient(trial),
                geometry.transport(point, trial, direction),
            )
            if rise >= -noise:  # The trapezoid rule is the better estimate here.
                rise = t * (slope + end_slope) / 2
        if rise <= ARMIJO * t * slope and math.isfinite(end_slope):
            low, found = t, (trial, t * direction)
            if end_slope >= WOLFE * slope or high < 2 * low:
                break
            t = GROWTH * t if math.isinf(high) else (low + high) / 2
        else:
            high = t
            vertex = -slope * t**2 / (2 * (rise - slope * t))
            least = low + (INTO_BRACKET if low or math.isinf(rise) else FROM_ZERO) * (
                high - low
            )
            t = min(vertex, (low + high) / 2) if vertex > least else least
    return found
