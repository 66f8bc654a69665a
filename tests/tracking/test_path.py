import io
import itertools
import pickle
import sys
import time

import autograd.numpy as anp
import numpy as np
import pandas as pd
import pytest
from pymanopt import manifolds

from pymanopt_continuation import (
    AdaptiveSteps,
    AsymptoticSteps,
    ConvergenceWarning,
    ParametricProblem,
    Status,
)
from tests.cases import FOLD, Eigenvector, double_well, order, plain, scalar, solver

EIGEN = Eigenvector()
GRID = np.linspace(0, 1, 97)


def worst(points, grid=GRID):
    return max(map(EIGEN.error, points, grid))


@pytest.mark.parametrize(
    "predictor", ["classical", "tangential", "secant", "hermite", "polynomial"]
)
def test_dense_output_has_order_four(predictor):
    counts, errors = np.array([5, 10, 20]), []
    for count in counts:
        run = solver(predictor=predictor, steps=count, min_gradient_norm=1e-13)
        points = run.run(EIGEN.problem()).path(GRID)
        assert np.linalg.norm(points, axis=1) == pytest.approx(1, abs=1e-14)
        errors.append(worst(points))
    assert order(1 / counts, errors) > 3.7


@pytest.mark.parametrize("predictor", ["secant", "hermite"])
def test_dense_output_is_a_truncated_svd(predictor):
    """It starts from equal singular values, which then cross."""
    rng = np.random.default_rng(0)
    a, b = np.eye(6, 5) * [2, 2, 2, 0.1, 0.05], 0.15 * rng.standard_normal((6, 5))

    def exact(lam):
        u, s, vt = np.linalg.svd(a + lam * b)
        return u[:, :3] * s[:3] @ vt[:3]

    problem = ParametricProblem(
        manifolds.FixedRankEmbedded(6, 5, 3),
        lambda u, s, vt, lam: anp.sum((u * s @ vt - a - lam * b) ** 2),
        initial_point=(np.eye(6, 3), [2, 2, 2], np.eye(3, 5)),
    )
    counts, errors = np.array([4, 8, 16]), []
    for count in counts:
        path = (
            solver(steps=count, predictor=predictor, min_gradient_norm=1e-12)
            .run(problem)
            .path
        )
        points = [(u * s @ vt) for u, s, vt in path(GRID[::5])]
        errors.append(
            np.abs(points - np.array([exact(lam) for lam in GRID[::5]])).max()
        )
    assert order(1 / counts, errors) > 3.3 and errors[-1] < 1e-6


def test_dense_output_evaluates_nothing():
    calls = []

    def cost(x, lam):
        calls.append(lam)
        return EIGEN.cost(x, lam)

    problem = ParametricProblem(EIGEN.manifold, cost, interval=(1, 0))
    path = solver().run(problem, initial_point=EIGEN.exact(1)).path
    calls.clear()
    assert worst(path(GRID)) < 1e-3 and not calls
    assert np.shape(path([[0.1, 0.2]])) == (1, 2, 6) and path([]) == []
    assert np.array_equal(path(1), path[0].point)


@pytest.mark.parametrize("lam", [-0.1, 1.1, np.nan])
def test_lam_off_the_path(lam):
    with pytest.raises(ValueError, match="lam"):
        solver().run(EIGEN.problem()).path(lam)


def test_refine():
    path = solver(steps=2, min_gradient_norm=1e-11).run(EIGEN.problem()).path
    assert (
        worst(path(GRID[::9], refine=True), GRID[::9])
        < 1e-11
        < 1e-5
        < worst(path(GRID))
    )
    path = pickle.loads(pickle.dumps(path))
    assert EIGEN.error(path(0.3, refine=EIGEN.problem()), 0.3) < 1e-11
    with pytest.raises(ValueError, match="refine=problem"):
        path(0.3, refine=True)


@pytest.mark.parametrize("predictor", ["secant", "polynomial"])
@pytest.mark.parametrize("accuracy", [1e-3, 1e-6, 1e-9])
def test_requested_path_accuracy(accuracy, predictor):
    steps = AdaptiveSteps(path_tolerance=accuracy)
    result = solver(steps=steps, predictor=predictor).run(EIGEN.problem((0, 4)))
    assert worst(result.path(4 * GRID), 4 * GRID) < accuracy
    assert result.iterations < 12 + 3 * accuracy**-0.25


def test_thinned_path():
    result = solver(steps=100, keep_every=30).run(EIGEN.problem(), stops=[0.47])
    assert result.iterations == 100
    assert result.path.parameters == pytest.approx([0, 0.3, 0.47, 0.6, 0.9, 1])
    assert worst(result.path(GRID)) < 1e-3


def test_columns_make_a_data_frame():
    path = solver(steps=AsymptoticSteps()).run(EIGEN.problem()).path
    frame = pd.DataFrame(path.columns(first=lambda x, lam: x[0]))
    assert frame["parameter"].tolist() == list(path.parameters)
    assert frame["first"].tolist() == [x[0] for x in path.points]
    assert frame["angle"][1] == path[1].indicators.angle
    assert list(solver().run(double_well()).path.columns()["events"]).count("jump") == 1


