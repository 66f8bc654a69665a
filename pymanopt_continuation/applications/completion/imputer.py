"""Low-rank completion as a scikit-learn transformer. Needs the ``sklearn`` extra."""

from contextvars import ContextVar
from typing import Any, Literal, Self

import numpy as np

from ..._errors import import_extra
from .arguments import check_flag, check_marker, check_settings
from .bounds import Bound, Bounds, column_bounds
from .cells import is_null
from .containers import as_table, holds_triples, read_dense, read_entries, read_labels
from .entries import Array, Entries
from .labels import Labels
from .outliers import find_outliers, warn_of_outliers
from .rows import RowModel
from .training import fit_entries, screen

base: Any = import_extra("sklearn.base", "sklearn")
impute = import_extra("sklearn.impute", "sklearn")
validation = import_extra("sklearn.utils.validation", "sklearn")

# The imputer whose `fit_transform` is running, and whose `fit` names the outliers. A
# subclass's `transform` stands between the two, so no argument could carry this.
_FITTING: ContextVar[object] = ContextVar("fitting", default=None)
# What `fit` sets, and a failed one must not leave behind.
_LEARNT = (
    "feature_names_in_",
    "indicator_",
    "n_features_in_",
    "outliers_",
    "rank_",
    "shrinkage_",
    "standardized_",
    "validation_curve_",
    "_bounds",
    "_fences",
    "_kept",
    "_row_model",
    "_witnesses_needed",
)


