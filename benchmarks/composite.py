"""Nonsmooth and constrained problems, beside a hand loop, SciPy and Ipopt."""

import time
import tracemalloc
import warnings
from functools import partial

import autograd.numpy as anp
import casadi
import numpy as np
from autograd import grad
from pymanopt.manifolds import Sphere
from scipy.optimize import Bounds
from scipy.stats import gmean
from sklearn.datasets import load_breast_cancer

from pymanopt_continuation import CompositeProblem, ContinuationSolver
from pymanopt_continuation.geometry import repair
from tests.composite import instances

from . import composite_peers as peers
from .tables import header, main, row

SOLVER = ContinuationSolver(verbosity=0)
# The CPU seconds after which a general solver is stopped.
LIMIT = 10
CANCER = load_breast_cancer().data


def timed(solve):
    started = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        return solve(), time.process_time() - started


def outcome(instance, x):
    """The true cost, and how far off the point is if that exceeds 1e-6."""
    off = np.abs(repair(instance.manifold).cleaned(x) - x).max()
    if instance.kind == "nonnegative":
        off = max(off, -x.min())
    note = f" (infeasible by {off:.0e})" if not off <= 1e-6 else ""
    return f"{peers.true_cost(instance, x):.9g}{note}"


def work():
    """Hessian products, as geometric means over seeds, and the median cost."""
    problems = {
        "compressed modes, 64": partial(instances.compressed_modes, 64),
        "compressed modes, 128": partial(instances.compressed_modes, 128),
        "24 points": partial(instances.packing, 24),
        "nonnegative Stiefel, 40×8": partial(instances.nonnegative_stiefel, 40, 8),
        "nonnegative PCA, 100": partial(instances.nonnegative_pca, 100),
        "sparse PCA, 30×4": partial(instances.sparse_pca, CANCER, 4, 0.8),
        "L1 regression, 300×30": partial(instances.robust_regression, 30),
        "median on the sphere": partial(instances.sphere_median, 50),
        "median of matrices": partial(instances.matrix_median, 20),
    }
    header(
        "problem",
        "products",
        "hand loop",
        "ratio",
        "CPU s",
        "hand loop",
        "cost",
        "hand loop",
        "on the kink",
    )
    ratios = []
    for name, make in problems.items():
        cases = [make(seed) for seed in range(3)]
        ours = [timed(partial(SOLVER.run, case.problem())) for case in cases]
        hand = [timed(partial(peers.hand_loop, case, np.inf)) for case in cases]
        assert all(result.success for result, _ in ours)
        products = (
            gmean([r.hessian_products for r, _ in ours]),
            gmean([r[1] for r, _ in hand]),
        )
        ratios.append(products[0] / products[1])
        kink = "–"
        if cases[0].kind != "nonnegative":
            kink = outcome(
                cases[0], timed(partial(peers.on_the_kink, cases[0], LIMIT))[0][0]
            )
        times = (
            float(gmean([seconds for _, seconds in runs])) for runs in (ours, hand)
        )
        costs = outcome(cases[0], ours[0][0].point), outcome(cases[0], hand[0][0][0])
        row(name, *map(round, products), ratios[-1], *times, *costs, kink)
    print(f"\nGeometric mean of the ratios: {gmean(ratios):.2f}")


