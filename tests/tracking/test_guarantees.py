"""The six guarantees of docs/method.md, against independent answers."""

from functools import partial

import numpy as np
import pytest
from pymanopt import manifolds as m
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions
from scipy.integrate import solve_ivp
from scipy.optimize import rosen, rosen_der, rosen_hess_prod

from pymanopt_continuation import (
    AdaptiveSteps,
    ConvergenceWarning,
    ParametricProblem,
    RiemannianNewton,
    Status,
)
from pymanopt_continuation.hessian import krylov
from tests import problems
from tests.cases import arclength, scalar, solver, symmetric
from tests.problems import by_hand, normalised, plain_by_hand

SEEDS = range(3)
UNITS = [(1e-12, 1), (1e12, 1), (1, 1e-9), (1, 1e9), (1e12, 1e-9)]


both_solvers = pytest.mark.parametrize("make", [solver, arclength])


def places(result):
    return np.array([event.parameter for event in result.events])


def dense_hessian(problem, point, lam):
    at, manifold = problem.at(lam), problem.manifold
    units = np.eye(point.size).reshape(-1, *point.shape)
    projected = [manifold.projection(point, unit) for unit in units]
    return np.array([at.riemannian_hessian(point, v).ravel() for v in projected])


def assert_minima(problem, result):
    for step in result.path:
        values = np.linalg.eigvalsh(dense_hessian(problem, step.point, step.parameter))
        assert values[0] >= -1e-9 * max(1, values[-1]) * np.sign(values[-1] + 1)


def rescaled(problem, cost_unit, unit, shift=0.0, stretch=1.0, hessian=True):
    """The same Euclidean problem in other units of the cost, of x and of λ."""

    def at(lam):
        return problem.at((lam - shift) / stretch)

    def product(x, v, lam):
        return cost_unit / unit**2 * at(lam).riemannian_hessian(x / unit, v)

    return by_hand(
        problem.manifold,
        lambda x, lam: cost_unit * at(lam).cost(x / unit),
        lambda x, lam: cost_unit / unit * at(lam).riemannian_gradient(x / unit),
        product if hessian else None,
        interval=tuple(shift + stretch * np.array(problem.interval)),
        initial_point=unit * problem.initial_point,
    )


# 1. Units do not matter.


@both_solvers
@pytest.mark.parametrize("seed", [1, 4])
def test_units_change_neither_the_path_nor_the_work(make, seed):
    problem = problems.landscape(seed)
    usual = make().run(problem)
    for cost_unit, unit in UNITS:
        result = make().run(rescaled(problem, cost_unit, unit))
        assert result.success and places(result) == pytest.approx(
            places(usual), abs=1e-6
        )
        assert result.point / unit == pytest.approx(usual.point, abs=1e-5)
        assert result.hessian_products == pytest.approx(usual.hessian_products, rel=0.3)


@pytest.mark.parametrize(("shift", "stretch"), [(1e3, 1), (5e-9, -1e-9), (-1e6, 3e6)])
def test_an_affine_map_of_the_parameter_changes_nothing(shift, stretch):
    problem = problems.landscape(1)
    usual = solver().run(problem)
    result = solver().run(rescaled(problem, 1, 1, shift, stretch))
    assert (places(result) - shift) / stretch == pytest.approx(places(usual), abs=1e-6)
    assert result.hessian_products == pytest.approx(usual.hessian_products, rel=0.3)


@pytest.mark.parametrize(("cost_unit", "unit"), UNITS)
def test_differenced_hessians_find_their_own_step(cost_unit, unit):
    problem, critical = problems.pitchfork(0)
    result = solver().run(rescaled(problem, cost_unit, unit, hessian=False))
    assert result.success and places(result) == pytest.approx([critical], abs=1e-6)


@pytest.mark.parametrize(("cost_unit", "unit"), UNITS)
def test_a_plain_fit_in_any_units(cost_unit, unit):
    t = np.linspace(0, 5, 30)

    def parts(w):
        rise = np.exp(w[1] / unit * t)
        return w[0] / unit * rise - 3 * np.exp(-t), np.array(
            [rise, w[0] / unit * t * rise]
        )

    problem = ParametricProblem(
        m.Euclidean(2),
        lambda w, lam: cost_unit * np.sum(parts(w)[0] ** 2) / 2,
        backend="numpy",
        euclidean_gradient=lambda w, lam: cost_unit / unit * parts(w)[1] @ parts(w)[0],
    )
    result = solver().run(problem.at(0), initial_point=[unit, 1.5 * unit])
    assert result.success and result.point / unit == pytest.approx([3, -1], abs=1e-6)


