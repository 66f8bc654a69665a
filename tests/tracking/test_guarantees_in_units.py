"""The six guarantees, with a unit for each entry, a shifted origin and a finer mesh."""

from dataclasses import replace

import autograd.numpy as anp
import numpy as np
import pytest
import scipy.fft
import scipy.sparse
from pymanopt.manifolds import (
    ComplexCircle,
    Euclidean,
    Oblique,
    Product,
    SpecialOrthogonalGroup,
    Sphere,
    Stiefel,
)
from scipy.special import lambertw

from pymanopt_continuation import ParametricProblem, Status, check_derivatives
from tests import cases, problems, structures
from tests.cases import FOLD, arclength, solver
from tests.plain_problems import trust_regions
from tests.structures import SILICON, STEEL, Model, Units, eigenvalues

seeds = pytest.mark.parametrize("seed", range(3))
both_solvers = pytest.mark.parametrize("make_solver", [solver, arclength])
beams = pytest.mark.parametrize("beam", [STEEL, SILICON], ids=["steel", "silicon"])


def disguised(model, seed):
    """Return the model in random units about a far origin, and those units."""
    units = Units.random(seed, model.initial_point.shape, shift=100)
    return units.apply(model), units


def kinds(result):
    return [event.kind for event in result.events]


def places(result, unit=1.0):
    return [event.parameter / unit for event in result.events]


def minimise(model, lam=0.0, **options):
    """Solve the plain problem at one λ."""
    return solver(**options).run(model.plain(lam), initial_point=model.initial_point)


def counting(model):
    """Return the model, and a list that grows with each call of its Hessian."""
    calls = []

    def hessian(*arguments):
        calls.append(None)
        return model.hessian(*arguments)

    return replace(model, hessian=hessian), calls


def dense_hessian(model, x, lam):
    return np.array([model.hessian(x, v, lam) for v in np.eye(len(x))])


def newton(model, x, lam):
    for _ in range(8):
        x = x - np.linalg.solve(dense_hessian(model, x, lam), model.gradient(x, lam))
    return x


def valley(seed, energy, force, stiffness, start, interval, dimension=4):
    """A cost in one variable t at the floor of a valley, in a random frame.

    The valley's walls move with λ, and add nothing to the cost on the floor. Returns
    the model, and the direction along which t is measured.
    """
    rng = np.random.default_rng(seed)
    frame = np.linalg.qr(rng.normal(size=(dimension, dimension)))[0]
    along, across = frame[0], frame[1:]
    walls = 10 ** rng.uniform(-1, 1, dimension - 1)
    drift = rng.normal(size=dimension - 1) / (interval[1] - interval[0])

    def offsets(x, lam):
        return across @ x - (lam - interval[0]) * drift

    def cost(x, lam):
        return energy(along @ x, lam) + walls @ offsets(x, lam) ** 2 / 2

    def gradient(x, lam):
        return force(along @ x, lam) * along + walls * offsets(x, lam) @ across

    def hessian(x, v, lam):
        floor = stiffness(along @ x, lam) * (along @ v)
        return floor * along + walls * (across @ v) @ across

    space = Euclidean(dimension)
    return Model(space, cost, gradient, hessian, start * along, interval), along


def polynomial_valley(seed, coefficients, start, interval, dimension=4):
    """As `valley`, for a polynomial whose coefficients, highest first, depend on λ."""

    def derivative(order):
        return lambda t, lam: np.polyval(np.polyder(coefficients(lam), order), t)

    return valley(seed, *map(derivative, range(3)), start, interval, dimension)


# The real root of t³ − t = 1.
PLASTIC = 1.324717957244746


def wells(seed):
    """t³ − t = λ in six variables, with folds at ±FOLD."""
    return polynomial_valley(
        seed, lambda lam: [1 / 4, 0, -1 / 2, -lam, 0], -PLASTIC, (-1.0, 1.0), 6
    )


def fork(seed, start=0.0, interval=(-0.7, 1.0)):
    """t³ = λt in six variables."""
    return polynomial_valley(
        seed, lambda lam: [1 / 4, 0, -lam / 2, 0, 0], start, interval, 6
    )


def washboard(seed):
    """sin t = λ, which has no solution beyond λ = 1."""
    return valley(
        seed,
        lambda t, lam: -np.cos(t) - lam * t,
        lambda t, lam: np.sin(t) - lam,
        lambda t, lam: np.cos(t),
        0.0,
        (0.0, 1.7),
    )


