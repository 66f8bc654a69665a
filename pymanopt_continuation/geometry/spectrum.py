"""The lowest eigenpairs of a self-adjoint operator on a tangent space."""

import math
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from .arrays import Point, Tangent, flatten, unflatten
from .curvature import NOISE_MARGIN
from .krylov import ROUNDING, LinearSystem, max_products

# The residuals reach this share of the eigenvalues, whose errors go with its square.
# The second share allows for a gap to the next eigenvalue a hundred times smaller.
RESIDUAL, VALUE_ERROR = 1e-6, 1e-10
# Without this much noise, an exact guess would hide an eigenvalue that fell below it.
NOISE = 0.05
# A vector adds nothing to a basis if less than this share of it is new.
DEPENDENT = 1e-10
# A basis is restarted at so many vectors, and some more for each one wanted.
BASIS, PER_VECTOR = 20, 5


class Spectrum(NamedTuple):
    """The lowest eigenpairs. `zero` is at least `noise`, the operator's error."""

    point: Point
    values: np.ndarray
    vectors: list[Tangent]
    zero: float
    noise: float
    largest: float = math.inf

    @property
    def index(self) -> int:  # type: ignore[override]
        """The number of negative eigenvalues."""
        return int(np.sum(self.values < -self.zero))

    @property
    def null(self) -> list[Tangent]:
        """The eigenvectors of the zero eigenvalues."""
        return list(compress(self.vectors, np.abs(self.values) <= self.zero))

    @property
    def nullity(self) -> int:
        """The number of zero eigenvalues."""
        return len(self.null)


class _Subspace:
    """An orthonormal basis and the operator's images of it, as flat rows."""

    def __init__(self, system: LinearSystem) -> None:
        self.system = system
        self.is_flat = system.geometry.has_flat_metric
        size = flatten(system.geometry.example_tangent).size
        self.basis = self.images = np.empty((0, size))
        self.projected = np.empty((0, 0))
        self.asymmetry = 0.0

    def vector(self, row: np.ndarray) -> Tangent:
        return unflatten(self.system.geometry.example_tangent, row)

    def dots(self, rows: np.ndarray, row: np.ndarray) -> np.ndarray:
        if self.is_flat:
            return rows @ row
        vector = self.vector(row)
        return np.array([self.system.inner(self.vector(r), vector) for r in rows])

    def norm(self, row: np.ndarray) -> float:
        return float(np.sqrt(self.dots(row[None], row)[0]))

    def extend(self, vector: Tangent) -> bool:
        """Add what is new in `vector`, and tell whether there was anything."""
        row = flatten(vector)
        for _ in range(2):
            before = self.norm(row)
            row = row - self.dots(self.basis, row) @ self.basis
            row = flatten(self.system.tangent(self.vector(row)))
            if not (after := self.norm(row)) > DEPENDENT * before:
                return False
            row = row / after
        image = flatten(self.system.tangent(self.system.apply(self.vector(row))))
        self.basis = np.vstack([self.basis, row])
        self.images = np.vstack([self.images, image])
        self.projected = np.pad(self.projected, (0, 1))
        self.projected[-1] = self.projected[:, -1] = self.dots(self.basis, image)
        error = np.abs(self.dots(self.images[-2:], row) - self.projected[-1, -2:])
        self.asymmetry = max(self.asymmetry, error[0])
        return True

    def restrict(self, columns: np.ndarray) -> None:
        """Keep the span of some combinations of the basis."""
        q = np.linalg.qr(columns)[0]
        self.basis, self.images = q.T @ self.basis, q.T @ self.images
        self.projected = q.T @ self.projected @ q


def lowest_eigenpairs(
    system: LinearSystem, count: int, guesses: Sequence[Tangent], zero: float
) -> Spectrum:
    """Return the `count` lowest eigenvalues and their vectors, by Davidson's method.

    The values are NaN if the operator's are, or if the iteration does not converge.
    """
    geometry, rng = system.geometry, np.random.default_rng(0)
    dim = int(geometry.dim)
    count, space = min(count, dim), _Subspace(system)
    for k in range(count):
        noise = system.precondition(geometry.seeded_tangent(system.point, rng))
        noise = noise / geometry.norm(system.point, noise)
        if not (k < len(guesses) and space.extend(guesses[k] + NOISE * noise)):
            space.extend(geometry.seeded_tangent(system.point, rng))

    previous, largest = np.empty((len(space.basis), 0)), 0.0
    for _ in range(2 * max_products(geometry)):
        if not np.isfinite(space.projected).all():
            break
        values, vectors = np.linalg.eigh(space.projected)
        largest = max(largest, np.abs(values).max(initial=0))
        wanted = vectors[:, :count]
        ritz = wanted.T @ space.basis
        residuals = wanted.T @ space.images - values[:count, None] * ritz
        error = max(NOISE_MARGIN * space.asymmetry, ROUNDING * largest)
        enough = RESIDUAL * np.abs(values[:count]).max(initial=0) + NOISE_MARGIN * error
        open_rows = [row for row in residuals if space.norm(row) > enough]
        if open_rows and len(values) < dim:
            if len(values) > BASIS + PER_VECTOR * count:
                # With the previous vectors a restart loses little, as in LOBPCG.
                previous = np.pad(previous, [(0, len(values) - len(previous)), (0, 0)])
                space.restrict(np.hstack([vectors[:, : 2 * count + 4], previous]))
                wanted = np.eye(len(space.basis), count)
            previous = wanted
            candidates = [space.vector(row) for row in open_rows]
            grown = [
                space.extend(system.precondition(v)) or space.extend(v)
                for v in candidates
            ]
            if any(grown):
                continue
        found = [space.vector(row) for row in ritz]
        zero = max(zero, error, VALUE_ERROR * np.abs(values[:count]).max(initial=0))
        return Spectrum(system.point, values[:count], found, zero, error, largest)
    return Spectrum(system.point, np.full(count, np.nan), [], zero, 0.0)
