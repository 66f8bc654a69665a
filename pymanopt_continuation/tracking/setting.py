"""What stays fixed during one run: the problem, the tolerances and the budget."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ..correctors.work import Counted, Work
from ..geometry import Geometry
from ..geometry.arrays import EPS, Point
from ..problem.homotopy import Family, Homotopy
from .records import Step


def rounding_slack(first: float, last: float) -> float:
    """Return the difference in λ that rounding accounts for between two values."""
    return 4 * math.ulp(max(abs(first), abs(last)))


class Setting:
    """A problem with the limits that a solver's options put on it.

    `given` holds the options that the user passed. Those are absolute, as in
    pymanopt; the defaults of the tolerance and the shortest step are relative.
    """

    def __init__(
        self,
        problem: Family,
        start: tuple[float, Point],
        stops: frozenset[float],
        work: Work,
        given: Mapping[str, Any],
    ) -> None:
        self.problem = problem
        self.first, self.end = problem.interval
        self.start_parameter, self.start_point = start
        self.stops = stops
        self.work = work
        self.is_plain = isinstance(problem, Homotopy)
        self.span = abs(self.end - self.first)
        self.direction = math.copysign(1, self.end - self.first)
        self._requested: float | None = given.get("min_gradient_norm")
        self.min_step = max(
            given.get("min_step_size", 1e-10 * self.span),
            rounding_slack(self.first, self.end),
        )
        self._latest = Counted(problem.at(self.start_parameter), work)
        self._start = self._latest
        self.geometry: Geometry = self._latest.manifold

    def at(self, lam: float) -> Counted:
        """Return the problem at λ, charging its evaluations to this run."""
        if lam != self._latest.parameter:
            self._latest = Counted(self.problem.at(lam), self.work)
        return self._latest

    @cached_property
    def _scale(self) -> float:
        lam, problems = self.start_parameter, [self._start.uncounted]
        if not self.is_plain:  # At its start, a cost may be flat or vanish.
            inward = 1 if 2 * lam < self.first + self.end else -1
            problems.append(self.problem.at(lam + inward * self.span / 100))
        return max(p.gradient_scale(self.start_point) for p in problems) or 1.0

    def scale(self) -> float:
        """Return the size that gradients have around the start."""
        return self._scale

    @cached_property
    def tolerance(self) -> float:
        """The gradient norm that correctors aim at."""
        if self._requested is None:
            return 1e-6 * min(1.0, self.scale())
        return self._requested

    def is_too_large(self, step: Step) -> bool:
        """Tell whether a gradient norm will not do, even if rounding allows no less."""
        if self._requested is not None:
            return step.gradient_norm > self._requested
        # On a constant cost, the scale is itself rounding error.
        noise = 100 * EPS * abs(step.cost) / self.geometry.length_scale(step.point)
        return step.gradient_norm > max(1e-6 * self.scale(), noise)

    def check_start(self) -> None:
        """Raise unless the cost and its gradient are finite at the start."""
        problem = self.problem
        frozen = (
            problem.target if isinstance(problem, Homotopy) else self._start.uncounted
        )
        where = "" if self.is_plain else f" at λ = {self.start_parameter:g}"
        if not np.isfinite(cost := frozen.cost(self.start_point)):
            raise ValueError(
                f"initial_point: the cost is not finite there{where} (it is {cost}). "
                "Start where the cost is defined, and check its data for NaN."
            )
        if not np.isfinite(frozen.gradient_norm(self.start_point)):
            raise ValueError(
                f"initial_point: the gradient is NaN or infinite there{where}. Start "
                "elsewhere, or avoid what has no derivative at that point, such as "
                "norm(x) at zero or eigh at repeated eigenvalues."
            )
