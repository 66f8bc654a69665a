"""A fold or branch point of a diagram, and the branches that leave it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import brentq

from ..tracking import Event, Step
from ..tracking.arclength.correction import examined
from ..tracking.arclength.kernel import Kernel
from ..tracking.arclength.singularities import SAME_EVENT
from ..tracking.records import Landmark, event_position, position
from ..tracking.run import RESOLUTION
from .branch import Branch
from .exits import Exit
from .shell import Shell
from .walk import Lengths

# Events are the same node if they are this close in λ, as a share of the interval. The
# solver takes closer ones for one event.
SAME_PARAMETER = 2e-5

# They must also be this close in arclength. The two sides of a pitchfork are twice as
# far apart over that change in λ.
SAME_PLACE = 2e-3

# A branch takes an exit if it crosses the shell this many times nearer to that than
# to any other. If in doubt the exit is walked, and then found to be known.
NEARER = 4

# The search for that crossing starts this far out, well inside the smallest shell.
FIRST_REACH = 1e-9

# The crossing is located to this share of its distance.
PRECISION = 1e-3


@dataclass(eq=False)
class Node:
    """An event, the step on it, and its exits.

    `is_copy` says that a symmetry maps it to an earlier node.
    """

    step: Step
    lengths: Lengths
    shell: Shell | None = None
    exits: list[Exit] = field(default_factory=list)
    # The branches through it, each with its own event there.
    visits: list[tuple[Branch, Event]] = field(default_factory=list)
    is_copy: bool = False

    @classmethod
    def at(cls, event: Event, kernel: Kernel) -> "Node":
        """Record an event. The eigenvalues that vanish there count as null."""
        problem, point, index = kernel.problem, kernel.point, kernel.morse_index
        lowest = 0.0
        if index:
            lowest = examined(kernel.curve, problem, point).lowest_eigenvalue()
        step = Step(
            event.parameter,
            point,
            problem.cost(point),
            problem.gradient_norm(point),
            gradient_norms=(problem.gradient_norm(point),),
            is_minimum=None if index == 0 else False,
            events=(event,),
            lowest_eigenvalue=lowest,
            morse_index=index,
        )
        return cls(step, Lengths.of(kernel.curve))

    @property
    def kind(self) -> str:
        """A fold that other branches cross is a branch point too."""
        event = self.step.events[0]
        if self.shell is None:
            return event.kind
        is_alone = len(self.exits) == 2 and not any(e.nullity for e in self.exits)
        return "fold" if is_alone and not _rate(event) else "branch"

    def best_step(self) -> Step:
        """Return the step with the event that was located best.

        A branch that crosses in λ locates it better than one that turns there. The cost
        differs between the two only to second order.
        """
        # The event that begins a branch was not located on it.
        located = [event for _, event in self.visits if event_position(event) > 0]
        event = max([self.step.events[0], *located], key=lambda e: abs(_rate(e)))
        if event.kind != self.kind:
            event = replace(event, kind=self.kind)
        return replace(
            self.step, parameter=event.parameter, point=event.point, events=(event,)
        )

    def has_plausible_exits(self) -> bool:
        """Check two facts: a branch has two exits, and a branch point two branches."""
        if self.shell is None or self.shell.inner_side:
            return True
        is_even = len(self.exits) % 2 == 0 or any(e.nullity for e in self.exits)
        return is_even and (len(self.exits) > 2 or self.step.events[0].kind == "fold")

    def is_told_from(self, branch: Branch, event: Event) -> bool:
        """Tell whether a branch has passed this node just before another event."""
        where = event_position(event)
        return any(
            visitor is branch
            and SAME_EVENT < abs(event_position(seen) - where) <= 2 * SAME_PLACE
            for visitor, seen in self.visits
        )

    def mark_exits(self, branch: Branch, event: Event) -> None:
        """Note that the exits are taken through which a branch passes the node."""
        if not self.exits:
            return
        for place in self._crossings(branch, event_position(event)):
            gaps = np.array([np.linalg.norm(place - e.place) for e in self.exits])
            # The shell's radius stands in for a second exit that is further away.
            second = np.sort([*gaps, 1.0, 1.0])[1]
            if NEARER * gaps.min() <= second:
                nearest = self.exits[int(np.argmin(gaps))]
                nearest.is_taken |= not nearest.nullity
            for family in self.exits:
                # Only a branch that keeps the family's null vectors can stand for it.
                if 0 < family.nullity <= branch.nullity and family.is_in_family(place):
                    family.is_taken = True

    def _crossings(self, branch: Branch, where: float) -> Iterator[np.ndarray]:
        """Yield the places at which a branch enters and leaves the shell."""

        def place(reach: float) -> np.ndarray:
            assert self.shell is not None
            return self.shell.place_of(*branch.at(where + reach))

        def excess(reach: float) -> float:
            return float(np.linalg.norm(place(reach))) - 1

        for room in (-where, branch.length - where):
            if abs(room) <= FIRST_REACH or excess(0.0) >= 0:
                continue
            # The branch may come back, so the search goes outwards.
            for reach in np.geomspace(np.copysign(FIRST_REACH, room), room, 20):
                if excess(reach) > 0:
                    yield place(brentq(excess, 0, reach, rtol=PRECISION))
                    break


def _rate(event: Event) -> float:
    """Return dλ/ds at an event. It is exactly zero where the branch turns."""
    assert event._tangent is not None
    return event._tangent[1]


def singular_ends(branch: Branch, span: float) -> Iterator[Event]:
    """Yield an event for each end of a branch that is itself a singular point.

    The solver reports those only where an eigenvalue crosses zero.
    """
    path = branch.result.path
    for steps in (path[:], path[::-1]) if len(path) > 1 else ():
        end = steps[0]
        # Of the next two steps, the further one is more regular, unless it is singular.
        regular = min(reversed(steps[1:3]), key=lambda step: step._nullity)
        if end._nullity > regular._nullity:
            rate = end.parameter_rate or 0.0
            yield Event(
                "branch",
                end.parameter,
                end.point,
                _tangent=(end.tangent, rate * (abs(rate) > RESOLUTION * span)),
                _arclength=position(end),
                _landmark=Landmark(regular.parameter, regular.point),
            )
