"""Measuring, for each part of a point, how far the gradient stays linear in it.

A part is moved ever further, and its own part of the gradient is watched, which
involves no other part's unit. Its length is where that bends. If it never does, the
length is the move that changes the cost about as much as the other parts' lengths do.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..geometry import Geometry
from ..geometry.arrays import EPS, Point, Tangent
from ..geometry.base import DIFFERENCE_STEP
from ..geometry.differences import (
    EXACT,
    LINEAR,
    REACH,
    RUNG,
    Field,
    nearby,
    step_share,
)
from ..geometry.product import Factors

# Up to so many parts are moved one at a time, at 10 to 25 gradients each.
MAX_ALONE = 2000
# More are dealt into so many groups, which move together. The number is prime, so that
# neighbours on a grid seldom share a group.
GROUPS = 61
# Curvature makes a slope's change grow from rung to rung by more than this, and
# rounding does not do so twice in a row.
GROWTH = RUNG / 3
# Dividing lengths by this lowers a quadratic's energy by one rung.
SHORTENING = math.sqrt(RUNG)


class PartRanges(NamedTuple):
    """For each part, a length in its own unit and a step for central differences."""

    lengths: np.ndarray
    steps: np.ndarray


def part_ranges(
    geometry: Geometry,
    cost: Callable[[Point], float],
    field: Field,
    point: Point,
    usual: float | np.ndarray,
    parts: np.ndarray | None = None,
) -> PartRanges:
    """Measure some `parts`, by default all.

    The others keep the `usual` step, as does a part that nothing depends on.
    """
    if parts is None:
        parts = np.flatnonzero(geometry.part_dimensions)
    survey = _Survey(geometry, cost, field, point)
    alone = len(parts) <= MAX_ALONE
    count = len(parts) if alone else GROUPS
    walks = [survey.walk(parts[first::count]) for first in range(count)]
    energy = _typical_energy(walks, survey.cost_here)

    lengths, least, noise = np.zeros((3, len(survey.sizes)))
    for walk in walks:
        lengths[walk.parts], least[walk.parts] = walk.lengths(energy)
        noise[walk.parts] = walk.noise_shares()
    if alone:
        for part in parts[lengths[parts] == 0]:
            lengths[part] = survey.indirect_length(part, lengths, energy)
    fallback = np.maximum(survey.sizes, usual / DIFFERENCE_STEP)
    lengths[parts] = np.where(lengths > 0, lengths, fallback)[parts]
    lengths = survey.shortened(lengths, least, energy)
    lengths = np.where(lengths > 0, lengths, fallback)

    # Far from its origin, a part is rounded more coarsely than its length.
    rounding = np.cbrt(EPS * np.fmax(survey.sizes / lengths, 1.0))
    return PartRanges(lengths, np.fmax(noise, rounding) * lengths)


class _Walk:
    """What some parts' own rows did as those parts moved. Each list has a row a rung.

    The `change` at a rung is that of the slope since the rung before, as a share.
    """

    def __init__(
        self, parts: np.ndarray, sizes: np.ndarray, pulls: np.ndarray, free: np.ndarray
    ) -> None:
        self.parts, self.sizes, self.pulls, self.free = parts, sizes, pulls, free
        self.moves: list[np.ndarray] = []
        self.slopes: list[np.ndarray] = []
        self.changes: list[np.ndarray] = []
        # Where each row bends, or 0, and the curvature up to there.
        self.bends, self.curvatures = np.zeros(len(parts)), np.zeros(len(parts))
        self.least = np.full(len(parts), LINEAR)

    def record(self, move: np.ndarray, slope: np.ndarray, change: np.ndarray) -> None:
        """Add a rung, and note the rows that bend at it."""
        self.moves.append(move)
        self.slopes.append(slope)
        self.changes.append(change)
        if len(self.moves) < 4:
            return
        oldest, older, before = self.changes[-4:-1]
        # A slope that leaps from being exact has met rounding, not curvature.
        settled = (self.bends == 0) & (before > EXACT) & (before <= LINEAR)
        leaves = settled & ~(change <= LINEAR)
        # A ripple on a steep slope never changes it much, but its effect levels off.
        rose = (older > GROWTH * oldest) & (older > EXACT) & (before > GROWTH * older)
        crests = settled & rose & (change < GROWTH * before)
        near = self.moves[-2]
        length = np.where(leaves, np.fmin(near / before, move / change), 0.0)
        length = np.fmax(length, near)
        self.bends = np.where(leaves | crests, length, self.bends)
        self.curvatures = np.where(leaves | crests, self.slopes[-2], self.curvatures)
        self.least = np.where(settled, np.fmin(self.least, before), self.least)

    def noise_shares(self) -> np.ndarray:
        """Return the share of its length that a row's noise calls for as a step."""
        return np.where(self.bends > 0, [step_share(c) for c in self.least], 0.0)

    def lengths(self, energy: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the lengths, 0 for a row that never stirred, and the least of each.

        Only a length that rests on the `energy` may be shortened.
        """
        lengths, least = self._unbent_lengths(energy)
        bent = self.bends > 0
        return np.where(bent, self.bends, lengths), np.where(bent, self.bends, least)

    def _unbent_lengths(self, energy: float) -> tuple[np.ndarray, np.ndarray]:
        moves, slopes = np.array(self.moves), np.array(self.slopes)
        changes, rises = np.array(self.changes), moves * slopes
        straight = np.any((changes <= EXACT) & (slopes > 0), axis=0)
        reached = ~(moves * rises < energy)
        # A row with no slope here, as at an inflection, bends when it changes much.
        reached |= ~straight & (self.pulls > 0) & (rises >= LINEAR * self.pulls)
        # If it changes by rounding only, its own value does the work.
        reached |= ~straight & (moves * self.pulls >= energy)
        rung, columns = reached.argmax(axis=0), np.arange(len(self.parts))
        # The rung overshoots by an unknown factor, which a straight row gives away.
        exact = np.sqrt(energy / slopes[rung, columns])
        rough = moves[rung, columns] / math.sqrt(RUNG)
        lengths = np.where(straight & (exact > 0), exact, rough)
        lengths = np.where(reached.any(axis=0), lengths, 0.0)
        # A straight row's changes are rounding, which tells the size of its terms.
        noisy = (changes > EXACT) & (changes < math.inf)
        hidden = np.max(np.fmin(changes, 1) * moves * noisy, axis=0) / (RUNG * EPS)
        least = np.fmax(self.sizes, hidden * (straight & self.free))
        lengths = np.where(straight, np.fmax(lengths, least), lengths)
        return np.where(self.free, lengths, self.sizes), least


class _Survey:
    """The walks away from one point."""

    def __init__(
        self,
        geometry: Geometry,
        cost: Callable[[Point], float],
        field: Field,
        point: Point,
    ) -> None:
        self.geometry, self.cost, self.field, self.point = geometry, cost, field, point
        self.here, self.cost_here = field(point), cost(point)
        self.sizes, self.free = geometry.part_sizes(point), _are_cones(geometry)
        self.pulls = geometry.part_norms(point, self.here)
        noise = geometry.seeded_tangent(point, np.random.default_rng(0))
        norms = geometry.part_norms(point, noise)
        self.unit = geometry.scaled(noise, 1 / np.where(norms > 0, norms, 1.0))
        # A walk starts just clear of the part's rounding. Only on a cone does it go
        # beyond the part's size.
        self.first = np.where(self.sizes > REACH**-2, EPS * self.sizes, REACH**-2)
        self.last = np.where(self.free, REACH * np.fmax(self.sizes, 1), self.sizes)

    def walk(self, parts: np.ndarray) -> _Walk:
        """Move some parts together, each until its row bends."""
        geometry, point = self.geometry, self.point
        walk = _Walk(parts, self.sizes[parts], self.pulls[parts], self.free[parts])
        move, going = RUNG * self.first[parts], np.ones(len(parts), bool)
        factors = np.zeros_like(self.sizes)
        before, norms_before = 0.0 * self.here, np.zeros(len(parts))
        while going.any():
            factors[parts] = move * going
            rise = self._rise(geometry.scaled(self.unit, factors))
            factors[parts] = going / move
            slope = geometry.scaled(rise, factors)
            norms = geometry.part_norms(point, slope)[parts]
            change = geometry.part_norms(point, slope - before)[parts] / norms_before
            # A part that has stopped is taken to go on exactly straight.
            walk.record(move, norms, np.where(going, change, 0.0))
            before, norms_before, move = slope, norms, RUNG * move
            going &= (walk.bends == 0) & np.isfinite(norms) & (move <= self.last[parts])
        return walk

    def indirect_length(self, part: int, lengths: np.ndarray, energy: float) -> float:
        """Measure a part by the cost and by the rows whose `lengths` are known."""
        geometry, factors = self.geometry, np.zeros_like(self.sizes)
        move = RUNG * self.first[part]
        while move <= self.last[part]:
            factors[part] = move
            vector = geometry.scaled(self.unit, factors)
            work = lengths @ geometry.part_norms(self.point, self._rise(vector))
            there = self.cost(geometry.retraction(self.point, vector))
            # A bounded effect may never reach the whole of the energy.
            if not work + abs(there - self.cost_here) < energy / RUNG:
                return move
            move *= RUNG
        return 0.0

    def shortened(
        self, lengths: np.ndarray, least: np.ndarray, energy: float
    ) -> np.ndarray:
        """Shorten lengths, down to the `least`, until they also hold all together.

        A product of entries is linear in each, and curves only as several move.
        """
        geometry = self.geometry
        while np.any(loose := (lengths > least) & (lengths > self.first)):
            moves = np.where(loose, lengths, 0.0)
            rise = self._rise(geometry.scaled(self.unit, moves))
            work = moves @ geometry.part_norms(self.point, rise)
            if work <= RUNG * energy * np.count_nonzero(loose):
                break
            lengths = np.where(loose, np.fmax(lengths / SHORTENING, least), lengths)
        return lengths

    def _rise(self, vector: Tangent) -> Tangent:
        return nearby(self.geometry, self.field, self.point, vector) - self.here


def _typical_energy(walks: list[_Walk], cost: float) -> float:
    """Return how much the cost changes when a part moves by its length."""
    energies = np.concatenate([w.curvatures * w.bends**2 for w in walks])
    energies = energies[energies > 0]
    if energies.size:
        return float(np.median(energies))
    # With no bend to go by, any number puts the parts on a par with one another.
    forces = sum(float(w.pulls @ w.sizes) for w in walks)
    guess = max(abs(cost), forces)
    return guess if 0 < guess < math.inf else 1.0


def _are_cones(geometry: Geometry) -> np.ndarray:
    """Tell for each part whether it has a unit, so that its size is no limit."""
    if isinstance(geometry, Factors):
        return np.concatenate([_are_cones(factor) for factor in geometry.factors])
    return np.full(len(geometry.part_dimensions), geometry.is_cone)
