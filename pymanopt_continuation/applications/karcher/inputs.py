"""Check matrices and weights, and factorise the matrices on the way."""

from typing import Any

import numpy as np

from ...geometry.arrays import EPS, adjoint
from .batched import diagonals, hermitian, inner, triangular_inverse
from .tiles import Array, Tile

# With a diagonal of ones, rounding makes up eigenvalues of this many n eps times the
# largest, and storage in a lower precision of this many of its own eps.
ROUNDING_NOISE, STORAGE_NOISE = 4, 8
# An eigenvalue below minus this many n eps times the largest is not mere rounding.
NEGATIVE_NOISE = 10
# The asymmetry allowed in an entry, beside its row's and column's diagonal entries:
# what a passage through single precision leaves, or this many eps if that is more.
ASYMMETRY, ASYMMETRY_EPS = 2e-7, 100
# That allowed beside the largest entry, for rows that are all rounding error.
ASYMMETRY_FLOOR = 1e-12

NOT_FINITE = "contains NaN or infinity, or masked entries. Drop or recompute it."
ASYMMETRIC = (
    "is not {}, by more than rounding. Check the order of the axes, or pass "
    "(A + A.conj().T) / 2."
)
INDEFINITE = (
    "is indefinite, not positive definite: its eigenvalues run from {:.3g} to {:.3g}. "
    "Check how it was computed, or raise the negative ones to a small positive value."
)
SINGULAR = (
    "is singular (rank-deficient) to working precision, not positive definite. A "
    "covariance is so after an average reference, ICA or interpolation, with a flat "
    "channel, or with fewer samples than channels. Drop a channel or project all "
    "matrices onto their common range (PCA), or regularize with shrinkage: (1 - a) * C "
    "+ a * trace(C) / n * eye(n), or pyriemann's Covariances(estimator='oas')."
)


