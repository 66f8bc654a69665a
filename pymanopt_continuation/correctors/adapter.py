"""Drive any pymanopt optimizer as a corrector."""

import inspect
import math
import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pymanopt.optimizers import NelderMead, ParticleSwarm, TrustRegions
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from .._pymanopt import options, reconfigured, with_first_step
from .._status import BUDGETS, Halt, Status
from ..geometry.arrays import EPS, Point, Tangent, copied, is_finite
from ..geometry.differences import cost_slope
from ..geometry.randomness import global_state_kept
from .newton import RiemannianNewton
from .watch import Iterate, Watched
from .work import Counted


def default_optimizer() -> Optimizer:
    """Return the default corrector."""
    return TrustRegions()


@dataclass(frozen=True)
class Correction:
    """Where a correction began and ended. `failure` is None at the tolerance."""

    start: Point
    start_cost: float
    start_gradient: Tangent
    point: Point
    cost: float
    gradient_norms: tuple[float, ...]
    iterations: int
    failure: Status | None

    @property
    def converged(self) -> bool:
        """Whether it got as far as the tolerance, or rounding, allows."""
        return self.failure in (None, Status.ROUNDING_LEVEL)

    @property
    def gradient_norm(self) -> float:
        """The gradient norm at the end."""
        return self.gradient_norms[-1]

    def meets(self, tolerance: float) -> bool:
        """Tell whether it will do for a tolerance looser than the one it aimed at."""
        return self.converged or self.gradient_norm <= tolerance


@dataclass(frozen=True)
class Corrector:
    """An optimizer, with the tolerance it works to.

    `scale` returns the size that the problem's gradients have. It makes every
    setting here independent of the scale of the cost.
    """

    optimizer: Optimizer
    tolerance: float
    scale: Callable[[], float]
    verbosity: int = 0

    def __call__(self, problem: Counted, start: Point, reach: float = 1) -> Correction:
        """Correct `start`; `reach` scales the first trust region.

        Raises `Halt` only if no shorter step can help.
        """
        start = copied(start)  # A step's own point is read-only.
        cost = problem.cost(start)
        gradient, norm = None, math.nan
        if math.isfinite(cost):
            gradient = problem.riemannian_gradient(start)
            norm = problem.gradient_norm(start)
        # TrustRegions steps before it tests, and would divide 0 by 0 or leave a saddle.
        if not math.isfinite(norm) or norm <= self.tolerance:
            failure = None if math.isfinite(norm) else Status.NOT_FINITE
            return Correction(start, cost, gradient, start, cost, (norm,), 0, failure)

        watched = Watched(
            problem, Iterate(start, norm), cost, self.tolerance, self.scale
        )
        iterations, failure = self._iterate(watched, cost, reach)
        end = watched.latest
        if watched.best.gradient_norm <= self.tolerance:
            end, failure = end if failure is None else watched.best, None
        elif failure is Status.ROUNDING_LEVEL:
            end = watched.best
        norms = watched.gradient_norms
        if norms[-1] != end.gradient_norm:
            norms.append(end.gradient_norm)
        correction = Correction(
            start,
            cost,
            gradient,
            end.point,
            problem.uncounted.cost(end.point),
            tuple(norms),
            iterations,
            failure,
        )
        return _diagnosed(problem, correction)

    def _iterate(
        self, problem: Watched, cost: float, reach: float
    ) -> tuple[int, Status | None]:
        """Run the optimizer, again if it gives up early while making progress."""
        limit = options(self.optimizer).max_iterations or math.inf
        iterations = 0
        try:
            while True:
                start, seen = problem.latest, len(problem.gradient_norms)
                result = self._run(problem, reach, limit - iterations)
                problem.riemannian_gradient(result.point)
                iterations += result.iterations
                norm = problem.latest.gradient_norm
                if norm <= self.tolerance:
                    return iterations, None
                problem.work.check_time()
                if iterations >= limit:
                    return iterations, Status.CORRECTOR_FAILED
                if not (norm < 0.9 * start.gradient_norm and result.iterations):
                    return iterations, self._why_stuck(problem, cost)
        except Halt as halt:
            iterations += len(problem.gradient_norms) - seen
            if halt.status in BUDGETS:
                halt.attempt = problem.latest.point
                raise
            return iterations, halt.status
        finally:
            problem.work.corrector_iterations += iterations

    def _why_stuck(self, problem: Watched, cost: float) -> Status:
        """Tell a line search that cannot see the cost fall from a true failure."""
        point, norm = problem.best
        attainable = norm**2 * problem.manifold.length_scale(point) / self.scale()
        if attainable < 100 * EPS * abs(cost) or problem.is_at_rounding_level():
            return Status.ROUNDING_LEVEL
        return Status.CORRECTOR_FAILED

    def _run(
        self, problem: Watched, reach: float, iterations: float
    ) -> OptimizerResult:
        """Run a copy of the optimizer once, from the latest point."""
        point, norm = problem.latest
        optimizer = reconfigured(
            self.optimizer,
            min_gradient_norm=self.tolerance,
            max_time=problem.work.deadline - time.time(),
            min_step_size=math.ulp(0.0),
            verbosity=self.verbosity,
            **({"max_iterations": iterations} if iterations < math.inf else {}),
        )

        def distance() -> float:
            """Guess how far the solution is, on the generous side."""
            return 30 * norm / self.scale() * problem.manifold.length_scale(point)

        arguments = {"initial_point": copied(point)}
        population = isinstance(optimizer, NelderMead | ParticleSwarm)
        if isinstance(optimizer, TrustRegions):
            arguments |= self._tune(optimizer, problem, reach)
        elif isinstance(optimizer, RiemannianNewton):
            problem.patience = 12
        elif population:
            arguments["initial_point"] = _population(problem, point, distance() / 10)
        else:
            optimizer = with_first_step(optimizer, distance)
        draws = population or getattr(optimizer, "use_rand", False)
        with global_state_kept() if draws else nullcontext():
            return optimizer.run(problem, **arguments)

    def _tune(
        self, optimizer: TrustRegions, problem: Watched, reach: float
    ) -> dict[str, Any]:
        """Free a copy of TrustRegions from the cost's scale; return run's keywords."""
        geometry, (point, norm) = problem.manifold, problem.latest
        frozen, scale = problem.uncounted, max(self.scale(), norm)
        least_cost = 1e-3 * scale * geometry.length_scale(point)
        kappa, theta = self.optimizer.kappa, self.optimizer.theta
        # Do not solve far beyond the tolerance. A good prediction still gains four
        # digits, which the next prediction builds on.
        floor = min(0.3 * self.tolerance, 1e-4 * norm)

        def retune(iterate: Iterate) -> None:
            # With theta = 0, kappa alone is the inner solve's relative residual.
            norm = iterate.gradient_norm or 1
            forcing = max((10 * norm / scale) ** theta, floor / norm, 1e-10)
            optimizer.theta, optimizer.kappa = 0, min(kappa, forcing)
            # TrustRegions takes the cost's rounding error to scale with max(1, |f|).
            cost = abs(frozen.cost(iterate.point))
            optimizer.rho_regularization = (
                self.optimizer.rho_regularization * max(cost, least_cost) / max(1, cost)
            )

        problem.on_gradient, problem.patience = retune, 60
        radius = reach * geometry.first_radius(point)
        if problem.preconditioned:  # The radius is then in the preconditioner's norm.
            gradient = frozen.riemannian_gradient(point)
            image = problem.preconditioner(point, gradient)
            radius *= problem.hessian_system(point).weighted_norm(gradient, image)
            radius /= geometry.norm(point, image)
        keywords = {"mininner": 0, "Delta0": radius, "Delta_bar": 1e60 * radius}
        accepted = inspect.signature(optimizer.run).parameters
        if any(p.kind is p.VAR_KEYWORD for p in accepted.values()):
            return keywords
        return {name: keywords[name] for name in keywords.keys() & accepted.keys()}


