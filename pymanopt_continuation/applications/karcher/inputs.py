"""Check matrices and weights, and factorise the matrices on the way."""

from typing import Any, NamedTuple

import numpy as np

from ...geometry.arrays import EPS, adjoint
from .spectra import hermitian, inner, triangular_inverse
from .tiles import Array, Tile


class Factorised(NamedTuple):
    """Hermitian matrices, their Cholesky factors, and the inverses of those."""

    matrices: Array
    factors: Array
    inverses: Array


class Stack:
    """An argument of shape (..., n, n), viewed as (sets, members, n, n)."""

    def __init__(self, value: Any, name: str) -> None:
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
        self.dtype = np.result_type(complex if array.dtype.kind == "c" else float)
        given = np.finfo(array.dtype).eps if array.dtype.kind in "fc" else EPS
        self._eps = max(float(given), EPS)
        self.array = array.reshape(-1, *(1, *array.shape)[-3:])

    def weights(self, sample_weight: Any) -> Array:
        """Return the weights with shape (sets, members); ones for None."""
        if sample_weight is None:
            return np.ones(self.array.shape[:2])
        weights = _numbers(sample_weight, "sample_weight", "fiub").astype(float)
        shape = self.shape[:-2] or (1,)
        pairs = zip(weights.shape[::-1], shape[::-1], strict=False)
        if (
            weights.shape[-1:] != shape[-1:]
            or weights.ndim > len(shape)
            or any(given not in (1, needed) for given, needed in pairs)
        ):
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

    def factorised(self, tile: Tile = (slice(None), slice(None))) -> Factorised:
        """Factorise a tile, or raise for the first faulty matrix of the whole stack."""
        given = np.ascontiguousarray(self.array[tile], self.dtype)
        exact = np.array_equal(given, adjoint(given))
        matrices = given if exact else hermitian(given)
        try:
            factors = np.linalg.cholesky(matrices)
            inverses = triangular_inverse(factors)
        except np.linalg.LinAlgError:
            raise self._fault() from None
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
        return Factorised(matrices, factors, inverses)

    def _rounding(self, largest: Any) -> Any:
        """Return the eigenvalue that rounding can make up, at a diagonal of ones."""
        return np.maximum(4 * self.shape[-1] * EPS * largest, 8 * self._eps)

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
        excess = np.abs(given - matrices)
        excess -= max(2e-7, 100 * self._eps) * roots[..., None] * roots[..., None, :]
        return excess.max(axis=(-2, -1)) > 1e-12 * roots.max(axis=-1) ** 2

    def _fault(self) -> ValueError:
        """Find what is wrong, and with which matrices."""
        given = self.array.reshape(self.shape).astype(self.dtype)

        def error(faulty: Array, cause: str, remedy: str) -> ValueError:
            count = np.count_nonzero(faulty)
            share = f" ({count} of {faulty.size} matrices)" if count > 1 else ""
            return ValueError(f"{_named(self.name, faulty)} {cause}{share}. {remedy}.")

        if (faulty := ~np.isfinite(given).all(axis=(-2, -1))).any():
            return error(faulty, "contains NaN or infinity", "Drop or recompute it")
        matrices = hermitian(given)
        if (faulty := self._asymmetric(given, matrices)).any():
            kind = "Hermitian" if np.iscomplexobj(given) else "symmetric"
            return error(
                faulty,
                f"is not {kind}, by more than rounding",
                "Check the order of the axes, or pass (A + A.conj().T) / 2",
            )
        # Scaling would blow up a diagonal entry that is only rounding error.
        values = np.linalg.eigvalsh(matrices)
        noise = 10 * self.shape[-1] * self._eps * np.abs(values).max(axis=-1)
        if (faulty := values[..., 0] < -noise).any():
            lowest, highest = values[faulty][0, [0, -1]]
            return error(
                faulty,
                f"is indefinite, not positive definite: its eigenvalues run from "
                f"{lowest:.3g} to {highest:.3g}",
                "Check how it was computed, or raise its negative eigenvalues to a "
                "small positive value",
            )
        margin = self._margin(matrices)
        faulty = margin <= max(1, margin.min())
        return error(
            faulty,
            "is singular (rank-deficient) to working precision, not positive definite",
            "A covariance is so after an average reference, ICA or interpolation, with "
            "a flat channel, or with fewer samples than channels. Drop a channel or "
            "project all matrices onto their common range (PCA), or regularize with "
            "shrinkage: (1 - a) * C + a * trace(C) / n * eye(n), or pyriemann's "
            "Covariances(estimator='oas')",
        )


def _numbers(value: Any, name: str, kinds: str) -> Array:
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Drop or fill them.")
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
    return array


def _named(name: str, faulty: Any) -> str:
    """Name the first entry at fault."""
    index = ", ".join(map(str, np.argwhere(faulty)[0]))
    return f"{name}[{index}]" if index else name


def _diagonal_roots(matrices: Array) -> Array:
    return np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)))
