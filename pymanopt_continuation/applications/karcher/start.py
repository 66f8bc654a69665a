"""A guess at the mean that needs no eigendecomposition of the matrices."""

from typing import NamedTuple

import numpy as np

from ...geometry.arrays import EPS, adjoint
from .batched import decompose, diagonals, rough_logs, summed_products, times
from .inputs import Stack
from .spectra import MAX_LOG_ERROR
from .tiles import Array, Tile, Tiling

# From this size on, a rough logarithm costs less than an eigendecomposition.
MIN_ROUGH_SIZE = 13
# Rough steps pay between these ratios of the arithmetic to the harmonic mean. Below,
# the guess is close enough; above, single precision loses the smallest eigenvalues.
MIN_RATIO, MAX_RATIO = 1.05, 1e3
# From this near the mean, one decomposition and its series reach a residual of 1e-8.
NEAR = 1e-3
# More rough steps than this cost more than the decomposition that they save.
MAX_ROUGH_STEPS = 3


class Whitened(NamedTuple):
    """Each set's point F Fᴴ, and for each tile the R with Rᴴ R = F⁻¹ A F⁻ᴴ."""

    tiling: Tiling
    frame: Array
    roots: list[Array]

    def moved(self, values: Array, axes: Array) -> "Whitened":
        """Carry the frame in parallel along the step with this eigendecomposition."""
        stretch = np.exp(values / 2)[:, None]
        change = (axes / stretch) @ adjoint(axes)
        roots = self.tiling.map(lambda tile, r: times(r, change[tile[0]]), self.roots)
        frame = self.frame @ (axes * stretch) @ adjoint(axes)
        return Whitened(self.tiling, frame, roots)


def start(stack: Stack, weights: Array, tiling: Tiling, init: Array | None) -> Whitened:
    """Return the first iterate: the guess, or the point with the factor `init`."""
    point, ratios = _midpoint(stack, weights, tiling)
    if init is not None:
        root = adjoint(np.linalg.solve(point.frame, init))
        logs, rows = decompose(root, MAX_LOG_ERROR)
        # The mean lies between the harmonic and arithmetic means, so no farther away.
        reach = np.log(ratios[:, -1:])
        return point.moved(_centred(np.clip(logs, -reach, reach)), adjoint(rows))
    is_large = tiling.size >= MIN_ROUGH_SIZE and weights.shape[1] > 2
    if is_large and MIN_RATIO < ratios.max() < MAX_RATIO:
        return _refined(point, weights, ratios)
    return point


def _centred(logs: Array) -> Array:
    """Keep a step from changing the determinant, which the guess has exactly."""
    return logs - logs.mean(axis=-1, keepdims=True)


def _midpoint(stack: Stack, weights: Array, tiling: Tiling) -> tuple[Whitened, Array]:
    """Return the midpoint of the arithmetic and harmonic means, and their ratios.

    Scaling a matrix only scales the mean, so each is given determinant 1. The midpoint
    is exact for two matrices, and right to second order in the spread of more.
    """

    def summarise(tile: Tile) -> tuple[Array, ...]:
        matrices, factors, inverses = stack.factorised(tile)
        logs = np.log(diagonals(factors).real).mean(axis=-1)
        shares, shrink = weights[tile], np.exp(-logs)
        inverses *= (np.sqrt(shares) / shrink)[..., None, None]
        return (
            np.multiply(adjoint(factors), shrink[..., None, None], order="C"),
            np.einsum("sm,smij->sij", shares * shrink**2, matrices),
            summed_products(inverses, inverses),
            (shares * logs).sum(axis=1),
        )

    roots, *sums = map(list, zip(*tiling.map(summarise), strict=True))
    arithmetic, inverse_harmonic, log_size = map(tiling.total, sums)
    root = np.linalg.cholesky(arithmetic)
    ratios, axes = np.linalg.eigh(adjoint(root) @ inverse_harmonic @ root)
    # The arithmetic mean is the larger, whatever rounding says.
    ratios = np.maximum(ratios, np.maximum(1, EPS * ratios[:, -1:]))
    volume = np.log(diagonals(root).real) - np.log(ratios) / 4
    stretch = (ratios**-0.25 / np.exp(volume.mean(axis=-1, keepdims=True)))[:, None]
    frame = root @ (axes * stretch) * np.exp(log_size)[:, None, None]
    whitener = np.linalg.solve(adjoint(root), axes / stretch)
    roots = tiling.map(lambda tile, r: times(r, whitener[tile[0]]), roots)
    return Whitened(tiling, frame, roots), ratios


def _refined(point: Whitened, weights: Array, ratios: Array) -> Whitened:
    """Take gradient steps with rough logarithms.

    The logarithms of `ratios` estimate the variance of those of the eigenvalues, and
    so the Hessian's typical size. A step leaves about a third of its excess over 1.
    """
    tiling = point.tiling
    curvature = np.sqrt(1 + np.log(ratios).mean(axis=-1, keepdims=True) / 3)
    for _ in range(MAX_ROUGH_STEPS):
        parts = tiling.map(
            lambda tile, r: rough_logs(r, weights[tile]), point.roots, slow=True
        )
        if not np.isfinite(descent := tiling.total(parts)).all():
            break  # An outlier is beyond single precision.
        values, axes = np.linalg.eigh(descent)
        values = _centred(values) / curvature
        point = point.moved(values, axes)
        if np.abs(values * (curvature - 1) / 3).max() < NEAR:
            break
    return point
