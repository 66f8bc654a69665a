"""Reading the matrix that a user's ``hessian_matrix`` returns."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from ..geometry.arrays import Point, flatten, leaves

Matrix: TypeAlias = np.ndarray | sparse.csr_array


def evaluate_matrix(function: Callable[..., Any], point: Point, lam: float) -> Matrix:
    """Call ``hessian_matrix``, check its result, and return a copy in floats.

    A sparse one has sorted indices and no duplicates.
    """
    returned = function(*leaves(point), lam)
    matrix = returned if sparse.issparse(returned) else _as_array(returned)
    if matrix is None or matrix.dtype.kind not in "biufc":
        raise TypeError(
            f"hessian_matrix returned {type(returned).__name__}, not a matrix of "
            "numbers. Return a NumPy array or a SciPy sparse matrix; for products with "
            "vectors, use euclidean_hessian."
        )
    size = flatten(point).size
    if matrix.dtype.kind == "c":
        raise TypeError(
            f"hessian_matrix returned complex values. Return a real {size}×{size} "
            "matrix, in which a complex entry of the point counts as two: its real "
            "part, and then its imaginary part."
        )
    if matrix.shape != (size, size):
        raise ValueError(
            f"hessian_matrix returned shape {matrix.shape}, but must return shape "
            f"{(size, size)}. Give it a row and a column for each real entry of the "
            "point, with the point's arrays in C order, one after another."
        )
    if not sparse.issparse(matrix):
        return np.array(matrix, float, order="C")
    # Copy first: SciPy's conversions may sort or sum their argument in place.
    result = sparse.csr_array(matrix.copy().astype(float, copy=False))
    result.sum_duplicates()
    return result


def _as_array(value: Any) -> Any:
    try:
        return np.asarray(value)
    except (TypeError, ValueError):
        return None
