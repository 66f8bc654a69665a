import pickle
import tracemalloc

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from pymanopt import manifolds as m
from pymanopt.optimizers import ConjugateGradient, TrustRegions

from pymanopt_continuation import ParametricProblem, check_derivatives
from tests.cases import Eigenvector, plain, solver

EIGEN = Eigenvector()
A, B = EIGEN.a, EIGEN.b
WRITTEN = {
    "euclidean_gradient": lambda x, lam: 2 * (A + lam * B) @ x,
    "euclidean_hessian": lambda x, v, lam: 2 * (A + lam * B) @ v,
    "euclidean_gradient_derivative": lambda x, lam: 2 * B @ x,
}


@pytest.mark.parametrize("optimizer", [TrustRegions, ConjugateGradient])
def test_at_is_a_pymanopt_problem(optimizer):
    frozen = EIGEN.problem().at(1)
    assert isinstance(frozen, pymanopt.Problem) and isinstance(
        frozen.manifold, m.Sphere
    )
    result = optimizer(verbosity=0).run(frozen, initial_point=EIGEN.exact(0))
    assert EIGEN.error(result.point, 1) < 1e-6
    assert np.allclose(
        frozen.euclidean_gradient(result.point), 2 * (A + B) @ result.point
    )
    assert (
        EIGEN.error(solver().run(frozen, initial_point=EIGEN.exact(0)).point, 1) < 1e-6
    )


def test_a_hessian_product_evaluates_nothing_again():
    calls = []

    def cost(x, lam):
        calls.append(lam)
        return EIGEN.cost(x, lam)

    def gradient(x, lam):
        calls.append(lam)
        return WRITTEN["euclidean_gradient"](x, lam)

    x, v = np.eye(6)[:2]
    written = {**WRITTEN, "euclidean_gradient": gradient, "backend": "numpy"}
    for keywords in ({}, written):
        frozen = ParametricProblem(EIGEN.manifold, cost, **keywords).at(0.5)
        frozen.riemannian_hessian(x, v)
        calls.clear()
        for k in range(5):
            frozen.riemannian_hessian(x.copy(), k * v)
        assert not calls


def test_changing_an_array_in_place_gives_no_stale_value():
    frozen, x = EIGEN.problem().at(1), np.eye(6)[0]
    frozen.riemannian_gradient(x)[:] = 0
    assert frozen.riemannian_gradient(x)[1] == pytest.approx(2 * B[1, 0])
    x[:] = np.eye(6)[2]
    assert frozen.riemannian_gradient(x)[1] == pytest.approx(2 * B[1, 2])


def test_derivative_of_a_power_at_zero():
    problem = ParametricProblem(m.Euclidean(2), lambda x, lam: anp.sum(x**lam))
    assert problem.gradient_derivative([2, 4], 0) == pytest.approx([0.5, 0.25])


@pytest.mark.parametrize(
    "omitted",
    [
        (),
        ("euclidean_hessian",),
        ("euclidean_hessian", "euclidean_gradient_derivative"),
    ],
)
def test_numpy_backend(omitted):
    decorate = pymanopt.function.numpy(EIGEN.manifold)
    given = {name: decorate(f) for name, f in WRITTEN.items() if name not in omitted}
    problem = ParametricProblem(EIGEN.manifold, decorate(EIGEN.cost), **given)
    result = solver(min_gradient_norm=1e-11).run(problem, initial_point=EIGEN.exact(0))
    assert EIGEN.error(result.point, 1) < 1e-11 and result.corrector_iterations < 15


def test_preconditioner_cuts_the_work():
    d = np.logspace(0, 5, 60)

    def run(**keywords):
        problem = ParametricProblem(
            m.Euclidean(60),
            lambda x, lam: anp.sum(d * (x - anp.sin(lam)) ** 2),
            **keywords,
        )
        result = solver().run(problem, initial_point=np.zeros(60))
        assert result.point == pytest.approx(np.full(60, np.sin(1)), abs=1e-6)
        return result.hessian_products

    assert run(preconditioner=lambda x, v, lam: v / d) < 100 < run()
    with pytest.raises(ValueError, match="preconditioner is not positive definite"):
        run(preconditioner=lambda x, v, lam: -v)


@pytest.mark.parametrize("values", [[3, 2, 1], [2, 2, 2], [2, 2 + 1e-9, 1e-4]])
@pytest.mark.parametrize("spectral", [0, 1])
def test_fixed_rank_gradient_at_any_singular_values(values, spectral):
    """With `spectral`, the cost is no function of the product off the manifold."""
    manifold, target = m.FixedRankEmbedded(6, 5, 3), np.random.randn(6, 5)
    u, _, vt = manifold.random_point()
    point = (u, np.array(values, float), vt)
    problem = ParametricProblem(
        manifold,
        lambda u, s, vt, lam: (
            anp.sum((u * s @ vt - target) ** 2) + spectral * anp.sum(s**2)
        ),
    )
    matrix = u * values @ vt
    expected = manifold.projection(point, 2 * (matrix - target) + 2 * spectral * matrix)
    for found, block in zip(
        problem.at(0).riemannian_gradient(point), expected, strict=True
    ):
        assert found == pytest.approx(block, abs=1e-9)


