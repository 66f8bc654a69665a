import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from pymanopt import manifolds as m

from pymanopt_continuation import (
    ContinuationSolver,
    ParametricProblem,
    RiemannianBFGS,
    RiemannianNewton,
)
from tests.cases import Eigenvector, plain, symmetric

EIGEN = Eigenvector()


def nearby(point, size=0.05):
    point = point + size * np.random.randn(*point.shape)
    return point / np.linalg.norm(point)


@pytest.mark.parametrize("index", [0, 2, 5], ids=["minimum", "saddle", "maximum"])
def test_newton_finds_the_nearest_critical_point(index):
    eigen = Eigenvector(index=index)
    newton = RiemannianNewton(verbosity=0, min_gradient_norm=1e-12)
    result = newton.run(eigen.problem().at(1), initial_point=nearby(eigen.exact(1)))
    assert eigen.error(result.point, 1) < 1e-12 and result.iterations <= 4


def test_newton_converges_quadratically_in_a_curved_metric():
    target = np.diag([1e-3, 1, 1e3])
    problem = plain(
        m.SymmetricPositiveDefinite(3),
        lambda x: anp.trace(np.linalg.inv(target) @ x) - anp.linalg.slogdet(x)[1],
    )
    newton = RiemannianNewton(verbosity=0, log_verbosity=1, min_gradient_norm=1e-13)
    result = newton.run(problem, initial_point=target * [2, 0.5, 1.5])
    norms = np.array(result.log["iterations"]["gradient_norm"])
    assert result.point == pytest.approx(target, rel=1e-12, abs=1e-12)
    assert np.all(norms[1:] < 2 * norms[:-1] ** 2 + 1e-14)


def test_newton_solves_an_indefinite_singular_quadratic_in_one_step():
    basis = np.linalg.qr(np.random.randn(8, 8))[0]
    a = basis * [-3, -1, 0, 0, 0.5, 1, 2, 10] @ basis.T
    b = a @ np.random.randn(8)
    problem = plain(m.Euclidean(8), lambda x: x @ a @ x / 2 - b @ x)
    result = RiemannianNewton(verbosity=0).run(problem, initial_point=np.zeros(8))
    assert result.iterations == 1
    assert result.point == pytest.approx(np.linalg.pinv(a, 1e-10) @ b, abs=1e-7)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_bfgs_on_rosenbrock(scale):
    problem = plain(
        m.Euclidean(10),
        lambda x: scale * anp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2),
    )
    bfgs = RiemannianBFGS(verbosity=0, min_gradient_norm=1e-8 * scale)
    result = bfgs.run(problem, initial_point=np.zeros(10))
    assert (
        result.point == pytest.approx(np.ones(10), abs=1e-7) and result.iterations < 100
    )


@pytest.mark.parametrize(
    "manifold",
    [m.Grassmann(30, 3), m.Stiefel(30, 3), m.ComplexGrassmann(30, 3)],
    ids=str,
)
def test_bfgs_gets_below_the_rounding_of_the_cost(manifold):
    a = symmetric(30, np.random.default_rng(0))
    problem = plain(manifold, lambda x: anp.real(anp.sum(anp.conj(x) * (a @ x))))
    result = RiemannianBFGS(verbosity=0, min_gradient_norm=1e-12).run(problem)
    assert result.gradient_norm <= 1e-12 and result.cost_evaluations < 350
    assert result.cost == pytest.approx(np.linalg.eigvalsh(a)[:3].sum())


@pytest.mark.parametrize("kind", [RiemannianNewton, RiemannianBFGS])
def test_the_preconditioner_is_used(kind):
    manifold, d, calls = m.Euclidean(50), np.logspace(0, 6, 50), []
    decorate = pymanopt.function.numpy(manifold)

    def gradient(x):
        calls.append(x)
        return d * (x - 1)

    problem = pymanopt.Problem(
        manifold,
        decorate(lambda x: d @ (x - 1) ** 2 / 2),
        euclidean_gradient=decorate(gradient),
        preconditioner=lambda x, v: v / d,
    )
    result = kind(verbosity=0).run(problem)
    assert result.point == pytest.approx(np.ones(50)) and len(calls) < 30


@pytest.mark.parametrize("kind", [RiemannianNewton, RiemannianBFGS])
@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({}, "min grad norm"),
        ({"max_iterations": 1}, "max iterations"),
        ({"max_time": 0}, "max time"),
        ({"min_step_size": 10}, "min step_size"),
        ({"max_cost_evaluations": 2}, "max cost evals"),
    ],
)
def test_each_stopping_criterion(kind, options, reason, capsys):
    result = kind(verbosity=1, **options).run(
        EIGEN.problem().at(1), initial_point=EIGEN.exact(0)
    )
    assert reason in result.stopping_criterion and reason in capsys.readouterr().out


@pytest.mark.parametrize("kind", [RiemannianNewton, RiemannianBFGS])
def test_an_exact_start_takes_no_step(kind):
    result = kind(verbosity=0).run(EIGEN.problem().at(0), initial_point=np.eye(6)[0])
    assert result.iterations == 0


def test_newton_keeps_the_last_finite_point():
    problem = plain(m.Euclidean(1), lambda x: x[0] - anp.log(x[0]))
    result = RiemannianNewton(verbosity=0).run(problem, initial_point=[5])
    assert "NaN" in result.stopping_criterion and result.point == [5]


@pytest.mark.parametrize("kind", [RiemannianNewton, RiemannianBFGS])
def test_a_tolerance_below_rounding_level_stops_promptly(kind):
    optimizer = kind(verbosity=0, min_gradient_norm=0)
    result = optimizer.run(EIGEN.problem().at(1), initial_point=EIGEN.exact(0))
    assert result.gradient_norm < 1e-13 and result.iterations < 100


def test_a_flat_start_does_not_retire_a_first_order_corrector():
    runs = []

    class Counting(pymanopt.optimizers.ConjugateGradient):
        def run(self, *arguments, **keywords):
            runs.append(None)
            return super().run(*arguments, **keywords)

    problem = ParametricProblem(m.Sphere(2), lambda x, lam: -lam * (lam * x[0] + x[1]))
    solver = ContinuationSolver(
        corrector=Counting(), steps=10, predictor="classical", verbosity=0
    )
    result = solver.run(problem, initial_point=[0, 1])
    assert result.point == pytest.approx(np.sqrt([0.5, 0.5]), abs=1e-6)
    assert len(runs) >= 10
