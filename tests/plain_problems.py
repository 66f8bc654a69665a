"""Plain pymanopt problems of the kinds that users solve, each from a seed."""

import warnings

import autograd.numpy as anp
import numpy as np
import pymanopt
from autograd.scipy.special import logsumexp
from pymanopt import manifolds as m
from pymanopt.optimizers import TrustRegions

from pymanopt_continuation import ContinuationSolver, ParametricProblem


def _hermitian(rng, n, complex_=False):
    a = rng.standard_normal((n, n)) + (
        1j * rng.standard_normal((n, n)) if complex_ else 0
    )
    return (a + a.conj().T) / 2


def eigenvector(rng):
    a = _hermitian(rng, 100)
    return m.Sphere(100), lambda x: -x @ a @ x


def subspace(rng):
    a = _hermitian(rng, 60)
    return m.Grassmann(60, 3), lambda x: -anp.sum(x * (a @ x))


def complex_subspace(rng):
    a = _hermitian(rng, 40, True)
    return m.ComplexGrassmann(
        40, 3
    ), lambda x: -anp.real(anp.sum(anp.conj(x) * (a @ x)))


def pca(rng):
    samples = rng.standard_normal((200, 10)) * np.linspace(3, 1, 10)
    return m.Stiefel(10, 3), lambda w: anp.sum((samples - samples @ w @ w.T) ** 2)


def low_rank(rng):
    a = rng.standard_normal((20, 15))
    return m.FixedRankEmbedded(20, 15, 3), lambda u, s, vt: anp.sum(
        (u * s @ vt - a) ** 2
    )


def psd_approximation(rng):
    y = rng.standard_normal((50, 4))
    a = y @ y.T
    return m.PSDFixedRank(50, 4), lambda y: anp.sum((y @ y.T - a) ** 2)


def rotations(rng):
    a = rng.standard_normal((10, 3, 3))
    return m.SpecialOrthogonalGroup(3, k=10), lambda x: -anp.sum(x * a)


def correlation_matrix(rng):
    a = _hermitian(rng, 15)
    return m.Oblique(3, 15), lambda x: anp.sum((x.T @ x - a) ** 2) / 4


def sphere_packing(rng, points=12, sharpness=50):
    upper = np.triu_indices(points, 1)
    return m.Elliptope(
        points, 3
    ), lambda x: logsumexp(sharpness * (x @ x.T)[upper]) / sharpness


def regression(rng):
    a = rng.standard_normal((200, 20)) * np.logspace(0, 1, 20)
    b = a @ rng.standard_normal(20) + rng.standard_normal(200)
    return m.Euclidean(20), lambda w: anp.sum((a @ w - b) ** 2)


def gaussian_mixture(rng, count=3):
    """Each component is one SPD matrix, acting on samples with a 1 appended."""
    angles = 2 * np.pi * np.arange(count) / count
    centres = 3 * np.column_stack([np.cos(angles), np.sin(angles)])
    samples = centres[rng.integers(count, size=300)] + rng.standard_normal((300, 2))
    lifted = np.column_stack([samples, np.ones(300)]).T

    def cost(s, logits):
        logits = anp.concatenate([logits, [0.0]])
        squares = anp.sum(lifted * (anp.linalg.inv(s) @ lifted), axis=1)
        weights = logits - logsumexp(logits) - anp.linalg.slogdet(s)[1] / 2
        return -anp.mean(logsumexp(weights[:, None] - squares / 2, axis=0))

    return m.Product(
        [m.SymmetricPositiveDefinite(3, k=count), m.Euclidean(count - 1)]
    ), cost


def spin_glass(rng):
    a = _hermitian(rng, 60, True)
    return m.ComplexCircle(60), lambda z: anp.real(anp.sum(anp.conj(z) * (a @ z)))


def cubic_form(rng):
    t = rng.standard_normal((25, 25, 25))
    return m.Sphere(25), lambda x: x @ (t @ x) @ x


def crowded_packing(rng):
    upper = np.triu_indices(32, 1)
    return m.Oblique(3, 32), lambda x: logsumexp(60 * (x.T @ x)[upper]) / 60


EXAMPLES = [
    eigenvector,
    subspace,
    complex_subspace,
    pca,
    low_rank,
    psd_approximation,
    rotations,
    correlation_matrix,
    sphere_packing,
    regression,
    gaussian_mixture,
]
RUGGED = [spin_glass, cubic_form, crowded_packing]


class Counting:
    """A pymanopt problem that counts its Hessian products."""

    def __init__(self, problem):
        self.problem, self.products = problem, 0

    def __getattr__(self, name):
        return getattr(self.problem, name)

    def riemannian_hessian(self, point, vector):
        self.products += 1
        return self.problem.riemannian_hessian(point, vector)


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
    return trust_regions(problem, start)


def trust_regions(problem, start):
    problem = Counting(problem)
    with warnings.catch_warnings(action="ignore"):
        result = TrustRegions(verbosity=0).run(problem, initial_point=start)
    return result, problem.products


def continued(kind, seed, scale=1.0, **options):
    problem, start, _ = instance(kind, seed, scale)
    return ContinuationSolver(verbosity=0, **options).run(problem, initial_point=start)
