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
from ..geometry.arrays import copied
from ..geometry.base import FIRST_RADIUS
from ..hessian import MatrixFree
from ..hessian.krylov import max_products
from ..problem.diagnosis import COST_ROUNDING
from . import descent, on_branch
from .forcing import forcing_term, relative_distance
from .monitor import Monitor
from .newton import RiemannianNewton
from .view import Watched

# A line search starts at this multiple of the Cauchy step, and backs off from there.
GENEROSITY = 30

# A population is scattered over this multiple of the distance that seems to be left.
SPREAD = 3

# The most particles that ParticleSwarm takes by default.
SWARM = 40


def retune(
    twin: Optimizer, own: Optimizer, monitor: Monitor, is_extrapolated: bool
) -> None:
    """Aim a running copy of the user's `own` optimizer at the present target."""
    set_options(twin, min_gradient_norm=math.nextafter(monitor.target, math.inf))
    if isinstance(own, RiemannianNewton) and monitor.tolerance.floor:
        loosest = min(relative_distance(monitor), on_branch.LOOSEST)
        twin._linear_tolerance = max(own._linear_tolerance, loosest)
    if not (isinstance(twin, TrustRegions) and monitor.latest.gradient_norm):
        return
    # With theta = 0, kappa alone is the inner solve's relative residual.
    twin.theta = 0
    twin.kappa = min(own.kappa, forcing_term(monitor, is_extrapolated, own.theta))
    # TrustRegions takes the cost's rounding error to scale with max(1, |f|).
    allowed = monitor.cost_noise * own.rho_regularization / COST_ROUNDING
    cost = monitor.problem.cost(monitor.latest.point)
    twin.rho_regularization = allowed / max(1, abs(cost))


def prepare(twin: Optimizer, view: Watched, given: Mapping[str, Any]) -> dict[str, Any]:
    """Set an optimizer's copy up at the latest iterate; return ``run``'s keywords."""
    geometry, monitor = view.geometry, view.monitor
    point, rng = monitor.latest.point, np.random.default_rng(0)
    keywords = {"initial_point": copied(point)}
    if isinstance(twin, TrustRegions):
        monitor.patience = descent.PATIENCE
        keywords |= _trust_keywords(twin, monitor, given)
        if twin.use_rand:
            _seed(view, monitor.first_step(), rng)
    elif isinstance(twin, RiemannianNewton):
        monitor.patience = on_branch.PATIENCE
    elif isinstance(twin, NelderMead | ParticleSwarm):
        # NelderMead refuses a simplex of exactly dim + 1 points.
        count = geometry.dim + 1 if isinstance(twin, NelderMead) else SWARM - 1
        spread = SPREAD * monitor.first_step()
        moves = (view.metric.random_step(point, rng) for _ in range(count))
        others = [geometry.retraction(point, spread * move) for move in moves]
        keywords["initial_point"] = [point, *others]
        _seed(view, spread, rng)
    else:
        # A line search measures its step along the gradient in the manifold's metric.
        gradient = monitor.latest.gradient
        stretch = monitor.latest.gradient_norm / view.metric.norm(point, gradient)
        shorten_first_step(twin, GENEROSITY * stretch * monitor.cauchy_step())
    # As in pymanopt, None asks for the default.
    chosen = {k: v for k, v in given.items() if v is not None or k not in keywords}
    return keywords | chosen


def _seed(view: Watched, length: float, rng: np.random.Generator) -> None:
    """Make an optimizer's random vectors repeatable, and of a length that suits."""
    manifold, draw = copy.copy(view.manifold), view.metric.random_step
    manifold.random_tangent_vector = lambda point: length * draw(point, rng)
    object.__setattr__(view, "manifold", manifold)  # pymanopt.Problem forbids this.


def _trust_keywords(
    twin: Optimizer, monitor: Monitor, given: Mapping[str, Any]
) -> dict[str, Any]:
    problem, (point, gradient, update, *_) = monitor.problem, monitor.latest
    # With a preconditioner, TrustRegions measures the radius in its norm.
    stretch = MatrixFree(problem, point).system.weighted_norm(gradient, update)
    radius = (
        descent.first_radius(monitor) * stretch / problem.metric.norm(point, update)
    )
    keywords = {
        "mininner": 0,  # With 1, an exact first step of CG gives NaN.
        "maxinner": max_products(problem.geometry),
        "Delta0": FIRST_RADIUS * (given.get("Delta_bar") or 0) or radius,
        "Delta_bar": math.inf,
    }
    accepted = inspect.signature(twin.run).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in accepted.values())
    return {name: v for name, v in keywords.items() if takes_any or name in accepted}