def general():
    """Each cell has the cost and the CPU seconds."""

    def modes(x):
        return (
            casadi.sumsqr(x - casadi.vertcat(x[-1, :], x[:-1, :]))
            * (x.shape[0] / 50) ** 2
            / 2
        )

    def cosines(x):
        pairs = zip(*np.triu_indices(x.shape[1], 1), strict=True)
        return casadi.vertcat(*(casadi.dot(x[:, i], x[:, j]) for i, j in pairs))

    def nearest(n, k):
        case = instances.nonnegative_stiefel(n, k, 0)
        target = -grad(case.cost)(0 * case.start) / 2
        return (
            f"nonnegative Stiefel, {n}×{k}",
            case,
            lambda x: casadi.sumsqr(x - target),
        )

    cases = [
        ("24 points", instances.packing(24, 0), cosines),
        (
            "sparse PCA, 30×4",
            instances.sparse_pca(CANCER, 4, 0.8, 0),
            lambda x: -casadi.dot(x, np.corrcoef(CANCER.T) @ x),
        ),
        nearest(40, 8),
        nearest(70, 14),
        *(
            (f"compressed modes, {n}", instances.compressed_modes(n, 0), modes)
            for n in (64, 128, 256, 512)
        ),
    ]
    header(
        "problem", "unknowns", "this library", "zeros", "SLSQP", "trust-constr", "Ipopt"
    )
    for name, case, symbolic in cases:
        result, seconds = timed(partial(SOLVER.run, case.problem()))
        assert result.success
        cells = [
            f"{outcome(case, result.point)}; {seconds:.2f} s",
            f"{np.mean(result.point == 0):.0%}",
        ]
        program, limit = peers.Program(case, symbolic), max(LIMIT, 2 * seconds)
        for solve in (
            program.scipy("SLSQP", limit),
            program.scipy("trust-constr", limit),
            program.ipopt(limit),
        ):
            (point, _), seconds = timed(solve)
            cells.append(
                f"{outcome(case, point)}; {seconds:.2f} s" + "*" * (seconds >= limit)
            )
        row(name, case.start.size, *cells)


def success():
    """How many of 20 seeds reach the known answer."""

    def planted(case, result):
        return np.abs(result.point - case.truth).max() < 1e-6

    def rotated(case, result):
        return instances.rotation_error(result.point, case.truth) < 0.1

    problems = {
        "24 points": (
            partial(instances.packing, 24),
            lambda _, r: abs(r.cost - 0.723078468) < 2e-9,
        ),
        "nonnegative Stiefel, 40×8": (
            partial(instances.nonnegative_stiefel, 40, 8),
            planted,
        ),
        "nonnegative Stiefel, 70×14": (
            partial(instances.nonnegative_stiefel, 70, 14),
            planted,
        ),
        "registration": (instances.registration, rotated),
        "registration, outliers alike": (
            partial(instances.registration, alike=True),
            rotated,
        ),
        "rotation averaging": (instances.rotation_averaging, rotated),
    }
    header("problem", "right, of 20", "median products", "most", "worst optimality")
    for name, (make, is_right) in problems.items():
        runs = [(case, SOLVER.run(case.problem())) for case in map(make, range(20))]
        products = [result.hessian_products for _, result in runs]
        worst = f"{max(result.optimality for _, result in runs):.0e}"
        row(
            name,
            sum(is_right(*run) for run in runs),
            round(np.median(products)),
            max(products),
            worst,
        )


def packings():
    """The 24 points, from starts that no other benchmark or test has."""
    runs = [SOLVER.run(instances.packing(24, 1000 + k).problem()) for k in range(100)]
    best = sum(run.success and abs(run.cost - 0.723078468) < 2e-9 for run in runs)
    print(f"\n24 points: the best packing from {best} of {len(runs)} starts")


def scaling():
    """A quadratic on the nonnegative part of a sphere."""
    header(
        "bounds",
        "products",
        "CPU s",
        "ns per product and bound",
        "peak bytes per bound",
    )
    for n in (10**4, 10**5, 10**6):
        rng = np.random.default_rng(0)
        diagonal, pull = (
            rng.uniform(1, 2, n),
            4 * instances.unit(rng.standard_normal(n)),
        )
        problem = CompositeProblem(
            Sphere(n),
            lambda x, d=diagonal, b=pull: anp.sum((d * x - b) * x),
            constraints=[Bounds(0, np.inf)],
            initial_point=instances.unit(np.ones(n)),
        )
        tracemalloc.start()
        result, seconds = timed(partial(SOLVER.run, problem))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert result.success
        products = result.hessian_products
        row(n, products, seconds, round(1e9 * seconds / products / n), round(peak / n))


if __name__ == "__main__":
    main(
        __doc__,
        {part.__name__: part for part in (work, general, success, packings, scaling)},
    )
