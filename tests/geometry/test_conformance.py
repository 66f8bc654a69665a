"""One set of checks for every manifold, written against differences only."""

import pickle

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from pymanopt import manifolds as m
from pymanopt.manifolds.manifold import Manifold, RiemannianSubmanifold
from pymanopt.optimizers import TrustRegions

from pymanopt_continuation import ParametricProblem, check_derivatives
from pymanopt_continuation.geometry.arrays import flatten, leaves, rebuild
from tests.cases import Spy, order, solver


class Bare(Manifold):
    """A sphere with the abstract methods and nothing else."""

    def __init__(self):
        super().__init__("bare sphere", 3)

    def inner_product(self, point, a, b):
        return a @ b

    def norm(self, point, vector):
        return np.linalg.norm(vector)

    def projection(self, point, vector):
        return vector - (point @ vector) * point

    def random_point(self):
        point = np.random.normal(size=4)
        return point / np.linalg.norm(point)

    def random_tangent_vector(self, point):
        return self.projection(point, np.random.normal(size=4))

    def zero_vector(self, point):
        return np.zeros(4)


class Retracting(Bare, RiemannianSubmanifold):
    def retraction(self, point, vector):
        return (point + vector) / np.linalg.norm(point + vector)


class Weighted(Retracting):
    """The same sphere, with three times the metric."""

    def inner_product(self, point, a, b):
        return 3 * a @ b

    def norm(self, point, vector):
        return np.sqrt(3) * np.linalg.norm(vector)

    def euclidean_to_riemannian_gradient(self, point, gradient):
        return self.projection(point, gradient) / 3


class Geodesic(m.Sphere):
    retraction = m.Sphere.exp


SPAN = np.random.default_rng(0).standard_normal((6, 3))
MANIFOLDS = [
    m.ComplexCircle(3),
    m.ComplexEuclidean(2, 2),
    m.ComplexGrassmann(4, 2),
    m.ComplexGrassmann(3, 1, k=2),
    m.Elliptope(5, 2),
    m.Euclidean(2, 3),
    m.FixedRankEmbedded(5, 4, 2),
    m.FixedRankEmbedded(3, 4, 2),
    m.Grassmann(5, 2),
    m.Grassmann(4, 2, k=2),
    m.HermitianPositiveDefinite(3),
    m.HermitianPositiveDefinite(2, k=2),
    m.Oblique(3, 2),
    m.PoincareBall(3),
    m.PoincareBall(2, k=2),
    m.Positive(2, 2),
    m.Positive(2, 1, k=2),
    m.PSDFixedRank(4, 2),
    m.PSDFixedRankComplex(4, 2),
    m.SkewSymmetric(3),
    m.SkewSymmetric(3, k=2),
    m.SpecialHermitianPositiveDefinite(3),
    m.SpecialHermitianPositiveDefinite(2, k=2),
    m.SpecialOrthogonalGroup(3),
    m.SpecialOrthogonalGroup(3, k=2, retraction="polar"),
    m.Sphere(4),
    m.Sphere(2, 3),
    m.SphereSubspaceComplementIntersection(SPAN),
    m.SphereSubspaceIntersection(SPAN),
    m.Stiefel(4, 2),
    m.Stiefel(3, 2, k=2, retraction="polar"),
    m.Symmetric(3),
    m.Symmetric(2, k=2),
    m.SymmetricPositiveDefinite(3),
    m.SymmetricPositiveDefinite(2, k=2),
    m.UnitaryGroup(3),
    m.UnitaryGroup(2, k=2),
    m.Product([m.Sphere(3)]),
    m.Product([m.Sphere(3), m.SymmetricPositiveDefinite(2), m.Euclidean(2)]),
    m.Product([m.SpecialOrthogonalGroup(3), m.Euclidean(3)]),
    m.Product([m.UnitaryGroup(2), m.FixedRankEmbedded(4, 3, 2)]),
    Bare(),
    Retracting(),
    Weighted(),
    Geodesic(4),
]
QUOTIENTS = (m.Grassmann, m.ComplexGrassmann, m.Elliptope, m.PSDFixedRank)


def invariants(manifold, arrays):
    """Return a real vector that identifies the point, whatever represents it."""
    parts, arrays = [], list(arrays)
    for factor in getattr(manifold, "manifolds", [manifold]):
        x = arrays.pop(0)
        if isinstance(factor, m.FixedRankEmbedded):
            x = (x * arrays.pop(0)) @ arrays.pop(0)
        elif isinstance(factor, (*QUOTIENTS, m.PSDFixedRankComplex)):
            x = x @ anp.conj(anp.swapaxes(x, -1, -2))
        parts.append(anp.ravel(anp.real(x)))
        if anp.iscomplexobj(x):
            parts.append(anp.ravel(anp.imag(x)))
    return anp.concatenate(parts)


class Case:
    """A weighted distance to a moving target, which starts at a known point."""

    def __init__(self, manifold):
        self.manifold, rng = manifold, np.random.default_rng(1)
        self.start = manifold.random_point()
        if isinstance(manifold, m.PoincareBall):
            self.start = self.start / 2
        self.origin = self.features(self.start)
        self.weights = rng.uniform(1, 3, self.origin.size)
        self.drift = rng.standard_normal((2, self.origin.size))
        self.drift *= 0.1 / np.linalg.norm(self.drift, axis=1, keepdims=True)
        self.problem = ParametricProblem(manifold, self.cost, initial_point=self.start)

    def features(self, point):
        return invariants(self.manifold, leaves(point))

    def cost(self, *arguments):
        *arrays, lam = arguments
        target = self.origin + lam * self.drift[0] + anp.sin(lam) ** 2 * self.drift[1]
        return anp.sum(self.weights * (invariants(self.manifold, arrays) - target) ** 2)

    def distance(self, a, b):
        return np.linalg.norm(self.features(a) - self.features(b))