class Stack:
    """Matrices of shape (..., n, n), viewed as (sets, members, n, n), and weights."""

    def __init__(self, value: Any, name: str, sample_weight: Any = None) -> None:
        array = _numbers(value, name, "fciub")
        if array.ndim < 2 or array.shape[-1] != array.shape[-2]:
            raise ValueError(
                f"{name} has shape {array.shape}, but must hold square matrices in its "
                "last two axes. Move the axis that counts the matrices in front of "
                "them, and turn signals into covariances first."
            )
        if not array.size:
            raise ValueError(
                f"{name} is empty, with shape {array.shape}. Pass at least one matrix."
            )
        self.name, self.shape = name, array.shape
        self.mean_shape = array.shape[:-3] + array.shape[-2:]
        self.dtype = np.result_type(complex if array.dtype.kind == "c" else float)
        given = np.finfo(array.dtype).eps if array.dtype.kind in "fc" else EPS
        self._eps = max(float(given), EPS)
        self.array = array.reshape(-1, *(1, *array.shape)[-3:])
        self.weights = np.ones(self.array.shape[:2])
        if sample_weight is not None:
            self.weights = self._checked_weights(sample_weight)
        if not self.weights.all():  # The heaviest member stands in for such matrices.
            heaviest = self.array[np.arange(len(self.array)), self.weights.argmax(1)]
            unused = self.weights[..., None, None] == 0
            self.array = np.where(unused, heaviest[:, None], self.array)

    def point(self, value: Any, name: str) -> Array:
        """Check one matrix for all sets, or one for each; return it as (sets, n, n)."""
        other, shapes = Stack(value, name), {self.shape[-2:], self.mean_shape}
        if other.shape not in shapes:
            raise ValueError(
                f"{name} has shape {other.shape}, which does not match the matrices. "
                f"Pass an array of shape {' or '.join(map(str, shapes))}."
            )
        matrices = other.factorised()[0].astype(np.result_type(self.dtype, other.dtype))
        return matrices.reshape(-1, *self.shape[-2:])

    def _checked_weights(self, sample_weight: Any) -> Array:
        weights = _numbers(sample_weight, "sample_weight", "fiub").astype(float)
        shape = self.shape[:-2] or (1,)
        pairs = zip(weights.shape[::-1], shape[::-1], strict=False)
        fits = weights.shape[-1:] == shape[-1:] and weights.ndim <= len(shape)
        if not (fits and all(given in (1, needed) for given, needed in pairs)):
            raise ValueError(
                f"sample_weight has shape {weights.shape}, which does not match the "
                f"matrices. Pass one weight a matrix, with shape {shape}."
            )
        faulty = ~(np.isfinite(weights) & (weights >= 0))
        if faulty.any():
            raise ValueError(
                f"{_named('sample_weight', faulty)} is {weights[faulty][0]}. Pass "
                "finite weights that are not negative."
            )
        if (empty := ~weights.any(axis=-1)).any():
            raise ValueError(
                f"{_named('sample_weight', empty)} is all zero. Give at least one "
                "matrix a positive weight."
            )
        return np.broadcast_to(weights, shape).reshape(self.array.shape[:2])

    def factorised(self, tile: Tile = np.s_[:, :]) -> tuple[Array, Array, Array]:
        """Return a tile's matrices, their Cholesky factors, and the inverses of those.

        If one is faulty, raise for the first faulty matrix of the whole stack.
        """
        given = np.ascontiguousarray(self.array[tile], self.dtype)
        exact = np.array_equal(given, adjoint(given))
        matrices = given if exact else hermitian(given)
        try:
            factors = np.linalg.cholesky(matrices)
        except np.linalg.LinAlgError:
            raise self._fault() from None
        inverses = triangular_inverse(factors)
        # Cholesky passes many a singular matrix. With the diagonal scaled to 1, the
        # traces of a matrix and of its inverse bound its eigenvalues.
        scaled = inverses * _diagonal_roots(matrices)[..., None, :]
        sound = self._rounding(self.shape[-1]) * inner(scaled, scaled) < 1
        if not sound.all():
            doubtful = matrices[~sound]
            if not np.isfinite(doubtful).all() or self._margin(doubtful).min() <= 1:
                raise self._fault()
        if not exact and self._asymmetric(given, matrices).any():
            raise self._fault()
        return matrices, factors, inverses

    def _rounding(self, largest: Any) -> Any:
        """Return the eigenvalue that rounding can make up, at a diagonal of ones."""
        computed = ROUNDING_NOISE * self.shape[-1] * EPS * largest
        return np.maximum(computed, STORAGE_NOISE * self._eps)

    def _margin(self, matrices: Array) -> Array:
        """Return the smallest eigenvalue over what rounding can make up.

        The diagonal is scaled to 1 first, so that channels may have any units, as
        those of MEG and EEG together do.
        """
        roots = _diagonal_roots(matrices)
        roots[roots == 0] = 1
        values = np.linalg.eigvalsh(matrices / roots[..., None] / roots[..., None, :])
        return values[..., 0] / self._rounding(values[..., -1])

    def _asymmetric(self, given: Array, matrices: Array) -> Array:
        """Judge each entry by its own row and column, and by the whole matrix."""
        roots = _diagonal_roots(matrices)
        allowed = max(ASYMMETRY, ASYMMETRY_EPS * self._eps) * roots[..., None]
        excess = np.abs(given - matrices) - allowed * roots[..., None, :]
        return excess.max(axis=(-2, -1)) > ASYMMETRY_FLOOR * roots.max(axis=-1) ** 2

    def _fault(self) -> ValueError:
        """Find what is wrong, and with which matrices."""
        used, n = self.weights[..., None, None] > 0, self.shape[-1]
        given = np.where(used, self.array, np.eye(n)).reshape(self.shape)
        if (faulty := ~np.isfinite(given).all(axis=(-2, -1))).any():
            return self._error(faulty, NOT_FINITE)
        matrices = hermitian(given.astype(self.dtype))
        if (faulty := self._asymmetric(given, matrices)).any():
            kind = "Hermitian" if np.iscomplexobj(given) else "symmetric"
            return self._error(faulty, ASYMMETRIC.format(kind))
        # Scaling would blow up a diagonal entry that is only rounding error.
        values = np.linalg.eigvalsh(matrices)
        noise = NEGATIVE_NOISE * n * self._eps * np.abs(values).max(axis=-1)
        if (faulty := values[..., 0] < -noise).any():
            return self._error(faulty, INDEFINITE.format(*values[faulty][0, [0, -1]]))
        margin = self._margin(matrices)
        return self._error(margin <= max(1, margin.min()), SINGULAR)

    def _error(self, faulty: Any, text: str) -> ValueError:
        count, (cause, remedy) = np.count_nonzero(faulty), text.split(". ", 1)
        share = f" ({count} of {faulty.size} matrices)" if count > 1 else ""
        return ValueError(f"{_named(self.name, faulty)} {cause}{share}. {remedy}")


def _numbers(value: Any, name: str, kinds: str) -> Array:
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(
            f"{name} is ragged: its entries differ in shape. Pass entries of one shape."
        ) from error
    if array.dtype.kind not in kinds:
        raise TypeError(
            f"{name} must hold {'' if 'c' in kinds else 'real '}numbers, not "
            f"{array.dtype}. Pass a dense array of floats."
        )
    return np.where(value.mask, np.nan, array) if np.ma.is_masked(value) else array


def _named(name: str, faulty: Any) -> str:
    """Name the first entry at fault."""
    index = ", ".join(map(str, np.argwhere(faulty)[0]))
    return f"{name}[{index}]" if index else name


def _diagonal_roots(matrices: Array) -> Array:
    return np.sqrt(np.abs(diagonals(matrices)))
