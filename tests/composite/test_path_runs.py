"""What any path offers, on that of a composite problem; and bad input."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import autograd.numpy as anp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from pymanopt.manifolds import Euclidean
from pymanopt.optimizers import ConjugateGradient
from scipy.optimize import NonlinearConstraint

from pymanopt_continuation import (
    L1,
    AdaptiveSteps,
    AsymptoticSteps,
    CompositeProblem,
    ConvergenceWarning,
    GroupL1,
    Status,
    check_derivatives,
    plot_convergence,
    plot_path,
    plot_steps,
    run_many,
)
from tests.cases import arclength, solver
from tests.composite import paths
from tests.composite.instances import soft
from tests.composite.paths import itself, knots

DATA = np.array([3.0, -2.0, 1.0])
SOLVER = solver()


@pytest.fixture(params=["predicted", "corrected"])
def problem(request):
    """Soft thresholding. A group of one entry has no Newton predictor."""
    term = L1(weight=itself)
    if request.param == "corrected":
        term = GroupL1(lambda x, lam: x[:, None], weight=itself)
    return paths.shrinkage(DATA, term, (4, 0.5))


@pytest.fixture
def lasso():
    return paths.shrinkage(DATA, L1(weight=itself), (4, 0.5))


def assert_whole(result):
    assert knots(result) == pytest.approx([3, 2, 1])
    for lam in np.linspace(4, 0.5, 23):
        assert result.path(lam) == pytest.approx(soft(DATA, lam), abs=1e-6)


def test_stops_may_lie_on_knots(problem):
    stops = [3, 2.5, 2 + 1e-9, 1 - 1e-9]
    result = SOLVER.run(problem, stops=stops)
    assert_whole(result)
    assert set(stops) <= set(result.path.parameters)


@pytest.mark.parametrize(
    "options",
    [
        {"steps": 7},
        {"steps": AdaptiveSteps(max_step=0.2)},
        {"keep_every": 1000},
        {"min_gradient_norm": 1e-9},
        {"min_step_size": 1e-5},
        {"escape_saddles": False, "predictor": "tangential"},
        {"corrector": ConjugateGradient()},
    ],
    ids=lambda options: next(iter(options)),
)
def test_the_solvers_options_keep_the_knots(lasso, options):
    result = solver(**options).run(lasso)
    assert_whole(result)
    if "steps" in options:
        assert max(step.step_size for step in result.path) <= 0.5 + 1e-9


def test_events_are_located_and_a_terminal_one_has_multipliers(problem):
    def large(x, lam):
        return x[0] - 1.5

    large.terminal = True
    result = SOLVER.run(problem, events=[lambda x, lam: x[0] - 0.25, large])
    assert result.status is Status.STOPPED_BY_EVENT
    assert [e.kind for e in result.events] == ["knot", "user", "knot", "user"]
    assert [e.parameter for e in result.events] == pytest.approx([3, 2.75, 2, 1.5])
    assert result.multipliers[0].ravel() == pytest.approx([1.5, -1.5, 1])
    assert result.optimality <= 1e-8
    resumed = SOLVER.run(problem, resume=result)
    found = [e.parameter for e in resumed.events if e.kind == "knot"]
    assert found == pytest.approx([3, 2, 1])


def test_a_run_resumes_from_every_step(lasso):
    short = solver(max_iterations=1, warn=False)
    result = short.run(lasso)
    for _ in range(200):
        if result.status is Status.MAX_ITERATIONS:
            result = solver(max_iterations=3, warn=False).run(lasso, resume=result)
    assert_whole(result)
    for count, step in enumerate(SOLVER.run(lasso).path[:7]):
        stopped = SOLVER.run(
            lasso, callback=lambda s, at=step: s.parameter <= at.parameter
        )
        assert len(stopped.path) == count + 1
        assert_whole(SOLVER.run(lasso, resume=stopped))


def test_a_run_resumes_just_after_it_has_left_the_origin():
    rng = np.random.default_rng(0)
    table = rng.standard_normal((20, 4)) * [1e3, 30, 1, 0.01]
    lasso = paths.lasso(table, rng.standard_normal(20), (1e5, 1e-4))
    stopped = SOLVER.run(lasso, callback=lambda step: bool(step.events))
    resumed = SOLVER.run(lasso, resume=stopped)
    assert knots(resumed) == pytest.approx(knots(SOLVER.run(lasso)))


def test_a_knot_that_a_run_ends_on_is_recorded_once(lasso):
    def second(x, lam):
        return np.count_nonzero(x) - 1.5

    second.terminal = True
    result = SOLVER.run(lasso, resume=SOLVER.run(lasso, events=second))
    found = [event.parameter for event in result.events if event.kind == "knot"]
    assert found == pytest.approx([3, 2, 1])


@pytest.mark.parametrize(
    ("limit", "status"),
    [
        ({"max_cost_evaluations": 5}, Status.MAX_COST_EVALUATIONS),
        ({"max_time": 0}, Status.MAX_TIME),
    ],
)
def test_limits(problem, limit, status):
    with pytest.warns(ConvergenceWarning):
        result = solver(**limit).run(problem)
    assert result.status is status
    assert_whole(SOLVER.run(problem, resume=result))


def test_a_run_may_start_inside_the_interval(lasso):
    steps = list(SOLVER.iterate(lasso, initial_parameter=2.5))
    assert steps[0].point == pytest.approx([0.5, 0, 0], abs=0)
    assert [e.parameter for s in steps for e in s.events] == pytest.approx([2, 1])
    with pytest.raises(ValueError, match="read-only"):
        steps[0].multipliers[0][0] = 0


def test_threads_may_share_a_problem(lasso):
    with ThreadPoolExecutor(2) as executor:
        for result in run_many([lasso] * 2, executor=executor):
            assert_whole(pickle.loads(pickle.dumps(result)))


def test_between_the_stops_alone_the_path_is_solved_for(problem):
    result = solver(steps="stops").run(problem, stops=[2.5])
    assert list(result.path.parameters) == [4, 2.5, 0.5] and not result.events
    assert result.path(1.5) == pytest.approx(soft(DATA, 1.5), abs=1e-9)
    path = pickle.loads(pickle.dumps(result.path))
    with pytest.raises(ValueError, match="refine=problem"):
        path(1.5)
    assert path(1.5, refine=problem) == pytest.approx(soft(DATA, 1.5), abs=1e-9)


def test_the_plots_mark_the_knots(lasso):
    plt.switch_backend("agg")
    result = SOLVER.run(lasso)
    curve, marks = plot_path(result, lambda x, lam: x[1]).lines
    assert curve.get_ydata() == pytest.approx(soft(-2, curve.get_xdata()), abs=1e-9)
    assert marks.get_label() == "knot"
    assert marks.get_xdata() == pytest.approx([3, 2, 1])
    assert plot_steps(result).lines and plot_convergence(result).lines
    assert list(result.path.columns()["events"]).count("knot") == 3
    plt.close("all")


def test_a_start_that_is_infeasible_says_so():
    problem = CompositeProblem(
        Euclidean(1),
        lambda x, lam: x @ x,
        constraints={
            "type": "ineq",
            "fun": lambda x, a, lam: lam - a - x @ x,
            "args": [1],
        },
        interval=(0, 3),
        initial_point=[0.3],
    )
    with pytest.warns(ConvergenceWarning):
        result = SOLVER.run(problem)
    assert result.status is Status.INFEASIBLE and len(result.path) == 1
    assert result.constraint_violation == pytest.approx(1)
    assert SOLVER.run(problem, initial_parameter=1.5).success


def test_a_jacobian_that_is_right_only_at_the_start_is_refused():
    wrong = NonlinearConstraint(
        lambda x, lam: x[0] + lam * x[1], 1, 1, lambda x, lam: np.array([1, -lam])
    )
    problem = CompositeProblem(
        Euclidean(2), lambda x, lam: x @ x, constraints=wrong, interval=(0, 1)
    )
    assert check_derivatives(problem).wrong == ("constraints[0]",)
    with pytest.raises(ValueError, match=r"constraints\[0\] contradicts"):
        SOLVER.run(problem)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"cost": lambda x: x @ x}, "cost must be .* and then λ"),
        ({"terms": L1(lambda x: x)}, r"terms\[0\]: function must be .* and then λ"),
        ({"constraints": {"type": "eq", "fun": lambda x: x}}, "'args', and then λ"),
        ({"terms": L1(weight=itself), "interval": (1, -1)}, "at λ = -1: weight must"),
        ({"terms": L1(weight=lambda lam: [lam] * 3)}, "weight has shape"),
        ({"interval": (1, 1)}, "interval is empty"),
        ({"cost": None, "terms": L1(weight=itself), "interval": None}, "Pass interval"),
    ],
)
def test_bad_input(parts, message):
    parts = {"cost": lambda x, lam: anp.sum(x**2), "interval": (0, 1)} | parts
    with pytest.raises((TypeError, ValueError), match=message):
        CompositeProblem(Euclidean(2), **parts)


def test_what_needs_a_smooth_path_refuses(lasso):
    with pytest.raises(TypeError, match=r"corners.*Use ContinuationSolver"):
        arclength().run(lasso)
    with pytest.raises(TypeError, match="steps cannot be"):
        solver(steps=AsymptoticSteps()).run(lasso)
    with pytest.raises(TypeError, match=r"weight\(lam\)"):
        L1(weight=lambda x, lam: lam)
