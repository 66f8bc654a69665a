import time

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from pymanopt import manifolds, optimizers

from pymanopt_continuation import (
    AdaptiveSteps,
    ArclengthSolver,
    AsymptoticSteps,
    ContinuationSolver,
    ConvergenceWarning,
    ParametricProblem,
    RiemannianBFGS,
    RiemannianNewton,
    Status,
)
from tests.cases import Eigenvector, plain, scalar, solver

EIGEN = Eigenvector()


def failed(status, problem, solver, **arguments):
    with pytest.warns(ConvergenceWarning) as caught:
        result = solver.run(problem, **arguments)
    (warning,) = caught
    assert result.status is status and not result.success
    assert str(warning.message) == result.stopping_criterion
    assert f"λ = {result.parameter:.10g}" in result.stopping_criterion
    assert warning.filename == __file__
    assert np.array_equal(result.point, result.path[-1].point)
    return result


def test_corrector_failed():
    weak = optimizers.TrustRegions(max_iterations=1)
    options = {"steps": 2, "predictor": "classical", "corrector": weak}
    result = failed(Status.CORRECTOR_FAILED, EIGEN.problem(), solver(**options))
    assert result.parameter == 0 and result.corrector_iterations == 1
    assert EIGEN.error(result.last_attempt, 0.5) < EIGEN.error(result.point, 0.5)


@pytest.mark.parametrize(
    "steps", [None, AsymptoticSteps(max_angle=1, first_step=1)], ids=str
)
def test_a_failed_step_is_retried_shorter(steps):
    weak = RiemannianNewton(max_iterations=1)
    result = solver(corrector=weak, steps=steps).run(EIGEN.problem())
    assert result.success and EIGEN.error(result.point, 1) < 1e-6
    assert result.corrector_iterations > result.iterations > 2


def test_step_too_small():
    weak = RiemannianNewton(max_iterations=1)
    options = {"corrector": weak, "predictor": "classical", "min_step_size": 0.2}
    failed(Status.STEP_TOO_SMALL, EIGEN.problem(), solver(**options))
    failed(Status.STEP_TOO_SMALL, EIGEN.problem(), solver(steps=10, min_step_size=0.2))


def test_a_wrong_gradient_fails_promptly():
    problem = EIGEN.problem(
        backend="numpy",
        euclidean_gradient=lambda x, lam: 2 * (EIGEN.a - lam * EIGEN.b) @ x + lam,
    )
    with pytest.warns(
        ConvergenceWarning, match=r"contradicts the cost.*check_derivatives"
    ):
        result = solver().run(problem)
    assert result.cost_evaluations < 500


@pytest.mark.parametrize(
    "make", [solver, lambda: ArclengthSolver(verbosity=0)], ids=["natural", "arclength"]
)
def test_nan_midway(make):
    problem = scalar(lambda x, lam: (x - lam) ** 2 + anp.sqrt(0.6 - lam), 0.0)
    result = failed(Status.NOT_FINITE, problem, make())
    assert result.parameter == pytest.approx(0.6, abs=1e-6) and result.iterations < 60


@pytest.mark.parametrize("steps", [None, 1, AsymptoticSteps(first_step=1)], ids=str)
@pytest.mark.parametrize(
    "corrector", [None, RiemannianBFGS(), optimizers.ConjugateGradient()], ids=str
)
def test_nan_beyond_the_path_does_no_harm(steps, corrector):
    problem = scalar(lambda x, lam: (1 + 20 * lam) * x - anp.log(x), 1.0)
    result = solver(steps=steps, corrector=corrector).run(problem)
    assert result.point == pytest.approx([1 / 21], abs=1e-6) and not result.events


def test_unbounded_past_a_fold():
    problem = scalar(lambda x, lam: x**3 / 3 + (lam - 0.5) * x, 0.7)
    result = failed(Status.UNBOUNDED, problem, solver())
    assert result.parameter == pytest.approx(0.5, abs=2e-3)


@pytest.mark.parametrize(
    ("manifold", "cost"),
    [
        (manifolds.Euclidean(3), lambda x: anp.sum(x)),
        (manifolds.Euclidean(3), lambda x: -x @ x),
        (manifolds.Euclidean(2), lambda x: x[0] + x[1] ** 2),
        (manifolds.Euclidean(2), lambda x: -anp.sum(anp.exp(x))),
        (manifolds.Positive(2, 1), lambda x: -anp.sum(anp.log(x))),
        (manifolds.SymmetricPositiveDefinite(2), lambda x: anp.linalg.slogdet(x)[1]),
        (manifolds.SymmetricPositiveDefinite(2), lambda x: -anp.trace(x)),
    ],
)
def test_unbounded_plain_problem(manifold, cost):
    result = failed(Status.UNBOUNDED, plain(manifold, cost), solver())
    assert result.cost == cost(result.point) and result.cost_evaluations < 2100


@pytest.mark.parametrize("tolerance", [1e-20, 0])
@pytest.mark.parametrize(
    "corrector",
    [None, RiemannianNewton(), RiemannianBFGS(), optimizers.SteepestDescent()],
    ids=str,
)
def test_tolerance_below_rounding_level(tolerance, corrector):
    run = solver(min_gradient_norm=tolerance, corrector=corrector)
    result = failed(Status.ROUNDING_LEVEL, EIGEN.problem((0.5, 1)), run)
    assert result.corrector_iterations < 30
    target = plain(EIGEN.manifold, lambda x: EIGEN.cost(x, 1.0))
    result = failed(Status.ROUNDING_LEVEL, target, run, initial_point=EIGEN.exact(0))
    assert EIGEN.error(result.point, 1) < 1e-6 and result.corrector_iterations < 200


