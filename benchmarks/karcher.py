"""karcher_mean against pyriemann, and Table 1 of Séguin and Kressner.

python -m benchmarks.karcher [speed] [large] [batch] [table] [--eeg PATH] [--workers N]
"""

import argparse
import warnings

import numpy as np
from pymanopt.manifolds import SymmetricPositiveDefinite
from pyriemann.geometry.mean import mean_riemann

from benchmarks.tables import header, row, timed
from pymanopt_continuation import (
    AsymptoticSteps,
    ContinuationSolver,
    ParametricProblem,
    RiemannianNewton,
    karcher_homotopy,
    karcher_mean,
)
from tests.karcher.instances import (
    correlations,
    easy_set,
    hard_set,
    residual,
    sample_covariances,
    with_spectra,
)

TARGET = 1e-8


def milliseconds(seconds):
    return f"{float(f'{1e3 * np.median(seconds):.3g}'):g}"


def fewest_iterations(matrices):
    """Find how many iterations pyriemann needs, so it is charged for no more."""
    low, high = 0, 1
    while residual(matrices, mean_riemann(matrices, maxiter=high)) > TARGET:
        if high > 100:
            return high
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        reached = residual(matrices, mean_riemann(matrices, maxiter=middle)) <= TARGET
        low, high = (low, middle) if reached else (middle, high)
    return high


def speed(arguments):
    sets = {
        "paper, hard": [hard_set(seed) for seed in range(5)],
        "paper, easy": [easy_set(seed) for seed in range(5)],
        "86×28×28, correlations": [correlations(seed) for seed in range(3)],
    }
    if arguments.eeg:
        sets["EEG, 216×32×32"] = [np.load(arguments.eeg)["covariances"]]
    else:
        print("\nThe EEG row is skipped: pass --eeg PATH to include it.")
    compare(sets, arguments.workers)


def large(arguments):
    rng = np.random.default_rng(0)
    sampled = sample_covariances((200,), 64, 128, seed=0)
    spread = with_spectra(10 ** rng.uniform(0, 3, (200, 64)), rng)
    sets = {
        "200×64×64, covariances of 128 samples": [sampled],
        "200×64×64, eigenvalues over 1e3": [spread],
    }
    compare(sets, arguments.workers)


def compare(sets, workers):
    header(
        "set",
        "pyriemann (ms)",
        "residual",
        "karcher_mean (ms)",
        "residual",
        "speed-up",
        "against pyriemann cut short",
    )
    for name, instances in sets.items():
        figures = np.array([race(m, workers) for m in instances])
        theirs, short, ours = figures[:, :3].T
        worst = figures[:, 3:].max(axis=0)
        row(
            name,
            milliseconds(theirs),
            f"{worst[0]:.0e}",
            milliseconds(ours),
            f"{worst[1]:.0e}",
            f"{np.median(theirs / ours):.1f}×",
            f"{np.median(short / ours):.1f}×",
        )


def race(matrices, workers):
    """Return median times over alternating rounds, and the two residuals."""
    fewest = fewest_iterations(matrices)
    runners = [
        lambda: mean_riemann(matrices, maxiter=max(50, fewest)),
        lambda: mean_riemann(matrices, maxiter=fewest),
        lambda: karcher_mean(matrices, workers=workers),
    ]
    rounds, repeats = (3, 1) if matrices.size > 5e4 else (4, 3)
    times = [
        [min(timed(runner)[1] for _ in range(repeats)) for runner in runners]
        for _ in range(rounds)
    ]
    residuals = [residual(matrices, runner()) for runner in runners[::2]]
    return [*np.median(times, axis=0), *residuals]


def batch(arguments):
    sets = sample_covariances((10_000, 8), 3, 6, seed=0)
    header("10,000 sets of eight 3×3", "time (s)", "worst residual")
    for name, function in [
        ("pyriemann", mean_riemann),
        ("karcher_mean", lambda m: karcher_mean(m, workers=arguments.workers)),
    ]:
        means, seconds = timed(function, sets)
        row(name, f"{seconds:.2f}", f"{residual(sets, means):.0e}")


def with_second_order_retraction(problem):
    """Move the problem to the stock manifold, whose retraction is the paper's."""
    return ParametricProblem(
        SymmetricPositiveDefinite(len(problem.initial_point)),
        lambda x, lam: problem.at(lam).cost(x),
        initial_point=problem.initial_point,
        backend="numpy",
        riemannian_gradient=lambda x, lam: problem.at(lam).riemannian_gradient(x),
        riemannian_hessian=lambda x, v, lam: problem.at(lam).riemannian_hessian(x, v),
        riemannian_gradient_derivative=problem.gradient_derivative,
    )


def direct(problem):
    newton = RiemannianNewton(min_gradient_norm=1e-6, max_iterations=5000, verbosity=0)
    result = newton.run(problem.at(1.0), initial_point=problem.initial_point)
    return 1, result.iterations, result.gradient_norm <= 1e-6


def continuation(predictor, steps):
    solver = ContinuationSolver(
        predictor=predictor,
        corrector=RiemannianNewton(max_iterations=5000),
        steps=steps,
        escape_saddles=False,
        min_gradient_norm=1e-6,
        verbosity=0,
    )

    def run(problem):
        result = solver.run(problem)
        return result.iterations, result.corrector_iterations, result.success

    return run


def adaptive(contraction, degrees, distance):
    steps = AsymptoticSteps(
        max_contraction=contraction,
        max_angle=np.radians(degrees),
        max_distance=distance,
    )
    return continuation("tangential", steps)


def table(_):
    methods = [
        ("direct Newton", direct, "1 / 17 / 20.04"),
        ("classical, 2 steps", continuation("classical", 2), "2 / 11 / 6.65"),
        ("tangential, 2 steps", continuation("tangential", 2), "2 / 9 / 6.32"),
        ("adaptive (0.6, 3°, 10)", adaptive(0.6, 3, 10), "3 / 22 / 45.66"),
        ("adaptive (0.3, 1.5°, 5)", adaptive(0.3, 1.5, 5), "3 / 17 / 32.36"),
        ("adaptive (0.15, 0.75°, 2.5)", adaptive(0.15, 0.75, 2.5), "6 / 25 / 56.96"),
    ]
    header("method", "paper", "paper's retraction", "exponential map", "converged")
    for name, run, paper in methods:
        cells, converged = [], []
        for prepare in (with_second_order_retraction, lambda problem: problem):
            runs = [
                timed(run, prepare(karcher_homotopy(hard_set(seed))))
                for seed in range(11)
            ]
            seconds, steps, iterations, _ = np.median(
                [(t, *r) for r, t in runs], axis=0
            )
            cells.append(f"{steps:g} / {iterations:g} / {seconds:.3f}")
            converged += [r[2] for r, _ in runs]
        row(name, paper, *cells, f"{sum(converged)} of {len(converged)}")


def main():
    parts = {part.__name__: part for part in (speed, large, batch, table)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}")
    parser.add_argument("--eeg", help="an .npz file with an array 'covariances'")
    parser.add_argument("--workers", type=int, help="karcher_mean's threads")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - parts.keys():
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    warnings.filterwarnings("ignore", "Convergence not reached")
    for name in arguments.parts or parts:
        parts[name](arguments)


if __name__ == "__main__":
    main()
