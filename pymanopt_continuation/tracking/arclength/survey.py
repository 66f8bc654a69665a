"""The Hessian at the first point of a curve, and the curve's lengths."""

from dataclasses import replace
from typing import NamedTuple

from ...geometry.arrays import Point
from ...hessian import Hessian, Metric
from ..run import Run
from .correction import examined
from .curve import Curve
from .lengths import inward, levelled, ruler, unit_length

# The relative residual of the first velocity, of which only the size matters.
ROUGH = 1e-2


class Survey(NamedTuple):
    """The curve through a critical point, and the Hessian there."""

    curve: Curve
    hessian: Hessian


def survey(
    run: Run, lam: float, point: Point, metric: Metric, known: Metric | None = None
) -> Survey:
    """Examine a critical point, and measure the lengths of the curve through it.

    `known` is the ruler of a branch that leads there.
    """
    rough = Curve(run, metric, run.least_length(lam, point, metric))
    problem = rough.at(lam, metric)
    hessian = examined(rough, problem, point)
    metric = hessian.stand_in()
    weights = ruler(run, lam, point, metric, known)
    if metric.trusted is not None and not metric.trusted.all():
        # An orbit along an axis leaves that part no stiffness, so take the ruler's.
        problem = problem.measured_in(replace(rough, ruler=weights).metric)
        hessian = examined(rough, problem, point)
        metric = hessian.stand_in()
    if hessian.eigenpairs().nullity:
        weights = levelled(weights)
    # A secant, since a load may start from rest, as the square of a voltage does.
    later = inward(run, lam)
    change = run.at(later).riemannian_gradient(point) - problem.riemannian_gradient(
        point
    )
    velocity = hessian.solve(-1 / abs(later - lam) * change, ROUGH)
    unit = unit_length(run, lam, point, metric, weights, velocity)
    return Survey(Curve(run, weights, unit), hessian)
