import gc
import pickle
import time

import autograd.numpy as anp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymanopt import manifolds, optimizers
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from pymanopt_continuation import (
    AdaptiveSteps,
    AsymptoticSteps,
    ContinuationSolver,
    ParametricProblem,
    RiemannianBFGS,
    RiemannianNewton,
    Status,
)
from tests.cases import Eigenvector, Spy, order, scalar, solver

PREDICTORS = ["classical", "tangential", "secant", "hermite", "polynomial"]
EIGEN = Eigenvector()


@pytest.mark.parametrize("steps", [None, 4, AsymptoticSteps()], ids=str)
@pytest.mark.parametrize("predictor", PREDICTORS)
def test_eigenvector(predictor, steps):
    result = solver(predictor=predictor, steps=steps).run(EIGEN.problem())
    assert isinstance(result, OptimizerResult) and result.status is Status.CONVERGED
    assert result.success and result.parameter == 1 and not result.events
    assert result.iterations == len(result.path) - 1
    assert max(EIGEN.error(s.point, s.parameter) for s in result.path) < 1e-6
    assert result.hessian_products == sum(s.hessian_products for s in result.path)
    assert result.corrector_iterations == sum(
        s.corrector_iterations for s in result.path
    )


@pytest.mark.parametrize(
    ("predictor", "expected"),
    [("classical", 1), ("tangential", 2), ("secant", 2), ("hermite", 4)],
)
def test_prediction_order(predictor, expected):
    counts, errors = np.array([12, 24, 48]), []
    for count in counts:
        spy = Spy()
        options = {"corrector": spy, "steps": count, "min_gradient_norm": 1e-12}
        solver(predictor=predictor, **options).run(EIGEN.problem())
        errors.append(EIGEN.error(spy.predictions[1.0], 1.0))
    assert order(1 / counts, errors) == pytest.approx(expected, abs=0.25)


def test_indicators_have_the_orders_of_lemma_3():
    # Not a Rayleigh quotient, on which Newton's method is cubic.
    problem = ParametricProblem(
        manifolds.Sphere(6),
        lambda x, lam: EIGEN.cost(x, lam) + anp.sum(anp.exp(x)),
        initial_point=-EIGEN.exact(0),
    )
    sizes, measured = [0.04, 0.02, 0.01], []
    for size in sizes:
        steps = solver(
            steps=AsymptoticSteps(first_step=size), min_gradient_norm=1e-12
        ).iterate(problem)
        next(steps)
        indicators = next(steps).indicators
        assert indicators.trial_step == size
        measured.append(indicators[:3])
    orders = [order(sizes, values) for values in np.transpose(measured)]
    assert orders == pytest.approx([2, 2, 1], abs=0.1)


@pytest.mark.parametrize("limit", ["max_distance", "max_contraction", "max_angle"])
def test_asymptotic_steps_follow_the_corrected_formula(limit):
    limits = dict.fromkeys(["max_distance", "max_contraction", "max_angle"], 10.0)
    limits[limit] = 0.02 if limit == "max_angle" else 1e-4
    path = solver(steps=AsymptoticSteps(**limits)).run(EIGEN.problem()).path
    assert len(path) > 4
    for step in path[1:-1]:
        *measured, trial, bounds = step.indicators
        room = np.divide(bounds, measured) ** [0.5, 0.5, 1]
        assert step.step_size == pytest.approx(trial * np.clip(room.min(), 0.5, 2))


@pytest.mark.parametrize(
    "problem",
    [
        scalar(lambda x, lam: (x - anp.sin(6 * lam)) ** 2, 0.0),
        scalar(lambda x, lam: (x - 1) ** 2, 1.0),
        ParametricProblem(
            manifolds.Euclidean(2),
            lambda x, lam: anp.sum((x - (lam - 0.5) ** 2) ** 2),
            initial_point=[0.25, 0.25],
        ),
    ],
    ids=["one-dimensional", "at rest", "reversing"],
)
def test_asymptotic_steps_where_the_angle_is_undefined(problem):
    result = solver(steps=AsymptoticSteps()).run(problem)
    assert result.success and result.iterations < 20


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.floats(-1e3, 1e3), st.floats(1e-6, 1e3), st.booleans(), st.integers(1, 30))
def test_n_steps_are_n_on_any_interval(start, length, down, count):
    interval = (start, start - length if down else start + length)
    seen = []

    def cost(x, lam):
        seen.append(float(getattr(lam, "_value", lam)))
        return (x - (lam - start) / length) ** 2

    result = solver(steps=count).run(scalar(cost, 0.0, interval))
    assert result.iterations == count and result.parameter == interval[1]
    assert np.allclose(result.path.parameters, np.linspace(*interval, count + 1), 1e-14)
    assert min(interval) <= min(seen) and max(seen) <= max(interval)
    assert result.point[0] == pytest.approx(-1 if down else 1, abs=1e-6)


