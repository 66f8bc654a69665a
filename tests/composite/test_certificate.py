"""Constrained problems in raw units: right, or a failure that says so."""

import autograd.numpy as anp
import numpy as np
import pytest
from pymanopt.manifolds import Euclidean, Product, Sphere, Symmetric
from scipy import sparse
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    isotonic_regression,
    linprog,
)

from pymanopt_continuation import L1, CompositeProblem, ContinuationSolver, Max, Status

INF = np.inf
SOLVER = ContinuationSolver(verbosity=0, warn=False)
seeds = pytest.mark.parametrize("seed", range(3))


def run(cost, start, **parts):
    start = np.array(start, float)
    return SOLVER.run(
        CompositeProblem(Euclidean(len(start)), cost, **parts), initial_point=start
    )


def solved(cost, start, **parts):
    result = run(cost, start, **parts)
    assert result.success and result.optimality <= 1e-8 and result.path[-1].is_minimum
    return result


def simplex(n):
    return [Bounds(0, INF), LinearConstraint(np.ones(n), 1, 1)]


@seeds
def test_each_entry_may_have_its_own_unit(seed):
    """The box of the largest volume with a given surface is a cube."""
    units = 10 ** np.random.default_rng(seed).uniform(-6, 6, 3)

    def surface(y):
        return anp.sum(y / units * anp.roll(y / units, 1))

    result = solved(
        lambda y: -anp.prod(y / units),
        units * [0.5, 1, 3],
        constraints=[Bounds(0, INF), NonlinearConstraint(surface, -INF, 12)],
    )
    assert result.point / units == pytest.approx([2, 2, 2], rel=1e-8)
    assert result.multipliers[1] == pytest.approx([1], rel=1e-7)
    assert result.corrector_iterations < 80


def test_a_huge_entry_does_not_loosen_the_constraint_on_a_small_one():
    ring = NonlinearConstraint(lambda x: x[1] ** 2 + x[2] ** 2, 4, 4)
    result = solved(
        lambda x: (x[0] / 1e10 - 3) ** 2 + x[1], [1e10, 1, 1], constraints=ring
    )
    assert result.point == pytest.approx([3e10, -2, 0], rel=1e-8, abs=1e-8)


@seeds
@pytest.mark.parametrize("by_hand", [False, True])
def test_no_function_is_evaluated_beyond_the_bounds(seed, by_hand):
    weights = np.random.default_rng(seed).uniform(0.1, 1, 6)
    seen = []

    def note(x):
        while hasattr(x, "_value"):
            x = x._value
        seen.append(x.min())

    def cost(x):
        note(x)
        return -weights @ anp.sqrt(x)

    def gradient(x):
        note(x)
        return -weights / (2 * np.sqrt(x))

    def total(x):
        note(x)
        return anp.sum(x)

    options = {"backend": "numpy", "euclidean_gradient": gradient} if by_hand else {}
    budget = NonlinearConstraint(total, 1, 1, jac=np.ones_like if by_hand else None)
    constraints = [Bounds(0, INF, keep_feasible=True), budget]
    result = solved(cost, [-1, 0, 1, 2, 0.1, 0], constraints=constraints, **options)
    assert result.point == pytest.approx(weights**2 / (weights @ weights), rel=1e-7)
    assert min(seen) >= 0


def test_entropy_on_a_simplex_keeps_its_tiny_entries():
    energies = np.array([0.0, 3, 9, 16])
    result = solved(
        lambda p: p @ (anp.log(p) + energies), [0.25] * 4, constraints=simplex(4)
    )
    boltzmann = np.exp(-energies) / np.exp(-energies).sum()
    assert result.point == pytest.approx(boltzmann, rel=1e-5)


def test_bounds_on_a_product_are_kept_on_its_euclidean_factor():
    target = np.array([0.6, -0.8])
    problem = CompositeProblem(
        Product([Euclidean(2), Sphere(2)]),
        lambda x, u: anp.sqrt(x[0]) + (x[1] - 2) ** 2 - target @ u,
        constraints=Bounds([0.25, 0, 0, 0], INF),
    )
    result = SOLVER.run(problem, initial_point=[[1.0, 1.0], [0.6, 0.8]])
    assert result.success
    assert np.concatenate(result.point) == pytest.approx([0.25, 2, 1, 0])
    assert result.multipliers[0] == pytest.approx([-1, 0, 0, -0.8], abs=1e-7)


