"""Stiff and sparse problems with known answers, for the tests and the benchmarks.

Each is a `Model`, which keeps its hand-written functions within reach, so that a
check or a peer can use them without going through the package.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.sparse
from pymanopt.manifolds import (
    ComplexCircle,
    Euclidean,
    Oblique,
    SpecialOrthogonalGroup,
    Sphere,
)
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation
from scipy.special import ellipe, ellipj, ellipk

from tests.problems import by_hand, normalised, plain_by_hand


@dataclass(frozen=True)
class Model:
    """A cost in (x, λ), its Euclidean derivatives, and what is known about it."""

    manifold: object
    cost: Callable
    gradient: Callable
    hessian: Callable
    initial_point: np.ndarray
    interval: tuple = (0.0, 1.0)
    # The derivative of the gradient in λ.
    gradient_derivative: Callable | None = None
    # The Hessian at (x, λ) as a matrix. `problem` does not pass it on.
    matrix: Callable | None = None
    # The minimiser as a function of λ.
    exact: Callable | None = None
    # The values of λ at which the curve through the initial point is singular.
    critical: tuple = ()

    def problem(self, **keywords):
        defaults = {
            "interval": self.interval,
            "initial_point": self.initial_point,
            "euclidean_gradient_derivative": self.gradient_derivative,
        }
        return by_hand(
            self.manifold, self.cost, self.gradient, self.hessian, **defaults | keywords
        )

    def plain(self, lam):
        """Return the problem at one λ, made with pymanopt alone."""
        return plain_by_hand(
            self.manifold,
            lambda x: self.cost(x, lam),
            lambda x: self.gradient(x, lam),
            lambda x, v: self.hessian(x, v, lam),
        )


def eigenvalues(model, point, lam):
    """Return the Riemannian Hessian's spectrum, by pymanopt and dense algebra."""
    manifold, problem = model.manifold, model.plain(lam)

    def flat(vector):
        return np.ravel(vector).view(float)

    def shaped(row):
        return np.ascontiguousarray(row).view(point.dtype).reshape(point.shape)

    basis = np.eye(flat(point).size)
    if manifold.dim < len(basis):
        spanning = [flat(manifold.projection(point, shaped(row))) for row in basis]
        basis = np.linalg.svd(spanning)[2][: manifold.dim]
    images = [flat(problem.riemannian_hessian(point, shaped(row))) for row in basis]
    return np.linalg.eigvalsh(basis @ np.transpose(images))


# Units


def as_model(problem):
    """Return the `Model` of a Euclidean `ParametricProblem` with any backend."""
    at = lru_cache(maxsize=4)(problem.at)
    return Model(
        problem.manifold,
        lambda x, lam: at(float(lam)).cost(x),
        lambda x, lam: at(float(lam)).riemannian_gradient(x),
        lambda x, v, lam: at(float(lam)).riemannian_hessian(x, v),
        np.asarray(problem.initial_point, dtype=float),
        problem.interval,
    )


@dataclass(frozen=True)
class Units:
    """The change of variables y = entries·(x + origin), μ = parameter·λ.

    The cost is multiplied by `cost`.
    """

    entries: np.ndarray | float = 1.0
    origin: np.ndarray | float = 0.0
    cost: float = 1.0
    parameter: float = 1.0

    @classmethod
    def random(cls, seed, shape, decades=6, shift=0.0):
        """Draw each unit from 10^±decades, and an origin about `shift` away in x."""
        rng = np.random.default_rng(seed)
        entries = 10 ** rng.uniform(-decades, decades, shape)
        cost, parameter = 10 ** rng.uniform(-decades, decades, 2)
        return cls(entries, shift * rng.normal(size=shape), cost, parameter)

    def forward(self, x):
        return self.entries * (x + self.origin)

    def back(self, y):
        return y / self.entries - self.origin

    def apply(self, model):
        """Return a Euclidean `Model` or `ParametricProblem` as a model in (y, μ)."""
        if not isinstance(model, Model):
            model = as_model(model)
        force = self.cost / self.entries

        def cost(y, mu):
            return self.cost * model.cost(self.back(y), mu / self.parameter)

        def gradient(y, mu):
            return force * model.gradient(self.back(y), mu / self.parameter)

        def hessian(y, v, mu):
            x, lam = self.back(y), mu / self.parameter
            return force * model.hessian(x, v / self.entries, lam)

        def gradient_derivative(y, mu):
            x, lam = self.back(y), mu / self.parameter
            return force / self.parameter * model.gradient_derivative(x, lam)

        def matrix(y, mu):
            scale = scipy.sparse.diags_array(np.ravel(np.ones_like(y) / self.entries))
            original = model.matrix(self.back(y), mu / self.parameter)
            return self.cost * (scale @ original @ scale)

        def exact(mu):
            return self.forward(model.exact(mu / self.parameter))

        return Model(
            model.manifold,
            cost,
            gradient,
            hessian,
            self.forward(model.initial_point),
            tuple(self.parameter * lam for lam in model.interval),
            gradient_derivative if model.gradient_derivative else None,
            matrix if model.matrix else None,
            exact if model.exact else None,
            tuple(self.parameter * lam for lam in model.critical),
        )


