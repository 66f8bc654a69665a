"""Following a path: the loop, its parts, and what it returns."""

from .._status import Status
from .adaptive import AdaptiveSteps
from .arclength import ArclengthSolver
from .asymptotic import AsymptoticSteps
from .path import Path
from .records import Event, Step
from .result import ContinuationResult
from .solver import ContinuationSolver, run_many

__all__ = [
    "AdaptiveSteps",
    "ArclengthSolver",
    "AsymptoticSteps",
    "ContinuationResult",
    "ContinuationSolver",
    "Event",
    "Path",
    "Status",
    "Step",
    "run_many",
]
