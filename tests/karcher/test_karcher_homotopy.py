import pickle
from concurrent.futures import ThreadPoolExecutor

import autograd.numpy as anp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from pymanopt.manifolds import HermitianPositiveDefinite, SymmetricPositiveDefinite
from pymanopt.optimizers import ConjugateGradient, TrustRegions

from pymanopt_continuation import (
    AsymptoticSteps,
    ContinuationSolver,
    ParametricProblem,
    RiemannianBFGS,
    RiemannianNewton,
    karcher_homotopy,
)
from pymanopt_continuation.problem.matrix_functions import logm, powm, sqrtm
from tests.karcher.instances import hard_set, residual, sample_covariances


def draw(count, kind=float, seed=0, n=4):
    rng = np.random.default_rng(seed)
    signals = rng.standard_normal((count, n, 2 * n))
    if kind is complex:
        signals = signals + 1j * rng.standard_normal(signals.shape)
    return signals @ signals.conj().swapaxes(1, 2) / (2 * n)


def geodesic(a, b, t):
    return a @ scipy.linalg.fractional_matrix_power(np.linalg.solve(a, b), t)


def solve(problem, stops=(), **options):
    solver = ContinuationSolver(verbosity=0, **{"min_gradient_norm": 1e-9} | options)
    return solver.run(problem, stops=stops)


@pytest.mark.parametrize("lam", [0.0, 0.4, 1.0])
@pytest.mark.parametrize("at_anchor", [True, False])
@pytest.mark.parametrize("kind", [float, complex])
class TestDerivatives:
    weights = np.array([0.5, 2.0, 1.0])

    @pytest.fixture
    def case(self, kind, at_anchor):
        anchor, other, a, b, *matrices = draw(7, kind)
        problem = karcher_homotopy(matrices, self.weights, anchor=anchor)
        point = problem.initial_point if at_anchor else other
        return problem, np.array(matrices), point, a - b

    def test_against_finite_differences(self, case, lam):
        problem, _, x, v = case
        frozen, h = problem.at(lam), 1e-5
        manifold = frozen.manifold
        ends = [manifold.exp(x, t * v) for t in (h, -h)]
        slope = (frozen.cost(ends[0]) - frozen.cost(ends[1])) / (2 * h)
        gradient = frozen.riemannian_gradient(x)
        assert_allclose(manifold.inner_product(x, gradient, v), slope, 1e-7, 1e-7)
        a, b = (manifold.transport(y, x, frozen.riemannian_gradient(y)) for y in ends)
        assert_allclose(frozen.riemannian_hessian(x, v), (a - b) / (2 * h), atol=1e-6)
        a, b = (problem.at(lam + t).riemannian_gradient(x) for t in (h, -h))
        rate = problem.gradient_derivative(x, lam)
        assert_allclose(rate, (a - b) / (2 * h), atol=1e-6)

    def test_against_autograd(self, case, lam, kind):
        problem, matrices, x, v = case
        whitener = np.linalg.inv(sqrtm(problem.initial_point))

        def cost(x, lam):
            roots = powm(whitener @ matrices @ whitener, -lam / 2)
            logs = logm(roots @ whitener @ x @ whitener @ roots)
            return anp.sum(
                self.weights[:, None, None] * anp.real(logs * anp.conj(logs))
            )

        stock = {float: SymmetricPositiveDefinite, complex: HermitianPositiveDefinite}
        assert isinstance(problem.manifold, stock[kind])
        ours, theirs = problem.at(lam), ParametricProblem(stock[kind](4), cost).at(lam)
        for name, arguments in [
            ("cost", [x]),
            ("riemannian_gradient", [x]),
            ("riemannian_hessian", [x, v]),
            ("gradient_derivative", [x]),
        ]:
            values = [getattr(frozen, name)(*arguments) for frozen in (ours, theirs)]
            assert_allclose(*values, atol=1e-9, err_msg=name)


def test_the_default_is_the_plain_sum_from_the_identity():
    matrices = draw(5)
    problem = karcher_homotopy(matrices)
    assert_allclose(problem.initial_point, np.eye(4))
    squares = np.log(np.linalg.eigvalsh(matrices)) ** 2
    assert_allclose(problem.at(1).cost(np.eye(4)), squares.sum())


