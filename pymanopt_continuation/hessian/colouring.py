"""Group the columns of a symmetric pattern so that one product reveals a group."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

# The greedy colouring of a grid takes two or three colours more than its longest row,
# so a periodic colouring with no more to spare is as good.
_SPARE_COLOURS = 2


def entry_rows(matrix: sparse.csr_array) -> np.ndarray:
    """Return the row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def symmetric_structure(matrix: sparse.csr_array) -> sparse.csr_array:
    """Return ones at the stored entries, their mirror images and the diagonal."""
    matrix = sparse.csr_array(matrix)
    ones = sparse.csr_array(
        (np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape=matrix.shape
    )
    structure = sparse.csr_array(
        ones + ones.T + sparse.eye_array(matrix.shape[0], format="csr")
    )
    structure.sum_duplicates()
    structure.data[:] = 1.0
    if structure.nnz <= np.iinfo(np.intc).max:
        # SuperLU, and the graph routines of older SciPy, take no wider indices.
        structure.indices = structure.indices.astype(np.intc)
        structure.indptr = structure.indptr.astype(np.intc)
    return structure


def colour_columns(structure: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return a colour for each column, and a mask of the dense ones.

    A dense column has a colour to itself, and its row is known by symmetry. No other
    row meets two columns of one colour (Curtis, Powell and Reid).
    """
    dense = _dense_columns(structure)
    rest = structure[~dense][:, ~dense] if dense.any() else structure
    shared = _periodic_colours(rest)
    if shared is None:
        shared = _greedy_colours(rest)
    colours = np.empty(len(dense), dtype=np.intp)
    colours[~dense] = shared
    colours[dense] = shared.max() + 1 + np.arange(dense.sum())
    return colours, dense


def _dense_columns(structure: sparse.csr_array) -> np.ndarray:
    """Mark the longest columns, as far as a product for each saves products."""
    lengths = np.diff(structure.indptr)
    descending = np.sort(lengths)[::-1]
    # The longest row that remains is a lower bound on the other colours.
    products = np.arange(len(lengths)) + descending
    return lengths > descending[np.argmin(products)]


def _periodic_colours(structure: sparse.csr_array) -> np.ndarray | None:
    """Colour column j by j modulo a short period, which suits bands and grids."""
    size = structure.shape[0]
    rows = entry_rows(structure)
    longest = int(np.diff(structure.indptr).max())
    for period in range(longest, longest + _SPARE_COLOURS + 1):
        colours = np.arange(size) % period
        met = np.zeros(size * period, dtype=bool)
        met[rows * period + colours[structure.indices]] = True
        if np.count_nonzero(met) == structure.nnz:
            return colours
    return None


def _greedy_colours(structure: sparse.csr_array) -> np.ndarray:
    """Give each column in turn the first colour that none of its rows has met.

    Sweeping across the graph packs the colours more tightly than the random orders
    that can be vectorised, and takes about a microsecond a column.
    """
    size = structure.shape[0]
    starts = structure.indptr.tolist()
    indices = np.ascontiguousarray(structure.indices).data
    colours = [0] * size
    met = [0] * size  # For each row, one bit for each colour.
    for column in reverse_cuthill_mckee(structure, symmetric_mode=True).tolist():
        rows = indices[starts[column] : starts[column + 1]]
        taken = 0
        for row in rows:
            taken |= met[row]
        first_free = ~taken & (taken + 1)
        for row in rows:
            met[row] |= first_free
        colours[column] = first_free.bit_length() - 1
    return np.array(colours)
