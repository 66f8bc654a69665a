import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from pymanopt.manifolds import Euclidean, Sphere, Stiefel, SymmetricPositiveDefinite
from pymanopt.optimizers import TrustRegions

from pymanopt_continuation import ConvergenceWarning
from tests.cases import Eigenvector, plain, solver
from tests.plain_problems import (
    EXAMPLES,
    continued,
    correlation_matrix,
    direct,
    eigenvector,
    regression,
)

EIGEN = Eigenvector()


def test_examples_reach_the_optimum_of_trust_regions_at_little_more_work():
    ratios = []
    for kind in EXAMPLES:
        (theirs, products), ours = direct(kind, 0), continued(kind, 0)
        assert ours.success and ours.cost == pytest.approx(theirs.cost, abs=1e-9)
        ratios.append(ours.hessian_products / products)
    assert np.median(ratios) < 1.3 and max(ratios) < 1.7


@pytest.mark.parametrize("steps", [None, 4])
@pytest.mark.parametrize("kind", [eigenvector, correlation_matrix, regression])
def test_scale_of_the_cost_does_not_matter(kind, steps):
    results = [
        continued(kind, 1, scale, steps=steps) for scale in (1e-20, 1e-8, 1, 1e12)
    ]
    for result in results:
        assert result.success
        assert np.allclose(result.path.points, results[0].path.points, atol=2e-3)
    assert results[0].hessian_products == pytest.approx(
        results[1].hessian_products, rel=0.05
    )


def test_hessian_products_are_those_of_the_users_hessian():
    calls, decorate = [], pymanopt.function.numpy(EIGEN.manifold)

    def hessian(x, v):
        calls.append(x)
        return 2 * (EIGEN.a + EIGEN.b) @ v

    problem = pymanopt.Problem(
        EIGEN.manifold,
        decorate(lambda x: EIGEN.cost(x, 1)),
        euclidean_gradient=decorate(lambda x: 2 * (EIGEN.a + EIGEN.b) @ x),
        euclidean_hessian=decorate(lambda x, v: hessian(x, v)),
    )
    TrustRegions(verbosity=0).run(problem)  # It leaves generated functions behind.
    calls.clear()
    result = solver().run(problem, initial_point=EIGEN.exact(0))
    assert result.hessian_products == len(calls) and EIGEN.error(result.point, 1) < 1e-6


def test_a_subclass_of_problem_is_honoured():
    class Negated(pymanopt.Problem):
        @property
        def cost(self):
            return lambda x: -super(Negated, self).cost(x)

        @property
        def euclidean_gradient(self):
            return lambda x: -np.eye(2)[0]

    cost = pymanopt.function.autograd(Sphere(2))(lambda x: x[0])
    with pytest.warns(UserWarning, match="independent"):  # From pymanopt's Hessian.
        assert solver().run(Negated(Sphere(2), cost)).point == pytest.approx(
            [1, 0], abs=1e-6
        )


def test_starts_are_drawn_as_pymanopt_draws_them():
    problem = plain(Sphere(6), lambda x: EIGEN.cost(x, 1))
    starts = [solver().run(problem).path[0].point for _ in range(3)]
    np.random.seed(0)
    assert np.array_equal(starts, [Sphere(6).random_point() for _ in range(3)])


@pytest.mark.parametrize("index", [0, 3, 5], ids=["minimum", "saddle", "maximum"])
def test_a_critical_start_ends_at_the_minimum(index):
    problem = plain(Sphere(6), lambda x: EIGEN.cost(x, 0))
    result = solver().run(problem, initial_point=np.eye(6)[index])
    assert abs(result.point[0]) == pytest.approx(1) and result.success
    assert (result.corrector_iterations == 0) == (index == 0)


def test_a_distant_minimum_takes_few_iterations():
    result = solver().run(plain(Euclidean(2), lambda x: anp.sum((x - 1e6) ** 2)))
    assert (
        result.point == pytest.approx([1e6, 1e6], abs=1e-6)
        and result.corrector_iterations < 30
    )


@pytest.mark.parametrize("size", [1e-12, 1e12])
def test_points_of_any_size_on_the_cone(size):
    target = size * np.array([[2.0, 1], [1, 3]])
    problem = plain(
        SymmetricPositiveDefinite(2),
        lambda x: anp.trace(np.linalg.inv(target) @ x) - anp.linalg.slogdet(x)[1],
    )
    result = solver().run(problem)
    assert result.success and result.point / target == pytest.approx(1, abs=1e-5)


def test_a_budget_hands_over_the_progress_made():
    problem, start = plain(Sphere(6), lambda x: EIGEN.cost(x, 1)), np.full(6, 6**-0.5)
    with pytest.warns(ConvergenceWarning):
        result = solver(max_cost_evaluations=4).run(problem, initial_point=start)
    assert result.cost == problem.cost(result.point) < problem.cost(start) / 2
    assert EIGEN.error(solver().run(problem, resume=result).point, 1) < 1e-6


TRACE = plain(Stiefel(7, 2), lambda x: anp.sum(np.arange(1.0, 8)[:, None] * x**2))
SKEWED = np.linspace(1, 2, 14).reshape(7, 2) ** [1, 4]
START = np.linalg.qr(SKEWED)[0]


def test_the_keywords_of_trust_regions_reach_it():
    free, capped = (
        solver().run(TRACE, initial_point=START, **keywords)
        for keywords in ({"mininner": 1, "maxinner": 4}, {"Delta_bar": 0.05})
    )
    assert [free.cost, capped.cost] == pytest.approx([3, 3])
    assert capped.corrector_iterations > 2 * free.corrector_iterations
    with pytest.raises(TypeError, match=r"'Delta'.*corrector"):
        solver().run(TRACE, Delta=1)


def test_a_start_off_the_manifold_is_moved_onto_it():
    with pytest.warns(UserWarning, match="initial_point.*moved onto") as caught:
        assert solver().run(TRACE, initial_point=SKEWED).cost == pytest.approx(3)
    assert caught[0].filename == __file__


def test_options_may_be_set_afterwards():
    loose = solver()
    loose._min_gradient_norm = 0.5
    assert 1e-4 < loose.run(TRACE, initial_point=START).gradient_norm <= 0.5


def test_the_log_and_the_printout_show_the_users_cost(capsys):
    result = solver(steps=3, verbosity=2, log_verbosity=1).run(
        TRACE, initial_point=START
    )
    costs = [TRACE.cost(point) for point in result.path.points]
    assert result.log["iterations"]["cost"] == pytest.approx(costs)
    assert f"{costs[0]:+.10e}" in capsys.readouterr().out


def test_a_corrector_gets_euclidean_gradients_all_along():
    class Checking(TrustRegions):
        def run(self, problem, *, initial_point=None):
            x, convert = (
                initial_point,
                problem.manifold.euclidean_to_riemannian_gradient,
            )
            gradient = convert(x, problem.euclidean_gradient(x))
            assert gradient == pytest.approx(problem.riemannian_gradient(x))
            return super().run(problem, initial_point=x, mininner=0)

    result = solver(corrector=Checking(), steps=3).run(TRACE, initial_point=START)
    assert result.cost == pytest.approx(3)
