"""Reading the active set, and how near it is to changing, off a solution."""

import numpy as np

from ...geometry.arrays import Point, flatten, random_signs, rebuild
from ..blocks import Block, split
from ..constraints import Box
from ..envelope import Array, Envelope, Margins
from ..functions import Functions
from ..optimality import SLACK
from ..scales import PROBES, row_sizes
from ..smoothed import Envelopes
from ..units import Units
from .node import Switches

# A proximal map is differenced over this share of its argument. That is well below what
# a crossing moves it by, and leaves the difference four digits.
RESPONSE_STEP = 1e-11

# A multiplier counts as at least this share of the usual force, so that one which is
# all noise does not move the argument of the proximal map.
LEAST_FORCE = 1e-3


def held_entries(blocks: list[Block], point: Point) -> np.ndarray:
    """Tell which real entries of a solution lie exactly on a kink or a bound."""
    held = np.zeros(flatten(point).size, bool)
    for block in blocks:
        if block.on_point:
            z = block.value(point)
            marks = (z == block.term._kink(z)) * (1 + 1j)  # Both parts of an entry.
            held |= flatten(rebuild(point, split(marks, point))) != 0
    return held


def switches(
    functions: Functions,
    point: Point,
    envelopes: Envelopes,
    units: Units,
    energy: float,
) -> Switches:
    """Gather the margins of some blocks, at the point that their envelopes have."""
    error = 0.0
    margins, responses = [Margins(*np.zeros((3, 0)))], [np.zeros(0)]
    for block, envelope in envelopes.items():
        if not envelope.nearest.size or _has_only_equalities(block):
            continue
        sizes = row_sizes(functions, units, block, point, units.per_dimension)
        sizes = np.maximum(sizes, np.abs(envelope.nearest))
        gaps = np.abs(block.value(point) - envelope.nearest)
        error = max(
            error, SLACK * float(np.max(gaps / sizes, initial=0, where=gaps > 0))
        )
        if (found := block.term._margins(envelope, sizes)) is not None:
            margins.append(found)
        else:
            responses.append(_responses(block, envelope, sizes, energy))
    distances, slacks, sizes = (
        np.concatenate(arrays, axis=None) for arrays in zip(*margins, strict=True)
    )
    forces = energy / np.where(sizes > 0, sizes, 1)
    return Switches(distances, slacks, sizes, forces, error, np.concatenate(responses))


def _has_only_equalities(block: Block) -> bool:
    return isinstance(block.term, Box) and np.array_equal(block.term.lb, block.term.ub)


def _responses(block: Block, envelope: Envelope, sizes: Array, energy: float) -> Array:
    """Return the derivative of a term's proximal map along some fixed vectors.

    A term of the user's does not say where its kinks are. But this derivative is
    smooth along a piece, and leaps by about one where the active set changes.
    """
    z, y = envelope.nearest, envelope.multiplier
    size = float(np.linalg.norm(sizes)) or 1.0
    width = size / max(float(np.linalg.norm(y)), LEAST_FORCE * energy / size)
    argument, step = z + width * y, RESPONSE_STEP * size
    here = block.term._proximal(argument, width)[0]
    rng, responses = np.random.default_rng(0), []
    for _ in range(PROBES):
        moved = argument + step * random_signs(rng, z.shape)
        responses.append(flatten(block.term._proximal(moved, width)[0] - here) / step)
    return np.concatenate(responses)
