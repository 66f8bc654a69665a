"""Turn ``min_value`` and ``max_value`` into a pair of bounds for each column."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .containers import is_a
from .entries import Array, Entries
from .labels import name_of, named

Bound: TypeAlias = ArrayLike | Mapping[Any, Any] | Literal["observed"] | None


class Bounds(NamedTuple):
    """The least and the greatest value to fill in, for each column."""

    low: Array
    high: Array


def column_bounds(
    min_value: Any, max_value: Any, entries: Entries, columns: Any
) -> Bounds:
    """Check the bounds, given the entries that are trusted and the columns' labels."""
    n = entries.shape[1]
    low, low_is_observed = _read(min_value, "min_value", -np.inf, n, columns)
    high, high_is_observed = _read(max_value, "max_value", np.inf, n, columns)
    is_observed = low_is_observed | high_is_observed
    if is_observed.any():
        observed = _observed_range(entries)
        low = np.where(low_is_observed, observed.low, low)
        high = np.where(high_is_observed, observed.high, high)
    # Given bounds that meet are a mistake, but a constant column's range is one value.
    is_ordered = np.where(is_observed, low <= high, low < high)
    if not is_ordered.all():
        j = int(np.argmin(is_ordered))
        raise ValueError(
            f"min_value must be below max_value, but in column {name_of(j, columns)} "
            f"they are {low[j]:g} and {high[j]:g}. Widen them, or leave one out."
        )
    return Bounds(low, high)


def _observed_range(entries: Entries) -> Bounds:
    """Return the range of each column; the whole line for an empty one."""
    low, high = entries.column_ranges()
    is_empty = low > high
    return Bounds(np.where(is_empty, -np.inf, low), np.where(is_empty, np.inf, high))


def _is_observed(value: Any) -> bool:
    return isinstance(value, str) and value == "observed"


def _read(
    bound: Any, name: str, unbounded: float, n: int, columns: Any
) -> tuple[Array, Array]:
    """Return a number for each column, and mark those that ask for "observed"."""
    values = np.full(n, unbounded)
    is_observed = np.zeros(n, bool)
    for where, value in _parts(bound, name, n, columns):
        if _is_observed(value):
            is_observed[where] = True
        elif value is not None:
            try:
                values[where] = value
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"{name} cannot be {bound!r}. Give a number, 'observed', one of "
                    f"these for each of the {n} columns, or a dict or Series by label; "
                    "min_value must be below max_value."
                ) from error
    return values, is_observed


def _parts(bound: Any, name: str, n: int, columns: Any) -> list[tuple[Any, Any]]:
    """Split a bound into pairs: an index of columns, and what holds for those."""
    if is_a(bound, "xarray", "DataArray") and bound.ndim == 1:
        bound = bound.to_series()
    if isinstance(bound, list | tuple) and len(bound) == n:
        return list(enumerate(bound))
    is_series = is_a(bound, "pandas", "Series")
    if not (is_series or isinstance(bound, Mapping)):
        return [(slice(None), bound)]

    labels = list(range(n)) if columns is None else columns.tolist()
    keys = list(bound.keys())
    values = [value for _, value in bound.items()]
    positions: dict[Any, list[int]] = {}
    for j, label in enumerate(labels):
        positions.setdefault(label, []).append(j)
    unknown = [k for k, key in enumerate(keys) if key not in positions]
    # A Series that was given no index is a list, unless those numbers are labels.
    is_list = is_series and keys == list(range(n)) and len(unknown) == n
    if keys == labels or is_list:
        return list(enumerate(values))
    if unknown:
        quoted = named(np.array(unknown), np.fromiter(keys, object))
        raise _unknown_labels(name, quoted, n, columns)
    if len(set(keys)) < len(keys):
        raise ValueError(f"{name} repeats a label. Give each column one bound.")
    return [(positions[key], value) for key, value in zip(keys, values, strict=True)]


def _unknown_labels(name: str, quoted: str, n: int, columns: Any) -> ValueError:
    if columns is None:
        return ValueError(
            f"{name} has the labels {quoted}, but the data's columns have none. Pass "
            f"the data as a table, or {name} as a list in the order of the {n} columns."
        )
    return ValueError(
        f"{name} has the labels {quoted}, which are not among the data's columns, "
        f"{named(np.arange(n), columns)}. Correct or drop them."
    )
