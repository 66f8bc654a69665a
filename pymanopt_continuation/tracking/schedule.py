"""Where steps land: on stops, on the grid of fixed steps, and on the end."""

import bisect

import numpy as np

from .._status import Halt, Status
from .setting import Setting


class Schedule:
    """The values of λ that no step may pass over."""

    def __init__(self, setting: Setting, fixed_steps: int | None) -> None:
        self._setting = setting
        values = np.array([*setting.stops, setting.end])
        if fixed_steps:
            # A stop that is a point of the grid but for rounding takes its place.
            grid = np.linspace(setting.first, setting.end, fixed_steps + 1)
            taken = np.sort([*values, setting.start_parameter])
            slack = 1e-7 * setting.span / fixed_steps
            below, above = (np.searchsorted(taken, grid + s) for s in (-slack, slack))
            values = np.concatenate([values, grid[below == above]])
        # Times the direction, they grow along the run.
        self._landings = np.unique(setting.direction * values).tolist()

    def next_after(self, lam: float) -> float:
        """Return the first landing beyond `lam`."""
        direction = self._setting.direction
        index = bisect.bisect_right(self._landings, direction * lam)
        return direction * self._landings[index] + 0.0

    def step(self, lam: float, size: float) -> float:
        """Return the λ that a step of `size` leads to, cut at the next landing."""
        setting, ahead = self._setting, self.next_after(lam)
        if not size >= min(setting.min_step, abs(setting.end - lam) / 2):
            raise Halt(Status.STEP_TOO_SMALL)
        if size * (1 + 1e-9) >= abs(ahead - lam):
            return ahead
        return lam + setting.direction * size
