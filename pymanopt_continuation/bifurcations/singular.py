"""Newton's method for a singular point in (x, λ, μ).

A null vector v splits the gradient g. The part across v is balanced by solves, which
leaves three unknowns: the amplitude a along v, λ and μ. Let φ(a, λ, μ) be the cost that
is left. The equations are

    a fold:          φ_aa = 0,  φ_a = 0,
    a branch point:  φ_aa = 0,  φ_aν = 0,  where ν is λ or μ,

and a third that says where on the curve the point is to lie. A branch point has φ_a = 0
too, but only if the problem keeps it so, and that is checked. Its second equation is
Moore's (1980), and needs no knowledge of a symmetry.

A gradient of a derivative of φ has four entries, for the moves that `BALANCE`,
`AMPLITUDE`, and `PARAMETERS` name. Balancing is Newton's step across v.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._status import Halt, Status
from ..geometry.arrays import Point, Tangent
from ..hessian import Metric
from ..hessian.metric import orthonormal
from ..tracking.arclength.correction import ACCURATE, CONTRACTION
from ..tracking.arclength.curve import Rejected
from ..tracking.arclength.kernel import combined
from .complement import response
from .plane import LAMBDA, MU, Plane

Array = np.ndarray

# The relative residual of a solve. Each update gains this factor at best.
RESIDUAL = 1e-4

# The Hessian is differenced over this length, which balances the error of a central
# difference against the noise of a Hessian that is itself differenced.
NUDGE = 1e-4

# An update of this length is noise, if it is no shorter than the last.
NOISE = 1e-6

# With quadratic convergence, a guess that needs more updates than this was too far off.
MAX_UPDATES = 8

# An equation that is not solved for holds if it is met to this share of the largest
# third derivative, which is some hundred times the error of a converged point.
HOLDS = 1e-6

# The entries of such a gradient. Each parameter's is `PARAMETERS` plus its own index.
BALANCE, AMPLITUDE, PARAMETERS = 0, 1, 2

BROKEN = "μ breaks the symmetry or the branch that keeps this singular point"


class Move(NamedTuple):
    """A tangent vector, and a change of each parameter as a share of its span."""

    vector: Tangent
    shares: Array

    def scaled(self, factor: float) -> "Move":
        """Multiply by a number."""
        return Move(float(factor) * self.vector, factor * self.shares)


class Vertex(NamedTuple):
    """A point of the curve.

    Attributes
    ----------
    point, parameters
        x, and an array of λ and μ.
    null : list of tangent vectors
        The null vector, then any that vanish with it, then those of a symmetry's orbit.
    tangent : Move
        The curve's direction, with any length. At a located reversal, such as a cusp,
        its shares are exactly zero.
    forcing : ndarray
        φ_aλ and φ_aμ along a null vector of length one. They vanish at a branch point.
    cubic : float
        φ_aaa, which vanishes at a cusp.
    """

    point: Point
    parameters: Array
    null: list[Tangent]
    tangent: Move
    forcing: Array = np.zeros(2)
    cubic: float = 0.0


@dataclass(frozen=True)
class System:
    """The equations of one kind of point, with the lengths and the metric to solve in.

    `multiplicity` counts the null vectors that are not those of an orbit.
    """

    plane: Plane
    is_fold: bool
    multiplicity: int
    metric: Metric
    unit: float

    def inner(self, point: Point, a: Move, b: Move) -> float:
        """Return the inner product of two moves."""
        along = self.metric.inner(point, a.vector, b.vector) / self.unit / self.unit
        return float(along + a.shares @ b.shares)

    def norm(self, point: Point, move: Move) -> float:
        """Return the length of a move."""
        along = self.metric.norm(point, move.vector) / self.unit
        return math.hypot(along, *move.shares)

    def distance(self, a: Vertex, b: Vertex) -> float:
        """Return the length of the chord between two vertices."""
        along = self.metric.distance(a.point, b.point) / self.unit
        return math.hypot(along, *(b.parameters - a.parameters) / self.plane.spans)

    def heading(self, vertex: Vertex) -> Move:
        """Return the unit tangent."""
        return vertex.tangent.scaled(1 / self.norm(vertex.point, vertex.tangent))

    def carried(self, vertex: Vertex, point: Point, parameters: Array) -> Vertex:
        """Put a vertex in another place, with its vectors transported."""
        vector, *null = (
            self.plane.geometry.transport(vertex.point, point, v)
            for v in (vertex.tangent.vector, *vertex.null)
        )
        tangent = vertex.tangent._replace(vector=vector)
        return vertex._replace(
            point=point, parameters=parameters, null=null, tangent=tangent
        )

    def moved(self, vertex: Vertex, move: Move) -> Vertex:
        """Return a guess at the vertex one move away."""
        point = self.plane.geometry.chord_retraction(vertex.point, move.vector)
        parameters = vertex.parameters + move.shares * self.plane.spans
        return self.carried(vertex, point, parameters)

    def corrected(self, guess: Vertex, fixed: int | None = None) -> Vertex:
        """Correct across the guess's tangent, or with one parameter `fixed`."""
        vertex, last = guess, math.inf
        for count in range(MAX_UPDATES):
            model = Reduced(self, vertex)
            update, unsolved = model.update(fixed)
            self.plane.run.work.corrector_iterations += 1
            length = self.norm(vertex.point, update)
            vertex = self.moved(model.described(), update)
            # The distance that is left shrinks as the last updates did.
            left = length * length / last if count else length
            if left <= ACCURATE or CONTRACTION * last <= length <= NOISE:
                if not unsolved <= HOLDS:
                    raise Rejected(Halt(Status.STOPPED_BY_EVENT, BROKEN))
                return vertex
            if not length < min(CONTRACTION * last, 1):
                break
            last = length
        status = Status.CORRECTOR_FAILED if math.isfinite(length) else Status.NOT_FINITE
        raise Rejected(Halt(status))


