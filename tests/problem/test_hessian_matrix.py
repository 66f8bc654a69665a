import pickle

import autograd.numpy as anp
import numpy as np
import pytest
from pymanopt import manifolds as m
from scipy import sparse

from pymanopt_continuation import (
    L1,
    CompositeProblem,
    DerivativeReport,
    ParametricProblem,
    check_derivatives,
)
from pymanopt_continuation.geometry.arrays import flatten, unflatten
from pymanopt_continuation.problem.blend import Blend
from pymanopt_continuation.problem.work import Counted, Work
from tests.cases import Eigenvector, solver

EIGEN = Eigenvector()


def gradient(x, lam):
    return 2 * (EIGEN.a + lam * EIGEN.b) @ x


def matrix(x, lam):
    return 2 * (EIGEN.a + lam * EIGEN.b)


def product(x, v, lam):
    return matrix(x, lam) @ v


def eigen(**keywords):
    written = {"backend": "numpy", "euclidean_gradient": gradient}
    keywords = {**written, "initial_point": EIGEN.exact(0), **keywords}
    return ParametricProblem(EIGEN.manifold, EIGEN.cost, **keywords)


FORMATS = [np.array, np.ndarray.tolist, sparse.csr_matrix]
FORMATS += [
    getattr(sparse, f"{f}_array") for f in ["bsr", "coo", "csc", "dia", "dok", "lil"]
]


@pytest.mark.parametrize("form", FORMATS)
def test_any_format_gives_the_path(form):
    problem = eigen(hessian_matrix=lambda x, lam: form(matrix(x, lam)))
    assert check_derivatives(problem)
    assert EIGEN.error(solver().run(problem).point, 1) < 1e-6
    found = problem._derivatives.hessian_matrix(EIGEN.exact(0), 0.5)
    assert type(found) in (np.ndarray, sparse.csr_array)
    assert found @ np.eye(6) == pytest.approx(matrix(None, 0.5))


def test_the_users_matrix_is_copied_and_left_alone():
    mine = sparse.csr_array(([1, 2, 3, 4], [1, 0, 0, 1], [0, 3, 4]), shape=(2, 2))
    problem = ParametricProblem(
        m.Euclidean(2), lambda x, lam: x @ x, hessian_matrix=lambda x, lam: mine
    )
    derivatives, x = problem._derivatives.refreshed(), np.ones(2)
    found, operator = (
        derivatives.hessian_matrix(x, 0),
        derivatives.ambient_hessian(x, 0),
    )
    assert found.dtype == float and found.indices.tolist() == [0, 1, 1]
    assert mine.indices.tolist() == [1, 0, 0, 1] and mine.data.tolist() == [1, 2, 3, 4]
    mine.data[:] = found.data[:] = 0
    assert operator(x).tolist() == [6, 4]
    assert problem.at(0).riemannian_hessian(x, x).tolist() == [0, 0]


def test_the_matrix_is_evaluated_once_for_each_point():
    calls = []
    problem = eigen(hessian_matrix=lambda x, lam: calls.append(lam) or matrix(x, lam))
    derivatives, (x, v) = problem._derivatives.refreshed(), np.eye(6)[:2]
    derivatives.hessian_matrix(x, 0.5)
    for _ in range(3):
        derivatives.hessian(x, 0.5, lambda: None)(v)
        derivatives.ambient_hessian(x, 0.5)(x)
    assert len(calls) == 1
    assert check_derivatives(pickle.loads(pickle.dumps(eigen(hessian_matrix=matrix))))


@pytest.mark.parametrize("with_matrix", [False, True])
def test_the_order_of_entries(with_matrix):
    space = m.Product([m.Stiefel(3, 2), m.ComplexEuclidean(2), m.UnitaryGroup(1)])
    rng = np.random.default_rng(0)
    a = rng.normal(size=(12, 12))
    a += a.T

    def cost(x, z, u, lam):
        pairs = [anp.stack([anp.real(w), anp.imag(w)], -1) for w in (z, u)]
        entries = anp.concatenate([anp.ravel(part) for part in (x, *pairs)])
        return lam * entries @ a @ entries / 2

    keywords = {"hessian_matrix": lambda x, z, u, lam: lam * a} if with_matrix else {}
    problem = ParametricProblem(space, cost, **keywords)
    derivatives, vector = problem._derivatives, rng.normal(size=12)
    point = derivatives.geometry.example_point
    assert derivatives.ambient_hessian(point, 2.0)(vector) == pytest.approx(
        2 * a @ vector
    )
    assert flatten(unflatten(point, vector)) == pytest.approx(vector)
    assert check_derivatives(problem, point)


