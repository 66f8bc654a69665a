"""Sweeps with hand-written derivatives, shared by a test and a benchmark."""

import time

import numpy as np
import pymanopt
from pymanopt import manifolds as m
from pymanopt.optimizers import TrustRegions

from pymanopt_continuation import ContinuationSolver, ParametricProblem

STOPS = np.linspace(0, 1, 201)[1:]
TOLERANCE = 1e-8


class Family:
    """A cost with hand-written derivatives, which count their calls."""

    kind = "euclidean"
    calls = 0

    def counted(self, function):
        def wrapper(*arguments):
            self.calls += 1
            return function(*arguments)

        return wrapper

    def functions(self):
        return {
            f"{self.kind}_gradient": self.counted(self.gradient),
            f"{self.kind}_hessian": self.counted(self.hessian),
        }

    def parametric(self):
        """With no derivative in λ: the loop does not need one either."""
        return ParametricProblem(
            self.manifold,
            self.cost,
            backend="numpy",
            initial_point=self.start,
            **self.functions(),
        )

    def plain(self, lam):
        """With a Riemannian Hessian, so that a product does not redo the gradient."""
        frozen, decorate = (
            self.parametric().at(lam),
            pymanopt.function.numpy(self.manifold),
        )
        return pymanopt.Problem(
            self.manifold,
            decorate(lambda x: self.cost(x, lam)),
            riemannian_gradient=decorate(lambda x: frozen.riemannian_gradient(x)),
            riemannian_hessian=decorate(lambda x, v: frozen.riemannian_hessian(x, v)),
        )


class Subspace(Family):
    """The lowest invariant subspace of A + λB."""

    weights = 1.0

    def __init__(self, rng, n=100, p=4):
        self.manifold = self.space(n, p)
        self.a = np.diag(
            np.concatenate([np.arange(p), p + 1 + np.linspace(0, 20, n - p)])
        )
        b = rng.standard_normal((n, n))
        self.b, self.start = (b + b.T) / np.sqrt(n), np.eye(n, p)

    space = m.Grassmann

    def cost(self, x, lam):
        return np.sum(x * ((self.a + lam * self.b) @ x) * self.weights)

    def gradient(self, x, lam):
        return 2 * (self.a + lam * self.b) @ x * self.weights

    def hessian(self, x, v, lam):
        return self.gradient(v, lam)


class Brockett(Subspace):
    """The lowest eigenvectors, in order, on the Stiefel manifold."""

    space = m.Stiefel
    weights = np.array([4.0, 3, 2, 1])


class WeightedMean(Family):
    """The Karcher mean of 20 matrices as the weights move between two sets."""

    kind = "riemannian"

    def __init__(self, rng, n=8, count=20):
        self.manifold = m.SymmetricPositiveDefinite(n)
        roots = rng.standard_normal((count, n, n + 2))
        self.matrices = roots @ roots.transpose(0, 2, 1)
        self.ends, self.last = rng.dirichlet(np.ones(count), 2), (None,)
        self.start = np.eye(n)
        solver = TrustRegions(verbosity=0, min_gradient_norm=1e-10)
        self.start = solver.run(self.parametric().at(0), initial_point=self.start).point

    def parts(self, x, lam):
        if self.last[0] != x.tobytes():
            factor = np.linalg.cholesky(x)
            inverse = np.linalg.inv(factor)
            values, vectors = np.linalg.eigh(inverse @ self.matrices @ inverse.T)
            self.last = (
                x.tobytes(),
                np.log(values),
                factor @ vectors,
                inverse.T @ vectors,
            )
        return (1 - lam) * self.ends[0] + lam * self.ends[1], *self.last[1:]

    def cost(self, x, lam):
        weights, logs, *_ = self.parts(x, lam)
        return weights @ np.sum(logs**2, axis=1) / 2

    def gradient(self, x, lam):
        weights, logs, out, _ = self.parts(x, lam)
        return -np.tensordot(weights, out * logs[:, None] @ out.transpose(0, 2, 1), 1)

    def hessian(self, x, v, lam):
        weights, logs, out, into = self.parts(x, lam)
        z = np.abs(logs[:, :, None] - logs[:, None]) / 2 + 1e-12
        inner = z / np.tanh(z) * (into.transpose(0, 2, 1) @ v @ into)
        return np.tensordot(weights, out @ inner @ out.transpose(0, 2, 1), 1)


FAMILIES = {
    "Grassmann subspace": Subspace,
    "weighted Karcher mean": WeightedMean,
    "Stiefel frame": Brockett,
}


def warm_started(family):
    solver, points = (
        TrustRegions(verbosity=0, min_gradient_norm=TOLERANCE),
        [family.start],
    )
    for lam in STOPS:
        points.append(solver.run(family.plain(lam), initial_point=points[-1]).point)
    return points[1:]


def continued(family):
    solver = ContinuationSolver(verbosity=0, min_gradient_norm=TOLERANCE)
    return solver.run(family.parametric(), stops=STOPS).path(STOPS)


def measure(family, method):
    """Return the evaluations and the time, once the points are seen to be good."""
    family.calls = 0
    started = time.perf_counter()
    points = method(family)
    seconds = time.perf_counter() - started
    calls, problem = family.calls, family.parametric()
    norms = [
        problem.at(lam).gradient_norm(x) for lam, x in zip(STOPS, points, strict=True)
    ]
    assert max(norms) <= TOLERANCE
    return calls, seconds