def rosenbrock():
    def gradient(x, lam):
        gap = x[1] - x[0] ** 2
        return np.array([2 * (x[0] - 1) - 400 * x[0] * gap, 200 * gap])

    def hessian(x, v, lam):
        corner = 2 + 1200 * x[0] ** 2 - 400 * x[1]
        return np.array([[corner, -400 * x[0]], [-400 * x[0], 200]]) @ v

    return Model(
        Euclidean(2),
        lambda x, lam: (x[0] - 1) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2,
        gradient,
        hessian,
        np.array([-1.2, 1.0]),
    )


def height_event(node, height):
    def event(u, lam):
        return u[node] - height

    event.terminal = True
    return event


# 1. Units do not matter


@seeds
@both_solvers
def test_folds_are_the_same_in_any_units(make_solver, seed):
    model, along = wells(seed)
    posed, units = disguised(model, seed)
    result = make_solver().run(posed.problem())
    expected = [FOLD] if make_solver is solver else [FOLD, -FOLD]
    assert result.success
    assert places(result, units.parameter) == pytest.approx(expected, abs=1e-6)
    assert along @ units.back(result.point) == pytest.approx(PLASTIC, abs=1e-4)
    plain_work = make_solver().run(model.problem()).hessian_products
    assert result.hessian_products <= 3 * plain_work


@seeds
@both_solvers
def test_a_pitchfork_is_the_same_in_any_units(make_solver, seed):
    problem, critical = problems.pitchfork(seed, 6)
    model = structures.as_model(problem)
    posed, units = disguised(model, seed)
    result = make_solver().run(posed.problem())
    assert result.success
    assert places(result, units.parameter) == pytest.approx([critical], abs=1e-5)
    end = units.back(result.point)
    assert end == pytest.approx(newton(model, end, 1.0), abs=1e-4)
    assert np.sum(eigenvalues(model, end, 1.0) < 0) == (make_solver is arclength)
    assert result.hessian_products <= 3 * make_solver().run(problem).hessian_products


@seeds
def test_a_rough_path_is_the_same_in_any_units(seed):
    problem = problems.landscape(seed, 5)
    start = next(solver().iterate(problem)).point
    model = replace(structures.as_model(problem), initial_point=start)
    posed, units = disguised(model, seed)
    expected, result = (solver().run(m.problem()) for m in (model, posed))
    assert result.success and kinds(result) == kinds(expected)
    assert places(result, units.parameter) == pytest.approx(places(expected), abs=1e-5)
    end = newton(model, expected.point, 1.0)
    assert units.back(result.point) == pytest.approx(end, abs=1e-4)
    assert result.hessian_products <= 3 * expected.hessian_products


@seeds
def test_a_plain_problem_is_the_same_in_any_units(seed):
    posed, units = disguised(rosenbrock(), seed)
    result = minimise(posed)
    assert result.success
    assert units.back(result.point) == pytest.approx([1, 1], abs=1e-4)
    assert result.hessian_products <= 3 * minimise(rosenbrock()).hessian_products


@beams
@both_solvers
def test_a_column_buckles_at_its_euler_load_on_any_mesh(make_solver, beam):
    work = []
    for elements in (15, 150):
        model = structures.column(elements, beam)
        result = make_solver().run(model.problem())
        assert result.success
        assert places(result, beam.euler_load) == pytest.approx([1], abs=1e-5)
        if make_solver is solver:
            bent = np.abs(model.exact(model.interval[1]))
            assert np.abs(result.point)[1:-1:2] == pytest.approx(bent[1:-1:2], rel=0.03)
        work.append(result.corrector_iterations)
    assert work[1] <= 2 * work[0] + 10


@beams
@both_solvers
@pytest.mark.parametrize("rise", [0.1, 1e-3])
def test_a_truss_snaps_through_at_its_limit_load(make_solver, rise, beam):
    model = structures.shallow_truss(rise, beam)
    result = make_solver().run(model.problem())
    expected = [1] if make_solver is solver else [1, -1]
    assert result.success
    assert places(result, model.critical[0]) == pytest.approx(expected, abs=1e-6)
    gap = result.point - model.exact(model.interval[1])
    assert np.abs(gap).max() < 1e-5 * rise * beam.length


