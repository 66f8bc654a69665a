"""Orthonormal bases of tangent spaces, for the manifolds that have a formula.

No frame stores its basis vectors. `dense_frame` serves all other manifolds.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic

import numpy as np

from .arrays import T, Tangent, adjoint, flatten

Array = np.ndarray

# A frame is still local if it is dense in blocks of this dimension, which is that
# of the 5×5 rotations and of the 4×4 positive definite matrices.
SMALL_BLOCK = 10


class Frame(ABC, Generic[T]):
    """A basis of one tangent space, orthonormal in the manifold's metric.

    Its `size` is the true real dimension. Coordinates come in the order of the
    geometry's parts, and `part_dimensions` says how many each has. What a method
    returns may share memory with its argument.
    """

    def __init__(self, size: int) -> None:
        self.size = int(size)
        self.part_dimensions = np.array([self.size])

    @abstractmethod
    def coordinates(self, vector: T) -> Array:
        """Return the real coordinates of the projection of `vector`."""

    @abstractmethod
    def vector(self, coordinates: Array) -> T:
        """Return the tangent vector with these coordinates."""


class EntryFrame(Frame[Array]):
    """The real entries of an array like `blank`, each a part of its own."""

    def __init__(self, blank: Array) -> None:
        super().__init__(flatten(blank).size)
        self.part_dimensions = np.ones(self.size, int)
        self._shape, self._dtype = blank.shape, blank.dtype
        self._is_complex = np.iscomplexobj(blank)

    def coordinates(self, vector: Array) -> Array:
        """Flatten."""
        entries = np.asarray(vector, self._dtype).ravel()
        return entries.view(float) if self._is_complex else entries

    def vector(self, coordinates: Array) -> Array:
        """Reshape."""
        entries = np.ascontiguousarray(coordinates, float)
        if self._is_complex:
            entries = entries.view(complex)
        return entries.reshape(self._shape)


class DiagonalFrame(Frame[Array]):
    """One basis vector for each real or complex entry: that entry of `units`."""

    def __init__(self, units: Array) -> None:
        super().__init__(units.size)
        self._units = np.array(units)

    def coordinates(self, vector: Array) -> Array:
        """Divide by the units."""
        return (vector / self._units).real.ravel()

    def vector(self, coordinates: Array) -> Array:
        """Multiply by the units."""
        return self._units * coordinates.reshape(self._units.shape)


class SphereFrame(Frame[Array]):
    """The arrays orthogonal to a real one, by a Householder reflection.

    The reflection takes `point` to the first axis, and so the rest to the others.
    """

    def __init__(self, point: Array) -> None:
        super().__init__(point.size - 1)
        mirror = point.flatten()
        mirror[0] += np.copysign(np.sqrt(mirror @ mirror), mirror[0])
        self._mirror = mirror * np.sqrt(2 / (mirror @ mirror))
        self._shape = point.shape

    def coordinates(self, vector: Array) -> Array:
        """Reflect, and drop the first entry."""
        entries = vector.ravel()
        return (entries - (self._mirror @ entries) * self._mirror)[1:]

    def vector(self, coordinates: Array) -> Array:
        """Put a zero first, and reflect."""
        entries = -(self._mirror[1:] @ coordinates) * self._mirror
        entries[1:] += coordinates
        return entries.reshape(self._shape)


class ColumnsFrame(Frame[Array]):
    """A `SphereFrame` for each column of a matrix, one column after another."""

    def __init__(self, point: Array) -> None:
        super().__init__(point[1:].size)
        mirrors = np.array(point)
        mirrors[0] += np.copysign(np.sqrt(_column_dots(point, point)), point[0])
        self._mirrors = mirrors * np.sqrt(2 / _column_dots(mirrors, mirrors))

    def coordinates(self, vector: Array) -> Array:
        """Reflect each column, and drop the first row."""
        overlaps = _column_dots(self._mirrors, vector)
        return (vector[1:] - overlaps * self._mirrors[1:]).T.ravel()

    def vector(self, coordinates: Array) -> Array:
        """Put a row of zeros first, and reflect each column."""
        rows, columns = self._mirrors.shape
        lower = coordinates.reshape(columns, rows - 1).T
        vector = -_column_dots(self._mirrors[1:], lower) * self._mirrors
        vector[1:] += lower
        return vector


def _column_dots(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->j", a, b)


class HermitianFrame(Frame[Array]):
    """Stacks like `blank` of matrices with ``adjoint(a) == sign * a``.

    A coordinate is shared by a real entry of the upper triangle and its mirror image.
    """

    def __init__(self, blank: Array, sign: int) -> None:
        self._entries = EntryFrame(blank)
        n, per_entry = blank.shape[-1], 2 if np.iscomplexobj(blank) else 1
        index = np.arange(self._entries.size).reshape(-1, n, n, per_entry)
        mirrored = index.swapaxes(1, 2)
        # Conjugation gives the imaginary parts the opposite symmetry.
        signs = np.broadcast_to([sign, -sign][:per_entry], index.shape)
        on_diagonal = index == mirrored
        free = (index < mirrored) | (on_diagonal & (signs > 0))
        self._upper, self._lower = index[free], mirrored[free]
        self._upper_weights = np.where(on_diagonal[free], 0.5, np.sqrt(0.5))
        self._lower_weights = signs[free] * self._upper_weights
        super().__init__(self._upper.size)

    def coordinates(self, vector: Array) -> Array:
        """Combine each entry with its mirror image."""
        entries = self._entries.coordinates(vector)
        upper, lower = entries[self._upper], entries[self._lower]
        return self._upper_weights * upper + self._lower_weights * lower

    def vector(self, coordinates: Array) -> Array:
        """Fill both triangles."""
        entries = np.zeros(self._entries.size)
        entries[self._upper] = self._upper_weights * coordinates
        entries[self._lower] += self._lower_weights * coordinates
        return self._entries.vector(entries)


class TracelessFrame(Frame[Array]):
    """Stacks like `blank` of Hermitian matrices whose trace is zero."""

    def __init__(self, blank: Array) -> None:
        self._hermitian = HermitianFrame(blank, 1)
        self._count = blank[..., 0, 0].size
        self._traceless = ColumnsFrame(self._columns(blank + np.eye(blank.shape[-1])))
        super().__init__(self._traceless.size)

    def _columns(self, matrices: Array) -> Array:
        return self._hermitian.coordinates(matrices).reshape(self._count, -1).T

    def coordinates(self, vector: Array) -> Array:
        """Keep what is orthogonal to the identity."""
        return self._traceless.coordinates(self._columns(vector))

    def vector(self, coordinates: Array) -> Array:
        """Return the matrices with these coordinates."""
        return self._hermitian.vector(self._traceless.vector(coordinates).T.ravel())


class CongruentFrame(Frame[Array]):
    """A frame at the identity, carried to ``factor @ adjoint(factor)``."""

    def __init__(
        self, at_identity: Frame[Array], factor: Array, inverse: Array
    ) -> None:
        super().__init__(at_identity.size)
        self._at_identity, self._factor, self._inverse = at_identity, factor, inverse

    def coordinates(self, vector: Array) -> Array:
        """Carry the vector to the identity."""
        whitened = self._inverse @ vector @ adjoint(self._inverse)
        return self._at_identity.coordinates(whitened)

    def vector(self, coordinates: Array) -> Array:
        """Carry the vector from the identity."""
        whitened = self._at_identity.vector(coordinates)
        vector = self._factor @ whitened @ adjoint(self._factor)
        return (vector + adjoint(vector)) / 2


class ComplementFrame(Frame[Array]):
    """Stacks of matrices whose columns are orthogonal to all those of `point`."""

    def __init__(self, point: Array) -> None:
        rank = point.shape[-1]
        self._complement = np.linalg.qr(point, mode="complete")[0][..., rank:]
        self._entries = EntryFrame(point[..., rank:, :])
        super().__init__(self._entries.size)

    def coordinates(self, vector: Array) -> Array:
        """Expand each column in a basis of the complement."""
        return self._entries.coordinates(adjoint(self._complement) @ vector)

    def vector(self, coordinates: Array) -> Array:
        """Combine the basis vectors of the complement."""
        return self._complement @ self._entries.vector(coordinates)


class StiefelFrame(Frame[Array]):
    """Rotations of the columns of `point`, in the frame `skew`, and then the rest."""

    def __init__(self, point: Array, skew: Frame[Array]) -> None:
        self._point, self._skew = np.array(point), skew
        self._outward = ComplementFrame(point)
        super().__init__(skew.size + self._outward.size)

    def coordinates(self, vector: Array) -> Array:
        """Split the vector into its two parts."""
        rotation = self._skew.coordinates(adjoint(self._point) @ vector)
        return np.concatenate([rotation, self._outward.coordinates(vector)])

    def vector(self, coordinates: Array) -> Array:
        """Add the two parts."""
        split = self._skew.size
        rotation = self._point @ self._skew.vector(coordinates[:split])
        return rotation + self._outward.vector(coordinates[split:])


class BlockFrame(Frame[Any]):
    """A frame for each block of a vector; `gather` makes a vector of its blocks."""

    def __init__(
        self, frames: Sequence[Frame[Any]], gather: Callable[[list[Tangent]], Tangent]
    ) -> None:
        self._frames, self._gather = frames, gather
        self._slices, start = [], 0
        for frame in frames:
            self._slices.append(slice(start, start + frame.size))
            start += frame.size
        super().__init__(start)

    def coordinates(self, vector: Iterable[Tangent]) -> Array:
        """Join the coordinates of the blocks."""
        pairs = zip(self._frames, vector, strict=True)
        return np.concatenate([frame.coordinates(block) for frame, block in pairs])

    def vector(self, coordinates: Array) -> Tangent:
        """Give each block its coordinates."""
        pairs = zip(self._frames, self._slices, strict=True)
        return self._gather([frame.vector(coordinates[own]) for frame, own in pairs])


class ProductFrame(BlockFrame):
    """A `BlockFrame` whose blocks keep their own parts."""

    def __init__(
        self, frames: Sequence[Frame[Any]], gather: Callable[[list[Tangent]], Tangent]
    ) -> None:
        super().__init__(frames, gather)
        self.part_dimensions = np.concatenate([f.part_dimensions for f in frames])
