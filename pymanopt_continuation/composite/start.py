"""What a start shows: a unit for each of its parts, and the functions' precision."""

import numpy as np

from ..geometry import Geometry
from ..geometry.arrays import EPS, Point, Tangent, flatten, random_signs
from .constraints import Box
from .envelope import Array
from .functions import Functions
from .scales import PROBES, SECANT, rms, row_sizes
from .units import Units

# Terms and slopes tend to vanish at a start, so the first scales are measured this
# share of each part's size aside.
ASIDE = 0.1

# A guessed unit is cut down in at most so many sweeps, each by up to 1/SECANT.
SWEEPS = 8

# The sweeps end once none has shortened a unit by this factor.
SETTLED = 5

# Single precision does not see a move of this share of the point, and double does.
UNSEEN = 1e-10

# Both see a move of this share.
SEEN = 1e-5

# A bound beyond this is meant as infinite.
LONGEST = 1e19


def own_units(geometry: Geometry, start: Point) -> Units:
    """Take each part's size at the start, and for a zero the others' usual one."""
    sizes = geometry.part_sizes(start)
    return Units(geometry, np.where(sizes > 0, sizes, _usual(sizes)))


def _usual(sizes: Array) -> float:
    return float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0


def first_units(
    functions: Functions, start: Point, known: Units, noise: float = 0.0
) -> Units:
    """Improve the `known` units where an entry is zero or tiny, from the functions.

    ================  ==========================================================
    part              unit
    ================  ==========================================================
    other factor      its size
    nonzero entry     its size, raised towards its reach, up to the usual size
    zero              its reach, within the room between its bounds
    zero, no reach    that room if it is finite, or else the usual size
    ================  ==========================================================

    If `noise` is given, an entry counts as zero below that share of its reach, or below
    the rounding of the largest.
    """
    geometry, bounds = functions.geometry, functions.bounds
    if not bounds.has_entries:
        return known
    sizes = geometry.part_sizes(start)
    usual = _usual(sizes)
    reach, energy = _reach(functions, start, known)
    has_reach = (reach > 0) & (reach < np.inf)

    room = np.minimum(bounds.upper - bounds.lower, LONGEST)
    without_reach = np.where((room > 0) & (room < LONGEST), room, usual)
    for_zeros = np.where(has_reach, reach, without_reach)
    for_zeros = np.minimum(for_zeros, np.where(room > 0, room, np.inf))

    raised = np.clip(np.where(has_reach, reach, 0), sizes, np.maximum(sizes, usual))
    for_others = np.where(bounds.is_entry, raised, sizes)
    least = np.maximum(noise * np.where(has_reach, reach, 0), EPS * sizes.max())
    least = np.where(bounds.is_entry & bool(noise), least, 0)
    units = Units(geometry, np.where(sizes > least, for_others, for_zeros))
    return _cut_down(functions, start, units, energy)


def _reach(functions: Functions, x: Point, known: Units) -> tuple[Array, float]:
    """Return each part's reach, and the cost's energy at the start.

    The reach is the move that changes the cost by that energy, or a row by its size.
    """
    geometry, rng = functions.geometry, np.random.default_rng(0)
    sizes = geometry.part_sizes(x)
    slopes = geometry.part_norms(x, functions.smooth_gradient(x))
    slopes = np.nan_to_num(slopes, posinf=0.0)
    energy = rms(slopes * sizes) or abs(functions.smooth_cost(x))
    rates = slopes / energy if energy else 0 * slopes
    for block in functions.blocks:
        z = block.value(x)
        scale = row_sizes(functions, known, block, x, sizes) if sizes.any() else 0.0
        if isinstance(block.term, Box):
            distance = np.abs(z - block.term._kink(z))
            scale = scale + np.where(distance < LONGEST, distance, np.inf)
        else:
            scale = rms(scale) + rms(z)
        weights = np.divide(1, scale, out=np.zeros(z.shape), where=scale > 0)
        pulls = (
            functions.pull({block: weights * random_signs(rng, z.shape) + 0 * z}, x)
            for _ in range(PROBES)
        )
        columns = np.max([geometry.part_norms(x, pull) for pull in pulls], axis=0)
        rates = np.fmax(rates, columns)
    return 1 / rates, energy


