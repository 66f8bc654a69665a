"""Fill any row from the column side of a fitted model."""

from typing import NamedTuple

import numpy as np

from .entries import Array
from .gaussian import regress
from .model import Model
from .objective import EXACT


class RowModel(NamedTuple):
    """Rows of the form ``centre + scale * (basis @ scores)``, with a ridge on scores.

    A row with no value gets the `typical` scores.
    """

    basis: Array
    centre: Array
    scale: Array
    ridge: Array
    typical: Array

    @classmethod
    def of(cls, model: Model) -> "RowModel":
        """Keep what a model says of its columns, and forget its rows."""
        factors = model.factors
        m, k = factors.height, factors.rank
        scores = factors.array[:m]
        column_offsets = factors.array[m:, k:].sum(axis=1)
        # With no penalty, a row with few values takes the most probable exact fit: a
        # vanishing ridge, inverse to each score's variance, which may itself be zero.
        variances = np.mean(scores**2, axis=0) + EXACT**3
        return cls(
            basis=factors.basis()[m:].copy(),
            centre=model.centre + model.scale * column_offsets,
            scale=model.scale,
            ridge=model.ridge + EXACT / variances,
            typical=scores.mean(axis=0),
        )

    def predict(self, rows: Array) -> Array:
        """Return the model of each row, fitted to its values that are not NaN."""
        scaled = (rows - self.centre) / self.scale
        scores = regress(scaled, self.basis, self.ridge)
        scores[np.isnan(scaled).all(axis=1)] = self.typical
        return self.centre + self.scale * (scores @ self.basis.T)