@both_solvers
@pytest.mark.parametrize("gap", [1e-9, 1.0, 1e6])
def test_a_fold_with_nothing_beyond_it(make, gap):
    result = make(warn=False).run(problems.actuator(1.3, gap))
    assert result.events[0].kind == "fold"
    assert result.events[0].parameter == pytest.approx(1, abs=1e-6)
    assert result.events[0].point == pytest.approx([gap / 3], rel=1e-3)
    if make is solver:
        assert not result.success and "ends in a fold" in result.stopping_criterion
        assert "sign" not in result.stopping_criterion


def test_features_far_from_the_origin():
    offset = np.full(2, 1e6)
    problem = problems.landscape(1)
    usual = solver().run(problem)
    far = by_hand(
        problem.manifold,
        lambda x, lam: problem.at(lam).cost(x - offset),
        lambda x, lam: problem.at(lam).riemannian_gradient(x - offset),
        lambda x, v, lam: problem.at(lam).riemannian_hessian(x - offset, v),
    )
    result = solver().run(far, initial_point=offset)
    assert places(result) == pytest.approx(places(usual), abs=1e-6)
    assert result.point - offset == pytest.approx(usual.point, abs=1e-5)


def test_a_soft_direction_is_not_taken_for_a_null_one():
    k = np.array([1.0, 1e-8])
    problem = plain_by_hand(
        m.Euclidean(2),
        lambda x: k @ (x - 1) ** 2 / 2,
        lambda x: k * (x - 1),
        lambda x, v: k * v,
    )
    assert solver().run(problem, initial_point=[3, 0]).point == pytest.approx([1, 1])


# 2. A minimum is a minimum.


@pytest.mark.parametrize("bend", [0, 1], ids=["symmetric", "bent"])
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    "options", [{}, {"stops": np.linspace(0, 1, 60)}], ids=["free", "sweep"]
)
def test_pitchforks_are_located_with_no_saddle_in_the_path(seed, bend, options):
    problem, critical = problems.pitchfork(seed, bend=bend)
    result = solver().run(problem, **options)
    assert result.success and places(result) == pytest.approx([critical], abs=1e-6)
    assert_minima(problem, result)


@pytest.mark.parametrize("corrector", [SteepestDescent, ConjugateGradient])
@pytest.mark.parametrize("seed", SEEDS)
def test_first_order_correctors_get_past_a_pitchfork(corrector, seed):
    problem, critical = problems.pitchfork(seed)
    result = solver(corrector=corrector()).run(problem)
    assert result.success and places(result) == pytest.approx([critical], abs=1e-6)
    assert result.corrector_iterations < 10_000


@pytest.mark.parametrize("seed", SEEDS)
def test_fixed_steps_locate_a_pitchfork_too(seed):
    problem, critical = problems.pitchfork(seed)
    result = solver(steps=5, corrector=RiemannianNewton()).run(problem)
    assert places(result) == pytest.approx([critical], abs=1e-6)
    assert_minima(problem, result)


@pytest.mark.parametrize("dimension", [2, 4])
@pytest.mark.parametrize("seed", SEEDS)
def test_landscapes_follow_the_gradient_flow(seed, dimension):
    problem = problems.landscape(seed, dimension)
    result = solver().run(problem)
    assert result.success
    assert_minima(problem, result)

    def flow(point, lam):
        gradient = problem.at(lam).derivatives.given["euclidean_gradient"]
        return solve_ivp(
            lambda _, x: -gradient(x, lam),
            (0, 1e5),
            point,
            "LSODA",
            rtol=1e-8,
            atol=1e-10,
        ).y[:, -1]

    point = result.path[0].point
    beside = [places(result) + shift for shift in (-1e-5, 1e-5)]
    for lam in np.sort(np.r_[np.linspace(0, 1, 21), *beside]):
        point = flow(point, lam)
        assert result.path(lam) == pytest.approx(point, abs=0.02)
    for event in result.events:
        hessian = dense_hessian(problem, event.point_before, event.parameter)
        assert abs(np.linalg.eigvalsh(hessian)[0]) < 0.01


