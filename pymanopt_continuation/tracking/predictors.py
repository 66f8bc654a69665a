"""Predictors: functions of the path so far and the next λ that guess the point."""

from collections.abc import Sequence
from typing import Any

from ..geometry.arrays import Point
from ..geometry.interpolation import Node, interpolate
from ..geometry.points import as_point
from .records import Step, node
from .state import PathState, Predictor

# Two nodes closer than this share of the step ahead would magnify their errors.
LEAST_SPACING = 0.01

# From so many points, a drift along the orbit of a symmetry grows only slowly.
SYMMETRIC_NODES = 4


def classical(state: PathState, lam: float) -> Point:
    """Stay put. Order 1."""
    return state.current.point


def tangential(state: PathState, lam: float) -> Point:
    """Retract along the tangent. Order 2."""
    step = state.current
    return state.geometry.retraction(
        step.point, (lam - step.parameter) * state.tangent()
    )


def secant(state: PathState, lam: float) -> Point:
    """Continue the chord through the last two points. Order 2, with no solve."""
    nodes = [Node(n.time, n.point) for n in _spread(state.steps, lam)[:2]]
    return interpolate(state.geometry, nodes, lam)


def hermite(state: PathState, lam: float) -> Point:
    """Continue the cubic through the last two points and tangents. Order 4."""
    return interpolate(state.geometry, _stable(state, state.steps, lam)[:2], lam)


def polynomial(state: PathState, lam: float) -> Point:
    """Extrapolate the corrected points and known tangents, to the best order."""
    return interpolate(state.geometry, _stable(state, state.corrected, lam), lam, 2)


def _stable(state: PathState, steps: Sequence[Step], lam: float) -> list[Node]:
    """List nodes that are safe to extrapolate, also along the orbit of a symmetry.

    No correction damps an error there, and the cubic multiplies it by five a step. So
    the earlier point is integrated back from the tangents, as in Adams's method.
    """
    nodes, geometry = _spread(steps, lam), state.geometry
    if not state.has_symmetry:
        return nodes
    if sum(n.conditions for n in nodes[:2]) < 4:
        return nodes[:SYMMETRIC_NODES]
    last, before = nodes[:2]
    assert last.velocity is not None and before.velocity is not None
    mean = (
        last.velocity + geometry.transport(before.point, last.point, before.velocity)
    ) / 2
    point = geometry.chord_retraction(last.point, (before.time - last.time) * mean)
    return [last, Node(before.time, point)]


def _spread(steps: Sequence[Step], lam: float) -> list[Node]:
    """List the steps from the latest back, without those too close to extrapolate."""
    nodes = [node(steps[-1])]
    for step in reversed(steps[:-1]):
        if abs(step.parameter - nodes[-1].time) > LEAST_SPACING * abs(
            lam - nodes[0].time
        ):
            nodes.append(node(step))
    return nodes


_PREDICTORS = {
    "classical": Predictor(classical, "never"),
    "tangential": Predictor(tangential, "always"),
    "secant": Predictor(secant, "never"),
    "hermite": Predictor(hermite, "always"),
    "polynomial": Predictor(polynomial, "auto"),
}


def make_predictor(predictor: Any) -> Predictor:
    """Interpret the solver's ``predictor`` argument."""
    if isinstance(predictor, str) and predictor in _PREDICTORS:
        return _PREDICTORS[predictor]
    if not callable(predictor) or isinstance(predictor, type):
        raise (ValueError if isinstance(predictor, str) else TypeError)(
            f"predictor {predictor!r} is unknown. Pass one of "
            f"{', '.join(map(repr, _PREDICTORS))}, or a callable (state, lam) -> point."
        )

    def predict(state: PathState, lam: float) -> Point:
        return as_point(state.geometry, predictor(state, lam), "predictor's result")

    return Predictor(predict, "never")
