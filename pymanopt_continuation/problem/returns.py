"""Checking what the user's functions return."""

from typing import Any

import numpy as np

from ..geometry import Geometry
from ..geometry.arrays import Point, leaves, rebuild


def checked_cost(returned: Any) -> float:
    """Convert what the cost returned, which must be a real scalar."""
    value = np.asarray(returned)
    if value.dtype.kind not in "fiuc":
        raise TypeError(
            f"cost returned {type(returned).__name__}, not a number. Return a "
            "real scalar."
        )
    if value.size != 1:
        raise ValueError(
            f"cost returned an array of shape {value.shape}, not a scalar. Reduce "
            "it to one number, with a sum for example."
        )
    if value.dtype.kind == "c":
        raise TypeError("cost returned a complex number. Return its real part.")
    return float(value.item())


def checked(geometry: Geometry, name: str, result: Any) -> Any:
    """Copy what a hand-written derivative returned into pymanopt's containers."""
    euclidean = name.startswith("euclidean")
    template: Any = geometry.example_point if euclidean else geometry.example_tangent
    if isinstance(template, np.ndarray):
        array = np.array(result)
        if array.shape != template.shape:
            raise _wrong_shape(name, [array], [template])
        return array.astype(template.dtype, copy=False)
    arrays, expected = [np.array(part) for part in leaves(result)], leaves(template)
    if [a.shape for a in arrays] != [e.shape for e in expected]:
        raise _wrong_shape(name, arrays, expected)
    pairs = zip(arrays, expected, strict=True)
    arrays = [a.astype(e.dtype, copy=False) for a, e in pairs]
    return grouped(template, arrays) if euclidean else rebuild(template, arrays)


def grouped(point: Point, arrays: Any) -> Any:
    """Group ambient arrays like the arrays of a point, in plain lists."""
    if isinstance(point, np.ndarray):
        return arrays[0]
    return rebuild(_plain(point), arrays)


def _plain(tree: Any) -> Any:
    return [_plain(part) for part in tree] if isinstance(tree, list | tuple) else 0


def _wrong_shape(
    name: str, arrays: list[np.ndarray], expected: list[np.ndarray]
) -> ValueError:
    return ValueError(
        f"{name} returned shape {', '.join(str(a.shape) for a in arrays)}, "
        f"but must return shape {', '.join(str(e.shape) for e in expected)}. "
        "Return one array for each array of a point."
    )
