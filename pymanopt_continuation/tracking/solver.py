"""The continuation solver."""

import copy
import inspect
from collections.abc import Iterable
from concurrent.futures import Executor
from typing import Any

import numpy as np
from pymanopt.optimizers import TrustRegions
from pymanopt.optimizers.optimizer import Optimizer

from .._checks import positive_count
from .._pymanopt import options, set_options
from ..correctors.adapter import Adapter
from ..correctors.base import Corrector
from ..correctors.descent import Descent
from ..correctors.tolerance import Tolerance
from ..hessian import Metric
from ..problem.family import Family
from ..problem.homotopy import Homotopy
from ..problem.parallel import map_runs
from .adaptive import AdaptiveSteps
from .base import PathSolver, given
from .control import Controller, FixedSteps
from .driver import Loop
from .loop import Follower
from .predictors import make_predictor
from .result import ContinuationResult
from .run import Run, Start
from .state import PathState, landings


class ContinuationSolver(PathSolver):
    """Follow the minimiser of f(x, λ) as λ moves: predict, then correct.

    Parameters
    ----------
    predictor : str or callable, default "polynomial"
        ``"classical"`` (order 1), ``"tangential"`` (order 2), ``"secant"`` (order
        2, no linear solve), ``"hermite"`` (order 4), ``"polynomial"`` (chooses its
        order, and solves for a tangent only after a poor prediction), or a callable
        ``(state, lam) -> point``.
    corrector : pymanopt.optimizers.optimizer.Optimizer, optional
        By default the method of ``TrustRegions``, measured in the Hessian's metric;
        keywords for ``run`` select that optimizer itself. The solver's tolerance and
        remaining time govern a copy of the one given. With `RiemannianNewton`, a path
        that starts on a saddle follows that saddle.
    steps : int, "stops" or controller, optional
        A number of equal steps, `AsymptoticSteps`, an object with their ``propose``
        and ``review`` methods, or by default `AdaptiveSteps`. ``"stops"`` goes from
        one of the run's stops to the next, and looks for no knots or jumps between.
    escape_saddles : bool, default True
        Examine the curvature along the way and at the end, and descend from a point
        that is critical but no minimum.
    keep_every : int, default 1
        Store only every so-many steps in the path. The ends, stops, events and both
        sides of a jump are always stored.
    warn : bool, default True
        Whether a failed run emits a `ConvergenceWarning`.
    **optimizer_options
        The options of pymanopt's ``Optimizer``, for the run as a whole.
        ``max_iterations`` (default 100,000) counts accepted steps, and on a plain
        problem also raises the corrector's own limit. ``max_cost_evaluations`` is
        unlimited by default. ``min_step_size`` is in λ. A ``min_gradient_norm`` that
        is given is absolute; by default a point has converged when its distance from
        the minimiser is small beside its size and travel, or rounding allows no better.
        ``verbosity`` 1 prints a summary and shows a bar on long runs, 2 (the
        default) adds a row per step, and 3 the corrector's output.

    Examples
    --------
    >>> import numpy as np
    >>> from pymanopt.manifolds import Sphere
    >>> from pymanopt_continuation import ParametricProblem
    >>> problem = ParametricProblem(Sphere(2), lambda x, lam: -lam * x[0] - x[1])
    >>> result = ContinuationSolver(verbosity=0).run(problem, initial_point=[0, 1])
    >>> result.point.round(4)
    array([0.7071, 0.7071])
    """

    def __init__(
        self,
        *,
        predictor: Any = "polynomial",
        corrector: Optimizer | None = None,
        steps: Any = None,
        escape_saddles: bool = True,
        keep_every: int = 1,
        warn: bool = True,
        **optimizer_options: Any,
    ) -> None:
        super().__init__(keep_every, warn, optimizer_options, max_iterations=100_000)
        make_predictor(predictor)
        self._corrector_is_default = corrector is None
        if corrector is None:
            corrector = TrustRegions()
        if not isinstance(corrector, Optimizer) or isinstance(corrector, PathSolver):
            raise TypeError(
                f"corrector must be an instance of a pymanopt optimizer for one λ, not "
                f"{corrector!r}. Pass, for example, pymanopt.optimizers.TrustRegions()."
            )
        self._predictor, self._corrector = predictor, corrector
        self._controller = _controller(steps)
        self._escape_saddles = escape_saddles

    def _parameters(self) -> dict[str, Any]:
        return {
            "predictor": str(self._predictor),
            "corrector": str(self._corrector),
            "steps": str(self._controller or "default"),
        }

    def _loop(
        self, start: Start, resume: ContinuationResult | None, **keywords: Any
    ) -> Loop:
        family = start.family
        first, end = family.interval
        if resume is not None:
            origin = resume.path[0]
            backwards = (end - first) * (resume.parameter - origin.parameter) < 0
            if backwards or origin.arclength is not None:
                raise ValueError(
                    "resume comes from a run in the other direction, or from another "
                    "kind of solver. Start a new run with initial_point=result.point "
                    "and initial_parameter=result.parameter."
                )
        controller = family.controller_for(self._controller)
        if controller is None and family.least_steps:
            longest = abs(end - first) / family.least_steps
            controller = AdaptiveSteps(detect_jumps=False, max_step=longest)
        controller = controller or AdaptiveSteps()
        chosen = self._controller
        count = chosen.count + 1 if isinstance(chosen, FixedSteps) else 0
        run = Run(start)
        state = PathState(
            run,
            make_predictor(self._predictor),
            self._corrector_for(family, keywords),
            landings(run, np.linspace(first, end, count)),
            self._escape_saddles and not family.judges_itself,
            Metric(run.geometry),
            Tolerance(origin=start.point).with_limit(start.min_gradient_norm),
        )
        return Follower(state, controller)

    def _corrector_for(self, family: Family, keywords: dict[str, Any]) -> Corrector:
        """Return the corrector for one run, with the keywords of its ``run``."""
        settings = options(self)
        optimizer = copy.copy(self._corrector)
        if isinstance(family, Homotopy) and (limit := given(settings.max_iterations)):
            own = options(optimizer).max_iterations
            set_options(optimizer, max_iterations=own and max(own, limit))
        try:
            inspect.signature(optimizer.run).bind(None, **keywords)
        except TypeError as error:
            raise TypeError(
                f"run {error}, which its corrector, {optimizer}, does not take either. "
                "Check the spelling; options such as max_time go to the constructor."
            ) from None
        is_verbose = settings.verbosity >= 3
        is_set = any(value is not None for value in keywords.values())
        chosen = None
        if is_set or not self._corrector_is_default:
            chosen = Adapter(optimizer, keywords, 2 if is_verbose else 0)
        default = Descent(options(optimizer).max_iterations, verbose=is_verbose)
        return family.corrector_for(chosen, self._escape_saddles) or default


