"""What a step controller is, and the simplest one."""

import math
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from .state import PathState, Trial


@runtime_checkable
class Controller(Protocol):
    """Chooses steps and judges them. It holds settings only; the state is passed."""

    def propose(self, state: PathState) -> float:
        """Return the length of the next step, which is then cut at a stop."""

    def review(self, state: PathState, trial: Trial) -> tuple[bool, float]:
        """Return whether to accept the trial, and the next length; 0 to give up."""


@dataclass(frozen=True)
class FixedSteps:
    """Equal steps. The loop lands on their grid as it does on stops."""

    count: int

    def propose(self, state: PathState) -> float:
        """Reach just past the next point of the grid."""
        return state.span / self.count * (1 + 1e-6) + 4 * math.ulp(
            state.current.parameter
        )

    def review(self, state: PathState, trial: Trial) -> tuple[bool, float]:
        """Accept what converged, and give up otherwise."""
        return trial.converged, trial.step_size if trial.converged else 0.0


def positive(value: Any, name: str) -> float:
    """Return `value` as a float, or say why it is no positive number."""
    if np.ndim(value) or np.asarray(value).dtype.kind not in "fiu":
        raise TypeError(f"{name} must be a number, not {value!r}. Pass a positive one.")
    if not value > 0:
        raise ValueError(
            f"{name} must be positive, not {value}. Pass a number above 0."
        )
    return float(value)


def positive_count(value: Any, name: str) -> int:
    """Return `value` as an int, or say why it is no positive integer."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, not {value!r}. Pass 1 or more.")
    return int(positive(value, name))
