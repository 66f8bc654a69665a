import autograd.numpy as anp
import numpy as np
import pytest
from pymanopt.manifolds import Euclidean, Grassmann, Sphere, Stiefel
from pymanopt.optimizers import ConjugateGradient

from pymanopt_continuation import (
    AdaptiveSteps,
    ParametricProblem,
    RiemannianBFGS,
    RiemannianNewton,
    Status,
)
from tests.cases import (
    FOLD,
    Eigenvector,
    avoided_crossing,
    double_well,
    hoop,
    magnet,
    scalar,
    solver,
    switching_field,
)

PREDICTORS = ["classical", "tangential", "secant", "hermite", "polynomial"]


def jumps(result):
    assert result.success and all(event.kind == "jump" for event in result.events)
    return [event.parameter for event in result.events]


@pytest.mark.parametrize("predictor", PREDICTORS)
@pytest.mark.parametrize("degrees", [0, 1, 20, 45, 80, 88])
def test_switching_field(degrees, predictor):
    angle = np.radians(degrees)
    result = solver(predictor=predictor).run(magnet(angle))
    assert jumps(result) == pytest.approx([switching_field(angle)], abs=1e-4)
    assert result.point[0] < 0


@pytest.mark.parametrize(
    "corrector", [RiemannianNewton(), RiemannianBFGS(), ConjugateGradient()], ids=str
)
def test_any_corrector_gets_past_a_fold(corrector):
    assert jumps(solver(corrector=corrector).run(magnet(0.5))) == pytest.approx(
        [switching_field(0.5)], abs=1e-4
    )


@pytest.mark.parametrize("predictor", PREDICTORS)
@pytest.mark.parametrize("reach", [0.4, 3, 100, 1e4])
def test_jump_is_found_whatever_the_step(reach, predictor):
    problem = double_well((-reach, 1.3 * reach), -1 - reach ** (1 / 3))
    result = solver(predictor=predictor).run(problem)
    assert jumps(result) == pytest.approx([FOLD], abs=1e-5 + 1e-7 * reach)


@pytest.mark.parametrize("angle", [0.0, 0.6])
def test_hysteresis_loop_in_one_periodic_run(angle):
    field = np.array([np.cos(angle), np.sin(angle)])
    problem = ParametricProblem(
        Sphere(2),
        lambda m, t: m[1] ** 2 / 2 - 1.3 * anp.cos(2 * np.pi * t) * (field @ m),
        initial_point=field,
    )
    fields = 1.3 * np.cos(2 * np.pi * np.array(jumps(solver().run(problem))))
    assert fields == pytest.approx(switching_field(angle) * np.array([-1, 1]), abs=1e-4)


@pytest.mark.parametrize("stops", [(), np.linspace(0.2, 3, 200)], ids=["free", "sweep"])
@pytest.mark.parametrize("predictor", PREDICTORS)
def test_bead_leaves_the_bottom_of_the_hoop(predictor, stops):
    result = solver(predictor=predictor).run(hoop(), stops=stops)
    assert jumps(result) == pytest.approx([1], abs=1e-3)
    path = result.path
    heights = np.array(path.points)[:, 0]
    assert heights == pytest.approx(np.minimum(1, 1 / path.parameters), abs=1e-3)
    assert result.point[0] == pytest.approx(1 / 3, abs=1e-6)


def test_bead_returns_to_the_bottom():
    start = [1 / 3, 8**0.5 / 3]
    result = solver().run(hoop((3, 0.2)), initial_point=start)
    (event,) = result.events
    assert event.kind == "branch" and event.parameter == pytest.approx(1, abs=1e-6)
    assert all(step.continuous for step in result.path)
    assert result.success and result.point == pytest.approx([1, 0], abs=1e-5)


def test_fixed_steps_do_not_end_on_a_saddle_either():
    result = solver(steps=7).run(hoop())
    assert len(jumps(result)) == 1 and result.point[0] == pytest.approx(1 / 3, abs=1e-6)


def test_one_unstable_mode_among_many():
    stiffness = np.linspace(1, 50, 300)
    problem = ParametricProblem(
        Euclidean(300),
        lambda x, lam: anp.sum((stiffness - lam) * x**2 / 2 + x**4 / 4),
        interval=(0, 1.1),
        initial_point=np.zeros(300),
    )
    result = solver().run(problem)
    assert jumps(result) == pytest.approx([1], abs=1e-3)
    assert abs(result.point[0]) == pytest.approx(0.1**0.5, abs=1e-4)


@pytest.mark.parametrize("manifold", [Sphere(3), Grassmann(3, 1)], ids=str)
@pytest.mark.parametrize("predictor", PREDICTORS)
@pytest.mark.parametrize("gap", [1e-1, 1e-2, 1e-4])
def test_avoided_crossing(gap, predictor, manifold):
    problem, exact = avoided_crossing(gap, manifold)
    result = solver(predictor=predictor).run(problem)
    assert not jumps(result) and result.iterations < 120
    for lam in [*result.path.parameters, *(0.437 + gap * np.linspace(-2, 2, 9))]:
        assert abs(np.ravel(result.path(lam)) @ exact(lam)) > 0.995


def test_exact_crossing_is_a_jump():
    result = solver().run(avoided_crossing(0.0)[0])
    assert jumps(result) == pytest.approx([0.437], abs=1e-4)


@pytest.mark.parametrize("width", [1e-2, 1e-5, 1e-12])
def test_steep_path_is_no_jump(width):
    problem = scalar(lambda x, lam: (x - anp.tanh((lam - 0.6) / width)) ** 2, -1.0)
    result = solver().run(problem)
    assert not jumps(result) and result.point == pytest.approx([1])


