"""Complete a matrix in one call."""

from typing import Any, Literal

from ..._errors import warn
from .arguments import check_settings
from .bounds import Bound, column_bounds
from .containers import is_a, read_entries, read_labels
from .decomposition import decompose
from .filling import snapshot
from .outliers import warn_of_outliers
from .result import Completion
from .training import fit_entries, screen


def complete_matrix(
    data: Any,
    rank: int | None = None,
    *,
    shrinkage: float | Literal["auto"] = "auto",
    offsets: bool | Literal["auto"] = "auto",
    standardize: bool | Literal["auto"] = "auto",
    min_value: Bound = None,
    max_value: Bound = None,
    random_state: Any = 0,
) -> Completion:
    """Fit a low-rank matrix to the observed entries.

    It follows the best fit while a penalty on the singular values falls, adding
    components as they appear. For columns in different units it also tries factor
    analysis. The method, and the settings that are not given, are chosen on entries
    held out in the shape of the gaps; the final fit uses every entry.

    Parameters
    ----------
    data : array_like, table, DataArray, Series or sparse matrix, shape (m, n)
        NaN, null and masked entries are missing. Of a sparse matrix, the stored
        entries are the observed ones, zeros included. A pandas Series gives entries
        by a two-level index of row and column labels.
    rank : int, optional
        The most components to use, up to ``min(m, n)``. With 0, the model is its
        offsets alone.
    shrinkage : float or "auto", default "auto"
        The singular value, in the units of the data, that the residual on the
        observed entries must pass for a component to be added. Small components are
        shrunk, and large ones hardly at all. With ``rank=k, shrinkage=0`` the fit is
        least squares over the matrices of rank k. In factor analysis it is a ridge on
        the covariance instead, and removes no component; ``standardize=False`` rules
        that out.
    offsets : bool or "auto", default "auto"
        Whether to add an offset to each row and each column. ``"auto"`` uses them
        unless ``shrinkage=0`` or the held-out entries show them to be of no use.
        Standardised columns always get an offset, unless this is False, and their
        rows never.
    standardize : bool or "auto", default "auto"
        Whether to fit each column on its own scale, so that its unit and level do
        not matter. ``"auto"`` does so for a narrow table with nothing else set, never
        with ``shrinkage=0``, and otherwise lets held-out entries decide.
    min_value, max_value : float, "observed", array_like, dict or Series, optional
        Bounds on the values that are filled in, for all columns or for each. By
        default there are none, so a column with no negative value can get a negative
        fill. ``"observed"`` is each column's least or greatest observed value, gross
        errors aside. A dict or a Series goes by the columns' labels, and leaves the
        columns that it does not name unbounded.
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
    entries = read_entries(data)
    labels = read_labels(data)
    settings = check_settings(entries.shape, rank, shrinkage, offsets, standardize)
    screened = screen(entries, settings)
    bounds = column_bounds(min_value, max_value, screened.trusted, labels.columns)
    if entries.shape[1] == 3 and entries.density == 1:
        warn(
            "data has three columns and no gap, so there is nothing to fill. If these "
            "are triples of row, column and value, pass a pandas Series with a "
            "two-level index: table.set_index([row, column])[value]."
        )
    warn_of_outliers(screened.outliers, labels)
    model = fit_entries(screened.trusted, settings, random_state, labels)

    outlier_rows, outlier_cols = screened.outliers.rows, screened.outliers.cols
    if is_a(data, "pandas", "Series"):
        outlier_rows = labels.rows.to_numpy()[outlier_rows]
        outlier_cols = labels.columns.to_numpy()[outlier_cols]
    decomposition = decompose(model, settings)
    return Completion(
        factors=decomposition.factors,
        row_offsets=decomposition.row_offsets,
        column_offsets=decomposition.column_offsets,
        shrinkage=model.shrinkage,
        success=model.converged,
        validation_curve=model.curve,
        standardized=model.standardized,
        outliers=(outlier_rows, outlier_cols),
        labels=(labels.rows, labels.columns),
        _source=snapshot(data, entries),
        _bounds=(bounds.low, bounds.high),
    )
