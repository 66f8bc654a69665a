"""The Euclidean entries of a point, and the bounds that they are kept within."""

import numpy as np

from ..geometry import Geometry
from ..geometry.arrays import Point, Tangent, contain, flatten, unflatten
from ..geometry.embedded import Entries
from .envelope import Array, Tree


class KeptBounds:
    """A lower and an upper bound for each part of the point.

    They are infinite but for real Euclidean entries. Those are kept within them by
    projection, so that no function is evaluated outside.

    Attributes
    ----------
    is_entry : ndarray
        Which parts are single entries of a Euclidean array.
    """

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self._is_product = hasattr(geometry, "factors")
        self._factors = getattr(geometry, "factors", [geometry])
        self.is_entry = np.concatenate(
            [np.full(len(f.part_dimensions), _has_entries(f)) for f in self._factors]
        )
        self.has_entries = bool(self.is_entry.any())
        self.lower = np.full(len(self.is_entry), -np.inf)
        self.upper = np.full(len(self.is_entry), np.inf)
        self.are_set = False

    def narrow(self, lower: Point, upper: Point) -> bool:
        """Add bounds that are shaped like a point, unless no point would be left."""
        lower_entries = np.fmax(self.lower, self.entries(lower, -np.inf))
        upper_entries = np.fmin(self.upper, self.entries(upper, np.inf))
        if np.any(lower_entries > upper_entries):
            return False
        self.lower, self.upper = lower_entries, upper_entries
        self.are_set = bool(np.isfinite([self.lower, self.upper]).any())
        return True

    def entries(self, tree: Tree, others: float = 0.0) -> Array:
        """Return the entries of a point or vector, and `others` for its other parts."""
        if not self._is_product:
            return flatten(tree) if self.has_entries else np.array([others])
        pairs = zip(self._factors, tree, strict=True)
        return np.concatenate(
            [flatten(part) if _has_entries(f) else [others] for f, part in pairs]
        )

    def with_entries(self, tree: Tree, entries: Array) -> Tree:
        """Return a point or vector with its Euclidean entries replaced."""
        if not self._is_product:
            return unflatten(tree, entries) if self.has_entries else tree
        parts, start = [], 0
        for factor, part in zip(self._factors, tree, strict=True):
            stop = start + len(factor.part_dimensions)
            own = entries[start:stop]
            parts.append(unflatten(part, own) if _has_entries(factor) else part)
            start = stop
        return contain(tree, parts)

    def clip(self, point: Point) -> Point:
        """Return the nearest point within the bounds."""
        if not self.are_set:
            return point
        entries = np.minimum(np.maximum(self.entries(point), self.lower), self.upper)
        return self.with_entries(point, entries)

    def moved(self, point: Point, step: Tangent) -> Point:
        """Take a step, which ends exactly on each bound that it reaches."""
        end = self._geometry.retraction(point, step)
        if not self.are_set:
            return end
        here, move = self.entries(point), self.entries(step)
        entries = np.where(move <= self.lower - here, self.lower, self.entries(end))
        entries = np.where(move >= self.upper - here, self.upper, entries)
        return self.clip(self.with_entries(end, entries))

    def touched(self, point: Point) -> Array:
        """Tell which entries lie on a bound."""
        here = self.entries(point)
        return (here <= self.lower) | (here >= self.upper)

    def blocked(self, point: Point, step: Tangent) -> Array:
        """Tell which entries lie on a bound that a step would lead beyond."""
        here, move = self.entries(point), self.entries(step)
        below = (here <= self.lower) & (move < 0)
        above = (here >= self.upper) & (move > 0)
        return below | above | (self.lower == self.upper)

    def without(self, vector: Tangent, fixed: Array) -> Tangent:
        """Set some entries of a vector to zero, whatever they held."""
        if not self.are_set:
            return vector
        return self.with_entries(vector, np.where(fixed, 0.0, self.entries(vector)))

    def projected(self, point: Point, gradient: Tangent) -> Tangent:
        """Return a gradient less what the bounds hold."""
        if not self.are_set:
            return gradient
        return self.without(gradient, self.blocked(point, -1.0 * gradient))

    def inward(self, point: Point, step: Tangent) -> Tangent:
        """Turn round each entry of a step that has more room on the other side."""
        if not self.are_set:
            return step
        return self._geometry.scaled(
            step, np.where(self.lacks_room(point, step), -1, 1)
        )

    def lacks_room(self, point: Point, step: Tangent) -> Array:
        """Tell which entries of a step cross a bound, with more room the other way."""
        here, move = self.entries(point), self.entries(step)
        ahead = np.where(move > 0, self.upper - here, here - self.lower)
        behind = np.where(move > 0, here - self.lower, self.upper - here)
        return (np.abs(move) > ahead) & (behind > ahead)


def _has_entries(factor: Geometry) -> bool:
    return isinstance(factor, Entries)
