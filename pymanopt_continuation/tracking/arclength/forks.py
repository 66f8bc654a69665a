"""Leaving a simple branch point along the other branch."""

import math
from dataclasses import replace

import numpy as np

from ...geometry.arrays import Tangent, flatten
from ...geometry.krylov import LinearSystem
from ...geometry.spectrum import lowest_eigenpairs
from ..records import Event
from .curve import MAX_EIGENVALUES, Curve, Heading


def other_branch(curve: Curve, fork: Event) -> Heading:
    """Return the direction across the known branch, in the plane of both tangents.

    Correcting at right angles to it cannot lead back to the known branch.
    """
    setting = curve.setting
    problem, point = setting.at(fork.parameter), setting.start_point
    system = problem.hessian_system(point)
    null = _null_vector(system, setting.scale() / curve.length)

    def deflated(vector: Tangent) -> Tangent:
        return vector - system.inner(null, vector) * null

    regular = replace(system, apply=lambda v: deflated(system.apply(deflated(v))))
    drift = deflated(regular.solve(-deflated(problem.gradient_derivative(point)), 1e-8))
    plane = Heading(null, 0.0), Heading(drift, 1.0).scaled(setting.direction)
    first, second = (h.scaled(1 / curve.norm(point, h)) for h in plane)
    assert fork._heading is not None
    a, b = (curve.inner(point, Heading(*fork._heading), h) for h in (first, second))
    sign = math.copysign(1, b if abs(b) > abs(a) else -a)
    return first.scaled(b).plus(-a, second).scaled(sign / math.hypot(a, b))


def _null_vector(system: LinearSystem, size: float) -> Tangent:
    """Return the one null vector, with its first large entry positive."""
    values, vectors = lowest_eigenpairs(system, count := 2)
    while len(values) == count < MAX_EIGENVALUES and values[-1] <= 1e-6 * size:
        values, vectors = lowest_eigenpairs(system, count := 2 * count, vectors)
    sizes = np.abs(values)
    others = sizes.max() + 1e-4 * size if len(sizes) > 1 else size
    null = np.flatnonzero(sizes <= 1e-5 * others)
    if len(null) != 1:
        raise ValueError(
            f"event is no simple branch point of this problem: the Hessian has "
            f"{len(null)} zero eigenvalues there, not one. Pass the problem that gave "
            "the event, and break any symmetry of its cost."
        )
    entries = flatten(vectors[null[0]])
    large = entries[np.abs(entries) > 0.5 * np.abs(entries).max()]
    return np.sign(large[0]) * vectors[null[0]]
