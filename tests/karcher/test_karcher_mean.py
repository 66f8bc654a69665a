import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

from pymanopt_continuation import ConvergenceWarning, karcher_mean
from pymanopt_continuation.applications.karcher import batched, newton, start, tiles
from pymanopt_continuation.applications.threads import native_pools
from tests.karcher.instances import (
    correlations,
    easy_set,
    hard_set,
    residual,
    sample_covariances,
    with_spectra,
)

SET = sample_covariances((6,), 4, 8, seed=0)


def complexified(matrices, rng):
    phases = np.exp(2j * np.pi * rng.random(matrices.shape[:-1]))
    return matrices * phases[..., None] * phases[..., None, :].conj()


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("share", [0.0, 0.2, 0.5])
def test_two_matrices_give_a_point_of_their_geodesic(share, is_complex):
    a, b = complexified(SET[:2], np.random.default_rng(0)) if is_complex else SET[:2]
    truth = a @ scipy.linalg.fractional_matrix_power(np.linalg.solve(a, b), share)
    mean = karcher_mean([a, b], [7 * (1 - share), 7 * share])
    assert_allclose(mean, truth, atol=2e-8)
    assert_array_equal(mean, mean.conj().T)


def test_commuting_matrices_give_the_geometric_means_of_their_eigenvalues():
    rng = np.random.default_rng(0)
    basis, logs = np.linalg.qr(rng.normal(size=(5, 5)))[0], rng.normal(0, 2, (9, 1, 5))
    truth = basis * np.exp(logs.mean(axis=0)) @ basis.T
    assert_allclose(karcher_mean(basis * np.exp(logs) @ basis.T), truth, atol=1e-8)


@pytest.mark.parametrize("seed", range(200))
def test_the_residual_meets_the_tolerance_or_the_rounding_level(seed):
    rng = np.random.default_rng(seed)
    n, count = rng.choice([1, 2, 3, 8, 13, 20]), rng.choice([1, 2, 3, 5, 20])
    digits, tol = rng.choice([1e-3, 0.5, 1, 2, 4, 8, 12]), rng.choice([1e-4, 1e-8, 0])
    exponents = rng.random((rng.choice([1, 4]), count, n))
    exponents = exponents.round() if seed % 2 else exponents
    matrices = with_spectra(10 ** (digits * exponents + rng.uniform(-30, 30)), rng)
    matrices = matrices if seed % 5 else complexified(matrices, rng)
    weights = None if seed % 3 else 10 ** rng.uniform(-5, 0, count)
    mean = karcher_mean(matrices, weights, tol=tol)
    rounding = 2e-15 * n * max(np.linalg.cond(mean).max(), 100 * 10 ** (digits / 2))
    matrices = (matrices + matrices.conj().swapaxes(-1, -2)) / 2
    assert residual(matrices, mean, weights) <= tol + rounding


@pytest.mark.parametrize("n", [2, 3, 14])
@pytest.mark.parametrize("length", np.logspace(-5, -1, 9))
def test_a_step_that_is_not_confirmed_is_accurate_where_errors_do_not_cancel(n, length):
    """Two distant matrices, seen from beside their geodesic, are the worst case."""
    logs, offset = np.zeros(n), np.zeros((n, n))
    logs[:2], offset[0, 1], offset[1, 0] = (4, -4), length, length
    roots = np.exp([[logs, -logs]])[..., None] * np.eye(n) @ scipy.linalg.expm(offset)
    tiling, halves = tiles.Tiling(roots.shape), np.full((1, 2), 0.5)
    point = start.Whitened(tiling, np.eye(n)[None], [roots])
    factor, is_last = newton.iterate(point, halves, 1e-8, maxiter=1)
    point = factor @ factor.swapaxes(1, 2)
    assert is_last or length > 1e-4
    assert not is_last or residual(roots.swapaxes(2, 3) @ roots, point) <= 1e-8


@pytest.mark.parametrize(
    ("matrices", "most"),
    [
        (hard_set(0), 2),
        (hard_set(1), 2),
        (easy_set(0), 2),
        (sample_covariances((100,), 32, 64, seed=0), 1),
        (sample_covariances((100,), 32, 34, seed=0), 2),
        (correlations(0), 1),
        (complexified(correlations(1), np.random.default_rng(0)), 1),
    ],
)
def test_few_decompositions_are_needed(matrices, most, monkeypatch):
    eigh, sizes = np.linalg.eigh, []
    monkeypatch.setattr(np.linalg, "eigh", lambda a: sizes.append(a.size) or eigh(a))
    mean = karcher_mean(matrices)
    assert sum(sizes) // matrices.size <= most
    assert residual(matrices, mean) <= 1e-8


