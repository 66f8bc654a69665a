"""Paths of composite problems, against closed forms, LARS and the KKT conditions."""

from itertools import pairwise

import autograd.numpy as anp
import numpy as np
import pytest
from autograd import grad
from pymanopt import manifolds
from pymanopt.manifolds import Euclidean, Sphere
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, brentq
from sklearn.datasets import load_diabetes, load_wine
from sklearn.linear_model import Lasso, lars_path
from sklearn.svm import SVC

from pymanopt_continuation import (
    L1,
    AdaptiveSteps,
    CompositeProblem,
    GroupL1,
    Max,
    ProximalTerm,
    Status,
    TruncatedSquares,
)
from pymanopt_continuation.geometry import repair
from pymanopt_continuation.geometry.arrays import flatten, leaves
from tests.cases import FOLD, solver
from tests.composite import instances, paths
from tests.composite.instances import nuclear_shrinkage, soft
from tests.composite.paths import itself, knots
from tests.problem.test_backends import load

SOLVER, STOPS = solver(max_time=60), solver(steps="stops", max_time=60)


def kinds(result):
    assert result.success
    return [event.kind for event in result.events]


def on_a_line(cost, start, interval, **parts):
    return CompositeProblem(
        Euclidean(1),
        lambda x, lam: cost(x[0], lam),
        interval=interval,
        initial_point=[start],
        **parts,
    )


def standardised_diabetes():
    table, response = load_diabetes(return_X_y=True)
    return table, response - response.mean()


def wide_table():
    rng = np.random.default_rng(0)
    return rng.standard_normal((6, 15)), rng.standard_normal(6)


@pytest.mark.parametrize(
    "data",
    [standardised_diabetes(), load_wine(return_X_y=True), wide_table()],
    ids=["an entry returns", "raw units", "more columns than rows"],
)
def test_the_lasso_is_that_of_lars(data):
    table, response = data[0], data[1].astype(float)
    alphas, _, weights = lars_path(table, response, method="lasso")
    expected = len(table) * alphas[:-1]
    result = SOLVER.run(paths.lasso(table, response, (1.1 * expected[0], 0)))

    assert knots(result) == pytest.approx(expected, rel=1e-6)
    weights[abs(weights) < 1e-14 * abs(weights).max()] = 0
    for k, (high, low) in enumerate(pairwise(expected)):
        middle = weights[:, k : k + 2].mean(1)
        assert result.path((high + low) / 2) == pytest.approx(middle, rel=1e-5, abs=0)
        assert np.array_equal(result.events[k].point == 0, weights[:, k] == 0)
    for step in result.path:
        force = table.T @ (response - table @ step.point)
        assert step.multipliers[0] == pytest.approx(force, abs=1e-9 * expected[0])
        assert step.is_minimum or not step.parameter
    assert len(result.path) < 7 * len(expected)


@pytest.mark.parametrize("seed", range(3))
def test_units_do_not_matter(seed):
    rng = np.random.default_rng(seed)
    table, response = rng.standard_normal((12, 4)), rng.standard_normal(12)
    expected = 12 * lars_path(table, response, method="lasso")[0][:-1]
    units, (energy, unit) = 10 ** rng.uniform(-6, 6, 4), 10 ** rng.uniform(-8, 8, 2)
    problem = CompositeProblem(
        Euclidean(4),
        lambda w, lam: energy * anp.sum((table @ (w / units) - response) ** 2) / 2,
        terms=[L1(weight=lambda lam: energy * lam / unit / units)],
        interval=(0, 1.2 * unit * expected[0]),
        initial_point=np.zeros(4),
    )
    result = SOLVER.run(problem)
    assert knots(result) == pytest.approx(unit * expected[::-1], rel=1e-6)
    assert len(result.path) < 10 * len(expected)


def moving_box():
    return ProximalTerm(
        lambda z, lam: 0.0 if abs(z).max() <= lam else np.inf,
        lambda z, step, lam: np.clip(z, -lam, lam),
    )


def nuclear_norm():
    return ProximalTerm(
        lambda z: np.linalg.norm(z, "nuc"), nuclear_shrinkage, weight=itself
    )


