"""Fit a table as a sample of Gaussian rows, by expectation–maximisation.

The covariance is WWᵀ + Ψ, with a noise Ψⱼⱼ for each column, and a gap gets its mean
given the rest of its row. The shrinkage μ adds μ² rows' worth of the identity to the
scatter of the standardised columns. With n − 1 factors, any covariance is possible.
A *law* is a mean, stacked above the Cholesky factor of a covariance.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .entries import Array, Entries
from .factors import GAP, Factors
from .holdout import has_holes, splits
from .model import EXACT_ERROR, PROGRESS, Model, Settings, ValidationCurve, huber

# Each fold holds out a fifth of the rows. Further ones are used until this many rows
# or entries have been held out, since fewer choose noisily.
_FOLDS, _HELD_ROWS, _HELD_ENTRIES = 5, 160, 2000
# The rows for each column that choose the settings, and that make the final fit. The
# variance of the estimate adds about one part in so many to the squared error.
SELECTION_ROWS, _FINAL_ROWS = 100, 2000
# The change of the whitened law at which to stop, and the most iterations.
_ON_PATH, _FINAL = (0.05, 15), (1e-3, 1000)
# The search starts at the ridge that suits most real tables. The least ridge, for each
# row, keeps the covariance invertible.
_FIRST_RIDGE, _LEAST_RIDGE = 4.0, 1e-10
# Updates of the noise from the partial variances, which start it close to its limit.
_NOISE_UPDATES = 3
# The most numbers in the small matrices of one batch of rows.
_BATCH = 2**20


def _batches(gaps: Array, rows: Array, size: int) -> Iterator[tuple[Array, ...]]:
    """Yield some rows at a time, their distinct patterns of gaps, and each row's."""
    bits, step = np.packbits(gaps[rows], axis=1), _BATCH // max(size, 1) + 1
    order = np.lexsort(bits.T)
    for part in (order[k : k + step] for k in range(0, len(rows), step)):
        new = np.append(True, np.diff(bits[part], axis=0).any(axis=1))
        yield rows[part], gaps[rows[part[new]]], new.cumsum() - 1


def regress(matrix: Array, basis: Array, ridge: Array) -> Array:
    """Return the ridge regression of each row's observed entries on a basis."""
    scores = np.where(gaps := np.isnan(matrix), 0, matrix) @ basis
    for rows, patterns, which in _batches(gaps, np.arange(len(gaps)), basis.size):
        grams = (~patterns[:, None] * basis.T) @ basis + np.diag(ridge)
        inverses = np.linalg.inv(grams)
        scores[rows] = np.einsum("ijk,ik->ij", inverses[which], scores[rows])
    return scores


