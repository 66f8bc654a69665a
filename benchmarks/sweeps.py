"""Parameter sweeps against a warm-started loop, and the work of each predictor."""

import autograd.numpy as anp
import numpy as np
from pymanopt import manifolds as m

from benchmarks.tables import main, table
from pymanopt_continuation import ContinuationSolver, ParametricProblem
from tests.sweeps import FAMILIES, STOPS, TOLERANCE, continued, measure, warm_started


def sweeps(seeds=5):
    def rows():
        for name, kind in FAMILIES.items():
            families = [kind(np.random.default_rng(seed)) for seed in range(seeds)]
            runs = np.array(
                [[measure(f, warm_started), measure(f, continued)] for f in families]
            )
            (loop, loop_time), (ours, our_time) = np.median(runs, axis=0)
            gains = runs[:, 0] / runs[:, 1]
            yield (
                name,
                f"{loop:.0f}",
                f"{ours:.0f}",
                f"{np.median(gains[:, 0]):.1f}× (least {gains[:, 0].min():.1f}×)",
                f"{loop_time:.2f}",
                f"{our_time:.2f}",
            )

    header = [
        "problem",
        "loop: evaluations",
        "continuation: evaluations",
        "fewer by",
        "loop: s",
        "continuation: s",
    ]
    table(
        f"200 stops at a gradient norm of 1e-8, medians over {seeds} seeds",
        header,
        rows(),
    )


def varied_problems():
    rng = np.random.default_rng(0)
    for name, kind in FAMILIES.items():
        problem = kind(rng).parametric()
        yield name, problem, {}, ()
        yield f"{name}, 20 steps", problem, {"steps": 20}, ()
        yield f"{name}, 200 stops", problem, {}, STOPS
    field = np.array([np.cos(0.5), np.sin(0.5)])
    costs = {
        "magnet, with a jump": lambda x, lam: x[1] ** 2 / 2 + lam * field @ x,
        "avoided crossing": lambda x, lam: (
            (lam - 0.4) * (x[0] ** 2 - x[1] ** 2) + x[0] * x[1] / 100
        ),
    }
    for name, cost in costs.items():
        yield name, ParametricProblem(m.Sphere(2), cost, initial_point=[1, 0]), {}, ()

    def valley(x, lam):
        return anp.sum(10 * (x[1:] - x[:-1] ** 2) ** 2 + (lam - x[:-1]) ** 2)

    yield (
        "Rosenbrock valley",
        ParametricProblem(m.Euclidean(20), valley, initial_point=np.zeros(20)),
        {},
        (),
    )


def predictors():
    names = ["classical", "tangential", "secant", "hermite", "polynomial"]

    def rows():
        everything = []
        for title, problem, options, stops in varied_problems():
            work = []
            for name in names:
                solver = ContinuationSolver(
                    predictor=name, verbosity=0, min_gradient_norm=TOLERANCE, **options
                )
                result = solver.run(problem, stops=stops)
                assert result.success
                work.append(result.hessian_products + result.cost_evaluations)
            everything.append(np.array(work) / min(work))
            yield title, *work
        yield (
            "geometric mean, relative to the best",
            *(f"{x:.2f}" for x in np.exp(np.mean(np.log(everything), axis=0))),
        )

    table("Hessian products plus cost evaluations", ["problem", *names], rows())


if __name__ == "__main__":
    main(__doc__, {"sweeps": sweeps, "predictors": predictors})
