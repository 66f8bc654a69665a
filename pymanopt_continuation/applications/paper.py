"""The paper's completion problem, for the demo and the benchmarks."""

import numpy as np


def paper_instance(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Séguin and Kressner's 300×300 matrix, and a copy with NaN gaps.

    It is sampled at three times the dimension of the rank-15 manifold.
    """
    size, rank = 300, 15
    grid = np.linspace(-1, 1, size)
    full = np.exp(-((grid[:, None] - grid) ** 2) / 0.1)
    count = 3 * rank * (2 * size - rank)
    kept = np.random.default_rng(seed).choice(full.size, count, replace=False)
    data = np.full_like(full, np.nan)
    data.flat[kept] = full.flat[kept]
    return full, data
