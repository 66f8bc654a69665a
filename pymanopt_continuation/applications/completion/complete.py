"""Complete a matrix in one call."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..._errors import ConvergenceWarning, warn
from .arguments import check_bounds, check_settings, generator, warn_if_undetermined
from .choice import fit
from .containers import is_a, read_entries, read_labels, snapshot
from .entries import Array, Entries
from .factors import product_svd
from .model import Model, Settings
from .outliers import column_fences, find_outliers
from .result import Completion


def complete_matrix(
    data: Any,
    rank: int | None = None,
    *,
    shrinkage: float | Literal["auto"] = "auto",
    offsets: bool | Literal["auto"] = "auto",
    standardize: bool | Literal["auto"] = "auto",
    min_value: ArrayLike | None = None,
    max_value: ArrayLike | None = None,
    random_state: Any = 0,
) -> Completion:
    """Fit a low-rank matrix to the observed entries.

    It follows the best fit while a penalty on the singular values falls, adding
    components as they appear. Settings that are not given are chosen along that one
    path, on entries held out at random; the final fit uses every entry.

    Parameters
    ----------
    data : array_like, table, DataArray, Series or sparse matrix, shape (m, n)
        NaN, null and masked entries are missing. Of a sparse matrix, the stored
        entries are the observed ones, zeros included. A pandas Series gives entries
        by a two-level index of row and column labels.
    rank : int, optional
        The most components to use, from 1 to ``min(m, n)``.
    shrinkage : float or "auto", default "auto"
        The singular value, in the units of the data, that the residual on the
        observed entries must pass for a component to be added. Small components are
        shrunk, and large ones hardly at all. With ``rank=k, shrinkage=0`` the fit is
        least squares over the matrices of rank k.
    offsets : bool or "auto", default "auto"
        Whether to add an offset to each row and each column. ``"auto"`` uses them
        unless ``shrinkage=0`` or the held-out entries show them to be of no use.
    standardize : bool or "auto", default "auto"
        Whether to fit each column on its own scale, so that its unit and level do
        not matter. ``"auto"`` does so for a tall table with nothing else set, never
        with ``shrinkage=0``, and otherwise if held-out entries show it to be better.
    min_value, max_value : float or array_like of shape (n,), optional
        Bounds on the values that are filled in, for all columns or for each.
    random_state : int, numpy.random.Generator or None, default 0
        Draws the held-out entries, and the vectors that probe the residual.

    Returns
    -------
    Completion

    Warns
    -----
    UserWarning
        If the observed entries cannot determine some gaps, or include gross errors.
        Those are left out of the fit, unless ``shrinkage=0``.
    ConvergenceWarning
        If the final fit does not converge; ``success`` is then False.

    Examples
    --------
    >>> import numpy as np
    >>> data = np.outer(np.arange(1.0, 5.0), np.arange(1.0, 6.0))
    >>> data[3, 4] = np.nan
    >>> complete_matrix(data, rank=1, shrinkage=0).fill()[3].round(6)
    array([ 4.,  8., 12., 16., 20.])
    """
    entries, labels = read_entries(data), read_labels(data)
    settings = check_settings(entries.shape, rank, shrinkage, offsets, standardize)
    bounds = check_bounds(min_value, max_value, entries.shape[1])
    if entries.shape[1] == 3 and entries.density == 1:
        warn(
            "data has three columns and no gap, so there is nothing to fill. If these "
            "are triples of row, column and value, pass a pandas Series with a "
            "two-level index: table.set_index([row, column])[value]."
        )
    model, _, gross = fit_entries(entries, settings, random_state, labels)
    outliers = entries.rows[gross], entries.cols[gross]
    if is_a(data, "pandas", "Series"):
        outliers = labels[0].to_numpy()[outliers[0]], labels[1].to_numpy()[outliers[1]]

    array, m, k = model.factors.centred()
    shifts = array[:, k:].sum(axis=1)
    # Zero columns come out as orthonormal vectors with singular value zero.
    left, right = np.split(np.pad(array[:, :k], ((0, 0), (0, (rank or k) - k))), [m])
    right *= model.scale[:, None]
    centre = model.centre + model.scale * shifts[m:]
    if model.standardized and settings.offsets is not False:
        left, centre = left - left.mean(axis=0), centre + right @ left.mean(axis=0)
    u, s, v = product_svd(left, right)
    parts: Any = (u, s, v.T), model.scale[0] * shifts[:m], centre, model.shrinkage
    parts += model.converged, model.curve, snapshot(data, entries), model.standardized
    parts += outliers, labels, bounds
    return Completion(*parts)


def fit_entries(
    entries: Entries, settings: Settings, random_state: Any, labels: Any
) -> tuple[Model, Array | None, Array]:
    """Fit, and warn of doubts. Also return the fences, and mark the outliers."""
    rng = generator(random_state)
    fences = None if settings.shrinkage == 0 else column_fences(entries)
    if (gross := find_outliers(entries, fences, labels)).any():
        entries = entries.select(~gross)
    warn_if_undetermined(entries, settings.rank, labels)
    model = fit(entries, settings, rng)
    model = model._replace(shrinkage=settings.shrinkage or float(model.shrinkage))
    if not model.converged:
        warn(
            f"The fit of rank {model.factors.rank} did not converge at shrinkage "
            f"{model.shrinkage:.3g}, and may be far off in the gaps: the observed "
            "entries hardly determine it. Lower the rank or raise the shrinkage; "
            "leaving both out has them chosen.",
            ConvergenceWarning,
        )
    return model, fences, gross
