"""The zeros of a polynomial map on the unit sphere, one for each connected set."""

from typing import NamedTuple

import numpy as np

from .polynomial import Polynomial

Array = np.ndarray

# Starts are tried so many at a time, which spreads the interpreter's cost.
BATCH = 128

# The search ends once there have been this many starts for each zero, since the last
# new one. A zero whose basin is a quarter of the average is then missed once in 20,000.
STARTS_PER_ZERO = 40

# A start that has not converged in so many steps is left. Along a curved valley, it
# takes about five for every half a radian.
MAX_STEPS = 80

# A step of this length ends the iteration, and leaves only rounding to the next.
CONVERGED = 1e-10

# A residual within this multiple of the fit's error is zero.
RESIDUAL_MARGIN = 10

# A singular value within this multiple of the fit's error is zero. It is larger, since
# differentiating magnifies that error by the degree.
SLOPE_MARGIN = 100

# The fit is never trusted beyond this. A direction that the slope margin just resolves
# then gives the Hessian an eigenvalue of 1e-9 or so, with which a branch can be walked.
LEAST_MISFIT = 1e-8

# Isolated zeros this close are the same.
SAME_ZERO = 1e-6

# A zero that slides this close to another lies in its family.
JOINED = 1e-2

# An interpolated branch crosses the sphere within this distance of its zero.
BESIDE = 0.05

# A slide takes at most so many moves. Half a circle takes about eight.
MAX_MOVES = 25

# Each move has a random part of this share of the distance, to leave a point that is
# opposite its target.
KICK = 0.3


class Zero(NamedTuple):
    """A unit vector, the dimension of its family, and its least singular value."""

    place: Array
    dimension: int
    slope: float


def zeros_of(model: Polynomial, limit: int) -> list[Zero]:
    """Apply Newton's method from many starts, until they find nothing new.

    The axes are the first starts, so a family is represented on one if it can be.
    The search is given up at a `limit` on the number of zeros.
    """
    variables, rng = model.exponents.shape[1], np.random.default_rng(0)
    zeros: list[Zero] = []
    starts, fruitless = np.vstack([np.eye(variables), -np.eye(variables)]), 0
    while fruitless <= STARTS_PER_ZERO * len(zeros) and len(zeros) <= limit:
        starts = np.vstack([starts, unit_vectors(rng, BATCH, variables)])
        places = _settled(model, starts)
        places = places[_is_zero(model, places)]
        known = len(zeros)
        for zero in zeros:
            places = places[~_belong_to(model, zero, places, rng)]
        while len(places):
            zeros.append(_described(model, places[0]))
            places = places[1:][~_belong_to(model, zeros[-1], places[1:], rng)]
        fruitless = fruitless + len(starts) if len(zeros) == known else 0
        starts = starts[:0]
    return zeros


def is_in_family(model: Polynomial, family: Zero, place: Array) -> bool:
    """Tell whether a unit vector lies on the family of a zero, or just beside it."""
    settled = _settled(model, place[None])
    if np.linalg.norm(settled - place) > BESIDE or not _is_zero(model, settled)[0]:
        return False
    return bool(_belong_to(model, family, settled, np.random.default_rng(0))[0])


def unit_vectors(rng: np.random.Generator, count: int, variables: int) -> Array:
    """Draw points of the unit sphere, evenly."""
    return _normalised(rng.standard_normal((count, variables)))


def _normalised(rows: Array) -> Array:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _error(model: Polynomial) -> float:
    return max(model.misfit, LEAST_MISFIT)


def _is_zero(model: Polynomial, places: Array) -> Array:
    return np.linalg.norm(model(places)[0], axis=1) <= RESIDUAL_MARGIN * _error(model)


def _resolved_svd(model: Polynomial, jacobians: Array) -> tuple[Array, Array, Array]:
    """Decompose the Jacobians, with zeros for the singular values within the error."""
    left, slopes, right = np.linalg.svd(jacobians, full_matrices=False)
    return left, np.where(slopes > SLOPE_MARGIN * _error(model), slopes, 0.0), right


def _settled(model: Polynomial, starts: Array) -> Array:
    """Iterate Levenberg and Marquardt's method, with no move along a family.

    The damping is the squared residual. It holds a soft direction back until the stiff
    ones have converged, and still gives quadratic convergence.
    """
    places, active = starts.copy(), np.arange(len(starts))
    for _ in range(MAX_STEPS):
        if not len(active):
            break
        values, jacobians = model(places[active])
        left, slopes, right = _resolved_svd(model, jacobians)
        damped = slopes**2 + np.sum(values**2, axis=1, keepdims=True)
        gains = np.divide(slopes, damped, out=np.zeros_like(slopes), where=slopes > 0)
        parts = gains * np.einsum("nok,no->nk", left, values)
        steps = np.einsum("nk,nkv->nv", parts, right)
        places[active] = _normalised(places[active] - steps)
        active = active[np.linalg.norm(steps, axis=1) > CONVERGED]
    return places


def _described(model: Polynomial, place: Array) -> Zero:
    slopes = _resolved_svd(model, model(place[None])[1])[1][0, : len(place) - 1]
    return Zero(place, int(np.sum(slopes == 0)), float(slopes.min()))


def _belong_to(
    model: Polynomial, zero: Zero, places: Array, rng: np.random.Generator
) -> Array:
    """Tell which of some zeros are a known one, or can slide to it along a family."""
    if not zero.dimension:
        return np.linalg.norm(places - zero.place, axis=1) <= SAME_ZERO
    places, is_joined = places.copy(), np.zeros(len(places), bool)
    active = np.arange(len(places))
    for _ in range(MAX_MOVES):
        offsets = zero.place - places[active]
        distances = np.linalg.norm(offsets, axis=1, keepdims=True)
        is_joined[active] = distances[:, 0] <= JOINED
        offsets += KICK * distances * unit_vectors(rng, *offsets.shape)
        moves = _along_family(model, places[active], offsets)
        goes_on = ~is_joined[active] & (np.linalg.norm(moves, axis=1) > CONVERGED)
        active = active[goes_on]
        if not len(active):
            break
        places[active] = _settled(model, _normalised(places[active] + moves[goes_on]))
    return is_joined


def _along_family(model: Polynomial, places: Array, offsets: Array) -> Array:
    """Project each offset on the directions in which its place stays a zero."""
    _, slopes, right = _resolved_svd(model, model(places)[1])
    offsets = offsets - np.sum(offsets * places, axis=1, keepdims=True) * places
    parts = (slopes > 0) * np.einsum("nkv,nv->nk", right, offsets)
    return offsets - np.einsum("nk,nkv->nv", parts, right)