@pytest.mark.parametrize(
    "keywords",
    [
        {"hessian_matrix": matrix},
        {"euclidean_hessian": product},
        {"backend": "autograd"},
        {"backend": "autograd", "riemannian_hessian": product},
    ],
)
def test_wrappers_pass_on_the_hessian_only_where_it_is_theirs(keywords):
    target, x, work = eigen(**keywords)._derivatives, EIGEN.exact(0), Work()
    counted = Counted(Blend(target, 0.25, x), work)
    assert counted.ambient_hessian(x, 1.0)(x) == pytest.approx(product(x, x, 0.25))
    assert work.hessian_products == 1
    assert (counted.hessian_matrix(x, 1.0) is None) != ("hessian_matrix" in keywords)
    assert counted.ambient_hessian(x, 0.5) is counted.hessian_matrix(x, 0.5) is None


def test_differences_give_no_ambient_hessian():
    assert eigen()._derivatives.ambient_hessian(EIGEN.exact(0), 0.0) is None
    untraceable = ParametricProblem(
        m.Euclidean(2),
        lambda x, lam: np.asarray(x, float) @ x,
        riemannian_gradient=lambda x, lam: 2 * x,
        riemannian_hessian=lambda x, v, lam: 2 * v,
    )
    assert untraceable._derivatives.ambient_hessian(np.ones(2), 0.0) is None


def test_a_composite_problem():
    target = np.array([2.0, 0.5, -3.0])
    problem = CompositeProblem(
        m.Euclidean(3),
        lambda x: np.sum((x - target) ** 2) / 2,
        terms=[L1(weight=1.0)],
        initial_point=np.ones(3),
        backend="numpy",
        riemannian_gradient=lambda x: x - target,
        hessian_matrix=lambda x: sparse.identity(3),
    )
    assert solver().run(problem).point == pytest.approx([1, 0, -2])
    smoothed = problem._family(target).derivatives
    assert smoothed.hessian_matrix(target, 0.5) is None
    assert smoothed.ambient_hessian(target, 0.5) is None


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (np.eye(5), r"shape \(5, 5\).*\(6, 6\)"),
        (np.ones(6), r"shape \(6,\)"),
        (sparse.identity(7), r"shape \(7, 7\)"),
        (1j * sparse.identity(6), "complex"),
        (None, "NoneType"),
        ([[1], [1, 2]], "list"),
        (sparse.linalg.aslinearoperator(np.eye(6)), "euclidean_hessian"),
    ],
)
def test_bad_matrices(returned, message):
    with pytest.raises((TypeError, ValueError), match=f"hessian_matrix.*{message}"):
        solver().run(eigen(hessian_matrix=lambda x, lam: returned))


def test_bad_problems():
    with pytest.raises(TypeError, match="hessian_matrix must be callable"):
        eigen(hessian_matrix=np.eye(6))
    with pytest.raises(TypeError, match=r"hessian_matrix\(x, lam\)"):
        eigen(hessian_matrix=product)
    with pytest.raises(ValueError, match="hessian_matrix needs the Euclidean gradient"):
        eigen(
            hessian_matrix=matrix, euclidean_gradient=None, riemannian_gradient=gradient
        )
    with pytest.raises(ValueError, match=r"hessian_matrix.*does not convert"):
        ParametricProblem(
            m.FixedRankEmbedded(3, 3, 1), lambda *_: 0.0, hessian_matrix=lambda *_: 0
        )


def test_check_derivatives_judges_matrix_and_product_apart():
    def wrong(x, lam):
        return 1.001 * matrix(x, lam)

    def report(**keywords):
        return check_derivatives(eigen(**keywords)).wrong

    assert report(hessian_matrix=wrong) == ("hessian", "hessian_matrix")
    assert report(hessian_matrix=wrong, euclidean_hessian=product) == (
        "hessian_matrix",
    )
    assert report(hessian_matrix=matrix, riemannian_hessian=product) == ("hessian",)
    # No product on the sphere sees this skew part.
    assert report(
        hessian_matrix=lambda x, lam: matrix(x, lam) + np.outer(x, np.arange(6))
    ) == ("hessian_matrix",)
    assert DerivativeReport(0.0, 1.0, None, 1e-5).wrong == ("hessian",)
