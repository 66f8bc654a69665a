"""The lowest eigenvalue along a path, and where it is heading."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from scipy.optimize import brentq

from ..hessian import Spectrum

# The eigenvalue vanishes like a power of the distance in λ, which is least at a fold.
FOLD_POWER = 0.5

# A decay that looks like a higher power than this has no zero in sight.
MAX_POWER = 6.0

# The power is fitted to this precision, which is beyond that of the eigenvalues.
POWER_PRECISION = 1e-6

# An eigenvalue is falling once it has lost this share, which is beyond its error.
FALLING = 0.03

# Examinations need be no closer than this share of the interval, until they find a
# zero ahead.
DENSEST = 1 / 20

# They are at most this share of the interval apart, so that a long step cannot pass
# over a long loss of stability.
SPARSEST = 1 / 4


class Sample(NamedTuple):
    """The lowest positive eigenvalue at one λ, and a few `above` it.

    `nullity` is None if there are null directions, but they were not counted.
    """

    parameter: float
    positive: float
    nullity: int | None
    above: tuple[float, ...] = ()

    @classmethod
    def of(cls, lam: float, spectrum: Spectrum) -> "Sample":
        """Keep what a forecast needs of a spectrum."""
        nullity = spectrum.nullity
        is_counted = len(spectrum.null_vectors) == nullity
        above = tuple(map(float, spectrum.above))
        return cls(lam, spectrum.positive, nullity if is_counted else None, above)

    def has_vanished_in(self, later: Spectrum) -> bool:
        """Tell whether a later spectrum is known to have more null directions."""
        return self.nullity is not None and later.nullity > self.nullity


def forecast(samples: Sequence[Sample]) -> float:
    """Return how far beyond three falling samples a power law reaches zero."""
    if len(samples) < 3:
        return math.inf
    # The eigenvalue that will vanish need not be the lowest yet. A product of several
    # has its zero, and stays smooth as they change places.
    count = min(len(sample.above) for sample in samples[-3:])
    unit = samples[-1].positive
    a, b, c = (
        s._replace(positive=s.positive * math.prod(v / unit for v in s.above[:count]))
        for s in samples[-3:]
    )
    if not (_falls(a, b) and _falls(b, c)):
        return math.inf

    def mismatch(power: float) -> float:
        gap = abs(c.parameter - b.parameter)
        return _zero_of(a, b, power) - gap - _zero_of(b, c, power)

    if mismatch(MAX_POWER) <= 0:
        return math.inf
    power = FOLD_POWER
    if mismatch(FOLD_POWER) < 0:
        power = brentq(mismatch, FOLD_POWER, MAX_POWER, xtol=POWER_PRECISION)
    return _zero_of(b, c, power)


def horizon(samples: Sequence[Sample], span: float) -> float:
    """Return how far beyond the last sample the eigenvalue can be taken on trust."""
    distance = math.inf if len(samples) > 1 else SPARSEST * span / 2
    if len(samples) > 1 and _falls(*samples[-2:]):
        distance = _zero_of(samples[-2], samples[-1], 1.0)
    return min(max(distance, DENSEST * span), SPARSEST * span)


def _falls(first: Sample, second: Sample) -> bool:
    return second.positive < (1 - FALLING) * first.positive < math.inf


def _zero_of(first: Sample, second: Sample, power: float) -> float:
    """Return the distance from the second sample to the zero of a power law."""
    ratio = (second.positive / first.positive) ** (1 / power)
    return abs(second.parameter - first.parameter) * ratio / (1 - ratio)