# Bratu's equation, Δu + λ exp(u) = 0 with u = 0 on the boundary

# The fold on the unit interval, as the mesh width h goes to 0. The error is O(h²).
LINE_FOLD = 3.513830719

# The same on the unit square.
SQUARE_FOLD = 6.808124423


def second_difference(n):
    return scipy.sparse.diags_array(
        [-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr"
    )


def bratu(stiffness, masses, last, **known):
    """Bratu's energy on any mesh, given its stiffness matrix and lumped masses."""

    def matrix(u, lam):
        return stiffness - scipy.sparse.diags_array(lam * masses * np.exp(u))

    return Model(
        Euclidean(len(masses)),
        lambda u, lam: u @ (stiffness @ u) / 2 - lam * (masses @ np.exp(u)),
        lambda u, lam: stiffness @ u - lam * masses * np.exp(u),
        lambda u, v, lam: stiffness @ v - lam * masses * np.exp(u) * v,
        np.zeros(len(masses)),
        (0.0, last),
        gradient_derivative=lambda u, lam: -masses * np.exp(u),
        matrix=matrix,
        **known,
    )


def bratu_line(n, last=4.0):
    """Bratu on n inner nodes of (0, 1). The known answers are good to O(h²)."""
    h = 1 / (n + 1)
    nodes = h * np.arange(1, n + 1)

    def exact(lam):
        # The two branches meet where t·tanh(t) = 1.
        top = brentq(lambda t: t * np.tanh(t) - 1, 1, 2)
        t = brentq(lambda t: t - np.sqrt(lam / 8) * np.cosh(t), 0, top, xtol=1e-15)
        return 2 * np.log(np.cosh(t) / np.cosh(t * (2 * nodes - 1)))

    stiffness = second_difference(n) / h
    return bratu(stiffness, np.full(n, h), last, exact=exact, critical=(LINE_FOLD,))


def bratu_square(side, last=8.0):
    """Bratu on side² inner nodes of the unit square. The fold is good to O(h²)."""
    line = second_difference(side)
    stiffness = scipy.sparse.csr_array(scipy.sparse.kronsum(line, line))
    masses = np.full(side**2, 1 / (side + 1) ** 2)
    return bratu(stiffness, masses, last, critical=(SQUARE_FOLD,))


# Chains of n sites on (0, 1), with free ends

# The part of a chain's field that lies along the minimiser. It exceeds the
# anisotropy, which makes that minimiser the global one.
HOLD = 20.0

# The strength of the spins' easy axis, which is z.
ANISOTROPY = 8.0


def chain(manifold, n, shape, axis, anisotropy=0.0):
    """The energy ∫ |x′|²/2 − anisotropy·x²/2 − field·x, with the sites along `axis`.

    The field is made so that `shape(ramp, λ)` is the minimiser on every mesh, to
    rounding. The ramp rises from 0 to 1 along the chain, and is level at both ends.
    The Hessian's condition grows like n².
    """
    h = 1 / n
    ramp = np.sin(np.pi / 2 * h * (np.arange(n) + 0.5)) ** 2

    def exact(lam):
        return shape(ramp, lam)

    def linear(x):
        slopes = np.diff(x, axis=axis) / h
        return -np.diff(slopes, axis=axis, prepend=0, append=0) - h * anisotropy * x

    @lru_cache(maxsize=4)
    def field(lam):
        x = exact(lam)
        return linear(x) + h * HOLD * x

    def cost(x, lam):
        steps = np.diff(x, axis=axis)
        exchange = np.vdot(steps, steps) / (2 * h)
        return (exchange - np.vdot(h * anisotropy * x / 2 + field(lam), x)).real

    return Model(
        manifold,
        cost,
        lambda x, lam: linear(x) - field(lam),
        lambda x, v, lam: linear(v),
        exact(0.0),
        exact=exact,
    )


def spin_chain(n):
    """Spins that a field tilts from their easy axis and winds into a spiral."""

    def shape(ramp, lam):
        tilt, turn = 0.3 + lam * (0.5 + 1.5 * ramp), 2 * np.pi * lam * ramp
        radius = np.sin(tilt)
        return np.array([radius * np.cos(turn), radius * np.sin(turn), np.cos(tilt)])

    return chain(Oblique(3, n), n, shape, 1, np.array([[0], [0], [ANISOTROPY]]))


def phase_chain(n):
    """Phases that a field winds by half a turn."""

    def shape(ramp, lam):
        return np.exp(1j * (0.3 + lam * (0.5 + np.pi * ramp)))

    return chain(ComplexCircle(n), n, shape, 0)


def rotation_chain(n):
    """The frames of a rod that a field bends and twists."""

    def shape(ramp, lam):
        vectors = [0.3 + lam * ramp, lam**2 * (1 - ramp), 2 * lam * ramp**2]
        return Rotation.from_rotvec(np.transpose(vectors)).as_matrix()

    return chain(SpecialOrthogonalGroup(3, k=n), n, shape, 0)


def boxed_condensate(n, last=100.0):
    """The Gross–Pitaevskii ground state in the box (0, 1), as the repulsion β grows.

    The point is √h times the wave function at n inner nodes. That is an elliptic
    sine, to O(h²).
    """
    h = 1 / (n + 1)
    nodes = h * np.arange(1, n + 1)

    def slopes(u):
        return np.diff(u, prepend=0, append=0) / h

    def kinetic(u):
        return -np.diff(slopes(u)) / h

    def exact(beta):
        def excess(m):
            return 4 * ellipk(m) * (ellipk(m) - ellipe(m)) - beta

        m = brentq(excess, 0, 1 - 1e-15, xtol=1e-16)
        return normalised(ellipj(2 * ellipk(m) * nodes, m)[0])

    return Model(
        Sphere(n),
        lambda u, beta: np.sum(slopes(u) ** 2) / 2 + beta / (2 * h) * np.sum(u**4),
        lambda u, beta: kinetic(u) + 2 * beta / h * u**3,
        lambda u, v, beta: kinetic(v) + 6 * beta / h * u**2 * v,
        exact(0.0),
        (0.0, last),
        gradient_derivative=lambda u, beta: 2 / h * u**3,
        exact=exact,
    )


# Structures, in metres, radians, newtons and joules


@dataclass(frozen=True)
class Beam:
    """A beam of square section."""

    length: float
    width: float
    modulus: float

    @property
    def rigidity(self):
        return self.modulus * self.width**4 / 12

    @property
    def euler_load(self):
        return np.pi**2 * self.rigidity / self.length**2


STEEL = Beam(length=3.0, width=0.02, modulus=210e9)
SILICON = Beam(length=150e-6, width=2e-6, modulus=169e9)


def column(elements, beam=STEEL):
    """A pinned column of cubic elements, loaded to twice its Euler load.

    The unknowns are each node's deflection and slope in turn, without the two ends'
    deflections. It buckles at the Euler load, to a relative 0.14 / elements⁴. Cubic
    springs at the nodes then hold it, at a deflection of a hundredth of its length
    in the end. `exact` is the half sine wave, good to 2% and up to its sign.
    """
    h = beam.length / elements
    nodes = h * np.arange(elements + 1)
    free = np.delete(np.arange(2 * elements + 2), [0, 2 * elements])

    # Three Gauss points integrate the squares of a cubic's derivatives exactly.
    points, weights = np.polynomial.legendre.leggauss(3)
    hermite = np.array([[1, 0, -3, 2], [0, h, -2 * h, h], [0, 0, 3, -2], [0, 0, -h, h]])

    def integral_of_square(order):
        derivatives = np.polynomial.polynomial.polyder(hermite.T, order, scl=1 / h)
        values = np.polynomial.polynomial.polyval((points + 1) / 2, derivatives)
        local = values * (h * weights / 2) @ values.T
        indices = 2 * np.arange(elements)[:, None] + np.arange(4)
        rows, columns = np.repeat(indices, 4, axis=1), np.tile(indices, 4)
        entries = np.tile(np.ravel(local + local.T) / 2, elements)
        whole = scipy.sparse.csr_array((entries, (rows.ravel(), columns.ravel())))
        return whole[free][:, free]

    bending, shortening = beam.rigidity * integral_of_square(2), integral_of_square(1)
    wavenumber, amplitude = np.pi / beam.length, beam.length / 100
    hardening = 4 / 3 * beam.euler_load * (wavenumber / amplitude) ** 2
    springs = h * hardening * (free % 2 == 0)

    def linear(u, load):
        return bending @ u - load * (shortening @ u)

    def matrix(u, load):
        hardened = scipy.sparse.diags_array(3 * springs * u**2)
        return bending - load * shortening + hardened

    def exact(load):
        mode = [np.sin(wavenumber * nodes), wavenumber * np.cos(wavenumber * nodes)]
        excess = max(load / beam.euler_load - 1, 0)
        return amplitude * np.sqrt(excess) * np.ravel(mode, order="F")[free]

    return Model(
        Euclidean(len(free)),
        lambda u, load: u @ linear(u, load) / 2 + springs @ u**4 / 4,
        lambda u, load: linear(u, load) + springs * u**3,
        lambda u, v, load: linear(v, load) + 3 * springs * u**2 * v,
        np.zeros(len(free)),
        (0.0, 2 * beam.euler_load),
        gradient_derivative=lambda u, load: -(shortening @ u),
        matrix=matrix,
        exact=exact,
        critical=(beam.euler_load,),
    )


def shallow_truss(rise=0.01, beam=STEEL):
    """Two bars with Green's strain, whose common joint a load pushes through.

    The unknowns are the joint's motion sideways and down. `rise` is its height as a
    share of a bar's length, and the two stiffnesses differ by its square. The curve
    has two folds, and the minimiser jumps at the first.
    """
    length, height = beam.length, rise * beam.length
    stiffness = beam.modulus * beam.width**2 * length
    reach = np.sqrt(length**2 - height**2)
    bars = np.array([[reach, -height], [-reach, -height]])
    down = np.array([0.0, 1.0])
    limit = 2 * beam.modulus * beam.width**2 * rise**3 / np.sqrt(27)

    def strains(u):
        return (bars + u / 2) @ u / length**2

    def rates(u):
        return (bars + u) / length**2

    def matrix(u, load):
        geometric = strains(u).sum() / length**2 * np.eye(2)
        return stiffness * (rates(u).T @ rates(u) + geometric)

    def exact(load):
        roots = np.roots([1, 0, -1, -2 / np.sqrt(27) * load / limit])
        return height * (1 + roots[np.isreal(roots)].real.min()) * down

    return Model(
        Euclidean(2),
        lambda u, load: stiffness * np.sum(strains(u) ** 2) / 2 - load * u[1],
        lambda u, load: stiffness * strains(u) @ rates(u) - load * down,
        lambda u, v, load: matrix(u, load) @ v,
        exact(-2 * limit),
        (-2 * limit, 2 * limit),
        gradient_derivative=lambda u, load: -down,
        matrix=matrix,
        exact=exact,
        critical=(limit, -limit),
    )
