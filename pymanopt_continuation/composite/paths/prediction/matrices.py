"""The Lagrangian's Hessian and the Jacobian in the entries that have been free.

A column costs one product. It is kept from one λ to the next for as long as it serves,
which for a quadratic cost with linear constraints is the whole run.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....geometry.arrays import Point, flatten, leaves, random_signs, unflatten
from ....hessian.choice import DENSE_EACH_STEP
from ....problem.work import Work
from ...blocks import Block
from ...envelope import Array
from ...functions import DOUBLE_STEP, Functions
from .rows import Layout

# A Hessian with less than this share of its entries takes few products to make, once
# its pattern is known.
SPARSE = 0.05

# The columns of at most so many entries are kept although those are held, which bounds
# the memory.
MAX_IDLE = 1024

# A vector's images under the Hessian and under the Jacobian.
Products = Callable[[Array], tuple[Array, Array]]


class Linearisation(NamedTuple):
    """Where derivatives are taken, with the rows' multipliers and entries' sizes."""

    point: Point
    multipliers: Array
    sizes: Array


class Matrices:
    """The matrices of the cost and the mapped blocks, in the arrays of the point."""

    def __init__(self, functions: Functions, layout: Layout, work: Work) -> None:
        self._functions, self._layout, self._work = functions, layout, work
        self.clear()

    def clear(self) -> None:
        """Forget all columns."""
        layout = self._layout
        self._known = np.zeros(0, int)
        self._places = np.full(layout.entries, -1)
        self._hessian = np.zeros((0, 0))
        self._jacobian = np.zeros((layout.equations.start - layout.entries, 0))

    def are_large_and_sparse(self) -> bool:
        """Tell whether the method of multipliers would make them for far less."""
        share = np.count_nonzero(self._hessian) / max(self._hessian.size, 1)
        return len(self._known) > DENSE_EACH_STEP and bool(share < SPARSE)

    def cost_gradient(self, point: Point) -> Array:
        """Return the cost's Euclidean gradient, or else its Riemannian one."""
        riemannian, euclidean = self._functions.smooth_gradients(point)
        return flatten(riemannian if euclidean is None else euclidean)

    def pull(self, point: Point, multipliers: Array, blocks: list[Block]) -> Array:
        """Return Jᵀy for some mapped blocks."""
        total = np.zeros(self._layout.entries)
        for block in blocks:
            if (weights := self._layout.part(block, multipliers)).any():
                total += flatten(list(block.pull(point, weights)))
        return total

    def in_entries(self, entries: Array, at: Linearisation) -> tuple[Array, Array]:
        """Return the Hessian and the Jacobian in some entries, adding new columns."""
        if len(self._known) > len(entries) + MAX_IDLE:
            self.clear()
        missing = entries[self._places[entries] < 0]
        if len(missing):
            self._add(missing, self._products(at))
        places = self._places[entries]
        return self._hessian[places][:, places], self._jacobian[:, places]

    def _add(self, missing: Array, products: Products) -> None:
        count, known = len(self._known), np.r_[self._known, missing]
        hessian = np.pad(self._hessian, (0, len(missing)))
        jacobian = np.pad(self._jacobian, ((0, 0), (0, len(missing))))
        for place, entry in enumerate(missing, count):
            unit = np.zeros(self._layout.entries)
            unit[entry] = 1
            column, jacobian[:, place] = products(unit)
            hessian[place] = hessian[:, place] = column[known]
        self._places[missing] = np.arange(count, len(known))
        self._known, self._hessian, self._jacobian = known, hessian, jacobian

    def error(self, at: Linearisation) -> float:
        """Return the relative error of the matrices at a point, by a random product."""
        probe = np.zeros(self._layout.entries)
        signs = random_signs(np.random.default_rng(0), len(self._known))
        probe[self._known] = signs * at.sizes[self._known]
        if not probe.any():
            return 0.0
        change, move = self._products(at)(probe)
        probe, errors = probe[self._known], [0.0]
        for matrix, image in (
            (self._hessian, change[self._known]),
            (self._jacobian, move),
        ):
            miss, terms = abs(matrix @ probe - image), abs(matrix) @ abs(probe)
            errors.append(np.max(miss / (terms + miss), initial=0, where=miss != 0))
        return float(np.max(errors))

    def _products(self, at: Linearisation) -> Products:
        """Use the second derivatives that are known, and difference the others."""
        functions, layout, point = self._functions, self._layout, at.point
        hessian = None
        if functions.smooth_gradients(point)[1] is not None:
            hessian = functions.smooth.ambient_hessian(point, functions.parameter)
        by_block = [
            block.ambient_products(point, layout.part(block, at.multipliers))
            for block in layout.mapped_blocks
        ]
        rest = [block for block in layout.mapped_blocks if not block.knows_curvature]

        def field(x: Point) -> Array:
            pull = self.pull(x, at.multipliers, rest)
            return pull + self.cost_gradient(x) if hessian is None else pull

        difference = self._differenced(field, at) if hessian is None or rest else None

        def products(vector: Array) -> tuple[Array, Array]:
            self._work.check_time()
            self._work.hessian_products += 1
            change = np.zeros(len(vector)) if hessian is None else hessian(vector)
            if difference is not None:
                change = change + difference(vector)
            moves = [np.zeros(0)]
            for block_products in by_block:
                move, curvature = block_products(leaves(unflatten(point, vector)))
                moves.append(np.ravel(move))
                change = change + flatten(list(curvature)) if curvature else change
            return change, np.concatenate(moves)

        return products

    def _differenced(
        self, field: Callable[[Point], Array], at: Linearisation
    ) -> Callable[[Array], Array]:
        """Difference a field, backwards in the entries that a kept bound blocks."""
        here, entries, rows = field(at.point), flatten(at.point), self._layout.rows()
        count, bounds = len(entries), self._functions.bounds
        room = rows.upper[:count] - entries, entries - rows.lower[:count]

        def along(vector: Array) -> Array:
            step = DOUBLE_STEP / np.max(abs(vector) / at.sizes)
            move = step * vector
            ahead, behind = np.where(move > 0, room, room[::-1])
            backwards = (abs(move) > ahead) & (behind > ahead)
            total = np.zeros(count)
            for sign, part in ((1, move * ~backwards), (-1, move * backwards)):
                if part.any():
                    other = unflatten(at.point, entries + sign * part)
                    total += sign * (field(bounds.clip(other)) - here)
            return total / step

        return along
