"""Check the settings of `complete_matrix`, and warn of data that leaves gaps open."""

import math
import numbers
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..._errors import warn
from .containers import named
from .entries import Array, Entries
from .model import Settings


def check_rank(rank: Any, shape: tuple[int, int]) -> int:
    """Return the rank as an int, if a matrix of this shape can have it."""
    if isinstance(rank, bool) or not isinstance(rank, numbers.Integral):
        raise TypeError(f"rank must be an integer, not {rank!r}.")
    if not 1 <= int(rank) <= min(shape):
        raise ValueError(
            f"rank={rank} is impossible for a {shape[0]}×{shape[1]} matrix. "
            f"Choose a rank from 1 to {min(shape)}."
        )
    return int(rank)


def check_settings(shape: tuple[int, int], rank: Any, *settings: Any) -> Settings:
    """Check the rank, shrinkage, offsets and standardize for a matrix of this shape."""
    is_auto = [isinstance(x, str) and x == "auto" for x in settings]
    mu, *switches = settings
    message = f"shrinkage must be 'auto' or a finite number ≥ 0, not {mu!r}."
    if isinstance(mu, bool) or not isinstance(mu, numbers.Real | str):
        raise TypeError(message)
    if not is_auto[0] and (isinstance(mu, str) or not 0 <= float(mu) < math.inf):
        raise ValueError(message)
    checked: list[Any] = [None if is_auto[0] else float(mu)]
    for name, x, auto in zip(Settings._fields[2:], switches, is_auto[1:], strict=False):
        if not (auto or isinstance(x, bool | np.bool_)):
            raise ValueError(f"{name} must be 'auto', True or False, not {x!r}.")
        checked.append(None if auto else bool(x))
    return Settings(None if rank is None else check_rank(rank, shape), *checked)


def check_bounds(low: Any, high: Any, n: int) -> Array:
    """Return the lower bounds of n columns above their upper ones."""
    bounds = np.full((2, n), np.nan)
    with suppress(TypeError, ValueError):
        bounds[0] = -np.inf if low is None else low
        bounds[1] = np.inf if high is None else high
    if not np.all(bounds[0] < bounds[1]):
        raise ValueError(
            f"min_value must be below max_value, and each a number or one for each of "
            f"the {n} columns, but they are {low!r} and {high!r}."
        )
    return bounds


def generator(random_state: Any) -> np.random.Generator:
    """Return the generator that `random_state` stands for."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31 - 1)
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError) as error:
        message = "random_state must be an integer ≥ 0, a NumPy generator or None"
        raise type(error)(f"{message}, not {random_state!r}.") from error


def warn_if_undetermined(entries: Entries, rank: int | None, labels: Any) -> None:
    """Warn of empty lines, of too high a rank, and of blocks that nothing links."""
    (m, n), count = entries.shape, len(entries.values)
    seen = np.split(entries.counts() > 0, [m])
    sides = zip(("rows", "columns"), seen, labels, strict=True)
    parts = [f"{a} {named(np.flatnonzero(~b), c)}" for a, b, c in sides if not b.all()]
    if parts:
        warn(
            f"data has empty {' and empty '.join(parts)}. They get the offset-only "
            "value, an average over the others. Drop them to avoid this."
        )
    k = min(rank or 0, *(sizes := [int(x.sum()) for x in seen]))
    if count < (freedom := k * (sum(sizes) - k)):
        warn(
            f"rank={rank} has {freedom} degrees of freedom, but data has only {count} "
            "observed entries, so they do not determine the gaps. Lower the rank, or "
            "leave it out to have it chosen."
        )
    # The graph of the rows and the columns, with an edge for each entry.
    graph = entries._replace(shape=(m + n, m + n), cols=entries.cols + m)
    block = connected_components(graph.csr(entries.values), directed=False)[1][m:]
    firsts = np.flatnonzero(seen[1])[np.unique(block[seen[1]], return_index=True)[1]]
    if len(firsts) > 1:
        warn(
            f"data falls into {len(firsts)} blocks that share no row or column, with "
            f"the first columns {named(firsts, labels[1])}. Values between blocks are "
            "guesses. Complete each block alone, or add entries that link them."
        )
