"""Find the sparsity of a symmetric matrix from its products with vectors.

The columns are split into groups. Each group is multiplied once with random weights,
and again with those weights times each column's place in the group. In a row that meets
just one unknown entry of the group, the ratio of the products is that entry's place.
What is found is subtracted, in its mirror image too, which leaves further entries
alone. Rows that are explained drop out, and the rest are grouped afresh.

All this is done on a balanced matrix, so units do not matter, and relative to the
measured error of the products. Where that is too large for one ratio to give a place,
the place is spelt out in several digits, with a product for each.
"""

import math

import numpy as np
from scipy import sparse

from .pattern import (
    Operator,
    Pattern,
    Scaled,
    balance,
    fill_zero_rows,
    product_error,
    random_weights,
    rescaled,
)

__all__ = ["Pattern", "find_pattern"]

# With more entries than this in an average row, assembling costs more than it saves.
_LONGEST_ROWS = 80
# Enough to find rows of that length from inexact products.
_MOST_PRODUCTS = 800
# Samples of columns grow by this factor, so one of them meets any large dense block.
_SAMPLE_GROWTH = 8
# So many samples must all look dense, since one may hold a lone dense column.
_DENSE_SAMPLES = 3
# A row's size is judged from so many random products; fewer would too often all cancel.
_SIZE_SAMPLES = 3
# Such samples of equal rows differ by up to this factor in a million rows.
_BALANCED = 1e3
# Each sweep halves the spread of the rows' sizes in decades; these deal with 1e±100.
_SWEEPS = 8
# A residual holds the error of its product, and those of the entries subtracted.
_ERROR_GROWTH = 2
# Balanced products with a larger error hide entries that matter.
_WORST_ERROR = 1e-3
# Entries below this many times a residual's error are too faint to locate.
_FAINTEST = 16
# The odds against several entries passing for one. A later round undoes such a mistake.
_ODDS = 100
# Groups per unknown entry of a row. Below 1, subtracting soon ceases to free entries.
_GROUPS_PER_ENTRY = 1.2
# A round is read again while each reading explains this share of what was left.
_WORTH_READING = 0.05


class _GiveUp(Exception):
    """The products are not finite or not linear, or too many have been spent."""


class _Budgeted:
    """An operator that ends the search when it is no use going on."""

    def __init__(self, apply: Operator) -> None:
        self._apply = apply
        self._spent = 0

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        self.require(1)
        self._spent += 1
        product = np.asarray(self._apply(vector), dtype=float)
        if not np.isfinite(product).all():
            raise _GiveUp
        return product

    def require(self, products: int) -> None:
        """Give up now unless so many more products can be afforded."""
        if self._spent + products > _MOST_PRODUCTS:
            raise _GiveUp


def find_pattern(
    apply: Operator, size: int, known: Pattern | None = None
) -> Pattern | None:
    """Return the pattern of a symmetric operator, united with `known`.

    The result is None if the matrix is not sparse enough to gain from a pattern, or
    if a product is not finite. Entries within a hundred times the error of
    the products, once the matrix is balanced, may be left out.
    """
    if size < 2:
        return None
    rng = np.random.default_rng(0)
    budgeted = _Budgeted(apply)
    longest = min(_LONGEST_ROWS, size / 2)
    try:
        row_length = _row_length(budgeted, size, longest, rng)
        if row_length > longest:
            return None
        structure, scale, error = _recover(budgeted, size, row_length, rng)
    except _GiveUp:
        return None
    if known is not None:
        structure = structure + known.structure
    if structure.nnz > longest * size:
        return None
    pattern = Pattern(structure, scale, error)
    return pattern if pattern.products <= size / 2 else None


