"""Hock and Schittkowski's constrained problems, beside Ipopt.

CompositeProblem gets first derivatives, and Ipopt exact Hessians too. Both have their
default settings and the standard starts. Each problem is solved in its standard units,
and with a random unit for each variable. The points are graded here, in the standard
units, without the solvers' own multipliers or residuals.
"""

import argparse
import time
from dataclasses import dataclass
from enum import Enum

import casadi
import numpy as np
from pymanopt.manifolds import Euclidean
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, lsq_linear

from benchmarks import s2mpj
from benchmarks.tables import table
from pymanopt_continuation import CompositeProblem, ContinuationSolver

SOLVER = ContinuationSolver(verbosity=0, warn=False, max_time=10)

# These options only keep Ipopt quiet.
IPOPT_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "ipopt": {"print_level": 0, "sb": "yes"},
}

LEFT_OUT = {
    "not in S2MPJ": ("HS58", "HS82", "HS94", "HS110", "HS115"),
    "not traced into casadi": ("HS67", "HS85", "HS87"),
}

# The lowest costs found at KKT points, from the standard start or from others. They are
# for the problems whose file records no cost or a higher one, and for HS72 and HS75,
# where it records a lower one that neither solver finds at a feasible point.
BEST_COSTS = {
    "HS14": 1.393465,
    "HS20": 38.19873,
    "HS33": -4.585786,
    "HS47": -0.02671418,
    "HS54": -0.9080748,
    "HS55": 6.333333,
    "HS68": -0.9204250,
    "HS69": -956.7129,
    "HS72": 727.6794,
    "HS75": 5174.413,
    "HS76": -4.681818,
    "HS81": 0.05394985,
    "HS84": -5280335.0,
    "HS88": 1.362657,
    "HS89": 1.362657,
    "HS90": 1.362657,
    "HS91": 1.362657,
    "HS92": 1.362657,
    "HS102": 911.8806,
    "HS103": 543.6680,
    "HS105": 1136.307,
    "HS106": 7049.248,
    "HS111": -47.76109,
    "HS112": -47.76109,
    "HS116": 97.58751,
    "HS119": 244.8997,
}

# A random unit is up to this many powers of ten above or below the standard one.
DECADES = 3

# The random units are drawn from this seed and the problem's number.
SEED = 0

# A cost is the best one if it exceeds it by at most this share of 1 + |best|.
COST_TOLERANCE = 1e-5

# A constraint holds within this distance, with each entry in units of 1 + |x|.
FEASIBLE_DISTANCE = 1e-5

# A constraint may have a multiplier within this distance, in the same units.
ACTIVE_DISTANCE = 1e-4

# At a KKT point, the multipliers leave at most this share of 1 + ‖gradient‖.
KKT_TOLERANCE = 1e-4


class Grade(Enum):
    BEST = "best known value"
    OTHER = "another KKT point"
    FALSE = "false success"
    FAILED = "reported failure"


@dataclass(frozen=True)
class Run:
    point: np.ndarray
    success: bool
    setup_seconds: float
    solve_seconds: float

    @property
    def seconds(self):
        return self.setup_seconds + self.solve_seconds


def cpu_timed(function, *arguments, **keywords):
    started = time.process_time()
    result = function(*arguments, **keywords)
    return result, time.process_time() - started


def scipy_constraints(program):
    is_curved = np.array(casadi.which_depends(program.rows, program.x, 2, True), bool)
    linear, curved = np.flatnonzero(~is_curved), np.flatnonzero(is_curved)
    lower, upper = program.row_lower, program.row_upper
    constraints = []
    if len(linear):
        rows, origin = program.rows[linear], np.zeros_like(program.start)
        matrix, offset = program.jacobian(rows)(origin), program.vector(rows)(origin)
        constraints.append(
            LinearConstraint(matrix, lower[linear] - offset, upper[linear] - offset)
        )
    if len(curved):
        rows = program.rows[curved]
        values, jacobian = program.vector(rows), program.jacobian(rows)
        constraints.append(
            NonlinearConstraint(values, lower[curved], upper[curved], jac=jacobian)
        )
    if np.isfinite([program.lower, program.upper]).any():
        constraints.append(Bounds(program.lower, program.upper))
    return constraints


def ours(program):
    cost = program.vector(program.cost)
    problem, setup = cpu_timed(
        CompositeProblem,
        Euclidean(len(program.start)),
        lambda x: cost(x)[0],
        constraints=scipy_constraints(program),
        backend="numpy",
        euclidean_gradient=program.vector(casadi.gradient(program.cost, program.x)),
    )
    result, solve = cpu_timed(SOLVER.run, problem, initial_point=program.start)
    return Run(result.point, result.success, setup, solve)


