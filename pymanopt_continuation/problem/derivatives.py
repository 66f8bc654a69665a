"""What a cost in (x, λ) offers to the solvers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ..geometry import Geometry
from ..geometry.arrays import EPS, Operator, Point, Tangent
from ..geometry.differences import LinearRange
from .hessian_matrix import Matrix

AmbientOperator: TypeAlias = Callable[[np.ndarray], np.ndarray]

# Where an end of the interval is zero, λ is taken to matter down to this share of it.
LEAST_SCALE = 1e-4


def parameter_scale(interval: tuple[float, float], lam: float) -> float:
    """Return what is a large change of λ: the interval, or λ itself if less."""
    span = abs(interval[1] - interval[0])
    return min(span, max(abs(lam), min(map(abs, interval)) or LEAST_SCALE * span))


def parameter_step(interval: tuple[float, float], lam: float) -> float:
    """Balance rounding, set by the interval, against features of λ's scale."""
    size = max(abs(interval[1] - interval[0]), abs(lam))
    scale = parameter_scale(interval, lam) if lam else size
    return (EPS * size * scale**2) ** (1 / 3)


class Derivatives(ABC):
    """A cost in (x, λ) with its derivatives.

    `UserDerivatives` builds them from the user's functions. The other implementations
    wrap one, and spell out each method that they pass on.
    """

    geometry: Geometry
    # Whether `precondition` is more than the identity.
    preconditioned: bool

    @abstractmethod
    def cost(self, point: Point, lam: float) -> float:
        """Evaluate the cost."""

    @abstractmethod
    def gradients(self, point: Point, lam: float) -> tuple[Tangent, Any]:
        """Return the Riemannian gradient, and what `hessian` can reuse of the work."""

    @abstractmethod
    def hessian(self, point: Point, lam: float, known: Callable[[], Any]) -> Operator:
        """Return the Riemannian Hessian, with all that its products share done.

        `known` gives the second result of `gradients` at this point.
        """

    @abstractmethod
    def gradient_derivative(self, point: Point, lam: float) -> Tangent:
        """Return the derivative of the Riemannian gradient in λ."""

    @abstractmethod
    def euclidean_gradient(self, point: Point, lam: float) -> Any:
        """Return the gradient in the point's arrays, or raise NotImplementedError."""

    @abstractmethod
    def euclidean_hessian(self, point: Point, lam: float) -> Operator:
        """Return the Euclidean Hessian, as an operator on tangent vectors."""

    @abstractmethod
    def hessian_matrix(self, point: Point, lam: float) -> Matrix | None:
        """Return a copy of the user's matrix, if it is this cost's Euclidean Hessian.

        It acts on the flattened point. If sparse, it has sorted indices and no
        duplicates.
        """

    @abstractmethod
    def ambient_hessian(self, point: Point, lam: float) -> AmbientOperator | None:
        """Return the Euclidean Hessian on any flat real vector, tangent or not.

        It is None where only differences could give it.
        """

    @abstractmethod
    def precondition(self, point: Point, vector: Tangent, lam: float) -> Tangent:
        """Apply an approximation of the inverse Hessian, or else the identity."""

    @abstractmethod
    def smooth_piece(self, point: Point, lam: float) -> "Derivatives | None":
        """Return the piece of a piecewise cost that holds at a point, or None."""

    @abstractmethod
    def linear_range(self, point: Point, lam: float) -> LinearRange:
        """Measure how far from a point the gradient stays linear."""

    @abstractmethod
    def difference_step(self, point: Point, lam: float) -> float:
        """Return one step for central differences of the gradient."""

    @abstractmethod
    def refreshed(self) -> "Derivatives":
        """Return the same cost for a new run, which sees the data as they are now."""
