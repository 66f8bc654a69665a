"""Frames are orthonormal bases, judged by the manifold's own methods."""

import numpy as np
import pytest
from pymanopt import manifolds as m

from pymanopt_continuation.geometry import repair
from pymanopt_continuation.geometry.arrays import flatten, leaves, unflatten
from tests.geometry.test_conformance import MANIFOLDS, Retracting


class Stretched(m.Euclidean):
    """A badly scaled metric, and an inherited gradient that does not suit it."""

    weights = np.array([1e-14, 1.0, 1e14])

    def inner_product(self, point, a, b):
        return a @ (self.weights * b)

    def norm(self, point, vector):
        return np.sqrt(self.inner_product(point, vector, vector))


class Canonical(m.Stiefel):
    def inner_product(self, point, a, b):
        return np.vdot(a, b - point @ (point.T @ b) / 2)

    def norm(self, point, vector):
        return np.sqrt(self.inner_product(point, vector, vector))


class Unconverted(Retracting):
    """A metric of its own, and no Riemannian gradient."""

    def inner_product(self, point, a, b):
        return a @ b + 50 * a.sum() * b.sum()

    def norm(self, point, vector):
        return np.sqrt(self.inner_product(point, vector, vector))


class WeightedProduct(m.Product):
    def inner_product(self, point, a, b):
        return a[0] @ b[0] + 7 * a[1] @ b[1]


class Centred(m.Euclidean):
    def __init__(self, n):
        super().__init__(n)
        self._dimension = n - 1

    def projection(self, point, vector):
        return vector - vector.mean()


OTHERS = [
    Stretched(3),
    Canonical(4, 2),
    Unconverted(),
    Centred(4),
    WeightedProduct([m.Sphere(3), m.Euclidean(2)]),
    m.Product([Canonical(3, 2), m.ComplexEuclidean(2), Unconverted()]),
    m.Product([m.Sphere(1), m.Euclidean(2), m.Grassmann(2, 2)]),
    m.Stiefel(3, 3),
    m.Oblique(1, 3),
    m.SpecialOrthogonalGroup(1),
]


@pytest.fixture(params=MANIFOLDS + OTHERS, ids=lambda manifold: str(manifold)[:60])
def geometry(request):
    return repair(request.param)


def gram(geometry, point, frame):
    basis = [frame.vector(unit) for unit in np.eye(frame.size)]
    products = [geometry.inner_product(point, a, b) for a in basis for b in basis]
    return np.reshape(products, (frame.size, frame.size))


def test_frame_is_an_orthonormal_basis(geometry):
    point = geometry.random_point()
    frame = geometry.frame(point)
    assert type(frame.size) is int and frame.size == geometry.dim
    assert gram(geometry, point, frame) == pytest.approx(np.eye(frame.size), abs=1e-11)


def test_round_trip(geometry):
    point = geometry.random_point()
    frame = geometry.frame(point)
    coordinates = np.random.default_rng(0).standard_normal(frame.size)
    vector, zero = frame.vector(coordinates), geometry.example_tangent
    assert type(vector) is type(zero)
    for leaf, like in zip(leaves(vector), leaves(zero), strict=True):
        assert (leaf.shape, leaf.dtype) == (like.shape, like.dtype)
    tangent = geometry.to_tangent_space(point, vector)
    assert flatten(tangent) == pytest.approx(flatten(vector))
    back = frame.coordinates(vector)
    assert back.dtype == float and back.shape == (frame.size,)
    assert back == pytest.approx(coordinates, abs=1e-11)
    assert np.array_equal(geometry.frame(point).coordinates(vector), back)


def test_a_drifted_vector_is_projected(geometry):
    point, zero = geometry.random_point(), geometry.example_tangent
    noise = np.random.default_rng(0).standard_normal(flatten(zero).size)
    drifted, frame = unflatten(zero, noise), geometry.frame(point)
    expected = flatten(geometry.to_tangent_space(point, drifted))
    found = flatten(frame.vector(frame.coordinates(drifted)))
    assert found == pytest.approx(expected, abs=1e-11)


