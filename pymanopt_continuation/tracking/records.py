"""The immutable records of a run."""

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from ..geometry.arrays import Tangent, copied, is_frozen
from ..geometry.interpolation import Node


class Indicators(NamedTuple):
    """The paper's δ, κ and α at a trial step, and the limits set on the three."""

    distance: float
    contraction: float
    angle: float
    trial_step: float
    limits: tuple[float, float, float]


class Landmark(NamedTuple):
    """A regular point on the branch of an event, well away from it."""

    parameter: float
    point: Any


class Course(Enum):
    """What is known of the path between a step and the one before it."""

    SMOOTH = auto()
    # It is smooth as seen from the steps before. Those after it were never compared.
    PREDICTED = auto()
    # The step is of the finest length, and the active set changes within it.
    CORNER = auto()
    # It may have any number of knots and jumps, since none was looked for.
    UNSEEN = auto()


@dataclass(frozen=True, eq=False)
class Event:
    """Something that happened along a path.

    Attributes
    ----------
    kind : {"jump", "fold", "branch", "knot", "user"}
        A jump to another minimiser, a turn of the path in λ, a crossing with
        another branch, a change of the active kinks and constraints, or a zero of one
        of the user's event functions.
    parameter : float
        The λ at which it happened.
    point
        The point there; for a jump, the new minimiser.
    index : int or None
        For a user's event, the position of its function in ``events``.
    point_before : point or None
        For a jump, the minimiser that ceased to be one. A knot has one too if the
        solution leaps there, as that of a linear program does from vertex to vertex.
    """

    kind: str
    parameter: float
    point: Any = field(repr=False)
    index: int | None = None
    point_before: Any = field(default=None, repr=False)
    # At a branch point, (dx/ds, dλ/ds) of the branch that was being followed.
    _tangent: tuple[Tangent, float] | None = field(default=None, repr=False)
    _arclength: float | None = field(default=None, repr=False)
    _landmark: Landmark | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "point", copied(self.point, writeable=False))


@dataclass(frozen=True, eq=False)
class Step:
    """One accepted point of a path. Its arrays are read-only.

    Attributes
    ----------
    parameter : float
        λ.
    point
        The solution at λ.
    cost, gradient_norm : float
        Their values there.
    step_size : float
        The length of the step that led here, in λ or in arclength; 0 at the start.
    corrector_iterations, hessian_products : int
        The work since the previous step, rejected attempts included.
    gradient_norms : tuple of float
        The gradient norms of the accepted correction, from the prediction on.
    tangent : tangent vector or None
        dx/dλ, or dx/ds on an arclength path, if it was computed.
    continuous : bool
        False if the previous step lies on another branch.
    is_minimum : bool or None
        Whether the cost curves down in no direction, by more than the tolerance
        accounts for; None if that is undecided, or was not examined here.
    morse_index : int or None
        The number of negative eigenvalues of the Hessian; None if it was not examined
        here, or they could not be counted.
    events : tuple of Event
        The events since the previous step.
    indicators : named tuple or None
        From `AsymptoticSteps`: δ, κ and α as ``distance``, ``contraction`` and
        ``angle``, the ``trial_step`` they were measured at, and their ``limits``.
    lowest_eigenvalue, arclength, parameter_rate : float or None
        From `ArclengthSolver`: the Hessian's lowest eigenvalue, s, and dλ/ds. The
        eigenvalue is that in the manifold's own metric. If the Hessian is matrix-free
        and the unknowns differ widely in their units, it may be only an upper bound
        with the right sign.
    multipliers : list of ndarray or None
        For a `CompositeProblem` with an interval, an array for each term and then each
        constraint, as in `ContinuationResult`.
    """

    parameter: float
    point: Any = field(repr=False)
    cost: float
    gradient_norm: float
    step_size: float = field(default=0.0, repr=False)
    corrector_iterations: int = field(default=0, repr=False)
    hessian_products: int = field(default=0, repr=False)
    gradient_norms: tuple[float, ...] = field(default=(), repr=False)
    tangent: Any = field(default=None, repr=False)
    continuous: bool = field(default=True, repr=False)
    is_minimum: bool | None = field(default=None, repr=False)
    events: tuple[Event, ...] = field(default=(), repr=False)
    indicators: Indicators | None = field(default=None, repr=False)
    lowest_eigenvalue: float | None = field(default=None, repr=False)
    arclength: float | None = field(default=None, repr=False)
    parameter_rate: float | None = field(default=None, repr=False)
    # The iterations of the correction that `gradient_norms` belongs to.
    _accepted_iterations: int = field(default=0, repr=False)
    morse_index: int | None = field(default=None, repr=False)
    # On an arclength path, the number of null eigenvalues.
    _nullity: int = field(default=0, repr=False)
    multipliers: list[np.ndarray] | None = field(default=None, repr=False)
    # With multipliers: the result's fields that go with them, which entries of the
    # point a kink or a bound holds, and the unit of each part.
    _findings: dict[str, float] | None = field(default=None, repr=False)
    _held: np.ndarray | None = field(default=None, repr=False)
    _units: np.ndarray | None = field(default=None, repr=False)
    _course: Course = field(default=Course.SMOOTH, repr=False)

    def __post_init__(self) -> None:
        for name in ("point", "tangent", "multipliers"):
            value = getattr(self, name)
            if value is not None and not is_frozen(value):
                object.__setattr__(self, name, copied(value, writeable=False))


def is_smooth(step: Step) -> bool:
    """Tell whether a polynomial may join a step to the one before it."""
    return step.continuous and step._course in (Course.SMOOTH, Course.PREDICTED)


def position(step: Step) -> float:
    """Return the coordinate that orders the steps of a path: s, or else λ."""
    return step.parameter if step.arclength is None else step.arclength


def event_position(event: Event) -> float:
    """Return where on its path an event lies, in the coordinate of `position`."""
    return event.parameter if event._arclength is None else event._arclength


def node(step: Step) -> Node:
    """Return a step as data for interpolation."""
    return Node(position(step), step.point, step.tangent)
