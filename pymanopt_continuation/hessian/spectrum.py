"""What is known of the lowest eigenvalues of a Hessian."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..geometry.arrays import Point, Tangent
from ..geometry.cache import cached_property

# An eigenvalue within this multiple of its estimated error counts as null. The
# estimates rest on one or two samples, which scatter by a few times.
NULL_MARGIN = 10

# Along the orbit of a symmetry, the eigenvalue is the gradient over the orbit's
# radius. That radius may be this much smaller than the point.
ORBIT = 10

# Eigenvectors are computed for at most this many of the lowest eigenvalues, since an
# iterative method's time grows with the square of their number.
MAX_EIGENVALUES = 64


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The low end of a Hessian's spectrum, measured in a `Metric`.

    Attributes
    ----------
    point
        Where the Hessian was taken.
    values : ndarray
        The eigenvalues in ascending order, up to the first that is positive beyond
        doubt. They are NaN if the Hessian is.
    null_bounds : ndarray
        For each value, the size up to which it counts as null.
    vectors : sequence of tangent vectors
        Unit eigenvectors for the first values. The quick verdict of a matrix-free
        Hessian has one only for a negative eigenvalue, and no multiplicities.
    morse_index : int or None
        The number of negative eigenvalues, if it is known.
    decided : bool
        False if it could not be settled whether there is a negative eigenvalue.
    above : sequence of float
        A few more eigenvalues, if they came at no cost.
    """

    point: Point
    values: np.ndarray
    null_bounds: np.ndarray
    vectors: Sequence[Tangent]
    morse_index: int | None
    decided: bool = True
    above: Sequence[float] = ()

    @classmethod
    def unknown(cls, point: Point) -> "Spectrum":
        """Return the spectrum of a Hessian that is not finite, or did not converge."""
        return cls(point, np.array([math.nan]), np.zeros(1), (), None, decided=False)

    @property
    def lowest(self) -> float:
        """The lowest eigenvalue, null or not; infinity if there is none."""
        return float(self.values[0]) if len(self.values) else math.inf

    @cached_property
    def positive(self) -> float:
        """The lowest eigenvalue that is positive beyond doubt, or infinity."""
        found = len(self.values) and self.values[-1] > self.null_bounds[-1]
        return float(self.values[-1]) if found else math.inf

    @cached_property
    def is_null(self) -> np.ndarray:
        """Which of the values cannot be told from zero."""
        return np.abs(self.values) <= self.null_bounds

    @cached_property
    def nullity(self) -> int:
        """The number of null values."""
        return int(np.count_nonzero(self.is_null))

    @property
    def null_vectors(self) -> list[Tangent]:
        """The eigenvectors of the null values, as far as they are known."""
        return [v for v, null in zip(self.vectors, self.is_null, strict=False) if null]

    @property
    def has_symmetry(self) -> bool:
        """Whether there are null directions, beside others that are not."""
        return self.nullity > 0 and self.positive < math.inf

    @cached_property
    def downhill(self) -> Tangent | None:
        """The eigenvector of the lowest eigenvalue, if that is negative."""
        if len(self.vectors) and self.values[0] < -self.null_bounds[0]:
            return self.vectors[0]
        return None
