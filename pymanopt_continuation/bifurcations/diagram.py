"""Every branch that is connected to a start, in one call."""

import pickle
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from .._checks import positive_count
from .._errors import ConvergenceWarning, printable, warn
from .._pymanopt import options
from ..problem import ParametricProblem
from ..problem.parallel import check_executor
from ..problem.work import Work
from ..tracking import ArclengthSolver, ContinuationResult, Event, Step
from ..tracking.arclength.curve import Rejected
from ..tracking.base import inside
from ..tracking.run import RESOLUTION, Run, Start
from .arguments import check_problem, checked_solver
from .branch import Branch
from .node import SAME_PLACE
from .progress import Tally, counted
from .search import Search
from .walk import Walk

# The message names this many of the things that a search had to leave.
SHOWN_OMISSIONS = 3

# Corrected points this close in arclength are one solution.
SAME_SOLUTION = 1e-7

NOT_LOOKED_FOR = "Branches that are not connected to the start were not looked for."


class BifurcationDiagram:
    """The branches of critical points that are connected to a start.

    Diagrams come from `bifurcation_diagram`.

    Attributes
    ----------
    branches : tuple of ContinuationResult
        Each runs one way from the start or from a branch point, so a pitchfork adds
        two. It goes on through the branch points that it meets, up to an end of the
        interval or to what the diagram has otherwise.
    events : tuple of Event
        Each fold and branch point once, in the order in which they were found.
    success : bool
        False if a branch failed, or something cut the search short.
    stopping_criterion : str
        What was found, and what was not.
    """

    def __init__(
        self,
        problem: ParametricProblem,
        branches: Sequence[Branch],
        nodes: Sequence[Step],
        omissions: Sequence[str],
    ) -> None:
        self._problem: ParametricProblem | None = problem
        self._branches, self._nodes = tuple(branches), tuple(nodes)
        self.branches: tuple[ContinuationResult, ...] = tuple(
            branch.result for branch in branches
        )
        self.events: tuple[Event, ...] = tuple(step.events[0] for step in nodes)
        self.success = not omissions
        self.stopping_criterion = self._message(omissions)

    def _message(self, omissions: Sequence[str]) -> str:
        branches = counted(len(self.branches), "branch", "branches")
        found = f"Found {branches} and {counted(len(self.events), 'event', 'events')}"
        sentences = [f"{found}, but the diagram is incomplete" if omissions else found]
        sentences += omissions[:SHOWN_OMISSIONS]
        if len(omissions) > SHOWN_OMISSIONS:
            sentences.append(f"{len(omissions)} things went wrong in all")
        return printable(". ".join([*sentences, NOT_LOOKED_FOR]))

    def solutions(self, lam: float) -> list[Step]:
        """Return the distinct critical points at λ, in the order of their branches.

        Parameters
        ----------
        lam : float
            A value in the problem's interval.

        Returns
        -------
        list of Step
            Each is corrected, and has its ``morse_index``. With a continuous symmetry
            there is one for each orbit. Within 5e-8 of the interval from an event,
            that comes first and counts once, and its vanishing eigenvalues do not count
            as negative.

        Warns
        -----
        ConvergenceWarning
            If a point cannot be corrected. It is then left out.
        """
        if self._problem is None:
            raise ValueError(
                "solutions needs the problem, which could not be pickled with this "
                "diagram. Define its functions at the top level of a module, or use "
                "branch.path.crossings(lam, refine=problem)."
            )
        if not self._branches:
            return []
        run = _run_from(self._problem, self.branches[0].path[0])
        lam = inside(run.family.interval, lam, "lam")
        singular = [
            step
            for step in self._nodes
            if abs(step.parameter - lam) <= RESOLUTION * run.span
        ]
        found = list(singular)
        for branch in self._branches:
            curve = branch.lengths.curve(run)
            for step in _steps_at(branch, run, lam):
                if all(
                    curve.distance(other, step.point, lam)
                    > (SAME_PLACE if other in singular else SAME_SOLUTION)
                    for other in found
                ):
                    found.append(step)
        return found

    def columns(self, **quantities: Callable[[Any, float], Any]) -> dict[str, Any]:
        """Return the steps of all branches as columns, ready for ``pandas.DataFrame``.

        Parameters
        ----------
        **quantities : callable
            Further columns, each a function of the point and λ.

        Returns
        -------
        dict of str to numpy.ndarray
            ``branch``, which is the index in `branches`, and those of `Path.columns`.
        """
        tables = [result.path.columns(**quantities) for result in self.branches]
        counts = [len(result.path) for result in self.branches]
        columns = {"branch": np.repeat(np.arange(len(counts)), counts)}
        for name in dict.fromkeys(name for table in tables for name in table):
            parts = [
                table.get(name, [None] * count)
                for table, count in zip(tables, counts, strict=True)
            ]
            columns[name] = np.concatenate(parts)
        return columns

    def __getstate__(self) -> dict[str, Any]:
        try:
            pickle.dumps(self._problem)
        except (pickle.PicklingError, AttributeError, TypeError):
            return vars(self) | {"_problem": None}
        return vars(self)

    def __repr__(self) -> str:
        return f"<BifurcationDiagram: {self.stopping_criterion}>"


