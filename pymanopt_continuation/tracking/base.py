"""What the path solvers share: their options, ``run`` and ``iterate``."""

import math
import sys
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
from pymanopt.optimizers.optimizer import Optimizer

from .._checks import accepts, finite_number, nonnegative, positive_count
from .._pymanopt import Options, options
from ..correctors.iterative import new_log
from ..geometry.arrays import Point
from ..geometry.points import starting_point
from ..problem.family import Family
from ..problem.parallel import map_runs
from ..problem.plain import PlainProblem, runnable
from ..problem.work import Work
from .driver import Driver, Loop
from .events import checked_events
from .records import Step
from .result import ContinuationResult
from .run import Start, rounding_slack


class Default(float):
    """An option's default, told apart from the same value set by the user."""


def given(value: float) -> float | None:
    """Return an option's value, or None if it is the default."""
    return None if isinstance(value, Default) else value


class PathSolver(Optimizer):
    """A solver that keeps no state between runs, so threads can share it."""

    def __init__(
        self, keep_every: int, warn: bool, chosen: dict[str, Any], max_iterations: int
    ) -> None:
        for name, value in chosen.items():
            if name not in Options._fields:
                raise TypeError(
                    f"{name} is not an option of this solver. The options of "
                    f"pymanopt's Optimizer are {', '.join(Options._fields)}; those of "
                    "a corrector go to the corrector itself."
                )
            nonnegative(int(value) if isinstance(value, bool) else value, name)
        # Packages that are handed an optimizer set its options afterwards. The two
        # relative defaults show as pymanopt's own.
        defaults = {
            "max_iterations": Default(max_iterations),
            "max_cost_evaluations": math.inf,
            "min_gradient_norm": Default(1e-6),
            "min_step_size": Default(1e-10),
        }
        super().__init__(**defaults | chosen)
        self._keep_every = positive_count(keep_every, "keep_every")
        self._warn = warn

    @abstractmethod
    def _loop(
        self, start: Start, resume: ContinuationResult | None, **keywords: Any
    ) -> Loop:
        """Set the algorithm up for one run."""

    @abstractmethod
    def _parameters(self) -> dict[str, Any]:
        """Return the solver's own settings, for the log."""

    def run(
        self,
        problem: Any,
        *,
        initial_point: Any = None,
        initial_parameter: float | None = None,
        stops: Iterable[float] = (),
        callback: Callable[[Step], Any] | None = None,
        events: Any = (),
        resume: ContinuationResult | None = None,
        **corrector_keywords: Any,
    ) -> ContinuationResult:
        """Follow the path.

        Parameters
        ----------
        problem : ParametricProblem, CompositeProblem or pymanopt.Problem
            For a plain problem, the path is a homotopy from the initial point to a
            minimiser of its cost.
        initial_point : optional
            Overrides the problem's. If neither is given, it is
            ``manifold.random_point()``. A point that is not critical is corrected
            first. For a plain problem, one off the manifold is moved onto it, with a
            warning.
        initial_parameter : float, optional
            The λ of the initial point, if not the first of the interval.
        stops : iterable of float, optional
            Values of λ to land on exactly.
        callback : callable, optional
            Called with each `Step`, the start included. Returning True or raising
            `StopIteration` stops the run.
        events : callable or sequence of callables, optional
            Functions ``g(point, lam)`` whose zeros are located and recorded. As in
            ``scipy.integrate.solve_ivp``, ``g.terminal = True`` stops the run at
            the first and ``g.terminal = n`` at the n-th, and ``g.direction = 1`` or
            ``-1`` admits only rising or falling zeros. A change of sign across a jump
            is no zero.
        resume : ContinuationResult, optional
            A stopped or failed run to continue. The new result includes its path,
            events and work.
        **corrector_keywords
            For `ContinuationSolver`, the keywords of the corrector's own ``run``, such
            as ``Delta_bar`` and ``maxinner`` for ``TrustRegions``.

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
            problem,
            initial_point,
            initial_parameter,
            stops,
            callback,
            events,
            resume,
            corrector_keywords,
        ).result()

    def iterate(
        self,
        problem: Any,
        *,
        initial_point: Any = None,
        initial_parameter: float | None = None,
        stops: Iterable[float] = (),
        callback: Callable[[Step], Any] | None = None,
        events: Any = (),
        resume: ContinuationResult | None = None,
        **corrector_keywords: Any,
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
            problem,
            initial_point,
            initial_parameter,
            stops,
            callback,
            events,
            resume,
            corrector_keywords,
        )
        # No result will ask for the path.
        return replace(driver, keep_every=sys.maxsize).steps()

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
        keywords: dict[str, Any],
        loop: Callable[..., Loop] | None = None,
    ) -> Driver:
        settings = options(self)
        work = Work(settings.max_time, settings.max_cost_evaluations)
        problem = runnable(problem)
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
            point = problem.initial_point
        point = starting_point(
            problem._geometry, point, isinstance(problem, PlainProblem)
        )
        family = problem._family(point if resume is None else resume.path[0].point)
        name = "initial_parameter" if resume is None else "resume.parameter"
        lam = family.interval[0] if lam is None else inside(family.interval, lam, name)
        stops = np.atleast_1d(list(stops) if np.iterable(stops) else stops)
        stops = frozenset(inside(family.interval, stop, "stops") for stop in stops)
        limits = given(settings.min_gradient_norm), given(settings.min_step_size)
        with np.errstate(all="ignore"):
            start = Start(family, lam, point, stops, work, *limits)
            family.begin(start, resume)
            _check_start(family, lam, point)
            algorithm = (loop or self._loop)(start, resume, **keywords)
        log = new_log(self, settings, **self._parameters())
        return Driver(
            algorithm,
            settings,
            log,
            events,
            callback,
            resume,
            self._keep_every,
            self._warn,
        )


def _check_start(family: Family, lam: float, point: Point) -> None:
    cost, norm = family.values(lam, point)
    where = f" at λ = {lam:g}" if family.matters(lam) else ""
    if not np.isfinite(cost):
        raise ValueError(
            f"initial_point: the cost is not finite there{where} (it is {cost}). "
            "Start where the cost is defined, and check its data for NaN."
        )
    if not np.isfinite(norm):
        raise ValueError(
            f"initial_point: the gradient is NaN or infinite there{where}. Start "
            "elsewhere, or avoid what has no derivative at that point, such as "
            "norm(x) at zero or eigh at repeated eigenvalues."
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


def inside(interval: tuple[float, float], value: Any, name: str) -> float:
    """Return a value of an interval, putting one that is off by rounding on its end."""
    lam, (low, high) = finite_number(value, name), sorted(interval)
    slack = rounding_slack(low, high)
    if not low - slack <= lam <= high + slack:
        raise ValueError(
            f"{name}: {lam:g} lies outside the interval {interval}. "
            "Pass a value inside it, or widen the interval."
        )
    return min(max(lam, low), high)