@pytest.mark.parametrize(
    ("data", "term", "interval", "expected"),
    [
        ([2.0, -2, 1, 2], L1(weight=itself), (3, 0), [2, 1]),
        ([1, 1 + 1e-5], L1(weight=itself), (0, 3), [1, 1 + 1e-5]),
        ([3.0, -1], L1(weight=lambda lam: [0, lam]), (4, 0.5), [1]),
        ([3.0, -1], L1(weight=lambda lam: 10**lam), (-2, 2), [0, np.log10(3)]),
        (
            [0.0, 1, 4],
            L1(lambda x, lam: anp.diff(x), weight=itself),
            (0, 3),
            [1, 7 / 3],
        ),
        ([[3.0, 4], [1, 0], [0, 1]], GroupL1(weight=itself), (6, 0), [5, 1]),
        ([3.0, 2, 0], Max(weight=itself), (0, 6), [1, 5]),
        ([3, -0.5], moving_box(), (0.1, 4), [0.5, 3]),
        ([[2.0, 1], [1, 2]], nuclear_norm(), (4, 0.5), [3, 1]),
    ],
    ids=[
        "ties are one knot",
        "near knots are two",
        "an entry without weight",
        "a logarithm as λ",
        "total variation",
        "groups",
        "a maximum",
        "a moving set",
        "the rank",
    ],
)
def test_every_term_has_its_knots(data, term, interval, expected):
    result = SOLVER.run(paths.shrinkage(data, term, interval))
    assert knots(result) == pytest.approx(expected, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("is_flat", [False, True])
def test_the_sparse_group_lasso(is_flat):
    data = np.array([[2, -1.8, 0.5], [0.3, 1, -0.2]])
    shape = (6,) if is_flat else (2, 3)
    rows = (lambda x, lam: anp.reshape(x, (2, 3))) if is_flat else None
    problem = CompositeProblem(
        Euclidean(*shape),
        lambda x, lam: anp.sum((x - data.reshape(shape)) ** 2) / 2,
        terms=[L1(weight=lambda lam: lam / 2), GroupL1(rows, weight=itself)],
        interval=(3, 0.5),
        initial_point=np.zeros(shape),
    )
    entry = brentq(lambda lam: np.linalg.norm(soft(data[0], lam / 2)) - lam, 1, 3)
    stopped = SOLVER.run(problem, callback=lambda step: step.parameter < 1.2)
    result = SOLVER.run(problem, resume=stopped)
    assert knots(result) == pytest.approx([entry, 1, 2 / 3, 0.6])
    for step in result.path:
        x, (of_entries, of_rows) = step.point.reshape(2, 3), step.multipliers
        assert of_entries.reshape(2, 3) + of_rows == pytest.approx(data - x, abs=1e-7)
        assert abs(of_entries).max() <= step.parameter / 2 + 1e-12
        assert np.linalg.norm(of_rows, axis=1).max() <= step.parameter + 1e-12
        assert x.any() == (step.parameter < entry)


def test_complex_entries():
    data = np.array([3 + 4j, 1j, -2])
    manifold = manifolds.ComplexEuclidean(3)
    result = SOLVER.run(paths.shrinkage(data, L1(weight=itself), (6, 0.1), manifold))
    assert knots(result) == pytest.approx([5, 2, 1])
    assert result.path(1.5) == pytest.approx([2.1 + 2.8j, 0, -0.5], abs=0, rel=1e-6)


def test_a_term_and_bounds_on_the_same_entries():
    data = np.array([3.0, -2, 1.5])
    problem = CompositeProblem(
        Euclidean(3),
        lambda x, lam: anp.sum((x - data) ** 2) / 2,
        terms=[L1(weight=itself)],
        bounds=Bounds([0, 0, 0.5], 1.25),
        interval=(4, 0),
    )
    result = SOLVER.run(problem)
    assert knots(result) == pytest.approx([3, 1.75, 1, 0.25])
    for step in result.path:
        assert sum(step.multipliers) == pytest.approx(data - step.point)
        assert abs(step.multipliers[0]).max() <= step.parameter


def test_an_entry_that_leaves_zero_briefly_is_seen():
    problem = on_a_line(
        lambda x, lam: (x - anp.sin(lam)) ** 2 / 2, 0.0, (0, 6), terms=L1(weight=0.999)
    )
    rise = np.arcsin(0.999)
    expected = [rise, np.pi - rise, np.pi + rise, 2 * np.pi - rise]
    assert knots(SOLVER.run(problem)) == pytest.approx(expected)


def test_groups_in_raw_units_enter_where_their_force_reaches_the_weight():
    rng = np.random.default_rng(0)
    table = rng.standard_normal((30, 6)) * [1e3, 2e3, 1, 3, 0.02, 0.01]
    response = 100 * rng.standard_normal(30)
    top = np.linalg.norm((table.T @ response).reshape(3, 2), axis=1).max()
    problem = CompositeProblem(
        Euclidean(3, 2),
        lambda w, lam: anp.sum((table @ anp.ravel(w) - response) ** 2) / 2,
        terms=GroupL1(weight=itself),
        interval=(1.5 * top, 1),
        initial_point=np.zeros((3, 2)),
    )
    result = SOLVER.run(problem)
    assert len(knots(result)) == 3
    for group, event in enumerate(result.events):
        force = table.T @ (response - table @ event.point.ravel())
        assert np.linalg.norm(force.reshape(3, 2)[group]) == pytest.approx(
            event.parameter
        )
        assert not event.point[group:].any()


def test_a_minimax_fit_exchanges_its_points_at_one_knot():
    t = np.linspace(0, 1, 21)
    basis = np.vander(t, 3)

    def errors(c, lam):
        error = basis @ c - anp.exp(lam * t)
        return anp.concatenate([error, -error])

    def excess(lam, reference=(0, 6, 15, 20)):
        matrix = np.c_[basis[[*reference]], [1, -1, 1, -1]]
        *c, level = np.linalg.solve(matrix, np.exp(lam * t[[*reference]]))
        return abs(basis[16] @ c - np.exp(lam * t[16])) - abs(level)

    problem = CompositeProblem(
        Euclidean(3),
        None,
        terms=Max(errors),
        interval=(1.62, 1.7),
        initial_point=np.zeros(3),
    )
    assert knots(SOLVER.run(problem)) == pytest.approx([brentq(excess, 1.62, 1.7)])


def test_duplicate_columns_make_no_jumps():
    table, response = wide_table()
    table = table[:, :3]
    expected = 6 * lars_path(table, response, method="lasso")[0][:-1]
    twice = np.c_[table, table[:, 0], -table[:, 1]]
    result = SOLVER.run(paths.lasso(twice, response, (2 * expected[0], 0.01)))
    assert knots(result) == pytest.approx(expected)


def test_multipliers_that_are_not_unique_do_not_hold_a_run_up():
    """The dual of a support vector machine, at whose vertices the offset is free."""
    rng = np.random.default_rng(0)
    labels = np.repeat([1.0, -1.0], 5)
    data = (rng.standard_normal((10, 2)) + labels[:, None]) * labels[:, None]
    problem = CompositeProblem(
        Euclidean(10),
        lambda a, lam: anp.sum((data.T @ a) ** 2) / (2 * lam) - anp.sum(a),
        constraints=[LinearConstraint(labels, 0, 0), Bounds(0, 1)],
        interval=(100, 0.1),
        initial_point=np.full(10, 0.5),
    )
    result = SOLVER.run(problem)
    machine = SVC(kernel="linear", C=10, tol=1e-9).fit(data * labels[:, None], labels)
    assert 10 * data.T @ result.point == pytest.approx(machine.coef_[0], rel=1e-5)
    assert len(result.path) < 10 * len(knots(result))


def test_a_small_leap_is_no_less_a_leap():
    data = 1000 + np.array([0.0, 0.3, 0.4])
    problem = on_a_line(
        lambda x, lam: (lam - 0.5) * anp.sum(data - x),
        1000.0,
        (0.1, 0.9),
        terms=L1(lambda x, lam: data - x, weight=0.5),
    )
    result = SOLVER.run(problem)
    assert knots(result) == pytest.approx([1 / 3, 2 / 3])
    assert [e.point_before[0] for e in result.events] == pytest.approx(data[:2])


def test_a_bound_that_holds_by_no_force_makes_no_knots():
    problem = CompositeProblem(
        Euclidean(2),
        lambda x, lam: (x[0] + x[1] - anp.exp(lam)) ** 2 + x[1] ** 2,
        bounds=Bounds(0, np.inf),
        interval=(0, 1),
        initial_point=[1.0, 0.0],
    )
    result = SOLVER.run(problem)
    assert kinds(result) == []
    assert result.point == pytest.approx([np.e, 0], abs=1e-12)


@pytest.mark.parametrize(
    "manifold",
    [
        manifolds.ComplexGrassmann(3, 1),
        manifolds.FixedRankEmbedded(3, 3, 1),
        manifolds.Oblique(3, 2),
        manifolds.PoincareBall(2),
        manifolds.Positive(2, 1),
        manifolds.SpecialOrthogonalGroup(3),
        manifolds.Stiefel(3, 2),
        manifolds.SymmetricPositiveDefinite(2),
        manifolds.Product([Sphere(3), Euclidean(2)]),
    ],
    ids=lambda manifold: type(manifold).__name__,
)
def test_a_constraint_reaches_a_planted_point_on_every_manifold(manifold):
    def features(*x):
        if isinstance(manifold, manifolds.FixedRankEmbedded):
            x = [x[0] * x[1] @ x[2]]
        elif isinstance(manifold, manifolds.ComplexGrassmann):
            x = [x[0] @ anp.conj(x[0]).T]
        flat = anp.concatenate([anp.ravel(part) for part in x])
        return anp.concatenate([anp.real(flat), anp.imag(flat)])

    planted = manifold.random_point()
    target = features(*leaves(planted))
    normal = np.random.standard_normal(target.size)

    def level(*arguments):
        return normal @ (features(*arguments[:-1]) - target) - arguments[-1]

    problem = CompositeProblem(
        manifold,
        lambda *arguments: anp.sum((features(*arguments[:-1]) - target) ** 2),
        constraints=NonlinearConstraint(level, -np.inf, 0),
        interval=(0.03, -0.02),
    )
    result = SOLVER.run(problem, initial_point=planted)
    assert knots(result) == pytest.approx([0], abs=5e-8)
    assert level(*leaves(result.point), -0.02) == pytest.approx(0, abs=1e-8)
    assert level(*leaves(result.path(-0.01)), -0.01) == pytest.approx(0, abs=1e-3)
    assert result.multipliers[0] > 0 and result.path[0].multipliers[0] == 0


@pytest.mark.parametrize("backend", ["jax", "pytorch", "numpy"])
def test_backends(backend):
    xp = np if backend == "numpy" else load(backend)
    written, jac = {}, "2-point"
    if backend == "numpy":
        written = {"euclidean_gradient": lambda x, lam: x - 2 * np.exp(-lam)}
        jac = lambda x, lam: 2 * x  # noqa: E731
    problem = CompositeProblem(
        Euclidean(2),
        lambda x, lam: xp.sum((x - 2 * xp.exp(-lam)) ** 2) / 2,
        terms=[L1(weight=[0.5, 3])],
        constraints=NonlinearConstraint(lambda x, lam: x @ x, -np.inf, 1, jac),
        interval=(0, 2),
        backend=backend,
        **written,
    )
    assert knots(SOLVER.run(problem)) == pytest.approx(np.log([4 / 3, 4]))


def assert_stiefel_kkt(instance, step):
    x, (multiplier,) = step.point, step.multipliers
    force = grad(instance.cost)(x) + multiplier
    assert abs(force - x @ (x.T @ force + force.T @ x) / 2).max() < 1e-7
    assert abs(x.T @ x - np.eye(x.shape[1])).max() < 1e-8
    assert abs(multiplier).max() <= step.parameter * (1 + 1e-12)
    assert multiplier[x != 0] == pytest.approx(step.parameter * np.sign(x[x != 0]))


def test_dense_output_has_exact_zeros_on_the_manifold():
    instance = instances.sparse_pca(load_wine().data, 2, 1, 0)
    result = SOLVER.run(paths.with_moving_weight(instance, (0.1, 0.3)))
    assert "knot" in kinds(result)
    for before, step in pairwise(result.path):
        assert_stiefel_kkt(instance, step)
        assert bool(step.events) == np.any((step.point == 0) != (before.point == 0))
    for lam in (0.13, 0.21, 0.29):
        x, exact = result.path(lam), result.path(lam, refine=True)
        assert np.array_equal(x == 0, exact == 0) and np.any(x == 0)
        assert abs(x - exact).max() < 5e-4
        assert abs(x.T @ x - np.eye(2)).max() < 1e-11


def test_the_path_tolerance_holds():
    b = np.array([3.5, -2.0, 0.2, 4.5])
    problem = CompositeProblem(
        Sphere(4), lambda x, lam: -b @ x, terms=[L1(weight=itself)], interval=(0.1, 3)
    )
    result = solver(steps=AdaptiveSteps(path_tolerance=1e-6)).run(problem)
    for lam in np.linspace(0.1, 3, 60):
        exact = instances.unit(soft(b, lam))
        assert np.linalg.norm(result.path(lam) - exact) < 1e-6


def well(x, lam):
    return x**4 / 4 - x**2 / 2 - lam * x


@pytest.mark.parametrize(
    ("problem", "place", "ends"),
    [
        (
            on_a_line(well, -1.0, (0, 1), terms=L1(weight=0.1)),
            FOLD - 0.1,
            (-(3**-0.5), 1.08207),
        ),
        (
            on_a_line(
                lambda x, lam: -(x**2) / 2 - lam * x, -1.0, (0, 2), bounds=[(-1, 1)]
            ),
            1,
            (-1, 1),
        ),
        (on_a_line(well, 0.0, (0.9, 1.5), terms=L1()), 1, (0, 1)),
        (
            on_a_line(
                lambda x, lam: x**2,
                0.0,
                (0, 3),
                terms=TruncatedSquares(lambda x, lam: x - lam, threshold=1),
            ),
            2,
            (1, 0),
        ),
    ],
    ids=["a fold", "off a bound", "off a kink", "an outlier"],
)
def test_a_minimiser_that_ends_is_a_jump(problem, place, ends):
    result = SOLVER.run(problem)
    assert kinds(result) == ["jump"]
    (event,) = result.events
    assert event.parameter == pytest.approx(place, abs=1e-6)
    assert (event.point_before[0], event.point[0]) == pytest.approx(ends, abs=2e-3)
    assert sum(not step.continuous for step in result.path) == 1


@pytest.mark.parametrize("bound", [(-0.5, 0.5), (0, 0.5)])
def test_no_saddle_enters_the_path(bound):
    def problem(start, interval):
        cost = lambda x, lam: x**4 / 4 - lam * x**2 / 2  # noqa: E731
        return on_a_line(cost, start, interval, bounds=[bound])

    result = SOLVER.run(problem(0.0, (-1, 1)))
    assert kinds(result)[1:] == ["knot"]
    assert [e.parameter for e in result.events] == pytest.approx([0, 0.25], abs=2e-6)
    assert abs(result.path(0.04)) == pytest.approx([0.2], abs=1e-3)
    assert "jump" not in kinds(SOLVER.run(problem(0.5, (1, -1))))


def test_an_entry_that_the_first_solve_takes_to_zero_keeps_its_unit():
    problem = CompositeProblem(
        Euclidean(2),
        lambda x, lam: x[0] ** 4 / 4 - lam * x[0] ** 2 / 2 + (x[1] - 1) ** 2,
        terms=GroupL1(lambda x, lam: x[1:]),
        interval=(-1, 1),
        initial_point=[0.3, 0.3],
    )
    stopped = STOPS.run(problem, stops=[-0.5], callback=lambda s: s.parameter > -1)
    for result in (STOPS.run(problem), STOPS.run(problem, resume=stopped)):
        assert abs(result.point) == pytest.approx([1, 0.5])


def beneath_a_parabola(**parts):
    """The nearest point to (0, λ) leaves the vertex at λ = 1/2."""
    return CompositeProblem(
        Euclidean(2),
        lambda x, lam: x[0] ** 2 + (x[1] - lam) ** 2,
        interval=(0.1, 0.5002),
        initial_point=np.zeros(2),
        **parts,
    )


def height(x, lam):
    return x[1] - x[0] ** 2


def test_a_pitchfork_on_a_curved_constraint_is_located():
    problem = beneath_a_parabola(constraints=NonlinearConstraint(height, -np.inf, 0))
    (jump,) = SOLVER.run(problem, callback=lambda step: bool(step.events)).events
    assert jump.kind == "jump" and jump.parameter == pytest.approx(0.5, abs=5e-7)


def test_a_shallow_saddle_on_a_curved_kink_is_left():
    result = STOPS.run(beneath_a_parabola(terms=GroupL1(height, weight=5)))
    assert abs(result.point) == pytest.approx([2e-4**0.5, 2e-4], rel=1e-3)


def test_a_jump_is_seen_from_a_point_with_no_gradient_left():
    problem = on_a_line(
        lambda x, lam: x**4 / 4 - 1.5 * x**2 - lam * x,
        -1.8,
        (-3, 3),
        bounds=[(-1.8, 3)],
    )
    assert kinds(solver(steps=7).run(problem)) == ["knot", "jump"]


def test_dense_output_of_a_point_far_smaller_than_any_guess():
    """The plate of a capacitor on a spring, in metres and volts."""
    spring, gap, area = 5.0, 2e-6, 8.854e-20
    problem = on_a_line(
        lambda x, v: spring * x**2 / 2 - area * v**2 / (2 * (gap - x)),
        0.0,
        (0, 8),
        bounds=[(None, 0.8 * gap)],
    )
    path = SOLVER.run(problem).path
    for volts in (0.3, 1, 3):
        (x,) = path(volts)
        assert 2 * spring * x * (gap - x) ** 2 / area == pytest.approx(volts**2, 1e-3)


def test_a_load_may_grow_from_zero_although_the_forces_cancel():
    def energy(sag):
        return 2e7 * (anp.sqrt(1 + (0.1 - sag) ** 2) - np.hypot(1, 0.1)) ** 2

    problem = on_a_line(
        lambda x, load: energy(x) - load * x, 0.0, (0, 1e4), bounds=[(None, 0.01)]
    )
    assert knots(SOLVER.run(problem)) == pytest.approx([grad(energy)(0.01)])


def test_between_stops_the_path_is_on_the_branch_that_it_came_by():
    problem = on_a_line(well, -1.3, (-1, 1), bounds=[(-2, 2)])
    assert STOPS.run(problem, stops=[0]).path(0.38) < -0.5


@pytest.mark.parametrize("interval", [(1, -0.5), (-1, 1)])
def test_a_steep_arrival_at_a_bound_is_continuous(interval):
    problem = on_a_line(
        lambda x, lam: x**3 / 3 - lam * x, 1.0, interval, bounds=[(0, None)]
    )
    result = SOLVER.run(problem)
    assert knots(result) == pytest.approx([0], abs=1e-6)
    assert all(step.continuous for step in result.path)


def test_a_linear_program_leaps_at_its_knots():
    problem = CompositeProblem(
        Euclidean(2),
        lambda x, lam: -anp.cos(lam) * x[0] - anp.sin(lam) * x[1],
        constraints=LinearConstraint([1, 1], -np.inf, 1.5),
        bounds=Bounds(0, 1),
        interval=(-0.5, 2),
    )
    result = SOLVER.run(problem)
    assert knots(result) == pytest.approx([0, np.pi / 4, np.pi / 2], abs=1e-9)
    vertices = [(1, 0), (1, 0.5), (0.5, 1), (0, 1)]
    for event, (before, after) in zip(result.events, pairwise(vertices), strict=True):
        assert (*event.point_before, *event.point) == pytest.approx(before + after)
        assert result.path(event.parameter - 1e-9) == pytest.approx(before)
        assert result.path(event.parameter + 1e-9) == pytest.approx(after)


@pytest.mark.parametrize("steps", [None, "stops"])
def test_a_frontier_ends_at_the_best_asset(steps):
    covariance, means = paths.market(6, 0)
    problem = paths.frontier(covariance, means, (means.mean(), 0.2))
    with pytest.warns(Warning, match="cannot be met"):
        result = solver(steps=steps).run(problem)
    assert result.status is Status.INFEASIBLE
    assert result.parameter == pytest.approx(means.max(), rel=1e-6)
    assert result.point == pytest.approx(1.0 * (means == means.max()), abs=1e-4)
    assert result.constraint_violation < 1e-12
    for step in result.path:
        budget, price, bound = step.multipliers
        force = 2 * covariance @ step.point + budget + price * means + bound
        assert abs(force).max() < 1e-9
        assert bound.max() <= 0 and not np.any(bound * step.point)


def test_the_work_for_stops_does_not_grow_with_the_knots():
    def work(columns):
        rng = np.random.default_rng(0)
        table = rng.standard_normal((2 * columns, columns))
        response = rng.standard_normal(2 * columns)
        stops = abs(table.T @ response).max() * np.array([1, 0.3, 0.1, 0.01])
        result = STOPS.run(paths.lasso(table, response, stops[[0, -1]]), stops=stops)
        assert result.success and list(result.path.parameters) == list(stops)
        fit = Lasso(stops[-1] / len(table), fit_intercept=False, tol=1e-13)
        expected = fit.fit(table, response).coef_
        assert result.point == pytest.approx(expected, rel=1e-6, abs=0)
        return result.corrector_iterations

    assert work(300) < 2 * work(20) + 10


@pytest.mark.parametrize("interval", [(0.08, 0.2), (0.2, 0.08)])
def test_stops_of_compressed_modes_take_a_few_newton_steps(interval):
    instance = instances.compressed_modes(48, 0)
    problem = paths.with_moving_weight(instance, interval)
    result = STOPS.run(problem, stops=np.linspace(*interval, 25))
    assert result.success and len(result.path) == 25
    for step in result.path:
        assert_stiefel_kkt(instance, step)
        assert step.is_minimum
    assert sum(step.corrector_iterations for step in result.path[1:]) < 7 * 24
    assert sum(step.hessian_products for step in result.path[1:]) < 300


def test_no_function_is_evaluated_beyond_the_bounds():
    def gradient(x, lam):
        assert x.min() >= 0 and x.max() <= 1
        return x**3 + x - lam

    problem = CompositeProblem(
        Euclidean(2),
        lambda x, lam: np.sum(x**4 / 4 + x**2 / 2 - lam * x),
        bounds=Bounds(0, 1),
        interval=(-1, 3),
        backend="numpy",
        euclidean_gradient=gradient,
    )
    assert knots(SOLVER.run(problem)) == pytest.approx([0, 2], abs=1e-9)


def test_the_equations_of_a_manifold_hold_at_its_points():
    from pymanopt_continuation.geometry.equations import equations

    factors = [
        manifolds.Stiefel(4, 3),
        Euclidean(2),
        manifolds.Oblique(3, 2),
        Sphere(3),
    ]
    geometry = repair(manifolds.Product(factors))
    found, point = equations(geometry, 100), geometry.random_point()
    normals = found.normals(x := flatten(point))
    assert normals @ x / 2 == pytest.approx(found.targets)
    assert np.linalg.matrix_rank(normals) == len(x) - geometry.dim
    tangent = flatten(geometry.random_tangent_vector(point))
    assert abs(normals @ tangent).max() < 1e-14
    weights = np.arange(1.0, len(normals) + 1)
    curvature = found.curvature(weights, np.arange(len(x)))
    assert curvature @ x == pytest.approx(weights @ normals)
    assert equations(repair(manifolds.Grassmann(3, 2)), 100) is None
