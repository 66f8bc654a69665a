import dataclasses
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pymanopt_continuation import (
    ConvergenceWarning,
    complete_matrix,
    completion_homotopy,
)
from pymanopt_continuation.applications.completion.objective import Expansion
from tests.completion.instances import (
    fertility,
    low_rank_instance,
    paper_instance,
    terrain,
)


def planted(shape=(60, 45), rank=3, share=0.5, noise=0.0, shift=0.0, seed=0):
    rng = np.random.default_rng(seed)
    left, right = (shift + rng.normal(size=(size, rank)) for size in shape)
    full = left @ right.T
    noisy = full + noise * rng.normal(size=shape)
    return full, np.where(rng.random(shape) < share, noisy, np.nan)


def error(estimate, truth):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


@pytest.fixture
def products(monkeypatch):
    calls, hessian = [], Expansion.hessian
    monkeypatch.setattr(
        Expansion, "hessian", lambda *args: calls.append(None) or hessian(*args)
    )
    return calls


@pytest.mark.parametrize(("seed", "shuffle"), [(0, False), (1, True)])
def test_the_papers_instance(seed, shuffle, products):
    full, data = paper_instance(seed, shuffle=shuffle)
    result, gaps = complete_matrix(data, 15, shrinkage=0), np.isnan(data)
    assert result.success
    assert error(result.to_dense()[gaps], full[gaps]) < 1e-4
    assert 0 < len(products) < 500


def test_few_samples_of_an_ill_conditioned_matrix(products):
    (left, right), data = low_rank_instance(0, 1000, 5, 1e5, 2 * 5 * 1995)
    result = complete_matrix(data, 5, shrinkage=0)
    assert error(result.to_dense(), left @ right.T) < 1e-6
    assert len(products) < 600


