"""The quadratic model of one Newton iteration, and a step that lowers it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, lapack

from ....geometry.cache import cached_property
from ...envelope import Array
from .rows import SNAP, Segments

# The held rows are kept by a penalty this much stiffer than the Hessian's diagonal. So
# they may be dependent, and the matrix is definite just where the cost is on the moves
# that they allow. At about 1/√ε, that costs half of the digits.
STIFFNESS = 1e8

# A solve is done this often, with the multipliers updated between, to regain those.
REFINEMENTS = 2

# An eigenvalue of the equilibrated matrix has a sign beyond this size, which is well
# above what the penalty and a differenced Hessian leave in doubt.
DEFINITE = 1e-6

# A singular matrix is shifted by this, about its rounding.
LEAST_SHIFT = 1e-7

# An entry counts as at least this share as stiff as the energy and its size suggest,
# since the cost may be linear in it. Likewise for the slope of a row.
LEAST_STIFFNESS = 1e-3

# An indefinite matrix is shifted by at least this multiple of its lowest eigenvalue.
# The step then leaves a saddle a hundred times faster than the slope alone would.
OVERSHIFT = 1.01

# The shift lets the step along the lowest eigenvector take this share of the radius.
RADIUS_SHARE = 2 / 3

# At a saddle there is no slope to follow. The step takes this share of the radius,
# times the root of the eigenvalue, as a pitchfork's new minimum moves away.
KICK = 0.3

# A step is solved for at most so often, each time with more rows held. After that a
# new model serves better.
MAX_PASSES = 12

# Rows that reach their ends within this factor of the first are held with it. In a
# symmetric problem they differ only by rounding.
TOGETHER = 1.001

# The length of a move of the model's entries, as a share of the radius.
Extent = Callable[[Array], float]


class Direction(NamedTuple):
    """Newton's move of the entries, and its change of the mapped rows' multipliers."""

    move: Array
    multipliers: Array
    is_convex: bool


class ModelStep(NamedTuple):
    """Where a step ends: each row's value and segment. It went a `share` of the way."""

    values: Array
    segments: Segments
    direction: Direction
    share: float


