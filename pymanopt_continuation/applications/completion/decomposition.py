"""Write a fitted model in the data's units, as a thin SVD and offsets."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgejsv

from .entries import Array
from .model import Model, Settings

# SciPy's code for LAPACK's JOBA='C': pivot the columns, and keep small singular values.
_PIVOT_COLUMNS = 0
# Its code for JOBR='N' and JOBP='N': no small value is set to zero or perturbed.
_KEEP_SMALL = 0


class Decomposition(NamedTuple):
    """The matrix ``(u * s) @ vt + row_offsets[:, None] + column_offsets``."""

    factors: tuple[Array, Array, Array]
    row_offsets: Array
    column_offsets: Array


def decompose(model: Model, settings: Settings) -> Decomposition:
    """Return the model with as many components as were asked for, or as it has."""
    factors = model.factors.centred()
    m, k = factors.height, factors.rank
    rank = k if settings.rank is None else max(settings.rank, k)
    # Zero columns come out as orthonormal vectors with singular value zero.
    components = np.pad(factors.array[:, :k], ((0, 0), (0, rank - k)))
    left = components[:m]
    right = components[m:] * model.scale[:, None]

    row_offsets = np.zeros(m)
    column_offsets = model.centre.copy()
    if factors.has_offsets:
        offsets = factors.array[:, k]
        column_offsets += model.scale * offsets[m:]
        row_offsets = model.scale[0] * offsets[:m]  # Only a fit on one scale has any.
    if model.standardized and settings.offsets is not False:
        means = left.mean(axis=0)
        left = left - means
        column_offsets += right @ means
    return Decomposition(graded_svd(left, right), row_offsets, column_offsets)


def graded_svd(left: Array, right: Array) -> tuple[Array, Array, Array]:
    """Return ``(u, s, vt)`` of ``left @ right.T``, accurate in each of its columns.

    The usual SVD errs by the rounding of the largest column, which can exceed all of
    a small one. Jacobi's method, after a QR with pivoted rows and columns, errs in
    each column by the rounding of that column.
    """
    if left.shape[1] == 0:
        return left, np.zeros(0), right.T
    basis, triangle = np.linalg.qr(left)
    coordinates = right @ triangle.T
    if len(coordinates) >= coordinates.shape[1]:
        v, s, rotation = _jacobi_svd(coordinates)
    else:  # LAPACK takes only a tall matrix.
        rotation, s, v = _jacobi_svd(coordinates.T)
    return basis @ rotation, s, v.T


def _jacobi_svd(tall: Array) -> tuple[Array, Array, Array]:
    """Return u, s and v, where ``tall = (u * s) @ v.T``."""
    # LAPACK can put the largest rows first itself, but its sort takes quadratic time.
    order = np.argsort(-np.abs(tall).max(axis=1))
    scaled, u, v, work, _, info = dgejsv(
        tall[order], joba=_PIVOT_COLUMNS, jobr=_KEEP_SMALL, jobp=_KEEP_SMALL
    )
    if info != 0:
        raise np.linalg.LinAlgError("The SVD of the fitted model did not converge.")
    return u[order.argsort()], scaled * (work[0] / work[1]), v