class _Table:
    """Rows in batches with equally many gaps, so that each solves for those alone."""

    def __init__(self, matrix: Array) -> None:
        self.matrix, self.gaps, self._batches = matrix, np.isnan(matrix), []
        counts, n = self.gaps.sum(axis=1), matrix.shape[1]
        for count in np.unique(counts[counts > 0]):
            same = np.flatnonzero(counts == count)
            for rows, patterns, which in _batches(self.gaps, same, count * n):
                cols = patterns.nonzero()[1].reshape(-1, count)
                self._batches.append((cols, which, n * rows[:, None] + cols[which]))

    def expect(self, law: Array) -> tuple[Array, Array, Array]:
        """Return the centred, filled rows, their gaps' summed covariance, and Σ⁻¹."""
        inverse, n = np.linalg.inv(law[1:]), law.shape[1]
        rows = np.where(self.gaps, 0, self.matrix - law[0])
        pull, total = rows @ -(precision := inverse.T @ inverse), np.zeros(n * n)
        for cols, which, places in self._batches:
            pairs = n * cols[..., None] + cols[:, None]
            blocks = np.linalg.inv(precision.take(pairs))
            rows.put(places, np.einsum("ijk,ik->ij", blocks[which], pull.take(places)))
            blocks *= np.bincount(which)[:, None, None]
            total += np.bincount(pairs.ravel(), blocks.ravel(), n * n)
        return rows, total.reshape(n, n), precision

    def misses(self, law: Array) -> Array:
        """Return the error in predicting each entry from the rest of its row."""
        (rows, _, precision), known = self.expect(law), ~self.gaps
        diagonals = np.tile(precision.diagonal(), (len(rows), 1))
        for cols, which, places in self._batches:
            blocks, part = precision[cols[..., None], cols[:, None]], precision[cols]
            lost = np.sum(part * np.linalg.solve(blocks, part), axis=1)
            diagonals[places[:, 0] // len(precision)] -= lost[which]
        return np.abs((rows @ precision)[known] / diagonals[known])

    def maximise(self, law: Array, ridge: float, rank: int, limits: Any) -> Any:
        """Iterate, with Nesterov's momentum while it points uphill; say if it ended."""
        (m, n), ahead, run = self.gaps.shape, law, 0
        for _ in range(limits[1]):
            rows, scatter = self.expect(ahead)[:2]
            shift = np.ones(m) @ rows / m
            scatter += rows.T @ rows - m * np.outer(shift, shift)
            # With collinear columns, rounding in the gaps' part can outweigh the ridge.
            values, axes = np.linalg.eigh((scatter + scatter.T) / 2)
            scatter = axes * (values.clip(0) + ridge) @ axes.T
            if rank < n - 1:
                loadings, noise = _factorised(scatter, rank)[:2]
                scatter = loadings @ loadings.T + np.diag(noise)
            root = np.linalg.cholesky(scatter / (m + ridge))
            step = (new := np.vstack([ahead[0] + shift, root])) - law
            change = np.linalg.solve(root, np.column_stack([step[0], step[1:]]))
            if (size := np.abs(change).max()) < limits[0]:
                return new, True
            run = run + 1 if np.vdot(new - ahead, step) > 0 else 0
            # Half a whitened unit at most, so that the root cannot become singular.
            law, ahead = new, new + min(max(run - 1, 0) / (run + 2), 0.5 / size) * step
        return law, False


def _factorised(covariance: Array, rank: int) -> tuple[Array, Array, Array]:
    """Return the W and Ψ that fit a covariance, and its spectrum relative to Ψ."""
    noise = 1 / np.linalg.inv(covariance).diagonal()
    for _ in range(_NOISE_UPDATES if rank < len(covariance) - 1 else 1):
        values, vectors = np.linalg.eigh(covariance / np.sqrt(np.outer(noise, noise)))
        values, vectors = values[::-1], np.sqrt(noise)[:, None] * vectors[:, ::-1]
        level = values[rank:].mean()
        noise = vectors**2 @ np.append(np.full(rank, level), values[rank:])
    return vectors[:, :rank] * np.sqrt(np.abs(values[:rank] - level)), noise, values


class _Stage(NamedTuple):
    """The law of each fold at some settings, and its errors on the rows held out."""

    ridge: float
    rank: int
    laws: list[Array]
    misses: Array

    def beats(self, other: "_Stage") -> bool:
        """Ask for a gain of a standard error, or for half the median error.

        Rows with fewer entries than the rank hold up the mean of an exact fit.
        """
        gain = (before := huber(other.misses)) - huber(self.misses)
        least = (1 - PROGRESS) * before.mean()
        if gain.mean() > max(least, gain.std() / np.sqrt(len(gain))):
            return True
        medians = np.median([self.misses, other.misses], axis=1)
        return gain.mean() > -least and 2 * medians[0] < medians[1]


def _hole_folds(matrix, rng, rough):
    out = []
    for training, held, _ in splits(Entries.of_dense(matrix), rng):
        t = _Table(training.dense(np.nan))
        out.append((t, lambda law, t=t, held=held: np.abs((t.expect(law)[0] + law[0])[held.rows, held.cols] - held.values)))
        if rough: break
    return out


def _row_folds(matrix):
    (m, n), fold = matrix.shape, np.arange(len(matrix)) % _FOLDS
    share = min(_HELD_ROWS / m, _HELD_ENTRIES / np.sum(~np.isnan(matrix)), 1)
    held = [fold == k for k in range(min(int(np.ceil(_FOLDS * share)), m))]
    return [(_Table(matrix[~rows]), _Table(matrix[rows]).misses) for rows in held]


def _select(folds, law, rank):
    m, n = folds[0][0].gaps.shape

    def judged(ridge: float, rank: int, starts: list[Array]) -> _Stage:
        laws, misses = [], []
        for (training, held), start in zip(folds, starts, strict=True):
            laws.append(training.maximise(start, ridge, rank, _ON_PATH)[0])
            misses.append(held(laws[-1]))
        stages[ridge] = _Stage(ridge, rank, laws, np.concatenate(misses))
        return stages[ridge]

    def walked(best: _Stage, factor: float) -> _Stage:
        while _LEAST_RIDGE * m < (ridge := factor * best.ridge) < top.ridge:
            stage = judged(ridge, best.rank, best.laws)
            if best.beats(stage) if factor > 1 else not stage.beats(best):
                break
            best = stage
        return best

    stages: dict[float, _Stage] = {}
    top = judged(_FIRST_RIDGE * 4 * m, 0, [law] * len(folds))
    best = walked(first := judged(_FIRST_RIDGE, rank, top.laws), 1 / 4)
    best = walked(first, 4) if best is first else best
    values = _factorised(best.laws[0][1:] @ best.laws[0][1:].T, n - 1)[2]
    cut = int(np.argmax(values[:-1] / values[1:])) + 1
    if cut < rank and values[cut - 1] > GAP**2 * values[cut]:
        simpler = judged(best.ridge, cut, best.laws)
        if np.median(simpler.misses) < EXACT_ERROR or not best.beats(simpler):
            best = walked(simpler, 1 / 4)
    best = best if huber(best.misses).sum() < huber(top.misses).sum() else top
    path = sorted((stages | {best.ridge: best}).values(), reverse=True)
    curve = [(x.ridge**0.5, x.rank, np.mean(x.misses**2) ** 0.5) for x in path]
    return best, ValidationCurve.of(curve, sum(x > best.ridge for x in stages))


def fit_table(entries: Entries, settings: Settings, rng: np.random.Generator) -> Model:
    """Fit standardised entries that have no empty row or column."""
    (m, n), matrix = entries.shape, entries.dense(np.nan)
    # A sample of the rows favours those in which a rarely observed column is present.
    order = np.argsort(rng.random(m) / (~np.isnan(matrix) @ (1 / entries.counts()[m:])))
    law, rank, curve = np.eye(n + 1, n, -1), n - 1 if settings.rank is None else min(settings.rank, n - 1), None
    if settings.shrinkage is None:
        sample = order[: SELECTION_ROWS * n]
        folds = _hole_folds(matrix[np.sort(sample)], rng, settings.rough) if has_holes(entries) else _row_folds(matrix[sample])
        best, curve = _select(folds, law, rank)
        ridge, rank, law = best.ridge, best.rank, best.laws[0]
    else:
        ridge = max(settings.shrinkage**2, _LEAST_RIDGE * min(m, SELECTION_ROWS * n))
    table = _Table(matrix[order[: _FINAL_ROWS * n]])
    limits = _ON_PATH if settings.rough else _FINAL
    law, converged = table.maximise(law, ridge, rank, limits)
    loadings, noise, _ = _factorised(law[1:] @ law[1:].T, rank)
    scale, ones = np.sqrt(noise), np.ones(rank)
    basis = loadings / scale[:, None]
    array = np.vstack([regress((matrix - law[0]) / scale, basis, ones), basis])
    factors = Factors(array, m, rank)
    return Model(factors, ones, law[0], scale, ridge**0.5, converged, curve)
