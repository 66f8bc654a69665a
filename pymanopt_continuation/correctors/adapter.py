"""Drive any pymanopt optimizer as a corrector."""

import copy
import inspect
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from pymanopt.optimizers import NelderMead, ParticleSwarm, TrustRegions
from pymanopt.optimizers.optimizer import Optimizer

from .._pymanopt import options, set_options, shorten_first_step
from .._status import BUDGETS, Halt, Status
from ..geometry.arrays import EPS, Point, Tangent, copied, is_finite
from ..geometry.base import FIRST_RADIUS
from ..geometry.krylov import max_products
from ..problem.diagnosis import contradicts_cost, has_kink, measure_noise
from ..problem.frozen import FrozenProblem
from .convergence import COST_ROUNDING, Tolerance, Watched
from .newton import RiemannianNewton

# Evaluations of the cost that may bring no progress. A trust region shrinks by 36
# decades in that time; Newton's method that does not contract is not going to.
TRUST_PATIENCE, NEWTON_PATIENCE = 60, 12
# A first trust region this much smaller leads to the next basin, not one beyond it.
CAUTION = 0.01
# A linear solve aims this far below the tolerance, so that one more is seldom needed.
SAFETY = 0.3
# A solve's relative residual is this multiple of the relative distance left.
LOOSENESS = 100
# The first solve after a prediction gains at least this, since later predictions
# extrapolate the result and magnify its error.
PREDICTION_GAIN = 1e-4
# A line search starts at the first multiple of the distance that seems to be left, and
# a population is scattered over the second.
GENEROSITY, SPREAD = 30, 3
# An optimizer that stops by itself is started again if it had gained this factor.
PROGRESS = 0.9
# A failed descent has no bottom if it went this many times its start's size without
# flattening, in at least so many iterations, or if its slope grew like a pole's.
FAR, LONG, POLE = 30, 100, 1e12

KINK = (
    "State the kink as a term of a CompositeProblem, or smooth the cost; the point is "
    "the lowest that was reached"
)


@dataclass(frozen=True)
class Correction:
    """Where a correction began and ended.

    `failure` is None at the tolerance. `distance` estimates how far the end still is
    from the critical point, and `noise` is a change in the cost too small to believe.
    """

    start: Point
    start_cost: float
    start_gradient: Tangent
    start_residual: float
    point: Point
    cost: float
    gradient_norms: tuple[float, ...]
    iterations: int = 0
    failure: Halt | None = None
    distance: float = 0.0
    noise: float = 0.0

    @property
    def converged(self) -> bool:
        """Whether it got as far as the tolerance, or rounding, allows."""
        return self.failure is None or self.failure.status is Status.ROUNDING_LEVEL

    def then(self, later: "Correction") -> "Correction":
        """Join a correction that went on from this one's end."""
        return replace(
            later,
            start=self.start,
            start_cost=self.start_cost,
            start_gradient=self.start_gradient,
            start_residual=self.start_residual,
            gradient_norms=self.gradient_norms + later.gradient_norms[1:],
            iterations=self.iterations + later.iterations,
        )