def test_a_brief_loss_of_stability_is_seen():
    def stiffness(lam):
        return (lam - 0.57) ** 2 - 0.02**2

    problem = by_hand(
        m.Euclidean(1),
        lambda x, lam: np.sum(stiffness(lam) * x**2 / 2 + x**4 / 4),
        lambda x, lam: stiffness(lam) * x + x**3,
        lambda x, v, lam: (stiffness(lam) + 3 * x**2) * v,
    )
    assert places(solver().run(problem, initial_point=[0])) == pytest.approx(
        [0.55, 0.59]
    )


def test_a_stiff_rod_buckles_at_eulers_load():
    result = solver().run(problems.rod(150, 2.5))
    exact = 4 * 150**2 * np.sin(np.pi / 600) ** 2
    assert places(result) == pytest.approx([exact], abs=2.5e-6)
    assert result.hessian_products < 10 * 150  # The Hessian is factored once.


def test_running_out_of_products_is_undecided(monkeypatch):
    monkeypatch.setattr(krylov, "MAX_PRODUCTS", 30)
    with pytest.warns(ConvergenceWarning, match="undecided.*preconditioner"):
        result = solver().run(problems.rod(300, 3.0))
    assert result.status is Status.UNDECIDED and not result.success
    assert result.path[-1].is_minimum is None


# 3. A symmetry is not an event.


def trace_problem(manifold, seed, n, p):
    a, b = (symmetric(n, np.random.default_rng([seed, k])) for k in range(2))
    a = a + np.diag(np.arange(n) >= p) * np.sqrt(n) * 2
    return by_hand(
        manifold(n, p),
        lambda x, lam: np.sum(x * ((a + lam * b) @ x)),
        lambda x, lam: 2 * (a + lam * b) @ x,
        lambda x, v, lam: 2 * (a + lam * b) @ v,
        initial_point=np.linalg.eigh(a)[1][:, :p],
    )


@both_solvers
@pytest.mark.parametrize(("seed", "n"), [(0, 6), (1, 6), (2, 50)])
def test_a_symmetry_behaves_as_its_quotient(make, seed, n):
    total, quotient = (
        make().run(trace_problem(kind, seed, n, 3)) for kind in (m.Stiefel, m.Grassmann)
    )
    assert total.success and not total.events
    assert total.cost == pytest.approx(quotient.cost)
    assert total.iterations <= quotient.iterations + 2
    assert total.hessian_products < 2.5 * quotient.hessian_products
    for step in total.path:
        if step.tangent is not None:
            assert np.abs(step.point.T @ step.tangent).max() < 1e-5


@pytest.mark.parametrize(
    "make",
    [
        solver,
        arclength,
        partial(solver, predictor="hermite"),
        partial(solver, corrector=RiemannianNewton()),
    ],
)
def test_no_drift_along_an_orbit_builds_up_on_a_long_path(make):
    a, b = (x + x.T for x in np.random.default_rng(20).normal(size=(2, 12, 12)))
    total, quotient = (
        make().run(
            by_hand(
                kind(12, 3),
                lambda x, lam: np.sum(x * ((a + lam * (b - a)) @ x)),
                lambda x, lam: 2 * (a + lam * (b - a)) @ x,
                lambda x, v, lam: 2 * (a + lam * (b - a)) @ v,
            ),
            initial_point=np.linalg.eigh(a)[1][:, :3],
        )
        for kind in (m.Stiefel, m.Grassmann)
    )
    assert total.cost == pytest.approx(np.linalg.eigvalsh(b)[:3].sum())
    assert total.iterations <= 1.5 * quotient.iterations and not total.events


def column(multiplicity, critical=0.4):
    """A load under which a stiff mode moves, and a whole sphere of modes buckles."""

    def parts(x, lam):
        return x[0] - np.sin(2 * lam), critical - lam + x[1:] @ x[1:]

    def hessian(x, v, lam):
        return np.r_[v[0], parts(x, lam)[1] * v[1:] + 2 * (x[1:] @ v[1:]) * x[1:]]

    return by_hand(
        m.Euclidean(multiplicity + 1),
        lambda x, lam: parts(x, lam)[0] ** 2 / 2 + parts(x, lam)[1] ** 2 / 4,
        lambda x, lam: np.r_[parts(x, lam)[0], parts(x, lam)[1] * x[1:]],
        hessian,
        initial_point=np.zeros(multiplicity + 1),
    )