class LowRankImputer(
    base.OneToOneFeatureMixin, base.TransformerMixin, base.BaseEstimator
):
    """Fill missing values from a low-rank model of the training data.

    `fit` learns the columns' factors and offsets as `complete_matrix` does.
    `transform` regresses each row's observed values on them, under the same penalty,
    so it fills unseen rows without refitting.

    Parameters
    ----------
    rank, shrinkage, offsets, standardize, min_value, max_value, random_state
        As in `complete_matrix`. Labels and ``"observed"`` bounds are those of the
        training data.
    missing_values : float, str, None or pandas.NA, default NaN
        What marks a gap. NaN, None and ``pandas.NA`` each stand for all three, and
        for null and masked entries. With any other marker, those are an error.
    add_indicator : bool, default False
        Whether to append a column for each feature that had gaps in training, with
        1 at its gaps and 0 elsewhere.
    keep_empty_features : bool, default True
        Whether to keep the features that had no value in training. If kept, they get
        an average over the others, and `fit` warns. If not, `transform` drops them.

    Attributes
    ----------
    rank_ : int
        The number of components in use.
    shrinkage_, standardized_, validation_curve_, outliers_
        As in `Completion`, for the training data.
    indicator_ : sklearn.impute.MissingIndicator or None
        With `add_indicator`, its ``features_`` are those that get an indicator.
    n_features_in_, feature_names_in_
        As in every scikit-learn estimator.

    Examples
    --------
    >>> import numpy as np
    >>> imputer = LowRankImputer(rank=1, shrinkage=0).fit([[1, 2], [2, 4], [3, 6]])
    >>> imputer.transform([[5, np.nan]]).round(6)
    array([[ 5., 10.]])
    """

    def __init__(
        self,
        rank: int | None = None,
        *,
        shrinkage: float | Literal["auto"] = "auto",
        offsets: bool | Literal["auto"] = "auto",
        standardize: bool | Literal["auto"] = "auto",
        min_value: Bound = None,
        max_value: Bound = None,
        missing_values: Any = np.nan,
        add_indicator: bool = False,
        keep_empty_features: bool = True,
        random_state: Any = 0,
    ) -> None:
        self.rank = rank
        self.shrinkage = shrinkage
        self.offsets = offsets
        self.standardize = standardize
        self.min_value = min_value
        self.max_value = max_value
        self.missing_values = missing_values
        self.add_indicator = add_indicator
        self.keep_empty_features = keep_empty_features
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the model of the columns. If that fails, the imputer is not fitted.

        Parameters
        ----------
        X : array_like or table, shape (n_samples, n_features)
            With `missing_values` at the gaps.
        y : ignored

        Returns
        -------
        self
        """
        try:
            self._learn(X)
        except BaseException:
            for name in _LEARNT:
                if hasattr(self, name):
                    delattr(self, name)
            raise
        return self

    def fit_transform(self, X: Any, y: Any = None, **fit_params: Any) -> Array:
        """Do `fit` and `transform`, with one warning of outliers for both.

        Parameters
        ----------
        X : array_like or table, shape (n_samples, n_features)
            With `missing_values` at the gaps.
        y : ignored
        **fit_params
            Passed to `fit`, for a subclass that takes them.

        Returns
        -------
        ndarray, shape (n_samples, n_features_out)
        """
        token = _FITTING.set(self)
        try:
            return super().fit_transform(X, y, **fit_params)
        finally:
            _FITTING.reset(token)

    def transform(self, X: Any) -> Array:
        """Fill the gaps of each row, and leave its observed values as they are.

        Parameters
        ----------
        X : array_like or table, shape (n_samples, n_features)
            With `missing_values` at the gaps.

        Returns
        -------
        ndarray, shape (n_samples, n_features_out)
            The features that are kept, and then any indicators.
        """
        validation.check_is_fitted(self)
        matrix = self._read(X, reset=False)
        filled = matrix.compress(self._kept, axis=1)
        self._fill(filled)
        if self.indicator_ is None:
            return filled
        return np.hstack([filled, np.isnan(matrix[:, self.indicator_.features_])])

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Name the columns that `transform` returns.

        Parameters
        ----------
        input_features : array_like of str, optional
            The names of the input's columns. By default those seen in `fit`, or else
            ``x0``, ``x1`` and so on.

        Returns
        -------
        ndarray of str
            The features that are kept, and then ``missingindicator_<name>`` for each
            indicator.
        """
        names = super().get_feature_names_out(input_features)
        if self.indicator_ is None:
            return names[self._kept]
        indicators = self.indicator_.get_feature_names_out(names)
        return np.concatenate([names[self._kept], indicators])

    def _read(self, X: Any, reset: bool) -> Array:
        """Read as `complete_matrix` does, and note or check the features' names."""
        if holds_triples(X):
            raise TypeError(
                "data is a sparse matrix or a Series of triples, whose absent entries "
                "are gaps to complete_matrix, but zeros to scikit-learn. Pass a dense "
                "array or a table with NaN at the gaps, or use complete_matrix."
            )
        matrix = read_dense(X, check_marker(self.missing_values))
        table = as_table(X)
        named = X if table is None else table.to_native()
        validation.validate_data(self, named, reset=reset, skip_check_array=True)
        return matrix

    def _learn(self, X: Any) -> None:
        add_indicator = check_flag(self.add_indicator, "add_indicator")
        keep_empty = check_flag(self.keep_empty_features, "keep_empty_features")
        matrix = self._read(X, reset=True)
        entries = read_entries(matrix)
        settings = check_settings(
            entries.shape, self.rank, self.shrinkage, self.offsets, self.standardize
        )
        screened = screen(entries, settings)
        columns = read_labels(X).columns
        bounds = column_bounds(
            self.min_value, self.max_value, screened.trusted, columns
        )
        warn_of_outliers(screened.outliers, Labels(columns=columns))

        # An empty row says nothing about the columns, and needs no warning here.
        used = screened.trusted.row_counts() > 0
        kept = (screened.trusted.column_counts() > 0) | keep_empty
        kept_labels = np.flatnonzero(kept) if columns is None else columns[kept]
        labels = Labels(rows=np.flatnonzero(used), columns=kept_labels)
        training = screened.trusted.packed(used, kept)
        model = fit_entries(training, settings, self.random_state, labels)

        self.rank_ = model.factors.rank
        self.shrinkage_ = model.shrinkage
        self.standardized_ = model.standardized
        self.validation_curve_ = model.curve
        self.outliers_ = screened.outliers.rows, screened.outliers.cols
        self.indicator_ = None
        if add_indicator:
            self.indicator_ = impute.MissingIndicator(error_on_new=False).fit(matrix)
        self._kept = kept
        self._bounds = Bounds(bounds.low[kept], bounds.high[kept])
        self._fences = screened.fences.of_columns(kept)
        self._witnesses_needed = screened.witnesses_needed
        self._row_model = RowModel.of(model)

    def _fill(self, matrix: Array) -> None:
        """Fill the gaps in a copy of the columns that are kept."""
        gaps = np.isnan(matrix)
        is_incomplete = np.asarray(gaps.any(axis=1))
        if not is_incomplete.any():
            return
        evidence = matrix.astype(float)
        entries = Entries.of_dense(evidence)
        is_gross = find_outliers(entries, self._fences, self._witnesses_needed)
        # A complete row fills nothing, so what it holds is of no concern.
        outliers = entries.select(is_gross & is_incomplete[entries.rows])
        if _FITTING.get() is not self:
            names = getattr(self, "feature_names_in_", np.arange(self.n_features_in_))
            warn_of_outliers(outliers, Labels(columns=names[self._kept]))
        evidence[outliers.rows, outliers.cols] = np.nan
        model = self._row_model.predict(evidence[is_incomplete])
        model = model.clip(self._bounds.low, self._bounds.high)
        matrix[gaps] = model[gaps[is_incomplete]]

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_row_model")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = is_null(self.missing_values)
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
