"""Freeing pymanopt's optimizers from the absolute sizes in their defaults."""

import copy
import inspect
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from pymanopt.optimizers import NelderMead, ParticleSwarm, TrustRegions
from pymanopt.optimizers.optimizer import Optimizer

from .._pymanopt import set_options, shorten_first_step
from ..geometry.arrays import EPS, copied
from ..geometry.base import FIRST_RADIUS
from ..geometry.krylov import max_products
from .convergence import COST_ROUNDING, Watched
from .newton import RiemannianNewton

# Evaluations of the cost that may bring no progress. A trust region shrinks by 36
# decades in that time; Newton's method that does not contract is not going to.
TRUST_PATIENCE, NEWTON_PATIENCE = 60, 12
# A first trust region this much smaller leads to the next basin, not one beyond it.
CAUTION = 0.01
# A linear solve aims this far below the tolerance, so that one more is seldom needed.
SAFETY = 0.3
# A solve's relative residual is this multiple of the relative distance left. In
# Newton's method it is so only beside null directions, and at most the second.
LOOSENESS, LOOSEST = 100, 0.03
# The first solve after a prediction gains at least this, since later predictions
# extrapolate the result and magnify its error.
PREDICTION_GAIN = 1e-4
# A line search starts at the first multiple of the Cauchy step, and a population is
# scattered over the second of the distance that seems to be left.
GENEROSITY, SPREAD = 30, 3
# The most particles that ParticleSwarm takes by default.
SWARM = 40


def retune(twin: Optimizer, own: Optimizer, view: Watched, predicted: bool) -> None:
    """Aim a running copy of the user's `own` optimizer at the present target.

    A trust region's forcing term goes with the relative distance left. That converges
    quadratically, and stops a solve well before it resolves null directions, whose
    eigenvalues have the relative size of that distance.
    """
    set_options(twin, min_gradient_norm=math.nextafter(view.target, math.inf))
    latest = view.latest
    left = min(LOOSENESS * view.distance / (view.length or math.ulp(0.0)), 1)
    if isinstance(own, RiemannianNewton) and view.tolerance.floor:
        twin._linear_tolerance = max(own._linear_tolerance, min(left, LOOSEST))
    if not (isinstance(twin, TrustRegions) and latest.gradient_norm):
        return
    enough = SAFETY * view.target / latest.gradient_norm
    if predicted and latest is view.start:
        enough = min(enough, PREDICTION_GAIN)
    # With theta = 0, kappa alone is the inner solve's relative residual.
    twin.theta = 0
    twin.kappa = min(own.kappa, max((left or 1) ** own.theta, enough, EPS**0.5))
    # TrustRegions takes the cost's rounding error to scale with max(1, |f|).
    allowed = view.cost_noise * own.rho_regularization / COST_ROUNDING
    twin.rho_regularization = allowed / max(1, abs(view.problem.cost(latest.point)))


def prepare(
    twin: Optimizer, view: Watched, given: Mapping[str, Any], cautious: bool
) -> dict[str, Any]:
    """Set an optimizer's copy up at the latest iterate; return ``run``'s keywords."""
    geometry, point = view.geometry, view.latest.point
    keywords, rng = {"initial_point": copied(point)}, np.random.default_rng(0)
    if isinstance(twin, TrustRegions):
        view.patience = TRUST_PATIENCE
        keywords |= _trust_keywords(twin, view, given, cautious)
        if twin.use_rand:
            _seed(view, view.first_step(point), rng)
    elif isinstance(twin, RiemannianNewton):
        view.patience = NEWTON_PATIENCE
    elif isinstance(twin, NelderMead | ParticleSwarm):
        # NelderMead refuses a simplex of exactly dim + 1 points.
        count = geometry.dim + 1 if isinstance(twin, NelderMead) else SWARM - 1
        spread = SPREAD * view.first_step(point)
        moves = (geometry.seeded_tangent(point, rng) for _ in range(count))
        others = [geometry.retraction(point, spread * move) for move in moves]
        keywords["initial_point"] = [point, *others]
        _seed(view, spread, rng)
    else:
        shorten_first_step(twin, GENEROSITY * view.cauchy_step())
    return keywords | dict(given)


def _seed(view: Watched, length: float, rng: np.random.Generator) -> None:
    """Make an optimizer's random vectors repeatable, and of a length that suits."""
    manifold = view.__dict__["manifold"] = copy.copy(view.manifold)
    draw = view.geometry.seeded_tangent
    manifold.random_tangent_vector = lambda point: length * draw(point, rng)


def _trust_keywords(
    twin: Optimizer, view: Watched, given: Mapping[str, Any], cautious: bool
) -> dict[str, Any]:
    geometry, (point, gradient, _, residual) = view.geometry, view.latest
    travel = FIRST_RADIUS * view.tolerance.travel * geometry.is_cone
    radius = max(travel, geometry.first_radius(point))
    radius = radius or view.problem.first_step(point)
    if cautious:
        radius = CAUTION * min(radius, FIRST_RADIUS * view.length or radius)
    # With a preconditioner, the radius is in its norm.
    image = view.preconditioner(point, gradient)
    radius *= view.hessian_system(point).weighted_norm(gradient, image) / residual
    keywords = {
        "mininner": 0,  # With 1, an exact first step of CG gives NaN.
        "maxinner": max_products(geometry),
        "Delta0": FIRST_RADIUS * (given.get("Delta_bar") or 0) or radius,
        "Delta_bar": math.inf,
    }
    accepted = inspect.signature(twin.run).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in accepted.values())
    return {name: v for name, v in keywords.items() if takes_any or name in accepted}
