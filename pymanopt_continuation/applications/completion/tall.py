"""Products of long arrays that keep BLAS on one thread.

They are bound by memory, so BLAS's threads gain nothing. Once woken, though, those
spin for milliseconds on the cores that the sampled products need.
"""

import numpy as np

from .entries import Array

# OpenBLAS uses one thread up to these numbers of multiplications.
_DOT, _PRODUCT = 8192, 2**17


def inner(a: Array, b: Array) -> float:
    """Return the sum of the entrywise product."""
    return float(_sum_of_products(a.reshape(-1, 1), b.reshape(-1, 1), _DOT)[0, 0])


def norm(a: Array) -> float:
    """Return the Frobenius norm."""
    return inner(a, a) ** 0.5


def gram(a: Array, b: Array) -> Array:
    """Return ``a.T @ b``."""
    return _sum_of_products(a, b, _height(a.shape[1] * b.shape[1]))


def times(a: Array, small: Array) -> Array:
    """Return ``a @ small``."""
    slabs, rest = _slabs(a, _height(small.size))
    return np.concatenate([*(slabs @ small), rest @ small])


def _height(work_per_row: int) -> int:
    return max(_PRODUCT // max(work_per_row, 1), 256)


def _slabs(a: Array, height: int) -> tuple[Array, Array]:
    count = len(a) // height
    return a[: count * height].reshape(count, height, a.shape[1]), a[count * height :]


def _sum_of_products(a: Array, b: Array, height: int) -> Array:
    if len(a) <= height:
        return a.T @ b
    (left, a), (right, b) = _slabs(a, height), _slabs(b, height)
    return (left.swapaxes(1, 2) @ right).sum(axis=0) + a.T @ b
