"""From a composite problem's parts and a start to the family that a run follows."""

import numpy as np

from ..geometry.arrays import Point, is_finite, leaves, rebuild
from ..problem.checks import INSIDE
from ..problem.sources import UserDerivatives
from .audit import audit_block, cost_is_contradicted, is_linear
from .blocks import Block, split
from .bounds import KeptBounds
from .constraints import Box
from .envelope import Array
from .family import Sharpening
from .functions import Functions
from .multipliers import MethodOfMultipliers
from .safeguards import Restore
from .start import beside, first_units, is_single, own_units
from .terms import Max
from .units import Units

# A start on a bound at which the cost is not finite is moved inside by this share of
# the entry's size, as in Ipopt.
PUSH = 1e-2


def sharpening(
    cost: UserDerivatives,
    blocks: list[Block],
    start: Point,
    multipliers: list[Array] | None,
    restore: Restore | None,
    parameter: float | None,
) -> Sharpening:
    """Check the parts at the start, and return the path from there.

    `parameter` is the user's λ, or None if the problem has no interval.
    """
    is_parametric, parameter = parameter is not None, parameter or 0.0
    for block in blocks if is_parametric else ():
        block.move_to(parameter)
    bounds = KeptBounds(cost.geometry)
    penalised = [block for block in blocks if not _keep(bounds, block, start)]
    if bounds.are_set:
        cost = cost.trusting()  # Its own audits would look beyond the bounds.
    start = _inside(cost, bounds, bounds.clip(start), parameter)
    for block in penalised:
        check_block(block, start)
    penalised = [block for block in penalised if block.value(start).size]
    differences = bounds.has_entries and "riemannian_hessian" not in cost.given
    differences = differences and cost.ambient_hessian(start, parameter) is None
    functions = Functions(cost, penalised, bounds, differences, parameter)
    units = own_units(cost.geometry, start)
    _audit(functions, cost, start, units, is_parametric)
    units = first_units(functions, start, units)
    functions.is_single = is_single(functions, beside(functions, start, units), units)
    estimates = None if multipliers is None else _estimates(blocks, multipliers, start)
    method = MethodOfMultipliers(functions, start, units, estimates, restore)
    return Sharpening(method, blocks)


def _audit(
    functions: Functions,
    cost: UserDerivatives,
    start: Point,
    units: Units,
    is_parametric: bool,
) -> None:
    """Raise if a first derivative is wrong, and note which second ones are known."""
    generic = beside(functions, start, units)
    mapped = [block for block in functions.blocks if type(block) is not Block]
    linear = _audit_blocks(functions, mapped, start, generic, units)
    if is_parametric:
        # A term in λ may vanish at the start, and hide its fault or its curvature.
        here, (first, last) = functions.parameter, cost.interval
        functions.move_to(first + INSIDE * (last - first))
        linear &= _audit_blocks(functions, mapped, start, generic, units)
        functions.move_to(here)
    for block in linear:
        block.knows_curvature = True
    is_automatic = (
        cost.backend.differentiates and "euclidean_gradient" not in cost.given
    )
    is_unaudited = is_automatic and functions.bounds.are_set
    if is_unaudited and cost_is_contradicted(functions, generic, units):
        raise ValueError(cost.backend.untraceable("its automatic gradient is wrong"))


def _audit_blocks(
    functions: Functions, blocks: list[Block], start: Point, aside: Point, units: Units
) -> set[Block]:
    """Raise if a Jacobian is wrong, and return the blocks that are linear."""
    for block in blocks:
        audit_block(functions, block, aside, units)
    return {block for block in blocks if is_linear(block, start, aside)}


def _keep(bounds: KeptBounds, block: Block, start: Point) -> bool:
    """Keep a block's bounds on Euclidean entries; tell whether that is all of it."""
    box = block.term
    if not isinstance(box, Box):
        return False
    is_kept = np.zeros(1, bool)
    if block.on_point and bounds.has_entries:
        check_block(block, start)
        lower, upper = (rebuild(start, split(b, start)) for b in (box.lb, box.ub))
        block.is_kept = bounds.narrow(lower, upper)
        zeros = rebuild(start, (np.zeros(array.shape) for array in leaves(start)))
        marks = bounds.with_entries(zeros, np.ones(len(bounds.is_entry)))
        is_kept = (block.value(marks) > 0) & block.is_kept
        is_kept |= np.isinf(box.lb) & np.isinf(box.ub)
    wanted = np.ravel(box.keep_feasible)
    if np.any(wanted & ~is_kept.ravel()):
        raise ValueError(
            f"{block.name}: keep_feasible holds only for Bounds on Euclidean entries. "
            "Other constraints are approached from outside, so leave it out."
        )
    return block.is_kept and bool(is_kept.all())


def _inside(
    cost: UserDerivatives, bounds: KeptBounds, start: Point, parameter: float
) -> Point:
    """Move the entries off their bounds, if the cost or its slope is not finite."""
    if not bounds.are_set:
        return start
    is_defined = np.isfinite(cost.cost(start, parameter))
    if is_defined and is_finite(cost.gradients(start, parameter)[0]):
        return start
    sizes = own_units(cost.geometry, start).sizes
    push = PUSH * np.minimum(sizes, bounds.upper - bounds.lower)
    here = bounds.entries(start)
    moved = here + push * (here <= bounds.lower) - push * (here >= bounds.upper)
    return bounds.with_entries(start, moved)


def _estimates(
    blocks: list[Block], multipliers: list[Array], start: Point
) -> dict[Block, Array]:
    """Pair the multipliers of an earlier result with the blocks."""
    zeros = {block: 0 * block.value(start) for block in blocks}
    if len(multipliers) != len(blocks) or any(
        block.is_convex and multiplier.shape != zeros[block].shape
        for block, multiplier in zip(blocks, multipliers, strict=False)
    ):
        raise ValueError(
            "warm_start comes from a problem with other terms or constraints. Pass "
            "only its point, as initial_point."
        )
    pairs = zip(blocks, multipliers, strict=True)
    return {b: y if b.is_convex and not b.is_kept else zeros[b] for b, y in pairs}


def check_block(block: Block, point: Point) -> None:
    """Raise if a term or a constraint does not apply at a point."""
    z = block.value(point)
    if not ((z.size or isinstance(block.term, Box)) and np.isfinite(z).all()):
        raise ValueError(
            f"{block.name} is empty, NaN or infinite at the initial point. Start where "
            "it is defined, and check its data."
        )
    if np.iscomplexobj(z) and isinstance(block.term, Box | Max):
        raise TypeError(
            f"{block.name} orders complex numbers. Give it a function that returns "
            "real parts, imaginary parts or squared moduli."
        )
    block.term._check(z, block.name)