def test_sparse_data_takes_no_dense_memory():
    size = 3500
    (left, right), data = low_rank_instance(0, size, 2, 3, 49_000)
    tracemalloc.start()
    try:
        result = complete_matrix(data, 2, shrinkage=0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2 * size**2  # A quarter of the matrix.
    assert error(result.predict(7, np.arange(size)), right @ left[7]) < 1e-6


def test_no_shrinkage_solves_the_papers_problem():
    _, data = planted(noise=0.3)
    result = complete_matrix(data, 3, shrinkage=0)
    assert completion_homotopy(data, 3).at(1.0).gradient_norm(result.factors) < 1e-7
    assert not result.row_offsets.any()
    assert not result.column_offsets.any()
    assert result.validation_curve is None
    u, s, vt = result.factors
    assert_allclose(u.T @ u, np.eye(3), atol=1e-13)
    assert_allclose(vt @ vt.T, np.eye(3), atol=1e-13)
    assert np.all(np.diff(s) < 0)


@pytest.mark.parametrize("rank", [1, 4, 9])
def test_nothing_missing_gives_the_truncated_svd(rank):
    data = np.random.default_rng(0).normal(size=(12, 9))
    u, s, vt = np.linalg.svd(data)
    expected = (u[:, :rank] * s[:rank]) @ vt[:rank]
    result = complete_matrix(data, rank, shrinkage=0)
    assert_allclose(result.to_dense(), expected, atol=1e-7)
    assert_array_equal(result.fill(), data)


def test_shrinkage_thresholds_the_singular_values_of_a_full_matrix():
    data, mu = np.random.default_rng(0).normal(size=(30, 20)), 6.0
    y, knee = np.linalg.svd(data)[1], 4 * mu
    y = y[y > mu]
    # The positive root of σ − y + μ / (1 + σ / knee).
    expected = (y - knee + np.sqrt((y + knee) ** 2 - 4 * mu * knee)) / 2
    result = complete_matrix(data, shrinkage=mu, offsets=False)
    assert_allclose(result.factors[1], expected, atol=5e-3)
    assert (result.shrinkage, result.validation_curve) == (mu, None)


@pytest.mark.parametrize("shrinkage", [1e3, 1e308])
def test_a_shrinkage_above_the_spectrum_leaves_the_offsets(shrinkage):
    table = np.add.outer(np.arange(8.0), np.arange(6.0) ** 2)
    result = complete_matrix(table, shrinkage=shrinkage)
    assert result.rank == 0
    assert_allclose(result.to_dense(), table, atol=0.1)


@pytest.mark.parametrize("settings", [{}, {"shrinkage": 0}, {"rank": 3}])
@pytest.mark.parametrize("shift", [0, 2])
def test_exact_data_is_recovered_with_its_rank(shift, settings):
    full, data = planted(shift=shift)
    result = complete_matrix(data, **settings)
    u, s, vt = result.factors
    assert (result.rank, result.success) == (3, True)
    assert error((u * s) @ vt, full) < 1e-8
    assert error(result.to_dense(), full) < 1e-8


@pytest.mark.parametrize("settings", [{}, {"rank": 3, "shrinkage": 0, "offsets": True}])
def test_offsets_cost_no_rank(settings):
    full, data = planted()
    shifts = np.add.outer(np.arange(60), 1e3 - np.arange(45)) / 10
    result = complete_matrix(data + shifts, **settings)
    assert result.rank == 3
    assert_allclose(result.to_dense(), full + shifts, atol=1e-6)


def test_a_starved_row_does_not_spoil_the_others():
    full, data = planted()
    data[:6, 2:] = np.nan
    data[:6, :2] = full[:6, :2]
    assert error(complete_matrix(data).to_dense()[6:], full[6:]) < 1e-6


@pytest.mark.parametrize("shrinkage", [0, "auto"])
def test_a_rank_above_the_true_one(shrinkage):
    full, data = planted()
    result = complete_matrix(data, 7, shrinkage=shrinkage)
    u, s, _ = result.factors
    assert (result.rank, result.success) == (7, True)
    assert error(result.to_dense(), full) < 1e-8
    assert np.all(s[3:] < 1e-8 * s[0])
    assert_allclose(u.T @ u, np.eye(7), atol=1e-13)


@pytest.mark.parametrize("seed", range(3))
def test_selection_rivals_knowing_the_rank(seed):
    full, data = planted((120, 90), rank=4, noise=0.3, seed=seed)
    chosen, told = complete_matrix(data), complete_matrix(data, 4, shrinkage=0)
    assert chosen.rank == 4
    assert error(chosen.to_dense(), full) < 1.1 * error(told.to_dense(), full)


def test_noise_is_not_fitted():
    data = planted((80, 70), rank=0, noise=1.0)[1]
    assert complete_matrix(data).to_dense().std() < 0.15


@pytest.mark.parametrize(
    ("load", "module", "bound"),
    [(fertility, "statsmodels", 0.06), (terrain, "matplotlib", 30)],
)
def test_real_data(load, module, bound):
    pytest.importorskip(module)
    data, (rows, cols, values) = load(0)
    result = complete_matrix(data)
    assert result.success
    assert np.sqrt(np.mean((result.predict(rows, cols) - values) ** 2)) < bound


def test_the_validation_curve():
    result = complete_matrix(100 * planted(noise=0.3)[1])
    curve = pickle.loads(pickle.dumps(result.validation_curve))
    assert len(curve.shrinkage) == len(curve.rank) == len(curve.error) > curve.best > 0
    assert np.all(np.diff(curve.shrinkage) < 0)
    assert curve.best == np.argmin(curve.error)
    assert curve.shrinkage[curve.best] == result.shrinkage
    assert curve.rank[curve.best] == result.rank
    assert 25 < curve.error[curve.best] < 45
    with pytest.raises(ValueError, match="read-only"):
        curve.error[0] = 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        curve.best = 0


def test_the_chosen_settings_can_be_given_back():
    data = planted(noise=0.5)[1] + np.arange(45)
    chosen = complete_matrix(data)
    given = complete_matrix(data, chosen.rank, shrinkage=chosen.shrinkage)
    assert np.std(given.to_dense() - chosen.to_dense()) < 0.05


def test_a_failure_warns_once():
    # No matrix of rank 1 fits best: the gap would have to be infinite.
    with pytest.warns(ConvergenceWarning, match="Lower the rank") as caught:
        result = complete_matrix([[0, 1], [1, np.nan]], 1, shrinkage=0)
    assert not result.success
    assert [warning.filename for warning in caught] == [__file__]


def test_threads_pickles_and_randomness(capsys):
    data = planted(noise=0.3)[1]
    state = np.random.get_state()[1].copy()
    with ThreadPoolExecutor(3) as pool:
        a, b, other = pool.map(
            lambda s: complete_matrix(data, random_state=s), [0, 0, 1]
        )
    assert_array_equal(pickle.loads(pickle.dumps(a)).fill(), b.fill())
    assert a.validation_curve.error[0] != other.validation_curve.error[0]
    assert_array_equal(np.random.get_state()[1], state)
    assert capsys.readouterr() == ("", "")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(30))
def test_tiny_odd_matrices_give_finite_answers(seed):
    rng = np.random.default_rng(seed)
    data = rng.integers(3, size=rng.integers(1, 7, size=2)).astype(float)
    data[(rng.random(data.shape) < 0.3) & (np.arange(data.shape[1]) > 0)] = np.nan
    rank = [None, int(rng.integers(min(data.shape))) + 1][seed % 2]
    result = complete_matrix(data, rank, shrinkage=["auto", 0, 0.1][seed % 3])
    assert np.isfinite(result.to_dense()).all()
    assert_array_equal(result.fill()[~np.isnan(data)], data[~np.isnan(data)])
