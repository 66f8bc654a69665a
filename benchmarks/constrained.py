"""Convex composite problems on raw data and on chains, beside linprog and Ipopt."""

import autograd.numpy as anp
import casadi
import numpy as np
from pymanopt.manifolds import Euclidean
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, brentq, linprog
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.linear_model import lars_path
from statsmodels import datasets

from benchmarks.tables import main, table, timed
from pymanopt_continuation import L1, CompositeProblem, ContinuationSolver, Max

SOLVER = ContinuationSolver(verbosity=0, warn=False, max_time=120)

# The lasso's weight, as a share of the one that makes every coefficient zero.
LASSO_SHARE = 1e-4

# The weights of total variation and of trend filtering, which leave a few dozen kinks.
WEIGHTS = {1: 2.0, 2: 50.0}


def solve(cost, start, **parts):
    problem = CompositeProblem(Euclidean(len(start)), cost, **parts)
    return SOLVER.run(problem, initial_point=start)


def error(result, truth):
    if not result.success:
        return result.status.name
    return f"{abs(result.cost / truth - 1):.0e}"


def regressions():
    for name in ("longley", "stackloss", "statecrime", "copper", "scotland"):
        data = getattr(datasets, name).load_pandas()
        yield name, data.exog.to_numpy(float), data.endog.to_numpy(float)
    yield "diabetes", *load_diabetes(return_X_y=True, scaled=False)
    cancer = load_breast_cancer().data
    yield "breast cancer", cancer[:, 1:], cancer[:, 0]


def fits(name, x, y):
    a, ones = np.c_[np.ones(len(y)), x], np.ones((len(y), 1))
    start, basis = np.zeros(a.shape[1]), np.linalg.qr(a)[0]
    deviations = solve(None, start, terms=L1(lambda w: a @ w - y))
    dual = linprog(y, A_eq=basis.T, b_eq=start, bounds=(-1, 1))

    both, targets = np.r_[a, -a], np.r_[y, -y]
    worst = solve(None, start, terms=Max(lambda w: both @ w - targets))
    rows = np.block([[basis, -ones], [-basis, -ones]])
    primal = linprog(np.r_[start, 1], rows, targets, bounds=(None, None))

    x, y = x - x.mean(0), y - y.mean()
    weight = LASSO_SHARE * np.abs(x.T @ y).max() / len(y)

    def squares(w):
        return anp.mean((x @ w - y) ** 2) / 2

    lasso = solve(squares, start[1:], terms=L1(weight=weight))
    # lars_path has an absolute tolerance on the weight, so that is scaled to 1.
    w = weight * lars_path(x, y / weight, method="lasso", alpha_min=1.0)[2][:, -1]
    return (
        name,
        error(deviations, -dual.fun),
        error(worst, primal.fun),
        error(lasso, squares(w) + weight * np.abs(w).sum()),
    )


def raw():
    names = ["table", "least deviations", "Chebyshev", "lasso"]
    table("Relative error of the cost", names, (fits(*t) for t in regressions()))


def utilities(n):
    w = np.random.default_rng(0).uniform(size=n)
    level = brentq(lambda level: np.maximum(level - w, 0).sum() - 1, 0, 2)
    costs = [
        (lambda p: -anp.sum(anp.log(p + w)), -np.log(np.maximum(level, w)).sum()),
        (lambda p: -w @ anp.log(p), -w @ np.log(w / w.sum())),
        (lambda p: -w @ anp.sqrt(p), -np.linalg.norm(w)),
        (lambda p: p @ (anp.log(p) + 10 * w), -np.log(np.exp(-10 * w).sum())),
    ]
    limits = [Bounds(0, np.inf), LinearConstraint(np.ones(n), 1, 1)]
    start = np.full(n, 1 / n)
    return n, *(error(solve(f, start, constraints=limits), truth) for f, truth in costs)


def simplex():
    names = ["entries", "water-filling", "logarithms", "square roots", "entropy"]
    table("Relative error of the cost", names, map(utilities, (10, 300)))


def ipopt(y, matrix, weight):
    """Return a run of Ipopt. With no weight, matrix @ x ≥ 0; else it has two parts."""
    rows = matrix.shape[0]
    x, parts = casadi.SX.sym("x", len(y)), casadi.SX.sym("p", 2 * rows if weight else 0)
    cost, values = casadi.sumsqr(x - y) / 2, casadi.DM(sparse.csc_matrix(matrix)) @ x
    if weight:
        cost += weight * casadi.sum1(parts)
        values -= parts[:rows] - parts[rows:]
    nlp = {"x": casadi.vertcat(x, parts), "f": cost, "g": values}
    options = {"print_time": 0, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver, zeros = (
        casadi.nlpsol("chain", "ipopt", nlp, options),
        np.zeros(parts.numel()),
    )
    return lambda: solver(
        x0=np.r_[y, zeros],
        lbx=np.r_[np.full(len(y), -np.inf), zeros],
        lbg=0,
        ubg=0 if weight else np.inf,
    )


def chain(name, order, is_term, n):
    t = np.linspace(0, 1, n)
    y = np.sin(6 * t) + 2 * t + 0.3 * np.random.default_rng(0).standard_normal(n)
    matrix = sparse.eye_array(n, format="csr")
    for _ in range(order):
        matrix = matrix[1:] - matrix[:-1]
    weight = WEIGHTS[order] if is_term else 0.0
    parts = {"constraints": LinearConstraint(matrix, 0, np.inf)}
    if is_term:
        parts = {"terms": L1(lambda x: matrix @ x, weight=weight, jac=lambda x: matrix)}
    ours, our_time = timed(
        solve,
        lambda x: np.sum((x - y) ** 2) / 2,
        y,
        backend="numpy",
        euclidean_gradient=lambda x: x - y,
        euclidean_hessian=lambda x, v: v,
        **parts,
    )
    theirs, their_time = timed(ipopt(y, matrix, weight))
    agreement = error(ours, float(theirs["f"]))
    return name, n, agreement, our_time, their_time, our_time / their_time


def chains():
    kinds = [
        ("isotonic regression", 1, False),
        ("total variation", 1, True),
        ("trend filtering", 2, True),
    ]
    names = ["problem", "points", "costs differ by", "ours: s", "Ipopt: s", "ratio"]
    table("Chains", names, (chain(*kind, n) for kind in kinds for n in (1000, 10_000)))


if __name__ == "__main__":
    main(__doc__, {"raw": raw, "simplex": simplex, "chains": chains})
