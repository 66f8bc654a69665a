"""Repairs of the manifolds of nonpositive curvature, whose logarithm is global."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pymanopt.manifolds import SymmetricPositiveDefinite

from .arrays import adjoint, is_finite
from .base import Geometry, Stock
from .cache import PointCache, cached_property
from .frames import CongruentFrame, DiagonalFrame, Frame, HermitianFrame, TracelessFrame

Array = np.ndarray


class Hadamard(Stock):
    """Chords are geodesics."""

    has_flat_metric = False

    def chord(self, base: Array, other: Array) -> Array:
        """Return the logarithm."""
        return self.log(base, other)

    chord_pull = chord

    def chord_length(self, base: Array, other: Array) -> float:
        """Return the distance."""
        return float(self.norm(base, self.chord(base, other)))

    def chord_retraction(self, point: Array, vector: Array) -> Array:
        """Follow the geodesic."""
        return self.exp(point, vector)


class PositiveEntries(Hadamard):
    """``Positive``."""

    has_local_frames = True

    def frame(self, point: Array) -> Frame[Array]:
        """Measure each entry relative to its size."""
        return DiagonalFrame(point)

    def _from_noise(self, noise: Array) -> Array:
        return np.exp(noise)

    def transport(self, point_a: Array, point_b: Array, vector: Array) -> Array:
        """Transport in parallel."""
        return vector * (point_b / point_a)

    def unit_sized(self, point: Array, noise: Array) -> Array:
        """Scale by the entries."""
        return noise * point

    def cleaned(self, point: Array) -> Array:
        """Refuse entries that are not positive."""
        return np.where(point > 0, point, np.nan)


class Ball(Hadamard):
    """``PoincareBall``."""

    has_local_frames = True

    def frame(self, point: Array) -> Frame[Array]:
        """Shrink the axes by the conformal factor."""
        return DiagonalFrame(
            np.ones_like(point) / self.manifold.conformal_factor(point)
        )

    def _from_noise(self, noise: Array) -> Array:
        return noise / (1 + np.linalg.norm(noise, axis=-1, keepdims=True))

    def log(self, point_a: Array, point_b: Array) -> Array:
        """Return the logarithm, also of a point at itself."""
        offset = self.manifold.mobius_addition(-point_a, point_b)
        length = np.linalg.norm(offset, axis=-1, keepdims=True)
        stretch = np.arctanh(length) / np.where(length > 0, length, 1)
        return 2 * stretch * offset / self.manifold.conformal_factor(point_a)

    def transport(self, point_a: Array, point_b: Array, vector: Array) -> Array:
        """Transport in parallel: apply the gyration gyr[b, -a], and rescale."""

        def dot(x: Array, y: Array) -> Array:
            return np.sum(x * y, axis=-1, keepdims=True)

        u, v = point_b, -point_a
        uu, uv, vv = dot(u, u), dot(u, v), dot(v, v)
        uw, vw = dot(u, vector), dot(v, vector)
        turn = (vw - uw * vv + 2 * uv * vw) * u - (uw + vw * uu) * v
        return (vector + 2 * turn / (1 + 2 * uv + uu * vv)) * (1 - uu) / (1 - vv)

    def cleaned(self, point: Array) -> Array:
        """Refuse points outside the ball."""
        inside = np.linalg.norm(point, axis=-1, keepdims=True) < 1
        return np.where(inside, point, np.nan)


def _hermitian(matrices: Array) -> Array:
    return (matrices + adjoint(matrices)) / 2


def _cholesky(point: Array) -> tuple[Array, Array]:
    """Return the Cholesky factor and its inverse, NaN if there is none."""
    try:
        factor = np.linalg.cholesky(point)
        return factor, np.linalg.inv(factor)
    except np.linalg.LinAlgError:
        return np.full_like(point, np.nan), np.full_like(point, np.nan)


class PositiveDefinite(Hadamard):
    """Real or complex positive definite matrices, factorised once per point."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._cholesky_pair = PointCache(_cholesky)
        self._carrier = PointCache(self._new_carrier)

    def _from_noise(self, noise: Array) -> Array:
        return self.cleaned(noise @ adjoint(noise) + np.eye(noise.shape[-1]))

    def _new_carrier(self, a: Array, b: Array) -> Array:
        factor, inverse = self._cholesky_pair(a)
        return factor @ self._spectral(np.sqrt, a, b) @ inverse

    def _whitened(self, point: Array, matrix: Array) -> Array:
        inverse = self._cholesky_pair(point)[1]
        return inverse @ matrix @ adjoint(inverse)

    def _spectral(
        self, function: Callable[[Array], Array], point: Array, matrix: Array
    ) -> Array:
        """Apply a function to the eigenvalues of the whitened matrix."""
        whitened = self._whitened(point, matrix)
        if not is_finite(whitened):
            return np.full_like(whitened, np.nan)
        values, vectors = np.linalg.eigh(whitened)
        return (vectors * function(values)[..., None, :]) @ adjoint(vectors)

    @cached_property
    def _frame_at_identity(self) -> Frame[Array]:
        return HermitianFrame(self._blank, 1)

    def frame(self, point: Array) -> Frame[Array]:
        """Carry the frame at the identity to the point."""
        return CongruentFrame(self._frame_at_identity, *self._cholesky_pair(point))

    @cached_property
    def has_local_frames(self) -> bool:
        """Whether a point is a stack of small matrices."""
        return self._is_stack_of_small_matrices()

    def unit_sized(self, point: Array, noise: Array) -> Array:
        """Undo the whitening."""
        factor = self._cholesky_pair(point)[0]
        return _hermitian(factor @ noise @ adjoint(factor))

    def inner_product(self, point: Array, a: Array, b: Array) -> float:
        """Return the affine-invariant inner product."""
        left = self._whitened(point, a)
        return np.vdot(left, left if a is b else self._whitened(point, b)).real

    def retraction(self, point: Array, tangent_vector: Array) -> Array:
        """Apply pymanopt's second-order retraction."""
        half = self._cholesky_pair(point)[1] @ tangent_vector
        return _hermitian(point + tangent_vector + adjoint(half) @ half / 2)

    def exp(self, point: Array, tangent_vector: Array) -> Array:
        """Follow the geodesic."""
        return self.unit_sized(point, self._spectral(np.exp, point, tangent_vector))

    def log(self, point_a: Array, point_b: Array) -> Array:
        """Return the velocity of the geodesic between two points."""
        return self.unit_sized(point_a, self._spectral(np.log, point_a, point_b))

    def transport(self, point_a: Array, point_b: Array, vector: Array) -> Array:
        """Transport in parallel along the geodesic."""
        carrier = self._carrier(point_a, point_b)
        return _hermitian(carrier @ vector @ adjoint(carrier))

    def cleaned(self, point: Array) -> Array:
        """Symmetrise, and refuse what is not positive definite."""
        point = _hermitian(point)
        return point + 0.0 * self._cholesky_pair(point)[0]


