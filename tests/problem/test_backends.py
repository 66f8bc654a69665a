"""JAX and PyTorch against autograd. CI must have both; elsewhere they may be absent."""

import importlib
import os

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from pymanopt import manifolds as m

from pymanopt_continuation import ParametricProblem, check_derivatives
from pymanopt_continuation.geometry.arrays import flatten
from tests.cases import Eigenvector, solver

EIGEN = Eigenvector()
MODULES = {"jax": "jax.numpy", "pytorch": "torch"}


def load(backend):
    required = os.environ.get("REQUIRE_BACKENDS")
    return (importlib.import_module if required else pytest.importorskip)(
        MODULES[backend]
    )


@pytest.fixture(params=MODULES)
def backend(request):
    return request.param, load(request.param)


def quartic(xp, *arguments):
    *arrays, lam = arguments
    if len(arrays) == 3:
        arrays = [arrays[0] * arrays[1] @ arrays[2]]
    total = 0
    for x in arrays[:1]:  # On a product, the second factor goes unused.
        shifted = x.reshape(-1) - xp.sin(lam)
        squares = xp.real(shifted * xp.conj(shifted))
        total = total + xp.sum(squares**2) + xp.sum(squares[:2]) ** (1 + lam)
    return total


@pytest.mark.parametrize(
    "manifold",
    [
        m.Stiefel(3, 2),
        m.ComplexCircle(3),
        m.UnitaryGroup(2),
        m.FixedRankEmbedded(4, 3, 2),
        m.Product([m.SymmetricPositiveDefinite(2), m.Sphere(2)]),
    ],
    ids=str,
)
def test_derivatives_agree_with_autograd(backend, manifold):
    name, xp = backend
    x = manifold.random_point()
    v = manifold.random_tangent_vector(x)

    def derivatives(name, xp):
        problem = ParametricProblem(manifold, lambda *a: quartic(xp, *a), backend=name)
        at = problem.at(0)
        parts = [at.riemannian_gradient(x), at.riemannian_hessian(x, v)]
        return [at.cost(x), *flatten([*parts, problem.gradient_derivative(x, 0)])]

    assert derivatives(name, xp) == pytest.approx(
        derivatives("autograd", anp), abs=1e-7
    )


def test_decorated_costs_parametric_and_plain(backend):
    name, xp = backend
    a, b = xp.asarray(EIGEN.a), xp.asarray(EIGEN.b)
    decorate = getattr(pymanopt.function, name)(EIGEN.manifold)
    cost = decorate(lambda x, lam: x @ (a + lam * b) @ x)
    gradient = decorate(lambda x, lam: 2 * (a + lam * b) @ x)
    for problem in (
        ParametricProblem(EIGEN.manifold, cost),
        ParametricProblem(EIGEN.manifold, cost, euclidean_gradient=gradient),
        pymanopt.Problem(EIGEN.manifold, decorate(lambda x: x @ (a + b) @ x)),
    ):
        result = solver().run(problem, initial_point=EIGEN.exact(0))
        assert EIGEN.error(result.point, 1) < 1e-6 and type(result.point) is np.ndarray
        assert check_derivatives(problem)


def test_cost_that_ignores_lam_or_branches_on_it(backend):
    name, _ = backend
    for cost in (lambda x, lam: x[0], lambda x, lam: x[0] if lam < 0.5 else 2 * x[0]):
        result = solver().run(ParametricProblem(m.Sphere(2), cost, backend=name))
        assert result.point == pytest.approx([-1, 0], abs=1e-6)


def test_plain_numpy_in_the_cost(backend):
    name, _ = backend
    problem = ParametricProblem(
        m.Sphere(2), lambda x, lam: lam * np.asarray(x)[0], backend=name
    )
    with pytest.raises(
        TypeError, match=f"cost cannot be differentiated.*{MODULES[name]}"
    ):
        solver().run(problem)


def test_jax_compiles_once():
    load("jax")
    traces = []

    def cost(x, lam):
        traces.append(lam)
        return EIGEN.cost(x, lam)

    problem = ParametricProblem(EIGEN.manifold, cost, backend="jax")
    assert solver(steps=20).run(problem).success
    assert len(traces) == 4  # The cost, the gradient, its two derivatives.