def test_a_general_constraint_may_guard_the_domain():
    guard = LinearConstraint([1, 0], 0.04, INF)
    result = solved(
        lambda x: anp.sqrt(x[0]) + (x[1] - 1) ** 2, [1, 0], constraints=guard
    )
    assert result.point == pytest.approx([0.04, 1])


@pytest.mark.parametrize("origin", [0, 1e3, 1e9])
def test_robust_lines_against_a_far_origin(origin):
    t = np.arange(15.0)
    y, centred = 3 * t + np.cos(5 * t), np.c_[t, t**0]
    a = centred + np.array([origin, 0])
    deviations = solved(None, [0, 0], terms=L1(lambda w: a @ w - y))
    dual = linprog(y, A_eq=centred.T, b_eq=[0, 0], bounds=(-1, 1))
    assert deviations.cost == pytest.approx(-dual.fun, rel=1e-4)

    worst = solved(None, [0, 0], terms=Max(lambda w: np.r_[a, -a] @ w - np.r_[y, -y]))
    rows = np.c_[np.r_[centred, -centred], -np.ones(30)]
    primal = linprog([0, 0, 1], rows, np.r_[y, -y], bounds=(None, None))
    assert worst.cost == pytest.approx(primal.fun, rel=1e-4)


def test_a_saddle_on_a_weakly_active_bound_is_left():
    result = solved(lambda x: x[0] - x[1] ** 2, [1, 0], constraints=Bounds(0, 2))
    assert list(result.point) == [0, 2]


def test_an_inflection_is_passed():
    assert solved(lambda x: x[0] ** 3, [1], constraints=Bounds(-2, 2)).point == [-2]


@pytest.mark.parametrize(
    ("cost", "constraint", "status"),
    [
        (lambda x: -anp.sum(anp.log(x)), Bounds(1, INF), Status.UNBOUNDED),
        (lambda x: -anp.sum(x), LinearConstraint([1, -1], 0, 1), Status.UNBOUNDED),
        (lambda x: anp.sum(1 / x), Bounds(1, INF), Status.CORRECTOR_FAILED),
        (anp.sum, NonlinearConstraint(lambda x: x @ x, -INF, -1), Status.INFEASIBLE),
        (
            lambda x: x @ x,
            LinearConstraint([[1, 1], [1, 1]], [2, -INF], [INF, 1]),
            Status.INFEASIBLE,
        ),
    ],
)
def test_a_problem_with_no_solution_says_why(cost, constraint, status):
    assert run(cost, [2, 1.5], constraints=constraint).status is status


def test_a_fall_without_end_does_not_hide_that_nothing_is_feasible():
    apart = LinearConstraint([[1, -1], [1, -1]], [2, -INF], [INF, 1])
    result = run(lambda x: -anp.sum(x), [0, 0], constraints=apart)
    assert result.status is Status.INFEASIBLE
    assert result.point[0] - result.point[1] == pytest.approx(1.5)


@pytest.mark.parametrize("volume", [1e-4, 1, 1e6])
def test_a_cost_that_pulls_to_where_the_constraint_is_flat(volume):
    """The open box of the least surface is half a cube."""
    holds = NonlinearConstraint(lambda x: x[0] ** 2 * x[1], volume, volume)
    result = solved(
        lambda x: x[0] * (x[0] + 4 * x[1]), [1, 1], constraints=[Bounds(0), holds]
    )
    assert result.point == pytest.approx(np.cbrt(2 * volume) * np.array([1, 0.5]))


def test_a_steep_slope_on_a_bound_excuses_no_other_entry():
    limit = Bounds([0, -INF], INF)
    result = run(lambda x: 1e20 * x[0] + (x[1] - 5) ** 2, [1, 1], constraints=limit)
    assert not result.success or result.point == pytest.approx([0, 5])


def test_bounds_that_just_miss_a_sphere_are_no_success():
    short = Bounds(-INF, (1 - 1e-7) / 2)
    problem = CompositeProblem(Sphere(4), lambda x: -anp.sum(x), constraints=short)
    assert not SOLVER.run(problem, initial_point=[0.5] * 4).success


def test_a_start_that_is_all_but_zero_is_no_sign_of_an_endless_fall():
    result = solved(lambda x: anp.sum((x - 1) ** 2), [1e-25] * 2, constraints=Bounds(0))
    assert result.point == pytest.approx([1, 1])


def test_bounds_on_a_symmetric_matrix():
    target = np.array([[2.0, -1], [-1, 0.5]])
    problem = CompositeProblem(
        Symmetric(2), lambda x: anp.sum((x - target) ** 2), constraints=Bounds(0, 1)
    )
    result = SOLVER.run(problem, initial_point=np.eye(2))
    assert result.success and result.point == pytest.approx(np.clip(target, 0, 1))