class UnitDeterminant(PositiveDefinite):
    """``SpecialHermitianPositiveDefinite``, a totally geodesic submanifold."""

    @cached_property
    def _frame_at_identity(self) -> Frame[Array]:
        return TracelessFrame(self._blank)

    def _normalised(self, point: Array) -> Array:
        size = np.exp(np.linalg.slogdet(point)[1] / point.shape[-1])
        return point / np.asarray(size)[..., None, None]

    # That of pymanopt omits the constraint on the trace.
    to_tangent_space = Geometry.to_tangent_space

    def euclidean_to_riemannian_hessian(
        self, point: Array, gradient: Array, hessian: Array, vector: Array
    ) -> Array:
        """Project the Hessian of the surrounding cone."""
        convert = SymmetricPositiveDefinite.euclidean_to_riemannian_hessian
        return self.projection(
            point, convert(self.manifold, point, gradient, hessian, vector)
        )

    def retraction(self, point: Array, tangent_vector: Array) -> Array:
        """Retract in the cone, and rescale."""
        return self._normalised(super().retraction(point, tangent_vector))

    def exp(self, point: Array, tangent_vector: Array) -> Array:
        """Follow the geodesic, and remove the drift of the determinant."""
        return self._normalised(super().exp(point, tangent_vector))

    def cleaned(self, point: Array) -> Array:
        """Rescale to determinant one."""
        return self._normalised(super().cleaned(point))
