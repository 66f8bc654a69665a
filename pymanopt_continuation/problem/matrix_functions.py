"""Functions of Hermitian matrices that autograd can differentiate twice.

Differentiating through ``eigh`` divides by the gaps between eigenvalues. Here the
derivatives are the Daleckii-Krein formulas instead, whose divided differences come
from a Taylor series wherever eigenvalues are close.
"""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, primitive
from autograd.tracer import getval, isbox

from ..geometry.arrays import EPS, adjoint
from ..geometry.cache import cached_property

Array = np.ndarray

# Quotients over relative gaps above CLOSE lose eps / CLOSE**2, and the series below it
# about (2 * CLOSE)**TERMS.
CLOSE, TERMS = 0.01, 8
# Whitening a matrix of condition 1e12 leaves this much asymmetry.
ASYMMETRY = 1e-4
# Rounding can push a zero eigenvalue this many n eps times the largest below zero.
ROUNDING_NOISE = 4
# The most second differences that are held in memory at once.
BLOCK = 2**16


def expm(matrix: Any) -> Any:
    """Return the exponential of symmetric or Hermitian matrices.

    Parameters
    ----------
    matrix : array_like, shape (..., n, n)
        Symmetric or Hermitian matrices. Bad input is treated as by `logm`.

    Returns
    -------
    ndarray, shape (..., n, n)
        Twice differentiable by autograd, also at repeated eigenvalues.
    """
    matrix = _hermitian(matrix, "expm")
    return _value(matrix, 0.0, _Exponential("expm", matrix))


def logm(matrix: Any) -> Any:
    """Return the logarithm of positive definite matrices.

    Parameters
    ----------
    matrix : array_like, shape (..., n, n)
        Symmetric or Hermitian positive definite matrices.

    Returns
    -------
    ndarray, shape (..., n, n)
        Twice differentiable by autograd, also at repeated eigenvalues.

    Raises
    ------
    ValueError
        If a matrix is not square, not symmetric, not finite or not positive
        definite. Under ``numpy.errstate(invalid="ignore")`` the last two give NaN
        instead. This package's solvers run under it, and shorten a step that leaves
        the domain.

    Examples
    --------
    >>> import autograd
    >>> autograd.grad(lambda x: logm(x)[0, 1])(np.eye(2))
    array([[0. , 0.5],
           [0.5, 0. ]])
    """
    matrix = _hermitian(matrix, "logm")
    return _value(matrix, 0.0, _Power("logm", matrix, 0.0, 1))


def sqrtm(matrix: Any) -> Any:
    """Return the square root of positive semidefinite matrices.

    Parameters
    ----------
    matrix : array_like, shape (..., n, n)
        Symmetric or Hermitian positive semidefinite matrices, checked as by `logm`.

    Returns
    -------
    ndarray, shape (..., n, n)
        Twice differentiable by autograd wherever `matrix` is positive definite.
    """
    matrix = _hermitian(matrix, "sqrtm")
    return _value(matrix, 0.5, _Power("sqrtm", matrix, 0.5, 0))


def powm(matrix: Any, power: Any) -> Any:
    """Raise positive definite matrices to a real power.

    Parameters
    ----------
    matrix : array_like, shape (..., n, n)
        Symmetric or Hermitian positive definite matrices, checked as by `logm`. A
        constant power of 1, 2, 3... also admits indefinite ones.
    power : float
        One real number, which may depend on the variables of a cost.

    Returns
    -------
    ndarray, shape (..., n, n)
        Twice differentiable by autograd in both arguments, also at power 0.
    """
    number = np.asarray(getval(power))
    if number.ndim or number.dtype.kind not in "fiu":
        raise TypeError(
            f"powm: power must be one real number, not {getval(power)!r}. Pass a float."
        )
    exponent, matrix = float(number), _hermitian(matrix, "powm")
    if not math.isfinite(exponent):
        _out_of_domain(f"powm: power is {exponent}. Pass a finite number.")
        exponent = math.nan
    if exponent >= 1 and exponent.is_integer() and not isbox(power):
        return _product(matrix, int(exponent))
    return _value(matrix, power, _Power("powm", matrix, exponent, 0))


