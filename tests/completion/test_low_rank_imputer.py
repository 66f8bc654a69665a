import importlib
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    check_global_output_transform_pandas,
    check_set_output_transform_pandas,
    check_transformer_get_feature_names_out_pandas,
    parametrize_with_checks,
)

from pymanopt_continuation import complete_matrix
from pymanopt_continuation.applications.completion.imputer import LowRankImputer

RNG = np.random.default_rng(0)
LATENT = RNG.normal(size=(150, 3))
FULL = LATENT @ RNG.normal(size=(3, 20))
DATA = np.where(RNG.random(FULL.shape) < 0.6, FULL, np.nan)
NOISY = DATA + 0.3 * RNG.normal(size=FULL.shape) + np.arange(20)


@parametrize_with_checks(
    [LowRankImputer(), LowRankImputer(add_indicator=True, keep_empty_features=False)]
)
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


@pytest.mark.parametrize("settings", [{}, {"rank": 3, "shrinkage": 0}])
def test_unseen_rows_are_filled_exactly(settings):
    imputer = LowRankImputer(**settings).fit(DATA[:100])
    unseen = DATA[100:].copy()
    filled = imputer.transform(unseen)
    assert_array_equal(unseen, DATA[100:])
    assert_allclose(filled, FULL[100:], atol=1e-6)
    assert_array_equal(filled[~np.isnan(unseen)], unseen[~np.isnan(unseen)])
    assert imputer.rank_ == 3


@pytest.mark.parametrize("data", [NOISY, NOISY.T])
def test_training_rows_get_the_values_of_complete_matrix(data):
    filled = LowRankImputer(shrinkage=4.0).fit_transform(data)
    assert_allclose(filled, complete_matrix(data, shrinkage=4.0).fill(), atol=1e-3)


@pytest.mark.parametrize("settings", [{}, {"rank": 4, "shrinkage": 0}])
def test_rows_with_little_or_nothing(settings):
    rows = np.full((2, 20), np.nan)
    rows[1, 10] = 10
    imputer = LowRankImputer(**settings).fit(np.vstack([NOISY, rows[:1]]))
    empty, starved = imputer.transform(rows)
    assert_allclose(empty, np.arange(20), atol=0.6)
    assert_allclose(starved, np.arange(20), atol=2)


def test_pandas_output_and_an_empty_column():
    frame = pd.DataFrame(NOISY, index=range(5, 155)).add_prefix("x").assign(x3=np.nan)
    with pytest.warns(UserWarning, match=r"columns \['x3'\]"):
        imputer = LowRankImputer().set_output(transform="pandas").fit(frame)
    filled = imputer.transform(frame)
    assert filled.index.equals(frame.index)
    assert filled.columns.equals(frame.columns)
    assert filled.notna().all(axis=None)


def test_a_masked_array_keeps_its_gaps():
    masked = np.ma.array(np.nan_to_num(DATA), mask=np.isnan(DATA))
    assert_allclose(LowRankImputer().fit_transform(masked), FULL, atol=1e-6)


def test_grid_search_over_a_pipeline():
    target = LATENT.sum(axis=1)
    pipeline = make_pipeline(LowRankImputer(), Ridge())
    search = GridSearchCV(pipeline, {"lowrankimputer__rank": [1, 3]}, cv=3)
    search.fit(NOISY, target)
    means = make_pipeline(SimpleImputer(), Ridge())
    assert search.best_params_ == {"lowrankimputer__rank": 3}
    assert search.best_score_ > cross_val_score(means, NOISY, target, cv=3).mean()


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize(
    "check",
    [
        check_dataframe_column_names_consistency,
        check_global_output_transform_pandas,
        check_set_output_transform_pandas,
        check_transformer_get_feature_names_out_pandas,
    ],
)
def test_feature_names(check):
    check("LowRankImputer", LowRankImputer(add_indicator=True))


def test_fit_transform_goes_through_a_subclass_and_warns_once():
    class Rounding(LowRankImputer):
        def fit(self, X, y=None, decimals=0):
            self.decimals_ = decimals
            return super().fit(X, y)

        def transform(self, X):
            return super().transform(X).round(self.decimals_)

    data, imputer = NOISY.copy(), Rounding()
    data[0, 0] = -999
    with pytest.warns(UserWarning, match="-999") as first:
        filled = imputer.fit_transform(data, decimals=1)
    with pytest.warns(UserWarning, match="-999") as second:
        assert_array_equal(filled, imputer.transform(data))
    assert len(first) == len(second) == 1
    assert_array_equal(filled, filled.round(1))


def test_a_complete_row_passes_without_a_warning():
    rows = np.vstack([np.arange(20.0), NOISY[0]])
    rows[0, 0] = 1e6
    assert_array_equal(LowRankImputer().fit(NOISY).transform(rows)[0], rows[0])


