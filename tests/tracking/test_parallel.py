import multiprocessing
import pickle
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext

import numpy as np
import pytest

from pymanopt_continuation import (
    ArclengthSolver,
    AsymptoticSteps,
    ParametricProblem,
    RiemannianBFGS,
    karcher_homotopy,
    run_many,
)
from tests.cases import Eigenvector, solver

CASES = [Eigenvector(seed=seed) for seed in range(4)]


def broken(x, lam):
    raise KeyError("mine")


@contextmanager
def cluster():
    from dask.distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 2}
    with LocalCluster(n_workers=1, **options) as workers, Client(workers) as client:
        yield client.get_executor()


def processes():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore:::distributed")
@pytest.mark.parametrize("make", [nullcontext, ThreadPoolExecutor, processes, cluster])
def test_order_is_kept_and_one_error_spoils_nothing(make):
    problems = [case.problem() for case in CASES]
    problems.insert(1, ParametricProblem(CASES[0].manifold, broken))
    problems.append(karcher_homotopy([np.eye(2), 4 * np.eye(2)]))
    with make() as executor:
        results = run_many(problems, executor=executor, stops=iter([0.5]))
    assert isinstance(results.pop(1), KeyError)
    assert results.pop().point == pytest.approx(2 * np.eye(2))
    for case, result in zip(CASES, results, strict=True):
        assert case.error(result.point, 1) < 1e-6 and 0.5 in result.path.parameters


@pytest.mark.parametrize(
    "shared",
    [
        solver(log_verbosity=1),
        solver(corrector=RiemannianBFGS(), steps=AsymptoticSteps(), log_verbosity=1),
        ArclengthSolver(verbosity=0, log_verbosity=1),
    ],
)
def test_one_solver_in_many_threads(shared):
    problems = [case.problem() for case in CASES] * 2
    expected = pickle.loads(pickle.dumps(shared)).run_many(problems)
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(8) as pool:
            results = shared.run_many(problems, executor=pool)
    finally:
        sys.setswitchinterval(interval)
    for result, alone in zip(results, expected, strict=True):
        assert np.array_equal(result.path.points, alone.path.points)
        assert result.log["iterations"]["cost"] == alone.log["iterations"]["cost"]
