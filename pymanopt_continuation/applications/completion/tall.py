"""Products of long arrays that keep BLAS on one thread.

They are bound by memory, so BLAS's threads gain nothing. Once woken, though, those
spin for milliseconds on the cores that the sampled products need.
"""

import numpy as np

from .entries import Array

# OpenBLAS uses one thread up to this number of multiplications in a product.
_PRODUCT = 2**17


def inner(a: Array, b: Array) -> float:
    """Return the sum of the entrywise product."""
    return float(np.einsum("i,i", a.ravel(), b.ravel()))


def norm(a: Array) -> float:
    """Return the Frobenius norm."""
    return inner(a, a) ** 0.5


def gram(a: Array, b: Array) -> Array:
    """Return ``a.T @ b``."""
    first, *rest = (a[s].T @ b[s] for s in _slabs(a, b.shape[1]))
    return sum(rest, first)


def times(a: Array, small: Array) -> Array:
    """Return ``a @ small``."""
    return np.concatenate([a[s] @ small for s in _slabs(a, small.shape[1])])


def _slabs(a: Array, width: int) -> list[slice]:
    height = max(_PRODUCT // max(a.shape[1] * width, 1), 256)
    return [slice(start, start + height) for start in range(0, len(a), height)]
