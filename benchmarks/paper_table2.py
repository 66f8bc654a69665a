"""The paper's Table 2: direct solvers against continuation on matrix completion."""

import math

import numpy as np
from pymanopt.optimizers import ConjugateGradient, TrustRegions

from benchmarks.lmafit import lmafit
from benchmarks.tables import main, table, timed
from pymanopt_continuation import (
    AsymptoticSteps,
    ContinuationSolver,
    completion_homotopy,
)
from pymanopt_continuation.applications.paper import paper_instance

TOLERANCE = 1e-7
# Runs that take longer are cut off, and counted as unfinished.
SECONDS = 40


def asymptotic(contraction, degrees, distance):
    limits = {"max_contraction": contraction, "max_distance": distance}
    return AsymptoticSteps(max_angle=math.radians(degrees), first_step=1 / 3, **limits)


CONTINUATION = {
    "classical, 5 steps": ("classical", 5),
    "tangential, 3 steps": ("tangential", 3),
    "default settings": ("polynomial", None),
    "adaptive (1)": ("tangential", asymptotic(10, 60, 10)),
    "adaptive (2)": ("tangential", asymptotic(2, 30, 1)),
    "adaptive (3)": ("tangential", asymptotic(0.6, 15, 0.1)),
}


class Instance:
    """Each method returns (steps, iterations, finished, fitted matrix)."""

    def __init__(self, seed):
        self.full, self.data = paper_instance(seed)
        self.problem = completion_homotopy(self.data, 15)
        self.start, self.residual = self.problem.initial_point, 0.0

    def trust_regions(self):
        solver = TrustRegions(
            verbosity=0,
            min_gradient_norm=TOLERANCE,
            max_iterations=5000,
            max_time=SECONDS,
        )
        result = solver.run(self.problem.at(1), initial_point=self.start)
        self.residual = math.sqrt(2 * result.cost)
        return (
            1,
            result.iterations,
            result.gradient_norm <= TOLERANCE,
            matrix(result.point),
        )

    def conjugate_gradient(self):
        """As in the paper, it and LMaFit stop at the residual of TrustRegions."""
        problem, points = self.problem.at(1), []
        gradient = problem.riemannian_gradient

        def watched(point):
            points[:] = [point, len(points) and points[1] + 1]
            if 2 * problem.cost(point) <= self.residual**2:
                raise StopIteration
            return gradient(point)

        problem.riemannian_gradient = watched
        solver = ConjugateGradient(
            "PolakRibiere",
            verbosity=0,
            min_gradient_norm=0,
            max_iterations=10**5,
            max_time=SECONDS / 4,
        )
        try:
            solver.run(problem, initial_point=self.start)
        except StopIteration:
            return 1, points[1], True, matrix(points[0])
        return 1, points[1], False, matrix(points[0])

    def lmafit(self):
        u, s, vt = self.start
        fit, iterations = lmafit(self.data, u * s, vt, self.residual, 20_000)
        return 1, iterations, iterations < 20_000, fit

    def continuation(self, predictor, steps):
        result = ContinuationSolver(
            predictor=predictor,
            steps=steps,
            min_gradient_norm=TOLERANCE,
            max_time=SECONDS,
            verbosity=0,
            warn=False,
        ).run(self.problem)
        return (
            result.iterations,
            result.corrector_iterations,
            result.success,
            matrix(result.point),
        )

    def measured(self, method, *arguments):
        (*counts, fit), seconds = timed(method, *arguments)
        hidden = np.isnan(self.data)
        error = np.linalg.norm((fit - self.full)[hidden]) / np.linalg.norm(
            self.full[hidden]
        )
        return *counts, seconds, error


def matrix(point):
    u, s, vt = point
    return u * s @ vt


def report(title, runs):
    def row(name, values):
        steps, iterations, _, seconds, error = np.median(values, axis=0)
        finished, good = sum(v[2] for v in values), sum(v[4] < 1e-4 for v in values)
        counts = (f"{count} of {len(values)}" for count in (finished, good))
        return (
            name,
            f"{steps:g}",
            f"{iterations:g}",
            f"{seconds:.2f}",
            f"{error:.1e}",
            *counts,
        )

    header = [
        "method",
        "steps",
        "iterations",
        "time (s)",
        "error",
        "finished",
        "error < 1e-4",
    ]
    table(title, header, (row(name, values) for name, values in runs.items()))


def direct(seeds=range(10)):
    runs = {}
    for case in map(Instance, seeds):
        methods = {
            "direct TrustRegions": case.trust_regions,
            "direct LRGeomCG": case.conjugate_gradient,
            "direct LMaFit": case.lmafit,
        }
        for name, method in methods.items():
            runs.setdefault(name, []).append(case.measured(method))
    report("Direct solvers, medians", runs)


def continued(title, names, seeds):
    cases = [Instance(seed) for seed in seeds]
    runs = {
        name: [case.measured(case.continuation, *CONTINUATION[name]) for case in cases]
        for name in names
    }
    report(title, runs)


def fixed(seeds=range(10)):
    continued("Fixed and default steps, medians", list(CONTINUATION)[:3], seeds)


def adaptive(seeds=range(3)):
    continued("Adaptive steps, medians", list(CONTINUATION)[3:], seeds)


if __name__ == "__main__":
    main(__doc__, {"direct": direct, "fixed": fixed, "adaptive": adaptive})
