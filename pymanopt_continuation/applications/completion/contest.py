"""Let methods of completion compete on held-out entries."""

import numpy as np

from .entries import Array, Entries
from .holdout import Split, splits
from .methods import Method, fit_by, one_scale
from .model import EXACT_ERROR, Settings, pseudo_huber
from .units import error_units

# An earlier method stands unless it trails the best by this many standard errors.
_SIGNIFICANT = 2.0
# One that trails by this many is dropped at once. Later splits would rarely save it.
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
    losses = {method: np.empty(0) for method in methods}
    for split in splits(entries, rng):
        for method, earlier in losses.items():
            residuals = (
                _residuals(method, split, settings, rng) / units[split.held.cols]
            )
            losses[method] = np.append(earlier, pseudo_huber(residuals))
            if losses[method].mean() < EXACT_ERROR**2:
                return method
        losses = _within(_CLEAR, losses)
        if len(losses) == 1:
            break
    return next(iter(_within(_SIGNIFICANT, losses)))


def _sample(entries: Entries, rng: np.random.Generator) -> Entries:
    """Thin out the longer side of a large matrix, and keep the order of its lines."""
    m, n = entries.shape
    least = _FEW_ENTRIES / len(entries.values)
    rows = rng.random(m) < max(_ASPECT * n / m, least)
    cols = rng.random(n) < max(_ASPECT * m / n, least)
    return entries.select(rows[entries.rows] & cols[entries.cols]).packed(rows, cols)


def _residuals(
    method: Method, split: Split, settings: Settings, rng: np.random.Generator
) -> Array:
    model = fit_by(method, split.training, settings._replace(rough=True), rng)
    return model.predict(split.held.rows, split.held.cols) - split.held.values


def _within(margin: float, losses: dict[Method, Array]) -> dict[Method, Array]:
    """Keep the methods that trail the best by at most `margin` standard errors."""
    least = min(losses.values(), key=np.mean)
    kept = {}
    for method, loss in losses.items():
        excess = loss - least
        standard_error = excess.clip(-_FAR_OFF, _FAR_OFF).std() / np.sqrt(len(excess))
        if not excess.mean() > margin * standard_error:
            kept[method] = loss
    return kept