@pytest.mark.parametrize("manifold", [Euclidean(4), Sphere(4)], ids=["flat", "sphere"])
@pytest.mark.parametrize("rounded", ["cost", "constraint"])
def test_single_precision_in_any_function(manifold, rounded):
    b = np.array([0.3, -1.7, 2.1, 0.9])

    def seen_by(name, x):
        return x.astype("f").astype(float) if name == rounded else x

    ball = NonlinearConstraint(
        lambda x: np.sum(seen_by("constraint", x)[1:] ** 2),
        -INF,
        0.49,
        jac=lambda x: np.r_[0, 2 * x[1:]],
    )
    problem = CompositeProblem(
        manifold,
        lambda x: 0.7 * np.sum((seen_by("cost", x) - b) ** 2),
        constraints=ball,
        backend="numpy",
        euclidean_gradient=lambda x: 1.4 * (seen_by("cost", x) - b),
    )
    result = SOLVER.run(problem, initial_point=[0.5] * 4)
    assert result.success
    assert result.point[1:] == pytest.approx(0.7 * b[1:] / np.linalg.norm(b[1:]), 1e-4)


def test_a_long_chain_of_active_constraints_is_factored():
    n = 2000
    y = np.linspace(0, 1, n) + np.random.default_rng(0).standard_normal(n)
    rises = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    result = solved(
        lambda x: anp.sum((x - y) ** 2), y, constraints=LinearConstraint(rises, 0, INF)
    )
    assert result.point == pytest.approx(isotonic_regression(y).x, abs=1e-7)
    assert result.hessian_products < 2000


@pytest.mark.parametrize("order, weight", [(1, 2.0), (2, 50.0)])
def test_many_kinks_move_in_one_newton_step(order, weight):
    """Total variation and trend filtering, checked by their duality gap."""
    t = np.linspace(0, 1, 1000)
    y = np.sin(6 * t) + 0.3 * np.random.default_rng(1).standard_normal(len(t))
    matrix = sparse.csr_array(np.diff(np.eye(len(t)), order, axis=0))
    result = solved(
        lambda x: anp.sum((x - y) ** 2) / 2,
        y,
        terms=L1(lambda x: matrix @ x, weight=weight, jac=lambda x: matrix),
    )
    pull = matrix.T @ result.multipliers[0].clip(-weight, weight)
    assert result.cost == pytest.approx(pull @ y - pull @ pull / 2, rel=1e-7)
    assert result.corrector_iterations < 120


def test_a_multiplier_that_vanishes_at_the_solution():
    parabolas = NonlinearConstraint(lambda x: x[::-1] ** 2 - x, 0, INF)
    result = solved(
        lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
        [-2, 1],
        constraints=[parabolas, Bounds([-0.5, -INF], [0.5, 1])],
    )
    assert result.point == pytest.approx([0, 0], abs=1e-8)


def test_steps_bend_along_curved_constraints():
    """Nesterov's chain of Chebyshev polynomials. Straight steps need 53 iterations."""
    chain = NonlinearConstraint(lambda x: x[1:] - 2 * x[:-1] ** 2 + 1, 0, 0)
    result = solved(
        lambda x: (1 - x[0]) ** 2 / 4, [-1, 1, 1, 1, 1, 1], constraints=chain
    )
    assert result.point == pytest.approx(np.ones(6))
    assert result.corrector_iterations < 40


def test_a_warm_start_saves_most_of_the_work():
    b = np.random.default_rng(0).standard_normal(8)

    def problem(radius, earlier=None):
        return CompositeProblem(
            Euclidean(8),
            lambda x: anp.sum((x - b) ** 2) / 2,
            terms=L1(weight=0.3),
            constraints=NonlinearConstraint(lambda x: x @ x, -INF, radius**2),
            warm_start=earlier,
        )

    cold = SOLVER.run(problem(1), initial_point=b)
    warm = SOLVER.run(problem(1.01, cold))
    assert warm.success and warm.point == pytest.approx(1.01 * cold.point, abs=1e-8)
    assert warm.corrector_iterations < 0.6 * cold.corrector_iterations
    with pytest.raises(ValueError, match="warm_start comes from"):
        SOLVER.run(CompositeProblem(Euclidean(8), None, terms=L1(), warm_start=cold))
    with pytest.raises(TypeError, match="warm_start holds no"):
        problem(1, cold.point)