def _run_from(problem: ParametricProblem, start: Step) -> Run:
    """Return a run with no limits, for the work between the walks."""
    family = problem._family(start.point)
    return Run(
        Start(family, start.parameter, start.point, frozenset(), Work(), None, None)
    )


def _steps_at(branch: Branch, run: Run, lam: float) -> list[Step]:
    """Return the regular points of a branch at λ."""
    steps = []
    for crossing in sorted(branch.crossings(lam, run.span)):
        knot = branch.knots[crossing.knot]
        if knot.parameter == lam:
            steps.append(knot)
            continue
        try:
            with np.errstate(all="ignore"):
                found = branch.corrected(branch.lengths.curve(run), crossing, lam)
        except Rejected:
            warn(
                f"A point at λ = {lam:.10g} could not be corrected, and is left out. "
                "Ask for a λ further from the events, or lower the solver's max_step.",
                ConvergenceWarning,
            )
        else:
            steps.append(found)
    return steps


def bifurcation_diagram(
    problem: ParametricProblem,
    *,
    initial_point: Any = None,
    initial_parameter: float | None = None,
    max_branches: int = 256,
    solver: ArclengthSolver | None = None,
    executor: Executor | None = None,
) -> BifurcationDiagram:
    """Follow every branch of critical points that is connected to a start.

    The search stays within the problem's interval, and goes on through folds, secondary
    and multiple branch points and closed loops. It walks no branch twice. With a
    continuous symmetry, it keeps one branch of each family. Branches that are not
    connected to the start within the interval are not looked for.

    Parameters
    ----------
    problem : ParametricProblem
        The cost, and the interval of λ.
    initial_point : optional
        Overrides the problem's, as in `ArclengthSolver.run`.
    initial_parameter : float, optional
        The λ of the initial point, if not the first of the interval. The search then
        sets out both ways.
    max_branches : int, default 256
        The search stops at this number.
    solver : ArclengthSolver, optional
        Its ``max_step`` and its limits hold for each branch, and every step is kept.
        Its ``verbosity`` and ``warn`` hold for the whole diagram. The default has
        ``verbosity=1``.
    executor : concurrent.futures.Executor, optional
        Walks the branches in parallel, with the same result. Processes need a problem
        that pickles.

    Returns
    -------
    BifurcationDiagram

    Warns
    -----
    ConvergenceWarning
        Once, if a branch fails or runs to infinity, a limit is reached, or the search
        is interrupted. The diagram then has ``success=False``, and all that was found.

    Examples
    --------
    A bead on a hoop leaves the bottom when the hoop turns fast enough.

    >>> from pymanopt.manifolds import Sphere
    >>> from pymanopt_continuation import ArclengthSolver, ParametricProblem
    >>> def energy(x, lam):
    ...     return -x[0] - lam * x[1] ** 2 / 2
    >>> hoop = ParametricProblem(Sphere(2), energy, interval=(0, 2))
    >>> quiet = ArclengthSolver(verbosity=0)
    >>> diagram = bifurcation_diagram(hoop, initial_point=[1, 0], solver=quiet)
    >>> [(event.kind, round(event.parameter, 8)) for event in diagram.events]
    [('branch', 1.0)]
    >>> [step.morse_index for step in diagram.solutions(1.5)]
    [1, 0, 0]
    """
    check_problem(problem, "problem")
    solver = checked_solver(solver)
    max_branches = positive_count(max_branches, "max_branches")
    check_executor(executor)
    tally = Tally(options(solver).verbosity)
    try:
        first = Walk(solver, problem, initial_parameter, initial_point)(
            lambda step: tally.show(f"The first branch is at λ = {step.parameter:.6g}")
        )
        run = _run_from(problem, first.result.path[0])
        search = Search(solver, problem, run, max_branches, executor, tally)
        with np.errstate(all="ignore"):
            search.explore(first)
    finally:
        tally.close()
    nodes = [node.best_step() for node in search.nodes if not node.is_copy]
    diagram = BifurcationDiagram(problem, search.branches, nodes, search.omissions)
    tally.note(diagram.stopping_criterion, level=1)
    if solver._warn and not diagram.success:
        warn(diagram.stopping_criterion, ConvergenceWarning)
    return diagram
