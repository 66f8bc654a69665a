"""A fold or a branch point, followed in a second parameter."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._checks import accepts, checked_interval
from .._errors import ConvergenceWarning, printable, warn
from .._pymanopt import options
from .._status import Halt, Status
from ..geometry.arrays import copied
from ..geometry.points import as_point
from ..problem import ParametricProblem
from ..problem.work import Work
from ..tracking import ArclengthSolver, Event
from ..tracking.arclength.curve import Rejected
from ..tracking.base import inside
from ..tracking.run import Run, Start
from .arguments import check_problem, checked_solver
from .origin import first_vertex
from .plane import LAMBDA, MU, Plane
from .progress import Tally, counted
from .singular import System, Vertex
from .tracing import Mark, Tracer
from .walk import INTERRUPTED

# The ends of a curve that leave nothing more to find.
COMPLETE = (Status.CONVERGED, Status.CLOSED_LOOP)

# What may help a curve that has failed, whatever the cause.
REMEDY = "Run ArclengthSolver at a μ nearby, to see what becomes of the point"


class Half(NamedTuple):
    """The vertices on one side of the first, and why they end."""

    marks: list[Mark]
    ending: Halt


class BifurcationCurve:
    """The folds or branch points that one event becomes as μ moves.

    Curves come from `bifurcation_curve`.

    Attributes
    ----------
    kind : {"fold", "branch"}
        What its points are.
    parameters, second_parameters : numpy.ndarray
        λ and μ, in order along the curve. A closed curve ends on its first point.
    points : list of points
        The singular point at each.
    cusps : list of tuple of float
        (λ, μ) at each cusp, in that order. They are among the points too.
    success : bool
        Whether the curve closes, or leaves the intervals at both its ends.
    stopping_criterion : str
        Where and why it ends.
    hessian_products : int
        The work that it took.
    """

    def __init__(
        self, kind: str, marks: Sequence[Mark], halves: Sequence[Half], products: int
    ) -> None:
        self.kind, self.hessian_products = kind, products
        places = np.array([mark.vertex.parameters for mark in marks])
        self.parameters, self.second_parameters = places[:, LAMBDA], places[:, MU]
        self.points: list[Any] = [copied(mark.vertex.point) for mark in marks]
        self._is_cusp = np.array([mark.is_cusp for mark in marks])
        self.cusps = [(lam, mu) for lam, mu in places[self._is_cusp].tolist()]
        self.success = all(half.ending.status in COMPLETE for half in halves)
        ends = [
            _reason(half.ending, places[k])
            for k, half in zip((-1, 0), halves, strict=False)
        ]
        points = counted(len(marks), "point", "points")
        found = f"Found {points} and {counted(len(self.cusps), 'cusp', 'cusps')}."
        self.stopping_criterion = printable(" ".join([found, *ends[::-1]]))

    def columns(
        self, **quantities: Callable[[Any, float, float], Any]
    ) -> dict[str, Any]:
        """Return the curve as columns, ready for ``pandas.DataFrame``.

        Parameters
        ----------
        **quantities : callable
            Further columns, each a function of the point, λ and μ.

        Returns
        -------
        dict of str to numpy.ndarray
            ``parameter``, ``second_parameter``, ``is_cusp`` and `quantities`.
        """
        columns = {
            "parameter": self.parameters.copy(),
            "second_parameter": self.second_parameters.copy(),
            "is_cusp": self._is_cusp.copy(),
        }
        for name, function in quantities.items():
            if not (callable(function) and accepts(function, 3)):
                raise TypeError(
                    f"{name} must be a function of the point, λ and μ, not "
                    f"{function!r}. Define it as {name}(x, lam, mu)."
                )
            rows = self.points, self.parameters, self.second_parameters
            columns[name] = np.array(list(map(function, *rows)))
        return columns

    def __repr__(self) -> str:
        return f"<BifurcationCurve of {self.kind} points: {self.stopping_criterion}>"


def _reason(ending: Halt, place: np.ndarray) -> str:
    """Say why a curve ends at a place."""
    where = f"The curve ends at λ = {place[LAMBDA]:.8g}, μ = {place[MU]:.8g}"
    if ending.status in (
        *COMPLETE,
        Status.STOPPED_BY_EVENT,
        Status.STOPPED_BY_CALLBACK,
    ):
        return f"{where}, where {ending.detail}."
    if ending.status is Status.UNBOUNDED:
        return f"{where}: {ending.detail}. {ending.remedy}."
    detail = f" ({ending.detail})" if ending.detail else ""
    remedy = ending.remedy if ending.has_own_remedy else REMEDY
    return f"{where}: {ending.status.value}{detail}. {remedy}."


def bifurcation_curve(
    make_problem: Callable[[float], ParametricProblem],
    event: Event,
    *,
    start: float,
    interval: tuple[float, float],
    stops: Iterable[float] = (),
    solver: ArclengthSolver | None = None,
) -> BifurcationCurve:
    """Follow a fold or a branch point as a second parameter μ moves.

    The curve runs both ways from the event, until it leaves μ's interval or λ's, or
    closes. Folds are followed round their cusps. A branch point is followed if it
    lasts, as a symmetry makes a pitchfork do. If μ breaks it at once, it lies on a
    curve of folds, and that is followed.

    Parameters
    ----------
    make_problem : callable
        ``make_problem(mu)`` returns a new `ParametricProblem` in λ, always on the same
        manifold. It is called about ten times a point, so do any slow setting up
        outside it.
    event : Event
        A fold, branch point or jump from either solver's run on
        ``make_problem(start)``.
    start : float
        The μ of the event.
    interval : tuple of float
        The range of μ. The points are ordered so that, at the event, μ moves from the
        first end towards the last.
    stops : iterable of float, optional
        Values of μ to land on exactly, each time the curve passes them.
    solver : ArclengthSolver, optional
        Gives ``max_step``, ``max_iterations`` for each direction, ``max_time``,
        ``max_cost_evaluations``, ``verbosity`` and ``warn``. The default has
        ``verbosity=1``.

    Returns
    -------
    BifurcationCurve

    Warns
    -----
    ConvergenceWarning
        Once, if the curve ends inside the intervals: where the point changes its kind,
        at a failure or a limit, or on an interrupt. It then has ``success=False``, and
        the points so far.

    Examples
    --------
    The folds of x⁴/4 − μx²/2 − λx lie on 27λ² = 4μ³.

    >>> from pymanopt.manifolds import Euclidean
    >>> from pymanopt_continuation import ArclengthSolver, ParametricProblem
    >>> def wells(mu):
    ...     def cost(x, lam):
    ...         return x**4 / 4 - mu * x**2 / 2 - lam * x
    ...     return ParametricProblem(Euclidean(1), cost, interval=(-3, 3))
    >>> quiet = ArclengthSolver(verbosity=0)
    >>> fold = quiet.run(wells(1.0), initial_point=[-1.7]).events[0]
    >>> curve = bifurcation_curve(wells, fold, start=1, interval=(-1, 3), solver=quiet)
    >>> curve.parameters[[0, -1]].round(6).tolist(), len(curve.cusps)
    ([-2.0, 2.0], 1)
    """
    solver, interval = checked_solver(solver), checked_interval(interval)
    start = inside(interval, start, "start")
    stops = [
        inside(interval, stop, "stops")
        for stop in (stops if np.iterable(stops) else [stops])
    ]
    _check_event(event)
    settings = options(solver)
    work = Work(settings.max_time, settings.max_cost_evaluations)
    plane = _plane(make_problem, event, start, interval, work)
    tally = Tally(settings.verbosity)
    halves: list[Half] = []
    try:
        with np.errstate(all="ignore"):
            system, origin = _first_vertex(plane, event, start)
            for way in (1, -1):
                vertex = origin._replace(tangent=origin.tangent.scaled(way))
                tracer = Tracer(system, vertex, stops, solver._max_step)
                halves.append(_half(tracer, settings.max_iterations, tally))
                # A loop has no other half, and an interrupt ends both.
                ending = halves[-1].ending.status
                if ending in (Status.CLOSED_LOOP, Status.STOPPED_BY_CALLBACK):
                    break
    finally:
        tally.close()

    first = Mark(origin, is_cusp=not origin.tangent.shares.any())
    behind = halves[1].marks[::-1] if len(halves) > 1 else []
    curve = BifurcationCurve(
        "fold" if system.is_fold else "branch",
        [*behind, first, *halves[0].marks],
        halves,
        work.hessian_products,
    )
    tally.note(curve.stopping_criterion, level=1)
    if solver._warn and not curve.success:
        warn(curve.stopping_criterion, ConvergenceWarning)
    return curve


def _first_vertex(plane: Plane, event: Event, mu: float) -> tuple[System, Vertex]:
    """Find the first vertex whatever the budget, since a curve has to have one."""
    work = plane.run.work
    limits = work.max_time, work.max_cost_evaluations
    work.max_time = work.max_cost_evaluations = np.inf
    try:
        return first_vertex(plane, event, mu)
    except (Halt, Rejected) as error:
        halt = error.halt if isinstance(error, Rejected) else error
        raise ValueError(
            f"event could not be examined on make_problem({mu:g}): "
            f"{halt.status.value}. Pass an event of a run on that problem, and its μ "
            "as start."
        ) from None
    finally:
        work.max_time, work.max_cost_evaluations = limits


def _half(tracer: Tracer, max_steps: float, tally: Tally) -> Half:
    """Collect a tracer's vertices, whatever ends them."""
    marks = []
    try:
        for mark in tracer.marks(max_steps):
            marks.append(mark)
            lam, mu = mark.vertex.parameters
            tally.show(f"The curve is at λ = {lam:.6g}, μ = {mu:.6g}")
            tally.note(f"{lam:16.9g}{mu:16.9g}{'  cusp' * mark.is_cusp}")
    except Halt as halt:
        return Half(marks, halt)
    except KeyboardInterrupt:
        return Half(marks, Halt(Status.STOPPED_BY_CALLBACK, INTERRUPTED))
    except Exception as error:
        return Half(marks, Halt(Status.CORRECTOR_FAILED, f"{error!r} was raised"))
    return Half(marks, Halt(Status.MAX_ITERATIONS, remedy="Raise it"))


