"""The pseudo-arclength solver."""

from functools import partial
from typing import Any

from ..._checks import positive
from ...problem.homotopy import Homotopy
from ..base import PathSolver
from ..driver import Loop
from ..records import Event
from ..result import ContinuationResult
from ..run import Run, Start
from .fork import fork
from .loop import CurveFollower
from .start import first_point


class ArclengthSolver(PathSolver):
    """Follow a curve of critical points by its arclength, round its folds.

    Each step records the Hessian's lowest eigenvalue and Morse index,
    and ``"fold"`` and ``"branch"`` events are located to 1e-8 in λ. The run
    ends on leaving the interval, at either end, on closing a loop, or with its
    budget.

    A start near a critical point of any kind is corrected to it, and any other start
    descends to a minimum. The path sets out towards the interval's last end, and
    lands on a stop each time it passes one.

    Parameters
    ----------
    max_step : float, default 0.2
        The longest step: the point moves by at most this share of its size, and λ
        by half this share of the interval. Two events within one step can cancel,
        so lower it to resolve close ones.
    keep_every, warn
        As for `ContinuationSolver`.
    **optimizer_options
        As for `ContinuationSolver`, but ``max_iterations`` is 1000 by default.

    Examples
    --------
    >>> from pymanopt.manifolds import Euclidean
    >>> from pymanopt_continuation import ParametricProblem
    >>> def cost(x, lam):
    ...     return x**4 / 4 - 3 * x**2 / 2 - lam * x
    >>> problem = ParametricProblem(Euclidean(1), cost, interval=(-3, 3))
    >>> result = ArclengthSolver(verbosity=0).run(problem, initial_point=[-2.1])
    >>> [(event.kind, round(event.parameter, 8)) for event in result.events]
    [('fold', 2.0), ('fold', -2.0)]
    """

    def __init__(
        self,
        *,
        max_step: float = 0.2,
        keep_every: int = 1,
        warn: bool = True,
        **optimizer_options: Any,
    ) -> None:
        super().__init__(keep_every, warn, optimizer_options, max_iterations=1000)
        self._max_step = min(positive(max_step, "max_step"), 1.0)

    def _parameters(self) -> dict[str, Any]:
        return {"max_step": self._max_step}

    def _loop(
        self, start: Start, resume: ContinuationResult | None, **keywords: Any
    ) -> Loop:
        if keywords:
            raise TypeError(
                f"run got the keywords {', '.join(keywords)}, but ArclengthSolver has "
                "no corrector to pass them to. Leave them out."
            )
        if start.family.has_knots:
            raise TypeError(
                "problem has terms or constraints, so its path has corners and kinks "
                "where ArclengthSolver needs a tangent and a smooth gradient. Use "
                "ContinuationSolver, which locates them as knots."
            )
        if isinstance(start.family, Homotopy) or start.family.controller:
            raise TypeError(
                "problem has no parameter for ArclengthSolver to vary. Pass a "
                "ParametricProblem, or use ContinuationSolver."
            )
        if resume is not None and resume.path[-1].arclength is None:
            raise ValueError(
                "resume holds no arclength path. Start a new run with "
                "initial_point=result.point and initial_parameter=result.parameter."
            )
        run, earlier = Run(start), () if resume is None else resume.path
        begin = partial(first_point, run, earlier)
        return CurveFollower(run, begin, self._max_step, earlier)

    def switch_branch(
        self,
        problem: Any,
        event: Event,
        *,
        side: int = 1,
        stops: Any = (),
        callback: Any = None,
        events: Any = (),
    ) -> ContinuationResult:
        """Follow the other branch through a simple branch point.

        Parameters
        ----------
        problem : ParametricProblem
            The problem that gave the event.
        event : Event
            A ``"branch"`` event from this solver.
        side : {1, -1}, default 1
            Which half of the new branch to take.
        stops, callback, events
            As for `run`.

        Returns
        -------
        ContinuationResult
            Its path starts at the branch point, which is its first event.

        Raises
        ------
        ValueError
            If several eigenvalues vanish there, so that no one branch crosses.
            `bifurcation_diagram` follows all the branches of such a point. The null
            directions of a symmetry do not count.
        """
        if not isinstance(event, Event) or event.kind != "branch":
            raise ValueError(
                f"event must be a branch point, not {event!r}. Pass one of "
                "result.events whose kind is 'branch'."
            )
        if side not in (1, -1):
            raise ValueError(f"side must be 1 or -1, not {side!r}. Pass one of them.")

        def loop(start: Start, _: None) -> Loop:
            run = Run(start)
            return CurveFollower(run, partial(fork, run, event, side), self._max_step)

        start = event.point, event.parameter
        return self._driver(
            problem, *start, stops, callback, events, None, {}, loop
        ).result()
