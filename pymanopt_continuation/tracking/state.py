"""The state of a path that is followed in λ. Only the loop makes a new one."""

import bisect
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from .._status import Halt, Status
from ..correctors.base import Corrector
from ..correctors.tolerance import LEAST_LENGTH, Tolerance
from ..geometry import Geometry
from ..geometry.arrays import Point, Tangent
from ..geometry.cache import cached_property
from ..hessian import Metric
from ..problem.derivatives import parameter_scale
from ..problem.frozen import FrozenProblem
from .decisions import Plan, Relay
from .records import Step
from .run import MIN_STEP, RESOLUTION, Charged, Run, rounding_slack
from .stability import Sample, forecast
from .tangents import solve_tangent

# A min_step_size that the user gives coarsens the resolution to this many times itself,
# so that events are still found.
STEPS_PER_RESOLUTION = 4

# It does so up to this share of the interval. A longer step would be no event's place.
COARSEST = 1e-4

# A step that misses a stop by this share of itself lands on it, and a stop that close
# to a point of the grid of fixed steps takes its place. Both spare a sliver of a step.
SNAP = 1e-7


class Predictor(NamedTuple):
    """A prediction function, and when it wants tangents.

    That is "always", "never", or "auto": only after a poor prediction.
    """

    predict: Callable[["PathState", float], Point]
    tangents: str


def landings(run: Run, grid: Iterable[float]) -> list[float]:
    """List the λ that no step may pass, times the direction so that they grow."""
    grid, values = np.array(grid), np.array([*run.start.stops, run.end])
    taken = np.sort([*values, run.start.parameter])
    slack = SNAP * run.span / max(len(grid), 1)
    below, above = (np.searchsorted(taken, grid + s) for s in (-slack, slack))
    return np.unique(run.direction * np.r_[values, grid[below == above]]).tolist()


@dataclass(eq=False)
class PathState:
    """All that is known at the latest step. It is replaced, and never changed.

    Only its cache of `tangents`, and the `relay` to a wrapped controller, are filled
    in.

    Attributes
    ----------
    steps : tuple of Step
        The last few steps on the present branch, the latest last.
    step_size : float or None
        What the controller's last review asked for; None before the first.
    rejections : int
        The number of attempts rejected since the latest step.
    """

    # The run and its settings.
    run: Run
    predictor: Predictor
    corrector: Corrector
    landings: list[float]
    examines: bool
    # What lengths are measured in, and how accurate a point must be.
    metric: Metric
    tolerance: Tolerance
    follows_saddle: bool = False
    # The path so far. Steps that the corrector left alone lie on the predictor's own
    # curve, so `corrected` lists the others.
    steps: tuple[Step, ...] = ()
    corrected: tuple[Step, ...] = ()
    error: float = 0.0
    charged: Charged = field(default_factory=Charged)
    # The last examinations on this branch, the steps that wait for the next one, the λ
    # up to which none may wait, and the least condition number seen.
    samples: tuple[Sample, ...] = ()
    waiting: tuple[Step, ...] = ()
    examine_until: float | None = None
    least_condition: float = math.inf
    # The highest that the lowest eigenvalue has been on this branch.
    firmest: float = 0.0
    last_branch_point: float = math.inf
    # The controller's decisions and its memory.
    step_size: float | None = None
    rejections: int = 0
    plan: Plan = field(default_factory=Plan)
    memory: Any = None
    relay: Relay = field(default_factory=Relay)
    # The tangents solved for at the latest step, by their tolerance.
    tangents: dict[float, Tangent] = field(default_factory=dict)

    @property
    def geometry(self) -> Geometry:
        """The geometry of the problem's manifold."""
        return self.run.geometry

    @property
    def manifold(self) -> Manifold:
        """The problem's manifold, repaired."""
        return self.run.geometry.manifold

    @property
    def span(self) -> float:
        """The length of the interval."""
        return self.run.span

    @property
    def current(self) -> Step:
        """The latest step."""
        return self.steps[-1]

    def at(self, lam: float) -> FrozenProblem:
        """Return the problem at λ, with its work counted towards the run."""
        return self.run.at(lam, self.metric, self._least_length)

    @cached_property
    def _least_length(self) -> float:
        """What stands in for the size of a point that is, or gets, at the origin."""
        travel = self.tolerance.travelled(self.metric)
        return max(self.tolerance.least_travel, LEAST_LENGTH * travel)

    def tangent(self, linear_tolerance: float | None = None) -> Tangent:
        """Return dx/dλ at the latest step, solving for it at most once."""
        step, rtol = self.current, linear_tolerance or self.plan.linear_tolerance
        if step.tangent is not None:
            return step.tangent
        if rtol not in self.tangents:
            problem = self.at(step.parameter)
            hessian = partial(self.run.chooser.for_solves, problem, step.point)
            share = (self.step_size or step.step_size or self.span) / self.span
            error = self.error / self.size(problem, step.point)
            self.tangents[rtol] = solve_tangent(
                problem, step.point, hessian, rtol, share, error
            )
        return self.tangents[rtol]

    def size(self, problem: FrozenProblem, point: Point) -> float:
        """Return the length over which the cost is probed around a point."""
        travel = problem.metric.length(self.tolerance.travel_to(problem.metric, point))
        return max(problem.length_scale(point), travel)

    @cached_property
    def scale(self) -> float:
        """The change in λ that counts as large at the latest step."""
        return parameter_scale(self.run.family.interval, self.current.parameter)

    @cached_property
    def resolution(self) -> float:
        """The step that is not divided further in search of an event."""
        asked = STEPS_PER_RESOLUTION * (self.run.start.min_step_size or 0.0)
        rounding = 2 * rounding_slack(self.current.parameter, 0.0)
        return max(RESOLUTION * self.scale, min(asked, COARSEST * self.span), rounding)

    @cached_property
    def min_step(self) -> float:
        """The shortest step that a controller may ask for."""
        asked = self.run.start.min_step_size
        least = MIN_STEP * RESOLUTION * self.scale if asked is None else asked
        if asked is None and self.run.family.has_knots:
            least = 0.0  # Its controller has a finer scale, and sees that it ends.
        return max(least, rounding_slack(self.current.parameter, 0.0))

    @property
    def curvature(self) -> float | None:
        """The lowest positive eigenvalue last measured, if it says anything here."""
        spectrum = self.metric.spectrum
        return spectrum.positive if spectrum and spectrum.positive < math.inf else None

    @property
    def has_symmetry(self) -> bool:
        """Whether the last examination found null directions beside the others."""
        return self.metric.spectrum is not None and self.metric.spectrum.has_symmetry

    @cached_property
    def forecast(self) -> float:
        """How far beyond the last sample an eigenvalue is expected to vanish."""
        return forecast(self.samples)

    def examines_at(self, lam: float) -> bool:
        """Tell whether a point at λ must be a minimum."""
        return self.examines and self.run.family.matters(lam)

    @cached_property
    def next_landing(self) -> float:
        """The first stop, point of the grid or end that lies ahead."""
        direction = self.run.direction
        index = bisect.bisect_right(self.landings, direction * self.current.parameter)
        return direction * self.landings[index] + 0.0

    def next_parameter(self, size: float) -> float:
        """Return the λ that a step of `size` leads to, cut at the next landing."""
        here, ahead = self.current.parameter, self.next_landing
        if not size >= min(self.min_step, abs(self.run.end - here) / 2):
            raise Halt(Status.STEP_TOO_SMALL)
        if size * (1 + SNAP) + rounding_slack(here, ahead) >= abs(ahead - here):
            return ahead
        return float(here + self.run.direction * size)
