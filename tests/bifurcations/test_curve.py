import pickle

import autograd.numpy as anp
import numpy as np
import pandas as pd
import pytest
from pymanopt.manifolds import Euclidean, Sphere
from scipy.stats import ortho_group

from pymanopt_continuation import (
    ConvergenceWarning,
    Event,
    ParametricProblem,
    bifurcation_curve,
    bifurcation_diagram,
)
from tests.bifurcations import instances
from tests.bifurcations.instances import cusp, flat, particle, wave_number
from tests.cases import arclength, solver

both_solvers = pytest.mark.parametrize("make_solver", [arclength, solver])


def curve_of(make, start, interval, make_solver=arclength, **keywords):
    event = make_solver().run(make(start)).events[0]
    keywords.setdefault("solver", arclength())
    return bifurcation_curve(make, event, start=start, interval=interval, **keywords)


def ends(curve):
    return np.column_stack([curve.parameters, curve.second_parameters])[[0, -1]]


@both_solvers
@pytest.mark.parametrize(
    ("start", "interval"), [(1, (-1, 3)), (0.01, (-1, 3)), (3, (0, 3))]
)
def test_the_cusp(make_solver, start, interval):
    curve = curve_of(cusp, start, interval, make_solver)
    x = np.ravel(curve.points)
    assert curve.success and curve.kind == "fold"
    assert curve.parameters == pytest.approx(-2 * x**3, abs=1e-7)
    assert curve.second_parameters == pytest.approx(3 * x**2, abs=1e-7)
    assert np.all(np.diff(x) < 0)
    assert ends(curve) == pytest.approx(np.array([[-2, 3], [2, 3]]))
    assert curve.cusps == [pytest.approx((0, 0), abs=1e-8)]


def test_a_curve_ends_where_it_leaves_the_first_interval():
    curve = curve_of(cusp, 1, (-1, 30))
    assert curve.parameters[[0, -1]].tolist() == [-3, 3]
    assert curve.stopping_criterion.count("leaves the interval of λ") == 2


@both_solvers
@pytest.mark.parametrize("start", [0.3, 0], ids=["from a fold", "from the pitchfork"])
def test_the_astroid_closes_with_four_cusps(make_solver, start):
    curve = curve_of(particle, start, (-1.2, 1.2), make_solver)
    m = np.array(curve.points)
    assert curve.success and "closes" in curve.stopping_criterion
    assert curve.parameters == pytest.approx(-(m[:, 0] ** 3), abs=1e-8)
    assert curve.second_parameters == pytest.approx(m[:, 1] ** 3, abs=1e-8)
    turned = np.unwrap(np.arctan2(m[:, 1], m[:, 0]))
    assert abs(turned[-1] - turned[0]) == pytest.approx(2 * np.pi)
    found = sorted(np.round(curve.cusps, 8).tolist())
    assert found == [[-1, 0], [0, -1], [0, 1], [1, 0]]


def test_stops_and_ends_may_lie_on_cusps():
    curve = curve_of(particle, 0.3, (0, 1), stops=[0.125, 1])
    assert curve.success and len(curve.cusps) == 3
    assert curve.parameters[curve.second_parameters == 0.125] == pytest.approx(
        [-(0.75**1.5), 0.75**1.5]
    )


@pytest.mark.parametrize("width", [0.5, 0.01])
def test_both_cusps_of_a_swallowtail_are_found(width):
    def make(mu):
        def cost(x, lam):
            return anp.sum(x**5 / 5 - width * x**3 / 3 + mu * x**2 / 2 - lam * x)

        return flat(cost, 1, (2, -2))

    x = np.array([1, -1]) * (width / 6) ** 0.5
    expected = np.column_stack([width * x**2 - 3 * x**4, 2 * width * x - 4 * x**3])
    found = sorted(curve_of(make, 0.6, (-1, 1)).cusps, key=lambda place: -place[1])
    assert np.array(found) == pytest.approx(expected, abs=1e-8)


def test_the_cusp_in_the_units_of_a_small_spring():
    metre, newton = 1e-6, 1e-9

    def make(stiffness):
        def cost(z, force):
            x, y = z[0] / metre, z[1] * 1e3
            well = x**4 / 4 - stiffness * 1e3 * x**2 / 2 - force / newton * x
            return metre * newton * (well + (y - x**2) ** 2)

        return flat(cost, [-1.7e-6, 2.9e-3], (-3e-9, 3e-9))

    curve = curve_of(make, 1e-3, (-1e-3, 3e-3))
    scaled = np.array([1 / newton, 1e3])
    assert ends(curve) * scaled == pytest.approx(np.array([[-2, 3], [2, 3]]))
    assert curve.cusps * scaled == pytest.approx(np.zeros((1, 2)), abs=1e-7)


