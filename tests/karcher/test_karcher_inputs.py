import numpy as np
import pytest

from pymanopt_continuation import karcher_homotopy, karcher_mean
from tests.karcher.instances import sample_covariances

SET = sample_covariances((6,), 4, 8, seed=0)


@pytest.mark.parametrize("function", [karcher_mean, karcher_homotopy])
@pytest.mark.parametrize("scale", [1e-26, 1])
@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (np.diag([1, 1, 1, np.nan]), "contains NaN"),
        (np.diag([1, 1, 1, np.inf]), "contains NaN or infinity"),
        (np.where(np.eye(4, k=3), np.nan, np.eye(4)), "contains NaN"),
        (np.eye(4) + 1e-5 * np.eye(4, k=1), "is not symmetric"),
        (np.eye(4) + 0.1j * np.ones((4, 4)), "is not Hermitian"),
        (np.diag([1, 1, 1, -1e-6]), "is indefinite"),
        (1 - np.eye(4), "is indefinite"),
        (np.diag([1, 1, 1, 0]), "is singular"),
        (np.zeros((4, 4)), "is singular"),
    ],
)
def test_a_faulty_matrix_is_named_with_its_cause(function, scale, matrix, cause):
    with pytest.raises(ValueError, match=rf"matrices\[2\] {cause}"):
        function(scale * np.array([*SET[:2], matrix, *SET[2:]]))


def test_the_index_has_every_leading_axis_whichever_thread_finds_it():
    sets = sample_covariances((50, 40, 5), 3, 6, seed=0)
    sets[31, 7, 2] = sets[44, 0, 0] = -np.eye(3)
    with pytest.raises(ValueError, match=r"matrices\[31, 7, 2\].*\(2 of 10000 matri"):
        karcher_mean(sets, workers=2)


def test_a_fault_is_not_laid_on_a_matrix_of_weight_zero():
    matrices = np.array([np.nan * SET[0], SET[1], -SET[2]])
    with pytest.raises(ValueError, match=r"matrices\[2\] is indefinite[^(]*$"):
        karcher_mean(matrices, [0, 1, 2])


@pytest.mark.parametrize("n", [2, 10, 32])
def test_the_documented_condition_number_is_the_limit(n):
    def correlation(condition):
        return np.ones((n, n)) + n / condition * np.eye(n)

    assert np.isfinite(karcher_mean([np.eye(n), correlation(0.8e15 / n)])).all()
    with pytest.raises(ValueError, match="singular"):
        karcher_mean([np.eye(n), correlation(1.6e15 / n)])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [3, 8, 32])
@pytest.mark.parametrize("cause", ["average reference", "too few samples"])
def test_a_rank_deficient_covariance_gets_a_remedy(cause, n, dtype):
    good = sample_covariances((1,), n, 4 * n, seed=0)[0]
    for seed in range(20):  # Rounding makes about half of them pass Cholesky.
        signals = np.random.default_rng(seed).standard_normal((n, 500)).astype(dtype)
        if cause == "average reference":
            signals -= signals.mean(axis=0)
        else:
            signals = signals[:, : n - 1]
        matrices = np.array([good, signals @ signals.T], dtype)
        with pytest.raises(
            ValueError, match=r"\[1\] is singular.*reference.*shrinkage"
        ):
            karcher_mean(matrices)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"matrices": np.ones(3)}, ValueError, "square matrices"),
        ({"matrices": np.ones((5, 3, 100))}, ValueError, "into covariances"),
        ({"matrices": np.ones((0, 3, 3))}, ValueError, "empty"),
        ({"matrices": [np.eye(2), np.eye(3)]}, ValueError, "ragged"),
        ({"matrices": [[["a"]]]}, TypeError, "must hold numbers"),
        ({"matrices": np.ma.masked_less(SET, 0)}, ValueError, "masked"),
        ({"sample_weight": [1, 2]}, ValueError, r"with shape \(6,\)"),
        ({"sample_weight": 2}, ValueError, "one weight a matrix"),
        ({"sample_weight": np.ones((2, 6))}, ValueError, "one weight a matrix"),
        ({"sample_weight": [1, 1, -1, 1, 1, 1]}, ValueError, r"weight\[2\] is -1"),
        ({"sample_weight": [np.nan] * 6}, ValueError, r"weight\[0\] is nan"),
        ({"sample_weight": np.zeros(6)}, ValueError, "all zero"),
        ({"sample_weight": [1j] * 6}, TypeError, "real numbers"),
        ({"tol": -1}, ValueError, "tol must not be negative"),
        ({"tol": "small"}, TypeError, "tol"),
        ({"maxiter": -1}, ValueError, "maxiter"),
        ({"maxiter": 2.5}, TypeError, "maxiter"),
        ({"init": np.eye(3)}, ValueError, r"init has shape \(3, 3\).*\(4, 4\)"),
        ({"init": SET}, ValueError, "init has shape"),
        ({"init": -np.eye(4)}, ValueError, "init is indefinite"),
        ({"workers": 0}, ValueError, "workers"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        karcher_mean(**{"matrices": SET} | arguments)
