import pickle

import autograd.numpy as anp
import numpy as np
import pytest
import scipy.linalg
from pymanopt import manifolds

from pymanopt_continuation import (
    ConvergenceWarning,
    ParametricProblem,
    Status,
)
from tests.cases import (
    FOLD,
    Eigenvector,
    arclength,
    avoided_crossing,
    double_well,
    hoop,
    magnet,
    scalar,
    switching_field,
)


def assert_events(result, kinds, parameters):
    assert result.success
    assert [event.kind for event in result.events] == kinds
    found = [event.parameter for event in result.events]
    assert found == pytest.approx(list(parameters), abs=1e-8)


@pytest.mark.parametrize("degrees", [0.5, 10, 45, 70, 89, 89.9])
@pytest.mark.parametrize("way", [1, -1], ids=["up", "down"])
def test_switching_field_on_both_halves_of_the_loop(degrees, way):
    angle = np.radians(degrees)
    start = way * np.array([np.cos(angle), np.sin(angle)])
    result = arclength().run(magnet(angle, (-1.5 * way, 1.5 * way), start))
    assert_events(result, ["fold"], [way * switching_field(angle)])
    assert result.status is Status.LEFT_INTERVAL and result.parameter == -1.5 * way
    for step in result.path:
        theta = np.arctan2(step.point[1], step.point[0])
        curvature = np.cos(2 * theta) - step.parameter * np.cos(theta - angle)
        assert step.lowest_eigenvalue == pytest.approx(curvature, abs=1e-8)
        assert step.is_minimum == (curvature > 0)


def test_dense_output_round_the_folds():
    path = pickle.loads(pickle.dumps(arclength().run(double_well()))).path
    roots = np.sort(np.roots([1, 0, -1, -0.2]))
    assert np.ravel(path.crossings(0.2)) == pytest.approx(roots, abs=1e-4)
    refined = path.crossings(0.2, refine=double_well())
    assert np.ravel(refined) == pytest.approx(roots, abs=1e-6)
    assert path(0.9)[0] ** 3 - path(0.9)[0] == pytest.approx(0.9, abs=1e-4)
    with pytest.raises(ValueError, match=r"3 times.*crossings"):
        path(0.2)


def test_stops_right_on_the_folds():
    assert_events(
        arclength().run(double_well(), stops=[FOLD, -FOLD]), ["fold"] * 2, [FOLD, -FOLD]
    )


def test_stops_are_hit_on_each_pass():
    parameters = arclength().run(double_well(), stops=[0.0, 0.38, 0.9]).path.parameters
    assert [np.sum(parameters == stop) for stop in (0.0, 0.38, 0.9)] == [3, 3, 1]


@pytest.mark.parametrize("width", [1e-1, 1e-2, 1e-4])
def test_narrow_hysteresis_is_not_stepped_over(width):
    problem = scalar(lambda x, lam: x**4 / 4 - width * x**2 / 2 - lam * x, -1, (-1, 1))
    fold = FOLD * width**1.5
    assert_events(arclength().run(problem), ["fold"] * 2, [fold, -fold])


@pytest.mark.parametrize("stops", [(), [1.0]], ids=["free", "stop on the fork"])
def test_hoop_and_its_side_branch(stops):
    result = arclength().run(hoop(), stops=stops)
    assert_events(result, ["branch"], [1])
    assert result.path[0].is_minimum and not result.path[-1].is_minimum
    for side in (1, -1):
        branch = arclength().switch_branch(hoop(), result.events[0], side=side)
        assert_events(branch, ["branch"], [1])
        assert branch.point == pytest.approx([1 / 3, side * 8**0.5 / 3])
        assert all(step.is_minimum for step in branch.path[1:])


@pytest.mark.parametrize("stops", [(), [1.0]], ids=["free", "stop on the fork"])
def test_pitchfork_met_from_its_side_branch(stops):
    result = arclength().run(
        hoop((3, 0.2)), initial_point=[1 / 3, 8**0.5 / 3], stops=stops
    )
    assert_events(result, ["branch"], [1])
    assert result.status is Status.LEFT_INTERVAL
    assert result.point == pytest.approx([1 / 3, -(8**0.5) / 3])
    trunk = arclength().switch_branch(hoop((3, 0.2)), result.events[0])
    assert trunk.parameter == 0.2 and trunk.point == pytest.approx([1, 0])