@both_solvers
@pytest.mark.parametrize("multiplicity", [2, 3, 30])
def test_a_multiple_eigenvalue_is_one_event(make, multiplicity):
    problem = column(multiplicity)
    result = make().run(problem)
    assert result.success and places(result) == pytest.approx([0.4], abs=1e-6)
    if make is solver:
        assert np.linalg.norm(result.point[1:]) == pytest.approx(0.6**0.5)
    else:
        with pytest.raises(ValueError, match="at least 2 zero eigenvalues"):
            make().switch_branch(problem, result.events[0])


def test_five_charges_lose_the_bipyramid():
    curve = arclength().run(problems.charges(5, 30))
    assert places(curve) == pytest.approx([21.14712], abs=1e-4)
    problem = problems.charges(5, 100)
    result = solver().run(problem)
    assert places(result) == pytest.approx([21.14712], abs=1e-4)
    values = np.linalg.eigvalsh(dense_hessian(problem, result.point, 100))
    assert result.path[-1].is_minimum and values[0] > -1e-9 * values[-1]


# 4. Steps never creep.


def test_a_soft_mode_among_seven_charges():
    result = solver().run(problems.charges(7, 8))
    assert result.success and result.iterations < 100
    assert places(result)[0] == pytest.approx(2, abs=1e-5)


@pytest.mark.parametrize("interval", [(1e-8, 1e2), (1e2, 1e-8)])
def test_ten_decades_of_a_ridge(interval):
    squares = np.logspace(0, -8, 9)

    def exact(lam):
        return np.sqrt(squares) / (squares + lam)

    problem = by_hand(
        m.Euclidean(9),
        lambda w, lam: (squares + lam) @ w**2 / 2 - np.sqrt(squares) @ w,
        lambda w, lam: (squares + lam) * w - np.sqrt(squares),
        lambda w, v, lam: (squares + lam) * v,
        interval=interval,
    )
    result = solver().run(problem, initial_point=exact(interval[0]))
    assert result.iterations < 90 and not result.events
    for lam in np.logspace(-8, 2, 41):
        error = np.linalg.norm(result.path(lam) - exact(lam))
        assert error < 3e-3 * np.linalg.norm(exact(lam))


def single_precision(a, b):
    def product(v, lam):
        return 2 * (a + lam * b).astype("f4") @ v.astype("f4")

    return by_hand(
        m.Sphere(len(a)),
        lambda x, lam: x.astype("f4") @ product(x, lam) / 2,
        product,
        lambda x, v, lam: product(v, lam),
        initial_point=np.linalg.eigh(a)[1][:, 0],
    )


@both_solvers
@pytest.mark.parametrize("seed", SEEDS)
def test_a_path_in_single_precision(make, seed):
    a, b = (symmetric(12, np.random.default_rng([seed, k])) for k in range(2))
    result = make().run(single_precision(a, b))
    assert result.success and not result.events and result.iterations < 40
    assert result.cost == pytest.approx(np.linalg.eigvalsh(a + b)[0], rel=1e-5)


def test_a_pitchfork_eight_decades_below_the_start():
    problem = scalar(
        lambda x, lam: (1e6 * lam - 1) * x**2 / 2 + x**4 / 4, 0, (1e2, 1e-8)
    )
    assert places(solver().run(problem)) == pytest.approx([1e-6], rel=1e-6)


def test_a_minimum_that_is_degenerate_all_along():
    problem = by_hand(
        m.Euclidean(1),
        lambda x, lam: np.sum((x - np.sin(lam)) ** 4),
        lambda x, lam: 4 * (x - np.sin(lam)) ** 3,
        lambda x, v, lam: 12 * (x - np.sin(lam)) ** 2 * v,
    )
    result = solver().run(problem, initial_point=[0])
    assert result.point == pytest.approx([np.sin(1)]) and result.iterations < 40


@pytest.mark.parametrize("seed", range(5))
def test_a_flat_start_is_left_at_once(seed):
    np.random.seed(seed)
    a = symmetric(6, np.random.default_rng(0))
    problem = by_hand(
        m.Sphere(6),
        lambda x, lam: lam * x @ a @ x,
        lambda x, lam: 2 * lam * a @ x,
        lambda x, v, lam: 2 * lam * a @ v,
    )
    result = solver().run(problem)
    assert (
        result.cost == pytest.approx(np.linalg.eigvalsh(a)[0])
        and result.iterations < 10
    )