def test_fixed_rank_gradient_of_a_cost_that_uses_one_factor():
    weights = np.random.randn(6, 6)
    problem = ParametricProblem(
        m.FixedRankEmbedded(6, 5, 3),
        lambda u, s, vt, lam: lam * anp.sum(weights * (u * s**2 @ u.T)),
    )
    assert check_derivatives(problem)


def test_fixed_rank_tracking_forms_no_large_matrix():
    n = 3000
    a, b = (np.linalg.qr(np.random.randn(n, 2))[0] for _ in range(2))

    def cost(u, s, vt, lam):
        overlap = anp.sum((a.T @ u * s) * (vt @ b).T * anp.array([[2 + lam], [1]]))
        return anp.sum(s**2) - 2 * overlap

    problem = ParametricProblem(m.FixedRankEmbedded(n, n, 2), cost)
    tracemalloc.start()
    result = solver().run(problem, initial_point=(a, [2, 1], b.T))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.point.s == pytest.approx([3, 1]) and peak < 8 * n * n / 10


@pytest.mark.parametrize(
    ("manifold", "start"),
    [
        (m.Sphere(3), [1, 0, 0]),
        (m.Sphere(3), np.array([0, 1, 0])),
        (m.Sphere(3), np.full(3, 3**-0.5, np.float32)),
        (m.ComplexCircle(3), np.ones(3)),
        (m.UnitaryGroup(2), np.eye(2, dtype=int)),
        (m.HermitianPositiveDefinite(2), np.eye(2)),
        (m.Sphere(1), [1]),
    ],
)
def test_starts_as_people_write_them(manifold, start):
    target = manifold.random_point() if manifold.dim else np.ones(1)
    problem = plain(
        manifold, lambda x: anp.sum(anp.real((x - target) * anp.conj(x - target)))
    )
    result = solver().run(problem, initial_point=start)
    assert result.success and result.point == pytest.approx(target, abs=1e-6)


