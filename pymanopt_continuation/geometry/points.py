"""Turn what a user passes as a point into a point of the manifold."""

from contextlib import suppress
from typing import Any

import numpy as np

from .._errors import warn
from .arrays import Point, contain, foreign_leaves, is_finite, leaves
from .base import Geometry

# Admits float32 data and numbers typed to five digits.
OFF_MANIFOLD = 1e-4
# A start that cleaning moves by no more than rounding is kept to the bit.
ON_MANIFOLD = 1e-14


def starting_point(geometry: Geometry, value: Any, lenient: bool = False) -> Point:
    """Return `value` as a new double-precision point, or a random one for None.

    If `lenient`, a value off the manifold is moved onto it, as the first retraction
    of a pymanopt optimizer would.
    """
    if value is None:
        point = geometry.drawn_point()
        geometry.adopt(point)
        return point
    point = as_point(geometry, value, "initial_point", afresh=True)
    if not is_finite(point):
        raise ValueError(
            "initial_point contains NaN or infinity. Pass a finite point, or None "
            "for a random one."
        )
    with np.errstate(all="ignore"):
        cleaned = geometry.cleaned(point)
        change = max(map(_relative_change, leaves(point), leaves(cleaned)))
    if change > OFF_MANIFOLD:
        amount = f" by a relative {change:.1e}" if np.isfinite(change) else ""
        cause = (
            f"initial_point is not on the manifold ({geometry}): it violates the "
            f"constraints{amount}."
        )
        if not (lenient and amount):
            raise ValueError(
                f"{cause} Normalise or project it first, or start from "
                "manifold.random_point()."
            )
        warn(f"{cause} It was moved onto the manifold; project it first to choose how.")
    return point if change < ON_MANIFOLD else cleaned


def as_point(geometry: Geometry, value: Any, name: str, afresh: bool = False) -> Point:
    """Copy `value` into the containers and types of a point, checking its shape."""
    try:
        template = geometry.template(value, afresh)
    except (AttributeError, IndexError, TypeError, ValueError) as error:
        if foreign_leaves(value):
            # The manifold's own points tell whether it is at fault, or the value.
            with suppress(NotImplementedError):
                geometry.drawn_point()
        raise ValueError(
            f"{name} does not have the shape or type of a point of the manifold "
            f"({geometry}): {error}. Pass it as manifold.random_point() returns it."
        ) from error
    return _conform(template, value, name)


def _relative_change(before: np.ndarray, after: np.ndarray) -> float:
    if np.array_equal(before, after):
        return 0.0
    if not is_finite(after):
        return np.inf
    size = max(np.abs(before).max(initial=0), np.abs(after).max(initial=0))
    return float(np.abs(after - before).max() / size) if size else 0.0


def _conform(template: Any, value: Any, name: str) -> Any:
    if isinstance(template, list | tuple):
        if not isinstance(value, list | tuple) or len(value) != len(template):
            shapes = ", ".join(str(leaf.shape) for leaf in leaves(template))
            raise ValueError(
                f"{name} has the wrong shape: a point here is a sequence of "
                f"{len(template)} parts, with arrays of shapes {shapes}. Pass it as "
                "manifold.random_point() returns it."
            )
        pairs = enumerate(zip(template, value, strict=True))
        return contain(template, [_conform(*p, f"{name}[{i}]") for i, p in pairs])
    if (
        type(value) is np.ndarray
        and value.shape == template.shape
        and value.dtype == template.dtype == float
    ):
        return value.copy()
    try:
        array = np.asarray(value)
        array = array.astype(complex if array.dtype.kind == "c" else float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} is not an array of numbers ({error}). Pass an array of shape "
            f"{template.shape}."
        ) from error
    if array.shape != template.shape:
        raise ValueError(
            f"{name} has shape {array.shape}, but points of the manifold have shape "
            f"{template.shape}. Reshape it, or check the manifold's dimensions."
        )
    if np.iscomplexobj(template):
        return array.astype(complex)
    if np.iscomplexobj(array) and np.any(array.imag):
        raise ValueError(
            f"{name} is complex, but the manifold is real. Pass its real part, or "
            "use a complex manifold."
        )
    return np.ascontiguousarray(array.real)
