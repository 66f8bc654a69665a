"""Low-rank completion as a scikit-learn transformer. Needs the ``sklearn`` extra."""

from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from ..._errors import import_extra
from .complete import fit_entries
from .entries import Array, check_rank, read_dense, read_entries

if TYPE_CHECKING:
    from sklearn import base
    from sklearn.utils import validation
else:
    base = import_extra("sklearn.base", "sklearn")
    validation = import_extra("sklearn.utils.validation", "sklearn")

# The most numbers in one batch of normal equations.
_BATCH = 2**21


class LowRankImputer(
    base.OneToOneFeatureMixin, base.TransformerMixin, base.BaseEstimator
):
    """Fill missing values from a low-rank model of the training data.

    `fit` learns the columns' factors and offsets as `complete_matrix` does.
    `transform` regresses each row's observed values on them, under the same penalty,
    so it fills unseen rows without refitting. If the features have different units,
    put a ``StandardScaler`` before it.

    Parameters
    ----------
    rank : int, optional
        The most components to use. Chosen on held-out entries by default.
    shrinkage : float or "auto", default "auto"
        The penalty on the singular values, as in `complete_matrix`.
    offsets : bool or "auto", default "auto"
        Whether rows and columns have offsets, as in `complete_matrix`.
    random_state : int, numpy.random.Generator, RandomState or None, default 0
        Draws the held-out entries.

    Attributes
    ----------
    rank_ : int
        The number of components in use.
    shrinkage_ : float
        The shrinkage, given or chosen.
    validation_curve_ : ValidationCurve or None
        As in `Completion`.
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
        random_state: Any = 0,
    ) -> None:
        self.rank = rank
        self.shrinkage = shrinkage
        self.offsets = offsets
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the model of the columns.

        Parameters
        ----------
        X : array_like, shape (n_samples, n_features)
            With NaN at the gaps.
        y : ignored

        Returns
        -------
        self
        """
        matrix = self._validated(X, reset=True)
        entries = read_entries(matrix)
        # An empty row says nothing about the columns, and needs no warning here.
        used, rows = np.unique(entries.rows, return_inverse=True)
        entries = entries._replace(rows=rows.astype(np.int32))
        m, n = len(used), matrix.shape[1]
        if self.rank is not None:
            check_rank(self.rank, matrix.shape)
        names = getattr(self, "feature_names_in_", np.arange(n))
        model, factors, density, self.shrinkage_ = fit_entries(
            entries._replace(shape=(m, n)),
            self.rank and min(self.rank, m),
            self.shrinkage,
            self.offsets,
            self.random_state,
            (used, names),
        )
        self.rank_, self.validation_curve_ = factors.rank, model.curve
        self._basis, self._scale = factors.basis()[m:], model.scale
        self._centre = model.mean + factors.array[m:, factors.rank :].sum(axis=1)
        rows = factors.array[:m]
        self._typical = rows.mean(axis=0)
        # With no penalty, a row with few values takes the most probable exact fit.
        spread = np.mean(rows**2, axis=0) + 1e-30
        self._ridge = (
            model.penalty.slopes(model.factors.sizes, density, factors.has_offsets)
            + 1e-10 / spread
        )
        return self

    def transform(self, X: Any) -> Array:
        """Fill the gaps of each row, leaving its observed values as they are.

        Parameters
        ----------
        X : array_like, shape (n_samples, n_features)
            With NaN at the gaps.

        Returns
        -------
        ndarray, shape (n_samples, n_features)
        """
        validation.check_is_fitted(self)
        matrix = self._validated(X, reset=False).copy()
        incomplete = np.flatnonzero(np.isnan(matrix).any(axis=1))
        size = max(_BATCH // max(self._basis.size, len(self._basis)), 1)
        for first in range(0, len(incomplete), size):
            batch = incomplete[first : first + size]
            matrix[batch] = self._filled(matrix[batch].astype(float))
        return matrix

    def _filled(self, rows: Array) -> Array:
        known, basis = ~np.isnan(rows), self._basis
        targets = np.where(known, rows / self._scale - self._centre, 0) @ basis
        grams = (known[:, None, :] * basis.T) @ basis + np.diag(self._ridge)
        weights = np.linalg.solve(grams, targets[..., None])[..., 0]
        weights[~known.any(axis=1)] = self._typical
        return np.where(known, rows, self._scale * (weights @ basis.T + self._centre))

    def _validated(self, X: Any, reset: bool) -> Array:
        if isinstance(X, np.ma.MaskedArray):  # scikit-learn would drop the mask.
            X = read_dense(X)
        return validation.validate_data(
            self,
            X,
            reset=reset,
            dtype=(np.float64, np.float32),
            ensure_all_finite="allow-nan",
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
