"""Choose a method of completion, by a contest on held-out entries."""

import copy

import numpy as np

from .entries import Array, Entries
from .factor_analysis import SELECTION_ROWS
from .holdout import Split, splits
from .methods import Method, centred, fit_by, one_scale, proportional, table
from .model import EXACT_ERROR, Model, Settings, huber
from .sampling import sample_product

_NARROW = 32
_MOST_WORK = 1e8
_ALIKE = 3.0
_SIGNIFICANT = 2.0
_CLEAR = 3.0
_ASPECT = 20
_FEWEST = 20_000


def fit(entries: Entries, settings: Settings, rng: np.random.Generator) -> Model:
    """Fit by the method that suits the data, on held-out entries if that is open."""
    methods = _candidates(entries, settings)
    best = methods[0]
    if len(methods) > 1 and len(entries.values) > 1:
        # With a copy of the generator, the final fit is as if it had been asked for.
        best = _contest(methods, entries, settings, copy.deepcopy(rng))
    return fit_by(best, entries, settings, rng)


def _contest(methods, entries, settings, rng):
    spread = entries.column_moments()[1]
    if methods[0] is one_scale:
        spread = np.clip(np.median(spread), spread / _ALIKE, spread * _ALIKE)
    losses = {method: np.empty(0) for method in methods}
    boxes = 0
    rough = settings._replace(rough=True)
    entries, cols = _sample(entries, rng)
    spread = spread[cols]
    for split in splits(entries, rng):
        boxes += split.boxes
        for method in losses:
            misses = _misses(fit_by(method, split.training, rough, rng), split.held)
            losses[method] = np.append(losses[method], huber(misses / spread[split.held.cols]))
            if losses[method].mean() < EXACT_ERROR**2:
                return method
        leader = min(losses, key=lambda method: losses[method].mean())
        losses = {m: loss for m, loss in losses.items() if _lead(losses[leader], loss, boxes) <= _CLEAR}
        if len(losses) == 1:
            break
    return next(m for m, loss in losses.items() if _lead(losses[leader], loss, boxes) <= _SIGNIFICANT)

_POWER = 0
def _lead(better, worse, boxes):
    gain = worse - better
    n = len(gain) ** (1 - _POWER) * boxes ** _POWER
    return gain.mean() / (gain.clip(-1, 1).std() / n**0.5 + EXACT_ERROR**2)


def _misses(model: Model, held: Entries) -> Array:
    fitted = sample_product(*model.factors.pair(), held.rows, held.cols)
    return model.centre[held.cols] + model.scale[held.cols] * fitted - held.values


def _sample(entries, rng):
    kept = []
    for length, across in (entries.shape, entries.shape[::-1]):
        share = max(_ASPECT * across / length, _FEWEST / len(entries.values))
        kept.append(rng.random(length) < share)
    rows, cols = kept
    return entries.select(rows[entries.rows] & cols[entries.cols]).packed(rows, cols), cols

_TALL = .5
_HOLE = .2
_PREF = 0
def _candidates(entries: Entries, settings: Settings) -> list[Method]:
    """List the methods worth trying, the one to prefer first."""
    (m, n), p, standardize = entries.shape, entries.density, settings.standardize
    if standardize is False or (settings.shrinkage == 0 and not standardize):
        return [one_scale]
    is_table = 1 < n <= m * min(2 * p**2, _TALL) and settings.shrinkage != 0
    work = min(m, SELECTION_ROWS * n) * n**3 * max(1 - p, 0.1) ** 2
    is_table &= settings.offsets is not False and work <= _MOST_WORK
    is_open = settings[:3] == (None, None, None)
    if is_table and n <= min(m / 2, _NARROW) and (standardize or is_open):
        return [table]
    scaled = [table] * is_table
    above, below = _disparity(entries, settings)
    holes = max(_runs(entries), _runs(entries.transposed())) > _HOLE
    if standardize or holes or max(above, below) > _ALIKE:
        scaled += [centred] * (settings.offsets is not False) + [proportional] * (settings.offsets is not True)
    if standardize:
        return scaled
    if (above > _ALIKE**2 or (holes and _PREF)) and settings[1:3] == (None, None):
        return [*scaled, one_scale]
    return [one_scale, *scaled]


def _disparity(entries: Entries, settings: Settings) -> Array:
    """Return the factors by which the columns surely exceed, and miss, the median."""
    mean, spread = entries.column_moments()
    counts, typical = entries.counts()[-len(mean) :], np.median(spread)
    # The logarithm of a spread from k entries is off by 1/√(2k), and by √(2 log n)
    # times that in the worst of n columns.
    luck = np.exp(np.sqrt(np.log(len(mean)) / np.maximum(counts - 2, 0.1)))
    levels = 0 if settings.offsets else np.abs(mean - np.median(mean)) / _ALIKE
    size = np.maximum(spread, levels)  # Offsets that were asked for take the levels.
    return (np.array([size / typical, typical / spread]) / luck)[:, counts > 0].max(1)


def _runs(entries):
    (m, n), p = entries.shape, entries.density
    pairs = np.sum((np.diff(entries.cols) == 1) & (np.diff(entries.rows) == 0))
    firsts, seconds = np.sum(entries.cols < n - 1), np.sum(entries.cols > 0)
    total = m * (n - 1)
    return (pairs - firsts * seconds / max(total, 1)) / max(total * p * (1 - p), 1)
