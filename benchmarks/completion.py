"""complete_matrix beside its peers: ``python -m benchmarks.completion [part ...]``."""

import itertools
import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import scipy.sparse
from pymanopt.optimizers import TrustRegions

from benchmarks.tables import header, row, timed
from pymanopt_continuation import complete_matrix, completion_homotopy
from tests.completion import instances

# The ranks and ridge weights that cmfrec is tried with.
GRIDS = {
    "fertility": ((5, 10, 20, 40), (0.03, 0.1, 0.2, 0.5, 1)),
    "terrain": ((10, 20, 40, 80), (10, 30, 100, 200, 500)),
    "movielens": ((5, 10, 20, 40), (3, 10, 15, 30, 100)),
}


def relative(estimate, truth):
    return float(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))


def as_sparse(data):
    known = np.nonzero(~np.isnan(data))
    return scipy.sparse.coo_matrix((data[known], known), data.shape)


def warm_up():
    """Load the compiled kernels, so that no timing includes that."""
    complete_matrix(instances.low_rank_instance(0, 1200, 2, 2, 60_000)[1], 2)


def trust_regions(data, rank, max_time):
    """Solve the paper's problem directly, with hand-written derivatives."""
    problem = completion_homotopy(data, rank)
    optimizer = TrustRegions(min_gradient_norm=1e-7, max_time=max_time, verbosity=0)
    return optimizer.run(problem.at(1.0), initial_point=problem.initial_point)


def cmfrec(data, rank, ridge, sweeps, **options):
    from cmfrec import CMF

    options |= {"use_float": False, "precompute_for_predictions": False}
    return CMF(k=rank, lambda_=ridge, niter=sweeps, **options).fit(data)


def paper():
    header("method", "error < 1e-4", "median error", "median time (s)", "range (s)")

    def report(name, solve, seeds, shuffle=False):
        errors, times = [], []
        for seed in range(seeds):
            full, data = instances.paper_instance(seed, shuffle=shuffle)
            (u, s, vt), seconds = timed(solve, data)
            gaps = np.isnan(data)
            errors.append(relative(((u * s) @ vt)[gaps], full[gaps]))
            times.append(seconds)
        solved = f"{np.sum(np.less(errors, 1e-4))} of {seeds}"
        span = f"{min(times):.2f}–{max(times):.2f}"
        row(name, solved, np.median(errors), np.median(times), span)

    def ours(data):
        return complete_matrix(data, 15, shrinkage=0).factors

    report("`complete_matrix`", ours, 20)
    report("`complete_matrix`, shuffled", ours, 20, shuffle=True)
    report(
        "`TrustRegions`, stopped at 30 s", lambda d: trust_regions(d, 15, 30).point, 5
    )


def few(levels=(2, 1.5, 1.4, 1.3)):
    header("oversampling", "error < 1e-6", "median error", "warned", "median time (s)")
    for oversampling in levels:
        errors, times, warned = [], [], 0
        for seed in range(10):
            count = round(oversampling * 5 * 1995)
            (left, right), data = instances.low_rank_instance(seed, 1000, 5, 1e5, count)
            result, seconds = timed(complete_matrix, data, 5, shrinkage=0)
            errors.append(relative(result.to_dense(), left @ right.T))
            times.append(seconds)
            warned += not result.success
        solved = f"{np.sum(np.less(errors, 1e-6))} of 10"
        row(oversampling, solved, np.median(errors), warned, np.median(times))


def real(name):
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer, KNNImputer, SimpleImputer

    data, (rows, cols, values) = getattr(instances, name)(0)
    sparse = as_sparse(data)

    def report(method, estimates, seconds):
        row(method, f"{np.sqrt(np.mean((estimates - values) ** 2)):.4g}", seconds)

    warm_up()
    header(name, "test RMSE", "time (s)")
    result, seconds = timed(complete_matrix, sparse)
    report(
        f"`complete_matrix` (rank {result.rank})", result.predict(rows, cols), seconds
    )

    fits, total = {}, 0.0
    for setting in itertools.product(*GRIDS[name]):
        model, seconds = timed(cmfrec, sparse, *setting, 30, use_cg=name != "fertility")
        fits[setting], total = model.predict(rows, cols), total + seconds
    best = min(fits, key=lambda setting: np.linalg.norm(fits[setting] - values))
    report("cmfrec, best of 20 (rank {}, ridge {})".format(*best), fits[best], total)

    point, seconds = timed(lambda: trust_regions(sparse, max(result.rank, 1), 10).point)
    u, s, vt = point
    report(
        "`TrustRegions`, same rank", np.sum(u[rows] * s * vt.T[cols], axis=1), seconds
    )

    imputers = [SimpleImputer(), KNNImputer()]
    if data.shape[1] < 500:  # It fits one regression for each column.
        imputers.append(IterativeImputer(max_iter=10 if data.shape[1] < 100 else 2))
    for imputer in imputers:
        imputer.set_params(keep_empty_features=True)
        filled, seconds = timed(imputer.fit_transform, data)
        report(f"`{type(imputer).__name__}`", filled[rows, cols], seconds)


def large(size):
    """Return a large sparse matrix, and a function that scores a predictor of it."""
    (left, right), data = instances.low_rank_instance(0, size, 10, 100, 100 * size)
    rows, cols = np.random.default_rng(0).integers(size, size=(2, 100_000))
    truth = np.sum(left[rows] * right[cols], axis=1)
    return data, lambda predict: relative(predict(rows, cols), truth)


def scale():
    data, score = large(20_000)
    warm_up()
    header("method", "error", "time (s)")
    plain = {"user_bias": False, "item_bias": False, "center": False, "use_cg": False}
    for sweeps in (20, 30, 40, 60):
        result, seconds = timed(complete_matrix, data, 10, shrinkage=0)
        row("`complete_matrix`", score(result.predict), seconds)
        matrix = scipy.sparse.coo_matrix(data)
        model, seconds = timed(cmfrec, matrix, 10, 1e-8, sweeps, **plain)
        row(f"cmfrec, {sweeps} sweeps", error := score(model.predict), seconds)
        if error < 1e-6:
            break


def resident(field):
    """Return this process's resident memory in MB, on Linux."""
    with open("/proc/self/status") as status:
        return next(int(x.split()[1]) for x in status if x.startswith(field)) // 1000


def measured(size, numba):
    if not numba:
        sys.modules["numba"] = None
    data, score = large(size)
    warm_up()
    result, seconds = timed(complete_matrix, data, 10, shrinkage=0)
    return score(result.predict), seconds, resident("VmHWM")


def growth():
    header("size", "entries", "numba", "error", "time (s)", "process peak (MB)")
    for size, numba in [(20_000, True), (200_000, True), (20_000, False)]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            figures = pool.submit(measured, size, numba).result()
        row(size, 100 * size, "yes" if numba else "no", *figures)


PARTS = {
    "paper": paper,
    "few": few,
    **{name: lambda name=name: real(name) for name in GRIDS},
    "scale": scale,
    "growth": growth,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
