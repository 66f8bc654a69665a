"""`L1` terms and constraints as rows t, each with a cost weight·|t| between two limits.

The first rows are the point's entries, and bear all the blocks that act on those. The
values of the other blocks follow, and last the manifold's equations. Those two kinds
are the mapped rows.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....geometry.arrays import Point, flatten
from ...blocks import Block
from ...constraints import Box
from ...envelope import Array
from ...terms import L1

# A row within this share of its size from the end of its segment is there but for
# rounding.
SNAP = 1e-13


class Segments(NamedTuple):
    """For each row, a range on which its cost is linear, and the slope there.

    A row whose range is a single value is held, by a kink or a limit.
    """

    low: Array
    high: Array
    slopes: Array

    @property
    def is_held(self) -> np.ndarray:
        """Which rows are held."""
        return self.low == self.high

    def holding(self, which: np.ndarray, values: Array) -> "Segments":
        """Hold some more rows at these values."""
        low, high = (
            np.where(which, values, self.low),
            np.where(which, values, self.high),
        )
        return Segments(low, high, self.slopes)

    def snapped(self, values: Array, slack: Array) -> Array:
        """Put the values that are beyond an end, or within `slack` of it, there."""
        values = np.where(values <= self.low + slack, self.low, values)
        return np.where(values >= self.high - slack, self.high, values)


class Layout:
    """Which rows each block has."""

    def __init__(self, blocks: list[Block], point: Point, equations: int) -> None:
        self.blocks = blocks
        self.entries = self.size = flatten(point).size
        self.shapes = {block: block.value(point).shape for block in blocks}
        self.slices: dict[Block, slice] = {}
        for block, shape in self.shapes.items():
            start = 0 if block.on_point else self.size
            self.slices[block] = slice(start, start + int(np.prod(shape)))
            self.size = max(self.size, self.slices[block].stop)
        self.equations = slice(self.size, self.size + equations)
        self.size += equations
        self.mapped_blocks = [
            b for b in blocks if not b.on_point and all(self.shapes[b])
        ]

    @staticmethod
    def suits(block: Block, point: Point) -> bool:
        """Tell whether a block can be written as rows."""
        is_known = isinstance(block.term, L1 | Box) and block.knows_products
        return is_known and np.isrealobj(block.value(point))

    def part(self, block: Block, rows: Array) -> Array:
        """Return a view of a block's rows, in the shape of its z."""
        return rows[self.slices[block]].reshape(self.shapes[block])

    def joined(self, multipliers: list[Array]) -> Array:
        """Add up the blocks' multipliers, row by row."""
        total = np.zeros(self.size)
        for block, multiplier in zip(self.blocks, multipliers, strict=True):
            total[self.slices[block]] += multiplier.ravel()
        return total

    def rows(self) -> "Rows":
        """Return the weights and limits that the blocks have at the present λ."""
        weights = np.zeros(self.size)
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        lower[self.equations] = upper[self.equations] = 0
        for block in self.blocks:
            term = block.term
            if isinstance(term, L1):
                self.part(block, weights)[...] += term.weight
            elif isinstance(term, Box) and all(self.shapes[block]):
                low, high = self.part(block, lower), self.part(block, upper)
                low[...], high[...] = (
                    np.maximum(low, term.lb),
                    np.minimum(high, term.ub),
                )
        return Rows(weights, lower, upper)

    def shared_out(self, rows: "Rows", values: Array, total: Array) -> list[Array]:
        """Undo `joined`. The terms bear what they can, and the first limit the rest."""
        signs = np.clip(total / np.where(rows.weights > 0, rows.weights, 1), -1, 1)
        signs = np.where(values == 0, signs, np.sign(values))
        rest, multipliers = total - signs * rows.weights, []
        for block in self.blocks:
            term, left = block.term, self.part(block, rest)
            if isinstance(term, L1):
                multipliers.append(term.weight * self.part(block, signs))
            elif isinstance(term, Box) and left.size:
                z = self.part(block, values)
                is_active = np.where(left < 0, z <= term.lb, z >= term.ub)
                multipliers.append(np.where(is_active, left, 0.0))
                left[is_active] = 0
            else:
                multipliers.append(np.zeros(0))
        return multipliers


@dataclass(frozen=True, eq=False)
class Rows:
    """The weight and the limits of each row."""

    weights: Array
    lower: Array
    upper: Array

    def segments(self, values: Array, multipliers: Array, widths: Array) -> Segments:
        """Guess where each row belongs, by the proximal map with these widths."""
        shifted = values + widths * multipliers
        shrunk = np.sign(shifted) * np.maximum(abs(shifted) - widths * self.weights, 0)
        nearest = np.clip(shrunk, self.lower, self.upper)
        is_held = (nearest == 0) & (self.weights > 0)
        is_held |= (nearest == self.lower) | (nearest == self.upper)
        return self._with_sign(nearest > 0).holding(is_held, nearest)

    def _with_sign(self, is_positive: np.ndarray) -> Segments:
        has_kink = self.weights > 0
        low = np.where(has_kink & is_positive, np.maximum(self.lower, 0), self.lower)
        high = np.where(has_kink & ~is_positive, np.minimum(self.upper, 0), self.upper)
        return Segments(low, high, np.where(is_positive, self.weights, -self.weights))

    def subgradients(self, values: Array) -> tuple[Array, Array]:
        """Return the least and the largest multiplier that each row can have."""
        least = np.where(values > 0, self.weights, -self.weights)
        largest = np.where(values < 0, -self.weights, self.weights)
        least[values <= self.lower] = -np.inf
        largest[values >= self.upper] = np.inf
        return least, largest

    def released(
        self, old: Segments, multipliers: Array, which: np.ndarray
    ) -> Segments:
        """Let some held rows go, to the side that their multipliers pull them to."""
        least, largest = self.subgradients(old.low)
        rises = largest - multipliers < multipliers - least
        new = self._with_sign(np.where(rises, old.low >= 0, old.low > 0))
        return Segments(*(np.where(which, a, b) for a, b in zip(new, old, strict=True)))
