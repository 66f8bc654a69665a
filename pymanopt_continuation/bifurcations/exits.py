"""Where the branches through a singular point cross a sphere round it.

The force on the sphere is fitted by polynomials of rising degree, until their zeros are
clear. The usual cubic is the first. It is not enough where a symmetry of high order,
such as that of a ring, makes the low terms the same in all directions.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._status import Halt, Status
from ..geometry.arrays import Point
from ..tracking.arclength.curve import Rejected
from .polynomial import Polynomial, term_count
from .sphere import Sphere
from .zeros import LEAST_MISFIT, Zero, unit_vectors, zeros_of

Array = np.ndarray

# The degrees that are tried. They are odd, since the force often has no even terms.
DEGREES = (3, 5, 7, 9, 13, 17)

# No polynomial has more terms than this, which allows a cubic in 12 null vectors.
MAX_TERMS = 600

# A fit takes this many samples for each term, so that its residual shows its error.
OVERSAMPLING = 2

# A fit with a larger error than this has met noise or a pole, and no degree will do.
HOPELESS = 0.1

# A fit with a larger error than this is not used, and a smaller sphere is tried.
MAX_MISFIT = 1e-4

# Two zeros are about as far apart as their slope is large. They are clear of each other
# if its square is this multiple of the fit's error.
CLEAR = 100

# No sphere has a smaller radius, or a pitchfork's λ would be lost in its error.
MIN_AMPLITUDE = 1e-4

# Nor has one a larger radius, since the reduction holds only near its centre.
MAX_AMPLITUDE = 0.7

# The search for zeros is given up at this number, which six equal modes stay below.
MAX_EXITS = 1000


@dataclass(eq=False)
class Exit:
    """A branch where it crosses the sphere.

    Attributes
    ----------
    place, parameter, point
        Where it crosses.
    nullity : int
        If it stands for a family of branches, the number of null eigenvalues that it
        must keep for that to be the orbit of a symmetry. Otherwise 0.
    is_taken : bool
        Whether it has been walked.
    """

    place: Array
    parameter: float
    point: Point
    nullity: int
    is_taken: bool = False


def first_exits(sphere: Sphere) -> tuple[Sphere, list[Exit]]:
    """Shrink a sphere until the force on it can be fitted, or raise `Halt`."""
    if term_count(sphere.variables, DEGREES[0]) > MAX_TERMS:
        detail = f"{sphere.variables - 1} eigenvalues vanish there, which is too many"
        raise Halt(Status.CORRECTOR_FAILED, detail)
    sphere = sphere.within_interval()
    while True:
        try:
            return sphere, _exits(sphere)
        except Rejected as rejected:
            sphere = sphere.smaller()
            if sphere.amplitude < MIN_AMPLITUDE:
                raise rejected.halt from None


def wider_exits(sphere: Sphere, family: Exit) -> tuple[Sphere, list[Exit]] | None:
    """Widen a sphere until a `family` that is no orbit falls apart, or return None."""
    # Along a pitchfork, λ moves with the square of the amplitude.
    shift = abs(family.place[-1]) * sphere.half_width
    while True:
        shift *= 4
        wider = replace(
            sphere,
            amplitude=2 * sphere.amplitude,
            half_width=max(sphere.half_width, 1.5 * shift),
        ).within_interval()
        if not sphere.amplitude < wider.amplitude <= MAX_AMPLITUDE:
            return None
        sphere = wider
        try:
            exits = _exits(sphere)
        except Rejected:
            return None
        if all(found.nullity < family.nullity for found in exits):
            return sphere, exits


def _exits(sphere: Sphere) -> list[Exit]:
    exits = []
    for zero in _zeros(sphere):
        if sphere.inward * zero.place[-1] >= 0:  # It lies within the interval.
            lam, point, _ = sphere.reduced(zero.place)
            nullity = zero.dimension + len(sphere.kernel.orbit) if zero.dimension else 0
            exits.append(Exit(zero.place, lam, point, nullity))
    return exits


def _zeros(sphere: Sphere) -> list[Zero]:
    """Raise the degree until all zeros are clear, or the fit is as good as it gets."""
    rng, variables = np.random.default_rng(0), sphere.variables
    places, forces = np.empty((0, variables)), list[Array]()
    degrees = [d for d in DEGREES if term_count(variables, d) <= MAX_TERMS]
    for degree in degrees:
        count = OVERSAMPLING * term_count(variables, degree) - len(places)
        new = unit_vectors(rng, count, variables)
        if sphere.inward:  # The cost may not be defined outside.
            new[:, -1] = sphere.inward * np.abs(new[:, -1])
        forces += [sphere.reduced(place)[2] for place in new]
        places = np.vstack([places, new])
        model = Polynomial.fitted(places, np.array(forces), degree)

        if model.misfit > HOPELESS:
            break
        if model.misfit <= MAX_MISFIT:
            zeros = zeros_of(model, MAX_EXITS)
            if len(zeros) > MAX_EXITS:
                detail = f"over {MAX_EXITS} branches leave it, which is too many"
                raise Halt(Status.CORRECTOR_FAILED, detail)
            are_clear = all(zero.slope**2 > CLEAR * model.misfit for zero in zeros)
            if are_clear or model.misfit <= LEAST_MISFIT or degree == degrees[-1]:
                return zeros
    detail = "the gradient is too noisy there, or not smooth"
    raise Rejected(Halt(Status.CORRECTOR_FAILED, detail))
