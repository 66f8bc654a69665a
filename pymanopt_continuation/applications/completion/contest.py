"""Let methods of completion compete on held-out entries."""

import numpy as np

from .entries import Array, Entries
from .holdout import Split, splits
from .methods import Method, fit_by, one_scale
from .model import EXACT_ERROR, Settings, pseudo_huber
from .units import error_units

# An earlier method stands unless it trails the best by this many standard errors.
_SIGNIFICANT = 2.0
# Nor does it stand if its mean loss is this factor higher, however noisy that is.
_WIDE = 1.25
# One that trails by this many standard errors is dropped at once.
_CLEAR = 4.0
# A loss beyond a column's own spread is evidence, and must not count as noise.
_FAR_OFF = 1.0
# With this many rows for each column, further rows lower any method's error by 2.5% at
# most. So the contest leaves them out, and likewise further columns.
_ASPECT = 20
# This many entries are quick to fit, and are all kept.
_FEW_ENTRIES = 20_000


def contest(
    methods: list[Method],
    entries: Entries,
    settings: Settings,
    rng: np.random.Generator,
) -> Method:
    """Return the first method that predicts about as well as the best.

    Each chooses its own settings without the entries that judge it. Errors count in
    the units that the first method, which is presumed right, takes the data to have.
    """
    entries = _sample(entries, rng)
    units = error_units(entries, is_one_scale=methods[0] is one_scale)

    def losses_on(split: Split, method: Method) -> Array:
        model = fit_by(method, split.training, settings._replace(rough=True), rng)
        _, rows, cols, values = split.held
        residuals = (model.predict(rows, cols) - values) / units[cols]
        return split.weights * pseudo_huber(residuals)

    losses = {method: np.empty(0) for method in methods}
    best = methods[0]
    for split in splits(entries, rng):
        first, *others = losses
        new = {first: losses_on(split, first)}
        if new[first].mean() < EXACT_ERROR**2:
            continue  # No other can do better on this split.
        new |= {method: losses_on(split, method) for method in others}
        losses = {method: np.append(losses[method], new[method]) for method in losses}
        least = min(losses.values(), key=np.mean)
        best = next(method for method, loss in losses.items() if _ties(loss, least))
        losses = {
            method: loss
            for method, loss in losses.items()
            if not _trails(loss, least, _CLEAR)
        }
        if len(losses) == 1:
            break
    return best


def _sample(entries: Entries, rng: np.random.Generator) -> Entries:
    """Thin out the longer side of a large matrix, and keep the order of its lines."""
    m, n = entries.shape
    least = _FEW_ENTRIES / len(entries.values)
    rows = rng.random(m) < max(_ASPECT * n / m, least)
    cols = rng.random(n) < max(_ASPECT * m / n, least)
    return entries.select(rows[entries.rows] & cols[entries.cols]).packed(rows, cols)


def _ties(loss: Array, least: Array) -> bool:
    """Tell whether a method is as good as the best, as far as its losses show."""
    return not (
        _trails(loss, least, _SIGNIFICANT) or loss.mean() > _WIDE * least.mean()
    )


def _trails(loss: Array, least: Array, margin: float) -> bool:
    """Tell whether a loss exceeds the least by over `margin` standard errors."""
    excess = loss - least
    standard_error = excess.clip(-_FAR_OFF, _FAR_OFF).std() / np.sqrt(len(excess))
    return bool(excess.mean() > margin * standard_error)
