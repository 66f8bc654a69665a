"""Repairs of ``FixedRankEmbedded``. No method forms an m×n, m×m or n×n array."""

from typing import Any

import numpy as np

from .._pymanopt import FixedRankPoint, FixedRankTangent
from .arrays import EPS
from .base import Geometry
from .cache import cached_property
from .frames import BlockFrame, ComplementFrame, EntryFrame, Frame

# The gradients in the two factors differ by rounding up to this many eps.
ROUNDING_NOISE = 100
# Dividing by a smaller relative gap between singular values leaves too few digits.
LEAST_GAP = 1e-7


class FixedRank(Geometry[FixedRankPoint, FixedRankTangent]):
    """Matrices ``u @ diag(s) @ vt``, with tangent vectors ``(Up, M, Vp)``."""

    has_flat_metric = True
    is_cone = True
    # A Hessian in the factors says too little about one in their product.
    converts_hessians = False

    @cached_property
    def example_point(self) -> FixedRankPoint:
        """A point that is always the same."""
        up, core, vp = self.stock.zero_vector(self.original, None)
        u, vt = np.eye(*up.shape), np.eye(*vp.T.shape)
        return FixedRankPoint(u, np.ones(len(core)), vt)

    def inner_product(
        self, point: FixedRankPoint, a: FixedRankTangent, b: FixedRankTangent
    ) -> float:
        """Return the Frobenius inner product."""
        return np.vdot(a[0], b[0]) + np.vdot(a[1], b[1]) + np.vdot(a[2], b[2])

    def projection(self, point: FixedRankPoint, vector: Any) -> FixedRankTangent:
        """Project a matrix, or the product ``a @ b @ c.T`` given as ``(a, b, c)``."""
        u, _, vt = point
        if isinstance(vector, list | tuple):
            a, b, c = vector
            right, left = a @ (b @ (vt @ c).T), c @ (b.T @ (a.T @ u))
        else:
            right, left = vector @ vt.T, vector.T @ u
        core = u.T @ right
        return FixedRankTangent(right - u @ core, core, left - vt.T @ core.T)

    def to_tangent_space(
        self, point: FixedRankPoint, vector: FixedRankTangent
    ) -> FixedRankTangent:
        """Make the outer blocks orthogonal to the factors."""
        (u, _, vt), (up, core, vp) = point, vector
        return FixedRankTangent(up - u @ (u.T @ up), core, vp - vt.T @ (vt @ vp))

    def frame(self, point: FixedRankPoint) -> Frame[FixedRankTangent]:
        """Take the core as it is, and the outer blocks orthogonal to the factors."""
        u, s, vt = point
        blocks = [ComplementFrame(u), EntryFrame(np.diag(s)), ComplementFrame(vt.T)]
        return BlockFrame(blocks, FixedRankTangent._make)

    def euclidean_to_riemannian_gradient(
        self, point: FixedRankPoint, gradient: Any
    ) -> FixedRankTangent:
        """Convert the gradient in the factors, also at equal singular values.

        If the cost sees only the product, the gradients in `u` and in `vt` each
        give the core block. Only where they disagree is there a correction, and
        it alone divides by differences of singular values.
        """
        (u, s, vt), (du, ds, dvt) = point, gradient
        row, column = s[None, :], s[:, None]
        from_u, from_v = u.T @ du / row, dvt @ vt.T / column
        mismatch = from_u - from_v
        noise = (
            ROUNDING_NOISE * EPS * (np.abs(du / row).max() + np.abs(dvt / column).max())
        )
        gap = row**2 - column**2
        usable = np.abs(gap) > LEAST_GAP * row * column
        usable &= np.abs(mismatch) + np.abs(mismatch.T) > noise
        excess = mismatch * row**2 - mismatch.T * row * column
        core = from_v + np.divide(excess, gap, out=np.zeros_like(gap), where=usable)
        np.fill_diagonal(core, ds)
        return FixedRankTangent(
            du / row - u @ from_u, core, (dvt / column - from_v @ vt).T
        )

    def retraction(
        self, point: FixedRankPoint, tangent_vector: FixedRankTangent
    ) -> FixedRankPoint:
        """Truncate the SVD of the sum, keeping the signs of the factors."""
        u, s, vt = point
        up, core, vp = self.to_tangent_space(point, tangent_vector)
        (qu, ru), (qv, rv) = np.linalg.qr(up), np.linalg.qr(vp)
        k = len(s)
        small = np.zeros((2 * k, 2 * k))
        small[:k, :k], small[:k, k:], small[k:, :k] = np.diag(s) + core, rv.T, ru
        if not np.isfinite(small).all():
            return FixedRankPoint(u, np.full(k, np.nan), vt)
        left, values, right = np.linalg.svd(small)
        signs = np.where(np.diag(left)[:k] < 0, -1.0, 1.0)
        left, right = left[:, :k] * signs, right[:k] * signs[:, None]
        return FixedRankPoint(
            u @ left[:k] + qu @ left[k:],
            np.maximum(values[:k], EPS**2 * values[0]),
            right[:, :k] @ vt + right[:, k:] @ qv.T,
        )

    def cleaned(self, point: FixedRankPoint) -> FixedRankPoint:
        """Orthonormalise the factors, and refuse singular values that are not > 0."""

        def orthonormal(columns: np.ndarray) -> np.ndarray:
            values, vectors = np.linalg.eigh(columns.T @ columns)
            return columns @ ((vectors / np.sqrt(values)) @ vectors.T)

        u, s, vt = point
        s = np.where(s > 0, s, np.nan)
        return FixedRankPoint(orthonormal(u), s, orthonormal(vt.T).T)

    def length_scale(self, point: FixedRankPoint) -> float:
        """Return the norm of the matrix."""
        return float(np.linalg.norm(point[1]))

    def difference_step(self, point: FixedRankPoint) -> float:
        """Balance rounding, set by the largest singular value, against curvature."""
        s = point[1]
        return float(s.min() * (EPS * s.max() / s.min()) ** (1 / 3))

    def chord(self, base: FixedRankPoint, other: FixedRankPoint) -> FixedRankTangent:
        """Project the difference of the two matrices."""
        u, s, vt = other
        up, core, vp = self.projection(base, (u, np.diag(s), vt.T))
        return FixedRankTangent(up, core - np.diag(base[1]), vp)

    chord_pull = chord

    def chord_length(self, base: FixedRankPoint, other: FixedRankPoint) -> float:
        """Return the norm of the difference, as its tangent and normal parts."""
        (u, _, vt), (a, s, bt) = base, other
        left, right = (a - u @ (u.T @ a)) * s, bt - (bt @ vt.T) @ vt
        normal = abs(np.vdot(left.T @ left, right @ right.T))
        chord = self.chord(base, other)
        return float(np.sqrt(self.inner_product(base, chord, chord) + normal))
