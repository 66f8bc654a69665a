"""The lowest eigenpairs of a symmetric operator on flat vectors: Davidson's method."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .krylov import ROUNDING
from .spectrum import NULL_MARGIN

Array = np.ndarray

# Without this much noise, an exact guess would hide an eigenvalue that fell below it.
NOISE = 0.05

# A vector adds nothing to a basis if less than this share of it is new.
DEPENDENT = 1e-10

# A basis is restarted at this size. Beyond it, projecting costs more than it saves.
BASIS = 20

# It may hold this many more vectors for each one wanted: two restarts' worth.
PER_VECTOR = 5


def _unchanged(row: Array) -> Array:
    return row


@dataclass(frozen=True)
class Eigenproblem:
    """A symmetric operator on the rows that `project` leaves as they are.

    `dots` gives the inner products of some rows with one. `precondition` is any
    approximate inverse, definite or not.
    """

    apply: Callable[[Array], Array]
    precondition: Callable[[Array], Array]
    size: int
    dimension: int
    project: Callable[[Array], Array] = _unchanged
    dots: Callable[[Array, Array], Array] = np.matmul

    def norm(self, row: Array) -> float:
        """Return the length of a row."""
        return math.sqrt(self.dots(row[None], row)[0])


class Eigenpairs(NamedTuple):
    """Ascending values, their vectors as rows, and the error of the operator."""

    values: Array
    rows: Array
    error: float


class _Subspace:
    """An orthonormal basis, with the operator's images of it and projection on it."""

    def __init__(self, problem: Eigenproblem, capacity: int) -> None:
        self.problem, self.count, self.asymmetry = problem, 0, 0.0
        self._basis, self._images = np.empty((2, capacity, problem.size))
        self._projected = np.empty((capacity, capacity))

    @property
    def basis(self) -> Array:
        return self._basis[: self.count]

    @property
    def images(self) -> Array:
        return self._images[: self.count]

    @property
    def projected(self) -> Array:
        return self._projected[: self.count, : self.count]

    def extend(self, row: Array) -> bool:
        """Add what is new in a row, and tell whether there was anything."""
        problem, k = self.problem, self.count
        for _ in range(2):
            before = problem.norm(row)
            row = problem.project(row - problem.dots(self.basis, row) @ self.basis)
            if not (after := problem.norm(row)) > DEPENDENT * before:
                return False
            row = row / after
            if after > before / 2:  # Then a second pass would change nothing.
                break
        image = problem.project(problem.apply(row))
        self._basis[k], self._images[k], self.count = row, image, k + 1
        self.projected[k] = self.projected[:, k] = problem.dots(self.basis, image)
        if k:
            other_way = problem.dots(self.images[k - 1 : k], row)[0]
            error = abs(other_way - self.projected[k, k - 1])
            self.asymmetry = max(self.asymmetry, error)
        return True

    def restrict(self, columns: Array) -> None:
        """Keep the span of some combinations of the basis."""
        q = np.linalg.qr(columns)[0]
        basis, images = q.T @ self.basis, q.T @ self.images
        projected, self.count = q.T @ self.projected @ q, q.shape[1]
        self.basis[:], self.images[:], self.projected[:] = basis, images, projected


def lowest_eigenpairs(
    problem: Eigenproblem,
    count: int,
    guesses: Sequence[Array],
    residuals: Callable[[Array], Array],
    max_iterations: int,
    largest: float = 0.0,
    noise: float = NOISE,
) -> Eigenpairs | None:
    """Return the `count` lowest eigenpairs, or None if they do not converge.

    `residuals` maps the values to the residual that each may have, on top of the
    operator's own error. `largest` is the operator's norm, if that is known. The
    share `noise` of a random vector is added to the guesses.
    """
    rng, count = np.random.default_rng(0), min(count, problem.dimension)
    limit = BASIS + PER_VECTOR * count
    space = _Subspace(problem, min(limit + count, problem.dimension + count))
    for k in range(count):
        random = problem.project(rng.standard_normal(problem.size))
        start = problem.precondition(random)
        if k < len(guesses):
            share = noise * problem.norm(guesses[k]) / (problem.norm(start) or math.inf)
            start = guesses[k] + share * start
        if not space.extend(start):
            space.extend(random)

    previous = np.empty((space.count, 0))
    for _ in range(max_iterations):
        if not np.isfinite(space.projected).all():
            break
        values, vectors = np.linalg.eigh(space.projected)
        largest = max(largest, np.abs(values).max(initial=0))
        values, wanted = values[:count], vectors[:, :count]
        rows = wanted.T @ space.basis
        left = wanted.T @ space.images - values[:, None] * rows
        error = max(NULL_MARGIN * space.asymmetry, ROUNDING * largest)
        allowed = residuals(values) + NULL_MARGIN * error
        open_rows = [
            r for r, a in zip(left, allowed, strict=True) if problem.norm(r) > a
        ]
        if not open_rows or space.count >= problem.dimension:
            return Eigenpairs(values, rows, error)
        if space.count > limit:
            # A few spare vectors keep the gap to the rest of the spectrum wide.
            # With the previous vectors a restart loses little, as in LOBPCG.
            previous = np.pad(previous, [(0, space.count - len(previous)), (0, 0)])
            space.restrict(np.hstack([vectors[:, : 2 * count + 4], previous]))
            wanted = np.eye(space.count, count)
        previous = wanted
        grown = [
            space.extend(problem.precondition(row)) or space.extend(row)
            for row in open_rows
        ]
        if not any(grown):
            return Eigenpairs(values, rows, error)
    return None
