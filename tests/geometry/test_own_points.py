"""A manifold of the user's own: points that are no arrays, and the origin."""

from types import SimpleNamespace

import numpy as np
import pymanopt
import pytest
from pymanopt.manifolds import Product, Sphere
from pymanopt.manifolds.manifold import Manifold

import pymanopt_continuation as pc

QUIET = {"verbosity": 0}
MESSAGE = "points of .* hold objects of type .* needs arrays"


class Convertible(SimpleNamespace):
    def __array__(self, dtype=None, copy=None):
        return self.x


BOXES = {
    "instance": (lambda x: SimpleNamespace(x=x), lambda point: point.x),
    "convertible": (lambda x: Convertible(x=x), lambda point: point.x),
    "dict": (lambda x: {"x": x}, lambda point: point["x"]),
    "array of objects": (lambda x: np.array([{"x": x}]), lambda point: point[0]["x"]),
}


class Plane(Manifold):
    def __init__(self, box, unbox):
        super().__init__("plane", 2)
        self.box, self.unbox = box, unbox

    def inner_product(self, point, a, b):
        return a @ b

    def norm(self, point, vector):
        return np.linalg.norm(vector)

    def projection(self, point, vector):
        return vector

    def retraction(self, point, vector):
        return self.box(self.unbox(point) + vector)

    def random_point(self):
        return self.box(np.random.normal(size=2))

    def random_tangent_vector(self, point):
        return np.random.normal(size=2)

    def zero_vector(self, point):
        return np.zeros(2)


def plain(plane):
    decorate = pymanopt.function.numpy(plane)
    cost = decorate(lambda point: np.sum((plane.unbox(point) - 3) ** 2))
    gradient = decorate(lambda point: 2 * (plane.unbox(point) - 3))
    return pymanopt.Problem(plane, cost, riemannian_gradient=gradient)


def solve(problem, start):
    return pc.ContinuationSolver(**QUIET).run(problem, initial_point=start)


def correct(problem, start):
    return pc.RiemannianNewton(**QUIET).run(problem, initial_point=start)


def solve_composite(problem, start):
    composite = pc.CompositeProblem(problem.manifold, None, terms=[pc.L1()])
    return solve(composite, start)


@pytest.mark.parametrize("use", [solve, correct, solve_composite, pc.check_derivatives])
@pytest.mark.parametrize("has_start", [True, False])
@pytest.mark.parametrize("kind", BOXES)
def test_points_that_are_objects_are_refused(kind, has_start, use):
    plane = Plane(*BOXES[kind])
    with pytest.raises(TypeError, match=MESSAGE):
        use(plain(plane), plane.random_point() if has_start else None)


@pytest.mark.parametrize("has_start", [True, False])
def test_a_factor_whose_points_are_objects_is_refused(has_start):
    manifold = Product([Sphere(3), Plane(*BOXES["instance"])])
    start = manifold.random_point() if has_start else None
    with pytest.raises(TypeError, match=MESSAGE):
        solve(pc.ParametricProblem(manifold, lambda x, y, lam: x[0] + y.x[0]), start)


def test_a_start_that_is_an_object_is_not_blamed_on_the_manifold():
    problem = plain(Plane(np.asarray, np.asarray))
    assert solve(problem, [1.0, 2.0]).success
    with pytest.raises(ValueError, match="initial_point does not have the shape"):
        solve(problem, {"x": np.ones(2)})


@pytest.mark.parametrize("start", [[1.0, 2.0], [0.3, -5.0]])
def test_a_minimum_at_the_origin_is_a_success(start):
    plane = Plane(np.asarray, np.asarray)
    decorate = pymanopt.function.numpy(plane)
    problem = pymanopt.Problem(
        plane, decorate(lambda x: x @ x), riemannian_gradient=decorate(lambda x: 2 * x)
    )
    result = solve(problem, start)
    assert result.success
    assert result.point == pytest.approx([0, 0], abs=1e-10)