@pytest.mark.parametrize("steps", [None, 10, AsymptoticSteps()], ids=str)
@pytest.mark.parametrize("interval", [(0, 1), (1, 0)])
def test_stops_are_hit_exactly(steps, interval):
    stops = [0.7, 0.3, 0.3, 0.3 + 1e-13, 1 / 7, 0.0, 1.0]
    result = solver(steps=steps).run(EIGEN.problem(interval), stops=iter(stops))
    parameters = result.path.parameters
    assert result.success and set(stops) <= set(parameters) and not result.events
    assert np.all(np.diff(parameters) * (interval[1] - interval[0]) > 0)
    assert steps != 10 or result.iterations == 12
    assert EIGEN.error(result.path(0.33), 0.33) < 1e-4


def test_iterate_and_callback_see_the_steps_of_run():
    called = []
    result = solver(steps=5).run(EIGEN.problem(), callback=called.append)
    iterated = list(solver(steps=5).iterate(EIGEN.problem()))
    assert called == list(result.path)
    assert np.array_equal([step.point for step in iterated], result.path.points)


def test_iterate_is_lazy_and_leaves_numpy_settings_alone():
    spy, before = Spy(), np.geterr()
    steps = solver(steps=10, corrector=spy).iterate(EIGEN.problem())
    assert [next(steps).parameter for _ in range(2)] == [0, 0.1]
    assert list(spy.predictions) == [0.1] and np.geterr() == before


def test_steps_are_immutable_but_the_result_is_the_users():
    result = solver().run(EIGEN.problem())
    with pytest.raises(AttributeError):
        result.path[0].cost = 0
    with pytest.raises(ValueError, match="read-only"):
        result.path[-1].point[0] = 0
    result.point[0] = 7
    assert result.path[-1].point[0] != 7


def test_start_is_corrected_first():
    start = np.ones(6) / 6**0.5
    result = solver().run(EIGEN.problem(), initial_point=start)
    assert EIGEN.error(result.path[0].point, 0) < 1e-6
    assert result.path[0].corrector_iterations > 0


@pytest.mark.parametrize(
    "corrector",
    [
        optimizers.TrustRegions(kappa=0.5, max_iterations=3),
        optimizers.TrustRegions(use_rand=True),
        optimizers.ConjugateGradient(),
        optimizers.SteepestDescent(),
        RiemannianNewton(),
        RiemannianBFGS(),
    ],
    ids=str,
)
def test_any_corrector_and_nothing_changes(corrector, capsys):
    before, state = pickle.dumps(corrector), pickle.dumps(np.random.get_state())
    start = EIGEN.exact(0)
    result = solver(corrector=corrector, min_gradient_norm=1e-7).run(
        EIGEN.problem(), initial_point=start, stops=np.linspace(0, 1, 12)
    )
    assert result.success and EIGEN.error(result.point, 1) < 1e-7
    assert pickle.dumps(corrector) == before and np.array_equal(start, EIGEN.exact(0))
    assert pickle.dumps(np.random.get_state()) == state
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("kind", [optimizers.NelderMead, optimizers.ParticleSwarm])
def test_derivative_free_correctors(kind):
    eigen = Eigenvector(3)
    options = {"corrector": kind(max_iterations=60), "min_gradient_norm": 1e-2}
    result = solver(steps=2, predictor="classical", **options).run(eigen.problem())
    assert result.success and eigen.error(result.point, 1) < 1e-2


def test_a_corrector_with_the_bare_interface():
    class Gradient(Optimizer):
        def run(self, problem, *, initial_point=None):
            x = initial_point
            for _ in range(200):
                x = problem.manifold.retraction(
                    x, -0.07 * problem.riemannian_gradient(x)
                )
            return OptimizerResult(x, problem.cost(x), 200, "", 0.0)

    result = solver(corrector=Gradient(), steps=2).run(EIGEN.problem())
    assert result.corrector_iterations == 400 and EIGEN.error(result.point, 1) < 1e-6