def test_transcritical_point_on_a_curved_branch():
    """The branches are x = sin λ and x = sin λ + (λ − 0.3) / 2, with y = x²."""

    def cost(z, lam):
        u = z[0] - anp.sin(lam)
        return (0.3 - lam) * u**2 / 2 + 2 * u**3 / 3 + (z[1] - z[0] ** 2) ** 2

    problem = ParametricProblem(manifolds.Euclidean(2), cost, initial_point=[0, 0])
    result = arclength().run(problem)
    assert_events(result, ["branch"], [0.3])
    ends = [
        arclength().switch_branch(problem, result.events[0], side=s) for s in (1, -1)
    ]
    assert {end.parameter for end in ends} == {0, 1}
    for end in ends:
        expected = np.sin(end.parameter) + (end.parameter - 0.3) / 2
        assert end.point[0] == pytest.approx(expected) and len(end.events) == 1
        middle = (end.parameter + 0.3) / 2
        assert end.path(middle)[0] == pytest.approx(
            np.sin(middle) + (middle - 0.3) / 2, abs=1e-4
        )


def test_every_buckling_load_is_found():
    loads = np.array([1.0, 1.05, 4, 9, 9, 16, 25])
    problem = ParametricProblem(
        manifolds.Euclidean(7),
        lambda x, lam: anp.sum((loads - lam) * x**2 / 2 + x**4 / 4),
        interval=(0, 20),
        initial_point=np.zeros(7),
    )
    result = arclength().run(problem)
    assert_events(result, ["branch"] * 5, [1, 1.05, 4, 9, 16])
    third = arclength().switch_branch(problem, result.events[2])
    assert third.point == pytest.approx(4 * np.eye(7)[2], abs=1e-7)
    with pytest.raises(ValueError, match=r"2 zero eigenvalues.*bifurcation_diagram"):
        arclength().switch_branch(problem, result.events[3])


@pytest.mark.parametrize("side", [1, -1])
def test_a_simple_branch_is_taken_beside_a_symmetry(side):
    """Two phases are free to turn together, and an amplitude buckles alone at 1."""
    problem = ParametricProblem(
        manifolds.Euclidean(3),
        lambda z, t: -anp.cos(z[0] - z[1]) + (1 - t) * z[2] ** 2 / 2 + z[2] ** 4 / 4,
        interval=(0, 2),
        initial_point=[1.0, 1.0, 0.0],
    )
    (fork,) = arclength().run(problem).events
    branch = arclength().switch_branch(problem, fork, side=side)
    assert branch.success and branch.point == pytest.approx([1, 1, side])


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("side", [1, -1])
def test_a_branch_point_whose_hessian_does_not_depend_on_the_parameter(size, side):
    """The branches x = 2 − λ and x = λ cross at λ = 1."""
    problem = ParametricProblem(
        manifolds.Euclidean(size),
        lambda x, t: x[0] ** 3 / 3 - x[0] ** 2 - t * (t - 2) * x[0] + x[1:] @ x[1:],
        interval=(0, 2),
        initial_point=2 * np.eye(size)[0],
    )
    (event,) = arclength().run(problem).events
    other = arclength().switch_branch(problem, event, side=side)
    assert other.success and other.point[0] == pytest.approx(other.parameter, abs=1e-8)


@pytest.mark.parametrize("drift", [0, -0.5, 2, 20])
def test_a_branch_that_crosses_at_a_shallow_angle(drift):
    def cost(z, lam):
        x = z - drift * lam
        return (1 - lam) * x**2 / 2 + x**3 / 3

    problem = scalar(cost, -drift, (-1, 3))
    (fork,) = arclength().run(problem).events
    ends = [arclength().switch_branch(problem, fork, side=side) for side in (1, -1)]
    found = sorted(
        (end.parameter, end.point[0] - drift * end.parameter) for end in ends
    )
    assert np.array(found) == pytest.approx(np.array([[-1, -2], [3, 2]]))


