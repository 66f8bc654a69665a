"""Default runs against a warm-started TrustRegions loop, with the same 101 stops."""

import warnings
from dataclasses import dataclass, replace
from unittest import mock

import numpy as np
from pymanopt.optimizers import TrustRegions
from scipy.stats import gmean

from benchmarks.tables import main, table, timed
from pymanopt_continuation import ContinuationSolver
from tests import problems
from tests.structures import Model, eigenvalues

# The number of values of λ at which both sides give a solution.
STOPS = 101

# How far the loop moves each start, on problems where it would end on a saddle.
NUDGE = 1e-3

# Each side runs this many times, in turn, and its best time counts.
REPEATS = 3

# The number of landscapes of each size.
SEEDS = 10

PROBLEMS = {
    "five charges, s from 1 to 100": (problems.charges, 5, 100),
    "seven charges, s from 1 to 8": (problems.charges, 7, 8),
    "rod of 400 elements": (problems.rod, 400, 10),
    "rod of 1500 elements": (problems.rod, 1500),
    "Gross–Pitaevskii ground state": (problems.condensate,),
    "smoothed maximum": (problems.smoothed_maximum,),
}

COLUMNS = [
    "events",
    "loop nudged",
    "same end",
    "loop: products",
    "ours: products",
    "ratio",
    "loop: s",
    "ours: s",
    "ratio",
]


@dataclass
class Comparison:
    events: int
    nudged: bool
    same_end: bool
    loop_products: int
    our_products: int
    loop_seconds: float
    our_seconds: float


def written_out(make, *arguments):
    """Return one of `tests.problems` as its bare functions, for the loop to use."""
    with mock.patch.object(problems, "by_hand", Model):
        return make(*arguments)


def loop(model, stops, nudged):
    """Do as a user of pymanopt would, and return the last result."""
    np.random.seed(0)
    manifold, point = model.manifold, model.initial_point
    optimizer = TrustRegions(verbosity=0)
    # TrustRegions divides 0 by 0 where the gradient vanishes.
    with warnings.catch_warnings(action="ignore"):
        for lam in stops:
            if nudged:
                nudge = NUDGE * manifold.random_tangent_vector(point)
                point = manifold.retraction(point, nudge)
            result = optimizer.run(model.plain(lam), initial_point=point)
            point = result.point
    return result


def continuation(model, stops):
    return ContinuationSolver(verbosity=0).run(model.problem(), stops=stops)


def is_saddle(model, result):
    """Say whether an eigenvalue is negative beyond the gradient and rounding."""
    values = eigenvalues(model, result.point, model.interval[1])
    return values[0] < -10 * result.gradient_norm - 1e-12 * values[-1]


def counted(side, model, *arguments):
    """Return a side's result, and how often it called the Hessian."""
    products = 0

    def hessian(x, v, lam):
        nonlocal products
        products += 1
        return model.hessian(x, v, lam)

    result = side(replace(model, hessian=hessian), *arguments)
    return result, products


def compare(model):
    stops = np.linspace(*model.interval, STOPS)
    nudged = is_saddle(model, loop(model, stops, nudged=False))
    theirs, their_products = counted(loop, model, stops, nudged)
    ours, our_products = counted(continuation, model, stops)
    assert ours.success and np.isin(stops, ours.path.parameters).all()
    seconds = [
        (timed(loop, model, stops, nudged)[1], timed(continuation, model, stops)[1])
        for _ in range(REPEATS)
    ]
    return Comparison(
        len(ours.events),
        nudged,
        abs(ours.cost / theirs.cost - 1) < 1e-6,
        their_products,
        our_products,
        *np.min(seconds, axis=0),
    )


def ratios(runs):
    """Return the geometric means of ours over the loop's products and seconds."""
    products = gmean([run.our_products / run.loop_products for run in runs])
    seconds = gmean([run.our_seconds / run.loop_seconds for run in runs])
    return f"{products:.2f}", f"{seconds:.2f}"


def tally(flags):
    if len(flags) == 1:
        return "yes" if flags[0] else "no"
    return f"{sum(flags)} of {len(flags)}"


def rows(groups):
    """Yield a row for each group of models: totals, and geometric means of ratios."""
    everything = []
    for name, models in groups.items():
        runs = [compare(model) for model in models]
        everything += runs
        products, seconds = ratios(runs)
        yield (
            name,
            sum(run.events for run in runs),
            tally([run.nudged for run in runs]),
            tally([run.same_end for run in runs]),
            sum(run.loop_products for run in runs),
            sum(run.our_products for run in runs),
            products,
            sum(run.loop_seconds for run in runs),
            sum(run.our_seconds for run in runs),
            seconds,
        )
    products, seconds = ratios(everything)
    yield "geometric mean", "", "", "", "", "", products, "", "", seconds


def paths():
    groups = {name: [written_out(*recipe)] for name, recipe in PROBLEMS.items()}
    table("Paths", ["problem", *COLUMNS], rows(groups))


def landscapes():
    groups = {
        size: [written_out(problems.landscape, seed, size) for seed in range(SEEDS)]
        for size in (2, 5, 10, 20, 40)
    }
    table(
        f"{SEEDS} rough landscapes of each size", ["unknowns", *COLUMNS], rows(groups)
    )


if __name__ == "__main__":
    main(__doc__, {"paths": paths, "landscapes": landscapes})
