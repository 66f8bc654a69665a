import pickle
import tracemalloc
from inspect import signature

import autograd.numpy as anp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from pymanopt.manifolds import FixedRankEmbedded
from scipy.sparse.linalg import eigsh

from pymanopt_continuation import (
    ContinuationSolver,
    ParametricProblem,
    check_derivatives,
    completion_homotopy,
)
from tests.completion.instances import low_rank_instance, paper_instance


def dense(point):
    u, s, vt = point
    return (u * s) @ vt


def truncated(matrix, rank):
    u, s, vt = np.linalg.svd(matrix)
    return dense((u[:, :rank], s[:rank], vt[:rank]))


def with_gaps(shape, share, seed=0):
    rng = np.random.default_rng(seed)
    return np.where(rng.random(shape) < share, rng.normal(size=shape), np.nan)


# The first uses masked dense products, the second sparse ones.
both_layouts = pytest.mark.parametrize(
    "data", [with_gaps((20, 14), 0.6), with_gaps((90, 120), 0.04)]
)


@both_layouts
def test_derivatives_match_finite_differences(data):
    report = check_derivatives(completion_homotopy(data, 3), tolerance=1e-6)
    assert report, str(report)


@both_layouts
def test_derivatives_match_autograd(data):
    written = completion_homotopy(data, 3)
    known, first = ~np.isnan(data), dense(written.initial_point)

    def cost(u, s, vt, lam):
        target = (1 - lam) * first + lam * np.nan_to_num(data)
        return anp.sum((known * ((u * s) @ vt - target)) ** 2) / 2

    automatic = ParametricProblem(written.manifold, cost)
    x = completion_homotopy(with_gaps(data.shape, 1, seed=1), 3).initial_point
    direction = automatic.at(1.0).riemannian_gradient(x)
    ours, theirs = written.at(0.3), automatic.at(0.3)
    assert_allclose(ours.cost(x), theirs.cost(x))
    for a, b in [
        (ours.riemannian_gradient(x), theirs.riemannian_gradient(x)),
        (written.gradient_derivative(x, 0.3), automatic.gradient_derivative(x, 0.3)),
        (
            ours.riemannian_hessian(x, direction),
            theirs.riemannian_hessian(x, direction),
        ),
    ]:
        for block, expected in zip(a, b, strict=True):
            assert_allclose(block, expected, atol=1e-6)


@pytest.mark.parametrize("fill", ["neighbours", "zero"])
@pytest.mark.parametrize("shape", [(30, 20), (5, 9), (9, 5)])
def test_a_full_matrix_gives_its_truncated_svd(shape, fill):
    data = with_gaps(shape, 1)
    problem = completion_homotopy(data, 3, fill=fill)
    assert type(problem.manifold) is FixedRankEmbedded
    result = ContinuationSolver(verbosity=0).run(problem, stops=[0.5])
    assert result.success
    for point in result.path.points:
        assert_allclose(dense(point), truncated(data, 3), atol=1e-10)


@both_layouts
def test_zero_fill_starts_at_a_critical_truncated_svd(data):
    problem = completion_homotopy(data, 3, fill="zero")
    start = problem.initial_point
    assert_allclose(dense(start), truncated(np.nan_to_num(data), 3), atol=1e-10)
    assert problem.at(0.0).cost(start) == 0


@pytest.mark.parametrize("share", [0.3, 0.02])
def test_neighbours_follow_a_smooth_matrix_and_span_a_hole(share):
    x = np.linspace(0, 1, 200)
    full = 2 + np.sin(3 * x[:, None] + 2 * x[:150])
    data = np.where(np.isnan(with_gaps(full.shape, share)), np.nan, full)
    data[:25, :25] = np.nan
    start = dense(completion_homotopy(data, 3).initial_point)
    assert np.linalg.norm(start - full) < 0.05 * np.linalg.norm(full)


def test_the_papers_instance():
    full, data = paper_instance(1)
    solver = ContinuationSolver(
        predictor="tangential", steps=3, min_gradient_norm=1e-7, verbosity=0
    )
    result = solver.run(completion_homotopy(data, 15))
    gaps = np.isnan(data)
    error = np.linalg.norm((dense(result.point) - full)[gaps])
    assert error < 1e-4 * np.linalg.norm(full[gaps])
    assert result.corrector_iterations <= 60


@pytest.mark.parametrize("fill", ["neighbours", "zero"])
def test_sparse_data_takes_no_dense_memory(fill):
    size = 4000
    _, data = low_rank_instance(0, size, 1, 1, 45_000)
    tracemalloc.start()
    try:
        problem = completion_homotopy(data, 2, fill=fill)
        frozen, start = problem.at(0.5), problem.initial_point
        frozen.riemannian_hessian(start, frozen.riemannian_gradient(start))
        problem.gradient_derivative(start, 0.5)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < size**2  # Not even a matrix of bytes.


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_the_start_scales_with_the_data(scale):
    data = with_gaps((30, 20), 0.5)
    start, scaled = (completion_homotopy(c * data, 2).initial_point for c in (1, scale))
    assert_allclose(dense(scaled) / scale, dense(start), atol=1e-10)


def test_pickles():
    problem = completion_homotopy(with_gaps((20, 14), 0.6), 2)
    cost = problem.at(1.0).cost(problem.initial_point)
    twin = pickle.loads(pickle.dumps(problem))
    assert twin.at(1.0).cost(twin.initial_point) == cost


def test_bad_arguments():
    with pytest.raises(ValueError, match="fill must be"):
        completion_homotopy(np.ones((3, 3)), 1, fill="mean")
    with pytest.raises(ValueError, match="rank=4 is impossible"):
        completion_homotopy(np.ones((3, 3)), 4)
    with pytest.raises(ValueError, match="data is zero"):
        completion_homotopy(0 * scipy.sparse.eye_array(3), 1)


@pytest.mark.skipif("rng" not in signature(eigsh).parameters, reason="older ARPACK")
def test_the_start_is_repeatable_when_the_fill_has_a_lower_rank():
    data = np.zeros((60, 50))
    data[3, 4], data[7, 9] = 1, 2
    a, b = (completion_homotopy(data, 5, fill="zero").initial_point for _ in range(2))
    assert all(map(np.array_equal, a, b))