@pytest.mark.parametrize(
    ("marker", "dtype"),
    [
        (-999, float),
        (0, float),
        (np.inf, float),
        (np.float64(-99.9), np.float32),
        (-1, object),
        ("?", object),
        (None, object),
        (pd.NA, object),
    ],
)
@pytest.mark.parametrize("kind", [np.asarray, pd.DataFrame])
def test_another_marker_of_gaps(marker, dtype, kind):
    marked = NOISY.astype(dtype)
    expected = LowRankImputer(3, shrinkage=0).fit_transform(marked)
    marked[np.isnan(NOISY)] = marker
    before = pd.DataFrame(marked.copy())
    imputer = LowRankImputer(3, shrinkage=0, missing_values=marker)
    filled = imputer.fit_transform(kind(marked))
    assert_allclose(filled, expected)
    assert before.equals(pd.DataFrame(marked))


def test_a_marker_among_integers():
    imputer = LowRankImputer(1, shrinkage=0, missing_values=-1)
    assert_allclose(imputer.fit_transform([[2, 1], [4, 2], [5, -1]])[2], [5, 2.5])
    unsigned = np.array([[1, 255]], np.uint8)
    assert_array_equal(imputer.transform(unsigned), unsigned)


@pytest.mark.parametrize("keep", [True, False])
@pytest.mark.parametrize("output", ["default", "pandas", "polars"])
@pytest.mark.filterwarnings("ignore:data has empty columns", "ignore:Skipping features")
def test_indicators_and_empty_features_are_those_of_scikit_learn(keep, output):
    if output == "polars":
        pytest.importorskip("polars")
    frame = pd.DataFrame(NOISY).add_prefix("x").assign(x3=np.nan, x5=LATENT[:, 0])
    unseen = frame[:9].assign(x3=1.0, x5=np.nan)
    options = {"add_indicator": True, "keep_empty_features": keep}
    ours, theirs = (
        kind(**options).set_output(transform=output).fit(frame)
        for kind in (LowRankImputer, SimpleImputer)
    )
    assert_array_equal(ours.get_feature_names_out(), theirs.get_feature_names_out())
    assert_array_equal(ours.indicator_.features_, theirs.indicator_.features_)
    filled, expected = ours.transform(unseen), theirs.transform(unseen)
    assert (type(filled), filled.shape) == (type(expected), expected.shape)
    assert_array_equal(np.asarray(filled)[:, -19:], np.asarray(expected)[:, -19:])


def test_a_dropped_feature_has_no_effect():
    wider = np.insert(NOISY, 2, np.nan, axis=1)
    low = np.arange(21.0)
    imputer = LowRankImputer(keep_empty_features=False, min_value=low).fit(wider)
    wider[:, 2] = 1e9
    expected = LowRankImputer(min_value=np.delete(low, 2)).fit_transform(NOISY)
    assert_allclose(imputer.transform(wider), expected)


@pytest.mark.parametrize(
    ("settings", "kind", "message"),
    [
        ({"rank": 99}, ValueError, "rank=99"),
        ({"min_value": {"z": 0}}, ValueError, "min_value"),
        ({"random_state": "0"}, TypeError, "random_state"),
        ({"missing_values": -1}, ValueError, "NaN.*missing_values is -1"),
        ({"missing_values": [0, 1]}, TypeError, "missing_values must be"),
        ({"add_indicator": "yes"}, ValueError, "add_indicator must be"),
        ({"keep_empty_features": None}, ValueError, "keep_empty_features must be"),
    ],
)
def test_a_failed_fit_leaves_it_unfitted(settings, kind, message):
    frame = pd.DataFrame(NOISY).add_prefix("x")
    for imputer in (LowRankImputer(), LowRankImputer().fit(frame)):
        with pytest.raises(kind, match=message):
            imputer.set_params(**settings).fit(frame)
        assert vars(imputer).keys() == imputer.get_params().keys()
        with pytest.raises(NotFittedError):
            imputer.transform(frame)


def test_a_missing_extra_names_the_install_command(monkeypatch):
    monkeypatch.delitem(sys.modules, LowRankImputer.__module__)
    monkeypatch.setitem(sys.modules, "sklearn.base", None)
    with pytest.raises(ImportError, match=r"pip install .*\[sklearn\]"):
        importlib.import_module(LowRankImputer.__module__)


@pytest.mark.filterwarnings("ignore:data has values far beyond")
def test_a_rows_fill_does_not_depend_on_its_batch():
    rng = np.random.default_rng(0)
    full = rng.normal(size=(400, 2)) @ rng.normal(size=(2, 6))
    imputer = LowRankImputer().fit(full + 0.2 * rng.normal(size=full.shape))
    batch = full[:20].copy()
    batch[0, :3] = 60, 70, np.nan
    batch[7, 4:] = 500, np.nan
    alone = [imputer.transform([row])[0] for row in batch]
    np.testing.assert_allclose(imputer.transform(batch), alone)