def test_a_kink_is_not_taken_for_convergence():
    problem = plain(
        manifolds.Euclidean(1), lambda x: anp.abs(x[0] - 0.3) + x[0] ** 2 / 9
    )
    with pytest.warns(ConvergenceWarning):
        assert not solver().run(problem).success


def test_max_iterations():
    result = failed(
        Status.MAX_ITERATIONS, EIGEN.problem(), solver(steps=50, max_iterations=3)
    )
    assert result.iterations == 3 and result.parameter == 0.06
    assert solver(steps=3, max_iterations=3).run(EIGEN.problem()).success


def test_max_cost_evaluations():
    run = solver(steps=20, max_cost_evaluations=12)
    result = failed(Status.MAX_COST_EVALUATIONS, EIGEN.problem(), run)
    assert result.cost_evaluations == 12 and 0 < result.parameter < 1


def test_max_time_reaches_into_the_corrector():
    calls = []

    def cost(x, lam):
        if lam > 0.5:
            calls.append(time.sleep(0.3))
        return EIGEN.cost(x, lam)

    problem = ParametricProblem(EIGEN.manifold, cost, initial_point=EIGEN.exact(0))
    failed(Status.MAX_TIME, problem, solver(steps=1, max_time=0.25))
    assert len(calls) <= 2
    assert failed(Status.MAX_TIME, EIGEN.problem(), solver(max_time=0)).iterations == 0


def test_iterate_warns_too_and_warn_silences():
    with pytest.warns(ConvergenceWarning, match="max_iterations"):
        assert (
            len(list(solver(steps=5, max_iterations=2).iterate(EIGEN.problem()))) == 3
        )
    assert (
        not solver(steps=5, max_iterations=2, warn=False).run(EIGEN.problem()).success
    )


@pytest.mark.parametrize(
    "kind",
    [
        ZeroDivisionError,
        np.linalg.LinAlgError,
        NotImplementedError,
        TypeError,
    ],
)
def test_the_users_exception_propagates_unchanged(kind):
    error = kind("mine")

    def cost(x, lam):
        if lam > 0.5:
            raise error
        return (x - lam) ** 2

    with pytest.raises(kind) as caught:
        solver().run(scalar(cost, 0.0))
    assert caught.value is error


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: ContinuationSolver(predictor="euler"),
            "predictor 'euler'.*'tangential'",
        ),
        (lambda: ContinuationSolver(predictor=3), "predictor 3"),
        (
            lambda: ContinuationSolver(corrector=optimizers.TrustRegions),
            "corrector must be an instance",
        ),
        (lambda: ContinuationSolver(steps=0), "steps must be positive"),
        (lambda: ContinuationSolver(steps=2.5), "steps must be a number of steps"),
        (lambda: ContinuationSolver(steps=True), "steps must be a number of steps"),
        (
            lambda: ContinuationSolver(steps=AdaptiveSteps),
            "steps must be a number of steps",
        ),
        (lambda: ContinuationSolver(min_gradient_norm=-1), "min_gradient_norm"),
        (lambda: ContinuationSolver(max_time="long"), "max_time"),
        (lambda: ContinuationSolver(kappa=0.1), "kappa is not an option"),
        (lambda: ContinuationSolver(keep_every=0), "keep_every"),
        (lambda: AsymptoticSteps(max_angle=0), "max_angle"),
        (lambda: AdaptiveSteps(path_tolerance=np.nan), "path_tolerance"),
        (lambda: RiemannianBFGS(memory=0), "memory"),
        (lambda: RiemannianNewton(linear_tolerance=2), "linear_tolerance"),
        (lambda: RiemannianNewton().run(EIGEN.problem()), r"problem.at\(lam\)"),
        (
            lambda: ArclengthSolver().run(plain(EIGEN.manifold, lambda x: x[0])),
            "no parameter",
        ),
        (lambda: solver().iterate(EIGEN.cost), "problem must be"),
        (lambda: solver().iterate(EIGEN.problem(), stops=[2]), "stops: 2 lies outside"),
        (
            lambda: solver().iterate(EIGEN.problem(), stops=[np.nan]),
            "stops must be finite",
        ),
        (lambda: solver().iterate(EIGEN.problem(), callback=3), "callback"),
        (
            lambda: solver().iterate(EIGEN.problem(), events=[lambda x: 1]),
            r"events\[0\]",
        ),
        (lambda: solver().iterate(EIGEN.problem(), resume=3), "resume"),
        (
            lambda: solver().iterate(scalar(lambda x, lam: anp.log(x), -1.0)),
            "initial_point: the cost is not finite",
        ),
        (
            lambda: solver().iterate(scalar(lambda x, lam: anp.sqrt(x**2) ** 2, 0.0)),
            "initial_point: the gradient is NaN",
        ),
        (
            lambda: solver().run(
                pymanopt.Problem(
                    EIGEN.manifold,
                    pymanopt.function.autograd(EIGEN.manifold)(lambda x, lam: 0),
                )
            ),
            "build a ParametricProblem",
        ),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
