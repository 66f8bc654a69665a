"""Repairs of the manifolds that carry the metric of their ambient space."""

import math

import numpy as np

from . import frames
from .arrays import EPS, adjoint
from .base import Geometry, Stock
from .cache import cached_property
from .frames import Frame

Array = np.ndarray


class Embedded(Stock):
    """A real and quick inner product, and tangent vectors that keep the constraints."""

    has_flat_metric = True
    has_straight_chords = True

    def inner_product(self, point: Array, a: Array, b: Array) -> float:
        """Return the real part of the dot product."""
        return np.vdot(a, b).real

    def norm(self, point: Array, tangent_vector: Array) -> float:
        """Return the Frobenius norm, as a NumPy number like pymanopt's."""
        return np.float64(math.sqrt(np.vdot(tangent_vector, tangent_vector).real))

    # Some of pymanopt's are the identity, which enforces no constraint.
    to_tangent_space = Geometry.to_tangent_space


class UnitNorm(Embedded):
    """``Sphere``."""

    def frame(self, point: Array) -> Frame[Array]:
        """Reflect the axes."""
        return frames.SphereFrame(point)


class UnitColumns(Embedded):
    """``Oblique``."""

    def frame(self, point: Array) -> Frame[Array]:
        """Reflect the axes, for each column."""
        return frames.ColumnsFrame(point)

    @cached_property
    def has_local_frames(self) -> bool:
        """Whether the columns are short."""
        return len(self._blank) - 1 <= frames.SMALL_BLOCK


class Linear(Embedded):
    """A subclass of ``Euclidean`` that may tie its entries to one another."""

    is_cone = True


class Entries(Linear):
    """``Euclidean`` and ``ComplexEuclidean``, whose every real entry is a part."""

    is_vector_space = True
    has_local_frames = True

    def to_tangent_space(self, point: Array, vector: Array) -> Array:
        """Return the vector, since every array is tangent."""
        return vector

    def chord(self, base: Array, other: Array) -> Array:
        """Subtract."""
        return other - base

    def seeded_tangent(self, point: Array, rng: np.random.Generator) -> Array:
        """Normalise white noise."""
        noise = self._frame.vector(rng.standard_normal(self._frame.size))
        return noise / self.norm(point, noise)

    @cached_property
    def _frame(self) -> Frame[Array]:
        return frames.EntryFrame(self._blank)

    def frame(self, point: Array) -> Frame[Array]:
        """Return the entries themselves."""
        return self._frame

    @cached_property
    def part_dimensions(self) -> Array:
        """One for each real entry."""
        return self._frame.part_dimensions

    def part_norms(self, point: Array, vector: Array) -> Array:
        """Return the sizes of the entries."""
        return np.abs(self._frame.coordinates(vector))

    def part_sizes(self, point: Array) -> Array:
        """Return the sizes of the entries."""
        return np.abs(self._frame.coordinates(point))

    def part_distances(self, base: Array, other: Array) -> Array:
        """Return the sizes of the entries' differences."""
        return np.abs(self._frame.coordinates(other - base))

    def scaled(self, vector: Array, factors: Array) -> Array:
        """Multiply entry by entry."""
        return self._frame.vector(factors * self._frame.coordinates(vector))


class InSubspace(Embedded):
    """A manifold inside a linear subspace, which its retraction does not enforce."""

    def cleaned(self, point: Array) -> Array:
        """Project onto the subspace first."""
        return super().cleaned(self.projection(np.zeros_like(point), point))

    def _from_noise(self, noise: Array) -> Array:
        return self.cleaned(noise)


class LinearSubspace(InSubspace):
    """Matrices that equal `sign` times their transposes."""

    is_cone = True
    is_vector_space = True
    has_local_frames = True
    sign: int

    @cached_property
    def _frame(self) -> Frame[Array]:
        return frames.HermitianFrame(self._blank, self.sign)

    def frame(self, point: Array) -> Frame[Array]:
        """Return the upper triangles."""
        return self._frame


class Symmetric(LinearSubspace):
    """``Symmetric``."""

    sign = 1


class SkewSymmetric(LinearSubspace):
    """``SkewSymmetric``."""

    sign = -1


class OrthonormalColumns(Embedded):
    """``Stiefel``."""

    @cached_property
    def _skew_frame(self) -> Frame[Array]:
        return frames.HermitianFrame(adjoint(self._blank) @ self._blank, -1)

    def frame(self, point: Array) -> Frame[Array]:
        """Rotate the columns among themselves, and move them out of their span."""
        return frames.StiefelFrame(point, self._skew_frame)

    @cached_property
    def has_local_frames(self) -> bool:
        """Whether a point is a stack of small matrices."""
        return self._is_stack_of_small_matrices()

    def weingarten(self, point: Array, vector: Array, normal: Array) -> Array:
        """Multiply in the order that forms no n×n matrix."""
        overlap = adjoint(vector) @ normal
        turn = vector @ (adjoint(point) @ normal)
        return -turn - point @ ((overlap + adjoint(overlap)) / 2)


