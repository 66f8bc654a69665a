"""Composite problems with known answers, for the tests and the benchmark."""

from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np
from pymanopt import manifolds
from scipy.optimize import Bounds
from scipy.spatial.transform import Rotation

from pymanopt_continuation import (
    L1,
    CompositeProblem,
    GroupL1,
    Max,
    TruncatedSquares,
    logm,
)


class Instance(NamedTuple):
    """Minimise cost(x) + weight·g(function(x)), with the g that `kind` names."""

    manifold: Any
    start: np.ndarray
    cost: Any
    kind: str
    function: Any = None
    weight: float = 1.0
    truth: Any = None

    def problem(self):
        parts = {"constraints": [Bounds(0, np.inf)]}
        if self.kind == "truncated":
            term = TruncatedSquares(self.function, threshold=self.weight, axis=-1)
            parts = {"terms": [term]}
        elif self.kind != "nonnegative":
            term = {"l1": L1, "group": GroupL1, "max": Max}[self.kind]
            parts = {"terms": [term(self.function, weight=self.weight)]}
        return CompositeProblem(
            self.manifold, self.cost, initial_point=self.start, **parts
        )


def frame(rng, n, k):
    return np.linalg.qr(rng.standard_normal((n, k)))[0]


def soft(z, threshold):
    return z * np.maximum(1 - threshold / abs(z), 0)


def nuclear_shrinkage(z, step):
    u, s, vt = np.linalg.svd(z, full_matrices=False)
    return u * np.maximum(s - step, 0) @ vt


def unit(array, axis=-1):
    return array / np.linalg.norm(array, axis=axis, keepdims=True)


def rotations(rng, count):
    return Rotation.from_quat(rng.standard_normal((count, 4))).as_matrix()


def compressed_modes(n, seed):
    """Four modes of a free electron on [0, 50], as in Chen, Ma, So and Zhang."""

    def energy(x):
        return anp.sum((x - anp.roll(x, 1, axis=0)) ** 2) * (n / 50) ** 2 / 2

    start = frame(np.random.default_rng(seed), n, 4)
    return Instance(manifolds.Stiefel(n, 4), start, energy, "l1", weight=0.1)


def packing(count, seed):
    pairs = np.triu_indices(count, 1)
    start = unit(np.random.default_rng(seed).standard_normal((3, count)), 0)
    manifold = manifolds.Oblique(3, count)
    return Instance(manifold, start, None, "max", lambda x: (x.T @ x)[pairs])


def nonnegative_stiefel(n, k, seed):
    rng = np.random.default_rng(seed)
    planted = np.zeros((n, k))
    planted[np.arange(n), rng.permutation(n) % k] = rng.uniform(size=n)
    planted = unit(planted, 0)
    target = planted @ (rng.uniform(size=(k, k)) + k * np.eye(k)).T
    return Instance(
        manifolds.Stiefel(n, k),
        frame(rng, n, k),
        lambda x: anp.sum((x - target) ** 2),
        "nonnegative",
        truth=planted,
    )


def sparse_pca(data, k, weight, seed):
    correlation = np.corrcoef(data.T)
    n = len(correlation)
    return Instance(
        manifolds.Stiefel(n, k),
        frame(np.random.default_rng(seed), n, k),
        lambda x: -anp.sum(x * (correlation @ x)),
        "l1",
        weight=weight,
    )


def nonnegative_pca(n, seed):
    rng = np.random.default_rng(seed)
    a = rng.standard_normal((n, n)) / np.sqrt(n)
    start = unit(rng.standard_normal(n))
    return Instance(manifolds.Sphere(n), start, lambda x: -x @ a @ x, "nonnegative")


def robust_regression(n, seed):
    rng = np.random.default_rng(seed)
    a = rng.standard_normal((10 * n, n))
    b = a @ rng.standard_normal(n) + rng.standard_t(2, 10 * n)
    manifold, start = manifolds.Euclidean(n), np.zeros(n)
    return Instance(manifold, start, None, "l1", lambda x: a @ x - b, truth=(a, b))


def sphere_median(count, seed):
    """The sum of the arcs to points in a cap; `truth` holds the points."""
    rng = np.random.default_rng(seed)
    points = unit(np.eye(10)[0] + 0.2 * rng.standard_normal((count, 10)))
    start = unit(points[0] + points[1])
    return Instance(
        manifolds.Sphere(10),
        start,
        None,
        "l1",
        lambda x: anp.arccos(points @ x),
        truth=points,
    )


def matrix_median(count, seed):
    """The sum of the affine-invariant distances to matrices; `truth` holds them."""
    factors = np.random.default_rng(seed).standard_normal((count, 5, 10))
    matrices = factors @ factors.mT / 10
    whiten = np.linalg.inv(np.linalg.cholesky(matrices))

    def logarithms(x):
        return logm(whiten @ x @ whiten.mT).reshape(count, -1)

    manifold = manifolds.SymmetricPositiveDefinite(5)
    return Instance(manifold, np.eye(5), None, "group", logarithms, truth=matrices)


def registration(seed, count=100, outliers=0.9, noise=0.01, alike=False):
    """Rotate points of a cube onto their matches, most of which are wrong.

    The wrong ones lie in a ball ten times as wide or, if `alike`, among the others.
    """
    rng = np.random.default_rng(seed)
    truth, start = rotations(rng, 2)
    source, wrong = rng.uniform(-0.5, 0.5, (2, count, 3))
    if not alike:
        wrong = (
            5 * unit(rng.normal(size=(count, 3))) * rng.random((count, 1)) ** (1 / 3)
        )
    target = source @ truth.T + noise * rng.standard_normal((count, 3))
    bad = round(outliers * count)
    target[:bad] = wrong[:bad]
    return Instance(
        manifolds.SpecialOrthogonalGroup(3),
        start,
        None,
        "truncated",
        lambda r: source @ r.T - target,
        5 * noise,
        truth,
    )


def rotation_averaging(seed, count=20, density=0.8, outliers=0.3, noise=0.01):
    """Find rotations, up to a common one, from those between random pairs."""
    rng = np.random.default_rng(seed)
    truth, start = rotations(rng, count), rotations(rng, count)
    pairs = np.transpose(np.triu_indices(count, 1))
    i, j = rng.permutation(pairs)[: round(density * len(pairs))].T
    errors = Rotation.from_rotvec(noise * rng.standard_normal((len(i), 3)))
    edges = errors.as_matrix() @ truth[i] @ truth[j].mT
    bad = round(outliers * len(i))
    edges[:bad] = rotations(rng, bad)
    return Instance(
        manifolds.SpecialOrthogonalGroup(3, k=count),
        start,
        None,
        "truncated",
        lambda r: (r[i] - edges @ r[j]).reshape(-1, 9),
        7 * noise,
        truth,
    )


def rotation_error(found, truth):
    """The largest distance from the truth; for several, up to a common rotation."""
    if found.ndim == 3:
        found, truth = found @ found[0].T, truth @ truth[0].T
    return np.linalg.norm(found - truth, axis=(-2, -1)).max()