@seeds
def test_bratu_folds_alike_on_any_mesh_in_any_units(seed):
    work = []
    for n in (200, 2000):
        model = structures.bratu_line(n)
        units = Units.random(seed, n, shift=1)
        end = height_event(n // 2, units.forward(np.full(n, 3.0))[n // 2])
        result = arclength().run(units.apply(model).problem(), events=end)
        assert result.success and kinds(result) == ["fold", "user"]
        fold = places(result, units.parameter)[0]
        assert fold == pytest.approx(structures.LINE_FOLD, abs=3 / n**2)
        work.append(result.hessian_products)
    assert work[1] <= min(1.5 * work[0], 2000)


@seeds
def test_a_plain_problem_on_a_mesh_is_solved_in_any_units(seed):
    work = []
    for n in (200, 2000):
        model = structures.bratu_line(n)
        units = Units.random(seed, n, shift=1)
        result = minimise(units.apply(model), 2 * units.parameter)
        assert result.success
        assert units.back(result.point) == pytest.approx(model.exact(2.0), abs=1e-5)
        work.append(result.hessian_products)
    assert work[1] <= min(1.5 * work[0], 1000)


@both_solvers
def test_a_given_gradient_norm_is_absolute(make_solver):
    model = Units(entries=np.logspace(-1, 1, 6), cost=10.0).apply(wells(0)[0])
    result = make_solver(min_gradient_norm=1e-10).run(model.problem())
    assert result.success
    assert np.linalg.norm(model.gradient(result.point, 1.0)) <= 1e-10


# 2. A minimum is a minimum


@seeds
def test_a_plain_problem_leaves_a_saddle_in_any_units(seed):
    model, along = fork(seed, interval=(1.0, 2.0))
    posed, units = disguised(model, seed)
    result = minimise(posed, units.parameter)
    assert result.success
    assert abs(along @ units.back(result.point)) == pytest.approx(1, abs=1e-4)


@beams
@pytest.mark.parametrize("elements", [15, 150])
def test_a_straight_column_above_its_euler_load_is_no_minimum(elements, beam):
    model, load = structures.column(elements, beam), 2 * beam.euler_load
    result = minimise(model, load)
    assert result.success
    assert result.cost / model.cost(model.exact(load), load) == pytest.approx(1, 0.02)


@seeds
def test_no_saddle_enters_a_path_in_any_units(seed):
    model, _ = fork(seed)
    posed, units = disguised(model, seed)
    result = solver().run(posed.problem(), stops=np.linspace(*posed.interval, 21))
    assert result.success
    for step in result.path:
        x, lam = units.back(step.point), step.parameter / units.parameter
        assert eigenvalues(model, x, lam)[0] > -1e-5


@beams
def test_the_morse_index_counts_the_buckling_loads_below(beam):
    model = structures.column(40, beam)
    loads = beam.euler_load * np.array([0.5, 2, 6, 10])
    result = arclength().run(model.problem(interval=(0, loads[-1])), stops=loads)
    assert kinds(result) == ["branch"] * 3
    assert places(result, beam.euler_load) == pytest.approx([1, 4, 9], rel=1e-4)
    steps = {step.parameter: step for step in result.path}
    assert [steps[load].is_minimum for load in loads] == [True, False, False, False]
    assert [steps[load].morse_index for load in loads] == [0, 1, 2, 3]


@pytest.mark.parametrize("side", [4, 13])
def test_the_morse_index_agrees_with_dense_eigenvalues(side):
    model = structures.bratu_square(side)
    end = height_event(side * (side // 2) + side // 2, 2.0)
    result = arclength().run(model.problem(), events=end)
    for step in result.path:
        values = np.linalg.eigvalsh(model.matrix(step.point, step.parameter).toarray())
        if np.abs(values).min() > 1e-4:
            assert step.morse_index == np.sum(values < 0)
    assert [result.path[k].morse_index for k in (0, -1)] == [0, 1]


def test_the_morse_index_of_a_minimiser_is_zero_or_unexamined():
    problem = wells(0)[0].problem()
    path = solver().run(problem).path
    assert path[-1].morse_index == 0
    assert {step.morse_index for step in path} <= {0, None}
    assert (
        solver(escape_saddles=False, steps=4).run(problem).path[1].morse_index is None
    )


# 3. A symmetry is not an event, and a soft direction is not a symmetry


def sombrero(seed):
    """The minimisers are the sphere |x|² = 1 + λ."""
    return Model(
        Euclidean(3),
        lambda x, lam: (x @ x - 1 - lam) ** 2 / 4,
        lambda x, lam: (x @ x - 1 - lam) * x,
        lambda x, v, lam: (x @ x - 1 - lam) * v + 2 * (x @ v) * x,
        problems.normalised(np.random.default_rng(seed).normal(size=3)),
    )


@seeds
@both_solvers
def test_a_symmetry_is_no_event_in_any_units(make_solver, seed):
    posed, units = disguised(sombrero(seed), seed)
    result = make_solver().run(posed.problem())
    assert result.success and not result.events and len(result.path) < 30
    assert all(step.continuous for step in result.path[1:])
    assert np.sum(units.back(result.point) ** 2) == pytest.approx(2, abs=1e-4)


@seeds
def test_a_plain_problem_with_a_symmetry_succeeds_in_any_units(seed):
    posed, units = disguised(sombrero(seed), seed)
    result = minimise(posed, units.parameter)
    assert result.success
    assert np.sum(units.back(result.point) ** 2) == pytest.approx(2, abs=1e-4)


@both_solvers
@pytest.mark.parametrize("n", [50, 500])
def test_a_free_phase_is_no_event_on_any_mesh(make_solver, n):
    """Neighbours want to differ by 2λ / n, and their common phase is free."""

    def slips(z, lam):
        return z[1:] - np.exp(2j * lam / n) * z[:-1]

    def gradient(z, lam):
        pull = n * slips(z, lam)
        return np.append(0, pull) - np.exp(-2j * lam / n) * np.append(pull, 0)

    model = Model(
        ComplexCircle(n),
        lambda z, lam: n * np.sum(np.abs(slips(z, lam)) ** 2) / 2,
        gradient,
        lambda z, v, lam: gradient(v, lam),
        np.ones(n, complex),
    )
    result = make_solver().run(model.problem())
    assert result.success and not result.events and len(result.path) < 40
    twist = np.exp(2j * np.arange(n) / n)
    assert result.point / result.point[0] == pytest.approx(twist, abs=1e-5)


@both_solvers
@pytest.mark.parametrize("softness", [1e-8, 1e-12])
def test_a_soft_direction_is_no_symmetry(make_solver, softness):
    """A pitchfork at λ = 0.4, whose energy is tiny beside that of a moving spring."""
    model = Model(
        Euclidean(2),
        lambda x, lam: (
            softness * (x[0] ** 2 + 0.4 - lam) ** 2 / 4 + (x[1] - lam) ** 2 / 2
        ),
        lambda x, lam: np.array(
            [softness * (x[0] ** 2 + 0.4 - lam) * x[0], x[1] - lam]
        ),
        lambda x, v, lam: np.array([softness * (3 * x[0] ** 2 + 0.4 - lam), 1]) * v,
        np.zeros(2),
    )
    result = make_solver().run(model.problem())
    assert result.success and places(result) == pytest.approx([0.4], abs=1e-5)
    end = np.sqrt(0.6) if make_solver is solver else 0
    assert np.abs(result.point) == pytest.approx([end, 1], abs=1e-5)


@pytest.mark.parametrize(
    "manifold",
    [Sphere(4), Stiefel(4, 4), Oblique(3, 5), SpecialOrthogonalGroup(3)],
    ids=str,
)
def test_a_cost_that_is_constant_on_the_manifold_succeeds(manifold):
    """Its Euclidean gradient is large, and normal to the manifold."""
    start = manifold.random_point()

    def cost(x, lam=0.0):
        return (7 + lam) * anp.sum(x**2)

    problem = ParametricProblem(manifold, cost, initial_point=start)
    plain = cases.plain(manifold, lambda x: cost(x))
    for result in (
        solver().run(plain, initial_point=start),
        solver().run(problem),
        arclength().run(problem),
    ):
        assert result.success and not result.events and len(result.path) < 30


# 4. Steps never creep


@seeds
@both_solvers
def test_a_branch_that_goes_to_infinity_ends_promptly(make_solver, seed):
    """t = 1 / λ as λ falls to 0. Beyond, the cost has no minimum."""
    model, _ = polynomial_valley(
        seed, lambda lam: [lam / 2, -1, 0], 1.0, (1.0, -0.7), 2
    )
    posed, units = disguised(model, seed)
    result = make_solver(warn=False, max_iterations=400).run(posed.problem())
    assert not result.success and result.status is not Status.MAX_ITERATIONS
    assert 0 <= result.parameter / units.parameter < 1e-2


@seeds
@both_solvers
def test_a_cost_that_ends_stops_the_run_with_the_cause(make_solver, seed):
    """The cost is NaN beyond λ = 0.8, and the events before that are kept."""
    model, _ = wells(seed)

    def cut(function):
        return lambda *a: function(*a) * (1 if a[-1] <= 0.8 else np.nan)

    functions = {n: cut(getattr(model, n)) for n in ("cost", "gradient", "hessian")}
    posed, units = disguised(replace(model, **functions), seed)
    result = make_solver(warn=False).run(posed.problem())
    assert result.status is Status.NOT_FINITE and len(result.path) < 150
    assert result.parameter / units.parameter == pytest.approx(0.8, abs=1e-3)
    assert places(result, units.parameter)[0] == pytest.approx(FOLD, abs=1e-6)


@seeds
@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("quartic", [0, 0.05])
def test_past_a_transcritical_point_lies_the_nearest_minimum(quartic, side, seed):
    """On one side is a minimum about λ away; on the other, a far well or none."""
    model, along = polynomial_valley(
        seed, lambda lam: [quartic / 4, side / 3, -lam / 2, 0, 0], 0.0, (-0.7, 1.0)
    )
    posed, units = disguised(model, seed)
    result = solver().run(posed.problem())
    assert result.success and len(result.path) < 100
    assert places(result, units.parameter) == pytest.approx([0], abs=1e-4)
    nearest = 2 * side / (1 + np.sqrt(1 + 4 * quartic))
    assert along @ units.back(result.point) == pytest.approx(nearest, abs=1e-4)


@seeds
@both_solvers
def test_a_pitchfork_is_an_event_from_its_ordered_side(make_solver, seed):
    model, along = fork(seed, 1.0, (1.0, -0.7))
    posed, units = disguised(model, seed)
    result = make_solver().run(posed.problem())
    assert result.success and kinds(result) == ["branch"] and len(result.path) < 100
    assert places(result, units.parameter) == pytest.approx([0], abs=1e-5)
    # The curve turns into its mirror image, while the minimiser goes on at t = 0.
    end = 0 if make_solver is solver else -1
    assert along @ units.back(result.point) == pytest.approx(end, abs=1e-4)


def test_a_bead_on_a_slowing_hoop_reaches_the_bottom_at_a_branch_point():
    start = np.array([1, np.sqrt(8)]) / 3
    result = solver().run(cases.hoop((3.0, 0.2)), initial_point=start)
    assert result.success and kinds(result) == ["branch"]
    assert places(result) == pytest.approx([1], abs=1e-5)


@pytest.mark.parametrize("elements", [15, 150])
def test_an_unloaded_column_straightens_at_a_branch_point(elements):
    model = structures.column(elements, SILICON)
    load = model.interval[1]
    problem = model.problem(interval=(load, 0), initial_point=model.exact(load))
    result = solver().run(problem)
    assert result.success and kinds(result) == ["branch"]
    assert places(result, SILICON.euler_load) == pytest.approx([1], abs=1e-5)


@both_solvers
@pytest.mark.parametrize("first_period", [0, 1000])
def test_many_like_features_are_all_found(make_solver, first_period):
    """A spring drags a bead over waves: λ = t + 2 sin t, with folds at cos t = −½."""
    start, periods = 2 * np.pi * first_period, 12
    ahead, behind = 2 * np.pi / 3 + np.sqrt(3), 4 * np.pi / 3 - np.sqrt(3)
    model, _ = valley(
        0,
        lambda t, lam: (t - lam) ** 2 / 2 - 2 * np.cos(t),
        lambda t, lam: t - lam + 2 * np.sin(t),
        lambda t, lam: 1 + 2 * np.cos(t),
        start,
        (start, start + 2 * np.pi * periods),
        dimension=2,
    )
    posed, units = disguised(model, 0)
    result = make_solver().run(posed.problem())
    within = [ahead] if make_solver is solver else [ahead, behind]
    expected = np.add.outer(start + 2 * np.pi * np.arange(periods), within).ravel()
    assert result.success and len(result.path) < 60 * periods
    assert places(result, units.parameter) == pytest.approx(expected, abs=1e-4)


# 5. Progress is kept


@seeds
def test_a_plain_problem_that_is_cut_short_keeps_its_progress(seed):
    model = rosenbrock()
    posed, units = disguised(model, seed)
    costs = [model.cost(model.initial_point, 0.0)]
    for budget in (8, 12, 16):
        result = minimise(posed, warn=False, max_cost_evaluations=budget)
        assert result.status is Status.MAX_COST_EVALUATIONS
        costs.append(model.cost(units.back(result.point), 0.0))
        assert result.cost / units.cost == pytest.approx(costs[-1])
    assert costs == sorted(costs, reverse=True) and costs[-1] < costs[0] / 5


@seeds
def test_the_fold_before_an_endless_fall_is_kept(seed):
    model, along = washboard(seed)
    posed, units = disguised(model, seed)
    posed, calls = counting(posed)
    result = solver(warn=False).run(posed.problem())
    assert result.status is Status.UNBOUNDED and kinds(result) == ["fold"]
    assert places(result, units.parameter) == pytest.approx([1], abs=1e-6)
    assert along @ units.back(result.point) == pytest.approx(np.pi / 2, abs=1e-2)
    assert len(calls) < 3000


@both_solvers
def test_a_located_event_outlasts_any_limit(make_solver):
    posed, units = disguised(wells(0)[0], 0)
    whole = make_solver().run(posed.problem())
    first = next(k for k, step in enumerate(whole.path) if step.events)
    for result in (
        make_solver(warn=False, max_iterations=first).run(posed.problem()),
        make_solver().run(posed.problem(), callback=lambda step: bool(step.events)),
    ):
        assert places(result, units.parameter) == pytest.approx([FOLD], abs=1e-6)


# 6. Success is a certificate

FALLS = {
    "line": (lambda t: -t, lambda t: -1.0, lambda t: 0.0),
    "gentle line": (lambda t: -1e-9 * t, lambda t: -1e-9, lambda t: 0.0),
    "washboard": (lambda t: -np.cos(t) - 1.1 * t, lambda t: np.sin(t) - 1.1, np.cos),
    "logarithm": (
        lambda t: -np.arcsinh(t),
        lambda t: -1 / np.hypot(1, t),
        lambda t: t * (1 / np.hypot(1, t)) ** 3,
    ),
}


@seeds
@pytest.mark.parametrize("name", FALLS)
def test_a_fall_without_end_is_unbounded(name, seed):
    """The first entry falls, and the second is a spring."""
    energy, force, stiffness = FALLS[name]
    model = Model(
        Euclidean(2),
        lambda x, lam: energy(x[0]) + (x[1] - 1) ** 2 / 2,
        lambda x, lam: np.array([force(x[0]), x[1] - 1]),
        lambda x, v, lam: np.array([stiffness(x[0]), 1]) * v,
        np.array([0.5, 0.0]),
    )
    posed, units = disguised(model, seed)
    posed, calls = counting(posed)
    result = minimise(posed, warn=False)
    assert result.status is Status.UNBOUNDED and len(calls) < 2000
    assert result.cost / units.cost < model.cost(model.initial_point, 0.0)


@seeds
@pytest.mark.parametrize("distance", [1, 1e4, 1e8])
def test_a_far_start_does_not_loosen_the_end(distance, seed):
    """Each entry solves x + x³ = 2."""
    model = Model(
        Euclidean(3),
        lambda x, lam: np.sum(x**4 / 4 + x**2 / 2 - 2 * x),
        lambda x, lam: x**3 + x - 2,
        lambda x, v, lam: (3 * x**2 + 1) * v,
        distance * np.random.default_rng(seed).normal(size=3),
    )
    units = Units.random(seed, 3)
    result = minimise(units.apply(model))
    assert result.success
    assert units.back(result.point) == pytest.approx(np.ones(3), abs=1e-5)


@pytest.mark.parametrize("how", ["plain", "minimiser", "arclength"])
def test_a_large_entry_does_not_excuse_a_small_one(how):
    """x₀ = 1e9·λ, beside x₁ + exp(x₁) = 1 + λ. The cost's unit hides the gradient."""
    model = Model(
        Euclidean(2),
        lambda x, lam: (
            (x[0] / 1e9 - lam) ** 2 / 2 + np.exp(x[1]) + (x[1] - 1 - lam) ** 2 / 2
        ),
        lambda x, lam: np.array(
            [(x[0] / 1e9 - lam) / 1e9, np.exp(x[1]) + x[1] - 1 - lam]
        ),
        lambda x, v, lam: np.array([1e-18, np.exp(x[1]) + 1]) * v,
        np.zeros(2),
    )
    model = Units(cost=1e-9).apply(model)
    if how == "plain":
        result = minimise(model, 1.0)
    else:
        result = (solver if how == "minimiser" else arclength)().run(model.problem())
    assert result.success
    assert result.point == pytest.approx([1e9, 2 - lambertw(np.e**2).real], rel=1e-5)


@seeds
def test_least_squares_on_raw_columns_reaches_the_least_sum(seed):
    rng = np.random.default_rng(seed)
    years = np.arange(1990.0, 2020)
    others = (5 + rng.normal(size=(30, 3))) * [1e-4, 1, 1e6]
    a, b = np.column_stack([np.ones(30), years, others]), rng.normal(size=30)
    model = Model(
        Euclidean(5),
        lambda w, lam: np.sum((a @ w - b) ** 2) / 2,
        lambda w, lam: (a @ w - b) @ a,
        lambda w, v, lam: (a @ v) @ a,
        np.zeros(5),
    )
    basis = np.linalg.qr(a)[0]
    least = np.sum((b - basis @ (b @ basis)) ** 2) / 2
    result = minimise(model)
    assert result.success and result.cost == pytest.approx(least, rel=1e-8)


@seeds
@pytest.mark.parametrize("how", ["plain", "minimiser", "arclength"])
def test_the_default_gradient_norm_is_at_most_pymanopts(how, seed):
    """The gradient's terms are about 1e6, so rounding allows 1e-9."""
    case = cases.Eigenvector(seed=seed, scale=1e5)
    matrix = case.a + case.b
    if how == "plain":
        problem = cases.plain(case.manifold, lambda x: x @ matrix @ x)
        result = solver().run(problem, initial_point=case.exact(0.0))
    else:
        result = (solver if how == "minimiser" else arclength)().run(case.problem())
    x = result.point
    assert result.success
    assert 2 * np.linalg.norm(matrix @ x - (x @ matrix @ x) * x) <= 1e-6


# Sparsity
#
# Without a factor, one solve on a chain of n sites takes about n products, and so
# does a dense Hessian. A whole run that takes fewer has found the pattern.

COARSE, FINE = 200, 2000


def assert_independent_of_the_mesh(products):
    coarse, fine = products(COARSE), products(FINE)
    assert fine <= min(1.5 * coarse, FINE)


def bratu_below_its_fold(n):
    return structures.bratu_line(n, last=2.0)


CHAINS = [
    bratu_below_its_fold,
    structures.spin_chain,
    structures.phase_chain,
    structures.rotation_chain,
]


@both_solvers
@pytest.mark.parametrize("make", CHAINS)
def test_sparsity_is_found_on_each_manifold(make, make_solver):
    def products(n):
        model, calls = counting(make(n))
        result = make_solver().run(model.problem())
        assert result.success and not result.events
        assert np.abs(result.point - model.exact(model.interval[1])).max() < 1e-5
        assert result.hessian_products == len(calls)
        return len(calls)

    assert_independent_of_the_mesh(products)


@pytest.mark.parametrize("make", CHAINS)
def test_sparsity_is_found_in_a_plain_problem(make):
    def products(n):
        model, calls = counting(make(n))
        result = minimise(model, 0.3)
        assert result.success
        assert np.abs(result.point - model.exact(0.3)).max() < 1e-5
        return len(calls)

    assert_independent_of_the_mesh(products)


def test_sparsity_is_found_on_a_product():
    def products(n):
        parts = [make(n) for make in CHAINS]

        def each(name):
            def function(*arguments):
                *arrays, lam = arguments
                return [
                    getattr(part, name)(*arrays[k :: len(parts)], lam)
                    for k, part in enumerate(parts)
                ]

            return function

        problem = problems.by_hand(
            Product([part.manifold for part in parts]),
            lambda *arguments: sum(each("cost")(*arguments)),
            each("gradient"),
            each("hessian"),
            interval=(0, 0.3),
            initial_point=[part.initial_point for part in parts],
        )
        result = solver().run(problem)
        assert result.success
        for point, part in zip(result.point, parts, strict=True):
            assert np.abs(point - part.exact(0.3)).max() < 1e-5
        return result.hessian_products

    assert_independent_of_the_mesh(products)


@pytest.mark.parametrize("backend", ["autograd", "jax", "pytorch", "numpy"])
def test_sparsity_is_found_with_each_backend(backend):
    """With NumPy, the Hessian's products are differences of the gradient."""
    module = {"jax": "jax.numpy", "pytorch": "torch"}.get(backend, "autograd.numpy")
    xp = pytest.importorskip(module)

    def products(n):
        model = bratu_below_its_fold(n)

        def cost(u, lam):
            squares = xp.sum((u[1:] - u[:-1]) ** 2) + u[0] ** 2 + u[-1] ** 2
            return (n + 1) * squares / 2 - lam * xp.sum(xp.exp(u)) / (n + 1)

        problem = ParametricProblem(
            model.manifold,
            cost,
            backend=backend,
            euclidean_gradient=model.gradient if backend == "numpy" else None,
            interval=model.interval,
            initial_point=model.initial_point,
        )
        result = solver().run(problem)
        assert result.success
        assert result.point == pytest.approx(model.exact(2.0), abs=1e-5)
        return result.hessian_products

    assert_independent_of_the_mesh(products)


@both_solvers
def test_a_sparse_energy_on_a_sphere_gains_a_preconditioner(make_solver):
    def products(n):
        model = structures.boxed_condensate(n)
        result = make_solver().run(model.problem())
        assert result.success and not result.events
        assert np.linalg.norm(result.point - model.exact(100.0)) < 3 / n**2 + 1e-6
        return result.hessian_products

    assert_independent_of_the_mesh(products)


def test_a_sparse_energy_on_a_stiefel_manifold_gains_a_preconditioner():
    """Brockett's cost, whose minimiser is a string's two lowest modes."""

    def products(n):
        string = structures.second_difference(n) * (n + 1) ** 2
        weights, nodes = np.array([2.0, 1.0]), np.arange(1, n + 1) / (n + 1)
        arch = nodes * (1 - nodes)
        model = Model(
            Stiefel(n, 2),
            lambda x, lam: np.sum(x * (string @ x) * weights) / 2,
            lambda x, lam: string @ x * weights,
            lambda x, v, lam: string @ v * weights,
            np.linalg.qr(np.column_stack([arch, arch * nodes]))[0],
        )
        result = minimise(model)
        modes = problems.normalised(np.sin(np.pi * np.outer(nodes, [1, 2])))
        assert result.success
        assert np.abs(modes.T @ result.point) == pytest.approx(np.eye(2), abs=1e-5)
        return result.hessian_products

    assert_independent_of_the_mesh(products)


def planted(apply, target):
    """A convex cost with the Hessian `apply` + 3x², whose minimiser is `target`."""
    load = apply(target) + target**3
    return Model(
        Euclidean(len(target)),
        lambda x, lam: x @ (apply(x) / 2 + x**3 / 4 - load),
        lambda x, lam: apply(x) + x**3 - load,
        lambda x, v, lam: apply(v) + 3 * x**2 * v,
        np.zeros(len(target)),
    )


@pytest.mark.parametrize("n", [300, 3000])
def test_looking_for_sparsity_costs_a_dense_problem_little(n):
    rng = np.random.default_rng(0)
    spectrum, target = rng.uniform(1, 30, n), rng.normal(size=n)

    def apply(v):
        return scipy.fft.idct(spectrum * scipy.fft.dct(v, norm="ortho"), norm="ortho")

    model, calls = counting(planted(apply, target))
    result = minimise(model)
    ours = len(calls)
    assert result.success and result.point == pytest.approx(target, abs=1e-4)
    _, theirs = trust_regions(model.plain(0.0), model.initial_point)
    # Most of the constant is for the test that the end is a minimum.
    assert ours <= 1.5 * theirs + 100


def test_heavy_fill_in_falls_back_to_products():
    """A random graph, whose Cholesky factor would take most of a gigabyte."""
    resource = pytest.importorskip("resource")
    n, rng = 20_000, np.random.default_rng(0)
    ends = rng.integers(n, size=(2, 5 * n))
    edges = scipy.sparse.csr_array((np.ones(5 * n), ends), (n, n))
    adjacency = edges + edges.T
    # Its conditioning is bad enough for a factor to be tempting.
    matrix = scipy.sparse.diags_array(adjacency.sum(axis=1) + 0.01) - adjacency
    target = 0.01 * rng.normal(size=n)
    model, calls = counting(planted(lambda v: matrix @ v, target))

    def peak_megabytes():
        # tracemalloc does not see SuperLU's memory. Linux counts in kilobytes.
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3

    before = peak_megabytes()
    result = minimise(model)
    assert result.success and result.point == pytest.approx(target, abs=1e-6)
    assert peak_megabytes() - before < 200 and len(calls) < 2000


@both_solvers
@pytest.mark.parametrize("form", ["sparse", "dense"])
def test_a_given_hessian_matrix_spares_the_products(form, make_solver):
    model, calls = counting(structures.column(40, SILICON))

    def matrix(u, load):
        sparse = model.matrix(u, load)
        return sparse if form == "sparse" else sparse.toarray()

    result = make_solver().run(model.problem(hessian_matrix=matrix))
    assert result.success
    assert places(result, SILICON.euler_load) == pytest.approx([1], abs=1e-5)
    given = len(calls)
    make_solver().run(model.problem())
    assert given < len(calls) - given


def test_check_derivatives_checks_the_hessian_matrix():
    model = structures.bratu_line(10)
    point = model.exact(2.0)
    assert check_derivatives(model.problem(hessian_matrix=model.matrix), point, 2.0)
    wrong = model.problem(hessian_matrix=lambda u, lam: model.matrix(u, -lam))
    assert check_derivatives(wrong, point, 2.0).wrong == ("hessian_matrix",)
