"""The lowest eigenpairs of a self-adjoint operator on a tangent space."""

from collections.abc import Sequence

import numpy as np

from .arrays import Tangent, flatten, unflatten
from .krylov import LinearSystem


class _Subspace:
    """An orthonormal basis and the operator's images of it, as flat rows."""

    def __init__(self, system: LinearSystem) -> None:
        self.system = system
        self.is_flat = system.geometry.has_flat_metric
        size = flatten(system.geometry.example_tangent).size
        self.basis = self.images = np.empty((0, size))
        self.projected = np.empty((0, 0))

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
            if not (after := self.norm(row)) > 1e-10 * before:
                return False
            row = row / after
        image = flatten(self.system.tangent(self.system.apply(self.vector(row))))
        self.basis = np.vstack([self.basis, row])
        self.images = np.vstack([self.images, image])
        self.projected = np.pad(self.projected, (0, 1))
        self.projected[-1] = self.projected[:, -1] = self.dots(self.basis, image)
        return True

    def restrict(self, columns: np.ndarray) -> None:
        """Keep the span of some combinations of the basis."""
        q = np.linalg.qr(columns)[0]
        self.basis, self.images = q.T @ self.basis, q.T @ self.images
        self.projected = q.T @ self.projected @ q


def lowest_eigenpairs(
    system: LinearSystem, count: int, guesses: Sequence[Tangent] = ()
) -> tuple[np.ndarray, list[Tangent]]:
    """Return the `count` lowest eigenvalues and their vectors, by Davidson's method.

    The residuals reach 1e-6 of the eigenvalues' size, and the eigenvalues' errors
    are of the order of its square. The values are NaN if the operator's are, or if
    the iteration does not converge.
    """
    geometry, rng = system.geometry, np.random.default_rng(0)
    dim = int(geometry.dim)
    count, space = min(count, dim), _Subspace(system)
    for k in range(count):
        # Without noise, an exact guess would hide an eigenvalue that fell below it.
        noise = system.precondition(geometry.seeded_tangent(system.point, rng))
        noise = noise / geometry.norm(system.point, noise)
        if not (k < len(guesses) and space.extend(guesses[k] + 0.05 * noise)):
            space.extend(geometry.seeded_tangent(system.point, rng))

    previous, largest = np.empty((len(space.basis), 0)), 0.0
    for _ in range(min(100 + 20 * dim, 10_000)):
        if not np.isfinite(space.projected).all():
            break
        values, vectors = np.linalg.eigh(space.projected)
        largest = max(largest, np.abs(values).max(initial=0))
        wanted = vectors[:, :count]
        ritz = wanted.T @ space.basis
        residuals = wanted.T @ space.images - values[:count, None] * ritz
        # The second term is the noise of a Hessian made of finite differences.
        enough = 1e-6 * np.abs(values[:count]).max(initial=0) + 1e-9 * largest
        open_rows = [row for row in residuals if space.norm(row) > enough]
        if open_rows and len(values) < dim:
            if len(values) + count > 6 * count + 20:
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
        return values[:count], [space.vector(row) for row in ritz]
    return np.full(count, np.nan), []