def _controller(steps: Any) -> Controller | None:
    if steps is None or (isinstance(steps, Controller) and not isinstance(steps, type)):
        return steps
    if isinstance(steps, str) and steps == "stops":
        return AdaptiveSteps(detect_jumps=False)
    try:
        return FixedSteps(positive_count(steps, "steps"))
    except TypeError:
        raise TypeError(
            f"steps must be a number of steps or a controller, not {steps!r}. Pass an "
            "int, 'stops', AdaptiveSteps() or AsymptoticSteps(); values of λ go in "
            "run's stops."
        ) from None


def run_many(
    problems: Iterable[Any],
    *,
    solver: Optimizer | None = None,
    executor: Executor | None = None,
    **run_options: Any,
) -> list[Any]:
    """Follow many independent paths.

    Parameters
    ----------
    problems : iterable of ParametricProblem or pymanopt.Problem
        For processes or a cluster, the executor must be able to pickle them.
    solver : pymanopt.optimizers.optimizer.Optimizer, optional
        By default ``ContinuationSolver(verbosity=0)``.
    executor : concurrent.futures.Executor, optional
        Where to run; it is left open. By default one after the other, here.
    **run_options
        Passed to every ``solver.run``.

    Returns
    -------
    list
        In the order of `problems`: each run's result, or the exception it raised.
    """
    solver = solver or ContinuationSolver(verbosity=0)
    return map_runs(solver, problems, executor, run_options)
