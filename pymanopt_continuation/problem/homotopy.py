"""The homotopy that carries a starting point to a plain ``pymanopt.Problem``."""

import math

import numpy as np

from ..geometry.arrays import Point
from .blend import Blend
from .family import Approach
from .frozen import FrozenProblem


class Homotopy(Approach):
    """The path from an anchor to a minimiser of a cost that has no parameter.

    Its steps show that cost, and a run that ends early hands over the lowest point
    that it reached.
    """

    def __init__(self, target: FrozenProblem, anchor: Point) -> None:
        self._blend = Blend(target.derivatives, target.parameter, anchor)
        super().__init__(self._blend, (0.0, 1.0), least_steps=1)
        self._target = target

    def values(
        self, lam: float, point: Point, known: tuple[float, float] | None = None
    ) -> tuple[float, float]:
        """Return the values of the user's cost."""
        if known and lam == 1:
            return known
        return self._target.cost(point), self._target.gradient_norm(point)

    def guess(self, lam: float, prediction: Point) -> Point:
        """Take up an earlier attempt at the end, if that got lower."""
        return self._lowest(prediction) if lam == 1 else prediction

    def salvage(self, last: Point, attempt: Point) -> Point | None:
        """Return the lowest point reached, unless that is the last step's."""
        lowest = self._lowest(last, attempt)
        return None if lowest is last else lowest

    def _lowest(self, *points: Point) -> Point:
        known = [p for p in (*points, self._blend.lowest_point) if p is not None]
        if len(known) == 1:
            return known[0]
        costs = np.nan_to_num([self._target.cost(p) for p in known], nan=math.inf)
        return known[np.argmin(costs)]
