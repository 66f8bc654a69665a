"""Checks of scalar arguments and of functions, shared by the whole package."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ._pymanopt import undecorated


def real_number(value: Any, name: str) -> float:
    """Return `value` as a float, or say why it is no real number."""
    if np.ndim(value) or np.asarray(value).dtype.kind not in "fiu":
        raise TypeError(f"{name} must be a real number, not {value!r}. Pass a float.")
    return float(value)


def finite_number(value: Any, name: str) -> float:
    """Return `value` as a float, or say why it is no finite real number."""
    if not math.isfinite(real_number(value, name)):
        raise ValueError(f"{name} must be finite, not {value}. Pass a finite number.")
    return float(value)


def nonnegative(value: Any, name: str) -> float:
    """Return `value` as a float, or say why it is not zero or more."""
    if not real_number(value, name) >= 0:
        raise ValueError(
            f"{name} must not be negative, but is {value}. Pass 0 or more."
        )
    return float(value)


def positive(value: Any, name: str) -> float:
    """Return `value` as a float, or say why it is no positive number."""
    if not real_number(value, name) > 0:
        raise ValueError(
            f"{name} must be positive, not {value}. Pass a number above 0."
        )
    return float(value)


def positive_count(value: Any, name: str) -> int:
    """Return `value` as an int, or say why it is no positive integer."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, not {value!r}. Pass 1 or more.")
    return int(positive(value, name))


def nonnegative_count(value: Any, name: str) -> int:
    """Return `value` as an int, or say why it is no integer of zero or more."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, not {value!r}. Pass 0 or more.")
    return int(nonnegative(value, name))


def checked_interval(interval: Any) -> tuple[float, float]:
    """Return two different finite numbers, or say why `interval` is no such pair."""
    try:
        start, end = interval
    except (TypeError, ValueError):
        raise ValueError(
            f"interval must be two numbers, not {interval!r}. Pass (first, last)."
        ) from None
    start, end = finite_number(start, "interval[0]"), finite_number(end, "interval[1]")
    if start == end:
        raise ValueError(
            f"interval is empty: both ends are {start}. Pass two different ends; to "
            "solve at one λ, run an optimizer on problem.at(lam)."
        )
    return start, end


def accepts(function: Callable[..., Any], count: int) -> bool:
    """Tell whether a function can be called with that many positional arguments."""
    function = undecorated(function)[0]
    code = getattr(function, "__code__", None)
    if code and code.co_argcount - inspect.ismethod(function) == count:
        return True  # The usual case; a signature is slow to build.
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # It has no signature to go by.
        pass
    return True