@pytest.mark.parametrize("kelvin", [280, 291])
def test_the_critical_point_of_van_der_waals(kelvin):
    a, b, r = 0.364, 4.267e-5, 8.314

    def make(heat):
        def cost(v, pressure):
            return -r * heat * anp.log(v[0] - b) - a / v[0] + pressure * v[0]

        return flat(cost, 2e-3, (1e6, 1.2e7))

    (found,) = curve_of(make, kelvin, (270, 320)).cusps
    assert found == pytest.approx((a / (27 * b**2), 8 * a / (27 * b * r)), rel=1e-8)


@both_solvers
@pytest.mark.parametrize("size", [2, 3], ids=["simple", "double"])
def test_a_pitchfork_that_a_symmetry_keeps(make_solver, size):
    def make(gravity):
        return ParametricProblem(
            Sphere(size),
            lambda x, spin: -gravity * x[0] - spin**2 * (x[1:] @ x[1:]) / 2,
            interval=(0, 3),
            initial_point=np.eye(size)[0],
        )

    curve = curve_of(make, 1, (4, 0.1), make_solver)
    assert curve.success and curve.kind == "branch" and curve.cusps == []
    assert curve.parameters**2 == pytest.approx(curve.second_parameters, abs=1e-8)
    assert curve.second_parameters[[0, -1]].tolist() == [4, 0.1]


def test_a_pitchfork_on_a_moving_branch_in_skew_coordinates():
    frame = ortho_group.rvs(3, random_state=0) * [1e-3, 1, 1e4]

    def make(mu):
        def cost(x, lam):
            y = frame @ x
            buckling = y[1] ** 4 / 4 + (1 - y[0]) * y[1] ** 2 / 2
            return (y[0] - lam * mu) ** 2 + buckling + (y[2] - anp.sin(y[0])) ** 2

        return flat(cost, [0, 0, 0], (0, 4))

    curve = curve_of(make, 1, (0.1, 3))
    assert ends(curve) == pytest.approx(np.array([[4, 1 / 4], [1 / 3, 3]]))
    for point in curve.points:
        assert frame @ point == pytest.approx([1, 0, np.sin(1)], abs=1e-7)


@pytest.mark.parametrize("reach", [2, 1], ids=["inside", "touching the ends"])
def test_a_circle_of_pitchforks_closes(reach):
    def make(mu):
        return flat(
            lambda x, lam: anp.sum(x**4 + (lam**2 + mu**2 - 1) * x**2), 0, (-2, 2)
        )

    curve = curve_of(make, 0.2, (-reach, reach))
    assert curve.success and np.hypot(
        curve.parameters, curve.second_parameters
    ) == pytest.approx(1)
    turned = np.unwrap(np.arctan2(curve.second_parameters, curve.parameters))
    assert abs(turned[-1] - turned[0]) == pytest.approx(2 * np.pi)


def test_a_transcritical_point_that_lasts():
    """The branches x = λ and x = μ − λ² cross."""

    def make(mu):
        def cost(x, lam):
            other = mu - lam**2
            return anp.sum(x**3 / 3 - (lam + other) * x**2 / 2 + lam * other * x)

        return flat(cost, 1, (0, 3))

    curve = curve_of(make, 1, (0.5, 5))
    lam = curve.parameters
    assert curve.success and lam + lam**2 == pytest.approx(
        curve.second_parameters, abs=1e-7
    )


def test_a_mode_keeps_its_curve_where_another_crosses():
    cells = 12
    event = arclength().run(instances.allen_cahn(cells, 90, 0.8)).events[1]
    curve = bifurcation_curve(
        lambda height: instances.allen_cahn(cells, 90, height),
        event,
        start=0.8,
        interval=(0.7, 1.5),
        solver=arclength(),
    )
    expected = (
        wave_number(2, cells) + wave_number(1, cells) / curve.second_parameters**2
    )
    assert curve.success and curve.parameters == pytest.approx(expected, abs=1e-6)


def landau(start, interval):
    def make(mu):
        def cost(x, lam):
            return (x @ x) ** 3 / 6 + mu * (x @ x) ** 2 / 4 + lam * (x @ x) / 2

        return flat(cost, start, interval)

    return make


