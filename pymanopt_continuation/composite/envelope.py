"""The one formula that smooths every convex term and every constraint."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Array = np.ndarray
Function = Callable[..., Any]
# A point or a tangent vector.
Tree = Any
Curvature = Callable[[Array], Array]
# A proximal map at u: its point p, u − p free of cancellation, and that's derivative.
Proximal = tuple[Array, Array, Callable[[Array], Array]]


class Envelope(NamedTuple):
    """A smoothed g at z. Its gradient, `multiplier`, is one of g at `nearest`."""

    value: float
    multiplier: Array
    curvature: Curvature
    nearest: Array


class Width(NamedTuple):
    """An envelope's width is λ·`first`, until that reaches `least`.

    Below, the width stays, and the multiplier's `estimate` makes up the difference.
    With the true multiplier the minimiser is the same, but the Hessian is no worse
    conditioned.
    """

    first: Any
    least: Any
    estimate: Array

    def at(self, lam: float) -> Any:
        """Return the width."""
        return np.maximum(lam * self.first, self.least)

    def shift(self, lam: float) -> Array:
        """Return the share of the estimate that is used."""
        if not lam:
            return self.estimate
        width = self.at(lam)
        return (1 - lam * self.first / np.where(width, width, 1)) * self.estimate


class Margins(NamedTuple):
    """How far z and the multiplier are from a change of the active set.

    Each array has an entry for each place where g can hold z, such as a bound. At a
    solution, one of the two margins is zero. Both are NaN where a weight of zero has
    removed the kink.

    Attributes
    ----------
    distances : ndarray
        How far z is from that place.
    slacks : ndarray
        How far the multiplier can change before it lets z go.
    sizes : ndarray
        What is a large distance.
    """

    distances: Array
    slacks: Array
    sizes: Array


class Term:
    """g(function(x)), where g is known by its value and its proximal map."""

    function: Function | None
    jac: Function | None

    def _moving_settings(self) -> list[str]:
        """Name the settings that depend on the user's λ."""
        return []

    def _at(self, parameter: float, name: str) -> "Term":
        """Return the term with those settings evaluated."""
        return self

    def _margins(self, envelope: Envelope, sizes: Array) -> Margins | None:
        """Return the margins, given the `sizes` of z's entries; None if unknown."""
        return None

    def _check(self, z: Array, name: str) -> None:
        """Raise if the term does not apply to arrays like z."""

    def _value(self, z: Array) -> float:
        return 0.0

    def _violation(self, z: Array) -> Array:
        """Return z minus the nearest array at which g is finite."""
        return 0 * z.real

    def _proximal(self, u: Array, width: Any) -> Proximal:
        raise NotImplementedError

    def _first_width(self, z: Array) -> float:
        """Return a width that smooths over the entries of z; 0 if z suggests none."""
        rise = abs(self._value(z) - self._value(0 * z))
        return np.vdot(z, z).real / rise if 0 < rise < np.inf else 0.0

    def _kink(self, z: Array) -> Any:
        """Return the value nearest to each entry at which g may hold it."""
        return 0.0

    def _secant(self, envelope: Envelope, width: Any, past: Array) -> Curvature:
        """Return a curvature that also feels the kinks which z has lately left.

        `past` is a mean of recent multipliers. Towards a kink the slope is taken to
        change linearly, from the multiplier now to that one. This is the matrix of
        the primal-dual Newton method (Chan, Golub and Mulet, 1999).
        """
        return envelope.curvature

    def _admissible(self, y: Array) -> Array:
        """Return the array nearest to y that can be a multiplier.

        Only `_secant` sees the result, so a term without one need not project.
        """
        return y

    def _envelope(self, z: Array, width: Any, shift: Array) -> Envelope:
        """Return the Moreau envelope at z + width·shift: the augmented Lagrangian."""
        nearest, excess, derivative = self._proximal(z + width * shift, width)
        multiplier = excess / width
        value = self._value(nearest) + np.vdot(multiplier + shift, z - nearest).real / 2
        return Envelope(value, multiplier, lambda dz: derivative(dz) / width, nearest)


def secant_slope(rise: Array, distance: Array, width: Any) -> Array:
    """Return the slope of a multiplier that rises so much once z has reached a kink."""
    run = distance + width * rise
    return np.divide(rise, run, out=np.zeros(run.shape), where=rise > 0)
