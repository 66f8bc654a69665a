import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from pymanopt_continuation import complete_matrix

RNG = np.random.default_rng(0)
FULL = RNG.integers(-3, 4, (24, 2)) @ RNG.integers(-3, 4, (2, 16))
FULL += RNG.integers(-1, 2, FULL.shape)
KNOWN = RNG.random(FULL.shape) < 0.7
DATA = np.where(KNOWN, FULL, np.nan)
COO = scipy.sparse.coo_array((FULL[KNOWN], np.nonzero(KNOWN)), FULL.shape)
FRAME = pd.DataFrame(DATA, index=range(100, 124), columns=list("abcdefghijklmnoo"))


@pytest.fixture(scope="module")
def reference():
    return complete_matrix(DATA)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    ("data", "kind", "dtype"),
    [
        (DATA.tolist(), np.ndarray, float),
        (np.where(KNOWN, FULL, None).tolist(), np.ndarray, float),
        (DATA.astype(np.float32), np.ndarray, np.float32),
        (np.asfortranarray(DATA), np.ndarray, float),
        (read_only(DATA), np.ndarray, float),
        (np.ma.array(FULL, mask=~KNOWN), np.ma.MaskedArray, float),
        (np.ma.masked_invalid(np.where(KNOWN, FULL, np.inf)), np.ma.MaskedArray, float),
    ],
)
def test_arrays(data, kind, dtype, reference):
    result = complete_matrix(data)
    filled = result.fill()
    assert_array_equal(result.to_dense(), reference.to_dense())
    assert (type(filled), filled.dtype) == (kind, dtype)
    assert not np.ma.is_masked(filled)
    assert_array_equal(filled, np.where(KNOWN, FULL, result.to_dense()).astype(dtype))


@pytest.mark.parametrize(
    ("dtype", "filled_dtype"),
    [
        ("float64", "float64"),
        ("float32", "float32"),
        ("Float32", "Float32"),
        ("Int64", "Float64"),
        (object, "float64"),
    ],
)
def test_frames(dtype, filled_dtype, reference):
    frame = FRAME.astype(dtype)
    expected = pd.DataFrame(reference.fill(), FRAME.index, FRAME.columns)
    filled = complete_matrix(frame).fill()
    pd.testing.assert_frame_equal(filled, expected.astype(filled_dtype))
    pd.testing.assert_frame_equal(frame, FRAME.astype(dtype))


def test_integers_without_gaps_stay_integers():
    assert complete_matrix(FULL).fill().dtype == FULL.dtype
    frame = pd.DataFrame(DATA).assign(whole=FULL[:, 0])
    assert complete_matrix(frame).fill()["whole"].dtype == FULL.dtype


@pytest.mark.parametrize("interface", ["array", "matrix"])
@pytest.mark.parametrize("layout", ["coo", "csr", "csc", "lil", "dok", "bsr"])
def test_sparse_formats_keep_their_zeros(layout, interface, reference):
    assert np.any(COO.data == 0)
    options = {"blocksize": (1, 1)} if layout == "bsr" else {}
    data = getattr(scipy.sparse, f"{layout}_{interface}")(COO, **options)
    filled = complete_matrix(data).fill()
    assert (type(filled), filled.nnz) == (type(data), FULL.size)
    assert_array_equal(filled.toarray(), reference.fill())


def test_stored_diagonals_keep_their_zeros():
    offsets = np.arange(-15, 9)
    rows, cols = np.indices(FULL.shape)
    diagonals = FULL[(np.arange(16) - offsets[:, None]) % 24, np.arange(16)]
    data = scipy.sparse.dia_array((diagonals, offsets), FULL.shape)
    expected = complete_matrix(np.where(np.isin(cols - rows, offsets), FULL, np.nan))
    filled = complete_matrix(data).fill()
    assert type(filled) is type(data)
    assert_array_equal(filled.toarray(), expected.fill())


def test_duplicates(reference):
    def repeating(value):
        places = [np.append(index, index[0]) for index in COO.coords]
        return scipy.sparse.coo_array((np.append(COO.data, value), places), COO.shape)

    for harmless in (COO.data[0], np.nan):
        data = repeating(harmless)
        assert_array_equal(complete_matrix(data).to_dense(), reference.to_dense())
        assert data.nnz == COO.nnz + 1
    with pytest.raises(ValueError, match="conflicting duplicate entries: row 0"):
        complete_matrix(repeating(99))


@pytest.mark.parametrize("rows", [24, 16])
def test_transposing_transposes(rows):
    tall, wide = complete_matrix(DATA[:rows]), complete_matrix(DATA[:rows].T)
    assert_allclose(wide.to_dense(), tall.to_dense().T, atol=1e-10)


