"""A demonstration: ``python -m pymanopt_continuation``. It needs the plot extra."""

import sys
import time
from typing import Any

import numpy as np
from pymanopt.optimizers import TrustRegions

from . import (
    ContinuationSolver,
    complete_matrix,
    completion_homotopy,
    karcher_mean,
    logm,
    powm,
)
from ._errors import import_extra
from .applications.paper import paper_instance

_DIRECT_SECONDS = 10


def _paper() -> None:
    print("1. The paper's completion instance: 300×300, rank 15, 29% observed")
    print(f"   {'method':32}{'iterations':>10}{'seconds':>9}{'error':>9}")
    full, data = paper_instance(0)
    hidden, problem = np.isnan(data), completion_homotopy(data, 15)

    def report(name: str, iterations: Any, started: float, factors: Any) -> None:
        seconds, (u, s, vt) = time.perf_counter() - started, factors
        error = np.linalg.norm((u * s @ vt - full)[hidden]) / np.linalg.norm(
            full[hidden]
        )
        print(f"   {name:32}{iterations:>10}{seconds:9.2f}{error:9.1e}", flush=True)

    options: dict[str, Any] = {"min_gradient_norm": 1e-7, "verbosity": 0}
    started = time.perf_counter()
    direct = TrustRegions(max_time=_DIRECT_SECONDS, **options).run(
        problem.at(1), initial_point=problem.initial_point
    )
    unfinished = ", cut off" if direct.gradient_norm > 1e-7 else ""
    report(f"direct TrustRegions{unfinished}", direct.iterations, started, direct.point)
    started = time.perf_counter()
    result = ContinuationSolver(predictor="tangential", steps=3, **options).run(problem)
    report(
        "continuation, 3 tangential steps",
        result.corrector_iterations,
        started,
        result.point,
    )
    started = time.perf_counter()
    report(
        "complete_matrix", "", started, complete_matrix(data, 15, shrinkage=0).factors
    )
    print("   The error is relative, on the unobserved entries.")


def _terrain(samples: Any) -> None:
    elevation = samples("jacksboro_fault_dem.npz")["elevation"].astype(float)
    hidden = np.random.default_rng(0).random(elevation.shape) > 0.3
    rows, columns = elevation.shape
    print(f"\n2. Terrain at the Jacksboro fault: {rows}×{columns}, 30% observed")
    started = time.perf_counter()
    completion = complete_matrix(np.where(hidden, np.nan, elevation))
    error = np.sqrt(np.mean((completion.fill() - elevation)[hidden] ** 2))
    print(
        f"   rank {completion.rank} chosen in {time.perf_counter() - started:.1f} s; "
        f"RMSE on the unobserved entries {error:.1f} m "
        f"(their standard deviation: {elevation[hidden].std():.1f} m)"
    )


def _eeg(samples: Any) -> None:
    windows = np.fromfile(samples("eeg.dat", asfileobj=False)).reshape(-1, 40, 4)
    covariances = np.array([np.cov(window.T) for window in windows])
    print(f"\n3. The Karcher mean of {len(covariances)} covariances of 4 EEG channels")
    mean = karcher_mean(covariances)
    whiten = powm(mean, -0.5)
    residual = np.linalg.norm(logm(whiten @ covariances @ whiten).mean(axis=0))
    print("   " + np.array2string(mean, precision=3, suppress_small=True, prefix="   "))
    print(f"   residual ‖mean of log(X^-½ A X^-½)‖ = {residual:.1e}")


def _main() -> None:
    try:
        samples = import_extra("matplotlib.cbook", "plot").get_sample_data
    except ImportError as error:
        sys.exit(str(error))
    _paper()
    _terrain(samples)
    _eeg(samples)


if __name__ == "__main__":
    _main()
