"""What the package's own single-λ optimizers share: one loop around a step."""

import math
import time
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from .._pymanopt import Options, options
from .._status import Halt, Status
from ..geometry.arrays import Point
from ..geometry.points import starting_point
from ..problem.diagnosis import measure_noise
from ..problem.frozen import FrozenProblem
from ..problem.plain import frozen
from ..problem.work import Counted, Work
from .view import Watched

# After this many iterations with no smaller gradient, its noise is measured.
IDLE = 20


def new_log(optimizer: Optimizer, settings: Options, **parameters: Any) -> dict:
    """Return an empty log in pymanopt's layout."""
    return {
        "optimizer": str(optimizer),
        "stopping_criteria": dict(zip(Options._fields[:5], settings, strict=False)),
        "optimizer_parameters": parameters,
        "iterations": defaultdict(list) if settings.log_verbosity >= 1 else None,
    }


def add_to_log(log: dict, **entries: Any) -> None:
    """Record one iteration, if the log records iterations."""
    if log["iterations"] is not None:
        for name, value in {"time": time.time(), **entries}.items():
            log["iterations"][name].append(value)


class IterativeOptimizer(Optimizer):
    """An optimizer that keeps no state between runs, so threads can share it."""

    def __init__(self, **optimizer_options: Any) -> None:
        # Near a solution the steps are as short as the gradient is small.
        super().__init__(**{"min_step_size": 0.0} | optimizer_options)

    @abstractmethod
    def _moves(
        self, problem: FrozenProblem, point: Point
    ) -> Iterator[tuple[Point, float]]:
        """Yield each new iterate with the length of the step to it."""

    def run(self, problem: Any, *, initial_point: Any = None) -> OptimizerResult:
        """Iterate until a stopping criterion holds.

        Parameters
        ----------
        problem : pymanopt.Problem
            The problem. Its manifold is repaired as for `ContinuationSolver`.
        initial_point : optional
            The first iterate. Random by default.

        Returns
        -------
        pymanopt.optimizers.optimizer.OptimizerResult
            As from any pymanopt optimizer: ``stopping_criterion`` says why it
            stopped, and ``gradient_norm`` whether it converged.
        """
        settings = options(self)
        work = Work(settings.max_time)
        # As a corrector it gets a checked start, and leaves failures to the solver.
        if alone := not isinstance(problem, Watched):
            problem = frozen(problem)
            initial_point = starting_point(problem.geometry, initial_point, True)
            problem = FrozenProblem(
                Counted(problem.derivatives, work), problem.parameter
            )
        log, say = new_log(self, settings), settings.verbosity
        point, length, iteration = initial_point, math.inf, 0
        idle, least, cost, norm = 0, math.inf, math.nan, math.nan
        if say >= 1:
            print("Optimizing...")
        with np.errstate(all="ignore"):
            moves = self._moves(problem, point)
            try:
                norm, cost = problem.gradient_norm(point), problem.cost(point)
                while True:
                    add_to_log(
                        log,
                        iteration=iteration,
                        point=point,
                        cost=cost,
                        gradient_norm=norm,
                    )
                    if say >= 2:
                        print(f"{iteration:6d}   f: {cost:+.10e}   |grad|: {norm:.4e}")
                    if reason := _reason(options(self), work, iteration, norm, length):
                        break
                    idle, least = (0, norm) if norm < least else (idle + 1, least)
                    if idle == IDLE and least <= measure_noise(problem, point).gradient:
                        raise Halt(Status.ROUNDING_LEVEL)
                    moved, length = next(moves)
                    if not math.isfinite(value := problem.cost(moved)):
                        raise Halt(Status.NOT_FINITE)
                    point, cost, norm = moved, value, problem.gradient_norm(moved)
                    iteration += 1
            except Halt as halt:
                if not alone:
                    raise
                timed_out = halt.status is Status.MAX_TIME
                reason = "max time reached" if timed_out else halt.status.value
                cost = problem.derivatives.inner.cost(point, problem.parameter)
        message = (
            f"Terminated - {reason} after {iteration} iterations, "
            f"{work.time:.2f} seconds."
        )
        if say >= 1:
            print(message)
        return OptimizerResult(
            point=point,
            cost=cost,
            iterations=iteration,
            stopping_criterion=message,
            time=work.time,
            cost_evaluations=work.cost_evaluations,
            step_size=length if iteration else None,
            gradient_norm=norm,
            log=log,
        )


def _reason(
    settings: Options, work: Work, iteration: int, norm: float, length: float
) -> str | None:
    """Return the stopping criterion that holds, in pymanopt's words."""
    criteria = {
        "min grad norm reached": norm <= settings.min_gradient_norm,
        Status.NOT_FINITE.value: not math.isfinite(norm),
        "max iterations reached": iteration >= settings.max_iterations,
        "min step_size reached": length <= settings.min_step_size,
        "max cost evals reached": work.cost_evaluations
        >= settings.max_cost_evaluations,
    }
    return next((reason for reason, holds in criteria.items() if holds), None)