class Circles(Embedded):
    """``ComplexCircle``."""

    has_local_frames = True

    def frame(self, point: Array) -> Frame[Array]:
        """Turn each entry by itself."""
        return frames.DiagonalFrame(1j * point / np.abs(point))

    def exp(self, point: Array, tangent_vector: Array) -> Array:
        """Rotate each entry."""
        return point * np.exp(1j * (point.conj() * tangent_vector).imag)

    def log(self, point_a: Array, point_b: Array) -> Array:
        """Return the rotation from each entry of one point to that of the other."""
        return 1j * point_a * np.angle(point_a.conj() * point_b)

    def dist(self, point_a: Array, point_b: Array) -> float:
        """Return the length of the logarithm."""
        return self.norm(point_a, self.log(point_a, point_b))


class Unitary(Embedded):
    """A matrix group, whose tangent vectors are stored in its Lie algebra."""

    has_local_frames = True

    @cached_property
    def _frame(self) -> Frame[Array]:
        return frames.HermitianFrame(self._blank, -1)

    def frame(self, point: Array) -> Frame[Array]:
        """Return a basis of the Lie algebra."""
        return self._frame

    def projection(self, point: Array, vector: Array) -> Array:
        """Project an ambient vector."""
        return self.to_tangent_space(point, adjoint(point) @ vector)

    def to_tangent_space(self, point: Array, vector: Array) -> Array:
        """Take the skew-Hermitian part."""
        return (vector - adjoint(vector)) / 2

    def chord_retraction(self, point: Array, vector: Array) -> Array:
        """Retract by QR, for all copies at once; pymanopt loops over them."""
        q, r = np.linalg.qr(point + point @ vector)
        diagonal = np.diagonal(r, axis1=-2, axis2=-1)
        return q * (diagonal / np.abs(diagonal))[..., None, :]

    # The identity that pymanopt uses is not parallel, even to first order.
    transport = Geometry.transport


class Rotations(Unitary):
    """``SpecialOrthogonalGroup``."""

    def _from_noise(self, noise: Array) -> Array:
        noise[..., 0] *= np.sign(np.linalg.det(noise))[..., None]
        return super()._from_noise(noise)

    def cleaned(self, point: Array) -> Array:
        """Refuse reflections."""
        if np.any(np.linalg.det(point) <= 0):
            return np.full_like(point, np.nan)
        return super().cleaned(point)


class Quotient(Embedded):
    """Matrices up to a rotation of their columns."""

    has_straight_chords = False

    def ambient_offset(self, base: Array, other: Array) -> Array:
        """Subtract from the representative of `other` that is nearest to `base`."""
        overlap = adjoint(other) @ base
        if not np.isfinite(overlap).all():
            return np.full_like(base, np.nan)
        u, _, vh = np.linalg.svd(overlap)
        return other @ (u @ vh) - base


class Subspaces(Quotient):
    """``Grassmann`` and ``ComplexGrassmann``."""

    def frame(self, point: Array) -> Frame[Array]:
        """Move the columns out of their span."""
        return frames.ComplementFrame(np.asarray(point, self._blank.dtype))

    @cached_property
    def has_local_frames(self) -> bool:
        """Whether a point is a stack of small matrices."""
        return self._is_stack_of_small_matrices()

    def projection(self, point: Array, vector: Array) -> Array:
        """Project without forming the projector."""
        return vector - point @ (adjoint(point) @ vector)


class Gramians(Quotient):
    """``PSDFixedRank`` and ``PSDFixedRankComplex``."""

    is_cone = True

    def projection(self, point: Array, vector: Array) -> Array:
        """Remove the vertical part, also where the factor has all but lost rank."""
        values, basis = np.linalg.eigh(adjoint(point) @ point)
        overlap = adjoint(point @ basis) @ (vector @ basis)
        sums = np.maximum(values[:, None] + values, EPS * values[-1])
        rotation = basis @ ((overlap - adjoint(overlap)) / sums) @ adjoint(basis)
        return vector - point @ rotation

    def cleaned(self, point: Array) -> Array:
        """Refuse a factor of lower rank."""
        if np.linalg.matrix_rank(point) < min(point.shape):
            return np.full_like(point, np.nan)
        return super().cleaned(point)


class Correlations(Gramians):
    """``Elliptope``."""

    is_cone = False

    def norm(self, point: Array, tangent_vector: Array) -> float:
        """Follow the inner product, as pymanopt's does if a subclass changes that."""
        return np.sqrt(self.inner_product(point, tangent_vector, tangent_vector))

    def projection(self, point: Array, vector: Array) -> Array:
        """Remove the normal part of each row, and then the vertical part."""
        normal = point * np.sum(point * vector, axis=1, keepdims=True)
        return super().projection(point, vector - normal)