@pytest.mark.parametrize("size", [2, 3, 8])
@pytest.mark.parametrize("seed", range(3))
def test_a_magnet_is_heated_straight_through_its_curie_point(size, seed):
    start = np.random.default_rng(seed).standard_normal(size)
    start /= np.linalg.norm(start)
    problem = ParametricProblem(
        manifolds.Euclidean(size),
        lambda x, lam: (x @ x) ** 2 / 4 - lam * (x @ x) / 2,
        interval=(1, -1),
    )
    result = arclength().run(problem, initial_point=start)
    assert_events(result, ["branch"], [0])
    assert result.point == pytest.approx(-start, abs=1e-6) and result.iterations < 50


def test_switch_branch_refuses_the_event_of_another_problem():
    (fork,) = arclength().run(hoop()).events
    other = ParametricProblem(manifolds.Sphere(2), lambda x, t: -x[0], interval=(0, 3))
    with pytest.raises(ValueError, match="no zero eigenvalues"):
        arclength().switch_branch(other, fork)


def isola(interval):
    return scalar(lambda x, lam: x**3 / 3 + (lam**2 - 1) * x, 1.0, interval)


def test_closed_loop():
    result = arclength().run(isola((-2, 2)), initial_parameter=0, stops=[-1e-3])
    assert_events(result, ["fold"] * 2, [1, -1])
    assert result.status is Status.CLOSED_LOOP and result.parameter == 0
    assert (
        result.point == pytest.approx([1])
        and np.sum(result.path.parameters == -1e-3) == 2
    )


def test_loop_from_a_start_on_the_fold():
    result = arclength().run(isola((-1, 2)), initial_point=[0.0])
    assert result.success and result.parameter == -1 and abs(result.point[0]) < 1e-4
    assert {(e.kind, round(e.parameter, 8)) for e in result.events} - {
        ("fold", -1)
    } == {("fold", 1)}


def test_side_branch_that_closes_on_its_fork():
    problem = scalar(lambda x, lam: x**4 / 4 + (lam**2 - 1) * x**2 / 2, 0.0, (-2, 2))
    result = arclength().run(problem)
    assert_events(result, ["branch"] * 2, [-1, 1])
    ring = arclength().switch_branch(problem, result.events[0])
    assert_events(ring, ["branch"] * 2, [-1, 1])
    assert ring.status is Status.CLOSED_LOOP


def test_leaving_the_interval_backwards():
    result = arclength().run(isola((0, 2)))
    assert_events(result, ["fold"], [1])
    assert result.status is Status.LEFT_INTERVAL and result.point == pytest.approx([-1])


def test_budget_and_resuming():
    unstable = [step.is_minimum for step in arclength().iterate(double_well())].index(
        False
    )
    with pytest.warns(ConvergenceWarning, match="max_iterations"):
        result = arclength(max_iterations=unstable).run(double_well())
    assert not result.success and result.path[-1].parameter_rate < 0
    result = arclength().run(double_well(), resume=result)
    assert_events(result, ["fold"] * 2, [FOLD, -FOLD])
    assert np.all(np.diff(result.path.columns()["arclength"]) > 0)


def test_user_event_on_the_unstable_branch():
    def halfway(x, lam):
        return x[0] - 0.25

    halfway.terminal = True
    result = arclength().run(double_well(), events=halfway)
    assert_events(result, ["fold", "user"], [FOLD, 0.25**3 - 0.25])
    assert result.status is Status.STOPPED_BY_EVENT and not result.path[-1].is_minimum
    rest = arclength().run(double_well(), events=halfway, resume=result)
    assert_events(rest, ["fold", "user", "fold"], [FOLD, 0.25**3 - 0.25, -FOLD])


@pytest.mark.parametrize("gap", [1e-2, 1e-4])
def test_avoided_crossing_is_no_branch_point(gap):
    problem, exact = avoided_crossing(gap)
    result = arclength().run(problem)
    assert_events(result, [], [])
    assert abs(result.point @ exact(1.0)) == pytest.approx(1)


def test_imperfect_pitchfork_is_no_branch_point():
    problem = scalar(lambda x, lam: x**4 / 4 - lam * x**2 / 2 - 1e-5 * x, 0.0, (-1, 1))
    result = arclength().run(problem)
    assert_events(result, [], [])
    assert result.point == pytest.approx([1], abs=1e-4)


