"""The path of a run, as a sequence of steps and as a function of λ."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from .._checks import finite_number
from .._errors import ConvergenceWarning, printable, warn
from ..correctors.descent import Descent
from ..correctors.on_branch import OnBranch
from ..correctors.tolerance import Tolerance
from ..geometry import Geometry
from ..geometry.arrays import Point, copied
from ..geometry.cache import cached_property
from ..problem.family import Family
from ..problem.plain import runnable
from ..problem.work import Work
from .dense import between, parameter_spline
from .records import Course, Step, position
from .run import Run, Start, rounding_slack

# Two crossings of one λ that are closer than this in arclength are the same.
SAME_CROSSING = 1e-7

_COLUMNS = (
    "parameter",
    "cost",
    "gradient_norm",
    "step_size",
    "corrector_iterations",
    "hessian_products",
    "is_minimum",
    "morse_index",
    "lowest_eigenvalue",
    "arclength",
)


class Path(Sequence[Step]):
    """The steps of a run, the start first. Call it for the points between them.

    Paths come from solvers, as ``result.path``.
    """

    def __init__(
        self,
        steps: Iterable[Step],
        geometry: Geometry,
        family: Family | None,
        tolerance: Tolerance,
    ) -> None:
        self._steps = tuple(steps)
        self._geometry = geometry
        self._family = family
        self._tolerance = tolerance

    def __getitem__(self, index: Any) -> Any:
        return self._steps[index]

    def __len__(self) -> int:
        return len(self._steps)

    @property
    def parameters(self) -> np.ndarray:
        """The λ of each step."""
        return np.array([step.parameter for step in self._steps])

    @property
    def points(self) -> list[Any]:
        """The point of each step."""
        return [step.point for step in self._steps]

    def __call__(self, lam: Any, *, refine: Any = False) -> Any:
        """Interpolate the path, to fourth order and never across a jump or a knot.

        If the run passed over its knots, a λ between two steps is solved for instead.

        Parameters
        ----------
        lam : float or array_like
            One value of λ or several, within the range that the run covered.
        refine : bool or problem, default False
            If true, also correct each point to the run's tolerance. A pickle leaves
            the problem behind, so a path that came through one needs it here.

        Returns
        -------
        point or list of points
            Points of the manifold, in lists nested like `lam`.

        Raises
        ------
        ValueError
            If the path does not pass λ exactly once. See `crossings`.
        """
        if np.ndim(lam):
            return [self(value, refine=refine) for value in np.asarray(lam)]
        points = self.crossings(lam, refine=refine)
        if len(points) > 1:
            raise ValueError(
                f"lam = {lam:g} is ambiguous: the path passes it {len(points)} times. "
                "Use path.crossings(lam) for all of the points."
            )
        if not points:
            raise ValueError(
                f"lam = {lam:g} is outside the path, which covers "
                f"[{self.parameters.min():g}, {self.parameters.max():g}]. Ask for a "
                "value in that range, or run on a longer interval."
            )
        return points[0]

    def crossings(self, lam: float, *, refine: Any = False) -> list[Any]:
        """Return every point at which the path passes λ, in the path's order.

        Parameters
        ----------
        lam : float
            The value of λ.
        refine : bool or problem, default False
            As when calling the path.

        Returns
        -------
        list of points
            More than one only if the path goes round a fold.
        """
        lam, steps, points = finite_number(lam, "lam"), self._steps, []
        for at in self._positions_of(lam):
            index = int(np.searchsorted(self._sign * self._positions, self._sign * at))
            step = steps[index]
            point = step.point
            is_unseen = False
            if at != position(step):
                point = between(self._geometry, steps, index, at)[1]
                is_unseen = step._course is Course.UNSEEN
            if is_unseen:  # Come from the side that the run came from.
                step, point = steps[index - 1], steps[index - 1].point
            if is_unseen or not isinstance(refine, bool | np.bool_) or refine:
                point = self._refined(refine, step, lam, point)
            points.append(copied(point))
        return points

    def columns(self, **quantities: Callable[[Any, float], Any]) -> dict[str, Any]:
        """Return the path as columns, ready for ``pandas.DataFrame``.

        Parameters
        ----------
        **quantities : callable
            Further columns, each a function of the point and λ.

        Returns
        -------
        dict of str to numpy.ndarray
            One entry per step in each column. The columns are the scalar fields of
            `Step` that the run filled, ``events``, the indicators if there are any,
            and `quantities`.
        """
        steps = self._steps
        columns = {name: [getattr(s, name) for s in steps] for name in _COLUMNS}
        columns = {n: c for n, c in columns.items() if any(v is not None for v in c)}
        columns["events"] = [", ".join(e.kind for e in s.events) for s in steps]
        if any(step.indicators for step in steps):
            for name in ("distance", "contraction", "angle"):
                columns[name] = [getattr(s.indicators, name, np.nan) for s in steps]
        for name, function in quantities.items():
            columns[name] = [function(s.point, s.parameter) for s in steps]
        return {name: np.array(column) for name, column in columns.items()}

    @cached_property
    def _positions(self) -> np.ndarray:
        return np.array([position(step) for step in self._steps])

    @property
    def _sign(self) -> float:
        return 1.0 if self._positions[-1] >= self._positions[0] else -1.0

    def _positions_of(self, lam: float) -> list[float]:
        low, high = sorted(self._positions[[0, -1]])
        if self._steps[0].arclength is None:
            slack = rounding_slack(low, high)
            return [min(max(lam, low), high)] * bool(low - slack <= lam <= high + slack)
        found = [position(step) for step in self._steps if step.parameter == lam]
        if len(self) > 1:
            for root in parameter_spline(self._steps).solve(lam, extrapolate=False):
                if low < root < high and all(
                    abs(root - s) > SAME_CROSSING for s in found
                ):
                    found.append(float(root))
        return sorted(found)

    def _refined(self, refine: Any, near: Step, lam: float, point: Point) -> Point:
        family = self._family
        if not isinstance(refine, bool | np.bool_):
            family = runnable(refine)._family(self._steps[0].point)
        if family is None:
            raise ValueError(
                "refine=True needs the problem, as does a λ between the steps of a run "
                "that passed over its knots, but a pickled path leaves the problem "
                "behind. Pass refine=problem."
            )
        run = Run(Start(family, lam, point, frozenset(), Work(), None, None))
        on_minimum = near.arclength is None and near.is_minimum is not False
        with np.errstate(all="ignore"):
            correction = family.solve_beside(near, lam, point, run.work)
            if correction is None:
                corrector = Descent(is_cautious=True) if on_minimum else OnBranch()
                problem = run.at(lam, run.first_metric(lam, point))
                correction = run.correct(corrector, problem, point, self._tolerance)
        if correction.failure and not correction.converged:
            warn(
                f"The point at λ = {lam:g} could not be refined: "
                f"{correction.failure.status.value}. Run again with that λ among the "
                "stops.",
                ConvergenceWarning,
            )
        return correction.point

    def __reduce__(self) -> tuple[Any, ...]:
        # The user's functions may not pickle, and their data may be large.
        return type(self), (self._steps, self._geometry, None, self._tolerance)

    def __repr__(self) -> str:
        first, last = self._steps[0].parameter, self._steps[-1].parameter
        return printable(f"<Path of {len(self)} points from λ = {first:g} to {last:g}>")