@pytest.mark.parametrize("gain", [1e-4, 1e-2])
@pytest.mark.parametrize("form", ["free", "bounded", "budget"])
def test_a_straight_valley_without_a_bottom_is_unbounded(gain, form):
    """Far out, its slope is lost in the rounding of the walls' terms."""
    constraints = {
        "free": [],
        "bounded": Bounds(0, INF),
        "budget": LinearConstraint([1, -1, 1], 1, 1),
    }[form]
    result = run(
        lambda w: (w[0] - w[1]) ** 2 + w[2] ** 2 - gain * w[0],
        [0, 0, 0],
        constraints=constraints,
    )
    assert result.status is Status.UNBOUNDED


@seeds
def test_a_singular_covariance_allows_arbitrage(seed):
    returns = np.random.default_rng(seed).normal(0.01, 0.05, (6, 10))
    mean, covariance = returns.mean(axis=0), np.cov(returns.T)
    result = run(
        lambda w: 3 * w @ covariance @ w - mean @ w,
        np.full(10, 0.1),
        constraints=LinearConstraint(np.ones(10), 1, 1),
    )
    assert result.status is Status.UNBOUNDED


@pytest.mark.parametrize("bottom", [1e3, 1e6])
def test_a_long_valley_with_a_bottom_is_not_unbounded(bottom):
    result = solved(lambda w: (w[0] - w[1]) ** 2 + (w[0] / bottom - 1) ** 2, [1, 1])
    assert result.point == pytest.approx([bottom, bottom], rel=1e-6)


def test_a_valley_that_ends_at_a_far_bound_is_not_unbounded():
    result = solved(lambda w: (w[0] - w[1]) ** 2 - w[0], [0, 0], bounds=Bounds(0, 1e12))
    assert result.point == pytest.approx([1e12, 1e12])


def volume(x):
    return x[0] * x[1] * x[2]


def area(x):
    return 2 * anp.sum(x * anp.roll(x, 1))


@pytest.mark.parametrize(
    "cost, constraint",
    [
        (area, NonlinearConstraint(volume, 1000, INF)),
        (lambda x: -volume(x), NonlinearConstraint(area, -INF, 600)),
    ],
)
def test_a_corner_without_slope_or_curvature_is_left(cost, constraint):
    result = solved(cost, [0, 0, 0], constraints=constraint, bounds=Bounds(0, INF))
    assert result.point == pytest.approx([10, 10, 10])


def test_coincident_points_are_spread():
    apart = NonlinearConstraint(lambda x: (x[0] - x[1]) ** 2 - x[2] ** 2, 0, INF)
    result = solved(lambda x: -x[2], [0.5] * 3, constraints=apart, bounds=Bounds(0, 1))
    assert result.cost == pytest.approx(-1)


def test_a_schedule_in_unix_time_has_its_exact_cost():
    wanted = 1.7e9 + np.array([100, 110, 150, 160, 200])
    spacing = LinearConstraint(np.diff(np.eye(5), axis=0), [30, 45, 20, 60], INF)
    result = solved(lambda x: anp.sum((x - wanted) ** 2), wanted, constraints=spacing)
    assert result.cost == pytest.approx(1630, rel=1e-6)


def test_an_offset_in_a_constraint_is_not_taken_for_single_precision():
    b = np.array([1.0, 2.0, 2.0])
    ball = NonlinearConstraint(lambda x: x @ x + 1e7, -INF, 1e7 + 4)
    result = solved(lambda x: -b @ x, [1, 1, 1], constraints=ball)
    assert result.point == pytest.approx(2 * b / 3, rel=1e-7)
    assert result.corrector_iterations < 100


@pytest.mark.parametrize("bounds", [None, Bounds(0, INF)])
def test_an_entry_may_end_far_below_its_first_unit(bounds):
    """Meyer's thermistor, with the certified values of NIST's MGH10."""
    temperatures = np.arange(50, 126, 5)
    resistances = np.r_[
        [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744],
        [8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872],
    ]

    def misfit(p):
        model = p[0] * anp.exp(p[1] / (temperatures + p[2]))
        return anp.sum((model - resistances) ** 2)

    result = solved(misfit, np.zeros(3), constraints=bounds)
    certified = [5.6096364710e-3, 6.1813463463e3, 3.4522363462e2]
    np.testing.assert_allclose(result.point, certified, rtol=1e-6)


def test_a_slope_whose_square_underflows_is_not_flat():
    result = run(lambda x: anp.exp(-x[0]), [400], constraints=Bounds(0, INF))
    assert not result.success
