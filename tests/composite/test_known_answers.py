"""The benchmark's problems, against published values and independent conditions."""

import numpy as np
import pytest
from scipy.linalg import logm, sqrtm
from scipy.optimize import linprog

from pymanopt_continuation import ContinuationSolver
from tests.composite import instances


def solve(instance):
    result = ContinuationSolver(verbosity=0).run(instance.problem())
    assert result.success and result.optimality <= 1e-8
    return result


def check_sparse_frame(result, gradient, weight):
    """Some subgradient of the L1 term must make the gradient normal."""
    x, (multiplier,) = result.point, result.multipliers
    assert np.allclose(x.T @ x, np.eye(x.shape[1]), rtol=0, atol=1e-8)
    assert np.allclose(multiplier[x != 0], weight * np.sign(x[x != 0]), 1e-8, 0)
    assert abs(multiplier).max() <= weight * (1 + 1e-12)
    total = gradient + multiplier
    residual = total - x @ (x.T @ total + total.T @ x) / 2
    assert np.linalg.norm(residual) <= 1e-8 * np.linalg.norm(multiplier)


def test_compressed_modes():
    result = solve(instances.compressed_modes(64, 0))
    x = result.point
    assert result.cost == pytest.approx(1.424, abs=5e-4)
    assert np.mean(x == 0) > 0.8 and result.hessian_products < 1500
    laplacian = (np.roll(x, 1, 0) + np.roll(x, -1, 0) - 2 * x) * (64 / 50) ** 2
    check_sparse_frame(result, -laplacian, 0.1)


def test_sparse_pca_of_wine():
    data = pytest.importorskip("sklearn.datasets").load_wine().data
    result = solve(instances.sparse_pca(data, 3, 0.8, 0))
    check_sparse_frame(result, -2 * np.corrcoef(data.T) @ result.point, 0.8)
    assert np.mean(result.point == 0) > 0.4


def test_24_points_on_the_sphere():
    result = solve(instances.packing(24, 0))
    assert result.cost == pytest.approx(0.723078468, abs=2e-9)
    assert result.hessian_products < 600
    assert result.multipliers[0].sum() == pytest.approx(1)


@pytest.mark.parametrize("shape", [(40, 8), (70, 14)])
def test_nonnegative_stiefel(shape):
    instance = instances.nonnegative_stiefel(*shape, seed=1)
    point = solve(instance).point
    assert np.allclose(point, instance.truth, rtol=0, atol=1e-7)
    assert np.array_equal(point == 0, instance.truth == 0)


def test_robust_regression_against_a_linear_program():
    instance = instances.robust_regression(6, 0)
    a, b = instance.truth
    dual = linprog(b, A_eq=a.T, b_eq=np.zeros(6), bounds=(-1, 1))
    result = solve(instance)
    assert result.cost == pytest.approx(-dual.fun, rel=1e-8)
    assert np.allclose(result.multipliers[0], dual.x, atol=1e-6)


def test_at_a_median_the_unit_vectors_cancel():
    instance = instances.sphere_median(30, 0)
    x, points = solve(instance).point, instance.truth
    directions = instances.unit(points - np.outer(points @ x, x))
    assert np.linalg.norm(directions.sum(0)) < 1e-7
    instance = instances.matrix_median(8, 0)
    root = np.linalg.inv(sqrtm(solve(instance).point))
    logarithms = [logm(root @ matrix @ root) for matrix in instance.truth]
    assert np.linalg.norm(sum(v / np.linalg.norm(v) for v in logarithms)) < 1e-7


@pytest.mark.parametrize("seed", range(2))
def test_registration_with_nine_outliers_in_ten(seed):
    instance = instances.registration(seed)
    result = solve(instance)
    assert instances.rotation_error(result.point, instance.truth) < 0.1
    assert np.array_equal(result.multipliers[0], np.arange(100) >= 90)
    squares = np.sum(instance.function(result.point) ** 2, axis=1)
    assert result.cost == pytest.approx(np.minimum(squares, 0.05**2).sum())


def test_rotation_averaging():
    instance = instances.rotation_averaging(0)
    assert instances.rotation_error(solve(instance).point, instance.truth) < 0.1
