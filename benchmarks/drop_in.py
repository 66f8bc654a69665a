"""ContinuationSolver in place of TrustRegions, on plain pymanopt problems."""

import numpy as np

from benchmarks.tables import main, table, timed
from pymanopt_continuation import ContinuationSolver
from tests.plain_problems import EXAMPLES, RUGGED, continued, direct, trust_regions
from tests.problems import max_cut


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


def cuts(seeds=5):
    def rows():
        for vertices, rank in [(300, 12), (1000, 20)]:
            ratios, signs = [], []
            for seed in range(seeds):
                problem, start = max_cut(np.random.default_rng(seed), vertices, rank)
                theirs, products = trust_regions(problem, start)
                ours = ContinuationSolver(verbosity=0).run(problem, initial_point=start)
                ratios.append(ours.hessian_products / products)
                signs.append(compare(ours.cost, theirs.cost) if ours.success else 1)
            name = f"max-cut, {vertices} vertices, rank {rank}"
            yield name, tally(signs), f"{np.median(ratios):.2f}", f"{max(ratios):.2f}"

    header = ["problem", "cost lower / same / higher", "Hessian products", "worst"]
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
    main(__doc__, {"examples": examples, "cuts": cuts, "rugged": rugged})