def test_coordinates_come_in_the_order_of_the_parts(geometry):
    point = geometry.random_point()
    frame = geometry.frame(point)
    assert np.array_equal(frame.part_dimensions, geometry.part_dimensions)
    coordinates = np.random.default_rng(0).standard_normal(frame.size)
    pieces = np.split(coordinates, np.cumsum(frame.part_dimensions)[:-1])
    norms = geometry.part_norms(point, frame.vector(coordinates))
    assert norms == pytest.approx([np.linalg.norm(piece) for piece in pieces])


@pytest.mark.parametrize(
    ("manifold", "size"), [(m.Grassmann(5, 5), 0), (Centred(1), 0), (Centred(4), 3)]
)
def test_size_ignores_a_wrong_dimension(manifold, size):
    manifold._dimension = 1
    point = manifold.random_point()
    frame = repair(manifold).frame(point)
    assert frame.size == size and list(frame.part_dimensions) == [size]
    assert frame.coordinates(point).shape == (size,)
    assert np.array_equal(frame.vector(np.zeros(size)), np.zeros_like(point))


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_points_on_the_axes(sign):
    for manifold, point in [
        (m.Sphere(3), np.eye(3)[0]),
        (m.Sphere(3), np.eye(3)[2]),
        (m.Oblique(3, 3), np.eye(3)),
        (m.Stiefel(3, 2), np.eye(3, 2)),
    ]:
        geometry = repair(manifold)
        frame = geometry.frame(sign * point)
        assert gram(geometry, point, frame) == pytest.approx(np.eye(frame.size))
        assert frame.coordinates(point) == pytest.approx(0)


@pytest.mark.parametrize(
    "manifold",
    [
        m.Euclidean(10_000),
        m.ComplexEuclidean(100, 100),
        m.Oblique(3, 10_000),
        m.ComplexCircle(10_000),
        m.SpecialOrthogonalGroup(3, k=5000),
        m.UnitaryGroup(2, k=5000),
        m.Positive(100, 100),
        m.PoincareBall(2, k=5000),
        m.Symmetric(150),
        m.SkewSymmetric(150),
        m.Stiefel(3, 2, k=2000),
        m.Grassmann(3, 1, k=2000),
        m.SymmetricPositiveDefinite(2, k=2000),
        m.Product([m.Sphere(3)] * 50 + [m.Euclidean(10_000)]),
    ],
    ids=lambda manifold: str(manifold)[:60],
)
def test_local_frames_touch_few_entries(manifold):
    geometry = repair(manifold)
    assert geometry.has_local_frames
    frame = geometry.frame(manifold.random_point())
    for index in (0, frame.size // 2, frame.size - 1):
        unit = np.eye(1, frame.size, index)[0]
        assert 1 <= np.count_nonzero(flatten(frame.vector(unit))) <= 6


def test_other_frames_are_not_local():
    patched = m.Euclidean(3)
    patched.projection = lambda point, vector: vector - vector.mean()
    assert repair(patched).frame(np.zeros(3)).size == 2
    for manifold in [
        patched,
        m.Sphere(50),
        m.Oblique(50, 3),
        m.Stiefel(20, 2),
        m.Product([m.Sphere(50), m.Euclidean(2)]),
        Stretched(3),
        Canonical(3, 2, k=4),
        WeightedProduct([m.Sphere(3), m.Euclidean(2)]),
    ]:
        assert not repair(manifold).has_local_frames


def test_a_metric_with_a_gradient_takes_linear_work():
    weights, calls = np.geomspace(1, 1e6, 200), []

    class Counted(m.Euclidean):
        def inner_product(self, point, a, b):
            calls.append(None)
            return a @ (weights * b)

        def euclidean_to_riemannian_gradient(self, point, gradient):
            calls.append(None)
            return gradient / weights

    frame = repair(Counted(200)).frame(np.zeros(200))
    assert len(calls) < 220
    basis = np.array([frame.vector(unit) for unit in np.eye(200)])
    assert np.allclose((basis * weights) @ basis.T, np.eye(200), atol=1e-12)