@pytest.mark.parametrize("start", [[1.3], [1, 0.8]], ids=["mirror", "rotation"])
def test_a_spinodal_ends_at_the_tricritical_point(start):
    with pytest.warns(ConvergenceWarning, match="the fold meets a branch point"):
        curve = curve_of(landau(start, (-1, 1)), -1, (-1.5, 1))
    assert not curve.success and curve.cusps == []
    assert curve.parameters == pytest.approx(curve.second_parameters**2 / 4, abs=1e-8)
    assert ends(curve) == pytest.approx(
        np.array([[1.5**2 / 4, -1.5], [0, 0]]), abs=1e-6
    )


@pytest.mark.parametrize("cells", [4, 8, 20])
def test_a_spinodal_with_a_differenced_hessian_has_no_false_cusp(cells):
    """Cahn and Hilliard's energy in cosine modes, with the mean as μ."""
    modes = np.cos(
        np.pi * np.outer(np.arange(cells) + 0.5, np.arange(1, cells)) / cells
    )
    stiffness = cells * np.diff(modes, axis=0).T @ np.diff(modes, axis=0)

    def make(mean):
        def cost(a, k):
            return (
                a @ stiffness @ a / 2
                + k * np.mean(((mean + modes @ a) ** 2 - 1) ** 2) / 4
            )

        def gradient(a, k):
            u = mean + modes @ a
            return stiffness @ a + k * (u**3 - u) @ modes / cells

        return ParametricProblem(
            Euclidean(cells - 1),
            cost,
            backend="numpy",
            euclidean_gradient=gradient,
            interval=(1, 120),
            initial_point=np.zeros(cells - 1),
        )

    fold = bifurcation_diagram(make(0.5), solver=arclength()).events[1]
    with pytest.warns(ConvergenceWarning, match="the fold meets a branch point"):
        curve = bifurcation_curve(
            make, fold, start=0.5, interval=(0.3, 0.7), solver=arclength()
        )
    (k, mean), (last, _) = ends(curve)
    assert k * (1 - 3 * mean**2) == pytest.approx(wave_number(1, cells), rel=1e-3)
    assert curve.cusps == [] and last == 120


def test_a_sharp_bend_is_no_end():
    """The pitchforks of a shallow arch of rise μ lie on (λ − μ)² = 9(μ² − 16)."""
    waves = np.arange(1.0, 5.0)

    def make(rise):
        rest = rise * np.eye(4)[0]

        def cost(a, load):
            stretch = anp.sum(waves**2 * (a**2 - rest**2))
            return (
                anp.sum(waves**4 * (a - rest) ** 2) / 2 + stretch**2 / 16 + load * a[0]
            )

        return flat(cost, rest + np.array([5, 0, 0, 0]), (-400, 400))

    curve = curve_of(make, 5, (1, 8))
    lam, mu = curve.parameters, curve.second_parameters
    assert curve.success and (lam - mu) ** 2 == pytest.approx(
        9 * (mu**2 - 16), abs=1e-5
    )
    assert mu[[0, -1]].tolist() == [8, 8]


def test_the_first_interval_may_move_with_the_second_parameter():
    def make(mu):
        return flat(cusp(mu)._cost, -1.7, (-1 - mu / 2, 1 + mu / 2))

    mu = max(np.roots([4, -27 / 4, -27, -27]).real)
    expected = np.array([[-1 - mu / 2, mu], [1 + mu / 2, mu]])
    assert ends(curve_of(make, 1, (-1, 5))) == pytest.approx(expected, abs=1e-4)


def test_a_pitchfork_passes_the_tricritical_point():
    curve = curve_of(landau([0], (1, -1)), -1, (-1.5, 1))
    assert curve.success and ends(curve) == pytest.approx(np.array([[0, -1.5], [0, 1]]))


def test_a_secondary_branch_point_ends_at_the_double_one():
    def make(mu):
        loads = np.array([1, 1 + mu])
        return flat(
            lambda x, lam: anp.sum((loads - lam) * x**2 / 2 + x**4 / 4),
            [1.7, 0],
            (4, 0),
        )

    with pytest.warns(ConvergenceWarning, match="a second eigenvalue vanishes"):
        curve = curve_of(make, 1, (-0.5, 2))
    assert ends(curve) == pytest.approx(np.array([[1, 0], [3, 2]]), abs=1e-6)