@pytest.mark.parametrize("softness", [1e-2, 1e-4, 0.0])
def test_path_beside_a_cusp_is_no_jump(softness):
    problem = scalar(
        lambda x, lam: x**4 / 4 + softness * x**2 / 2 - lam * x, -1, (-1, 1.2)
    )
    assert not jumps(solver().run(problem))


def test_each_jump_lands_in_the_next_well():
    """A spring drags a particle over a washboard."""
    problem = scalar(
        lambda x, lam: (x - lam) ** 2 / 2 - anp.cos(10 * x) / 30, 0.0, (0, 3)
    )
    phase = np.arccos(-0.3)
    first = phase / 10 + np.sin(phase) / 3
    expected = first + 0.2 * np.pi * np.arange(4)
    assert jumps(solver().run(problem)) == pytest.approx(expected, abs=1e-4)


def test_small_jump_beside_large_smooth_motion():
    problem = ParametricProblem(
        Euclidean(2),
        lambda x, lam: (
            x[0] ** 4 / 4 - x[0] ** 2 / 2 - lam * x[0] + (x[1] - 100 * lam) ** 2
        ),
        interval=(-0.5, 0.6),
        initial_point=[-1.2, -50],
    )
    assert jumps(solver().run(problem)) == pytest.approx([FOLD], abs=1e-4)


@pytest.mark.parametrize("stops", [(), np.linspace(0, 1, 101)], ids=["free", "sweep"])
def test_symmetry_raises_no_event(stops):
    eigen = Eigenvector(8)
    problem = ParametricProblem(
        Stiefel(8, 3), lambda x, lam: anp.trace(x.T @ (eigen.a + lam * eigen.b) @ x)
    )
    result = solver().run(problem, stops=stops)
    assert not jumps(result) and result.iterations < len(stops) + 12
    assert result.cost == pytest.approx(np.linalg.eigvalsh(eigen.a + eigen.b)[:3].sum())


@pytest.mark.parametrize(
    "options",
    [{}, {"keep_every": 1000}, {"steps": 40}, {"steps": AdaptiveSteps(max_step=0.03)}],
    ids=str,
)
def test_dense_output_never_blends_across_a_jump(options):
    result = solver(**options).run(double_well())
    values = np.array(result.path([*np.linspace(-1, 1, 301), FOLD + 1e-7]))
    assert np.abs(values).min() > 0.55
    assert sum(not step.continuous for step in result.path) == 1


@pytest.mark.parametrize(
    ("unit", "scale"), [(1e-6, 1), (1e5, 1), (1, 1e-10), (1, 1e10)]
)
def test_jump_in_any_units(unit, scale):
    def cost(x, lam):
        x = x / unit
        return scale * (x**4 / 4 - x**2 / 2 - lam * x)

    result = solver().run(scalar(cost, -1.3 * unit, (-1, 1)))
    assert jumps(result) == pytest.approx([FOLD], abs=1e-4)


@pytest.mark.parametrize("steps", [None, 50])
def test_cancellation_in_the_cost_is_no_jump(steps):
    problem = scalar(lambda x, lam: (1e4 + anp.cosh(x - anp.sin(lam))) - 10001, 0.0)
    result = solver(steps=steps, min_gradient_norm=1e-9).run(
        problem, stops=np.linspace(0, 1, 90)
    )
    assert not jumps(result) and all(step.continuous for step in result.path)


def test_an_overloaded_chain_of_phases_falls_without_end_beyond_its_fold():
    limits = 1e9 * np.array([1.64, 1.27, 1.04])

    def cost(angles, load):
        return -limits @ np.cos(np.diff(angles, prepend=0)) - load * angles[-1]

    def gradient(angles, load):
        flows = limits * np.sin(np.diff(angles, prepend=0))
        return -np.diff(flows, append=load)

    problem = ParametricProblem(
        Euclidean(3),
        cost,
        interval=(0, 2e9),
        backend="numpy",
        euclidean_gradient=gradient,
    )
    result = solver(warn=False).run(problem, initial_point=np.zeros(3))
    (fold,) = result.events
    assert result.status is Status.UNBOUNDED and fold.kind == "fold"
    assert fold.parameter == pytest.approx(limits.min(), rel=1e-7)
    assert result.corrector_iterations < 5000


def test_a_trial_that_runs_off_leaves_no_trace_on_the_later_steps():
    """A circular orbit round a black hole, whose first trial falls through r = 0."""
    problem = ParametricProblem(
        Euclidean(1),
        lambda r, spin: anp.sum(spin**2 * (1 / (2 * r**2) - 1 / r**3) - 1 / r),
        interval=(10, 3.5),
    )
    result = solver().run(problem, initial_point=[96.0])
    assert result.point == pytest.approx([7]) and result.iterations < 30


@pytest.mark.parametrize("coldest", [100, 300])
def test_an_alloy_disorders_at_a_branch_point(coldest):
    """At first the order is within 1e-6 of its edge, and at last its terms cancel."""

    def free_energy(order, kelvin):
        mixing = (1 + order) * anp.log1p(order) + (1 - order) * anp.log1p(-order)
        return 1.380649e-23 * anp.sum(kelvin * mixing - 741 * order**2) / 2

    problem = ParametricProblem(Euclidean(1), free_energy, interval=(coldest, 1000))
    result = solver().run(problem, initial_point=[0.95])
    (event,) = result.events
    assert event.kind == "branch" and event.parameter == pytest.approx(741, rel=1e-5)
    assert result.point == pytest.approx([0], abs=1e-9)
