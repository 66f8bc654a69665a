"""Check the settings of `complete_matrix` and `LowRankImputer`."""

import math
import numbers
from typing import Any

import numpy as np

from .cells import is_null
from .model import Settings


def check_rank(rank: Any, shape: tuple[int, int], *, allow_zero: bool = False) -> int:
    """Return the rank as an int, if a matrix of this shape can have it."""
    if isinstance(rank, bool) or not isinstance(rank, numbers.Integral):
        raise TypeError(f"rank must be an integer, not {rank!r}.")
    lowest = 0 if allow_zero else 1
    if not lowest <= int(rank) <= min(shape):
        alternative = ", or 0 for the offsets alone" if allow_zero else ""
        raise ValueError(
            f"rank={rank} is impossible for a {shape[0]}×{shape[1]} matrix. "
            f"Choose a rank from 1 to {min(shape)}{alternative}."
        )
    return int(rank)


def check_settings(
    shape: tuple[int, int], rank: Any, shrinkage: Any, offsets: Any, standardize: Any
) -> Settings:
    """Check the settings for a matrix of this shape."""
    return Settings(
        rank=None if rank is None else check_rank(rank, shape, allow_zero=True),
        shrinkage=_check_shrinkage(shrinkage),
        offsets=_check_switch(offsets, "offsets"),
        standardize=_check_switch(standardize, "standardize"),
    )


def check_flag(value: Any, name: str) -> bool:
    """Return a setting that must be True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_marker(missing_values: Any) -> Any:
    """Return the number or text that marks a gap; None if NaN and null do."""
    if is_null(missing_values):
        return None
    if not isinstance(missing_values, numbers.Real | str):
        raise TypeError(
            "missing_values must be one number or string, NaN, None or pandas.NA, not "
            f"{missing_values!r}. If several values mark gaps, replace them by NaN."
        )
    return missing_values


def generator(random_state: Any) -> np.random.Generator:
    """Return the generator that `random_state` stands for."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(np.iinfo(np.int32).max)
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError) as error:
        message = "random_state must be an integer ≥ 0, a NumPy generator or None"
        raise type(error)(f"{message}, not {random_state!r}.") from error


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _check_shrinkage(shrinkage: Any) -> float | None:
    if _is_auto(shrinkage):
        return None
    message = f"shrinkage must be 'auto' or a finite number ≥ 0, not {shrinkage!r}."
    if isinstance(shrinkage, bool) or not isinstance(shrinkage, numbers.Real | str):
        raise TypeError(message)
    if isinstance(shrinkage, str) or not 0 <= float(shrinkage) < math.inf:
        raise ValueError(message)
    return float(shrinkage)


def _check_switch(value: Any, name: str) -> bool | None:
    if _is_auto(value):
        return None
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be 'auto', True or False, not {value!r}.")
    return bool(value)