def refitted(functions: Functions, x: Point, units: Units, which: Array) -> Units:
    """Shorten the units of these entries, if they dwarf the energy that x has itself.

    A guess at the start may be far too long where the run ends.
    """
    geometry, rng = functions.geometry, np.random.default_rng(0)
    own, gradient = geometry.part_sizes(x), functions.smooth_gradient(x)
    slopes = np.nan_to_num(geometry.part_norms(x, gradient), posinf=0.0)
    changes = _slope_changes(functions, x, units.resized(own), gradient, rng)
    energy = float(np.linalg.norm(own * np.fmax(slopes, changes)))
    shorter = _cut_down(functions, x, units, energy).sizes
    is_shortened = which & (SETTLED * shorter < units.sizes)
    return units.resized(np.where(is_shortened, shorter, units.sizes))


def _cut_down(functions: Functions, x: Point, units: Units, energy: float) -> Units:
    """Shorten guessed units over which the cost's curvature would far exceed its slope.

    A slope that vanishes by chance suggests a unit that is far too long.
    """
    geometry, bounds = functions.geometry, functions.bounds
    gradient, rng = functions.smooth_gradient(x), np.random.default_rng(0)
    for _ in range(SWEEPS if energy else 0):
        changes = _slope_changes(functions, x, units, gradient, rng)
        excess = np.nan_to_num(units.sizes * changes / energy, nan=np.inf)
        excess = np.clip(excess, 1, SECANT**-2)
        shorter = np.maximum(units.sizes / np.sqrt(excess), geometry.part_sizes(x))
        is_settled = np.all(SETTLED * shorter > units.sizes)
        units = units.resized(np.where(bounds.is_entry, shorter, units.sizes))
        if is_settled:
            break
    return units


def _slope_changes(
    functions: Functions,
    x: Point,
    units: Units,
    gradient: Tangent,
    rng: np.random.Generator,
) -> Array:
    """Return how much each part of the cost's gradient changes over a unit's move."""
    change = functions.smooth_change(x, gradient, SECANT * units.random_move(x, rng))
    return functions.geometry.part_norms(x, change) / SECANT


def beside(functions: Functions, start: Point, units: Units) -> Point:
    """Return a point in general position near the start, where all is defined."""
    bounds = functions.bounds
    move = units.random_move(start, np.random.default_rng(0))
    for share in (ASIDE, SECANT):
        point = bounds.moved(start, bounds.inward(start, share * move))
        values = (np.sum(block.value(point)) for block in functions.blocks)
        if np.isfinite(functions.smooth_cost(point) + sum(values)):
            return point
    return start


def is_single(functions: Functions, x: Point, units: Units) -> bool:
    """Tell whether the cost's gradient or a block ignores moves that are not tiny."""
    bounds = functions.bounds
    move = units.random_move(x, np.random.default_rng(1))
    move = bounds.inward(x, SEEN * move) / SEEN
    points = [x, *(bounds.moved(x, share * move) for share in (UNSEEN, SEEN))]

    def gradient(point: Point) -> Array:
        riemannian, euclidean = functions.smooth_gradients(point)
        return flatten(riemannian if euclidean is None else euclidean)

    for function in (gradient, *(block.value for block in functions.blocks)):
        here, near, far = map(function, points)
        # A large value hides the move even in double precision, and shows nothing.
        expected = np.abs(far - here) * UNSEEN / SEEN
        is_visible = expected > np.spacing(np.abs(here))
        if 2 * np.count_nonzero(is_visible & (near != here)) < is_visible.sum():
            return True
    return False
