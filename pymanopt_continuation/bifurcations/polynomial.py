"""A polynomial map on the unit sphere, fitted to samples."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

Array = np.ndarray


def term_count(variables: int, degree: int) -> int:
    """Return the number of coefficients of a polynomial on a sphere."""
    return sum(math.comb(variables + d - 1, d) for d in (degree - 1, degree))


@dataclass(frozen=True)
class Polynomial:
    """A map from unit vectors to vectors, scaled to a root mean square of one.

    On the sphere, any monomial m equals m·|x|². So those of the two highest degrees
    span all the others.

    Attributes
    ----------
    exponents : ndarray, shape (terms, variables)
        The monomials of the three highest degrees, the third for the derivatives.
    coefficients : ndarray, shape (terms, 1 + variables, outputs)
        Those of the value, and then those of each partial derivative.
    misfit : float
        The standard error of the fit.
    """

    exponents: Array
    coefficients: Array
    misfit: float

    @classmethod
    def fitted(cls, points: Array, values: Array, degree: int) -> "Polynomial":
        """Fit by least squares, to more samples than there are terms."""
        variables = points.shape[1]
        values = values / (np.linalg.norm(values) / math.sqrt(len(values)) or 1.0)
        exponents = _exponents(variables, degree)
        terms = term_count(variables, degree)
        matrix = _monomials(exponents[:terms], points)
        scales = np.linalg.norm(matrix, axis=0)
        solution = np.linalg.lstsq(matrix / scales, values, rcond=None)[0]
        solution /= scales[:, None]
        residual = float(np.linalg.norm(matrix @ solution - values))

        coefficients = np.zeros((len(exponents), 1 + variables, values.shape[1]))
        coefficients[:terms, 0] = solution
        rows = {tuple(powers): row for row, powers in enumerate(exponents)}
        for powers, coefficient in zip(exponents, solution, strict=False):
            for k in np.flatnonzero(powers):
                lowered = tuple(powers - (np.arange(variables) == k))
                coefficients[rows[lowered], 1 + k] = powers[k] * coefficient
        return cls(exponents, coefficients, residual / math.sqrt(len(points) - terms))

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """Return the values at rows of points, and the Jacobians along the sphere."""
        both = np.tensordot(_monomials(self.exponents, points), self.coefficients, 1)
        values, jacobians = both[:, 0], both[:, 1:].swapaxes(1, 2)
        return values, jacobians - (jacobians @ points[:, :, None]) * points[:, None]


def _exponents(variables: int, degree: int) -> Array:
    return np.array(
        [
            np.bincount(factors, minlength=variables)
            for d in (degree, degree - 1, degree - 2)
            for factors in itertools.combinations_with_replacement(range(variables), d)
        ]
    )


def _monomials(exponents: Array, points: Array) -> Array:
    """Return a row for each point, with a column for each monomial."""
    table = np.ones((len(points), len(exponents)))
    for entries, powers in zip(points.T, exponents.T, strict=True):
        table *= np.vander(entries, powers.max() + 1, increasing=True)[:, powers]
    return table
