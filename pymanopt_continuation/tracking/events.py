"""Locating the zeros of the user's event functions."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import brentq

from .._checks import accepts, nonnegative
from ..geometry.arrays import Point
from .dense import between
from .records import Event, Step, event_position, position
from .run import Run

EventFunction = Callable[[Any, float], float]

# Signs are sampled this many times over the interval, however long the steps are.
# No step has more samples than that.
SAMPLES = 64

# A zero is located to this share of the gap between two samples.
PRECISION = 1e-11


def checked_events(events: Any) -> tuple[EventFunction, ...]:
    """Interpret the ``events`` argument: one function, or several."""
    events = tuple(events) if np.iterable(events) else (events,)
    for index, function in enumerate(events):
        if not callable(function) or not accepts(function, 2):
            raise TypeError(
                f"events[{index}] must be a function of the point and λ, not "
                f"{function!r}. Define it as g(x, lam), returning a number."
            )
        _terminal_count(function, index)
    return events


def _terminal_count(function: EventFunction, index: int) -> int:
    """Return after how many of a function's zeros the run ends; 0 for never."""
    terminal, name = getattr(function, "terminal", None), f"events[{index}].terminal"
    if terminal is None or isinstance(terminal, bool | np.bool_):
        return int(bool(terminal))
    if not nonnegative(terminal, name).is_integer():
        raise ValueError(f"{name} is {terminal}. Set it to True, or to a whole number.")
    return int(terminal)


def with_events(
    functions: Sequence[EventFunction],
    run: Run,
    counts: Counter[int],
    steps: Sequence[Step],
    settle: Callable[[Sequence[Step], float], Step],
) -> tuple[Step, bool]:
    """Add the user's events to the last step, and cut it at a terminal one.

    Returns the step, and whether it ends the run, and adds to the `counts` of each
    function's zeros. A change of sign across a jump is no zero.
    """
    step = steps[-1]
    if not functions or len(steps) < 2 or not step.continuous:
        return step, False
    start, end = position(steps[-2]), position(step)
    share = abs(end - start) / (run.span if step.arclength is None else 1)
    grid = np.linspace(start, end, math.ceil(SAMPLES * min(share, 1)) + 1).tolist()
    geometry = run.geometry
    rough = {at: between(geometry, steps, len(steps) - 1, at) for at in grid[1:-1]}
    exact = {start: steps[-2], end: step}

    def settled(at: float) -> Step:
        if at not in exact:
            exact[at] = settle(steps, at)
        return exact[at]

    zeros = [
        (zero, index)
        for index, function in enumerate(functions)
        for zero in _zeros(function, index, grid, rough, settled)
    ]
    zeros.sort(key=lambda pair: abs(position(pair[0]) - start))
    events, terminal = list(step.events), False
    for zero, index in zeros:
        if terminal and position(zero) != position(step):
            break
        events.append(
            Event("user", zero.parameter, zero.point, index, _arclength=zero.arclength)
        )
        counts[index] += 1
        if counts[index] == _terminal_count(functions[index], index):
            step, terminal = zero, True
    events.sort(key=lambda event: abs(event_position(event) - start))
    reached = abs(position(step) - start)
    events = [e for e in events if abs(event_position(e) - start) <= reached]
    return replace(step, events=tuple(events)), terminal


def _zeros(
    function: EventFunction,
    index: int,
    grid: list[float],
    rough: dict[float, tuple[float, Point]],
    settled: Callable[[float], Step],
) -> Iterator[Step]:
    """Yield a step at each zero, just past it so that a restart does not repeat it."""

    def value(lam: float, point: Point) -> float:
        result = np.asarray(function(point, lam))
        if result.size != 1 or result.dtype.kind not in "fiu" or np.isnan(result).any():
            raise ValueError(
                f"events[{index}] returned {result} at λ = {lam:g}. Return one real "
                "number that changes sign at the event."
            )
        return float(result.item())

    exact: dict[float, float] = {}

    def exactly(at: float) -> float:
        if at not in exact:
            exact[at] = value(settled(at).parameter, settled(at).point)
        return exact[at]

    signs = {
        at: np.sign(value(*rough[at]) if at in rough else exactly(at)) for at in grid
    }

    def brackets() -> list[tuple[float, float]]:
        pairs = itertools.pairwise(grid)
        return [(a, b) for a, b in pairs if signs[a] and signs[a] != signs[b]]

    # Correcting a sample can change its sign, and so move a bracket.
    while unsure := {at for pair in brackets() for at in pair} - exact.keys():
        signs.update({at: np.sign(exactly(at)) for at in unsure})
    for a, b in brackets():
        if getattr(function, "direction", 0) * signs[a] > 0:
            continue
        root = brentq(exactly, a, b, xtol=PRECISION * abs(b - a), disp=False)
        past = [
            at
            for at, found in exact.items()
            if np.sign(found) != signs[a] and min(a, b) <= at <= max(a, b)
        ]
        yield settled(min(past, key=lambda at: abs(at - root)))