@pytest.mark.parametrize(
    ("manifold", "start", "message"),
    [
        (m.Sphere(2), [1, 1], "not on the manifold"),
        (m.Sphere(2), [0, 0], "not on the manifold"),
        (m.Sphere(2), [1, 0, 0], r"shape \(3,\)"),
        (m.Sphere(2), [np.nan, 1], "NaN"),
        (m.Sphere(2), [1j, 0], "complex"),
        (m.Sphere(2), "ab", "not an array of numbers"),
        (m.Stiefel(3, 2), np.ones((3, 2)), "not on the manifold"),
        (m.Grassmann(3, 2), 2 * np.eye(3, 2), "not on the manifold"),
        (m.SpecialOrthogonalGroup(2), np.diag([1, -1]), "not on the manifold"),
        (m.Symmetric(2), [[1, 2], [0, 1]], "not on the manifold"),
        (m.SymmetricPositiveDefinite(2), np.diag([1, -1]), "not on the manifold"),
        (m.SymmetricPositiveDefinite(2), [[2, 1], [0, 2]], "not on the manifold"),
        (m.SpecialHermitianPositiveDefinite(2), 2 * np.eye(2), "not on the manifold"),
        (m.SphereSubspaceIntersection(np.eye(3, 2)), [0, 0, 1], "not on the manifold"),
        (m.Positive(1, 2), [[1, -1]], "not on the manifold"),
        (m.PoincareBall(2), [1, 1], "not on the manifold"),
        (m.PSDFixedRank(3, 2), np.zeros((3, 2)), "not on the manifold"),
        (m.FixedRankEmbedded(3, 3, 1), np.eye(3), "sequence of 3 parts"),
        (
            m.FixedRankEmbedded(2, 2, 1),
            ([[1], [1]], [1], [[1, 0]]),
            "not on the manifold",
        ),
        (
            m.FixedRankEmbedded(2, 2, 1),
            ([[1], [0]], [0], [[1, 0]]),
            "not on the manifold",
        ),
        (m.Product([m.Sphere(2), m.Sphere(2)]), [[1, 0], [1]], r"\[1\] has shape"),
    ],
)
def test_bad_starts(manifold, start, message):
    problem = ParametricProblem(manifold, lambda *arguments: 0.0)
    with pytest.raises((TypeError, ValueError), match=f"initial_point.*{message}"):
        solver().run(problem, initial_point=start)


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (lambda x: x[0], r"cost\(x, lam\)"),
        (lambda x, lam: x * lam, "not a scalar"),
        (lambda x, lam: None, "not a number"),
        (lambda x, lam: x[0] + 1j, "complex"),
        (lambda x, lam: x @ np.array([lam, 1.0]), "autograd.numpy"),
        (lambda x, lam: lam * x[0] + x @ np.array([lam, 1.0]), "autograd.numpy"),
        (lambda x, lam: np.asarray(x, dtype=float)[0] * lam, "autograd.numpy"),
        (lambda x, lam: x[0] * float(lam), "autograd.numpy"),
        (lambda x, lam: x[0] * lam + getattr(x, "_value", x)[1], "autograd.numpy"),
    ],
)
def test_bad_costs(cost, message):
    with pytest.raises((TypeError, ValueError), match=f"cost.*{message}"):
        solver().run(ParametricProblem(m.Sphere(2), cost), initial_point=[0, -1])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"interval": (1, 1)}, "interval is empty"),
        ({"interval": (0, np.inf)}, r"interval\[1\] must be finite"),
        ({"interval": 1}, "interval must be two numbers"),
        ({"backend": "tensorflow"}, "backend 'tensorflow' is not supported"),
        ({"backend": "numpy"}, "euclidean_gradient"),
        ({"euclidean_gradient": EIGEN.cost, "riemannian_gradient": EIGEN.cost}, "both"),
        ({"euclidean_hessian": EIGEN.cost}, r"euclidean_hessian\(x, v, lam\)"),
        ({"euclidean_gradient": EIGEN.cost}, r"euclidean_gradient returned shape \(\)"),
    ],
)
def test_bad_problems(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solver().run(ParametricProblem(EIGEN.manifold, EIGEN.cost, **keywords))


@pytest.mark.parametrize(
    "cost",
    [
        lambda x, lam: x[0],
        lambda x, lam: lam,
        lambda x, lam: 1,
        lambda x, lam: lam * x[0],
    ],
)
def test_costs_that_ignore_an_argument(cost):
    result = solver().run(ParametricProblem(m.Sphere(2), cost), initial_point=[-1, 0])
    assert result.success and result.point == pytest.approx([-1, 0])


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize("wrong", [None, *WRITTEN])
def test_check_derivatives_names_the_wrong_one(wrong, scale):
    def scaled(name):
        return lambda *arguments: (
            scale * (1 + 0.001 * (name == wrong)) * WRITTEN[name](*arguments)
        )

    problem = ParametricProblem(
        EIGEN.manifold,
        lambda x, lam: scale * EIGEN.cost(x, lam),
        initial_point=EIGEN.exact(0),
        **{name: scaled(name) for name in WRITTEN},
    )
    report = check_derivatives(problem)
    expected = (wrong.removeprefix("euclidean_"),) if wrong else ()
    assert report.wrong == expected and bool(report) == (not wrong)
    assert str(report).count("WRONG") == len(expected)


def test_check_derivatives_on_other_mistakes():
    unprojected = EIGEN.problem(riemannian_gradient=WRITTEN["euclidean_gradient"])
    assert check_derivatives(unprojected).wrong == ("gradient",)
    vanishing = ParametricProblem(
        m.Sphere(2), lambda x, lam: x[0] * getattr(lam, "_value", lam)
    )
    assert "gradient_derivative" in check_derivatives(vanishing).wrong
    report = check_derivatives(plain(m.Euclidean(2), lambda x: x[0]))
    assert report and report.gradient_derivative is None


@pymanopt.function.autograd(EIGEN.manifold)
def decorated_cost(x, lam):
    return EIGEN.cost(x, lam)


@pytest.mark.parametrize(
    "cost", [EIGEN.cost, decorated_cost], ids=["plain", "decorated"]
)
def test_problem_pickles_after_use(cost):
    problem = ParametricProblem(EIGEN.manifold, cost, initial_point=EIGEN.exact(0))
    first = solver().run(problem)
    assert np.array_equal(
        solver().run(pickle.loads(pickle.dumps(problem))).point, first.point
    )


def test_a_real_point_on_a_complex_manifold_keeps_the_whole_gradient():
    problem = ParametricProblem(
        m.ComplexCircle(2), lambda z, lam: lam * anp.sum(anp.imag(z))
    )
    assert problem.at(2).riemannian_gradient(np.ones(2, int)) == pytest.approx([2j, 2j])
    assert problem.gradient_derivative([1, 1], 2) == pytest.approx([1j, 1j])


@pytest.mark.parametrize("manifold", [m.Sphere(3), m.Grassmann(2, 2)], ids=str)
def test_a_cost_that_is_constant_on_the_manifold(manifold):
    assert solver().run(plain(manifold, lambda x: anp.sum(x * x))).success


def test_a_path_that_starts_with_infinite_speed():
    problem = ParametricProblem(m.Euclidean(1), lambda x, lam: (x - anp.sqrt(lam)) ** 2)
    result = solver().run(problem)
    assert not result.events and result.path(0.25) == pytest.approx([0.5], abs=2e-3)
