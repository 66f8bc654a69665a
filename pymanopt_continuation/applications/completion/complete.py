"""Complete a matrix in one call."""

import math
import numbers
import warnings
from typing import Any, Literal, NamedTuple

import numpy as np

from ..._errors import ConvergenceWarning
from .entries import Array, Entries, check_rank, is_frame, read_entries
from .factors import Factors, product_svd
from .fitting import Model, fit
from .result import Completion, snapshot


def complete_matrix(
    data: Any,
    rank: int | None = None,
    *,
    shrinkage: float | Literal["auto"] = "auto",
    offsets: bool | Literal["auto"] = "auto",
    random_state: Any = 0,
) -> Completion:
    """Fit a low-rank matrix to the observed entries.

    It follows the best fit while a penalty on the singular values falls, adding
    components as they appear. Settings that are not given are chosen along that one
    path, on entries held out at random; the final fit uses every entry.

    Parameters
    ----------
    data : array_like, masked array, DataFrame or sparse matrix, shape (m, n)
        NaN and masked entries are missing. Of a sparse matrix, the stored entries
        are the observed ones, zeros included.
    rank : int, optional
        The most components to use, from 1 to ``min(m, n)``.
    shrinkage : float or "auto", default "auto"
        The singular value, in the units of the data, that the residual on the
        observed entries must pass for a component to be added. Small components are
        shrunk, and large ones hardly at all. With ``rank=k, shrinkage=0`` the fit is
        least squares over the matrices of rank k.
    offsets : bool or "auto", default "auto"
        Whether to add an offset to each row and each column. ``"auto"`` uses them
        unless ``shrinkage=0`` or the held-out entries show them to be of no use.
    random_state : int, numpy.random.Generator or None, default 0
        Draws the held-out entries, and the vectors that probe the residual.

    Returns
    -------
    Completion

    Warns
    -----
    UserWarning
        If rows or columns have no observed entry, or `rank` has more degrees of
        freedom than there are observations.
    ConvergenceWarning
        If the final fit does not converge; ``success`` is then False.

    Examples
    --------
    >>> import numpy as np
    >>> data = np.outer(np.arange(1.0, 5.0), np.arange(1.0, 6.0))
    >>> data[3, 4] = np.nan
    >>> complete_matrix(data, rank=1, shrinkage=0).fill()[3].round(6)
    array([ 4.,  8., 12., 16., 20.])
    """
    entries = read_entries(data)
    labels = (data.index, data.columns) if is_frame(data) else None
    fitted = fit_entries(entries, rank, shrinkage, offsets, random_state, labels)
    model, (array, m, k) = fitted.model, fitted.factors.centred()
    # Zero columns come out as orthonormal vectors with singular value zero.
    padded = np.pad(array[:, :k], ((0, 0), (0, (rank or k) - k)))
    u, s, v = product_svd(padded[:m], padded[m:])
    shifts = model.scale * array[:, k:].sum(axis=1)
    return Completion(
        (u, model.scale * s, v.T),
        shifts[:m],
        shifts[m:] + model.scale * model.mean,
        fitted.shrinkage,
        model.converged,
        model.curve,
        snapshot(data, entries),
    )


class Fitted(NamedTuple):
    """A model of the rows and columns that have entries, and factors for all."""

    model: Model
    factors: Factors
    density: float
    shrinkage: float


def fit_entries(
    entries: Entries,
    rank: Any,
    shrinkage: Any,
    offsets: Any,
    random_state: Any,
    labels: Any = None,
) -> Fitted:
    """Check the settings, fit, and warn the caller's caller of what is in doubt."""
    rank = None if rank is None else check_rank(rank, entries.shape)
    shrinkage, offsets = _checked_shrinkage(shrinkage), _checked_offsets(offsets)
    rng, m = _generator(random_state), entries.shape[0]
    seen = entries.counts() > 0
    if not seen.all():
        warnings.warn(_empty_message(seen, m, labels), stacklevel=3)
        rows, cols = (np.cumsum(x, dtype=np.int32) - 1 for x in (seen[:m], seen[m:]))
        shape = int(rows[-1]) + 1, int(cols[-1]) + 1
        entries = Entries(shape, rows[entries.rows], cols[entries.cols], entries.values)
    k, count = min(rank or 0, *entries.shape), len(entries.values)
    if count < (freedom := k * (sum(entries.shape) - k)):
        warnings.warn(
            f"rank={rank} has {freedom} degrees of freedom, but data has only {count} "
            "observed entries, so they do not determine the gaps. Lower the rank, or "
            "leave it out to have it chosen.",
            stacklevel=3,
        )

    model = fit(entries, rank, shrinkage, offsets, rng)
    if shrinkage is None:
        shrinkage = float(model.scale * model.penalty.shrinkage)
    if not model.converged:
        warnings.warn(
            f"The fit of rank {model.factors.rank} did not converge at shrinkage "
            f"{shrinkage:.3g}, and may be far off in the gaps: the observed entries "
            "hardly determine it. Lower the rank or raise the shrinkage; leaving both "
            "out has them chosen.",
            ConvergenceWarning,
            stacklevel=3,
        )
    return Fitted(
        model, _with_empty(model.factors, seen, m), entries.density, shrinkage
    )


def _with_empty(factors: Factors, seen: Array, m: int) -> Factors:
    """Put the empty rows and columns back, as the average row and column."""
    array = np.empty((len(seen), factors.array.shape[1]))
    array[:m] = factors.array[: factors.height].mean(axis=0)
    array[m:] = factors.array[factors.height :].mean(axis=0)
    array[seen] = factors.array
    return Factors(array, m, factors.rank)


def _empty_message(seen: Array, m: int, labels: Any) -> str:
    parts = []
    for side, (name, present) in enumerate([("rows", seen[:m]), ("columns", seen[m:])]):
        empty = np.flatnonzero(~present)
        if len(empty):
            shown = empty[:10] if labels is None else labels[side][empty[:10]]
            more = f" and {len(empty) - 10} more" if len(empty) > 10 else ""
            parts.append(f"{name} {shown.tolist()}{more}")
    return (
        f"data has empty {' and empty '.join(parts)}. With no observed entry they get "
        "the offset-only value, an average over the others. Drop them to avoid this."
    )


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _checked_shrinkage(shrinkage: Any) -> float | None:
    if _is_auto(shrinkage):
        return None
    message = f"shrinkage must be 'auto' or a finite number ≥ 0, not {shrinkage!r}."
    if isinstance(shrinkage, bool) or not isinstance(shrinkage, numbers.Real | str):
        raise TypeError(message)
    if isinstance(shrinkage, str) or not 0 <= float(shrinkage) < math.inf:
        raise ValueError(message)
    return float(shrinkage)


def _checked_offsets(offsets: Any) -> bool | None:
    if _is_auto(offsets):
        return None
    if not isinstance(offsets, bool | np.bool_):
        raise ValueError(f"offsets must be 'auto', True or False, not {offsets!r}.")
    return bool(offsets)


def _generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31 - 1)
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError) as error:
        raise type(error)(
            "random_state must be an integer ≥ 0, a NumPy generator or None, not "
            f"{random_state!r}."
        ) from error
