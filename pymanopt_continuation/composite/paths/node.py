"""A solution at one λ, with all that the step control asks about it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...correctors.base import Correction
from ...geometry.arrays import Point
from ..envelope import Array
from .sizes import Sizes


class Switches(NamedTuple):
    """The margins of all blocks in a row, and the sizes that make them large.

    `error` is the share of its size that a distance is known to be uncertain by.
    `responses` stand in for the margins of the terms that have none; see `switches`.
    """

    distances: Array
    slacks: Array
    sizes: Array
    forces: Array
    error: float
    responses: Array


@dataclass(frozen=True, eq=False)
class Node:
    """A point that has passed the certificate, or else the end of a failed solve.

    Attributes
    ----------
    cost, energy : float
        The true cost, and the size of its terms as the certificate has it.
    multipliers, stated_multipliers : list of ndarray
        For the run's blocks; and as the result lists them, where two are `joined`.
    held : ndarray
        Which real entries of the point a kink or a bound holds.
    findings : dict
        The result's ``constraint_violation`` and ``optimality``.
    switches : Switches or None
        None if the solve failed, or knots are not looked for.
    """

    parameter: float
    point: Point
    cost: float
    energy: float
    multipliers: list[Array]
    stated_multipliers: list[Array]
    held: np.ndarray
    findings: dict[str, float]
    sizes: Sizes
    switches: Switches | None


class Guess(NamedTuple):
    """Where a solve starts, with a multiplier for each of the run's blocks."""

    point: Point
    multipliers: list[Array]


@dataclass(frozen=True, eq=False)
class Solved(Correction):
    """A correction with its node, which one that was given up early lacks."""

    node: Node | None = None