def _plane(
    make_problem: Any,
    event: Event,
    start: float,
    interval: tuple[float, float],
    work: Work,
) -> Plane:
    """Check the user's problems, and set up the run that they share."""
    if not (callable(make_problem) and accepts(make_problem, 1)):
        raise TypeError(
            f"make_problem must be a function of μ, not {make_problem!r}. Define it as "
            "make_problem(mu), returning a ParametricProblem."
        )
    farther = max(interval, key=lambda end: abs(end - start))
    first, other = make_problem(start), make_problem((start + farther) / 2)
    for problem in (first, other):
        check_problem(problem, "the result of make_problem")
    if other is first or str(other.manifold) != str(first.manifold):
        raise ValueError(
            "make_problem must return a new problem for each μ, on the same manifold. "
            "Build the ParametricProblem inside it, and let μ enter only the cost and "
            "its derivatives."
        )
    low, high = sorted(first.interval)
    if not low <= event.parameter <= high:
        raise ValueError(
            f"event lies at λ = {event.parameter:g}, outside the interval "
            f"{first.interval} of make_problem({start:g}). Pass an event of a run on "
            "that problem."
        )
    point = as_point(first._geometry, event.point, "event.point")
    family = first._family(point)
    run = Run(Start(family, event.parameter, point, frozenset(), work, None, None))
    return Plane(make_problem, interval, run)


def _check_event(event: Any) -> None:
    if not isinstance(event, Event) or event.kind == "user":
        raise ValueError(
            f"event must be a fold, a branch point or a jump, not {event!r}. Pass one "
            "of result.events."
        )