def _row_length(
    apply: Operator, size: int, longest: float, rng: np.random.Generator
) -> float:
    """Estimate the entries in a row, by counting the rows that a few columns touch."""

    def touched_per_column(columns: int) -> float:
        vector = np.zeros(size)
        vector[rng.choice(size, columns, replace=False)] = random_weights(rng, columns)
        return np.count_nonzero(apply(vector)) / columns

    # Larger samples would overlap too much to show a length above the limit.
    most_columns = max(1, int(size / (4 * longest)))
    columns = 1
    while True:
        for _ in range(_DENSE_SAMPLES):
            length = touched_per_column(columns)
            if length <= longest:
                break
        if length > longest or columns == most_columns:
            return length
        columns = min(_SAMPLE_GROWTH * columns, most_columns)


def _first_scale(apply: Operator, size: int, rng: np.random.Generator) -> np.ndarray:
    """Balance the matrix roughly, taking the sizes of its rows from random products."""
    scale = np.ones(size)
    for _ in range(_SWEEPS):
        operator = Scaled(apply, scale)
        sizes = np.zeros(size)
        for _ in range(_SIZE_SAMPLES):
            sizes = np.maximum(sizes, np.abs(operator(random_weights(rng, size))))
        zero = sizes == 0
        if zero.all():
            break
        typical = np.median(sizes[~zero])
        balanced = sizes.max() <= _BALANCED * sizes[~zero].min()
        if balanced:
            # A row that still looks small may merely have cancelled.
            sizes = np.maximum(sizes, typical)
        _, exponents = np.frexp(sizes)
        scale = fill_zero_rows(np.ldexp(scale, -(exponents // 2)), zero)
        if balanced:
            break
    return scale


def _recover(
    apply: _Budgeted, size: int, row_length: float, rng: np.random.Generator
) -> tuple[sparse.csr_array, np.ndarray, float]:
    """Return ones at the entries found, a balancing scale, and the products' error."""
    scale = _first_scale(apply, size, rng)
    found = sparse.csr_array((size, size))  # Always in the units of `scale`.
    while True:
        operator = Scaled(apply, scale)
        u, v = random_weights(rng, size), random_weights(rng, size)
        first, second = operator(u), operator(v)
        measured = product_error(operator(u + v), first, second)
        if measured > _WORST_ERROR:
            raise _GiveUp
        error = _ERROR_GROWTH * measured
        misfit = np.maximum(np.abs(first - found @ u), np.abs(second - found @ v))
        # The errors of a row's entries add up in its misfit, and so do faint entries.
        lengths = np.maximum(np.diff(found.indptr), 1)
        if (misfit <= 2 * _FAINTEST * error * np.sqrt(lengths)).all():
            return (abs(found) > 2 * error).astype(float), scale, measured

        # An unknown entry shows in two rows, so only those rows' columns matter.
        active = np.flatnonzero(misfit > _FAINTEST * error / 2)
        signal = max(np.median(misfit[active]) / max(row_length, 1) / error, _FAINTEST)
        while active.size:
            groups = math.ceil(_GROUPS_PER_ENTRY * max(row_length, 1))
            probe = _Round(active, groups, signal, rng, in_order=not found.nnz)
            apply.require(probe.products)
            probe.measure(operator, found)
            found = found + probe.read(error, size)
            active, row_length, signal = probe.remainder(error)

        correction = balance(found, np.ones(size))
        found, scale = rescaled(found, correction), scale * correction


class _Round:
    """One grouping of the active columns, and what its products leave unexplained.

    A cell is the meeting of an active row with a group. `signal` is the size of the
    entries sought, in units of the error. With `in_order` the columns are dealt to the
    groups in turn, which separates all the entries of a band.
    """

    def __init__(
        self,
        active: np.ndarray,
        groups: int,
        signal: float,
        rng: np.random.Generator,
        in_order: bool,
    ) -> None:
        count = len(active)
        self.active = active
        places = math.ceil(count / groups)
        digits = math.ceil(math.log(_ODDS * places) / math.log(signal / 2))
        if groups * (digits + 1) >= count:
            # A product for each column is cheaper, and needs no digits.
            groups, places, digits = count, 1, 0
        self.groups = groups
        self.products = groups * (digits + 1)
        self.base = math.ceil(places ** (1 / digits)) if digits else 1
        self.least_signal = 2 * (_ODDS * places) ** (1 / digits) if digits else 2

        # Slot s is place s // groups of group s % groups.
        self.column_in_slot = np.arange(count) if in_order else rng.permutation(count)
        slots = np.empty(count, dtype=np.intp)
        slots[self.column_in_slot] = np.arange(count)
        place, self.group = np.divmod(slots, groups)
        self.weights = np.tile(random_weights(rng, count), (digits + 1, 1))
        for weights in self.weights[1:]:
            place, digit = np.divmod(place, self.base)
            weights *= (digit + 0.5) / self.base

    def measure(self, operator: Operator, found: sparse.csr_array) -> None:
        """Take the products, less those of the entries already found."""
        count = len(self.active)
        known = found[self.active]
        residuals = np.empty((len(self.weights), self.groups, count))
        for group in range(self.groups):
            members = np.flatnonzero(self.group == group)
            for level, weights in enumerate(self.weights):
                vector = np.zeros(found.shape[0])
                vector[self.active[members]] = weights[members]
                residuals[level, group] = operator(vector)[self.active] - known @ vector
        self.residuals = residuals.reshape(len(self.weights), -1)

    def read(self, error: float, size: int) -> sparse.csr_array:
        """Return the symmetric matrix of the entries that the products give away."""
        count = len(self.active)
        cells = np.arange(self.residuals.shape[1])
        readings = []
        while True:
            cells = cells[np.abs(self.residuals[0][cells]) > self.least_signal * error]
            rows, columns, values = self._lone_entries(cells, error)
            # An entry that is alone in both of its cells must be counted once.
            lower, upper = np.minimum(rows, columns), np.maximum(rows, columns)
            _, once = np.unique(lower * count + upper, return_index=True)
            mirrored = once[rows[once] != columns[once]]
            rows, columns, values = (
                np.concatenate([rows[once], columns[mirrored]]),
                np.concatenate([columns[once], rows[mirrored]]),
                np.concatenate([values[once], values[mirrored]]),
            )
            readings.append((values, self.active[rows], self.active[columns]))
            changed = self.group[columns] * count + rows
            for residuals, weights in zip(self.residuals, self.weights, strict=True):
                np.subtract.at(residuals, changed, values * weights[columns])
            if len(values) <= _WORTH_READING * len(cells):
                break
        values, rows, columns = map(np.concatenate, zip(*readings, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=(size, size))

    def _lone_entries(
        self, cells: np.ndarray, error: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the row, column and value for each cell that one entry explains."""
        count = len(self.active)
        plain = self.residuals[0][cells]
        alone = np.ones(len(cells), dtype=bool)
        place = np.zeros(len(cells))
        for residuals in self.residuals[:0:-1]:
            tagged = residuals[cells]
            digit = np.clip(np.floor(tagged / plain * self.base), 0, self.base - 1)
            alone &= np.abs(tagged - plain * (digit + 0.5) / self.base) <= error
            place = place * self.base + digit
        group, rows = np.divmod(cells, count)
        slots = place * self.groups + group
        alone &= slots < count
        columns = self.column_in_slot[slots[alone].astype(np.intp)]
        return rows[alone], columns, plain[alone] / self.weights[0][columns]

    def remainder(self, error: float) -> tuple[np.ndarray, float, float]:
        """Return the unexplained rows, the entries in each, and their signal."""
        sizes = np.abs(self.residuals[0]).reshape(self.groups, -1)
        unexplained = sizes > _FAINTEST * error
        if not unexplained.any():
            return self.active[:0], 1.0, _FAINTEST
        rows = (sizes > _FAINTEST * error / 2).any(axis=0)
        share = unexplained[:, unexplained.any(axis=0)].mean()
        # Entries fall into cells at random, leaving exp(-entries / groups) empty.
        empty = max(1 - share, math.exp(-2))
        signal = float(np.quantile(sizes[unexplained], 0.1)) / error
        return self.active[rows], -self.groups * math.log(empty), signal