def test_a_flat_start_with_a_symmetry_costs_little():
    products = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        a, start = symmetric(8, rng), np.linalg.qr(rng.normal(size=(8, 3)))[0]
        problem = ParametricProblem(
            m.Stiefel(8, 3), lambda x, lam, a=a: lam * (x * (a @ x)).sum()
        )
        result = solver().run(problem, initial_point=start)
        assert result.cost == pytest.approx(np.linalg.eigvalsh(a)[:3].sum())
        assert places(result) == pytest.approx([0], abs=1e-6)
        products.append(result.hessian_products)
    assert np.median(products) < 500


def test_a_wrapped_controller_changes_nothing():
    class Wrapped:
        inner = AdaptiveSteps(path_tolerance=1e-4)

        def propose(self, state):
            return self.inner.propose(state)

        def review(self, state, trial):
            return self.inner.review(state, trial)

    problem = problems.landscape(1)
    bare, wrapped = (solver(steps=s).run(problem) for s in (Wrapped.inner, Wrapped()))
    assert np.array_equal(bare.path.points, wrapped.path.points) and bare.events
    assert bare.hessian_products == wrapped.hessian_products


# 5. Progress is kept.


def rough_problem(kind, rng, n=10):
    a = symmetric(n, rng)
    if kind == "single":
        return single_precision(a, 0 * a).at(0)
    if kind == "noisy":
        return plain_by_hand(
            m.Sphere(n),
            lambda x: x @ a @ x + 1e-7 * rng.normal(),
            lambda x: 2 * a @ x + 1e-7 * rng.normal(size=n),
            lambda x, v: 2 * a @ v,
        )
    rows = rng.normal(size=(100, n))
    rows[:70, 0] = 0
    return plain_by_hand(
        m.Sphere(n),
        lambda x: np.abs(rows @ x).sum(),
        lambda x: np.sign(rows @ x) @ rows,
        lambda x, v: 0 * v,
    )


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", ["single", "noisy", "kinked"])
def test_rough_costs_end_no_higher_than_with_trust_regions(kind, seed):
    rng = np.random.default_rng(seed)
    problem, start = rough_problem(kind, rng), normalised(rng.normal(size=10))
    peer = TrustRegions(verbosity=0, max_iterations=200).run(
        problem, initial_point=start
    )
    result = solver(warn=False).run(problem, initial_point=start)
    assert result.cost <= peer.cost + 1e-4 * abs(peer.cost)
    assert result.success == (kind != "kinked")
    assert ("kink" in result.stopping_criterion) == (kind == "kinked")


ROSENBROCK = plain_by_hand(m.Euclidean(30), rosen, rosen_der, rosen_hess_prod)


@pytest.mark.parametrize(
    "options",
    [
        {"max_cost_evaluations": 20},
        {"corrector": TrustRegions(max_iterations=15), "steps": 1},
        {"corrector": TrustRegions(max_iterations=15), "max_iterations": 1},
    ],
    ids=["budget", "corrector", "steps"],
)
def test_a_failed_run_ends_on_its_lowest_point(options):
    seen = []

    def cost(x):
        seen.append(rosen(x))
        return seen[-1]

    problem = plain_by_hand(m.Euclidean(30), cost, rosen_der, rosen_hess_prod)
    result = solver(warn=False, **options).run(problem, initial_point=np.zeros(30))
    assert not result.success and result.cost == rosen(result.point) == min(seen) < 29
    assert solver().run(problem, resume=result).cost < 1e-12


def test_max_iterations_reaches_the_corrector_of_a_plain_problem():
    options = {"corrector": TrustRegions(max_iterations=5), "steps": 1}
    result = solver(max_iterations=500, **options).run(
        ROSENBROCK, initial_point=np.zeros(30)
    )
    assert result.success and result.cost < 1e-12


def test_variables_of_very_different_sizes_end_no_higher_either():
    u = np.array([1e-4, 1e4])
    problem = plain_by_hand(
        m.Euclidean(2),
        lambda x: np.cosh(x / u - 1).sum(),
        lambda x: np.sinh(x / u - 1) / u,
        lambda x, v: np.cosh(x / u - 1) * v / u**2,
    )
    assert solver().run(problem, initial_point=2 * u).point == pytest.approx(u)