@pytest.mark.parametrize("scale", [1e-300, 1e-30, -3.7, 1e300])
def test_any_scale(scale, reference):
    result = complete_matrix(scale * DATA)
    assert_allclose(result.to_dense() / scale, reference.to_dense(), atol=1e-8)
    assert_allclose(result.shrinkage / abs(scale), reference.shrinkage)


def test_later_changes_to_the_data_do_not_reach_the_result(reference):
    data = DATA.copy()
    result = complete_matrix(data)
    assert_array_equal(data, DATA)
    data[:] = 0
    assert_array_equal(result.fill(), reference.fill())


@pytest.mark.parametrize(
    "settings", [{}, {"rank": 2, "shrinkage": 0}, {"shrinkage": 1}]
)
@pytest.mark.parametrize("value", [0.0, 0.1])
def test_constant_data(value, settings):
    result = complete_matrix(np.where(KNOWN, value, np.nan), **settings)
    assert result.success
    assert_allclose(result.to_dense(), value, rtol=1e-8)


@pytest.mark.parametrize("settings", [{"rank": 3, "shrinkage": 0}, {"offsets": True}])
def test_empty_rows_and_columns(settings):
    frame = FRAME + 10 * np.arange(16)
    frame.loc[103] = frame["c"] = np.nan
    with pytest.warns(UserWarning, match=r"rows \[103\].* columns \['c'\]") as caught:
        result = complete_matrix(frame, **settings)
    assert [warning.filename for warning in caught] == [__file__]
    model = result.to_dense()
    assert_allclose(model[3], model.mean(axis=0))
    if "offsets" in settings:
        assert_allclose(model[3], result.column_offsets)
        assert_allclose(model[:, 2], result.row_offsets + result.column_offsets[2])


def test_too_few_observations_warn():
    with pytest.warns(UserWarning, match="336 degrees of freedom") as caught:
        result = complete_matrix(DATA, 12, shrinkage=0)
    assert len(caught) == 1
    assert_allclose(result.to_dense()[KNOWN], FULL[KNOWN], atol=1e-6)


def test_predict(reference):
    model = reference.to_dense()
    assert_allclose(reference.predict([[0], [-1]], [1, 2]), model[[[0], [-1]], [1, 2]])
    assert_allclose(reference.predict(3, 4), model[3, 4])
    assert reference.predict([], []).shape == (0,)
    with pytest.raises(IndexError, match="24 rows"):
        reference.predict([24], [0])
    with pytest.raises(TypeError, match="cols must be integer"):
        reference.predict([0], [0.5])
    with pytest.raises(ValueError, match="do not broadcast"):
        reference.predict([0, 1], [0, 1, 2])


def test_a_huge_matrix_points_to_predict():
    data = scipy.sparse.coo_array((COO.data, COO.coords), (10**6, 10**6))
    with pytest.warns(UserWarning, match="and 999966 more"):
        result = complete_matrix(data, 1, shrinkage=0)
    for method in (result.to_dense, result.fill):
        with pytest.raises(MemoryError, match="predict"):
            method()
    assert np.isfinite(result.predict(999_999, 0))


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        ({"data": [[1, np.inf]]}, ValueError, "infinite at row 0, column 1"),
        ({"data": scipy.sparse.csr_array([[-np.inf]])}, ValueError, "infinite"),
        ({"data": FRAME.assign(name="1")}, TypeError, r"not numeric: \['name'\]"),
        ({"data": [["1", "2"]]}, TypeError, "real numbers"),
        ({"data": 1j * FULL}, TypeError, "real numbers"),
        ({"data": np.ones(3)}, ValueError, "two-dimensional"),
        ({"data": [[1, 2], [3]]}, ValueError, "differ in length"),
        ({"data": np.nan * DATA}, ValueError, "no observed entry"),
        ({"data": np.ones((0, 3))}, ValueError, "no observed entry"),
        ({"rank": -1}, ValueError, "from 1 to 16"),
        ({"rank": 17}, ValueError, "from 1 to 16"),
        ({"rank": 2.5}, TypeError, "rank must be an integer"),
        ({"shrinkage": -1}, ValueError, "shrinkage must be"),
        ({"shrinkage": np.nan}, ValueError, "shrinkage must be"),
        ({"shrinkage": "best"}, ValueError, "shrinkage must be"),
        ({"shrinkage": None}, TypeError, "shrinkage must be"),
        ({"offsets": "rows"}, ValueError, "offsets must be"),
        ({"random_state": "0"}, TypeError, "random_state must be"),
    ],
)
def test_bad_arguments(arguments, kind, message):
    with pytest.raises(kind, match=message):
        complete_matrix(**{"data": DATA} | arguments)
