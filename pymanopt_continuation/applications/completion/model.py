"""What every kind of fit takes and returns."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .entries import Array
from .factors import Factors
from .sampling import sample_product

# A held-out error makes progress if it falls by this factor.
PROGRESS = 0.995
# Errors below this, on data of unit size, are those of an exact fit.
EXACT_ERROR = 1e-7
# A shrinkage that no component of such data passes, and whose square is finite.
_INFINITE = 1e50


def pseudo_huber(residuals: Array) -> Array:
    """Return the pseudo-Huber losses, which a few far entries cannot dominate."""
    return residuals * (residuals / (1 + np.hypot(1, residuals)))


class Settings(NamedTuple):
    """The checked arguments of `complete_matrix`, and what a method adds to them.

    None stands for a setting to choose.
    """

    rank: int | None
    shrinkage: float | None
    offsets: bool | None
    standardize: bool | None
    # Whether the fit is only to be compared with another.
    rough: bool = False
    # Whether the rows get offsets along with the columns.
    row_offsets: bool = True

    def in_unit(self, unit: float) -> "Settings":
        """Return the settings for data that has been divided by `unit`."""
        if self.shrinkage is None:
            return self
        return self._replace(shrinkage=min(self.shrinkage / unit, _INFINITE))


@dataclass(frozen=True, eq=False)
class ValidationCurve:
    """The error on held-out entries as the shrinkage falls, in read-only arrays.

    Attributes
    ----------
    shrinkage, rank, error : ndarray
        At each stage: the shrinkage, which decreases; the best rank, which starts at
        zero; and that model's root mean squared error on the held-out entries.
    best : int
        The index of the chosen stage.
    """

    shrinkage: Array
    rank: Array
    error: Array
    best: int

    @classmethod
    def of(cls, stages: list[Any], best: int) -> "ValidationCurve":
        """Collect triples of shrinkage, rank and error."""
        shrinkage, rank, error = np.transpose(stages)
        return cls(shrinkage, rank.astype(int), error, best)

    def __post_init__(self) -> None:
        for array in (self.shrinkage, self.rank, self.error):
            array.flags.writeable = False

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.shrinkage, self.rank, self.error, self.best)


class Model(NamedTuple):
    """The matrix ``centre + scale * factors``, with a centre and scale by column.

    A row of the left factor is the regression of that row's scaled entries on the
    right one, under `ridge`.
    """

    factors: Factors
    ridge: Array
    centre: Array
    scale: Array
    shrinkage: float
    converged: bool
    curve: ValidationCurve | None = None
    standardized: bool = False

    def predict(self, rows: Array, cols: Array) -> Array:
        """Return the matrix at some cells."""
        scaled = sample_product(*self.factors.pair(), rows, cols)
        return self.centre[cols] + self.scale[cols] * scaled

    def in_units(
        self, centre: Array | float, scale: Array | float, unit: float
    ) -> "Model":
        """Undo a scaling of the data, under which a typical column had this `unit`."""
        curve = self.curve
        if curve is not None:
            curve = replace(
                curve, shrinkage=unit * curve.shrinkage, error=unit * curve.error
            )
        return self._replace(
            centre=centre + scale * self.centre,
            scale=scale * self.scale,
            shrinkage=unit * self.shrinkage,
            curve=curve,
        )
