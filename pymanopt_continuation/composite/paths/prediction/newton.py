"""Newton's method on the optimality conditions, from a solution at a λ nearby."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ....geometry.arrays import Point, flatten, unflatten
from ....geometry.equations import Equations, equations
from ....problem.work import Work
from ...blocks import Block
from ...envelope import Array
from ...functions import Functions
from ...saddles import WEAK
from ...units import Units
from ..node import Guess
from .matrices import Linearisation, Matrices
from .model import DEFINITE, Model
from .rows import SNAP, Layout, Rows, Segments

# The most free entries. A dense factor of this size takes about as long as a solve by
# the method of multipliers, which can use sparsity.
MAX_FREE = 1024

# The most numbers in the Jacobian of the mapped rows. They take 32 MB.
MAX_JACOBIAN = 4 * MAX_FREE**2

# It takes two to five iterations along a path, and some thirty to fall to another.
MAX_ITERATIONS = 60

# The relative residual that is aimed at. Knots are located from differences of points,
# which must be far better than the certificate asks.
SOLVED = 1e-12

# This one will do once an iteration no longer halves it.
STALLED = 1e-9

# A constraint's residual counts so many times. An entry that it pins to a bound must
# end there but for rounding.
FEASIBILITY = 100

# Below this residual, negative curvature means a saddle.
CRITICAL = 1e-5

# A step moves each part by at most this share of its size, at first. That is also how
# far it looks for the next basin, and on a manifold how far the model holds.
FIRST_RADIUS = 0.1

# For Euclidean entries that grows by this factor after each convex step that it has
# cut short.
GROWTH = 3

# The matrices are made anew once their relative error is above this. Until then an
# iteration gains about as much.
STALE = 1e-3

# Matrices that have never changed, as those of a quadratic cost, are checked only
# after so many iterations.
PATIENCE = 6

# A mapped row is first held if it is within this share of its size from a kink, for a
# multiplier of the usual size.
WIDTH = 1e-4

# A force counts as at least this share of the energy over the row's size.
LEAST_FORCE = 1e-3

# An iteration lets go of at most so many rows, or as many as there are free entries.
# Far from the solution most multipliers are out of range, and the matrix would be
# singular.
MOST_RELEASED = 16


class Prediction(NamedTuple):
    """Where Newton's method has converged.

    Attributes
    ----------
    multipliers, nearest : list of ndarray
        For each block, its multiplier, and its z with the held values exact.
    is_minimum : bool or None
        Whether the Hessian is definite along the moves that nothing resists. None
        stands for semidefinite.
    """

    point: Point
    multipliers: list[Array]
    nearest: list[Array]
    is_minimum: bool | None
    iterations: int


@dataclass(frozen=True, eq=False)
class Iterate:
    """A point, with an entry for each row in every array but the last three.

    Attributes
    ----------
    gradient, terms : ndarray
        The Lagrangian's gradient without the entries' multipliers; its terms' sizes.
    normals : ndarray
        The Jacobian of the manifold's equations.
    """

    point: Point
    values: Array
    multipliers: Array
    segments: Segments
    sizes: Array
    gradient: Array
    terms: Array
    normals: Array


class Errors(NamedTuple):
    """The relative residual of the equations, and each row's force and excess.

    The excess is by how much of its force a multiplier lies beyond its range.
    """

    residual: float
    forces: Array
    excesses: Array


class NewtonPredictor:
    """Serves one run, and keeps the matrices from one λ to the next."""

    def __init__(
        self, functions: Functions, layout: Layout, manifold: Equations, work: Work
    ) -> None:
        self._layout, self._manifold, self._work = layout, manifold, work
        self._load = functions.load
        self._matrices = Matrices(functions, layout, work)
        self._entries, self._equations = slice(layout.entries), layout.equations
        self._is_entry = functions.bounds.is_entry[manifold.parts]
        self._have_matrices_changed = self._is_retired = False

    @classmethod
    def of(
        cls, functions: Functions, blocks: list[Block], point: Point, work: Work
    ) -> "NewtonPredictor | None":
        """Return a predictor, if the manifold and all the blocks allow one."""
        manifold = equations(functions.geometry, MAX_JACOBIAN // flatten(point).size)
        if manifold is None or functions.is_single:
            return None
        if not all(Layout.suits(block, point) for block in blocks):
            return None
        layout = Layout(blocks, point, len(manifold.targets))
        return cls(functions, layout, manifold, work)

    def predict(self, guess: Guess, units: Units, reach: float) -> Prediction | None:
        """Iterate from a guess, and return None if that does not converge.

        Once the model has not been convex, another basin may be near. Then it raises
        `OutOfReach` beyond `reach` times the units.
        """
        if self._is_retired:
            return None
        # An iterate may lie off the manifold, where a user's factorisation may fail.
        with suppress(np.linalg.LinAlgError, _Unsuited):
            return self._predict(guess, units.sizes[self._manifold.parts], reach)
        return None

    def _predict(self, guess: Guess, sizes: Array, reach: float) -> Prediction | None:
        rows, start = self._layout.rows(), flatten(guess.point)
        now, energy = self._first(guess, rows, sizes)
        radius, last, was_convex = FIRST_RADIUS, math.inf, True
        for iteration in range(1, MAX_ITERATIONS + 1):
            self._work.check_time()
            self._work.corrector_iterations += 1
            if self._have_matrices_changed or iteration % PATIENCE == 0:
                self._refresh(now, STALE)
            model = self._model(now, energy)
            extent = partial(self._extent, model, radius)
            step = model.step(now.segments, extent, last < CRITICAL)
            multipliers = now.multipliers.copy()
            multipliers[model.mapped] += step.share * step.direction.multipliers
            x = step.values[self._entries]
            was_convex &= step.direction.is_convex
            if not was_convex and (abs(x - start) > reach * sizes).any():
                raise OutOfReach
            now = self._evaluated(x, multipliers, step.segments, now.sizes, now.point)

            errors = self._errors(now, rows, model)
            error = max(errors.residual, errors.excesses.max())
            is_done = error <= SOLVED or last / 2 < error <= STALLED
            if not is_done and last / 2 < error and errors.excesses.max() <= SOLVED:
                is_done = self._is_rounding(now, rows, model)
            if is_done and (step.direction.is_convex or last < CRITICAL):
                prediction = self._finished(now, rows, errors, energy, iteration)
                # The step's model may have had older multipliers, and missed a saddle.
                if prediction.is_minimum is not False or last <= STALLED:
                    return prediction
            if not step.direction.is_convex:
                radius = FIRST_RADIUS
            elif step.share < 1:
                radius *= GROWTH
            now, last = self._released(now, rows, errors, len(model.entries)), error
        return None

    def _first(self, guess: Guess, rows: Rows, sizes: Array) -> tuple[Iterate, float]:
        """Find the active set of a guess, the sizes of the rows, and the energy."""
        layout, entries = self._layout, self._entries
        x, given = flatten(guess.point), layout.joined(guess.multipliers)
        values, row_sizes = np.zeros((2, layout.size))
        values[entries], row_sizes[entries] = x, sizes
        row_sizes[self._equations] = 1
        # Until the mapped rows are known, they are held with the given multipliers.
        segments = rows.segments(values, given, 0 * values)
        segments = segments.holding(np.arange(layout.size) >= len(x), values)
        now = self._evaluated(x, given, segments, row_sizes, guess.point)

        # The normals are at right angles, so each takes its own part of the gradient.
        left = now.gradient + given[entries]
        given[self._equations] = -(now.normals @ left) / np.sum(now.normals**2, axis=1)
        energy = float(np.max(sizes * (now.terms + abs(given[entries])))) or 1.0
        gradient = now.gradient + given[self._equations] @ now.normals
        now = replace(now, multipliers=given, gradient=gradient)
        if not layout.mapped_blocks:
            return now, energy

        model = self._model(now, energy)
        row_sizes[model.mapped] += abs(model.jacobian) @ sizes[model.entries]
        row_sizes[model.mapped] += abs(now.values[model.mapped])
        widths = WIDTH * row_sizes**2 / energy
        widths[entries] = 0
        segments = rows.segments(now.values, given, widths)
        return self._on(segments, replace(now, sizes=row_sizes)), energy

    def _evaluated(
        self,
        x: Array,
        multipliers: Array,
        segments: Segments,
        sizes: Array,
        like: Point,
    ) -> Iterate:
        """Evaluate the functions. Only the held mapped rows keep their multipliers."""
        layout, entries, point = self._layout, self._entries, unflatten(like, x)
        normals = self._manifold.normals(x)
        mapped = (block.value(point).ravel() for block in layout.mapped_blocks)
        values = np.concatenate([x, *mapped, normals @ x / 2 - self._manifold.targets])
        multipliers = np.where(segments.is_held, multipliers, segments.slopes)
        cost = self._matrices.cost_gradient(point)
        pull = self._matrices.pull(point, multipliers, layout.mapped_blocks)
        gradient = cost + pull + multipliers[self._equations] @ normals
        is_held = segments.is_held[entries]
        multipliers[entries][is_held] = -gradient[is_held]
        sizes = sizes.copy()
        sizes[entries] = np.maximum(sizes[entries], abs(x))
        if not np.isfinite(gradient.sum() + values.sum()):
            raise _Unsuited
        terms = abs(cost) + abs(pull)
        return Iterate(
            point, values, multipliers, segments, sizes, gradient, terms, normals
        )

    def _on(self, segments: Segments, now: Iterate) -> Iterate:
        """Move to other segments. A mapped row's new slope changes the gradient."""
        multipliers = np.where(segments.is_held, now.multipliers, segments.slopes)
        if (multipliers != now.multipliers)[self._layout.entries :].any():
            x = now.values[self._entries]
            return self._evaluated(x, multipliers, segments, now.sizes, now.point)
        return replace(now, multipliers=multipliers, segments=segments)

    def _model(self, now: Iterate, energy: float) -> Model:
        layout = self._layout
        entries = np.flatnonzero(~now.segments.is_held[self._entries])
        mapped = layout.size - layout.entries
        if len(entries) > MAX_FREE or mapped * len(entries) > MAX_JACOBIAN:
            raise _Unsuited
        hessian, jacobian = self._matrices.in_entries(entries, self._place(now))
        if len(now.normals):
            forces = now.multipliers[self._equations]
            hessian = hessian + self._manifold.curvature(forces, entries)
            jacobian = np.vstack([jacobian, now.normals[:, entries]])
        if not np.isfinite(hessian.sum() + jacobian.sum()):
            self._matrices.clear()
            raise _Unsuited
        gradient = now.gradient[entries]
        return Model(
            entries,
            now.values,
            now.sizes,
            gradient,
            hessian,
            jacobian,
            energy,
            len(now.normals),
        )

    def _place(self, now: Iterate) -> Linearisation:
        return Linearisation(now.point, now.multipliers, now.sizes[self._entries])

    def _extent(self, model: Model, radius: float, move: Array) -> float:
        """Return the largest move of a part, over the radius that it has."""
        entries = model.entries
        radii = np.where(self._is_entry[entries], radius, FIRST_RADIUS)
        shares = move / (radii * model.sizes[entries])
        squares = np.bincount(self._manifold.parts[entries], shares**2)
        return math.sqrt(squares.max(initial=0))

    def _errors(self, now: Iterate, rows: Rows, model: Model) -> Errors:
        """Compare each residual with the sizes of its own terms."""
        entries, mapped, segments = self._entries, model.mapped, now.segments
        own = abs(now.values[model.entries])
        floor = LEAST_FORCE * model.energy / np.where(now.sizes, now.sizes, np.inf)
        forces = abs(now.multipliers) + floor
        forces[entries] += now.terms
        forces[model.entries] += abs(model.hessian) @ own
        stationarity = abs(now.gradient + now.multipliers[entries]) / forces[entries]

        offsets = abs(now.values - np.clip(now.values, segments.low, segments.high))
        terms = abs(model.jacobian) @ own + LEAST_FORCE * now.sizes[mapped]
        feasibility = offsets[mapped] / (terms + abs(now.values[mapped]))
        feasibility[: len(feasibility) - model.equation_count] *= FEASIBILITY
        residual = max(stationarity.max(), np.fmax.reduce(feasibility, initial=0))

        least, largest = rows.subgradients(segments.low)
        excess = np.maximum(now.multipliers - largest, least - now.multipliers)
        excesses = np.where(segments.is_held & (excess != 0), excess / forces, 0.0)
        return Errors(float(residual), forces, excesses)

    def _is_rounding(self, now: Iterate, rows: Rows, model: Model) -> bool:
        """Tell whether a residual that has stalled is small beside the load."""
        loaded = replace(now, terms=now.terms + abs(flatten(self._load(now.point))))
        return self._errors(loaded, rows, model).residual <= STALLED

    def _released(self, now: Iterate, rows: Rows, errors: Errors, free: int) -> Iterate:
        """Let go of the rows whose multipliers are furthest out of range."""
        which = errors.excesses > SNAP
        if not which.any():
            return now
        if np.count_nonzero(which) > (most := max(MOST_RELEASED, free)):
            which = errors.excesses >= np.partition(errors.excesses, -most)[-most]
        return self._on(rows.released(now.segments, now.multipliers, which), now)

    def _refresh(self, now: Iterate, tolerance: float) -> None:
        """Forget the matrices if they are no longer those at an iterate."""
        error = self._matrices.error(self._place(now))
        self._have_matrices_changed |= not error <= DEFINITE
        if not error <= tolerance:
            if self._matrices.are_large_and_sparse():
                self._is_retired = True
                raise _Unsuited
            self._matrices.clear()

    def _finished(
        self, now: Iterate, rows: Rows, errors: Errors, energy: float, iterations: int
    ) -> Prediction:
        """Make the held values exact, and test the curvature."""
        layout = self._layout
        values = now.segments.snapped(now.values, SNAP * now.sizes)
        multipliers = np.clip(now.multipliers, *rows.subgradients(values))

        # A row that is held by next to no force is free to leave.
        is_weak = now.segments.is_held & (errors.excesses > -WEAK)
        loose = rows.released(now.segments, now.multipliers, is_weak)
        self._refresh(now, DEFINITE)
        model = self._model(replace(now, segments=loose), energy)
        return Prediction(
            unflatten(now.point, values[self._entries]),
            layout.shared_out(rows, values, multipliers),
            [layout.part(block, values) for block in layout.blocks],
            model.is_definite(loose.is_held),
            iterations,
        )


class OutOfReach(Exception):
    """The way down has led further than the caller would accept."""


class _Unsuited(Exception):
    """Dense matrices would not pay, or the functions are not finite."""