def test_a_pitchfork_ends_where_its_symmetry_does():
    def make(mu):
        tilt = max(mu - 1, 0) ** 2
        return flat(
            lambda x, lam: anp.sum(x**4 / 4 + (mu - lam) * x**2 / 2 - tilt * x),
            0,
            (0, 3),
        )

    with pytest.warns(ConvergenceWarning, match="μ breaks the symmetry"):
        curve = curve_of(make, 0.5, (0.1, 2))
    assert curve.second_parameters[-1] == pytest.approx(1, abs=0.01)


def test_a_curve_on_a_mesh_agrees_with_fresh_runs_at_a_fifth_of_their_work():
    make, values = instances.reactor(20), [0.15, 0.25, 0.3]
    curve = curve_of(make, 0.2, (0.1, 0.5), stops=values)
    assert curve.success and len(curve.cusps) == 1
    products = []
    for mu in values:
        run = arclength().run(make(mu))
        folds = sorted(curve.parameters[curve.second_parameters == mu])
        assert folds == pytest.approx(sorted(e.parameter for e in run.events), abs=1e-7)
        first = next(k for k, step in enumerate(run.path) if step.events)
        products.append(sum(step.hessian_products for step in run.path[: first + 1]))
    assert curve.hessian_products < 50 * np.mean(products) / 5


@pytest.mark.parametrize("error", [KeyError("mine"), KeyboardInterrupt()])
def test_an_error_or_an_interrupt_keeps_the_points(error):
    def make(mu):
        if mu > 2:
            raise error
        return cusp(mu)

    with pytest.warns(ConvergenceWarning, match="mine|interrupted"):
        curve = curve_of(make, 1, (0.5, 3))
    assert not curve.success and 1.5 < curve.second_parameters.max() <= 2
    assert 27 * curve.parameters**2 == pytest.approx(4 * curve.second_parameters**3)


@pytest.mark.parametrize(
    "limit", [{"max_iterations": 3}, {"max_cost_evaluations": 0}], ids=str
)
def test_a_limit_keeps_the_points(limit):
    with pytest.warns(ConvergenceWarning, match=f"{next(iter(limit))} was reached"):
        curve = curve_of(cusp, 1, (-1, 3), solver=arclength(**limit))
    assert len(curve.points) == 1 + 2 * limit.get("max_iterations", 0)


def test_a_problem_that_exists_only_within_the_interval():
    def make(mu):
        if not 0.5 <= mu <= 2:
            raise ValueError("outside")
        return cusp(mu)

    curve = curve_of(make, 1, (0.5, 2))
    assert curve.success and curve.second_parameters[[0, -1]].tolist() == [0.5, 2]


def test_columns_and_pickling():
    curve = pickle.loads(pickle.dumps(curve_of(cusp, 1, (-1, 3))))
    frame = pd.DataFrame(curve.columns(slope=lambda x, lam, mu: 3 * x[0] ** 2 - mu))
    assert np.allclose(frame.slope, 0) and frame.is_cusp.sum() == 1
    assert frame.parameter.tolist() == curve.parameters.tolist()
    with pytest.raises(TypeError, match=r"slope\(x, lam, mu\)"):
        curve.columns(slope=lambda x, lam: 0)


FIXED = cusp(1)


@pytest.mark.parametrize(
    ("keywords", "error", "match"),
    [
        ({"make_problem": FIXED}, TypeError, "make_problem must be a function"),
        ({"make_problem": lambda mu: 1}, TypeError, "the result of make_problem"),
        ({"make_problem": lambda mu: FIXED}, ValueError, "a new problem for each"),
        (
            {
                "make_problem": lambda mu: ParametricProblem(
                    Euclidean(1 + (mu != 1)), max
                )
            },
            ValueError,
            "same manifold",
        ),
        ({"event": Event("user", 0.0, [0.0])}, ValueError, "event must be a fold"),
        ({"start": -0.5}, ValueError, "event is no fold or branch point"),
        ({"start": 4}, ValueError, "start: 4 lies outside"),
        ({"stops": [5]}, ValueError, "stops: 5 lies outside"),
        ({"interval": (1, 1)}, ValueError, "interval is empty"),
        ({"solver": solver()}, TypeError, "solver must be an ArclengthSolver"),
    ],
)
def test_bad_input(keywords, error, match):
    event = arclength().run(FIXED).events[0]
    arguments = {"make_problem": cusp, "event": event, "start": 1, "interval": (-1, 3)}
    with pytest.raises(error, match=match):
        bifurcation_curve(**arguments | keywords)
