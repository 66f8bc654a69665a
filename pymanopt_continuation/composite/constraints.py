"""SciPy's constraints, as the indicator of a box."""

from typing import Any

import numpy as np

from .envelope import Array, Curvature, Envelope, Margins, Term, secant_slope

UNSUPPORTED = ("finite_diff_rel_step", "finite_diff_jac_sparsity")


class Box(Term):
    """Zero where lb ≤ z ≤ ub. Its width may differ from entry to entry."""

    def __init__(self, constraint: Any, name: str) -> None:
        given = vars(constraint)
        self.function = given.get("fun")
        self.jac = given["jac"] if callable(given.get("jac")) else None
        self.keep_feasible = given.get("keep_feasible", False)
        for option in UNSUPPORTED:
            if np.sum(given.get(option) if given.get(option) is not None else 0):
                raise ValueError(
                    f"{name}: {option} is not supported, since no Jacobian is "
                    "differenced. Leave it out."
                )
        try:
            self.lb, self.ub = np.broadcast_arrays(constraint.lb, constraint.ub)
            valid = (self.lb <= self.ub) & (self.lb < np.inf) & (self.ub > -np.inf)
        except (TypeError, ValueError):
            valid = np.zeros(1, bool)
        if not valid.all():
            raise ValueError(
                f"{name}: no value lies between lb and ub. Pass real lb <= ub of "
                "matching shapes, with -np.inf or np.inf for no bound."
            )

    def _check(self, z: Array, name: str) -> None:
        """Also give the bounds the shape of z."""
        shape = z.shape if self.lb.shape == (z.size,) else self.lb.shape
        try:
            self.lb = np.broadcast_to(self.lb.astype(float).reshape(shape), z.shape)
            self.ub = np.broadcast_to(self.ub.astype(float).reshape(shape), z.shape)
        except ValueError:
            raise ValueError(
                f"{name}: lb and ub have shape {shape}, but bound an array of shape "
                f"{z.shape}. Pass numbers, or arrays of that shape."
            ) from None

    def _violation(self, z: Array) -> Array:
        return z - np.clip(z, self.lb, self.ub)

    def _kink(self, z: Array) -> Array:
        return np.where(z - self.lb < self.ub - z, self.lb, self.ub)

    def _secant(self, envelope: Envelope, width: Any, past: Array) -> Curvature:
        nearest = envelope.nearest
        slack = np.where(past > 0, self.ub - nearest, nearest - self.lb)
        slopes = secant_slope(np.abs(past), slack, width)
        return np.maximum(slopes, envelope.curvature(np.ones(past.shape))).__mul__

    def _admissible(self, y: Array) -> Array:
        lowest = np.where(self.lb > -np.inf, -np.inf, 0.0)
        return np.clip(y, lowest, np.where(self.ub < np.inf, np.inf, 0.0))

    def _margins(self, envelope: Envelope, sizes: Array) -> Margins:
        """Leave out the equalities, which always hold, and the infinite bounds."""
        z, y = envelope.nearest, envelope.multiplier
        distances = np.array([z - self.lb, self.ub - z])
        slacks = np.maximum([-y, y], 0)
        can_change = np.isfinite([self.lb, self.ub]) & (self.lb < self.ub)
        arrays = distances, slacks, np.array([sizes, sizes])
        return Margins(*(array[can_change] for array in arrays))

    def _envelope(self, z: Array, width: Any, shift: Array) -> Envelope:
        """Subtract the bounds first, so that a narrow width's shift is not lost."""
        offset = width * shift
        above, below = (z - self.ub) + offset, (z - self.lb) + offset
        excess = np.maximum(above, 0) + np.minimum(below, 0)
        nearest = np.clip(z + offset, self.lb, self.ub)
        nearest = np.where(excess == 0, nearest, np.where(excess > 0, self.ub, self.lb))
        multiplier = excess / width
        stiffness = ((excess != 0) | (self.lb == self.ub)) / width
        value = np.vdot(multiplier + shift, z - nearest) / 2
        return Envelope(value, multiplier, stiffness.__mul__, nearest)
