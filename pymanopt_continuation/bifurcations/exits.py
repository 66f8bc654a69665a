"""Where the branches through a singular point cross a shell round it.

The force on the shell is fitted by polynomials of rising degree, until their zeros are
clear. The usual cubic is the first. It is not enough where a symmetry of high order,
such as that of a ring, makes the low terms the same in all directions.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._status import Halt, Status
from ..geometry.arrays import Point
from ..tracking.arclength.curve import Rejected
from .polynomial import Polynomial, term_count
from .shell import Shell
from .zeros import LEAST_MISFIT, Zero, is_in_family, unit_vectors, zeros_of

Array = np.ndarray

# The degrees that are tried. They are odd, since the force often has no even terms.
DEGREES = (3, 5, 7, 9, 13, 17)

# No polynomial has more terms than this, which allows a cubic in 12 null vectors.
MAX_TERMS = 600

# A fit takes this many samples for each term, so that its residual shows its error.
OVERSAMPLING = 2

# A fit with a larger error than this has met noise or a pole, and no degree will do.
HOPELESS = 0.1

# A fit with a larger error than this is not used, and a smaller shell is tried.
MAX_MISFIT = 1e-4

# Two zeros are about as far apart as their slope is large. They are clear of each other
# if its square is this multiple of the fit's error.
CLEAR = 100

# No shell has a smaller radius, or a pitchfork's λ would be lost in its error.
MIN_AMPLITUDE = 1e-4

# Nor has one a larger radius, since the reduction holds only near its centre.
MAX_AMPLITUDE = 0.7

# The search for zeros is given up at this number, which six equal modes stay below.
MAX_EXITS = 1000


@dataclass(eq=False)
class Exit:
    """A branch where it crosses the shell.

    Attributes
    ----------
    place, parameter, point
        Where it crosses.
    nullity : int
        If it stands for a family of branches, the number of null eigenvalues that it
        must keep for that to be the orbit of a symmetry. Otherwise 0.
    is_in_family : callable
        Tells whether another place belongs to that family.
    is_taken : bool
        Whether it has been walked.
    """

    place: Array
    parameter: float
    point: Point
    nullity: int
    is_in_family: Callable[[Array], bool]
    is_taken: bool = False


def first_exits(shell: Shell) -> tuple[Shell, list[Exit]]:
    """Shrink a shell until the force on it can be fitted, or raise `Halt`."""
    if term_count(shell.variables, DEGREES[0]) > MAX_TERMS:
        detail = f"{shell.variables - 1} eigenvalues vanish there, which is too many"
        raise Halt(Status.CORRECTOR_FAILED, detail)
    shell = shell.within_interval()
    while True:
        try:
            return shell, _exits(shell)
        except Rejected as rejected:
            shell = shell.smaller()
            if shell.amplitude < MIN_AMPLITUDE:
                raise rejected.halt from None


def wider_exits(shell: Shell, family: Exit) -> tuple[Shell, list[Exit]] | None:
    """Widen a shell until a `family` that is no orbit falls apart, or return None."""
    # Along a pitchfork, λ moves with the square of the amplitude.
    shift = abs(family.place[-1]) * shell.half_width
    while True:
        shift *= 4
        wider = replace(
            shell,
            amplitude=2 * shell.amplitude,
            half_width=max(shell.half_width, 1.5 * shift),
        ).within_interval()
        if not shell.amplitude < wider.amplitude <= MAX_AMPLITUDE:
            return None
        shell = wider
        try:
            exits = _exits(shell)
        except Rejected:
            return None
        if all(found.nullity < family.nullity for found in exits):
            return shell, exits


def _exits(shell: Shell) -> list[Exit]:
    exits, (model, zeros) = [], _zeros(shell)
    for zero in zeros:
        if shell.inner_side * zero.place[-1] >= 0:  # It lies within the interval.
            lam, point, _ = shell.reduced(zero.place)
            nullity = zero.dimension + len(shell.kernel.orbit) if zero.dimension else 0
            test = partial(is_in_family, model, zero)
            exits.append(Exit(zero.place, lam, point, nullity, test))
    return exits


def _zeros(shell: Shell) -> tuple[Polynomial, list[Zero]]:
    """Raise the degree until all zeros are clear, or the fit is as good as it gets."""
    rng, variables = np.random.default_rng(0), shell.variables
    places, forces = np.empty((0, variables)), list[Array]()
    degrees = [d for d in DEGREES if term_count(variables, d) <= MAX_TERMS]
    for degree in degrees:
        count = OVERSAMPLING * term_count(variables, degree) - len(places)
        new = unit_vectors(rng, count, variables)
        if shell.inner_side:  # The cost may not be defined outside.
            new[:, -1] = shell.inner_side * np.abs(new[:, -1])
        forces += [shell.reduced(place)[2] for place in new]
        places = np.vstack([places, new])
        model = Polynomial.fitted(places, np.array(forces), degree)

        if model.misfit > HOPELESS:
            break
        if model.misfit <= MAX_MISFIT:
            zeros = zeros_of(model, MAX_EXITS)
            if len(zeros) > MAX_EXITS:
                detail = f"over {MAX_EXITS} branches leave it, which is too many"
                raise Halt(Status.CORRECTOR_FAILED, detail)
            if degree == degrees[-1] or all(_is_clear(model, zero) for zero in zeros):
                return model, zeros
    detail = "the gradient is too noisy there, or not smooth"
    raise Rejected(Halt(Status.CORRECTOR_FAILED, detail))


def _is_clear(model: Polynomial, zero: Zero) -> bool:
    """Tell whether a better fit would tell no more about a zero."""
    if model.misfit > LEAST_MISFIT:
        return zero.slope**2 > CLEAR * model.misfit
    # A zero's error is the misfit over its slope. Newton's method converges from there
    # if the square of that error is well below the slope.
    return bool(zero.dimension or zero.slope**1.5 > CLEAR * model.misfit)
