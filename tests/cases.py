"""Problems with known answers, shared by the tests."""

import numpy as np
import pymanopt
from pymanopt.manifolds import Euclidean, Sphere
from pymanopt.optimizers import TrustRegions

from pymanopt_continuation import ArclengthSolver, ContinuationSolver, ParametricProblem
from tests.problems import by_hand


def solver(**options):
    return ContinuationSolver(**{"verbosity": 0, **options})


def arclength(**options):
    return ArclengthSolver(verbosity=0, **options)


def order(steps, errors):
    """Fit the exponent of errors ~ steps ** order."""
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


def symmetric(n, rng):
    a = rng.standard_normal((n, n))
    return (a + a.T) / 2


class Eigenvector:
    """Eigenvector number `index` of A + λB, whose eigenvalues stay apart."""

    def __init__(self, n=6, seed=0, index=0, scale=1.0):
        self.a = scale * np.diag(2.0 * np.arange(n))
        self.b = scale * 2 * symmetric(n, np.random.default_rng(seed)) / np.sqrt(n)
        self.index = index
        self.manifold = Sphere(n)

    def cost(self, x, lam):
        return x @ (self.a + lam * self.b) @ x

    def exact(self, lam):
        vector = np.linalg.eigh(self.a + lam * self.b)[1][:, self.index]
        return vector * np.sign(vector[self.index])

    def error(self, point, lam):
        return np.linalg.norm(point - self.exact(lam))

    def problem(self, interval=(0.0, 1.0), **keywords):
        keywords.setdefault("initial_point", self.exact(interval[0]))
        return ParametricProblem(
            self.manifold, self.cost, interval=interval, **keywords
        )


def magnet(angle, interval=(0.0, 1.5), start=None):
    """The Stoner–Wohlfarth magnet in a field -λ at `angle` to the easy axis."""
    field = np.array([np.cos(angle), np.sin(angle)])
    return ParametricProblem(
        Sphere(2),
        lambda m, lam: m[1] ** 2 / 2 + lam * (field @ m),
        interval=interval,
        initial_point=[1.0, 0.0] if start is None else start,
    )


def switching_field(angle):
    return (np.cos(angle) ** (2 / 3) + np.sin(angle) ** (2 / 3)) ** -1.5


def hoop(interval=(0.2, 3.0)):
    """A bead at (cos θ, sin θ); past λ = 1 it rests at cos θ = 1/λ."""
    return ParametricProblem(
        Sphere(2),
        lambda x, lam: -x[0] - lam * x[1] ** 2 / 2,
        interval=interval,
        initial_point=[1.0, 0.0],
    )


def scalar(cost, start, interval=(0.0, 1.0)):
    return ParametricProblem(
        Euclidean(1),
        lambda x, lam: cost(x[0], lam),
        interval=interval,
        initial_point=[start],
    )


def double_well(interval=(-1.0, 1.0), start=-1.3):
    """x³ − x = λ, with folds at λ = ±`FOLD`."""
    return by_hand(
        Euclidean(1),
        lambda x, lam: x[0] ** 4 / 4 - x[0] ** 2 / 2 - lam * x[0],
        lambda x, lam: x**3 - x - lam,
        lambda x, v, lam: (3 * x**2 - 1) * v,
        interval=interval,
        initial_point=[start],
    )


FOLD = 2 / 27**0.5


def avoided_crossing(gap, manifold=None, centre=0.437):
    def matrix(lam):
        d = lam - centre
        return np.array([[d, gap / 2, 0], [gap / 2, -d, 0], [0, 0, 2]])

    def exact(lam):
        return np.linalg.eigh(matrix(lam))[1][:, 0]

    manifold = manifold or Sphere(3)
    start = exact(0.0).reshape(manifold.random_point().shape)
    problem = by_hand(
        manifold,
        lambda x, lam: np.sum(x * (matrix(lam) @ x)),
        lambda x, lam: 2 * matrix(lam) @ x,
        lambda x, v, lam: 2 * matrix(lam) @ v,
        initial_point=start,
    )
    return problem, exact


class Spy(TrustRegions):
    """Records λ and the prediction of each correction."""

    def __init__(self, **options):
        super().__init__(**options)
        self.predictions = {}

    def run(self, problem, *, initial_point=None, **keywords):
        self.predictions.setdefault(problem.parameter, initial_point)
        return super().run(problem, initial_point=initial_point, **keywords)


def plain(manifold, cost):
    return pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost))
