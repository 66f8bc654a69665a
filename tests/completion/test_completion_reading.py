"""`complete_matrix` and the imputer accept and refuse the same input."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from pymanopt_continuation import LowRankImputer, complete_matrix

EXACT = {"rank": 1, "shrinkage": 0}
OTHER = [2.0, 0.0, 2.0, 2.0]
CELLS = [1, 0, None, 1]
FILLED = [1, 0, 1, 1]
DECIMALS = [Decimal(1), Decimal(0), None, Decimal(1)]
FLAGS = [True, False, None, True]


def check_filled(table):
    filled = complete_matrix(table, **EXACT).fill()
    assert type(filled) is type(table)
    assert_allclose(np.asarray(filled["a"], float), FILLED, atol=1e-6)
    imputed = LowRankImputer(**EXACT).fit_transform(table)
    assert_allclose(imputed, np.transpose([FILLED, OTHER]), atol=1e-6)
    return filled


@pytest.mark.parametrize(
    ("cells", "dtype"),
    [
        (CELLS, "UInt64"),
        (CELLS, "float16"),
        (CELLS, "category"),
        (CELLS, "Sparse[float]"),
        (CELLS, "int8[pyarrow]"),
        (FLAGS, "boolean"),
        (FLAGS, "category"),
        (FLAGS, object),
        (DECIMALS, object),
        ([1, 0.0, pd.NA, np.int8(1)], object),
    ],
)
def test_pandas_types(cells, dtype):
    if "pyarrow" in str(dtype):
        pytest.importorskip("pyarrow", exc_type=ImportError)
    frame = pd.DataFrame({"a": pd.Series(cells, dtype=dtype), "b": OTHER})
    before = frame.copy()
    check_filled(frame)
    pd.testing.assert_frame_equal(frame, before)


def test_categories_are_read_by_value_and_stay_if_complete():
    grades = pd.Categorical([30, 10, 20, 40], categories=[40, 30, 20, 10])
    frame = pd.DataFrame({"grade": grades, "b": [3, 1, 2, np.nan]})
    filled = complete_matrix(frame, **EXACT).fill()
    assert_allclose(filled["b"], [3, 1, 2, 4])
    assert filled["grade"].equals(frame["grade"])


@pytest.mark.parametrize(
    "name",
    ["Int128", "UInt128", "UInt64", "Int8", "Boolean", "Decimal", "Float16", "Float32"],
)
def test_polars_types(name):
    pl = pytest.importorskip("polars")
    if not hasattr(pl, name):
        pytest.skip(f"this polars has no {name}")
    dtype = pl.Decimal(9, 2) if name == "Decimal" else getattr(pl, name)
    filled = check_filled(pl.DataFrame({"a": pl.Series(CELLS).cast(dtype), "b": OTHER}))
    if name != "Float16":  # The oldest narwhals does not know it, and widens it.
        assert filled["a"].dtype == (dtype if name == "Float32" else pl.Float64)


@pytest.mark.parametrize("container", ["table", "record_batch"])
@pytest.mark.parametrize("kind", ["uint64", "bool", "decimal", "half", "dictionary"])
def test_arrow_types(kind, container):
    pa = pytest.importorskip("pyarrow", exc_type=ImportError)
    column = {
        "uint64": pa.array(CELLS, pa.uint64()),
        "bool": pa.array(FLAGS),
        "decimal": pa.array(DECIMALS),
        "half": pa.array(np.array(CELLS, np.float16), from_pandas=True),
        "dictionary": pa.array(CELLS).dictionary_encode(),
    }[kind]
    table = getattr(pa, container)({"a": column, "b": OTHER}, metadata={"unit": "m"})
    filled = check_filled(table)
    assert filled.schema.metadata == table.schema.metadata
    assert pa.types.is_floating(filled["a"].type)
    assert list(LowRankImputer(**EXACT).fit(table).feature_names_in_) == ["a", "b"]


def test_large_integers_with_no_gap_lose_no_digit():
    pl = pytest.importorskip("polars")
    keys = pl.Series([k * 10**30 + 1 for k in (1, 2, 3, 4)], dtype=pl.Int128)
    table = pl.DataFrame({"key": keys, "b": [1.0, 2.0, None, 4.0]})
    filled = complete_matrix(table, **EXACT, standardize=True, offsets=False).fill()
    assert filled["key"].equals(table["key"])
    assert_allclose(filled["b"], [1, 2, 3, 4], rtol=1e-6)


@pytest.mark.parametrize("gap", [None, pd.NA, np.nan, Decimal("NaN")])
def test_gaps_in_an_array_of_objects(gap):
    data = np.array([[1, 0, gap, 1], OTHER], object).T
    expected = np.transpose([FILLED, OTHER])
    assert_allclose(complete_matrix(data, **EXACT).fill(), expected, atol=1e-6)
    assert_allclose(LowRankImputer(**EXACT).fit_transform(data), expected, atol=1e-6)


def frame_with(column):
    return pd.DataFrame({"a": OTHER, "odd": column})


@pytest.mark.parametrize(
    ("data", "kind", "message"),
    [
        (frame_with(pd.to_timedelta(CELLS, unit="D")), TypeError, "'odd'.*duration"),
        (frame_with(pd.date_range("2020", periods=4)), TypeError, "'odd'.*a date"),
        (frame_with(pd.date_range("2020", periods=4, tz="UTC")), TypeError, "a date"),
        (frame_with(pd.period_range("2020", periods=4)), TypeError, "'odd'"),
        (frame_with([datetime.time(1)] * 4), TypeError, "'odd'.*time"),
        (frame_with(pd.Categorical(list("wxyz"))), TypeError, "'w' in row 0"),
        (frame_with(list("1234")), TypeError, "numbers as text"),
        (frame_with([1j] * 4), TypeError, "Complex"),
        (frame_with([[1]] * 4), TypeError, "'odd'"),
        (np.ones((3, 2), "timedelta64[ns]"), TypeError, "duration"),
        (np.ma.ones((3, 2), "timedelta64[ns]"), TypeError, "duration"),
        ([[1, 2], [3, "?"]], TypeError, r"'\?' in row 1"),
        ([[1, 2], [3, 10**400]], TypeError, "too large"),
        ([[1, 2], [3, np.inf]], ValueError, "infinite at row 1, column 1"),
        ([[1, 2], [3]], ValueError, "differ in length"),
        ([1, 2], ValueError, "two-dimensional"),
        (pd.Series([1, 2]), ValueError, "two-dimensional"),
        (np.ones((2, 2, 2)), ValueError, "two-dimensional"),
        (np.ones((0, 2)), ValueError, "no observed entry"),
        (pd.DataFrame(index=[0]), ValueError, "no observed entry"),
    ],
)
def test_both_refuse_in_the_same_words(data, kind, message):
    fitted = LowRankImputer(**EXACT).fit([[1, 2], [2, 4]])
    texts = set()
    for read in (complete_matrix, LowRankImputer().fit, fitted.transform):
        with pytest.raises(kind, match=message) as caught:
            read(data)
        assert isinstance(caught.value, ValueError)  # As scikit-learn's users expect.
        texts.add(str(caught.value))
    assert len(texts) == 1


def test_the_imputer_does_not_take_the_zeros_of_a_pipeline_for_gaps():
    with pytest.raises(TypeError, match=r"sparse.*zeros to scikit-learn"):
        LowRankImputer().fit(scipy.sparse.csr_array(np.eye(3)))


def test_single_precision_is_kept():
    frame = pd.DataFrame({"a": CELLS, "b": OTHER}, dtype="float32")
    assert LowRankImputer(**EXACT).fit_transform(frame).dtype == np.float32
    assert_array_equal(complete_matrix(frame, **EXACT).fill().dtypes, frame.dtypes)
