"""Default runs against a warm-started TrustRegions loop, in Hessian products."""

import numpy as np

from benchmarks.tables import main, table, timed
from pymanopt_continuation import ContinuationSolver
from tests import problems
from tests.plain_problems import trust_regions

# The loop's values of λ, and how far it moves each start, so that it leaves saddles.
VALUES, NUDGE = 101, 1e-3

PROBLEMS = {
    "five charges, s from 1 to 100": lambda: [problems.charges(5, 100)],
    "seven charges, s from 1 to 8": lambda: [problems.charges(7, 8)],
    "rod of 400 elements": lambda: [problems.rod(400, 10)],
    "rod of 1500 elements": lambda: [problems.rod(1500)],
    "Gross–Pitaevskii ground state": lambda: [problems.condensate()],
    "smoothed maximum": lambda: [problems.smoothed_maximum()],
    "20 landscapes, 2 dimensions": lambda: [problems.landscape(k) for k in range(20)],
    "20 landscapes, 5 dimensions": lambda: [
        problems.landscape(k, 5) for k in range(20)
    ],
}


def nudged_loop(problem):
    """Return the last cost and the Hessian products."""
    np.random.seed(0)
    manifold, point, products = problem.manifold, problem.initial_point, 0
    for lam in np.linspace(*problem.interval, VALUES):
        start = manifold.retraction(
            point, NUDGE * manifold.random_tangent_vector(point)
        )
        result, count = trust_regions(problem.at(lam), start)
        point, products = result.point, products + count
    return result.cost, products


def paths():
    def rows():
        ratios = []
        for name, make in PROBLEMS.items():
            loops, loop_time = timed(lambda: [nudged_loop(p) for p in make()])  # noqa: B023
            runs, our_time = timed(ContinuationSolver(verbosity=0).run_many, make())
            assert all(run.success for run in runs)
            ours = np.array([run.hessian_products for run in runs])
            costs, theirs = np.transpose(loops)
            ratios.append(ours.sum() / theirs.sum())
            gaps = np.array([run.cost for run in runs]) / costs - 1
            yield (
                name,
                sum(len(run.events) for run in runs),
                int(theirs.sum()),
                ours.sum(),
                f"{ratios[-1]:.2f}"
                + f" (worst {max(ours / theirs):.2f})" * (len(runs) > 1),
                f"{np.sum(np.abs(gaps) < 1e-6)} of {len(runs)}",
                f"{loop_time:.1f}",
                f"{our_time:.1f}",
            )
        yield (
            "geometric mean",
            "",
            "",
            "",
            f"{np.exp(np.mean(np.log(ratios))):.2f}",
            "",
            "",
            "",
        )

    header = ["problem", "events", "loop", "continuation", "ratio", "same end"]
    table("Hessian products", [*header, "loop: s", "continuation: s"], rows())


if __name__ == "__main__":
    main(__doc__, {"paths": paths})
