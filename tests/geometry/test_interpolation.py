"""Interpolation against SciPy's polynomials, and against known curves."""

import numpy as np
import pytest
from pymanopt import manifolds as m
from scipy.interpolate import KroghInterpolator

from pymanopt_continuation.geometry import repair
from pymanopt_continuation.geometry.arrays import flatten
from pymanopt_continuation.geometry.interpolation import BLOCK, Node, interpolate
from tests.geometry.test_conformance import MANIFOLDS


class Opaque(m.Euclidean):
    """A vector space that is not known to be one."""

    def retraction(self, point, vector):
        return point + vector


@pytest.mark.parametrize("unit", [1.0, 1e-100, 1e100])
@pytest.mark.parametrize("conditions", [[2], [1, 1], [2, 2], [1, 2, 1, 2], [2, 1, 1]])
@pytest.mark.parametrize("kind", [m.Euclidean, Opaque])
def test_vector_space_gives_the_polynomial(kind, conditions, unit):
    rng = np.random.default_rng(0)
    nodes, knots, values = [], [], []
    for time, count in zip([0.0, -0.4, 0.9, -1.3], conditions, strict=False):
        data = rng.standard_normal((count, 3))
        nodes.append(Node(time * unit, data[0], *(data[1:] / unit)))
        knots += [time] * count
        values += list(data)
    expected = KroghInterpolator(knots, values)(0.3)
    found = interpolate(repair(kind(3)), nodes, 0.3 * unit)
    assert found == pytest.approx(expected, abs=1e-8 if kind is Opaque else 1e-14)


@pytest.mark.parametrize("manifold", MANIFOLDS, ids=lambda manifold: str(manifold)[:60])
def test_cubic_has_order_four(manifold):
    geometry, rng = repair(manifold), np.random.default_rng(0)
    start = geometry.example_point
    u, v = (geometry.seeded_tangent(start, rng) for _ in range(2))

    def curve(t):
        return geometry.retraction(
            start, float(np.sin(t)) * u + float(np.cos(t) - 1) * v
        )

    def node(t):
        ahead, behind = (geometry.chord(curve(t), curve(t + s)) for s in (1e-5, -1e-5))
        return Node(t, curve(t), (ahead - behind) / 2e-5)

    def error(h):
        found = interpolate(geometry, [node(h), node(-h)], h / 3)
        return geometry.chord_length(curve(h / 3), found)

    assert error(0.06) / error(0.03) == pytest.approx(16, rel=0.1)


@pytest.mark.parametrize("size", [2, BLOCK + 2])
def test_a_wild_node_is_left_out(size):
    def point(t):
        return np.append(np.zeros(size - 1), np.exp(t))

    nodes = [Node(t, point(t), point(t)) for t in (0.0, -0.1, -0.2)]
    nodes.append(Node(-0.3, point(5.0)))
    found = interpolate(repair(m.Euclidean(size)), nodes, 0.1, least=2)
    assert np.abs(found - point(0.1)).max() < 1e-4


def test_degenerate_data():
    geometry, x = repair(m.Product([m.Euclidean(2), m.Euclidean(1)])), np.arange(3.0)
    first, second = (Node(t, [x[:2] + t, x[2:]]) for t in (0.0, 1.0))
    repeated = Node(1.0, first.point)
    found = interpolate(geometry, [first, second, repeated], 0.5)
    assert flatten(found) == pytest.approx([0.5, 1.5, 2])
    lost = Node(1.0, [np.full(2, np.nan), x[2:]])
    assert interpolate(geometry, [first, lost], 0.5) is first.point
    assert interpolate(geometry, [first], 0.5) is first.point
