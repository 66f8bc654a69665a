import importlib
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from pymanopt_continuation import complete_matrix
from pymanopt_continuation.applications.completion.imputer import LowRankImputer

RNG = np.random.default_rng(0)
LATENT = RNG.normal(size=(150, 3))
FULL = LATENT @ RNG.normal(size=(3, 20))
DATA = np.where(RNG.random(FULL.shape) < 0.6, FULL, np.nan)
NOISY = DATA + 0.3 * RNG.normal(size=FULL.shape) + np.arange(20)


@parametrize_with_checks([LowRankImputer()])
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


def test_a_missing_extra_names_the_install_command(monkeypatch):
    monkeypatch.delitem(sys.modules, LowRankImputer.__module__)
    monkeypatch.setitem(sys.modules, "sklearn.base", None)
    with pytest.raises(ImportError, match=r"pip install .*\[sklearn\]"):
        importlib.import_module(LowRankImputer.__module__)
