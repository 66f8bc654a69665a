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
from ...problem.work import Counted, Work
from ...tracking.records import Step
from ...tracking.run import Run, Start
from ...tracking.solver import ContinuationSolver
from ..certificate import PROMISED, Residuals, residuals
from ..envelope import Array, Envelope
from ..family import Sharpening
from ..scales import measured_in
from ..smoothed import Envelopes, multipliers_of
from ..sparse_groups import shared_out, summed_up
from .node import Guess, Node, Solved
from .prediction import NewtonPredictor, OutOfReach, Prediction
from .sizes import Sizes
from .switches import held_entries, switches

# A start within this share of its size from a solution is meant to be that solution.
# Smoothing might lead it into another basin.
MEANT = 0.02

# Where λ passes zero, the certificate allows for a load of this share of the interval.
# That is an error in λ of a quarter of a crossing.
LEAST_LOAD = 1e-3

# A correction has found a lower point if the cost has fallen by this share of the
# energy. Its gaps alone may account for less.
LOWER = 1e-10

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
    follows_closely : bool
        Whether knots are looked for. Guesses are then close, and nodes get switches.
    """

    def __init__(
        self,
        sharpening_at: SharpeningAt,
        scale: Callable[[float], float],
        parameter: float,
        point: Point,
        work: Work,
        limit: float | None,
    ) -> None:
        self._sharpening_at, self._work, self._limit = sharpening_at, work, limit
        self._scale = scale
        self.corrector: Corrector | None = None
        self.examines, self.follows_closely = True, False
        self._set_up(parameter, point)

    def _set_up(self, parameter: float, point: Point) -> None:
        sharpening = self._sharpening = self._sharpening_at(parameter, point)
        self._method, self._blocks = sharpening.method, sharpening.reported
        functions = self._functions = sharpening.method.functions
        self._run = Run(
            Start(sharpening, 1.0, point, frozenset(), self._work, self._limit, None)
        )
        self._first_units = self._method.first_units
        self._move_to(parameter)
        self._predictor = NewtonPredictor.of(functions, self._blocks, point, self._work)

    def _move_to(self, parameter: float) -> None:
        functions = self._functions
        functions.move_to(parameter)
        first, last = functions.smooth.interval
        least = LEAST_LOAD * abs(last - first) if first * last <= 0 else 0.0
        functions.parameter_size = max(self._scale(parameter), least)

    @property
    def newton(self) -> Corrector:
        """The corrector within each round."""
        return self._method.newton

    def values(self, parameter: float, point: Point) -> tuple[float, float]:
        """Return the true cost at any point, and the norm of a smoothed gradient."""
        self._move_to(parameter)
        return self._sharpening.values(0.0, point)

    def first(self, parameter: float, point: Point, earlier: Step | None) -> Solved:
        """Solve from the point of the set-up, which may be beside an earlier step."""
        if earlier is not None and earlier._units is not None:
            assert earlier.multipliers is not None
            known = summed_up(self._blocks, earlier.multipliers)
            self._first_units = self._first_units.resized(earlier._units)
            return self.solve(parameter, Guess(point, known), None)
        point = self._method.usable(point)
        guess = Guess(point, [0 * block.value(point) for block in self._blocks])
        if self._functions.geometry.is_vector_space:
            nearby = self.solve(parameter, guess, None, MEANT)
        else:
            # On a curved manifold the model is seldom convex far from a solution, so
            # the predictor would make its matrices only to give up.
            sizes = Sizes.first(self._functions, point, self._first_units)
            nearby = self._corrected(guess, sizes, MEANT, is_near=False)
        if nearby.converged:
            return nearby
        self._set_up(parameter, point)
        return self._cold(point)

    def _cold(self, point: Point) -> Solved:
        """Let the solver's loop smooth the problem and sharpen it, as for any other."""
        loop = ContinuationSolver()._loop(self._run.start, None)
        self._run = loop.run
        self._sharpening.corrector_for(self.corrector, self.examines)
        steps, failure = deque[Step](maxlen=1), None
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
        sizes = Sizes.first(self._functions, last.point, self._first_units)
        return _solved(correction, self._last_node(correction, last.parameter, sizes))

    def solve(
        self, parameter: float, guess: Guess, near: Node | None, reach: float = math.inf
    ) -> Solved:
        """Improve a guess by the predictor, and correct it unless it is then certified.

        Sizes are those of a node that is `near`. The solve is given up once it moves a
        part by `reach` times its unit, unless the predictor finds the cost convex.
        """
        self._move_to(parameter)
        guess = guess._replace(point=self._functions.bounds.clip(guess.point))
        if near is None:
            sizes = Sizes.first(self._functions, guess.point, self._first_units)
        else:
            scale = min(self._scale(parameter), self._scale(near.parameter))
            step = abs(parameter - near.parameter) / scale
            sizes = near.sizes.after_step(self._functions, guess.point, step)
        prediction = None
        if self._predictor is not None:
            # It finds the multipliers itself. Where they are not unique it keeps those
            # that it is given, so extrapolated ones would drift further at each step.
            known = guess.multipliers if near is None else near.multipliers
            start = Guess(guess.point, known)
            try:
                prediction = self._predictor.predict(start, sizes.units, reach)
            except OutOfReach:
                if near is not None:  # Else it may only have lacked multipliers.
                    return _given_up(guess.point, sizes)
        if prediction is None:
            is_near = self.follows_closely and near is not None
            solved = self._corrected(guess, sizes, reach, is_near)
        else:
            solved = self._from_prediction(prediction, sizes, reach)
        return replace(solved, prediction=guess.point)

    def _from_prediction(
        self, prediction: Prediction, sizes: Sizes, reach: float
    ) -> Solved:
        """Take a certified prediction as it is, unless it may be a saddle.

        Otherwise the method of multipliers corrects and examines it. If its Hessian was
        semidefinite and that finds nothing lower, the minimiser is not unique. Then the
        prediction stands, since the correction may have wandered.
        """
        sizes = sizes.after_step(self._functions, prediction.point, 0.0)
        certified = self._certified(prediction, sizes)
        if certified and (prediction.is_minimum or not self.examines):
            return certified
        guess = Guess(prediction.point, prediction.multipliers)
        corrected = self._corrected(guess, sizes, reach, is_near=True)
        if not (certified and corrected.node and prediction.is_minimum is None):
            return corrected
        if corrected.cost < certified.cost - LOWER * corrected.node.energy:
            return corrected
        return replace(certified, is_minimum=corrected.is_minimum)

    def _certified(self, prediction: Prediction, sizes: Sizes) -> Solved | None:
        """Return a prediction as a solution, if it passes the certificate."""
        functions, point = self._functions, prediction.point
        envelopes = _envelopes(self._blocks, prediction.multipliers, prediction.nearest)
        penalised = {block: envelopes[block] for block in functions.blocks}
        found = residuals(functions, point, penalised, sizes.units, sizes.widest)
        pull = functions.pull(multipliers_of(penalised), point)
        gradient = functions.finite(functions.smooth_gradient(point) + pull)
        gradient = functions.bounds.projected(point, gradient)
        norm = float(functions.geometry.norm(point, gradient))
        cost = Counted(functions.smooth, self._work).cost(point, functions.parameter)
        cost += functions.terms_cost(point)
        is_within_limit = self._limit is None or norm <= self._limit
        if not (found.worst <= PROMISED and is_within_limit and math.isfinite(cost)):
            return None
        findings = {
            "constraint_violation": functions.largest_violation(point),
            "optimality": found.worst,
        }
        return Solved(
            point,
            cost,
            (norm,),
            sizes.units.metric,
            point,
            prediction.iterations,
            is_minimum=prediction.is_minimum or None,
            node=self._node(point, cost, envelopes, findings, sizes, found, point),
        )

    def _corrected(
        self, guess: Guess, sizes: Sizes, reach: float, is_near: bool
    ) -> Solved:
        """Do rounds of the method of multipliers, with no smoothing."""
        method, functions = self._method, self._functions
        start = guess.point
        given = dict(zip(self._blocks, guess.multipliers, strict=True))
        estimates = {
            block: given[block] if block.is_convex else 0 * block.value(start)
            for block in functions.blocks
        }
        old = method.smoothed.scales
        scales = measured_in(sizes.units, functions, old, start, estimates)
        method.restart(start, estimates, sizes.widest, scales, is_near)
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
        if sizes.are_outgrown(functions, point):
            # Stale units loosen the certificate. The new ones fit the point, so this
            # is done once.
            guess = Guess(
                point, self._sharpening.findings_at(0.0, point)["multipliers"]
            )
            sizes = sizes.after_step(functions, point, 0.0)
            return self._corrected(guess, sizes, reach, is_near)
        correction = replace(correction, point=point, cost=functions.true_cost(point))
        return _solved(correction, self._last_node(correction, 0.0, sizes))

    def _last_node(self, end: Correction, smoothing: float, sizes: Sizes) -> Node:
        """Describe where the method of multipliers has just ended."""
        method, point = self._method, end.point
        found = method.certified if end.converged else None
        findings = self._sharpening.findings_at(smoothing, point, found)
        known, inexact = {}, point
        if method.solution is not None:
            known, inexact = method.solution.envelopes, method.solution.point
        nearest = [
            known[block].nearest if block in known else block.value(point)
            for block in self._blocks
        ]
        envelopes = _envelopes(self._blocks, findings.pop("multipliers"), nearest)
        sizes = sizes.after_step(self._functions, point, 0.0)
        return self._node(point, end.cost, envelopes, findings, sizes, found, inexact)

    def _node(
        self,
        point: Point,
        cost: float,
        envelopes: Envelopes,
        findings: dict[str, float],
        sizes: Sizes,
        found: Residuals | None,
        inexact: Point,
    ) -> Node:
        """Describe a point, to which the `sizes` have been fitted."""
        functions, margins = self._functions, None
        if self.follows_closely and found is not None:
            units = sizes.units
            margins = switches(functions, inexact, envelopes, units, found.energy)
        multipliers = list(multipliers_of(envelopes).values())
        return Node(
            functions.parameter,
            point,
            cost,
            found.energy if found else math.nan,
            multipliers,
            shared_out(self._blocks, multipliers),
            held_entries(self._blocks, point),
            findings,
            sizes,
            margins,
        )


def _envelopes(
    blocks: list, multipliers: list[Array], nearest: list[Array]
) -> Envelopes:
    """Return envelopes of no width, of which only these two fields are read."""
    return {
        block: Envelope(0.0, y, np.zeros_like, z)
        for block, y, z in zip(blocks, multipliers, nearest, strict=True)
    }


def _given_up(point: Point, sizes: Sizes) -> Solved:
    failure = Halt(Status.STEP_TOO_SMALL, attempt=point)
    metric = sizes.units.metric
    return Solved(point, math.nan, (math.nan,), metric, point, failure=failure)


def _solved(correction: Correction, node: Node | None) -> Solved:
    known = {f.name: getattr(correction, f.name) for f in fields(Correction)}
    return Solved(**known, node=node)
