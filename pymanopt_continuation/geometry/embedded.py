"""Repairs of the manifolds that carry the metric of their ambient space."""

import numpy as np

from . import frames
from .arrays import EPS, adjoint, flatten
from .base import Geometry, Stock
from .cache import cached_property
from .frames import Frame

Array = np.ndarray


class Embedded(Stock):
    """A real and quick inner product, and tangent vectors that keep the constraints."""

    has_flat_metric = True

    def inner_product(self, point: Array, a: Array, b: Array) -> float:
        """Return the real part of the dot product."""
        return np.vdot(a, b).real

    # Some of pymanopt's are the identity, which enforces no constraint.
    to_tangent_space = Geometry.to_tangent_space


class UnitNorm(Embedded):
    """``Sphere``."""

    def frame(self, point: Array) -> Frame:
        """Reflect the axes."""
        return frames.SphereFrame(point)


class UnitColumns(Embedded):
    """``Oblique``."""

    def frame(self, point: Array) -> Frame:
        """Reflect the axes, for each column."""
        return frames.ColumnsFrame(point)

    @cached_property
    def has_local_frames(self) -> bool:
        """Whether the columns are short."""
        return len(self._blank) - 1 <= frames.SMALL_BLOCK


class Linear(Embedded):
    """A vector space."""

    is_cone = True


class Entries(Linear):
    """``Euclidean`` and ``ComplexEuclidean``, whose every real entry is a part."""

    has_local_frames = True

    @cached_property
    def _frame(self) -> Frame:
        return frames.EntryFrame(self._blank)

    def frame(self, point: Array) -> Frame:
        """Return the entries themselves."""
        return self._frame

    @cached_property
    def part_dimensions(self) -> Array:
        """One for each real entry."""
        return np.ones(flatten(self._blank).size, int)

    def part_norms(self, point: Array, vector: Array) -> Array:
        """Return the sizes of the entries."""
        return np.abs(self._entries(vector))

    def part_sizes(self, point: Array) -> Array:
        """Return the sizes of the entries."""
        return np.abs(self._entries(point))

    def part_distances(self, base: Array, other: Array) -> Array:
        """Return the sizes of the entries' differences."""
        return np.abs(self._entries(other - base))

    def scaled(self, vector: Array, factors: Array) -> Array:
        """Multiply entry by entry."""
        entries = factors * self._entries(vector)
        return entries.view(self._blank.dtype).reshape(self._blank.shape)

    def _entries(self, array: Array) -> Array:
        return np.asarray(array, self._blank.dtype).ravel().view(float)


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
    has_local_frames = True
    sign: int

    @cached_property
    def _frame(self) -> Frame:
        return frames.HermitianFrame(self._blank, self.sign)

    def frame(self, point: Array) -> Frame:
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
    def _skew_frame(self) -> Frame:
        return frames.HermitianFrame(adjoint(self._blank) @ self._blank, -1)

    def frame(self, point: Array) -> Frame:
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

    def frame(self, point: Array) -> Frame:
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
    def _frame(self) -> Frame:
        return frames.HermitianFrame(self._blank, -1)

    def frame(self, point: Array) -> Frame:
        """Return a basis of the Lie algebra."""
        return self._frame

    def projection(self, point: Array, vector: Array) -> Array:
        """Project an ambient vector."""
        return self.to_tangent_space(point, adjoint(point) @ vector)

    def to_tangent_space(self, point: Array, vector: Array) -> Array:
        """Take the skew-Hermitian part."""
        return (vector - adjoint(vector)) / 2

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

    def ambient_offset(self, base: Array, other: Array) -> Array:
        """Subtract from the representative of `other` that is nearest to `base`."""
        overlap = adjoint(other) @ base
        if not np.isfinite(overlap).all():
            return np.full_like(base, np.nan)
        u, _, vh = np.linalg.svd(overlap)
        return other @ (u @ vh) - base


class Subspaces(Quotient):
    """``Grassmann`` and ``ComplexGrassmann``."""

    def frame(self, point: Array) -> Frame:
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

    def projection(self, point: Array, vector: Array) -> Array:
        """Remove the normal part of each row, and then the vertical part."""
        normal = point * np.sum(point * vector, axis=1, keepdims=True)
        return super().projection(point, vector - normal)