@dataclass(frozen=True, eq=False)
class Model:
    """The problem at a point, to second order, in the `entries` that are free there.

    Attributes
    ----------
    values, sizes : ndarray
        Of all rows. Those from `mapped` on are no entries, and have a Jacobian.
    gradient, hessian, jacobian : ndarray
        Of the Lagrangian, less the entries' own slopes; and of the mapped rows.
    energy : float
        The cost's change over a move of the point's size.
    equation_count : int
        How many of the last rows are the manifold's own.
    """

    entries: Array
    values: Array
    sizes: Array
    gradient: Array
    hessian: Array
    jacobian: Array
    energy: float
    equation_count: int

    @property
    def mapped(self) -> slice:
        """The rows that are no entries of the point."""
        return slice(len(self.values) - len(self.jacobian), None)

    @cached_property
    def _scales(self) -> Array:
        """The unit in which each entry has a stiffness of one."""
        least = LEAST_STIFFNESS * self.energy / self.sizes[self.entries] ** 2
        return np.maximum(abs(self.hessian.diagonal()), least) ** -0.5

    @cached_property
    def _row_scales(self) -> Array:
        """The unit in which each mapped row then has a slope of one."""
        slopes = np.sqrt(self.jacobian**2 @ self._scales**2)
        least = LEAST_STIFFNESS * self.sizes[self.mapped] / self.energy**0.5
        slopes = np.maximum(slopes, least)
        return np.where(slopes > 0, slopes, 1.0)

    @cached_property
    def _equilibrated(self) -> tuple[Array, Array]:
        scales = self._scales
        hessian = scales[:, None] * self.hessian * scales
        return hessian, self.jacobian * scales / self._row_scales[:, None]

    def _matrices(self, is_held: np.ndarray) -> tuple[Array, Array, Array]:
        """Return the free Hessian, the held rows' Jacobian, and Newton's matrix."""
        hessian, jacobian = self._equilibrated
        is_free = ~is_held[self.entries]
        if not is_free.all():
            hessian, jacobian = hessian[is_free][:, is_free], jacobian[:, is_free]
        jacobian = jacobian[is_held[self.mapped]]
        return hessian, jacobian, hessian + (STIFFNESS * jacobian.T) @ jacobian

    def is_definite(self, is_held: np.ndarray) -> bool | None:
        """Tell whether the cost curves up along every move that is left.

        The answer is None if the lowest curvature cannot be told from zero.
        """
        matrix = self._matrices(is_held)[2]
        if _cholesky(matrix, -DEFINITE) is not None:
            return True
        return False if _cholesky(matrix, DEFINITE) is None else None

    def step(self, segments: Segments, extent: Extent, is_critical: bool) -> ModelStep:
        """Go down the model, and hold each row that reaches the end of its segment.

        A full Newton step holds all the rows that it leads too far at once, as a
        primal-dual active-set method does. Any other is less to be trusted, and stops
        at the first. `is_critical` says that the gradient all but vanishes.
        """
        entries, move = self.entries, np.zeros(len(self.entries))
        for _ in range(MAX_PASSES):
            is_held = segments.is_held
            to_ends = (segments.low - self.values)[entries]
            move = np.where(is_held[entries], to_ends, move)
            here = self.values + self._changes(move)
            direction = self._direction(segments, move, here, extent, is_critical)
            share = 1 / max(extent(direction.move), 1.0)
            change = self._changes(share * direction.move)
            ends = np.clip(here + change, segments.low, segments.high)
            is_beyond = ~is_held & (abs(here + change - ends) > SNAP * self.sizes)
            if not is_beyond.any():
                break
            times = np.where(is_beyond, np.maximum((ends - here) / change, 0), np.inf)
            first = float(times.min())
            if not (direction.is_convex and share == 1 and first > 0):
                is_beyond = times <= TOGETHER * first
                move = move + first * share * direction.move
            segments = segments.holding(is_beyond, ends)
        return ModelStep(ends, segments, direction, share)

    def _changes(self, move: Array) -> Array:
        """Return what a move of the entries changes each row by."""
        changes = np.zeros(len(self.values))
        changes[self.entries], changes[self.mapped] = move, self.jacobian @ move
        return changes

    def _direction(
        self,
        segments: Segments,
        move: Array,
        values: Array,
        extent: Extent,
        is_critical: bool,
    ) -> Direction:
        """Solve Newton's equations after a move, which has led to these values."""
        is_held, mapped = segments.is_held, self.mapped
        is_free, is_active = ~is_held[self.entries], is_held[mapped]
        hessian, jacobian, matrix = self._matrices(is_held)
        gradient = self.gradient + segments.slopes[self.entries] + self.hessian @ move
        gradient = (self._scales * gradient)[is_free]
        offsets = ((values - segments.low)[mapped] / self._row_scales)[is_active]

        def as_move(free: Array) -> Array:
            full = np.zeros(len(move))
            full[is_free] = free
            return self._scales * full

        shift, kick = 0.0, np.zeros(len(gradient))
        if (factor := _cholesky(matrix, shift)) is None:
            (lowest,), vectors = eigh(matrix, subset_by_index=(0, 0))
            slope = vectors[:, 0] @ (gradient + STIFFNESS * offsets @ jacobian)
            room = 1 / extent(as_move(vectors[:, 0]))
            to_radius = abs(slope) / (RADIUS_SHARE * room) - lowest
            shift = max(to_radius, -OVERSHIFT * lowest, LEAST_SHIFT)
            if (factor := _cholesky(matrix, shift)) is None:
                raise np.linalg.LinAlgError("The shifted matrix is not definite.")
            if is_critical and lowest < -DEFINITE:
                kick = (
                    np.copysign(KICK * min((-lowest) ** 0.5, 1) * room, -slope)
                    * vectors[:, 0]
                )

        step, forces = np.zeros(len(gradient)), np.zeros(len(offsets))
        for _ in range(REFINEMENTS if len(step) else 0):
            # The manifold's equations keep the penalty's give. Without it, an entry
            # that they pin would move by rounding, of either sign, and be held again.
            forces[len(forces) - self.equation_count :] = 0
            pull = (forces + STIFFNESS * (jacobian @ step + offsets)) @ jacobian
            residual = gradient + hessian @ step + shift * step + pull
            step = step - lapack.dpotrs(factor, residual, lower=True)[0]
            forces = forces + STIFFNESS * (jacobian @ step + offsets)
        multipliers = np.zeros(len(is_active))
        multipliers[is_active] = forces if len(step) else STIFFNESS * offsets
        return Direction(
            as_move(step + kick), multipliers / self._row_scales, not shift
        )


def _cholesky(matrix: Array, shift: float) -> Array | None:
    """Return the lower factor of a shifted matrix, or None if that is not definite."""
    if not len(matrix):
        return matrix
    shifted = matrix.copy()
    shifted.flat[:: len(matrix) + 1] += shift
    # The transpose is the same matrix, in the order that LAPACK can overwrite.
    factor, failed = lapack.dpotrf(shifted.T, lower=True, clean=False, overwrite_a=True)
    return None if failed else factor