@pytest.mark.parametrize("steps", [None, 8])
def test_newton_follows_a_saddle(steps):
    middle = Eigenvector(index=2)
    result = solver(corrector=RiemannianNewton(), steps=steps).run(middle.problem())
    assert middle.error(result.point, 1) < 1e-6 and not result.events
    assert {step.is_minimum for step in result.path} == {False}


def test_a_start_on_a_saddle_descends_unless_asked_not_to():
    problem = Eigenvector(index=2).problem((0, 1e-9))
    assert solver().run(problem).cost == pytest.approx(0, abs=1e-6)
    assert solver(escape_saddles=False).run(problem).cost == pytest.approx(4)


def test_users_predictor_and_controller():
    class Doubling:
        def propose(self, state):
            return state.step_size or 0.125

        def review(self, state, trial):
            return trial.converged, 2 * trial.step_size

    result = solver(
        predictor=lambda state, lam: EIGEN.exact(lam), steps=Doubling()
    ).run(EIGEN.problem())
    assert list(result.path.parameters) == [0, 0.125, 0.375, 0.875, 1]
    assert result.corrector_iterations == 0


def test_default_steps_are_bold_and_reuse_tangents():
    assert solver().run(scalar(lambda x, lam: (x - 3 * lam) ** 2, 0.0)).iterations == 1
    calls = []

    def derivative(x, lam):
        calls.append(lam)
        return 2 * EIGEN.b @ x

    problem = EIGEN.problem((0, 3), euclidean_gradient_derivative=derivative)
    result = solver(predictor="tangential").run(problem)
    assert result.iterations <= 8 and len(calls) == len(set(calls))
    calls.clear()
    assert solver(predictor="secant").run(problem).success and not calls


def test_an_inexact_hessian_does_not_make_the_steps_creep():
    exact = EIGEN.problem()
    problem = EIGEN.problem(
        riemannian_hessian=lambda x, v, lam: (
            1.8 * exact.at(lam).riemannian_hessian(x, v)
        )
    )
    result = solver().run(problem)
    assert EIGEN.error(result.point, 1) < 1e-6 and result.iterations < 40


def test_max_step():
    result = solver(steps=AdaptiveSteps(max_step=0.125)).run(EIGEN.problem())
    assert np.diff(result.path.parameters).max() <= 0.125 and result.iterations == 8


@pytest.mark.parametrize("scale", [1e-14, 1e14])
def test_default_tolerance_follows_the_scale_of_the_cost(scale):
    eigen = Eigenvector(scale=scale)
    result = solver().run(eigen.problem())
    assert result.success and eigen.error(result.point, 1) < 1e-5 and not result.events


def test_log():
    assert solver().run(EIGEN.problem()).log["iterations"] is None
    result = solver(steps=3, log_verbosity=1, max_time=50).run(EIGEN.problem())
    assert result.log["optimizer"] == "ContinuationSolver"
    assert result.log["stopping_criteria"]["max_time"] == 50
    entries = result.log["iterations"]
    assert entries["iteration"] == [0, 1, 2, 3]
    assert entries["parameter"] == list(result.path.parameters)
    assert entries["cost"] == [step.cost for step in result.path]


def test_each_verbosity_prints_more(capsys):
    lines = []
    for level in range(4):
        ContinuationSolver(steps=3, verbosity=level).run(EIGEN.problem())
        lines.append(capsys.readouterr().out.count("\n"))
    assert lines[:3] == [0, 2, 7] and lines[3] > 7


@pytest.mark.parametrize("level", [0, 1])
def test_long_runs_get_a_bar(level, capsys):
    ContinuationSolver(steps=3, verbosity=level).run(
        EIGEN.problem(), callback=lambda step: time.sleep(0.2)
    )
    assert ("100%" in capsys.readouterr().err) == bool(level)


@pytest.mark.parametrize("limit", [2, 100], ids=["failed", "finished"])
def test_a_run_leaves_no_points_in_reference_cycles(limit):
    problem = EIGEN.problem()
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        solver(steps=4, max_iterations=limit, warn=False).run(problem)
        gc.collect()
        kinds = {type(item).__name__ for item in gc.garbage}
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert not kinds & {"PointCache", "Step", "Iterate"}