def test_symmetry_does_not_hide_a_fold():
    """The phase of z is free, and the fold is in y."""

    def cost(z, y, lam):
        return (z @ z - 2 - y[0]) ** 2 + y[0] ** 4 / 4 - y[0] ** 2 / 2 - lam * y[0]

    manifold = manifolds.Product([manifolds.Euclidean(2), manifolds.Euclidean(1)])
    problem = ParametricProblem(manifold, cost, interval=(-1, 1))
    result = arclength().run(problem, initial_point=[[0.5, 0.6], [-1.3]])
    assert_events(result, ["fold"] * 2, [FOLD, -FOLD])


def test_folds_in_a_curved_metric_with_differenced_derivatives():
    """With t = log det X the cost is a double well; the rest keeps X round."""

    def cost(x, lam):
        t = np.linalg.slogdet(x)[1]
        return t**4 / 4 - t**2 / 2 - lam * t + np.trace(x) * np.exp(-t / 2)

    def gradient(x, lam):
        t = np.linalg.slogdet(x)[1]
        slope = t**3 - t - lam - np.trace(x) * np.exp(-t / 2) / 2
        return slope * np.linalg.inv(x) + np.exp(-t / 2) * np.eye(2)

    problem = ParametricProblem(
        manifolds.SymmetricPositiveDefinite(2),
        cost,
        interval=(-1, 1),
        backend="numpy",
        euclidean_gradient=gradient,
    )
    result = arclength().run(problem, initial_point=[[0.5, 0.1], [0.1, 0.5]])
    assert_events(result, ["fold"] * 2, [FOLD, -FOLD])


def test_folds_on_the_fixed_rank_manifold():
    def cost(u, s, vt, lam):
        x = (u * s) @ vt
        t = x[0, 0] - 3
        return t**4 / 4 - t**2 / 2 - lam * t + anp.sum(x**2) - x[0, 0] ** 2

    problem = ParametricProblem(
        manifolds.FixedRankEmbedded(3, 2, 1), cost, interval=(-1, 1)
    )
    result = arclength().run(problem, initial_point=(np.eye(3, 1), [1.7], np.eye(1, 2)))
    assert_events(result, ["fold"] * 2, [FOLD, -FOLD])


def test_lowest_eigenvalue_in_many_dimensions():
    eigen = Eigenvector(60)
    for step in arclength().run(eigen.problem()).path:
        values = np.linalg.eigvalsh(eigen.a + step.parameter * eigen.b)
        assert step.lowest_eigenvalue == pytest.approx(2 * (values[1] - values[0]))


def test_bratu_problem_in_ten_thousand_dimensions():
    n = 10_000
    h = 1 / (n + 1)
    factor = scipy.linalg.cholesky_banded([np.full(n, -1 / h), np.full(n, 2 / h)])

    def stiffness(u):
        return -np.diff(u, 2, prepend=0, append=0) / h

    problem = ParametricProblem(
        manifolds.Euclidean(n),
        lambda u, lam: u @ stiffness(u) / 2 - lam * h * np.exp(u).sum(),
        interval=(2, 4),
        backend="numpy",
        euclidean_gradient=lambda u, lam: stiffness(u) - lam * h * np.exp(u),
        euclidean_hessian=lambda u, v, lam: stiffness(v) - lam * h * np.exp(u) * v,
        euclidean_gradient_derivative=lambda u, lam: -h * np.exp(u),
        preconditioner=lambda u, v, lam: scipy.linalg.cho_solve_banded(
            (factor, False), v
        ),
    )
    result = arclength().run(problem, initial_point=np.zeros(n))
    assert result.status is Status.LEFT_INTERVAL and result.hessian_products < 5000
    # The continuous problem's fold; the grid moves it by about 2e-8.
    (fold,) = result.events
    assert fold.kind == "fold" and fold.parameter == pytest.approx(
        3.513830719, abs=5e-8
    )


@pytest.mark.parametrize("capacity", [1e-14, 1e14])
def test_a_branch_from_the_origin_is_followed_in_any_unit(capacity):
    problem = scalar(lambda x, lam: x**3 / (3 * capacity) - lam * x**2 / 2, 0, (-1, 1))
    (fork,) = arclength().run(problem).events
    branch = arclength().switch_branch(problem, fork)
    assert branch.point == pytest.approx([capacity], rel=1e-8, abs=0)
    assert branch.iterations < 30
