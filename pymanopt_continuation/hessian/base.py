"""The one interface to the Hessian at a point."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..geometry import Geometry
from ..geometry.arrays import Point, Tangent
from .metric import Metric
from .spectrum import Spectrum


class Smooth(Protocol):
    """What this package asks of a cost at one λ."""

    geometry: Geometry
    metric: Metric
    parameter: float

    def cost(self, point: Point) -> float:
        """Evaluate the cost."""

    def euclidean_gradient(self, point: Point) -> Any:
        """Return the gradient in the arrays of the point."""

    def riemannian_gradient(self, point: Point) -> Tangent:
        """Return the gradient."""

    def riemannian_hessian(self, point: Point, vector: Tangent) -> Tangent:
        """Apply the Hessian."""

    def projection_error(self, point: Point) -> float:
        """Return the gradient that rounding leaves of its normal part."""

    def hessian_matrix(self, point: Point) -> Any:
        """Return the user's Euclidean Hessian as a matrix, or None."""

    def ambient_hessian(self, point: Point) -> Any:
        """Return the Euclidean Hessian as an operator on flat vectors, or None."""

    def preconditioner(self, point: Point, vector: Tangent) -> Tangent:
        """Solve with the metric."""

    def length_scale(self, point: Point) -> float:
        """Return the point's size in the metric, which is never zero."""

    def measured_in(self, metric: Metric) -> "Smooth":
        """Return the same cost with another metric."""


class Border(NamedTuple):
    """A further column, row and corner for the Hessian's matrix."""

    column: Tangent
    row: Tangent
    corner: float


class Hessian(ABC):
    """The Hessian of a cost at a point, whether dense, sparse or matrix-free.

    `metric` measures vectors and eigenvalues there.
    """

    def __init__(self, problem: Smooth, point: Point, metric: Metric) -> None:
        self.problem, self.point, self.metric = problem, point, metric
        self.geometry = problem.geometry

    @abstractmethod
    def apply(self, vector: Tangent) -> Tangent:
        """Multiply a vector by the Hessian."""

    @abstractmethod
    def solve(self, rhs: Tangent, rtol: float) -> Tangent:
        """Solve to a relative residual or better, leaving out the null directions.

        A Krylov method that reaches its limit of products returns what it has.
        The result is not finite if the Hessian is not.
        """

    @abstractmethod
    def lower_edge(self) -> Spectrum:
        """Tell whether there are negative or null eigenvalues, as cheaply as can be."""

    @abstractmethod
    def eigenpairs(self) -> Spectrum:
        """Count the negative and null eigenvalues, and find their vectors."""

    @abstractmethod
    def lowest_eigenvalue(self) -> float:
        """Return the lowest eigenvalue in the manifold's own metric."""

    @abstractmethod
    def stand_in(self) -> Metric:
        """Return the metric for the points ahead, with all that was found here."""

    def singular_stand_in(self) -> Metric:
        """Return a stand-in for solves that leave out the null vectors of an event.

        The usual one may magnify those, and they swamp a solve once they have turned.
        """
        return self.stand_in()

    def update_curvature(self, gradient: Tangent) -> float:
        """Return the curvature that turns the stand-in's update into a distance."""
        return self.lower_edge().positive

    def solve_bordered(
        self, border: Border, rhs: Tangent, last: float, rtol: float
    ) -> tuple[Tangent, float]:
        """Solve [H column; rowᵀ corner]·[y; η] = [rhs; last], by block elimination.

        Beside a fold both solves are large, but their errors cancel as they do.
        """
        particular = self.solve(rhs, rtol)
        drift = self.solve(border.column, rtol)
        inner = self.geometry.inner_product
        pivot = float(border.corner - inner(self.point, border.row, drift))
        eta = float(last - inner(self.point, border.row, particular))
        eta /= pivot or math.nan
        return particular - eta * drift, eta

    def seeded_generator(self) -> np.random.Generator:
        """Return random numbers that depend on λ alone.

        The same λ then gives the same answer, and a miss does not repeat at the next.
        """
        return np.random.default_rng(abs(hash(self.problem.parameter)))