def test_ten_thousand_sets_are_solved_together(monkeypatch):
    sets, eigh, calls = sample_covariances((100, 100, 4), 3, 6, 0), np.linalg.eigh, []
    monkeypatch.setattr(np.linalg, "eigh", lambda a: calls.append(1) or eigh(a))
    means = karcher_mean(sets)
    assert means.shape == (100, 100, 3, 3)
    assert len(calls) < 50
    assert residual(sets, means) <= 1e-8


def test_each_set_may_have_its_own_weights_and_scale():
    sets = SET.reshape(2, 3, 4, 4) * np.reshape([1e-30, 1e30], (2, 1, 1, 1))
    weights = [[1, 2, 3], [1e300, 0, 1e300]]
    for mean, *alone in zip(karcher_mean(sets, weights), sets, weights, strict=True):
        assert residual(alone[0], mean, alone[1]) <= 1e-8


def test_an_ill_conditioned_set_does_not_spoil_its_neighbour():
    rng = np.random.default_rng(0)
    sets = np.array([SET, with_spectra(np.tile([1, 1, 1e12, 1e12], (6, 1)), rng)])
    assert residual(SET, karcher_mean(sets, tol=1e-12)[0]) <= 1e-12


@pytest.mark.parametrize("weight", [1e-300, 1e-12, 1e-3])
def test_an_outlier_of_little_weight_does_no_harm(weight):
    matrices = sample_covariances((9,), 16, 50, seed=0)
    matrices[0] = with_spectra(np.r_[1e12, np.ones(15)], np.random.default_rng(0))
    weights = [weight] + 8 * [1]
    assert residual(matrices, karcher_mean(matrices, weights), weights) <= 1e-8


@pytest.mark.parametrize("junk", [np.nan, np.inf, 0, -1, np.ma.masked])
def test_a_matrix_of_weight_zero_is_not_looked_at(junk):
    sets = np.ma.array([SET, 1e-26 * SET])
    sets[0, 0] = sets[1, 5] = junk
    means = karcher_mean(sets, 1 - np.eye(6)[[0, 5]])
    assert residual(SET[1:], means[0]) <= 1e-8
    assert residual(SET[:5], 1e26 * means[1]) <= 1e-8


@pytest.mark.parametrize("digits", [0.1, 1, 2, 3, 4])
def test_rough_logarithms_have_three_digits(digits):
    rng = np.random.default_rng(0)
    matrices = with_spectra(10 ** rng.uniform(0, digits, (20, 16)), rng)
    weights, roots = rng.dirichlet([1] * 20), np.linalg.cholesky(matrices)
    values, vectors = np.linalg.eigh(matrices)
    truth = np.einsum("m,mia,ma,mja->ij", weights, vectors, np.log(values), vectors)
    error = batched.rough_logs(roots.swapaxes(1, 2)[None], weights[None])[0] - truth
    assert np.ptp(np.linalg.eigvalsh(error)) < 2e-3


@pytest.mark.parametrize("n", [4, 20])
def test_channels_may_have_any_units(n):
    matrices = sample_covariances((6,), n, 2 * n, seed=0)
    scales = np.resize([1e-13, 1e-5, 1.0], n)
    units = np.outer(scales, scales)
    assert residual(matrices, karcher_mean(matrices * units) / units) <= 1e-8


@pytest.mark.parametrize(
    ("matrices", "truth"),
    [
        (SET[:1], SET[0]),
        (SET[0], SET[0]),
        ([np.eye(3)] * 4, np.eye(3)),
        ([[[2]], [[8]]], [[4]]),
        ([[[1e-30]], [[1e30]]], [[1]]),
        (np.array([np.eye(2), 4 * np.eye(2)], np.uint8), 2 * np.eye(2)),
    ],
)
def test_edge_cases(matrices, truth):
    mean = karcher_mean(matrices)
    assert mean.shape == np.shape(truth)
    assert_allclose(mean, truth, atol=1e-13)


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        lambda a: a.astype(np.float32),
        lambda a: a.astype(np.complex64),
        lambda a: a + 1e-12 * np.triu(a),
        lambda a: (a + 2e-7 * np.triu(a)).astype(np.float32),
    ],
)
def test_kinds_of_input_agree(convert):
    assert_allclose(karcher_mean(convert(SET)), karcher_mean(SET), atol=1e-6)