@dataclass(frozen=True)
class Corrector:
    """An optimizer, with keywords for its ``run``. Only copies of it ever run.

    A `cautious` one starts with a small trust region.
    """

    optimizer: Optimizer = field(default_factory=TrustRegions)
    keywords: Mapping[str, Any] = field(default_factory=dict)
    verbosity: int = 0
    cautious: bool = False

    def __call__(
        self,
        problem: FrozenProblem,
        start: Point,
        tolerance: Tolerance,
        curvature: float | None = None,
        predicted: bool = False,
        reach: float = math.inf,
    ) -> Correction:
        """Correct `start`, on a problem that counts its work.

        `curvature` is the lowest eigenvalue last measured. A correction is given up
        once it leads beyond a finite `reach`, or stops contracting.
        Raises `Halt` only if no shorter step can help.
        """
        cost = problem.cost(start)
        if not (math.isfinite(cost) and math.isfinite(problem.gradient_norm(start))):
            failed = Halt(Status.NOT_FINITE, _where(problem), start)
            return Correction(start, cost, None, 0, start, cost, (math.nan,), 0, failed)
        watched = Watched(problem, start, tolerance, curvature)
        watched.reach, iterations, status = reach, 0, None
        # TrustRegions steps before it tests, and would divide 0 by 0 or leave a saddle.
        if not watched.converged:
            try:
                iterations, status = self._iterate(watched, predicted)
            finally:
                watched.on_change = lambda: None  # It would make a reference cycle.
        failure = None if watched.converged else _failure(watched, status, iterations)
        rounded = failure is not None and failure.status is Status.ROUNDING_LEVEL
        end, norms = watched.best if rounded else watched.latest, watched.gradient_norms
        if norms[-1] != end.gradient_norm:
            norms.append(end.gradient_norm)
        end_cost = problem.cost(end.point) if iterations else cost
        if not failure and not math.isfinite(end_cost):
            failure = Halt(Status.NOT_FINITE, _where(problem), end.point)
        distance = max(end.residual, watched.floor) / watched.curvature
        if rounded and watched.noise:  # The gradient may be small by chance.
            distance *= max(1, watched.noise.gradient / end.gradient_norm)
        return Correction(
            start,
            cost,
            watched.start.gradient,
            watched.start.residual,
            start if end is watched.start else end.point,
            end_cost,
            tuple(norms),
            iterations,
            failure,
            distance,
            watched.cost_noise,
        )

    def _iterate(self, problem: Watched, predicted: bool) -> tuple[int, Status | None]:
        """Run the optimizer, again if it gives up early while making progress."""
        limit = options(self.optimizer).max_iterations or math.inf
        work, iterations = problem.derivatives.work, 0
        try:
            while True:
                before, seen = problem.latest.gradient_norm, len(problem.gradient_norms)
                result = self._run(problem, limit - iterations, predicted)
                norm = problem.gradient_norm(result.point)
                iterations += result.iterations
                gained = result.iterations and norm < PROGRESS * before
                if problem.converged or iterations >= limit or not gained:
                    return iterations, None
        except Halt as halt:
            iterations += len(problem.gradient_norms) - seen
            if halt.status in BUDGETS:
                halt.attempt = problem.latest.point
                raise
            return iterations, halt.status
        finally:
            work.corrector_iterations += iterations

    def _run(self, problem: Watched, iterations: float, predicted: bool) -> Any:
        """Run a copy of the optimizer once, from the latest iterate."""
        optimizer, point = copy.copy(self.optimizer), problem.latest.point
        set_options(
            optimizer,
            max_time=math.inf,
            min_step_size=math.ulp(0.0),
            verbosity=self.verbosity,
            **({"max_iterations": iterations} if iterations < math.inf else {}),
        )

        def retune() -> None:
            target = math.nextafter(problem.target, math.inf)
            set_options(optimizer, min_gradient_norm=target)
            if isinstance(optimizer, TrustRegions):
                self._retune(optimizer, problem, predicted)

        problem.on_change = retune
        retune()
        keywords = {"initial_point": copied(point), **self.keywords}
        distance = problem.first_step(point)
        population = isinstance(optimizer, NelderMead | ParticleSwarm)
        if isinstance(optimizer, TrustRegions):
            problem.patience = TRUST_PATIENCE
            keywords |= self._trust_keywords(problem)
        elif isinstance(optimizer, RiemannianNewton):
            problem.patience = NEWTON_PATIENCE
        elif population:
            spread = min(SPREAD * distance, self._radius(problem))
            keywords["initial_point"] = _population(problem, spread)
        else:
            shorten_first_step(optimizer, GENEROSITY * distance)
        if getattr(optimizer, "use_rand", False):  # So that runs can be repeated.
            rng, manifold = np.random.default_rng(0), copy.copy(problem.manifold)
            manifold.random_tangent_vector = partial(
                problem.geometry.seeded_tangent, rng=rng
            )
            problem.__dict__["manifold"] = manifold
        return optimizer.run(problem, **keywords)

    def _radius(self, problem: Watched) -> float:
        geometry, point = problem.geometry, problem.latest.point
        radius = FIRST_RADIUS * problem.tolerance.travel * geometry.is_cone
        radius = max(radius, geometry.first_radius(point))
        radius = radius or problem.problem.first_step(point)
        if self.cautious:
            return CAUTION * min(radius, FIRST_RADIUS * problem.length or radius)
        return radius

    def _trust_keywords(self, problem: Watched) -> dict[str, Any]:
        """Return the keywords of ``TrustRegions.run``: the user's, or else uncapped."""
        point, gradient, _, residual = problem.latest
        # With a preconditioner, the radius is in its norm.
        image = problem.preconditioner(point, gradient)
        stretch = (
            problem.hessian_system(point).weighted_norm(gradient, image) / residual
        )
        radius = stretch * self._radius(problem)
        if "Delta_bar" in self.keywords:
            radius = FIRST_RADIUS * self.keywords["Delta_bar"]
        keywords = {
            "mininner": 0,  # With 1, an exact first step of CG gives NaN.
            "maxinner": max_products(problem.geometry),
            "Delta0": radius,
            "Delta_bar": math.inf,
        } | dict(self.keywords)
        accepted = inspect.signature(self.optimizer.run).parameters
        if any(p.kind is p.VAR_KEYWORD for p in accepted.values()):
            return keywords
        return {name: keywords[name] for name in keywords.keys() & accepted.keys()}

    def _retune(self, twin: TrustRegions, problem: Watched, predicted: bool) -> None:
        """Free the inner tolerance, and the allowance for rounding, from all units.

        The forcing term goes with the relative distance left. That converges
        quadratically, and stops a solve well before it resolves null directions, whose
        eigenvalues have the relative size of that distance.
        """
        own, (point, _, norm, residual) = self.optimizer, problem.latest
        if not (norm and problem.curvature < math.inf):
            return
        left = (
            LOOSENESS * residual / problem.curvature / (problem.length or math.ulp(0.0))
        )
        enough = SAFETY * problem.target / norm
        if predicted and problem.latest is problem.start:
            enough = min(enough, PREDICTION_GAIN)
        # With theta = 0, kappa alone is the inner solve's relative residual.
        twin.theta = 0
        twin.kappa = min(own.kappa, max(min(left, 1) ** own.theta, enough, EPS**0.5))
        # TrustRegions takes the cost's rounding error to scale with max(1, |f|).
        allowed = problem.cost_noise * own.rho_regularization / COST_ROUNDING
        twin.rho_regularization = allowed / max(1, abs(problem.problem.cost(point)))


