"""Differences, audits and checks where each part of a point has its own unit."""

import autograd.numpy as anp
import numpy as np
import pytest
from pymanopt import manifolds as m

from pymanopt_continuation import ParametricProblem, check_derivatives
from pymanopt_continuation.geometry import repair
from pymanopt_continuation.geometry.differences import linear_range

# A cost of one entry, with its two derivatives.
SHAPES = {
    "wave": (
        lambda y: anp.sin(y + 0.7),
        lambda y: np.cos(y + 0.7),
        lambda y: -np.sin(y + 0.7),
    ),
    "sine": (anp.sin, np.cos, lambda y: -np.sin(y)),
    "exp": (lambda y: anp.exp(y) - y, lambda y: np.exp(y) - 1, np.exp),
    "well": (lambda y: y**4 / 4 - y**2, lambda y: y**3 - 2 * y, lambda y: 3 * y**2 - 2),
    "square": (lambda y: (y - 1) ** 2, lambda y: 2 * (y - 1), lambda y: 2 + 0 * y),
    "quartic": (lambda y: y**4 / 4 + 1, lambda y: y**3, lambda y: 3 * y**2),
}


class Chain:
    """Σ shape(yᵢ) + c Σ yᵢyᵢ₊₁ + λ Σ yᵢ², with y = (x − origin) / units."""

    def __init__(self, shape, units, origin=0.0, coupling=0.3):
        self.f, self.df, self.ddf = SHAPES[shape]
        self.units, self.origin, self.c = np.array(units), np.array(origin), coupling
        self.calls = 0

    def point(self, y):
        return self.origin + self.units * y

    def neighbours(self, y):
        return self.c * (np.append(y[1:], 0) + np.append(0, y[:-1]))

    def cost(self, x, lam):
        y = (x - self.origin) / self.units
        return anp.sum(self.f(y) + lam * y**2) + self.c * anp.sum(y[1:] * y[:-1])

    def gradient(self, x, lam):
        self.calls += 1
        y = (x - self.origin) / self.units
        return (self.df(y) + 2 * lam * y + self.neighbours(y)) / self.units

    def hessian(self, x, v, lam):
        y, w = (x - self.origin) / self.units, v / self.units
        return ((self.ddf(y) + 2 * lam) * w + self.neighbours(w)) / self.units

    def problem(self, **keywords):
        keywords = {"backend": "numpy", "euclidean_gradient": self.gradient, **keywords}
        return ParametricProblem(m.Euclidean(len(self.units)), self.cost, **keywords)

    def error(self, at, x, v):
        """The worst row's error, against the sizes of that row's terms."""
        w = abs(v / self.units)
        terms = w + self.neighbours(w) + np.finfo(float).tiny
        error = at.riemannian_hessian(x, v) - self.hessian(x, v, at.parameter)
        return np.max(abs(error) * self.units / terms)


SPREAD = 10 ** np.random.default_rng(0).uniform(-9, 9, 12)
LAYOUTS = {
    "metres": ([1e-9, 1.0], 0.0),
    "large": ([1.0, 1e9, 1.0], 0.0),
    "spread": (SPREAD, 0.0),
    "far": ([1.0, 1.0, 1.0], [1e6, 0, 0]),
    "all far": ([1.0, 1.0], 1e6),
    "far and spread": (SPREAD, 1e5 * SPREAD),
}


def start(kind, n):
    y = np.random.default_rng(1).uniform(0.3, 1.3, n)
    return y * {"general": 1, "zero": 0, "some zero": np.arange(n) % 2}[kind]


@pytest.mark.parametrize("coupling", [0.0, 0.3])
@pytest.mark.parametrize("kind", ["general", "zero", "some zero"])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("shape", SHAPES)
def test_differenced_products(shape, layout, kind, coupling):
    chain = Chain(shape, *LAYOUTS[layout], coupling)
    n, at = len(chain.units), chain.problem().at(0)
    x, signs = chain.point(start(kind, n)), (-1.0) ** np.arange(n)
    for v in (*np.eye(n), signs, signs * chain.units):
        assert chain.error(at, x, v) < 1e-4
    # Entries that are slight in every sense are accurate only beside the others.
    v = signs / chain.units
    error = (at.riemannian_hessian(x, v) - chain.hessian(x, v, 0)) * chain.units
    assert abs(error).max() < 1e-4 * abs(v / chain.units).max()


@pytest.mark.parametrize("kind", ["general", "zero"])
def test_many_parts_are_measured_in_groups(kind):
    n = 5000
    chain = Chain("wave", 10 ** np.random.default_rng(0).uniform(-9, 9, n))
    x, at = chain.point(start(kind, n)), chain.problem().at(0)
    for v in (np.ones(n), chain.units):
        assert chain.error(at, x, v) < 1e-5
    assert chain.calls < 1500


@pytest.mark.parametrize("shape", ["wave", "well", "square"])
@pytest.mark.parametrize("n", [2, 50, 100_000])
def test_a_well_scaled_problem_pays_little(shape, n):
    chain = Chain(shape, np.ones(n))
    derivatives, x = chain.problem()._derivatives, np.sin(np.linspace(0, 7, n))
    derivatives.difference_step(x, 0.0)
    chain.calls = 0
    derivatives.hessian(x, 0.0, lambda: None)
    assert chain.calls <= 13
    chain.calls = 0
    derivatives.hessian(1.1 * x, 0.0, lambda: None)(x)
    assert chain.calls == 2


