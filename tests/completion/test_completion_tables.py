"""Tables: columns in different units, gross errors, bounds, and other containers."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import datasets
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

from pymanopt_continuation import LowRankImputer, complete_matrix
from pymanopt_continuation.applications.completion import gaussian


def table(shape=(200, 8), rank=2, noise=0.2, seed=0):
    rng = np.random.default_rng(seed)
    full = rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))
    full += noise * rng.normal(size=shape)
    return full, np.where(rng.random(shape) < 0.2, np.nan, full)


def error(filled, full, data):
    return np.sqrt(np.mean(((filled - full) / full.std(axis=0))[np.isnan(data)] ** 2))


FULL, DATA = table()
GAPS = np.isnan(DATA)
UNITS = np.array([1e-12, 1, -1e4, 30, 1, 0.1, 1e12, 5])


@pytest.fixture(scope="module")
def reference():
    return complete_matrix(DATA)


def test_units_and_levels_do_not_matter(reference):
    levels = UNITS * [0, 1e4, 2020, -40, 1e6, 0, 101325, 7]
    result = complete_matrix(DATA * UNITS + levels)
    assert (result.rank, result.standardized) == (2, True)
    assert_allclose((result.fill() - levels) / UNITS, reference.fill(), atol=1e-7)
    u, s, vt = result.factors
    formula = (u * s) @ vt + result.row_offsets[:, None] + result.column_offsets
    assert_allclose(formula[GAPS], result.fill()[GAPS], rtol=1e-12)
    assert_allclose(vt @ vt.T, np.eye(2), atol=1e-13)
    assert_allclose(result.column_offsets, formula.mean(axis=0), rtol=1e-9)


@pytest.mark.parametrize("shape", [(20, 60), (60, 34)])
def test_a_wide_table_in_different_units(shape):
    full, data = table(shape)
    units = 10.0 ** np.random.default_rng(1).integers(-3, 4, shape[1])
    plain, mixed = (complete_matrix(x).fill() for x in (data, data * units))
    assert error(mixed / units, full, data) < 1.15 * error(plain, full, data)


def test_a_constant_column_and_row_numbers_do_no_harm(reference):
    constant = np.where(GAPS[:, 0], np.nan, 0.1)
    filled = complete_matrix(np.c_[np.arange(200), constant, DATA]).fill()
    assert_allclose(filled[:, 1], 0.1)
    assert error(filled[:, 2:], FULL, DATA) < 1.05 * error(reference.fill(), FULL, DATA)


@pytest.mark.filterwarnings("ignore:.IterativeImputer")
@pytest.mark.parametrize("load", [datasets.load_wine, datasets.load_diabetes])
def test_real_tables_and_their_unseen_rows(load):
    rng = np.random.default_rng(0)
    full = rng.permutation(load().data)
    data = np.where(rng.random(full.shape) < 0.2, np.nan, full)
    ours, theirs = (
        error(imputer.fit(data[50:]).transform(data[:50]), full[:50], data[:50])
        for imputer in (LowRankImputer(), IterativeImputer())
    )
    assert ours < 1.02 * theirs


def test_independent_columns_get_their_means():
    full, data = table((60, 10), rank=0)
    means = error(np.nanmean(data, axis=0), full, data)
    assert error(complete_matrix(data).fill(), full, data) < 1.02 * means


def test_the_fit_is_the_maximum_likelihood_estimate():
    # With gaps in one column only, that is a regression on the complete rows.
    data, known = FULL.copy(), np.arange(200) % 10 == 0
    data[~known, 0] = np.nan
    design = np.c_[np.ones(200), FULL[:, 1:]]
    expected = design @ np.linalg.lstsq(design[known], FULL[known, 0], rcond=None)[0]
    result = complete_matrix(data, shrinkage=1e-6, standardize=True)
    assert_allclose(result.fill()[~known, 0], expected[~known], atol=0.03)


def test_held_out_errors_are_those_of_conditional_means():
    root = np.linalg.cholesky(covariance := np.cov(FULL.T))
    law, expected = np.vstack([np.zeros(8), root]), []
    for i, j in np.argwhere(~GAPS[:30]):
        rest = ~GAPS[i] & (np.arange(8) != j)
        weights = np.linalg.solve(covariance[rest][:, rest], covariance[rest, j])
        expected.append(abs(DATA[i, j] - weights @ DATA[i, rest]))
    assert_allclose(gaussian.Table(DATA[:30]).residuals(law), expected)


def test_the_work_does_not_grow_with_the_rows(monkeypatch):
    rows, expect = [], gaussian.Table.expect
    monkeypatch.setattr(
        gaussian.Table,
        "expect",
        lambda self, law: rows.append(len(self.gaps)) or expect(self, law),
    )
    full, data = table((60_000, 8))
    data[100:, 0] = np.nan  # A sample of the rows must not lose this column.
    assert error(complete_matrix(data).fill(), full, data) < 0.45
    assert max(rows) == 16_000 and len(rows) < 400


def test_chosen_settings_can_be_given_back():
    chosen = complete_matrix(DATA * UNITS)
    curve = chosen.validation_curve
    assert curve.shrinkage[curve.best] == chosen.shrinkage
    assert np.all(np.diff(curve.shrinkage) < 0) and curve.rank[0] == 0
    given = complete_matrix(DATA * UNITS, chosen.rank, shrinkage=chosen.shrinkage)
    assert_allclose(given.fill() / UNITS, chosen.fill() / UNITS, atol=0.01)
    assert not complete_matrix(DATA, standardize=False).standardized


def test_gaps_at_the_ends_of_series_are_converged():
    rng = np.random.default_rng(0)
    full = rng.normal(size=(30, 20)).cumsum(axis=1).cumsum(axis=1)
    data = full.copy()
    data[:10, 14:] = np.nan
    chosen = complete_matrix(data, standardize=False)
    settings = {"shrinkage": chosen.shrinkage, "standardize": False}
    converged = complete_matrix(data, chosen.rank, **settings)
    assert error(chosen.fill(), full, data) < 1.1 * error(converged.fill(), full, data)


@pytest.mark.parametrize("shape", [(200, 8), (40, 50)])
@pytest.mark.parametrize("spoil", [lambda x: 10 * x, lambda x: -999])
def test_gross_errors_are_named_and_left_out(shape, spoil):
    full, data = (x + 20 for x in table(shape))
    places = tuple(np.argwhere(~np.isnan(data))[[5, 700, 701, 1200]].T)
    spoiled = pd.DataFrame(data).add_prefix("x").rename(index=str)
    for i, j in zip(*places, strict=True):
        spoiled.iloc[i, j] = spoil(data[i, j])
    with pytest.warns(UserWarning, match=f"row '0', column 'x{places[1][0]}'") as seen:
        result = complete_matrix(spoiled)
    assert len(seen) == 1
    assert_array_equal(result.outliers, places)
    filled, clean = result.fill().to_numpy(), complete_matrix(data).fill()
    assert_array_equal(filled[places], spoiled.to_numpy()[places])
    assert error(filled, full, data) < 1.1 * error(clean, full, data)


def test_the_imputer_screens_unseen_rows_and_warns_once():
    spoiled, blank = DATA.copy(), DATA.copy()
    i, j = np.argwhere(~GAPS & GAPS.any(axis=1, keepdims=True))[0]
    spoiled[i, j], blank[i, j] = -999, np.nan
    with pytest.warns(UserWarning, match="-999") as seen:
        filled = (imputer := LowRankImputer()).fit_transform(spoiled)
    assert len(seen) == 1
    with pytest.warns(UserWarning, match="-999 at row 0"):
        assert_allclose(imputer.transform(spoiled[[i]])[0], filled[i])
    assert_allclose(filled[GAPS], imputer.transform(blank)[GAPS])
    assert_array_equal(imputer.outliers_, [[i], [j]])


def test_skewed_columns_and_a_city_are_not_errors():
    skewed = np.exp(1.5 * scipy.stats.zscore(DATA, nan_policy="omit"))
    towns = 10 + DATA
    towns[0, :4] = 10 + 300 * np.array([1, 0.2, 2, 0.7])
    for data in (skewed, towns):
        assert not len(complete_matrix(data).outliers[0])


def test_least_squares_keeps_every_entry():
    data = FULL.copy()
    data[0, 0] = 999
    s = complete_matrix(data, 2, shrinkage=0).factors[1]
    assert_allclose(s, np.linalg.svd(data)[1][:2])


@pytest.mark.parametrize("low", [-1, np.linspace(-1, 0, 8)])
def test_bounds(low, reference):
    result = complete_matrix(DATA, min_value=low, max_value=0.5)
    expected = reference.to_dense().clip(low, 0.5)
    assert_allclose(result.predict(*np.indices(DATA.shape)), expected)
    assert_allclose(result.fill(), np.where(GAPS, expected, DATA))
    imputer = LowRankImputer(min_value=low, max_value=0.5)
    assert_allclose(imputer.fit_transform(DATA), result.fill(), atol=1e-7)


@pytest.mark.parametrize("low", [1, np.nan, [0, 0], "low"])
def test_bad_bounds(low):
    with pytest.raises(ValueError, match="min_value must be below max_value"):
        complete_matrix(DATA, min_value=low, max_value=1)


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_other_tables(library, reference):
    module = pytest.importorskip(library, exc_type=ImportError)
    make = module.DataFrame if library == "polars" else module.table
    columns = dict(zip("abcdefgh", np.where(GAPS, None, DATA).T.tolist(), strict=True))
    filled = pickle.loads(pickle.dumps(complete_matrix(make(columns)))).fill()
    assert type(filled) is type(make(columns))
    assert_array_equal(np.transpose([filled[x] for x in columns]), reference.fill())
    whole = make({"n": [1, None, 3, 4], "k": [2, 4, 6, 8]})
    filled = complete_matrix(whole, 1, shrinkage=0).fill()
    assert_allclose(filled["n"], [1, 2, 3, 4])
    assert filled["k"].equals(whole["k"])
    days = np.arange(200).astype("datetime64[D]")
    for fit in (complete_matrix, LowRankImputer().fit):
        with pytest.raises(TypeError, match=r"not numeric: \['day'\]"):
            fit(make(columns | {"day": days}))


def test_xarray(reference):
    xarray = pytest.importorskip("xarray")
    coords = {"site": list("abcdefgh")}
    array = xarray.DataArray(DATA, coords, ("time", "site"), "rain", {"unit": "mm"})
    filled = complete_matrix(array).fill()
    xarray.testing.assert_identical(filled, array.copy(data=reference.fill()))
    assert array.isnull().any()


def test_labelled_triples(reference):
    frame = pd.DataFrame(DATA, 1000 + np.arange(200), list("abcdefgh"))
    triples = frame.melt(ignore_index=False).set_index("variable", append=True)["value"]
    result = complete_matrix(triples)
    assert_allclose(result.predict([1003, 1001], "c"), reference.predict([3, 1], 2))
    expected = pd.Series(reference.fill().T.ravel(), triples.index, name="value")
    pd.testing.assert_series_equal(result.fill(), expected)
    assert list(result.labels[1]) == list("abcdefgh")
    with pytest.raises(KeyError, match="rows has 3"):
        result.predict(3, "c")
    with pytest.raises(ValueError, match="duplicate entries: row 1000, column 'a'"):
        complete_matrix(pd.concat([triples, triples + 1]))
    with pytest.raises(ValueError, match="set_index"):
        complete_matrix(frame["a"])
    with pytest.warns(UserWarning, match="two-level index"):
        complete_matrix(FULL[:, :3])


def test_blocks_that_nothing_links():
    data = FULL.copy()
    data[:100, 5:] = data[100:, :5] = np.nan
    with pytest.warns(UserWarning, match=r"2 blocks .* columns \[0, 5\]"):
        complete_matrix(data)


def test_the_cell_that_made_a_column_text():
    frame = pd.DataFrame({"a": [1, 2, 3, 4], "b": ["1.5", None, "?", "n/a"]})
    with pytest.raises(TypeError, match=r"'b' has '\?' in row 2"):
        complete_matrix(frame)
    with pytest.raises(TypeError, match="1970-01-01"):
        complete_matrix(np.array([[np.datetime64(0, "D"), 1]], object))


@pytest.mark.parametrize("seed", range(12, 24))
def test_a_total_beside_its_parts(seed):
    rng = np.random.default_rng(seed)
    parts, noise = rng.normal(size=(2, 60, 2))
    full = np.c_[parts, parts.sum(axis=1), parts[:, 0] + 1928, noise]
    data = np.where(rng.random(full.shape) < 0.2, np.nan, full)
    data[np.isnan(data).all(axis=1), 0] = 0
    filled = complete_matrix(data).fill()
    determined = np.isnan(data[:, :4]).sum(axis=1) == 1
    determined &= ~np.isnan(data[:, 1:3]).all(axis=1)
    assert_allclose(filled[determined, :4], full[determined, :4], atol=0.05)


@pytest.mark.parametrize("shape", [(120, 36), (15, 9), (15, 14)])
@pytest.mark.parametrize("seed", range(3))
def test_a_wide_or_short_table_in_mixed_units_beats_the_mean(shape, seed):
    full, data = table(shape, seed=seed)
    units = np.where(np.arange(shape[1]) % 3, 100, 0.3) * np.arange(1, shape[1] + 1)
    units[0], levels = 2e4, 5 * units
    result = complete_matrix(data * units + levels)
    assert result.standardized
    mean = np.broadcast_to(np.nanmean(data, axis=0), shape)
    assert error((result.fill() - levels) / units, full, data) < error(mean, full, data)
