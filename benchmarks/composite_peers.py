"""The other ways to solve an instance. Each returns a point and its products."""

import time

import autograd.numpy as anp
import casadi
import numpy as np
from pymanopt import manifolds
from pymanopt.optimizers import TrustRegions
from scipy import optimize

from pymanopt_continuation import ParametricProblem


def true_cost(instance, x):
    z = instance.function(x) if instance.function else x
    term = {
        "l1": lambda: anp.sum(anp.abs(z)),
        "group": lambda: anp.sum(anp.sqrt(anp.sum(z**2, axis=-1))),
        "max": lambda: anp.max(z),
        "nonnegative": lambda: 0.0,
    }[instance.kind]()
    return (instance.cost(x) if instance.cost else 0.0) + instance.weight * term


def smoothed_cost(instance, x, width):
    """Huber's function, the soft maximum or a quadratic penalty."""
    z = instance.function(x) if instance.function else x
    if instance.kind == "nonnegative":
        term = anp.sum(anp.minimum(z, 0) ** 2) / (2 * width)
    elif instance.kind == "max":
        top = anp.max(z)
        term = top + width * anp.log(anp.sum(anp.exp((z - top) / width)))
    else:
        squares = z**2 if instance.kind == "l1" else anp.sum(z**2, axis=-1)
        radii = anp.sqrt(anp.maximum(squares, width**2))
        term = anp.sum(radii + anp.minimum(squares - width**2, 0) / (2 * width))
    return (instance.cost(x) if instance.cost else 0.0) + instance.weight * term


def descend(problem, start, **options):
    products, hessian = [0], problem.riemannian_hessian

    def counted(x, v):
        products[0] += 1
        return hessian(x, v)

    vars(problem)["riemannian_hessian"] = counted
    optimizer = TrustRegions(verbosity=0, **options)
    return optimizer.run(problem, initial_point=start, mininner=0).point, products[0]


def on_the_kink(instance, seconds):
    problem = ParametricProblem(instance.manifold, lambda x, _: true_cost(instance, x))
    return descend(problem.at(0), instance.start, max_iterations=200, max_time=seconds)


def hand_loop(instance, seconds):
    """Divide the width by 10 down to 1e-8, with loose tolerances on the way."""
    family = ParametricProblem(
        instance.manifold, lambda x, w: smoothed_cost(instance, x, w)
    )
    x, total, deadline = instance.start, 0, time.process_time() + seconds
    size = np.std(instance.function(x) if instance.function else x)
    slope = family.at(size).gradient_norm(x)
    if instance.kind == "nonnegative":
        size = np.linalg.norm(x) / slope
    for share in 10.0 ** -np.arange(1, 9):
        problem, tolerance = family.at(share * size), slope * max(share / 100, 1e-8)
        if time.process_time() < deadline and problem.gradient_norm(x) > tolerance:
            x, products = descend(
                problem, x, min_gradient_norm=tolerance, max_iterations=100
            )
            total += products
    return x, total


class Program:
    """The instance as a smooth nonlinear program, with exact sparse derivatives.

    L1 splits the point into two nonnegative parts, and a maximum becomes a bound.
    `symbolic` is the cost in casadi, or for a maximum its function.
    """

    def __init__(self, instance, symbolic):
        start, self._kind = instance.start, instance.kind
        self._shape, n, flat = start.shape, start.size, start.ravel("F")
        self.start = {
            "l1": lambda: np.maximum(np.r_[flat, -flat], 0),
            "max": lambda: np.r_[flat, instance.function(start).max()],
            "nonnegative": lambda: flat,
        }[self._kind]()
        v = casadi.SX.sym("v", len(self.start))
        x = casadi.reshape(
            v[:n] - v[n:] if self._kind == "l1" else v[:n], len(start), -1
        )
        f, gram = symbolic(x), x.T @ x - np.eye(x.shape[1])
        pairs = zip(*np.triu_indices(x.shape[1]), strict=True)
        oblique = isinstance(instance.manifold, manifolds.Oblique)
        g = casadi.vertcat(*(gram[i, j] for i, j in pairs if i == j or not oblique))
        self.lower, self.least = np.zeros(g.numel()), 0.0
        if self._kind == "l1":
            f += instance.weight * casadi.sum1(v)
        elif self._kind == "max":
            self.lower, self.least = (
                np.r_[self.lower, np.full(f.numel(), -np.inf)],
                -np.inf,
            )
            f, g = v[n], casadi.vertcat(g, f - v[n])
        self.v, self.f, self.g = v, f, g

    def point(self, v):
        v, n = np.ravel(v), np.prod(self._shape)
        return (v[:n] - v[n:] if self._kind == "l1" else v[:n]).reshape(
            self._shape, order="F"
        )

    def ipopt(self, seconds):
        """Return the solve, so that building the derivatives is not timed."""
        options = {"print_level": 0, "sb": "yes", "max_cpu_time": seconds}
        program = {"x": self.v, "f": self.f, "g": self.g}
        solver = casadi.nlpsol(
            "p", "ipopt", program, {"ipopt": options, "print_time": 0}
        )
        bounds = {"lbx": self.least, "lbg": self.lower, "ubg": 0}
        return lambda: (self.point(solver(x0=self.start, **bounds)["x"]), None)

    def scipy(self, method, seconds):
        v, weights = self.v, casadi.SX.sym("weights", self.g.numel())

        def compiled(expression, *more):
            function = casadi.Function("f", [v, *more], [expression])
            if expression.shape[1] == 1:
                return lambda *arguments: function(*arguments).full().ravel()
            return lambda *arguments: function(*arguments).sparse()

        cost, second = compiled(self.f), {}
        parts = {"fun": compiled(self.g), "jac": compiled(casadi.jacobian(self.g, v))}
        options = {"ftol": 1e-12, "maxiter": 10_000}
        if method == "trust-constr":
            second = {"hess": compiled(casadi.hessian(self.f, v)[0])}
            parts["hess"] = compiled(casadi.hessian(weights.T @ self.g, v)[0], weights)
            options = {"maxiter": 10_000, "sparse_jacobian": True}
        gradient = compiled(casadi.gradient(self.f, v))

        def solve():
            deadline = time.process_time() + seconds

            def watch(intermediate_result):
                if time.process_time() > deadline:
                    raise StopIteration

            result = optimize.minimize(
                lambda v: cost(v)[0],
                self.start,
                jac=gradient,
                method=method,
                bounds=optimize.Bounds(self.least, np.inf) if self.least == 0 else None,
                constraints=optimize.NonlinearConstraint(lb=self.lower, ub=0, **parts),
                callback=watch,
                options=options,
                **second,
            )
            return self.point(result.x), None

        return solve