def ipopt(program):
    nlp = {"x": program.x, "f": program.cost, "g": program.rows}
    solver, setup = cpu_timed(casadi.nlpsol, "hs", "ipopt", nlp, IPOPT_OPTIONS)
    result, solve = cpu_timed(
        solver,
        x0=program.start,
        lbx=program.lower,
        ubx=program.upper,
        lbg=program.row_lower,
        ubg=program.row_upper,
    )
    return Run(result["x"].full().ravel(), solver.stats()["success"], setup, solve)


SOLVERS = {"ours": ours, "Ipopt": ipopt}


def best_cost(name):
    if name in BEST_COSTS:
        return BEST_COSTS[name]
    return min(s2mpj.recorded_costs(name))


def inequalities(program, x):
    """Return each finite limit's distance, negative if violated, and inward normal.

    Both are to first order, with each entry in units of 1 + |x|. An equality is two
    opposite limits.
    """
    rows = casadi.vertcat(program.rows, program.x)
    values, normals = program.vector(rows)(x), program.jacobian(rows)(x) * (1 + abs(x))
    lengths = np.maximum(np.linalg.norm(normals, axis=1), np.finfo(float).eps)
    normals /= lengths[:, None]
    lower = np.r_[program.row_lower, program.lower]
    upper = np.r_[program.row_upper, program.upper]
    distances = np.r_[(values - lower) / lengths, (upper - values) / lengths]
    exists = np.isfinite(np.r_[lower, upper])
    return distances[exists], np.r_[normals, -normals][exists]


def kkt_residual(gradient, normals):
    """Return the share of the gradient that nonnegative multipliers cannot explain."""
    residual = gradient
    if len(normals):
        residual = lsq_linear(normals.T, gradient, (0, np.inf), method="bvls").fun
    return np.linalg.norm(residual) / (1 + np.linalg.norm(gradient))


def grade(program, best, x, success):
    if not success:
        return Grade.FAILED
    distances, normals = inequalities(program, x)
    if not np.all(distances >= -FEASIBLE_DISTANCE):
        return Grade.FALSE
    if program.vector(program.cost)(x)[0] <= best + COST_TOLERANCE * (1 + abs(best)):
        return Grade.BEST
    gradient = program.jacobian(program.cost)(x)[0] * (1 + abs(x))
    residual = kkt_residual(gradient, normals[distances <= ACTIVE_DISTANCE])
    return Grade.OTHER if residual <= KKT_TOLERANCE else Grade.FALSE


def choices_of_units(name, size):
    rng = np.random.default_rng([SEED, int(name.removeprefix("HS"))])
    random = 10 ** rng.uniform(-DECADES, DECADES, size)
    return {"standard": np.ones(size), "random": random}


def compare(names):
    """Return the runs and the grades, each as {(units, solver): {name: ...}}."""
    # A solver's first call loads code, which is no part of any problem's time.
    for solve in SOLVERS.values():
        solve(s2mpj.load("HS71"))
    runs, grades = {}, {}
    for name in names:
        program, best = s2mpj.load(name), best_cost(name)
        for kind, units in choices_of_units(name, len(program.start)).items():
            rescaled = program.in_units(units)
            for solver, solve in SOLVERS.items():
                run = solve(rescaled)
                verdict = grade(program, best, run.point * units, run.success)
                runs.setdefault((kind, solver), {})[name] = run
                grades.setdefault((kind, solver), {})[name] = verdict
    return runs, grades


def named(grades, wanted):
    return [name for name, verdict in grades.items() if verdict is wanted]


def summary(runs, grades):
    seconds = [run.seconds for run in runs.values()]
    return (
        *(len(named(grades, verdict)) for verdict in Grade),
        sum(seconds),
        sum(run.solve_seconds for run in runs.values()),
        float(np.median(seconds)),
    )


def report(runs, grades):
    times = ["CPU s", "without setup", "median CPU s"]
    table(
        "Hock–Schittkowski",
        ["units", "solver", *(verdict.value for verdict in Grade), *times],
        ((*key, *summary(runs[key], grades[key])) for key in runs),
    )
    print("\nSetup builds the CompositeProblem, or Ipopt's nlpsol and its derivatives.")
    print("\nNot at the best known value:\n")
    for (kind, solver), verdicts in grades.items():
        for verdict in (Grade.OTHER, Grade.FALSE, Grade.FAILED):
            if names := named(verdicts, verdict):
                print(f"- {kind} units, {solver}, {verdict.value}: {' '.join(names)}")
    print("\nLeft out:\n")
    for reason, names in LEFT_OUT.items():
        print(f"- {reason}: {' '.join(names)}")


def main():
    left_out = set().union(*LEFT_OUT.values())
    available = [f"HS{k}" for k in range(1, 120) if f"HS{k}" not in left_out]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="problems, such as HS71; else all")
    names = parser.parse_args().names or available
    for name in names:
        if name not in available:
            parser.error(f"problem {name!r} is unknown or left out")
    report(*compare(names))


if __name__ == "__main__":
    main()
