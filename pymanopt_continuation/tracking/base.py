"""What the path solvers share: their options, ``run`` and ``iterate``."""

import math
import sys
import time
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from typing import Any

import numpy as np
from pymanopt.optimizers.optimizer import Optimizer

from .._checks import accepts, finite_number, positive_count
from .._pymanopt import Options, options
from ..correctors.iterative import new_log
from ..correctors.work import Work
from ..geometry.arrays import Point
from ..geometry.points import starting_point
from ..problem.homotopy import family, geometry_of
from .driver import Driver
from .events import checked_events
from .parallel import map_runs
from .records import Step
from .result import ContinuationResult
from .setting import Setting, rounding_slack
from .tracker import Tracker


class PathSolver(Optimizer):
    """A solver that keeps no state between runs, so threads can share it."""

    def __init__(
        self, keep_every: int, warn: bool, given: dict[str, Any], max_iterations: int
    ) -> None:
        for name, value in given.items():
            _check_option(name, value)
        defaults = {"max_iterations": max_iterations, "max_cost_evaluations": math.inf}
        super().__init__(**defaults | given)
        self._given = given
        self._keep_every = positive_count(keep_every, "keep_every")
        self._warn = warn

    @abstractmethod
    def _tracker(self, setting: Setting, resume: ContinuationResult | None) -> Tracker:
        """Set the algorithm up for one run."""

    @abstractmethod
    def _parameters(self) -> dict[str, Any]:
        """Return the solver's own settings, for the log."""

    def run(
        self,
        problem: Any,
        *,
        initial_point: Point = None,
        initial_parameter: float | None = None,
        stops: Iterable[float] = (),
        callback: Callable[[Step], Any] | None = None,
        events: Any = (),
        resume: ContinuationResult | None = None,
    ) -> ContinuationResult:
        """Follow the path.

        Parameters
        ----------
        problem : ParametricProblem or pymanopt.Problem
            For a plain problem, the path is a homotopy from the initial point to a
            minimiser of its cost.
        initial_point : optional
            Overrides the problem's. If neither is given, it is the point that
            ``manifold.random_point()`` would return next; NumPy's global random
            state is not advanced. A point that is not critical is corrected first.
        initial_parameter : float, optional
            The λ of the initial point, if not the first of the interval.
        stops : iterable of float, optional
            Values of λ to land on exactly.
        callback : callable, optional
            Called with each `Step`, the start included. Returning True stops the
            run.
        events : callable or sequence of callables, optional
            Functions ``g(point, lam)`` whose zeros are located and recorded. As in
            ``scipy.integrate.solve_ivp``, ``g.terminal = True`` stops the run at
            one, and ``g.direction = 1`` or ``-1`` admits only rising or falling
            zeros. A change of sign across a jump is no zero.
        resume : ContinuationResult, optional
            A stopped or failed run to continue. The new result includes its path,
            events and work.

        Returns
        -------
        ContinuationResult

        Warns
        -----
        ConvergenceWarning
            Once, if the run fails. The result then has ``success=False``, the last
            good point and the path so far.
        """
        return self._driver(
            problem, initial_point, initial_parameter, stops, callback, events, resume
        ).result()

    def iterate(
        self,
        problem: Any,
        *,
        initial_point: Point = None,
        initial_parameter: float | None = None,
        stops: Iterable[float] = (),
        callback: Callable[[Step], Any] | None = None,
        events: Any = (),
        resume: ContinuationResult | None = None,
    ) -> Iterator[Step]:
        """Yield the steps of `run` one by one, the start first.

        The arguments are those of `run`, and are checked at once.

        Yields
        ------
        Step

        Warns
        -----
        ConvergenceWarning
            Once, if a failure ends the iteration.
        """
        driver = self._driver(
            problem, initial_point, initial_parameter, stops, callback, events, resume
        )
        driver.keep_every = sys.maxsize  # No result will ask for the path.
        return driver.steps()

    def run_many(
        self,
        problems: Iterable[Any],
        *,
        executor: Executor | None = None,
        **run_options: Any,
    ) -> list[Any]:
        """Run this solver on each problem, as the function `run_many` does."""
        return map_runs(self, problems, executor, run_options)

    def _driver(
        self,
        problem: Any,
        point: Point,
        lam: float | None,
        stops: Any,
        callback: Any,
        events: Any,
        resume: ContinuationResult | None,
        make_tracker: Callable[[Setting], Tracker] | None = None,
    ) -> Driver:
        settings, started = options(self), time.time()
        geometry = geometry_of(problem)
        if callback is not None and not (callable(callback) and accepts(callback, 1)):
            raise TypeError(
                f"callback must be a function of one step, not {callback!r}. Define it "
                "as callback(step)."
            )
        events = checked_events(events)
        if resume is not None:
            _check_resume(resume, point, lam)
            point, lam = resume.point, resume.parameter
        elif point is None:
            point = getattr(problem, "initial_point", None)
        point = starting_point(geometry, point)
        problem = family(problem, point if resume is None else resume.path[0].point)
        name = "initial_parameter" if resume is None else "resume.parameter"
        lam = problem.interval[0] if lam is None else _inside(problem, lam, name)
        stops = np.atleast_1d(list(stops) if np.iterable(stops) else stops)
        stops = frozenset(_inside(problem, stop, "stops") for stop in stops)

        work = Work(started + settings.max_time, settings.max_cost_evaluations)
        setting = Setting(problem, (lam, point), stops, work, self._given)
        with np.errstate(all="ignore"):
            setting.check_start()
            tracker = (
                make_tracker(setting)
                if make_tracker
                else self._tracker(setting, resume)
            )
            settings = settings._replace(min_gradient_norm=setting.tolerance)
        log = new_log(self, settings, **self._parameters())
        return Driver(
            tracker,
            settings,
            log,
            events,
            callback,
            resume,
            self._keep_every,
            self._warn,
            started,
        )


def _check_option(name: str, value: Any) -> None:
    if name not in Options._fields:
        raise TypeError(
            f"{name} is not an option of this solver. The options of pymanopt's "
            f"Optimizer are {', '.join(Options._fields)}; those of a corrector go to "
            "the corrector itself."
        )
    if np.ndim(value) or np.asarray(value).dtype.kind not in "fiub":
        raise TypeError(f"{name} must be a number, not {value!r}. Pass 0 or more.")
    if not value >= 0:
        raise ValueError(
            f"{name} must not be negative, but is {value}. Pass 0 or more."
        )


def _check_resume(resume: Any, point: Point, lam: float | None) -> None:
    if not isinstance(resume, ContinuationResult):
        raise TypeError(
            f"resume must be a ContinuationResult, not {type(resume).__name__}. Pass "
            "the result of the run to continue."
        )
    if point is not None or lam is not None:
        raise ValueError(
            "resume sets the start, so initial_point and initial_parameter cannot. "
            "Leave them out."
        )


def _inside(problem: Any, value: Any, name: str) -> float:
    """Return a λ of the interval, putting one that is off by rounding on its end."""
    lam, (low, high) = finite_number(value, name), sorted(problem.interval)
    slack = rounding_slack(low, high)
    if not low - slack <= lam <= high + slack:
        raise ValueError(
            f"{name}: {lam:g} lies outside the problem's interval {problem.interval}. "
            "Pass a value inside it, or widen the interval."
        )
    return min(max(lam, low), high)