def _product(matrix: Any, count: int) -> Any:
    if count == 1:
        return matrix
    result = _product(matrix @ matrix, count // 2)
    return result @ matrix if count % 2 else result


def _out_of_domain(message: str) -> None:
    if np.geterr()["invalid"] != "ignore":
        raise ValueError(message)


def _culprit(name: str, faulty: Array) -> str:
    index = ", ".join(map(str, np.argwhere(faulty)[0]))
    return f"{name}: matrix[{index}]" if index else f"{name}: matrix"


def _hermitian(matrix: Any, name: str) -> Any:
    """Check the argument, and return its Hermitian part."""
    if isinstance(getval(matrix), list | tuple):
        matrix = anp.array(matrix)
    plain = np.asarray(getval(matrix))
    if plain.dtype.kind not in "fciub":
        raise TypeError(
            f"{name}: matrix must hold numbers, not {plain.dtype}. Pass a dense array; "
            "inside a cost, build it with autograd.numpy."
        )
    if plain.ndim < 2 or not plain.shape[-1] == plain.shape[-2] > 0:
        raise ValueError(
            f"{name}: matrix has shape {plain.shape}, which is not square. Pass an "
            "array of shape (..., n, n)."
        )
    if not isbox(matrix):
        matrix = plain = plain.astype(np.result_type(plain, float), copy=False)
    size = np.abs(plain).max(axis=(-2, -1))
    if not np.isfinite(size).all():
        _out_of_domain(
            f"{_culprit(name, ~np.isfinite(size))} contains NaN or infinity. Pass "
            "finite values."
        )
    skew = np.abs(plain - adjoint(plain)).max(axis=(-2, -1)) > ASYMMETRY * size
    if skew.any():
        raise ValueError(
            f"{_culprit(name, skew)} is not symmetric (Hermitian, if complex). Pass "
            "its symmetric part, or for inv(A) @ X the similar matrix S @ X @ S with "
            "S = powm(A, -0.5)."
        )
    return (matrix + anp.conj(_transposed(matrix))) / 2


def _transposed(matrix: Any) -> Any:
    return anp.swapaxes(matrix, -1, -2)


class _Differences(NamedTuple):
    """The series of f(x + scale t), and the first divided differences f[x_i, x_j].

    `gaps` holds x_j - x_i, or the scale where the two are `close`.
    """

    scale: Array
    series: Array
    gaps: Array
    close: Array
    slopes: Array


class _Spectral:
    """A scalar function f at the eigenvalues x of a stack; NaN where not finite."""

    # Subclasses return f(x); and the length over which f varies, with its series.
    image: Callable[[], Array]
    expansion: Callable[[], tuple[Array, list[Array]]]

    def __init__(self, name: str, matrix: Any) -> None:
        finite = np.isfinite(getval(matrix)).all(axis=(-2, -1))[..., None]
        x, self.vectors = np.linalg.eigh(np.where(finite[..., None], getval(matrix), 0))
        self.name, self.values = name, np.where(finite, x, np.nan)

    @cached_property
    def _differences(self) -> _Differences:
        scale, series = self.expansion()
        gaps = self.values[..., None, :] - self.values[..., None]
        close = np.abs(offsets := gaps / scale[..., None]) < CLOSE
        near, rises = np.where(close, offsets, 0), np.zeros_like(gaps)
        for term in series[:0:-1]:
            rises = rises * near + term[..., None]
        far = series[0][..., None, :] - series[0][..., None]
        gaps = np.where(close, scale[..., None], gaps)
        slopes = np.where(close, rises, far) / gaps
        return _Differences(scale, np.array(series), gaps, close, slopes)

    def value(self) -> Array:
        """Return f(A)."""
        return (self.vectors * self.image()[..., None, :]) @ adjoint(self.vectors)

    def first(self, direction: Array) -> Array:
        """Return the derivative of f(A) in a direction."""
        u, slopes = self.vectors, self._differences.slopes
        return u @ (slopes * (adjoint(u) @ direction @ u)) @ adjoint(u)

    def second(self, a: Array, b: Array) -> Array:
        """Return the second derivative of f(A) in two directions.

        In the eigenbasis, entry (i, j) is the sum over k of
        f[x_i, x_k, x_j] (a_ik b_kj + b_ik a_kj). Where x_i and x_j are far apart, that
        is a difference of matrix products.
        """
        _, _, gaps, close, slopes = self._differences
        a, b = (adjoint(self.vectors) @ d @ self.vectors for d in (a, b))
        da, db = slopes * a, slopes * b
        result = (a @ db - da @ b + b @ da - db @ a) / gaps
        pairs, step = np.argwhere(close), max(1, BLOCK // close.shape[-1])
        for start in range(0, len(pairs), step):
            *stack, i, j = pairs[start : start + step].T
            row, column = (*stack, i), (*stack, j)
            products = a[row] * _transposed(b)[column] + b[row] * _transposed(a)[column]
            result[*row, j] = np.sum(self._curvatures(row, column) * products, axis=-1)
        return self.vectors @ result @ adjoint(self.vectors)

    def _curvatures(self, row: tuple[Array, ...], column: tuple[Array, ...]) -> Array:
        """Return f[x_i, x_k, x_j] for all k, for pairs of close x_i and x_j."""
        scale, series, gaps, close, slopes = self._differences
        result = (slopes[row] - slopes[*row, column[-1]][:, None]) / gaps[column]
        pair, k = np.nonzero(close[column])
        centre = tuple(index[pair] for index in row)
        x, s = self.values[centre], scale[centre]
        u = (self.values[column][pair] - x) / s
        v = (self.values[*centre[:-1], k] - x) / s
        inner = outer = np.zeros_like(x)
        for term in series[:1:-1]:  # Horner's scheme, for a divided difference.
            inner = inner * u + term[centre]
            outer = outer * v + inner
        result[pair, k] = outer / s / s
        return result


class _Exponential(_Spectral):
    def image(self) -> Array:
        return np.exp(self.values)

    def expansion(self) -> tuple[Array, list[Array]]:
        image = self.image()
        series = [image / math.factorial(k) for k in range(TERMS + 2)]
        return np.ones_like(image), series


class _Power(_Spectral):
    """x**power * log(x)**logs, a family that includes its derivatives in the power."""

    def __init__(self, name: str, matrix: Any, power: float, logs: int) -> None:
        super().__init__(name, matrix)
        self.power, self.logs = power, logs

    def rate(self) -> "_Power":
        """Return the derivative in the power."""
        rate = copy.copy(self)
        rate.logs += 1
        vars(rate).pop("_differences", None)
        return rate

    def _admitted(self, outside: Array, need: str) -> Array:
        if outside.any():
            _out_of_domain(
                f"{_culprit(self.name, outside)} is not positive {need}: its smallest "
                f"eigenvalue is {self.values[outside][0, 0]:.3g}. Add a multiple of "
                "the identity, or optimize over SymmetricPositiveDefinite."
            )
        return np.where(outside[..., None], np.nan, np.maximum(self.values, 0))

    def image(self) -> Array:
        lowest, highest = self.values[..., 0], self.values[..., -1]
        if self.power > 0 and not self.logs:
            rounding = ROUNDING_NOISE * self.values.shape[-1] * EPS * highest
            return self._admitted(lowest < -rounding, "semidefinite") ** self.power
        x = self._admitted(lowest <= 0, "definite")
        return x**self.power * np.log(x) ** self.logs

    def expansion(self) -> tuple[Array, list[Array]]:
        x = self._admitted(self.values[..., 0] <= 0, "definite, as a derivative needs")
        steepness = max(1.0, abs(self.power))
        # Entry m is the term of x**power * log(x)**m.
        terms = [x**self.power * np.log(x) ** m for m in range(self.logs + 1)]
        series = []
        for k in range(TERMS + 2):
            series.append(terms[-1])
            terms = [
                ((self.power - k) * term + m * terms[m - 1]) / ((k + 1) * steepness)
                for m, term in enumerate(terms)
            ]
        return x / steepness, series


# `f` holds all the numbers; `matrix` and `power` tell autograd what they
# depend on. Each derivative is symmetric under the form trace(A @ B), so its adjoint
# in autograd's form sum(A * B) is itself between two transpositions.
_value = primitive(lambda matrix, power, f: f.value())
_slope = primitive(lambda matrix, power, direction, f: f.first(direction))
_second = primitive(lambda matrix, power, a, b, f: f.second(a, b))
defvjp(
    _value,
    lambda _, x, p, f: lambda g: _transposed(_slope(x, p, _transposed(g), f)),
    lambda _, x, p, f: lambda g: anp.real(anp.sum(g * _value(x, p, f.rate()))),
)
defvjp(
    _slope,
    lambda _, x, p, d, f: lambda g: _transposed(_second(x, p, d, _transposed(g), f)),
    lambda _, x, p, d, f: lambda g: anp.real(anp.sum(g * _slope(x, p, d, f.rate()))),
    lambda _, x, p, d, f: lambda g: _transposed(_slope(x, p, _transposed(g), f)),
)
