"""Rows as samples of one Gaussian law, fitted by expectation–maximisation.

The covariance is WWᵀ + Ψ, with a noise Ψⱼⱼ for each column, and a gap gets its mean
given the rest of its row. A *ridge* adds that many rows' worth of the identity to the
scatter. With n − 1 factors, any covariance is possible. A *law* is a mean, stacked
above the Cholesky factor of a covariance.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .entries import Array

# This many updates, from the partial variances, bring the noise close to its limit.
_NOISE_UPDATES = 3
# The small matrices of one batch of rows hold this many numbers, to bound the memory.
_BATCH = 2**20
# Momentum moves a law by at most this many whitened units, so that it stays regular.
_LONGEST_LEAP = 0.5


class Stopping(NamedTuple):
    """The change of the whitened law at which to stop, and the most iterations."""

    change: float
    iterations: int


class Expectation(NamedTuple):
    """What a law says of a table."""

    rows: Array  # Filled, and less the mean.
    uncertainty: Array  # The covariances of the rows' gaps, summed.
    precision: Array  # The inverse of the law's covariance.


class Factorisation(NamedTuple):
    """The W and Ψ that fit a covariance, and its falling spectrum relative to Ψ."""

    loadings: Array
    noise: Array
    spectrum: Array


class _Batch(NamedTuple):
    """Rows with equally many gaps."""

    patterns: Array  # The columns of the gaps, for each distinct pattern.
    which: Array  # The pattern of each row.
    places: Array  # The gaps of each row, as indices into the flattened table.


def standard_law(n: int) -> Array:
    """Return the law of n independent columns with mean zero and variance one."""
    return np.vstack([np.zeros(n), np.eye(n)])


def covariance_of(law: Array) -> Array:
    """Return the covariance of a law."""
    return law[1:] @ law[1:].T


class Table:
    """A matrix with NaN at its gaps, laid out so that a row solves for those alone."""

    def __init__(self, matrix: Array) -> None:
        self.matrix, self.gaps = matrix, np.isnan(matrix)
        self._batches: list[_Batch] = []
        counts, n = self.gaps.sum(axis=1), matrix.shape[1]
        for count in np.unique(counts[counts > 0]):
            same = np.flatnonzero(counts == count)
            for rows, masks, which in _by_pattern(self.gaps, same, count * n):
                patterns = masks.nonzero()[1].reshape(-1, count)
                places = n * rows[:, None] + patterns[which]
                self._batches.append(_Batch(patterns, which, places))

    def expect(self, law: Array) -> Expectation:
        """Give each gap its mean, given the rest of its row."""
        inverse, n = np.linalg.inv(law[1:]), law.shape[1]
        precision = inverse.T @ inverse
        rows = np.where(self.gaps, 0, self.matrix - law[0])
        pull, uncertainty = rows @ -precision, np.zeros(n * n)
        for patterns, which, places in self._batches:
            pairs = n * patterns[..., None] + patterns[:, None]
            blocks = np.linalg.inv(precision.take(pairs))
            rows.put(places, np.einsum("ijk,ik->ij", blocks[which], pull.take(places)))
            blocks *= np.bincount(which)[:, None, None]
            uncertainty += np.bincount(pairs.ravel(), blocks.ravel(), n * n)
        return Expectation(rows, uncertainty.reshape(n, n), precision)

    def residuals(self, law: Array) -> Array:
        """Return the error in predicting each entry from the rest of its row."""
        rows, _, precision = self.expect(law)
        # With P the precision, the residual of entry j is (P x)ⱼ / Sⱼⱼ. Here x is the
        # filled row, and S = P_oo − P_og P_gg⁻¹ P_go the precision of its known part.
        diagonals = np.tile(precision.diagonal(), (len(rows), 1))
        for patterns, which, places in self._batches:
            blocks = precision[patterns[..., None], patterns[:, None]]
            part = precision[patterns]
            lost = np.sum(part * np.linalg.solve(blocks, part), axis=1)
            diagonals[places[:, 0] // len(precision)] -= lost[which]
        known = ~self.gaps
        return np.abs((rows @ precision)[known] / diagonals[known])

    def maximise(
        self, law: Array, ridge: float, rank: int, stopping: Stopping
    ) -> tuple[Array, bool]:
        """Iterate, with Nesterov's momentum while it points uphill; say if it ended."""
        ahead, run = law, 0
        for _ in range(stopping.iterations):
            new = self._updated(ahead, ridge, rank)
            step = new - law
            whitened = np.linalg.solve(new[1:], np.column_stack([step[0], step[1:]]))
            change = np.abs(whitened).max()
            if change < stopping.change:
                return new, True
            run = run + 1 if np.vdot(new - ahead, step) > 0 else 0
            momentum = min(max(run - 1, 0) / (run + 2), _LONGEST_LEAP / change)
            law, ahead = new, new + momentum * step
        return law, False

    def _updated(self, law: Array, ridge: float, rank: int) -> Array:
        """Take one step of expectation–maximisation."""
        m, n = self.gaps.shape
        rows, uncertainty, _ = self.expect(law)
        shift = np.ones(m) @ rows / m
        scatter = uncertainty + (rows.T @ rows - m * np.outer(shift, shift))
        # With collinear columns, rounding in the uncertainty can outweigh the ridge.
        values, axes = np.linalg.eigh((scatter + scatter.T) / 2)
        scatter = axes * (values.clip(0) + ridge) @ axes.T
        if rank < n - 1:
            loadings, noise, _ = factorised(scatter, rank)
            scatter = loadings @ loadings.T + np.diag(noise)
        return np.vstack([law[0] + shift, np.linalg.cholesky(scatter / (m + ridge))])


def factorised(covariance: Array, rank: int) -> Factorisation:
    """Fit a covariance by `rank` factors and a noise for each column."""
    noise = 1 / np.linalg.inv(covariance).diagonal()
    for _ in range(_NOISE_UPDATES if rank < len(covariance) - 1 else 1):
        values, vectors = np.linalg.eigh(covariance / np.sqrt(np.outer(noise, noise)))
        values, vectors = values[::-1], np.sqrt(noise)[:, None] * vectors[:, ::-1]
        # The factors take what exceeds the level of the trailing eigenvalues, and Ψ
        # the diagonal of the rest.
        level = values[rank:].mean()
        noise = vectors**2 @ np.append(np.full(rank, level), values[rank:])
    loadings = vectors[:, :rank] * np.sqrt(np.abs(values[:rank] - level))
    return Factorisation(loadings, noise, values)


def regress(matrix: Array, basis: Array, ridge: Array) -> Array:
    """Return the ridge regression of each row's observed entries on a basis."""
    gaps = np.isnan(matrix)
    scores = np.where(gaps, 0, matrix) @ basis
    for rows, masks, which in _by_pattern(gaps, np.arange(len(gaps)), basis.size):
        grams = (~masks[:, None] * basis.T) @ basis + np.diag(ridge)
        inverses = np.linalg.inv(grams)
        scores[rows] = np.einsum("ijk,ik->ij", inverses[which], scores[rows])
    return scores


def _by_pattern(
    gaps: Array, rows: Array, size: int
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield some rows at a time, their distinct masks of gaps, and which each has.

    The caller needs `size` numbers for each row.
    """
    bits, step = np.packbits(gaps[rows], axis=1), _BATCH // max(size, 1) + 1
    order = np.lexsort(bits.T)
    for start in range(0, len(rows), step):
        part = order[start : start + step]
        is_new = np.append(True, np.diff(bits[part], axis=0).any(axis=1))
        yield rows[part], gaps[rows[part[is_new]]], is_new.cumsum() - 1