@pytest.mark.parametrize("kind", [float, complex])
def test_the_path_of_two_matrices_lies_between_their_geodesics(kind):
    anchor, a, b = draw(3, kind)
    result = solve(karcher_homotopy([a, b], [1, 3], anchor=anchor), stops=[0.3])
    for lam in (0.3, 1.0):
        ends = geodesic(anchor, a, lam), geodesic(anchor, b, lam)
        assert_allclose(result.path(lam), geodesic(*ends, 0.75), atol=1e-8)


def test_the_tangent_predicts_the_mean_of_commuting_matrices_exactly():
    rng = np.random.default_rng(0)
    basis, logs = np.linalg.qr(rng.normal(size=(4, 4)))[0], rng.normal(size=(6, 1, 4))
    problem = karcher_homotopy(basis * np.exp(logs) @ basis.T)
    result = solve(problem, predictor="tangential", steps=3)
    for step in result.path:
        truth = basis * np.exp(step.parameter * logs.mean(axis=0)) @ basis.T
        assert_allclose(step.point, truth, atol=1e-9)
    assert result.corrector_iterations == 0


@pytest.mark.parametrize(
    "options",
    [{}, {"steps": AsymptoticSteps(), "predictor": "tangential"}]
    + [
        {"steps": 2, "predictor": predictor, "corrector": corrector()}
        for predictor in ("classical", "tangential")
        for corrector in (TrustRegions, RiemannianNewton, RiemannianBFGS)
    ]
    + [{"steps": 2, "corrector": ConjugateGradient(), "min_gradient_norm": 1e-4}],
)
def test_covariances_in_tiny_units_are_reached_from_the_identity(options):
    matrices = 1e-26 * sample_covariances((20,), 6, 9, seed=0)
    result = solve(karcher_homotopy(matrices), **{"min_gradient_norm": 1e-6} | options)
    assert result.success
    assert_allclose(
        40 * residual(matrices, result.point), result.gradient_norm, 0, 1e-9
    )


def test_the_hard_set_takes_no_more_iterations_than_in_the_paper():
    matrices = hard_set(0)
    result = solve(
        karcher_homotopy(matrices),
        predictor="tangential",
        steps=2,
        corrector=RiemannianNewton(),
        min_gradient_norm=1e-6,
    )
    assert result.corrector_iterations <= 9
    assert residual(matrices, result.point) < 1e-8


def test_one_decomposition_serves_all_derivatives(monkeypatch):
    x, v, *matrices = draw(7)
    frozen, eigh, shapes = karcher_homotopy(matrices).at(0.5), np.linalg.eigh, []
    monkeypatch.setattr(np.linalg, "eigh", lambda a: shapes.append(a.shape) or eigh(a))
    frozen.cost(x), frozen.riemannian_gradient(x), frozen.gradient_derivative(x)
    frozen.riemannian_hessian(x, v), frozen.riemannian_hessian(x, x)
    assert shapes == [(1, 5, 4, 4)]


def test_the_cost_is_nan_off_the_manifold():
    assert np.isnan(karcher_homotopy(draw(3)).at(0.5).cost(-np.eye(4)))


def test_a_problem_pickles_and_threads_can_share_it():
    problem = karcher_homotopy(draw(5))
    expected = solve(problem)
    assert_allclose(pickle.loads(pickle.dumps(expected)).path(0.5), expected.path(0.5))
    problem = pickle.loads(pickle.dumps(problem))
    with ThreadPoolExecutor(3) as pool:
        for result in pool.map(solve, [problem] * 3):
            assert_allclose(result.point, expected.point)


@pytest.mark.parametrize(
    ("matrices", "anchor", "message"),
    [
        (draw(4).reshape(2, 2, 4, 4), None, "takes one set"),
        (draw(3), np.eye(3), "anchor has shape"),
        (draw(3), -np.eye(4), "anchor is indefinite"),
        ([np.eye(2), np.ones((2, 2))], None, r"matrices\[1\] is singular"),
    ],
)
def test_bad_input_is_named(matrices, anchor, message):
    with pytest.raises(ValueError, match=message):
        karcher_homotopy(matrices, anchor=anchor)
