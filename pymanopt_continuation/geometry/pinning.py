"""Giving some entries of a point exact values, without leaving the manifold."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from .arrays import Point, Tangent, flatten, is_finite, unflatten
from .base import Geometry

# Entries that are off by this share of the largest are set at once. The point is then
# on the manifold but for a few roundings.
ROUNDING = 1e-13

# Each correction squares the error, so these suffice from an error of a few percent.
MAX_CORRECTIONS = 6

# A correction solves its equations to this relative residual.
RESIDUAL = 1e-6


def pinned(
    geometry: Geometry, point: Point, held: np.ndarray, values: np.ndarray
) -> Point:
    """Return a point nearby whose `held` entries have their `values`.

    Both arrays are laid out like ``flatten(point)``. This is Newton's method for those
    equations, with the shortest step on the manifold.
    """
    for _ in range(MAX_CORRECTIONS):
        entries = flatten(point)
        miss = held * (values - entries)
        if not np.abs(miss).max() > ROUNDING * np.abs(entries).max():
            break
        moved = geometry.retraction(point, _shortest_step(geometry, point, held, miss))
        if not is_finite(moved):
            break
        point = moved
    return unflatten(point, np.where(held, values, flatten(point)))


def _shortest_step(
    geometry: Geometry, point: Point, held: np.ndarray, miss: np.ndarray
) -> Tangent:
    """Return the shortest tangent vector that changes the held entries by `miss`."""

    def pull(forces: np.ndarray) -> Tangent:
        ambient = unflatten(point, held * forces)
        return geometry.euclidean_to_riemannian_gradient(point, ambient)

    def response(forces: np.ndarray) -> np.ndarray:
        return held * flatten(geometry.embedding(point, pull(forces)))

    shape = len(held), len(held)
    operator = LinearOperator(shape, response, response, dtype=float)
    return pull(lsqr(operator, miss, atol=RESIDUAL, btol=RESIDUAL)[0])