def _population(problem: Watched, point: Point, spread: float) -> list[Point]:
    """Scatter points; NelderMead refuses a simplex of exactly dim + 1 of them."""
    geometry, rng = problem.manifold, np.random.default_rng(0)
    spread = min(spread, geometry.first_radius(point))
    offsets = (geometry.seeded_tangent(point, rng) for _ in range(geometry.dim + 1))
    return [point, *(geometry.retraction(point, spread * v) for v in offsets)]


def _diagnosed(problem: Counted, correction: Correction) -> Correction:
    """Call a failure unbounded if the cost fell far, with no flattening in sight."""
    failure, geometry = correction.failure, problem.manifold
    if failure is None and not math.isfinite(correction.cost):
        failure = Status.NOT_FINITE
    elif (
        failure is not None
        and (correction.iterations >= 100 or failure is not Status.CORRECTOR_FAILED)
        and correction.cost < correction.start_cost
        and correction.gradient_norm > 0.1 * correction.gradient_norms[0]
        and is_finite(correction.point)
    ):
        travel = geometry.chord_length(correction.start, correction.point)
        if not travel < 30 * geometry.length_scale(correction.start):
            failure = Status.UNBOUNDED
    if failure is Status.CORRECTOR_FAILED and _contradicts_cost(
        problem, correction.point
    ):
        # Shorter steps would creep along the zeros of the wrong gradient.
        detail = f"at λ = {problem.parameter:.10g} the gradient contradicts the cost"
        raise Halt(failure, detail, correction.point)
    return replace(correction, failure=failure)


def _contradicts_cost(problem: Counted, point: Point) -> bool:
    """Tell whether the cost is far steeper than its gradient says, or slopes back."""
    geometry, frozen = problem.manifold, problem.uncounted
    unit = geometry.seeded_tangent(point, np.random.default_rng(0))
    slope, doubt = cost_slope(geometry, frozen.cost, point, unit)
    claim = geometry.inner_product(point, frozen.riemannian_gradient(point), unit)
    return bool(
        abs(slope - claim)
        > 0.9 * abs(slope) + 0.1 * frozen.gradient_norm(point) + 1e3 * doubt
    )
