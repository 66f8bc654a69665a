"""Problems from physics and optimization, shared by the tests and the benchmarks."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import scipy.sparse
from pymanopt.manifolds import Euclidean, Oblique, Sphere

from pymanopt_continuation import ParametricProblem


def by_hand(manifold, cost, gradient, hessian, **keywords):
    return ParametricProblem(
        manifold,
        cost,
        backend="numpy",
        euclidean_gradient=gradient,
        euclidean_hessian=hessian,
        **keywords,
    )


def plain_by_hand(manifold, cost, gradient, hessian):
    decorate = pymanopt.function.numpy(manifold)
    return pymanopt.Problem(
        manifold,
        decorate(cost),
        euclidean_gradient=decorate(gradient),
        euclidean_hessian=decorate(hessian),
    )


def normalised(x):
    return x / np.linalg.norm(x, axis=0)


def charges(count, last):
    """The Riesz s-energy of points on a sphere, from a bipyramid at s = 1."""
    angles = 2 * np.pi * np.arange(count - 2) / (count - 2)
    equator = [np.cos(angles), np.sin(angles), 0 * angles]
    start = np.hstack([equator, [[0, 0], [0, 0], [1, -1]]])

    def power(x, exponent):
        return (2 - 2 * x.T @ x + np.eye(count)) ** exponent * (1 - np.eye(count))

    def hessian(x, v, s):
        change = (s + 2) * power(x, -s / 2 - 2) * (v.T @ x + x.T @ v)
        return s * (v @ power(x, -s / 2 - 1) + x @ change)

    return by_hand(
        Oblique(3, count),
        lambda x, s: power(x, -s / 2).sum() / 2,
        lambda x, s: s * x @ power(x, -s / 2 - 1),
        hessian,
        interval=(1, last),
        initial_point=start,
    )


def rod(elements, last=4.0):
    """The angles of a clamped elastic rod, which buckles at a load of π²/4."""

    def stiffness(angles):
        return -elements * np.diff(angles, 2, prepend=-angles[0], append=angles[-1])

    return by_hand(
        Euclidean(elements),
        lambda t, load: t @ stiffness(t) / 2 + load * np.cos(t).mean(),
        lambda t, load: stiffness(t) - load / elements * np.sin(t),
        lambda t, v, load: stiffness(v) - load / elements * np.cos(t) * v,
        interval=(0, last),
        initial_point=np.zeros(elements),
    )


def condensate(n=1024, last=1000.0):
    """The Gross–Pitaevskii ground state in a harmonic trap on [−16, 16]."""
    grid, h = np.linspace(-16, 16, n, retstep=True)

    def linear(u):
        return (grid**2 * u - np.diff(u, 2, prepend=0, append=0) / h**2) / 2

    return by_hand(
        Sphere(n),
        lambda u, beta: u @ linear(u) + beta / (2 * h) * np.sum(u**4),
        lambda u, beta: 2 * linear(u) + 2 * beta / h * u**3,
        lambda u, v, beta: 2 * linear(v) + 6 * beta / h * u**2 * v,
        interval=(0, last),
        initial_point=normalised(np.exp(-(grid**2) / 2)),
    )


def smoothed_maximum(count=24, seed=0):
    """The largest cosine among points on a sphere, smoothed over 0.1 down to 1e-5."""
    off = 1 - np.eye(count)

    def softmax(x, lam):
        width, cosines = 0.1 * 1e-4**lam, x.T @ x - 3 * np.eye(count)
        terms = off * np.exp((cosines - cosines.max()) / width)
        value = cosines.max() + width * np.log(terms.sum() / 2)
        return value, terms / terms.sum(), width

    def hessian(x, v, lam):
        _, weights, width = softmax(x, lam)
        rates = v.T @ x + x.T @ v
        change = weights * (rates - np.sum(weights * rates)) / width
        return 2 * (v @ weights + x @ change)

    return by_hand(
        Oblique(3, count),
        lambda x, lam: softmax(x, lam)[0],
        lambda x, lam: 2 * x @ softmax(x, lam)[1],
        hessian,
        initial_point=normalised(np.random.default_rng(seed).normal(size=(3, count))),
    )


def max_cut(rng, vertices=1000, rank=20, degree=12):
    """The Burer–Monteiro form of the max-cut relaxation of a random graph."""
    ends = rng.integers(vertices, size=(2, vertices * degree // 2))
    edges = scipy.sparse.coo_array((np.ones(ends.shape[1]), ends), (vertices,) * 2)
    adjacency = (edges + edges.T).tocsr()
    problem = plain_by_hand(
        Oblique(rank, vertices),
        lambda x: np.sum(x * (x @ adjacency)),
        lambda x: 2 * (x @ adjacency),
        lambda x, v: 2 * (v @ adjacency),
    )
    return problem, normalised(rng.normal(size=(rank, vertices)))


def landscape(seed, dimension=2, waves=4):
    """A particle that a spring drags through random waves."""
    rng = np.random.default_rng(seed)
    k = rng.normal(size=(waves, dimension)) * 2
    phase, height = rng.uniform(0, 2 * np.pi, waves), rng.uniform(0.1, 0.4, waves)
    pull = 4 * normalised(rng.normal(size=dimension))
    return by_hand(
        Euclidean(dimension),
        lambda x, lam: (
            np.sum((x - lam * pull) ** 2) / 2 + height @ np.cos(k @ x + phase)
        ),
        lambda x, lam: x - lam * pull - (height * np.sin(k @ x + phase)) @ k,
        lambda x, v, lam: v - (height * np.cos(k @ x + phase) * (k @ v)) @ k,
        initial_point=np.zeros(dimension),
    )


def pitchfork(seed, dimension=4, cost_unit=1.0, unit=1.0, bend=0.0):
    """A pitchfork beside smooth motion in a random frame, and its λ.

    With `bend`, the branch that loses stability is no axis of symmetry.
    """
    rng = np.random.default_rng(seed)
    frame = np.linalg.qr(rng.normal(size=(dimension, dimension)))[0] / unit
    critical, rate = rng.uniform(0.1, 0.9), 10 ** rng.uniform(-0.5, 1.5)
    stiffness = 10 ** rng.uniform(-1, 1, dimension)
    sway, speed = rng.normal(size=dimension), rng.uniform(1, 6, dimension)
    sway[0] *= bend

    def parts(x, lam):
        stiffness[0] = rate * (critical - lam)
        return frame @ x - sway * np.sin(speed * lam), stiffness

    def cost(x, lam):
        y, k = parts(x, lam)
        return cost_unit * np.sum(k * y**2 / 2 + y**4 / 4)

    def gradient(x, lam):
        y, k = parts(x, lam)
        return cost_unit * (k * y + y**3) @ frame

    def hessian(x, v, lam):
        y, k = parts(x, lam)
        return cost_unit * ((k + 3 * y**2) * (frame @ v)) @ frame

    start = np.zeros(dimension)
    manifold = Euclidean(dimension)
    return by_hand(manifold, cost, gradient, hessian, initial_point=start), critical


def actuator(volts, gap=2e-6):
    """A plate on a spring, which is pulled in at a third of the gap and one volt."""
    return ParametricProblem(
        Euclidean(1),
        lambda x, v: anp.sum(x**2 / 2 - 4 / 27 * gap**3 * v**2 / (gap - x)),
        interval=(0, volts),
        initial_point=[0.0],
    )