def test_summaries_are_short_and_escaped():
    class Named(manifolds.Sphere):
        def __str__(self):
            return "<script>"

    result = solver().run(ParametricProblem(Named(6), EIGEN.cost))
    assert len(repr(result)) < 160 and "CONVERGED" in repr(result)
    assert (
        "&lt;script&gt;" in result._repr_html_()
        and "<script>" not in result._repr_html_()
    )


def sine():
    return scalar(lambda x, lam: (x - lam) ** 2 + (x - lam) ** 4, 0.0)


def event(function, **attributes):
    vars(function).update(attributes)
    return function


def test_events_are_located_within_one_long_step():
    result = solver().run(
        sine(),
        events=[
            lambda x, lam: np.sin(10 * x[0]),
            event(lambda x, lam: np.cos(10 * x[0]), direction=1),
        ],
    )
    assert result.iterations == 1 and {e.kind for e in result.events} == {"user"}
    assert [e.index for e in result.events] == [0, 1, 0, 0]
    expected = np.pi / 10 * np.array([1, 1.5, 2, 3])
    assert [e.parameter for e in result.events] == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("steps", [None, 1, 4])
@pytest.mark.parametrize("interval", [(0, 1), (1, 0)])
def test_terminal_event_and_resuming(steps, interval):
    level = EIGEN.exact(0.618)[1]
    events = [
        event(lambda x, lam: x[1] - level, terminal=True),
        lambda x, lam: lam - 0.5,
    ]
    run, problem = solver(steps=steps), EIGEN.problem(interval)
    first = run.run(problem, events=events)
    assert first.success and first.status is Status.STOPPED_BY_EVENT
    assert (
        first.parameter == first.events[-1].parameter == pytest.approx(0.618, abs=1e-8)
    )
    rest = run.run(problem, events=events, resume=first)
    assert rest.status is Status.CONVERGED and rest.path[0].parameter == interval[0]
    assert sorted(e.index for e in rest.events) == [0, 1]
    assert rest.iterations == len(rest.path) - 1 and worst(rest.path(GRID)) < 1e-3


def test_sign_change_across_a_jump_is_no_zero():
    result = solver().run(
        double_well(), events=[lambda x, lam: x[0], lambda x, lam: x[0] + 0.6]
    )
    assert [e.kind for e in result.events] == ["user", "jump"]
    assert [e.parameter for e in result.events] == pytest.approx(
        [0.384, FOLD], abs=1e-5
    )


def test_event_that_returns_no_number():
    with pytest.raises(ValueError, match=r"events\[0\] returned"):
        solver().run(sine(), events=lambda x, lam: x[0] > 0.5)


def test_callback_stops_without_a_warning():
    result = solver(steps=10).run(
        EIGEN.problem(), callback=lambda step: step.parameter > 0.25
    )
    assert result.status is Status.STOPPED_BY_CALLBACK and not result.success
    assert result.iterations == 3


@pytest.mark.parametrize(
    "problem",
    [EIGEN.problem(), plain(EIGEN.manifold, lambda x: EIGEN.cost(x, 1.0))],
    ids=["parametric", "plain"],
)
def test_a_failed_run_continues_from_its_pickle(problem):
    start = EIGEN.exact(0)
    with pytest.warns(ConvergenceWarning):
        first = solver(steps=7, max_iterations=3).run(problem, initial_point=start)
    rest = solver(steps=7).run(problem, resume=pickle.loads(pickle.dumps(first)))
    whole = solver(steps=7).run(problem, initial_point=start)
    assert rest.success and rest.iterations == 7
    assert np.allclose(rest.path.points, whole.path.points, atol=1e-5)


def test_resume_refuses_to_turn_round():
    result = solver().run(EIGEN.problem())
    with pytest.raises(ValueError, match="other direction"):
        solver().run(EIGEN.problem((1, 0)), resume=result)


def test_terminal_may_be_a_count():
    third = event(lambda x, lam: np.sin(10 * x[0]), terminal=3)
    result = solver(steps=2).run(sine(), events=third)
    assert result.status is Status.STOPPED_BY_EVENT and len(result.events) == 3
    assert result.parameter == pytest.approx(0.3 * np.pi)
    with pytest.raises(ValueError, match=r"events\[0\].terminal"):
        solver().run(sine(), events=event(lambda x, lam: 1, terminal=1.5))


def test_a_callback_may_raise_stop_iteration():
    def stop(step):
        if step.parameter > 0.3:
            raise StopIteration

    result = solver(steps=4).run(sine(), callback=stop)
    assert result.status is Status.STOPPED_BY_CALLBACK and result.parameter == 0.5


def test_time_is_monotonic_and_the_consumers_is_not_charged(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    wall = itertools.count(step=1e6)
    steps = solver(steps=3, max_time=10).iterate(sine())
    with monkeypatch.context() as inner:
        inner.setattr(time, "time", lambda: next(wall))
        for step in steps:
            now[0] += 100
            last = step.parameter
    assert last == 1


def test_everything_prints_where_lambda_cannot_be_encoded(monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr(sys, "stdout", stream)
    result = solver(verbosity=2).run(sine())
    print(sine(), result, result.path, result.stopping_criterion, flush=True)
    assert stream.buffer.getvalue().count(b"lam") >= 6
