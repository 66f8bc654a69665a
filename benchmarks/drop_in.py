"""ContinuationSolver in place of TrustRegions, on plain pymanopt problems."""

import warnings

import numpy as np
import pymanopt
from pymanopt.optimizers import TrustRegions

from benchmarks.plain_problems import EXAMPLES, RUGGED
from benchmarks.tables import main, table, timed
from pymanopt_continuation import ContinuationSolver, ParametricProblem


def instance(kind, seed, scale=1.0):
    manifold, cost = kind(np.random.default_rng(seed))
    np.random.seed(seed)
    scaled = pymanopt.function.autograd(manifold)(lambda *x: scale * cost(*x))
    return pymanopt.Problem(manifold, scaled), manifold.random_point(), cost


def direct(kind, seed):
    """Return TrustRegions' result and its number of Hessian products."""
    problem, start, cost = instance(kind, seed)
    if isinstance(problem.manifold, pymanopt.manifolds.FixedRankEmbedded):
        # pymanopt has no Hessian there, so TrustRegions borrows this package's.
        problem = ParametricProblem(problem.manifold, lambda *a: cost(*a[:-1])).at(0)
    products = []

    class Counting:
        def __getattr__(self, name):
            return getattr(problem, name)

        def riemannian_hessian(self, point, vector):
            products.append(None)
            return problem.riemannian_hessian(point, vector)

    with warnings.catch_warnings(action="ignore"):
        result = TrustRegions(verbosity=0).run(Counting(), initial_point=start)
    return result, len(products)


def continued(kind, seed, scale=1.0, **options):
    problem, start, _ = instance(kind, seed, scale)
    return ContinuationSolver(verbosity=0, **options).run(problem, initial_point=start)


def compare(ours, theirs):
    """Return -1, 0 or 1 as our cost is lower, the same or higher."""
    return (
        0 if abs(ours - theirs) < 1e-7 * max(1, abs(theirs)) else np.sign(ours - theirs)
    )


def tally(signs):
    return " / ".join(str(signs.count(sign)) for sign in (-1, 0, 1))


def examples(seeds=10):
    def rows():
        everything = []
        for kind in EXAMPLES:
            ratios, times, signs = [], [], []
            for seed in range(seeds):
                (theirs, products), their_time = timed(direct, kind, seed)
                ours, our_time = timed(continued, kind, seed)
                ratios.append(ours.hessian_products / products)
                times.append(our_time / their_time)
                signs.append(compare(ours.cost, theirs.cost) if ours.success else 1)
            everything += ratios
            name = kind.__name__.replace("_", " ")
            yield (
                name,
                tally(signs),
                f"{np.median(ratios):.2f}",
                f"{np.median(times):.2f}",
            )
        yield "all", "", f"{np.median(everything):.2f}", ""

    header = ["problem", "cost lower / same / higher", "Hessian products", "time"]
    table(f"Relative to TrustRegions, medians over {seeds} seeds", header, rows())


def rugged(seeds=20):
    def rows():
        for kind in RUGGED:
            theirs = [direct(kind, seed) for seed in range(seeds)]
            for steps in (None, 10):
                ours = [continued(kind, seed, steps=steps) for seed in range(seeds)]
                pairs = list(zip(ours, theirs, strict=True))
                changes = [(a.cost - b.cost) / abs(b.cost) for a, (b, _) in pairs]
                yield (
                    kind.__name__.replace("_", " "),
                    steps or "default",
                    tally([compare(a.cost, b.cost) for a, (b, _) in pairs]),
                    f"{np.mean(changes):+.2%}",
                    f"{np.median([a.hessian_products / n for a, (_, n) in pairs]):.1f}",
                )

    header = [
        "problem",
        "steps",
        "cost lower / same / higher",
        "mean change",
        "Hessian products",
    ]
    table(f"Many local minima, relative to TrustRegions, {seeds} seeds", header, rows())


if __name__ == "__main__":
    main(__doc__, {"examples": examples, "rugged": rugged})