@pytest.fixture(params=MANIFOLDS, ids=lambda manifold: str(manifold)[:60])
def case(request):
    return Case(request.param)


def test_every_class_is_covered():
    assert set(m.__all__) <= {type(manifold).__name__ for manifold in MANIFOLDS}


def test_derivatives(case):
    """Away from a critical point, where curvature terms matter."""
    lam, h, rng = 0.6, 1e-5, np.random.default_rng(2)
    at = case.problem.at(lam)
    geometry = at.geometry
    x = geometry.retraction(case.start, 0.2 * geometry.seeded_tangent(case.start, rng))
    u, v = (geometry.seeded_tangent(x, rng) for _ in range(2))

    def cost(t, lam=lam):
        return case.cost(*leaves(geometry.retraction(x, t * u)), lam)

    def slope(lam):
        return (cost(h, lam) - cost(-h, lam)) / (2 * h)

    def inner(a, b):
        return geometry.inner_product(x, a, b)

    assert inner(at.riemannian_gradient(x), u) == pytest.approx(slope(lam), abs=1e-7)
    rate = (slope(lam + 1e-3) - slope(lam - 1e-3)) / 2e-3
    derivative = case.problem.gradient_derivative(x, lam)
    assert inner(derivative, u) == pytest.approx(rate, rel=1e-6, abs=1e-6)
    hu, hv = at.riemannian_hessian(x, u), at.riemannian_hessian(x, v)
    assert inner(hu, v) == pytest.approx(inner(u, hv), abs=1e-7)

    # The second derivative along a retraction is the Hessian's value plus the
    # gradient's product with the curve's acceleration.
    def velocity(t):
        point = geometry.retraction(x, t * u)
        ends = [geometry.retraction(x, (t + s) * u) for s in (1e-4, -1e-4)]
        chord = geometry.chord(point, ends[0]) - geometry.chord(point, ends[1])
        return geometry.transport(point, x, chord / 2e-4)

    acceleration = (velocity(1e-3) - velocity(-1e-3)) / 2e-3
    second = (cost(1e-3) - 2 * cost(0.0) + cost(-1e-3)) / 1e-6
    bend = inner(at.riemannian_gradient(x), acceleration)
    assert inner(hu, u) + bend == pytest.approx(second, rel=1e-3, abs=1e-4)
    assert check_derivatives(case.problem)


def test_dimension_is_that_of_the_tangent_space(case):
    geometry, rng = case.problem.at(0).geometry, np.random.default_rng(0)
    vectors = [flatten(geometry.seeded_tangent(case.start, rng)) for _ in range(40)]
    assert np.linalg.matrix_rank(np.array(vectors), tol=1e-9) == geometry.dim


def test_tangential_prediction_has_order_two(case):
    steps, errors = [0.1, 0.05, 0.025], []
    for h in steps:
        spy = Spy()
        problem = ParametricProblem(case.manifold, case.cost, interval=(0, h))
        result = solver(
            predictor="tangential", steps=1, corrector=spy, min_gradient_norm=1e-11
        ).run(problem, initial_point=case.start)
        errors.append(case.distance(spy.predictions[h], result.point))
    assert order(steps, errors) == pytest.approx(2, abs=0.15)


def test_path_is_tracked_to_its_end(case):
    result = solver(min_gradient_norm=1e-9).run(case.problem)
    assert result.success and result.parameter == 1 and not result.events
    assert type(result.point) is type(case.start)

    def direct(lam):
        return TrustRegions(verbosity=0, min_gradient_norm=1e-9).run(
            case.problem.at(lam), initial_point=case.start, mininner=0
        )

    assert case.distance(result.point, direct(1.0).point) < 1e-7
    path = pickle.loads(pickle.dumps(result)).path
    assert case.distance(path(0.37), direct(0.37).point) < 2e-3


def test_plain_problem(case):
    @pymanopt.function.autograd(case.manifold)
    def cost(*arrays):
        return case.cost(*arrays, 0.0)

    start = solver().run(case.problem).point
    for steps in (None, 3):
        result = solver(steps=steps).run(
            pymanopt.Problem(case.manifold, cost), initial_point=start
        )
        assert result.success and case.distance(result.point, case.start) < 1e-5


def test_differences_stand_in_for_missing_derivatives(case):
    exact = case.problem

    def gradient(*arguments):
        point = rebuild(case.start, arguments[:-1])
        return exact.at(arguments[-1]).riemannian_gradient(point)

    rough = ParametricProblem(
        case.manifold, case.cost, backend="numpy", riemannian_gradient=gradient
    )
    x, geometry = case.start, exact.at(0).geometry
    v = geometry.seeded_tangent(x, np.random.default_rng(0))
    for lam in (0.0, 0.7, 1.0):
        products = [p.at(lam).riemannian_hessian(x, v) for p in (exact, rough)]
        rates = [p.gradient_derivative(x, lam) for p in (exact, rough)]
        assert geometry.norm(x, products[0] - products[1]) < 1e-6
        assert geometry.norm(x, rates[0] - rates[1]) < 1e-7
