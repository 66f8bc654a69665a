"""Low-rank completion as a scikit-learn transformer. Needs the ``sklearn`` extra."""

from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from ..._errors import import_extra
from .arguments import check_bounds, check_settings
from .complete import fit_entries
from .containers import as_table, read_dense, read_entries
from .entries import Array, Entries
from .factor_analysis import regress
from .objective import EXACT
from .outliers import find_outliers

base: Any = import_extra("sklearn.base", "sklearn")
validation = import_extra("sklearn.utils.validation", "sklearn")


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
        As in `complete_matrix`.

    Attributes
    ----------
    rank_ : int
        The number of components in use.
    shrinkage_, standardized_, validation_curve_, outliers_
        As in `Completion`, for the training data.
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
        min_value: ArrayLike | None = None,
        max_value: ArrayLike | None = None,
        random_state: Any = 0,
    ) -> None:
        self.rank, self.shrinkage, self.offsets = rank, shrinkage, offsets
        self.standardize, self.random_state = standardize, random_state
        self.min_value, self.max_value = min_value, max_value

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the model of the columns from `X`, which has NaN at its gaps."""
        whole = read_entries(self._validated(X, reset=True))
        given = self.rank, self.shrinkage, self.offsets, self.standardize
        settings, (m, n) = check_settings(whole.shape, *given), whole.shape
        self._bounds = check_bounds(self.min_value, self.max_value, n)
        # An empty row says nothing about the columns, and needs no warning here.
        entries = whole.packed(used := whole.counts()[:m] > 0, np.ones(n, bool))
        labels = np.flatnonzero(used), getattr(self, "feature_names_in_", None)
        model, fences, gross = fit_entries(entries, settings, self.random_state, labels)
        array, m, self.rank_ = model.factors
        self.shrinkage_, self.standardized_ = model.shrinkage, model.standardized
        self.validation_curve_, self._fences = model.curve, fences
        self.outliers_ = whole.rows[gross], whole.cols[gross]
        self._basis, self._scale = model.factors.basis()[m:].copy(), model.scale
        self._centre = model.centre + model.scale * array[m:, self.rank_ :].sum(axis=1)
        self._typical = array[:m].mean(axis=0)
        # With no penalty, a row with few values takes the most probable exact fit.
        self._ridge = model.ridge + EXACT / (np.mean(array[:m] ** 2, axis=0) + EXACT**3)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Array:
        """Do `fit` and `transform`, with one warning of outliers for both."""
        return self._filled(self.fit(X)._validated(X, reset=False), self.outliers_)

    def transform(self, X: Any) -> Array:
        """Return `X` with the gaps of each row filled, and the rest as it is."""
        validation.check_is_fitted(self)
        entries = Entries.of_dense(matrix := self._validated(X, reset=False))
        labels = None, getattr(self, "feature_names_in_", None)
        gross = find_outliers(entries, self._fences, labels)
        return self._filled(matrix, (entries.rows[gross], entries.cols[gross]))

    def _filled(self, matrix: Array, outliers: tuple[Array, Array]) -> Array:
        scaled = (matrix - self._centre) / self._scale
        scaled[outliers] = np.nan
        scores = regress(scaled, self._basis, self._ridge)
        scores[np.isnan(scaled).all(axis=1)] = self._typical
        model = self._centre + self._scale * (scores @ self._basis.T)
        model = model.clip(*self._bounds).astype(matrix.dtype, copy=False)
        return np.where(np.isnan(matrix), model, matrix)

    def _validated(self, X: Any, reset: bool) -> Array:
        # scikit-learn would drop a mask, and take the dates in a table for numbers.
        if isinstance(X, np.ma.MaskedArray):
            X = read_dense(X)
        elif as_table(X) is not None:
            read_dense(X)
        options = {"dtype": (np.float64, np.float32), "ensure_all_finite": "allow-nan"}
        return validation.validate_data(self, X, reset=reset, **options)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