def _population(problem: Watched, spread: float) -> list[Point]:
    """Scatter points; NelderMead refuses a simplex of exactly dim + 1 of them."""
    geometry, point, rng = (
        problem.geometry,
        problem.latest.point,
        np.random.default_rng(0),
    )
    offsets = (geometry.seeded_tangent(point, rng) for _ in range(geometry.dim + 1))
    return [point, *(geometry.retraction(point, spread * v) for v in offsets)]


def _where(problem: FrozenProblem) -> str:
    return f"at λ = {problem.parameter:.10g}"


def _failure(watched: Watched, status: Status | None, iterations: int) -> Halt:
    """Name the cause of a correction's failure."""
    problem, start, (point, _, norm, _) = watched.problem, watched.start, watched.latest
    where, status = _where(problem), status or Status.CORRECTOR_FAILED
    if status is not Status.ROUNDING_LEVEL and is_finite(point):
        travel = problem.geometry.chord_length(start.point, point)
        far = not travel < FAR * problem.length_scale(start.point)
        far &= iterations >= LONG or status is not Status.CORRECTOR_FAILED
        steep = norm > (1 / FAR if far else POLE) * start.gradient_norm
        if steep and problem.cost(point) < watched.start_cost:
            status = Status.UNBOUNDED
    if status is Status.STEP_TOO_SMALL:
        _check_gradient(problem, point)
    if status is not Status.CORRECTOR_FAILED:
        return Halt(status, where, point)
    best, watched.noise = watched.best, measure_noise(problem, watched.best.point)
    if best.gradient_norm <= watched.noise.gradient:
        return Halt(Status.ROUNDING_LEVEL, where, point)
    if has_kink(problem, point):
        return Halt(status, f"{where} the cost seems to have a kink", point, KINK)
    # A line search needs to see the cost fall.
    left = min(
        best.residual / watched.curvature or math.inf, problem.length_scale(point)
    )
    if best.gradient_norm * left <= watched.cost_noise:
        return Halt(Status.ROUNDING_LEVEL, where, point)
    _check_gradient(problem, point)
    return Halt(status, f"gradient norm {norm:.1e} {where}", point)


def _check_gradient(problem: FrozenProblem, point: Point) -> None:
    """Halt at once, since shorter steps would creep along a wrong gradient's zeros."""
    if contradicts_cost(problem, point) and not has_kink(problem, point):
        detail = f"{_where(problem)} the gradient contradicts the cost"
        raise Halt(Status.CORRECTOR_FAILED, detail, point)
