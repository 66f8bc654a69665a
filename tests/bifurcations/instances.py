"""Problems whose diagrams or curves are known, for the tests and the benchmark."""

import autograd.numpy as anp
import numpy as np
import scipy.sparse
from pymanopt.manifolds import Euclidean, Sphere
from scipy.stats import ortho_group

from pymanopt_continuation import ParametricProblem
from tests.problems import by_hand
from tests.structures import second_difference


def flat(cost, start, interval):
    start = np.atleast_1d(np.array(start, float))
    return ParametricProblem(
        Euclidean(len(start)), cost, interval=interval, initial_point=start
    )


class Quartic:
    """Σ (aᵢ − λ) yᵢ²/2 + yᵢ⁴/4 for y = frame @ x. It pickles.

    Each yᵢ is 0 or, beyond λ = aᵢ, also ±√(λ − aᵢ). A zero there is unstable.
    """

    def __init__(self, loads, seed=0, decades=0):
        self.loads, size = np.array(loads, float), len(loads)
        units = 10 ** np.random.default_rng(seed).uniform(-decades, decades, size)
        self.frame = ortho_group.rvs(size, random_state=seed) / units

    def cost(self, x, lam):
        y = self.frame @ x
        return np.sum((self.loads - lam) * y**2 / 2 + y**4 / 4)

    def gradient(self, x, lam):
        y = self.frame @ x
        return ((self.loads - lam) * y + y**3) @ self.frame

    def hessian(self, x, v, lam):
        y = self.frame @ x
        return ((self.loads - lam + 3 * y**2) * (self.frame @ v)) @ self.frame

    def problem(self, interval):
        size = len(self.loads)
        return by_hand(
            Euclidean(size),
            self.cost,
            self.gradient,
            self.hessian,
            interval=interval,
            initial_point=np.zeros(size),
        )


def polygon(sides, strength=0.05, **keywords):
    """|z|⁴/4 − λ|z|²/2 + strength·Re(zⁿ)/n for a complex z: 2n rays branch off."""

    def as_complex(x):
        return x[0] + 1j * x[1]

    def as_real(z):
        return np.array([z.real, z.imag])

    def cost(x, lam):
        wave = (as_complex(x) ** sides).real
        return (x @ x) ** 2 / 4 - lam * (x @ x) / 2 + strength * wave / sides

    def gradient(x, lam):
        wave = as_real(np.conj(as_complex(x) ** (sides - 1)))
        return (x @ x - lam) * x + strength * wave

    def hessian(x, v, lam):
        wave = as_real(np.conj(as_complex(x) ** (sides - 2) * as_complex(v)))
        return (x @ x - lam) * v + 2 * (x @ v) * x + strength * (sides - 1) * wave

    keywords = {"interval": (-1, 1), "initial_point": np.zeros(2)} | keywords
    return by_hand(Euclidean(2), cost, gradient, hessian, **keywords)


def nematic(interval, order=0.0):
    """Landau and de Gennes's energy of a traceless symmetric Q, in a basis.

    Uniaxial states have |x|² − 3|x|/√6 + λ = 0, so they fold at λ = 3/8.
    """
    shears = [
        np.outer(a, b) + np.outer(b, a) for a, b in np.eye(3)[[[0, 1], [0, 2], [1, 2]]]
    ]
    basis = np.array([np.diag([-1, -1, 2]), np.diag([1, -1, 0]), *shears], float)
    basis /= np.linalg.norm(basis, axis=(1, 2), keepdims=True)

    def cost(x, lam):
        q = anp.tensordot(x, basis, 1)
        return lam * (x @ x) / 2 - anp.trace(q @ q @ q) + (x @ x) ** 2 / 4

    return flat(cost, [order, 0, 0, 0, 0], interval)


def on_mesh(stiffness, masses, potential, force, curvature, **keywords):
    """The energy uᵀKu/2 + Σ mᵢ V(uᵢ, λ), given V and its first two derivatives."""
    return by_hand(
        Euclidean(len(masses)),
        lambda u, lam: u @ (stiffness @ u) / 2 + masses @ potential(u, lam),
        lambda u, lam: stiffness @ u + masses * force(u, lam),
        lambda u, v, lam: stiffness @ v + masses * curvature(u, lam) * v,
        **keywords,
    )


