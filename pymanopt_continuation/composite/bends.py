"""The second-order correction, which bends a step along curved constraints.

A straight step leaves a curved constraint by the square of its length. A stiff envelope
then allows only short steps: the Maratos effect (Nocedal and Wright, section 15.6).
"""

import numpy as np

from ..geometry.arrays import Operator, Point, Tangent
from .duals import Changes
from .smoothed import Envelopes, Smoothed

# A block is linear if J·step misses its change by less than this share. That is above
# the error of a differenced J.
STRAIGHT = 1e-6

# A correction of over this share of the step shows that second order is not enough.
MAX_BEND = 0.5


def second_order_correction(
    smoothed: Smoothed,
    x: Point,
    step: Tangent,
    envelopes: Envelopes,
    changes: Changes,
    solve: Operator,
) -> Tangent | None:
    """Return what leads from a step's end back to the z that the step was to reach.

    `solve` gives Newton's step for a gradient. The result is None if it is of no use.
    """
    end, forces = smoothed.bounds.moved(x, step), {}
    for block, envelope in envelopes.items():
        here, change = block.value(x), changes[block]
        miss = block.value(end) - here - change
        if not np.isfinite(miss).all():
            return None
        if np.abs(miss).max() > STRAIGHT * np.abs(change).max():
            forces[block] = envelope.curvature(miss)
    if not forces:
        return None
    bend = solve(smoothed.functions.pull(forces, x))
    length = smoothed.units.metric.norm
    return bend if length(x, bend) <= MAX_BEND * length(x, step) else None
