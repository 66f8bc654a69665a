"""JAX and PyTorch against autograd. CI must have both; elsewhere they may be absent."""

import importlib
import math
import os
import subprocess
import sys
from pathlib import Path

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from autograd.extend import defvjp, primitive
from pymanopt import manifolds as m

from pymanopt_continuation import ParametricProblem, check_derivatives
from pymanopt_continuation.geometry.arrays import flatten
from pymanopt_continuation.problem.backends import make_backend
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


X, V = np.array([0.0, 0.7]), np.array([1.0, 2.0])


@pytest.mark.parametrize("name", ["autograd", "jax"])
def test_a_refreshed_backend_sees_the_data_as_it_is(name):
    xp = anp if name == "autograd" else load(name)
    size = 3000  # Large enough that a printed array would be abridged.
    data, settings = np.ones(size), {"factor": 1.0}

    def cost(x, lam):
        return settings["factor"] * lam * xp.sum(data * x**2) / 2

    backend, x = make_backend(name, cost), np.full(size, 2.0)
    for entry, factor in [(1, 3), (1 + 1e-14, 3), (1 + 1e-14, 3 + 1e-14)]:
        data[size // 2], settings["factor"] = entry, float(factor)
        backend, truth = backend.refreshed(), factor * data * x
        assert backend.value([x], 1.0) == pytest.approx(truth @ x / 2)
        for result in (
            backend.gradient([x], 1.0),
            backend.hessian([x], 1.0)([x]),
            backend.gradient_derivative([x], 1.0),
        ):
            np.testing.assert_allclose(result[0], truth, rtol=1e-15)


def test_jax_compiles_again_only_for_new_data(monkeypatch):
    load("jax")
    from jax.stages import Lowered

    data, compiled, compile = np.ones(2), [], Lowered.compile
    monkeypatch.setattr(Lowered, "compile", lambda s: compiled.append(1) or compile(s))
    backend = make_backend("jax", lambda x, lam: x @ data)
    for entry, count in [(1, 1), (1, 1), (2, 2), (2, 2)]:
        data[0] = entry
        assert backend.refreshed().gradient([X], 0.0)[0] == pytest.approx(data)
        assert len(compiled) == count


@pytest.mark.parametrize("how", ["slice", "shape", "format", "own check"])
def test_a_cost_that_jit_refuses_runs_uncompiled(how):
    jnp = load("jax")
    manifold, pull = m.Sphere(3), np.array([3.0, -2.0, 0.5])

    @pymanopt.function.jax(manifold)
    def cost(x):
        count = jnp.sum(x > -5)
        if how == "slice":
            return x[:count] @ pull
        if how == "shape":
            return (x * jnp.ones(count)) @ pull
        if how == "format":
            return float(f"{count:d}") / 3 * x @ pull
        if "Tracer" in type(count).__name__:
            raise RuntimeError("count must be concrete")
        return x @ pull

    problem = pymanopt.Problem(manifold, cost)
    result = solver().run(problem, initial_point=np.ones(3) / np.sqrt(3))
    assert result.success
    assert result.cost == pytest.approx(-np.linalg.norm(pull))


def test_an_error_in_a_jax_cost_surfaces():
    load("jax")
    backend = make_backend("jax", lambda x, lam: {}["weight"] * x.sum())
    for method in (backend.value, backend.gradient, backend.gradient_derivative):
        with pytest.raises(KeyError, match="weight"):
            method([np.ones(3)], 0.0)


def test_jax_does_not_reuse_a_callback():
    load("jax")
    import jax

    def cost(x, lam):
        return jax.pure_callback(lambda x, a=factor: a * x, x[1], x[1])

    backend = make_backend("jax", cost)
    for factor in (1.0, 2.0):
        assert backend.refreshed().value([X], 0.0) == pytest.approx(0.7 * factor)


def autograd_cosine(has_rule):
    cosine, sine = primitive(np.cos), primitive(np.sin)
    if has_rule:  # But it is written in a way that autograd cannot follow.
        sine = np.vectorize(math.sin)
    defvjp(cosine, lambda _, x: lambda g: -g * sine(x))
    return cosine


def torch_cosine(is_marked):
    torch = load("pytorch")

    def backward(ctx, g):
        sine = torch.sin(ctx.saved_tensors[0])
        return -g * sine if is_marked else torch.tensor(-g.numpy() * sine.numpy())

    def forward(ctx, x):
        ctx.save_for_backward(x)
        return torch.cos(x)

    if is_marked:
        backward = torch.autograd.function.once_differentiable(backward)
    methods = {"forward": staticmethod(forward), "backward": staticmethod(backward)}
    return type("Cosine", (torch.autograd.Function,), methods).apply


def jax_cosine(has_rule):
    jnp = load("jax")
    import jax

    cosine, sine = jax.custom_vjp(jnp.cos), jax.custom_vjp(jnp.sin)
    sine.defvjp(lambda x: (sine(x), x), lambda x, g: (g * cosine(x),))
    rule = sine if has_rule else lambda x: jax.pure_callback(np.sin, x, x)
    cosine.defvjp(lambda x: (cosine(x), x), lambda x, g: (-g * rule(x),))
    return cosine


@pytest.mark.parametrize(
    ("name", "build", "variant"),
    [
        ("autograd", autograd_cosine, False),
        ("autograd", autograd_cosine, True),
        ("pytorch", torch_cosine, False),
        ("pytorch", torch_cosine, True),
        ("jax", jax_cosine, False),
    ],
)
def test_a_missing_second_derivative_is_reported(name, build, variant):
    cosine = build(variant)
    backend = make_backend(name, lambda x, lam: (cosine(lam * x) + x**2).sum())
    assert backend.gradient([X], 1.0)[0] == pytest.approx(2 * X - np.sin(X))
    with pytest.raises(NotImplementedError, match="twice"):
        backend.hessian([0 * X], 1.0)([V])
    with pytest.raises(NotImplementedError, match="twice"):
        backend.gradient_derivative([X], 1.0)


def test_a_torch_operation_without_double_backward_is_reported():
    torch = load("pytorch")
    backend = make_backend("pytorch", lambda x, lam: torch.pdist(x).sum())
    with pytest.raises(NotImplementedError, match="twice"):
        backend.hessian([np.eye(2)], 1.0)([np.eye(2)])


def test_a_custom_vjp_is_differentiated_twice_in_reverse():
    cosine = jax_cosine(True)
    backend = make_backend("jax", lambda x, lam: cosine(x).sum())
    assert backend.hessian([X], 1.0)([V])[0] == pytest.approx(-np.cos(X) * V)


@pytest.mark.parametrize("name", ["autograd", *MODULES])
def test_an_error_of_the_cost_is_not_taken_for_a_missing_derivative(name):
    if name in MODULES:
        load(name)
    backend = make_backend(name, lambda x, lam: int("mine"))
    with pytest.raises(ValueError, match="mine"):
        backend.hessian([X], 1.0)([V])
    with pytest.raises(ValueError, match="mine"):
        backend.gradient_derivative([X], 1.0)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fork_while_another_thread_differentiates():
    script = """
import os, signal, sys, threading
import numpy as np
from pymanopt_continuation.problem.backends import make_backend
inside, forked, x = threading.Event(), threading.Event(), np.array([2.0])
def waiting(x, lam):
    inside.set(), forked.wait()
    return x[0]
threading.Timer(0, make_backend("autograd", waiting).hessian, ([x], 0)).start()
inside.wait()
if not os.fork():
    signal.alarm(30)
    backend = make_backend("autograd", lambda x, lam: lam * x[0] ** 3)
    print(backend.hessian([x], 1.0)([x]), backend.gradient_derivative([x], 1.0))
    sys.exit()
forked.set()
os.wait()
"""
    output = subprocess.check_output(
        [sys.executable, "-c", script], cwd=Path(__file__).parents[2], timeout=120
    )
    assert output.strip() == b"[array([24.])] [array([12.])]"