def test_steps_follow_an_entry_that_shrinks():
    problem = ParametricProblem(
        m.Euclidean(2),
        lambda x, lam: np.sum(x * np.log(x)),
        backend="numpy",
        euclidean_gradient=lambda x, lam: np.log(x) + 1,
    )
    at = problem.at(0)
    for size in np.logspace(0, -12, 25):
        x = np.array([size, 1.0])
        assert at.riemannian_hessian(x, np.ones(2)) == pytest.approx(1 / x, rel=1e-4)


@pytest.mark.parametrize("units", [[1e-9, 1.0], [1e9, 1e-9], [1e9, 1e9]])
@pytest.mark.parametrize("y", [0.0, 0.6])
def test_a_sphere_with_euclidean_factors(units, y):
    space, units = m.Product([m.Sphere(3), m.Euclidean(2)]), np.array(units)

    def cost(s, x, lam):
        return s[:2] @ anp.sin(x / units + lam) + s[2] ** 3 + anp.sum((x / units) ** 2)

    exact = ParametricProblem(space, cost)
    at = exact.at(0.4)
    differenced = ParametricProblem(
        space,
        cost,
        backend="numpy",
        euclidean_gradient=lambda s, x, lam: at.euclidean_gradient([s, x]),
    ).at(0.4)
    point, turn = [np.array([2, 1, 2]) / 3, y * units], np.array([1.0, 0, -1])
    for a, b in [(turn, 0 * units), (0 * turn, np.ones(2)), (turn, units)]:
        v = at.manifold.projection(point, [a, b])
        size = np.linalg.norm([*a, *(b / units)])
        error = differenced.riemannian_hessian(point, v) - at.riemannian_hessian(
            point, v
        )
        assert np.linalg.norm([*error[0], *(error[1] * units)]) < 1e-6 * size
        euclidean = [p.euclidean_hessian(point, v)[1] for p in (differenced, at)]
        assert np.linalg.norm(np.subtract(*euclidean) * units) < 1e-6 * size
    assert check_derivatives(exact, point)


@pytest.mark.parametrize("kind", ["general", "zero"])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("shape", SHAPES)
def test_audits_trust_a_right_backend(shape, layout, kind):
    chain = Chain(shape, *LAYOUTS[layout])
    problem = ParametricProblem(
        m.Euclidean(len(chain.units)),
        lambda x, lam: chain.cost(x + lam * chain.units, 0),
    )
    x = chain.point(start(kind, len(chain.units)))
    problem.at(0).riemannian_gradient(x)
    problem.gradient_derivative(x, 0)
    assert problem._derivatives.ambient_hessian(x, 0.0) is not None


@pytest.mark.parametrize("x", [[0, 0], [0, 1], [1e-9, 1], [1, 1], [3e-9, 1e9]])
@pytest.mark.parametrize("height", [1.0, 1e-9])
def test_a_fine_ripple_beside_a_parabola(x, height):
    problem = ParametricProblem(
        m.Euclidean(2), lambda x, lam: height * anp.sin(x[0] / 1e-9 - lam) + x[1] ** 2
    )
    x = np.array(x, float)
    problem.gradient_derivative(x, 0)
    assert problem._derivatives.ambient_hessian(x, 0.0) is not None
    assert check_derivatives(problem, x)


@pytest.mark.parametrize("kind", ["general", "zero"])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("shape", SHAPES)
def test_check_derivatives_finds_one_wrong_entry(shape, layout, kind):
    chain = Chain(shape, *LAYOUTS[layout])
    n = len(chain.units)
    right = {
        "euclidean_gradient": chain.gradient,
        "euclidean_hessian": chain.hessian,
        "euclidean_gradient_derivative": lambda x, lam: (
            2 * (x - chain.origin) / chain.units**2
        ),
    }
    x = chain.point(start(kind, n))
    assert check_derivatives(chain.problem(initial_point=x, **right))
    for entry in (chain.units.argmin(), chain.units.argmax()):
        factor = np.where(np.arange(n) == entry, 1.05, 1)
        for name, function in right.items():
            wrong = {name: lambda *a, f=function, factor=factor: factor * f(*a)}
            report = check_derivatives(chain.problem(initial_point=x, **right | wrong))
            assert report.wrong == (name.removeprefix("euclidean_"),)


@pytest.mark.parametrize("units", [[1, 1, 1, 1], [1e-9, 1, 1e4, 1e9]])
@pytest.mark.parametrize("y", [[0, 0, 0, 0], [1, 1, 1, 1], [1, 0, 1e-17, 0.5]])
def test_a_cost_that_is_linear_in_each_entry(units, y):
    def cost(x, lam):
        a, b, c, d = x / np.array(units)
        return lam * a * b * c * d + a

    x = np.multiply(y, units, dtype=float)
    problem = ParametricProblem(m.Euclidean(4), cost, initial_point=x)
    assert check_derivatives(problem) and check_derivatives(problem, x)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_linear_range_along_a_direction(unit):
    units = np.array([unit, 1.0])
    length, step = linear_range(
        repair(m.Euclidean(2)),
        lambda x: np.sum(np.exp(x / units)),
        lambda x: np.exp(x / units),
        0.5 * units,
        direction=10 * units,
        size=0.05,
    )
    assert 0.01 < length < 1 and 1e-8 < step < 1e-5
