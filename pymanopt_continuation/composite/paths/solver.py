"""The method of multipliers, set to work at one λ of the user's after another."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import fields, replace

import numpy as np

from ..._status import BUDGETS, Halt, Status
from ...correctors.base import Correction, Corrector
from ...correctors.tolerance import Tolerance
from ...geometry.arrays import Point
from ...problem.work import Work
from ...tracking.run import Run, Start
from ...tracking.solver import ContinuationSolver
from ..family import Sharpening
from ..scales import fitted, measured_in
from ..units import Units
from ..schedule import FACTORED_WIDTH, LEAST_WIDTH
from .node import Guess, Node, Solved
from .switches import held_entries, switches

# A start within this share of its size from a solution is meant to be that solution.
# Smoothing might lead it into another basin.
MEANT = 0.02

import os
WIDTH = float(os.environ.get('W', 1e-5))

# A point that is within a few times this share of its widest units from the origin may
# be there but for the solver's error. Its units then stay as they were.
AT_ORIGIN = 1e-8

# Makes the path from a start to the solution at one λ of the user's.
SharpeningAt = Callable[[float, Point], Sharpening]


class WarmSolver:
    """Solves at any λ from a guess, and keeps what it has learnt of the Hessian.

    Attributes
    ----------
    corrector : Corrector or None
        The user's, for the smoothing that leads to the first solution.
    examines : bool
        Whether to look for saddles.
    reads_switches : bool
        Whether nodes get their switches.
    """

    def __init__(
        self,
        sharpening_at: SharpeningAt,
        parameter: float,
        point: Point,
        work: Work,
        limit: float | None,
    ) -> None:
        self._sharpening_at, self._work, self._limit = sharpening_at, work, limit
        self.corrector: Corrector | None = None
        self.examines, self.reads_switches = True, False
        self._set_up(parameter, point)

    def _set_up(self, parameter: float, point: Point) -> None:
        self._sharpening = self._sharpening_at(parameter, point)
        self._method = self._sharpening.method
        stops = frozenset[float]()
        self._run = Run(
            Start(self._sharpening, 1.0, point, stops, self._work, self._limit, None)
        )

    @property
    def newton(self) -> Corrector:
        """The corrector within each round."""
        return self._method.newton

    def values(self, parameter: float, point: Point) -> tuple[float, float]:
        """Return the true cost at any point, and the norm of a smoothed gradient."""
        self._method.functions.move_to(parameter)
        return self._sharpening.values(0.0, point)

    def first(self, parameter: float, point: Point, known: list | None) -> Solved:
        """Solve from the run's start, whose multipliers may be `known`."""
        if known is not None:
            return self.solve(parameter, Guess(point, known), None)
        self._method.functions.move_to(parameter)
        estimates = [0 * block.value(point) for block in self._sharpening.reported]
        nearby = self.solve(parameter, Guess(point, estimates), None, MEANT)
        if nearby.converged:
            return nearby
        self._set_up(parameter, point)
        return self._cold(point)

    def _cold(self, point: Point) -> Solved:
        """Let the solver's loop smooth the problem and sharpen it, as for any other."""
        loop = ContinuationSolver()._loop(self._run.start, None)
        self._run = loop.run
        self._sharpening.corrector_for(self.corrector, self.examines)
        steps, failure = deque(maxlen=1), None
        try:
            steps.extend(loop.steps())
        except Halt as halt:
            if halt.status in BUDGETS:
                raise
            failure = halt
        last = steps[-1]
        correction = Correction(
            last.point,
            last.cost,
            last.gradient_norms,
            self._method.smoothed.units.metric,
            point,
            last._accepted_iterations,
            failure=failure,
            is_minimum=last.is_minimum,
        )
        return self._with_node(correction, last.parameter)

    def solve(
        self, parameter: float, guess: Guess, near: Node | None, reach: float = math.inf
    ) -> Solved:
        """Correct a guess, in the scales of a node that is `near` it.

        The solve is given up once it moves a part by `reach` times its unit.
        """
        method, functions = self._method, self._method.functions
        functions.move_to(parameter)
        start = functions.bounds.clip(guess.point)
        given = dict(zip(self._sharpening.reported, guess.multipliers, strict=True))
        estimates = {
            block: given[block] if block.is_convex else 0 * block.value(start)
            for block in functions.blocks
        }
        if near is None:
            widest, scales = method.first_units, method.smoothed.scales
        else:
            widest = near.widest
            units = self._fitted(widest, start, near.point)
            scales = measured_in(units, functions, near.scales, start, estimates)
        method.restart(start, estimates, widest, scales, WIDTH)
        newton = self._sharpening.corrector_for(None, self.examines)

        def correct(point: Point, aim: float) -> Correction:
            problem, tolerance = self._run.at(0.0), Tolerance().with_limit(aim)
            return self._run.correct(newton, problem, point, tolerance, reach=reach)

        correction = method.finish(start, correct, self._limit)
        if not correction.converged:
            return _solved(correction, None)
        if method.verdict and method.verdict.status is not Status.CONVERGED:
            method.verdict.attempt = correction.point
            return _solved(replace(correction, failure=method.verdict), None)
        point = self._sharpening.shown(0.0, correction.point)
        cost = self._sharpening.values(0.0, point, (correction.cost, 0.0))[0]
        return self._with_node(replace(correction, point=point, cost=cost), 0.0, near)

    def _fitted(self, widest: Units, *points: Point) -> Units:
        """Fit units to some points. They grow back with those, unlike a solve's own."""
        functions = self._method.functions
        own = np.max([functions.geometry.part_sizes(x) for x in points], axis=0)
        return fitted(functions, widest, own, AT_ORIGIN)

    def _with_node(
        self, correction: Correction, smoothing: float, near: Node | None = None
    ) -> Solved:
        """Describe where the method has just ended."""
        sharpening, method, point = self._sharpening, self._method, correction.point
        certified = method.certified if correction.converged else None
        findings = sharpening.findings_at(smoothing, point, certified)
        multipliers, found = findings.pop("multipliers"), None
        if self.reads_switches and correction.converged:
            assert method.solution is not None
            by_block = dict(zip(sharpening.reported, multipliers, strict=True))
            found = switches(method.smoothed, method.solution, by_block)
        widest = method.smoothed.units if near is None else near.widest
        own = method.functions.geometry.part_sizes(point)
        widest = widest.resized(np.maximum(widest.sizes, own))
        node = Node(
            method.functions.parameter,
            point,
            multipliers,
            held_entries(sharpening.reported, point),
            findings,
            self._fitted(widest, point),
            widest,
            method.smoothed.scales,
            method.least_width,
            found,
        )
        return _solved(correction, node)


def _solved(correction: Correction, node: Node | None) -> Solved:
    known = {f.name: getattr(correction, f.name) for f in fields(Correction)}
    return Solved(**known, node=node)