class Reduced:
    """The derivatives of φ at one guess, up to the third.

    Each null vector vₖ has an amplitude aₖ, and the first is a. With ∇ for the four
    entries:

    - ``_forces[k]`` is φ_aₖ, and ``_force_gradients[k]`` is ∇φ_aₖ;
    - ``_couplings[k]`` is φ_aaₖ;
    - ``_eigenvalue_gradient`` is ∇φ_aa;
    - ``_equations`` holds the gradients of the two equations, each with its residual
      added to the entry for balancing, since that move is always made in full.
    """

    def __init__(self, system: System, guess: Vertex) -> None:
        plane, metric, point = system.plane, system.metric, guess.point
        problem = plane.at(guess.parameters, metric)
        if not math.isfinite(problem.cost(point) + problem.gradient_norm(point)):
            raise Rejected(Halt(Status.NOT_FINITE))
        gradient = problem.riemannian_gradient(point)

        def balanced(null: list[Tangent], force: Tangent) -> Tangent:
            return response(problem, point, null, force, RESIDUAL)

        # This is the solve with the Hessian bordered by the earlier null vectors.
        null = [
            v + balanced(guess.null, problem.riemannian_hessian(point, v))
            for v in guess.null
        ]
        null = orthonormal(metric, point, null)
        self._system, self._guess = system, guess._replace(null=null)
        self._vectors = [system.unit * vector for vector in null]
        rates = plane.rates(guess.parameters, point)
        self._moves = [
            Move(balanced(null, gradient), np.zeros(2)),
            Move(self._vectors[0], np.zeros(2)),
            Move(balanced(null, rates[LAMBDA]), np.eye(2)[LAMBDA]),
            Move(balanced(null, rates[MU]), np.eye(2)[MU]),
        ]

        inner = plane.geometry.inner_product
        products = [problem.riemannian_hessian(point, v) for v in self._vectors]
        self._forces = np.array([inner(point, v, gradient) for v in self._vectors])
        self._couplings = np.array(
            [inner(point, products[0], v) for v in self._vectors]
        )
        self._force_gradients = np.array(
            [
                self._force_gradient(point, vector, product, rates)
                for vector, product in zip(self._vectors, products, strict=True)
            ]
        )
        ahead, behind = (
            self._force_gradient_beside(AMPLITUDE, sign * NUDGE) for sign in (1, -1)
        )
        self._eigenvalue_gradient = (ahead - behind) / (2 * NUDGE)
        self._scale = float(np.linalg.norm(self._eigenvalue_gradient[AMPLITUDE:]))
        # Moore's equation is regular for a parameter that moves the eigenvalue.
        self._nu = int(np.argmax(np.abs(self._eigenvalue_gradient[PARAMETERS:])))
        self._equations = self._rows()

    def _force_gradient(
        self, point: Point, vector: Tangent, product: Tangent, rates: list[Tangent]
    ) -> Array:
        """Differentiate the force along a vector, given its Hessian product."""
        geometry, origin = self._system.plane.geometry, self._guess.point
        forcing = np.array([geometry.inner_product(point, vector, r) for r in rates])
        if point is not origin:
            product = geometry.transport(point, origin, product)
        return np.array(
            [
                geometry.inner_product(origin, product, step) + forcing @ shares
                for step, shares in self._moves
            ]
        )

    def _force_gradient_beside(self, index: int, factor: float) -> Array:
        """Return ∇φ_a at a multiple of one of the four moves away."""
        system = self._system
        there = system.moved(self._guess, self._moves[index].scaled(factor))
        point, vector = there.point, system.unit * there.null[0]
        product = system.plane.at(there.parameters).riemannian_hessian(point, vector)
        rates = system.plane.rates(there.parameters, point)
        return self._force_gradient(point, vector, product, rates)

    def _rows(self) -> Array:
        """Return both equations: the residual after Newton's step, and three slopes."""
        system, force = self._system, self._force_gradients[0]
        residual = np.eye(4)[BALANCE]
        eigenvalue = self._eigenvalue_gradient + force[AMPLITUDE] * residual
        if system.is_fold:
            return np.array([eigenvalue, force + self._forces[0] * residual])
        index = PARAMETERS + self._nu
        factor = system.plane.inward(self._guess.parameters)[self._nu] * NUDGE
        factor /= system.norm(self._guess.point, self._moves[index])
        along_nu = (self._force_gradient_beside(index, factor) - force) / factor
        return np.array([eigenvalue, along_nu + force[index] * residual])

    def _combined(self, factors: Array) -> Move:
        vectors, shares = zip(*self._moves, strict=True)
        return Move(combined(factors, list(vectors)), factors @ np.array(shares))

    def update(self, fixed: int | None) -> tuple[Move, float]:
        """Return Newton's update, and how far it leaves the other equations unmet."""
        system, guess = self._system, self._guess
        if fixed is None:
            border = [system.inner(guess.point, guess.tangent, m) for m in self._moves]
        else:
            border = np.eye(4)[PARAMETERS + fixed].tolist()
        rows = np.vstack([self._equations, border])
        try:
            factors = np.append(
                1.0, np.linalg.solve(rows[:, AMPLITUDE:], -rows[:, BALANCE])
            )
        except np.linalg.LinAlgError:
            raise Rejected(Halt(Status.CORRECTOR_FAILED)) from None
        if fixed is not None:
            factors[PARAMETERS + fixed] = 0.0
        vector, shares = self._combined(factors)
        # At a branch point, a symmetry gives each further null vector Moore's equation
        # with the same slope as the first.
        further = () if system.is_fold else range(1, system.multiplicity)
        for k in further:
            amplitude = (
                -self._force_gradients[k, PARAMETERS + self._nu] / rows[1, AMPLITUDE]
            )
            vector = vector + float(amplitude) * self._vectors[k]
        unsolved = np.append(
            self._forces + self._force_gradients @ factors, self._couplings[1:]
        )
        return Move(vector, shares), float(np.abs(unsolved).max()) / self._scale

    def is_unforced(self) -> bool:
        """Tell whether neither parameter pushes along the null vector."""
        forcing = self._force_gradients[0, PARAMETERS:]
        return bool(np.abs(forcing).max() <= HOLDS * self._scale)

    def described(self) -> Vertex:
        """Return the guess with the tangent that keeps both equations."""
        guess, slopes = self._guess, self._equations[:, AMPLITUDE:] / self._scale
        tangent = self._combined(np.append(0.0, np.cross(*slopes)))
        if self._system.inner(guess.point, tangent, guess.tangent) < 0:
            tangent = tangent.scaled(-1)
        return guess._replace(
            tangent=tangent,
            forcing=self._force_gradients[0, PARAMETERS:] / self._system.unit,
            cubic=float(self._eigenvalue_gradient[AMPLITUDE]),
        )
