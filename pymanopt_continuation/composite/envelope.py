"""The one formula that smooths every convex term and every constraint."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Array = np.ndarray
Function = Callable[..., Any]
# A point or a tangent vector.
Tree = Any
# A proximal map at u: its point p, u − p free of cancellation, and that's derivative.
Proximal = tuple[Array, Array, Callable[[Array], Array]]


class Envelope(NamedTuple):
    """A smoothed g at z. Its gradient, `multiplier`, is one of g at `nearest`."""

    value: float
    multiplier: Array
    curvature: Callable[[Array], Array]
    nearest: Array


class Term:
    """g(function(x)), where g is known by its value and its proximal map."""

    function: Function | None
    jac: Function | None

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

    def _envelope(self, z: Array, width: Any, shift: Array) -> Envelope:
        """Return the Moreau envelope at z + width·shift: the augmented Lagrangian."""
        nearest, excess, derivative = self._proximal(z + width * shift, width)
        multiplier = excess / width
        value = self._value(nearest) + np.vdot(multiplier + shift, z - nearest).real / 2
        return Envelope(value, multiplier, lambda dz: derivative(dz) / width, nearest)