def wave_number(mode, cells):
    """The eigenvalue of the second difference on (0, 1) that stands for (mode·π)²."""
    return (2 * cells * np.sin(mode * np.pi / (2 * cells))) ** 2


def elastica(cells, last):
    """A column in its angles. It buckles at each `wave_number`."""
    return on_mesh(
        second_difference(cells - 1) * cells,
        np.full(cells - 1, 1 / cells),
        lambda u, load: load * np.cos(u),
        lambda u, load: -load * np.sin(u),
        lambda u, load: -load * np.cos(u),
        interval=(0, last),
        initial_point=np.zeros(cells - 1),
    )


def allen_cahn(cells, last, height=1.0):
    """Δu + λu − u³ = 0 on a rectangle of width one, with u = 0 on its edge."""
    line = second_difference(cells - 1)
    return on_mesh(
        scipy.sparse.csr_array(scipy.sparse.kronsum(line, line / height**2)),
        np.full((cells - 1) ** 2, cells**-2.0),
        lambda u, lam: u**4 / 4 - lam * u**2 / 2,
        lambda u, lam: u**3 - lam * u,
        lambda u, lam: 3 * u**2 - lam,
        interval=(0, last),
        initial_point=np.zeros((cells - 1) ** 2),
    )


def mittelmann(cells, interval):
    """Δu = 10(u − λeᵘ) on the unit square, with no flux through its edge."""
    weights = np.r_[0.5, np.ones(cells - 1), 0.5]
    line = second_difference(cells + 1) - scipy.sparse.diags_array(2 - 2 * weights)
    across = scipy.sparse.diags_array(weights)
    stiffness = scipy.sparse.kron(line, across) + scipy.sparse.kron(across, line)
    return on_mesh(
        scipy.sparse.csr_array(stiffness),
        10 * np.kron(weights, weights) / cells**2,
        lambda u, lam: u**2 / 2 - lam * np.exp(u),
        lambda u, lam: u - lam * np.exp(u),
        lambda u, lam: 1 - lam * np.exp(u),
        interval=interval,
        initial_point=np.full((cells + 1) ** 2, interval[0]),
    )


def mittelmann_events(cells):
    """The constant solution's fold, its double branch point and its simple one."""
    heights = 1 + np.array([0, 1, 2]) * wave_number(1, cells) / 10
    return heights * np.exp(-heights)


def reactor(cells):
    """Return the problem for each μ of Δu + λ·g(u) = 0 on the unit square.

    g is eᵘ up to its cubic term, less μu⁴/24, so ignition ends in a cusp.
    """
    line = second_difference(cells - 1)
    stiffness = scipy.sparse.csr_array(scipy.sparse.kronsum(line, line))

    def make(mu):
        heat = np.polynomial.Polynomial([0, 1, 1 / 2, 1 / 6, -mu / 24])
        source, slope = heat.deriv(), heat.deriv(2)
        return on_mesh(
            stiffness,
            np.full((cells - 1) ** 2, cells**-2.0),
            lambda u, lam: -lam * heat(u),
            lambda u, lam: -lam * source(u),
            lambda u, lam: -lam * slope(u),
            interval=(0, 12),
            initial_point=np.zeros((cells - 1) ** 2),
        )

    return make


def cusp(mu):
    """Its folds lie on 27λ² = 4μ³."""
    return flat(
        lambda x, lam: x[0] ** 4 / 4 - mu * x[0] ** 2 / 2 - lam * x[0], -1.7, (-3, 3)
    )


def particle(across):
    """Stoner and Wohlfarth's magnet, whose folds lie on the astroid."""
    return ParametricProblem(
        Sphere(2),
        lambda m, along: m[1] ** 2 / 2 - along * m[0] - across * m[1],
        interval=(1.5, -1.5),
        initial_point=[1, 0],
    )