def test_a_call_leaves_no_trace(capsys):
    matrices, weights = sample_covariances((200,), 30, 60, seed=0), np.arange(200.0)
    matrices.flags.writeable = weights.flags.writeable = False

    def state():
        cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
        blas = native_pools() and native_pools().info()
        return cores, blas, threading.active_count(), repr(np.random.get_state())

    before = state()
    karcher_mean(matrices, weights, workers=2)
    assert state() == before
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("has_threadpoolctl", [True, False])
@pytest.mark.parametrize("shape", [(7,), (9, 2), (2, 5)])
@pytest.mark.parametrize("n", [3, 26])
def test_tiles_and_threads_change_nothing(n, shape, has_threadpoolctl, monkeypatch):
    matrices = sample_covariances(shape, n, 4 * n, seed=0)
    expected = karcher_mean(matrices, workers=1)
    monkeypatch.setattr(tiles, "TILE_ENTRIES", 4 * n**2)
    if not has_threadpoolctl:
        monkeypatch.setattr(tiles, "native_pools", lambda: None)
    with ThreadPoolExecutor(2) as pool:
        for mean in pool.map(lambda k: karcher_mean(matrices, workers=k), [2, 3]):
            assert_allclose(mean, expected, atol=1e-8)


@pytest.mark.parametrize("limit", [1, 2])
def test_threads_keep_to_the_callers_limit(limit, monkeypatch):
    counts, thread_map = set(), tiles.thread_map

    def counted(*arguments, threads):
        counts.add(threads)
        return thread_map(*arguments, threads=threads)

    monkeypatch.setattr(tiles, "thread_map", counted)
    monkeypatch.setattr(tiles, "TILE_ENTRIES", 16)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(6), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    with pytest.importorskip("threadpoolctl").threadpool_limits(limit):
        karcher_mean(SET)
    assert counts == {1, limit}  # Quick passes over few tiles stay on one thread.


@pytest.mark.parametrize("seed", range(40))
def test_any_start_leads_to_the_mean(seed):
    rng = np.random.default_rng(seed)
    n, count, digits = rng.choice([2, 3, 14]), rng.choice([2, 3, 8]), rng.uniform(0, 6)
    matrices = with_spectra(10 ** (digits * rng.random((2, count, n)).round()), rng)
    init = with_spectra(10 ** (rng.uniform(0, 12, (2, n)) + rng.uniform(-30, 30)), rng)
    init = init if seed % 3 else complexified(init, rng)
    mean = karcher_mean(matrices, init=init if seed % 2 else init[0], maxiter=15)
    assert mean.dtype == float and residual(matrices, mean) <= 1e-8


@pytest.mark.parametrize(
    "options", [{}, {"sample_weight": np.arange(1.0, 7)}, {"init": 50 * SET[0]}]
)
def test_no_iteration_gives_what_pyriemann_gives(options):
    pytest.importorskip("numpy", "2", "pyriemann needs NumPy 2")
    theirs = pytest.importorskip("pyriemann.geometry.mean")
    with pytest.warns(UserWarning, match="Convergence not reached"):
        expected = theirs.mean_riemann(SET, maxiter=0, **options)
    with pytest.warns(ConvergenceWarning, match="maxiter=0") as caught:
        means = karcher_mean([SET, SET], maxiter=0, **options)
    assert len(caught) == 1
    assert_allclose(means, [expected, expected], rtol=1e-13)


def test_no_iteration_still_checks_the_matrices():
    with pytest.raises(ValueError, match="indefinite"):
        karcher_mean(-SET, maxiter=0)


def test_maxiter_warns_once_and_init_resumes():
    matrices = hard_set(0)
    with pytest.warns(ConvergenceWarning, match="maxiter=1. Raise") as caught:
        short = karcher_mean(matrices, maxiter=1)
    assert [warning.filename for warning in caught] == [__file__]
    assert 1e-8 < residual(matrices, short) < 0.1
    assert residual(matrices, karcher_mean(matrices, init=short, maxiter=1)) <= 1e-8


def test_a_failed_decomposition_warns(monkeypatch):
    def fail(*_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(newton, "hessian_solver", fail)
    with pytest.warns(ConvergenceWarning, match="stopped short"):
        assert residual(SET, karcher_mean(SET)) < 0.1


def test_it_agrees_with_pyriemann_as_the_mean_of_its_classifier():
    pytest.importorskip("numpy", "2", "pyriemann needs NumPy 2")
    classifier = pytest.importorskip("pyriemann.classification").MDM
    matrices, labels = sample_covariances((30,), 5, 10, seed=0), np.arange(30) % 3
    ours, theirs = (
        classifier(metric={"mean": mean, "distance": "riemann"}).fit(
            matrices, labels, sample_weight=np.arange(1.0, 31)
        )
        for mean in (karcher_mean, "riemann")
    )
    assert_allclose(ours.covmeans_, theirs.covmeans_, atol=1e-7)
    assert_array_equal(ours.predict(matrices), theirs.predict(matrices))
