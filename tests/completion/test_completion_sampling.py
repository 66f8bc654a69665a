import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymanopt_continuation import complete_matrix
from pymanopt_continuation.applications.completion import sampling
from pymanopt_continuation.applications.completion.containers import read_entries
from pymanopt_continuation.applications.completion.factors import Factors
from pymanopt_continuation.applications.completion.objective import (
    Expansion,
    Misfit,
    Observations,
    Penalty,
    choose_sampling,
)
from tests.completion.instances import low_rank_instance

COMPILED = "pymanopt_continuation.applications.completion.compiled"


@pytest.fixture(params=["Sampling", "DenseSampling", "CompiledSampling"])
def layout(request, monkeypatch):
    if request.param != "CompiledSampling":
        return getattr(sampling, request.param)
    compiled = pytest.importorskip(COMPILED, exc_type=ImportError)
    monkeypatch.setattr(compiled.numba.config, "NUMBA_NUM_THREADS", 3)
    monkeypatch.setattr(compiled, "thread_count", lambda: 3)
    monkeypatch.setattr(compiled, "_TILE_COLS", (5, 5))
    for name in ("_TILE_ROWS", "_ENTRIES_PER_THREAD"):
        monkeypatch.setattr(compiled, name, 5)
    return compiled.CompiledSampling


@pytest.mark.parametrize(("width", "rank"), [(1, 0), (1, 1), (4, 4), (5, 4), (18, 17)])
def test_products_match_dense_algebra(layout, width, rank):
    rng, m, n = np.random.default_rng(0), 37, 23
    mask = rng.random((m, n)) < 0.3
    mask[[0, 5, -1]] = mask[:, [0, -1]] = False
    matrix = mask * rng.normal(size=(m, n))
    entries = read_entries(np.where(mask, matrix, np.nan))
    known = layout(entries)
    values = known.arrange(entries.values)
    basis, step = rng.normal(size=(2, m + n, width))
    left, right = basis[:m], basis[m:]

    def both(matrix, stacked):
        return np.vstack([matrix @ stacked[m:], matrix.T @ stacked[:m]])

    assert_allclose(known.sample(left, right), known.arrange((left @ right.T)[mask]))
    assert_allclose(known.times(values, right), matrix @ right)
    assert_allclose(known.transposed_times(values, left), matrix.T @ left)
    assert_allclose(known.both_times(values, basis), both(matrix, basis))
    expected = both(mask * (step[:m] @ right.T + left @ step[m:].T), basis)
    assert_allclose(known.hessian(basis, step, None, rank), expected, atol=1e-4)
    expected[:, :rank] += both(matrix, step[:, :rank])
    assert_allclose(known.hessian(basis, step, values, rank), expected)


@pytest.mark.parametrize("offsets", [0, 1])
def test_the_penalised_cost_has_the_derivatives_it_claims(offsets):
    rng = np.random.default_rng(0)
    data = np.where(rng.random((9, 7)) < 0.7, rng.normal(size=(9, 7)), np.nan)
    observations, penalty = Observations(read_entries(data)), Penalty(0.7, 0.4)
    point, step = rng.normal(size=(2, 16, 3 + offsets))

    def at(t):
        return Misfit(observations, Factors(point + t * step, 9, 3))

    local, h = Expansion(at(0), penalty, exact=True), 1e-5
    slope = (at(h).cost(penalty) - at(-h).cost(penalty)) / (2 * h)
    bend = (at(h).gradient(penalty) - at(-h).gradient(penalty)) / (2 * h)
    assert_allclose(np.vdot(local.gradient, step), slope, rtol=1e-7)
    assert_allclose(local.hessian(step), bend, atol=1e-6)
    assert at(local.line_minimum(step)).cost(penalty) < at(0).cost(penalty)


@pytest.mark.parametrize("settings", [{"rank": 3, "shrinkage": 0}, {}])
def test_results_agree_without_numba(monkeypatch, settings):
    compiled = pytest.importorskip(COMPILED, exc_type=ImportError)
    _, data = low_rank_instance(0, 1100, 3, 3, 60_000)
    data.data += 0.1 * np.random.default_rng(1).normal(size=data.nnz)
    entries = read_entries(data)
    assert type(choose_sampling(entries)) is compiled.CompiledSampling
    fast = complete_matrix(data, **settings)
    monkeypatch.setitem(sys.modules, COMPILED, None)
    assert type(choose_sampling(entries)) is sampling.Sampling
    slow = complete_matrix(data, **settings)
    assert_allclose(slow.to_dense(), fast.to_dense(), atol=1e-5)


def python(code, **variables):
    variables = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)} | variables
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, env=variables, text=True)


def test_a_small_problem_imports_no_extra():
    code = """
import sys
from pymanopt_continuation import complete_matrix
complete_matrix([[1, 2], [2, float('nan')]], 1, shrinkage=0).fill()
print({'narwhals', 'numba', 'pandas', 'sklearn'} & set(sys.modules))
"""
    assert python(code) == "set()\n"


PRODUCT = """
import threading, numpy as np, scipy.sparse
from pymanopt_continuation.applications.completion import containers, objective
def product():
    entries = containers.read_entries(scipy.sparse.eye_array(90_000))
    ones = np.ones((90_000, 2))
    print(objective.choose_sampling(entries).sample(ones, ones).sum())
"""


def test_numba_switched_off():
    assert python(PRODUCT + "product()", NUMBA_DISABLE_JIT="1") == "180000.0\n"


def test_a_thread_that_outlives_the_main_one_and_a_damaged_cache(tmp_path):
    pytest.importorskip("numba")
    variables = {"NUMBA_CACHE_DIR": str(tmp_path), "OMP_NUM_THREADS": "2"}
    late = "threading.Timer(0.1, product).start()"
    assert python(PRODUCT + late, **variables) == "180000.0\n"
    files = list(tmp_path.rglob("*.nb?"))
    assert files
    for file in files:
        file.write_bytes(file.read_bytes()[:40])
    assert python(PRODUCT + "product()", **variables) == "180000.0\n"


def test_threads_keep_to_the_programs_limit(monkeypatch):
    compiled = pytest.importorskip(COMPILED, exc_type=ImportError)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setattr(compiled, "_ENTRIES_PER_THREAD", 1)
    assert len(compiled.CompiledSampling(read_entries(np.eye(9)))._parts) == 1
