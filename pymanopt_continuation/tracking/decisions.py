"""What a controller decides before and after a trial.

The public protocol has ``propose`` return a number and ``review`` a pair, and a user's
controller may wrap one of ours and change those. So ours hand their whole decision to
the loop through a `Relay`, and return its public part.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..geometry.arrays import Tangent
from .records import Course, Event, Indicators
from .stability import Sample

# A tangent's relative residual is at most this, which is well below a prediction's own
# error on a long step.
LINEAR_TOLERANCE = 1e-3


class Plan(NamedTuple):
    """The next step, and how it is to be taken.

    Attributes
    ----------
    size : float
        Its length, before it is cut at a stop.
    reach : float
        How far its correction may lead before it is given up.
    max_distance : float
        The error that its point may have, in the manifold's own metric.
    linear_tolerance : float
        The relative residual that a tangent may have.
    detects_jumps : bool
        Whether a correction that leaves its basin breaks the path.
    indicators : Indicators or None
        What the step is to record.
    """

    size: float = 0.0
    reach: float = math.inf
    max_distance: float = math.inf
    linear_tolerance: float = LINEAR_TOLERANCE
    detects_jumps: bool = True
    indicators: Indicators | None = None


class Passage(NamedTuple):
    """How the path gets from the latest step to a trial, and what happens there."""

    is_continuous: bool = True
    event: Event | None = None
    course: Course = Course.SMOOTH


UNEVENTFUL = Passage()


class Verdict(NamedTuple):
    """Whether a trial is accepted, and what the controller found on the way.

    Attributes
    ----------
    accepted, size : bool, float
        The decision, and the length of the next step; 0 to give up.
    memory
        What the controller wants back as ``state.memory``.
    settles_tangent, tangent : bool, tangent vector or None
        Whether the controller has settled which tangent the step stores, and that one.
    samples : tuple of Sample
        Eigenvalues from inside the step.
    passage : Passage or None
        Given by a controller that looks for events itself, in the loop's place.
    """

    accepted: bool
    size: float
    memory: Any = None
    settles_tangent: bool = False
    tangent: Tangent | None = None
    samples: tuple[Sample, ...] = ()
    passage: Passage | None = None


@dataclass
class Relay:
    """Carries one decision from a controller to the loop, past any wrapper."""

    plan: Plan | None = None
    verdict: Verdict | None = None

    def propose(self, plan: Plan) -> float:
        """Hand a plan over; return what ``propose`` should."""
        self.plan = plan
        return plan.size

    def review(self, verdict: Verdict) -> tuple[bool, float]:
        """Hand a verdict over; return what ``review`` should."""
        self.verdict = verdict
        return verdict.accepted, verdict.size
