"""The lowest eigenvalue along a path: its sign, and where it is heading."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq

from ..geometry.arrays import Point
from ..geometry.curvature import Curvature, lowest_curvature
from ..geometry.differences import nearby
from ..problem.frozen import FrozenProblem
from .state import Sample, State

# The chance that one examination misses a negative eigenvalue. A descent from afar
# ends on a saddle far more rarely than a path runs into one, so it can risk more.
RISK, HOMOTOPY_RISK = 1e-3, 1e-2
# Along the orbit of a symmetry, the eigenvalue is the gradient over the orbit's
# radius, which may be this much smaller than the point.
ORBIT = 10
# The way out of a saddle is sampled at lengths that grow by this factor, between
# these shares of the point's size.
RUNG, SHORTEST, LONGEST = 3, 1e-9, 0.3
# The eigenvalue vanishes like a power of the distance in λ: ½ at a fold, 1 at a
# pitchfork. A decay that looks like a higher power than the last has no zero in sight.
POWERS = (0.5, 6.0)
# An eigenvalue is falling once it has lost this share, which is beyond its error.
FALLING = 0.03
# Examinations are at least and at most these shares of the interval apart.
DENSEST, SPARSEST = 1 / 20, 1 / 4


def lowest_eigenvalues(state: State, problem: FrozenProblem, point: Point) -> Curvature:
    """Examine the Hessian at a point that is all but critical."""
    zero = problem.residual(point)
    if zero:
        zero *= ORBIT / state.size(problem, point)
    # The same λ gives the same answer, and a miss does not repeat at the next one.
    rng = np.random.default_rng(abs(hash(problem.parameter)))
    risk = RISK if state.family.homotopy_steps is None else HOMOTOPY_RISK
    guess = state.crossing and state.geometry.transport(
        state.crossing[0], point, state.crossing[1]
    )
    return lowest_curvature(problem.hessian_system(point), rng, zero, risk, guess)


def escape(
    state: State, problem: FrozenProblem, point: Point, curvature: Curvature
) -> Point:
    """Return a point downhill from a saddle, or None at a minimum.

    The slope must fall as the eigenvalue says, until it is beyond what the gradient
    that is left accounts for. So a point is a minimum just as far as it is critical.
    Slopes show this where differences of the cost would drown in rounding.
    """
    geometry, direction = state.geometry, curvature.direction
    if direction is None:
        return None
    gradient = problem.riemannian_gradient(point)
    bend = geometry.inner_product(
        point, direction, problem.riemannian_hessian(point, direction)
    )
    if not bend < 0:
        return None
    allowed = max(problem.gradient_norm(point), state.tolerance.gradient_norm or 0.0)
    size = state.size(problem, point)
    if geometry.inner_product(point, gradient, direction) > 0:
        direction = -direction
    for unit in (direction, -direction):
        length, falling = max(allowed / -bend, SHORTEST * size), []
        while length < LONGEST * size:
            there = nearby(geometry, problem.riemannian_gradient, point, length * unit)
            if (
                geometry.inner_product(point, there - gradient, unit)
                <= bend * length / 2
            ):
                falling.append(length)
            elif len(falling) > 1:
                break
            else:  # One alone may be noise.
                falling = []
            length *= RUNG
        if len(falling) > 1:
            return geometry.retraction(point, falling[-1] * unit)
    return None


def distance_to_zero(samples: Sequence[Sample]) -> float:
    """Extrapolate three falling eigenvalues to zero, by a power law."""
    if len(samples) < 3:
        return math.inf
    a, b, c = samples[-3:]
    if not (_falls(a, b) and _falls(b, c)):
        return math.inf

    def mismatch(power: float) -> float:
        gap = abs(c.parameter - b.parameter)
        return _zero_of(a, b, power) - gap - _zero_of(b, c, power)

    low, high = POWERS
    if mismatch(high) <= 0:
        return math.inf
    return _zero_of(b, c, low if mismatch(low) >= 0 else brentq(mismatch, low, high))


def horizon(state: State, samples: Sequence[Sample]) -> float:
    """Return how far beyond the last sample the eigenvalue can be taken on trust."""
    distance = math.inf if len(samples) > 1 else SPARSEST * state.span / 2
    if len(samples) > 1 and _falls(*samples[-2:]):
        distance = _zero_of(samples[-2], samples[-1], 1.0)
    return min(max(distance, DENSEST * state.span), SPARSEST * state.span)


def _falls(first: Sample, second: Sample) -> bool:
    return (
        second.curvature.positive < (1 - FALLING) * first.curvature.positive < math.inf
    )


def _zero_of(first: Sample, second: Sample, power: float) -> float:
    """Return the distance from the second sample to the zero of a power law."""
    ratio = (second.curvature.positive / first.curvature.positive) ** (1 / power)
    return abs(second.parameter - first.parameter) * ratio / (1 - ratio)
