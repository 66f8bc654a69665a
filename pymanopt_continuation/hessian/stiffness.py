"""How stiff each part of a point is, which sets its weight in the metric."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..geometry import Geometry
from ..geometry.arrays import EPS, Point, Tangent, random_signs
from ..geometry.frames import Frame
from .base import Smooth
from .metric import Metric
from .spectrum import NULL_MARGIN

Array = np.ndarray

# Along a path a part keeps the largest stiffness that it had, as in MINPACK, or else
# equilibrating would hide that it softens. It may soften by this factor, which is the
# resolution of an event, and leaves half the digits of its eigenvalues.
MAX_SOFTENING = 1e8

# In a descent the stiffness changes fast and far. From one matrix to the next it may
# fall by this factor, which keeps a part from being set loose at an inflection.
DESCENT_SOFTENING = 10

# A probe moves each part by this share of its size: enough to round it differently.
JITTER = 4 * EPS

# Rows of the Hessian whose sizes are within this factor need no equilibrating: their
# parts' stiffnesses then differ by its square at most.
ALIKE = 1e3

# Each sweep of equilibration halves the decades by which the rows differ. This many
# bring units of 1e±15 together.
SWEEPS = 8

# The random products of one sweep. With two, one row in a million looks unlike the
# rest by chance; with four, a row's size is known to 30%.
FIRST_PROBES = 2
PROBES = 4


def descent_metric(metric: Metric, frame: Frame, matrix: Any) -> Metric:
    """Return weights from a matrix at a point that need not be critical."""
    stiffness = _part_means(frame, np.abs(matrix.diagonal()))
    if metric.stiffness is not None:
        stiffness = np.maximum(stiffness, metric.stiffness / DESCENT_SOFTENING)
    return metric.with_stiffness(stiffness)


def critical_metric(problem: Smooth, point: Point, frame: Frame, matrix: Any) -> Metric:
    """Return weights from the matrix at a critical point, and those before it.

    Each part keeps the larger stiffness. A first value is in doubt, and so is one that
    has fallen by over `MAX_SOFTENING`. It is believed unless it is noise: the first as
    it is, and the fallen one times that factor.

    Rounding can repeat itself exactly, and so pass the test for noise. Hence no value
    is believed that is below its part's earlier noise, or its stiffness's rounding.
    """
    now = _part_means(frame, np.abs(matrix.diagonal()))
    before = problem.metric.trusted
    if before is None:
        before = np.zeros(len(now))
    noise = np.zeros(len(now)) if problem.metric.noise is None else problem.metric.noise
    trusted = np.maximum(now, before)
    in_doubt = (now > 0) & ((before == 0) | (before > MAX_SOFTENING * now))
    if in_doubt.any():
        believed = np.where(before == 0, now, MAX_SOFTENING * now)
        is_noise = _is_noise(problem, point, frame, matrix, now)
        is_noise |= now <= np.maximum(noise, NULL_MARGIN * EPS * before)
        noise = np.where(in_doubt & is_noise, np.maximum(noise, now), noise)
        trusted = np.where(in_doubt, np.where(is_noise, before, believed), trusted)
    metric = problem.metric.with_stiffness(trusted if trusted.any() else now)
    if metric.stiffness is not None and not trusted.all():
        # A guess may be too stiff, but no entry of the matrix may stand out.
        metric = metric.with_stiffness(np.maximum(metric.stiffness, now))
    return replace(metric, trusted=trusted, noise=noise)


def aside(
    geometry: Geometry, point: Point, step: Tangent, share: float = JITTER
) -> Point:
    """Take a step, and a little more, so that every entry rounds differently."""
    jitter = geometry.seeded_tangent(point, np.random.default_rng(0))
    lengths = geometry.part_norms(point, jitter)
    factors = share * geometry.part_sizes(point) / np.where(lengths, lengths, 1)
    return geometry.retraction(point, step + geometry.scaled(jitter, factors))


def _is_noise(
    problem: Smooth, point: Point, frame: Frame, matrix: Any, stiffness: Array
) -> Array:
    """Tell which parts have a diagonal that says nothing of their units.

    If the orbit of a symmetry runs along an axis, the entry there is as large as the
    gradient that is left, or its rounding. A step of Jacobi's method changes it
    altogether, and leaves a true stiffness as it is.
    """
    geometry = problem.geometry
    roots = np.sqrt(np.repeat(stiffness, frame.part_dimensions))
    scales = np.divide(1, roots, out=np.zeros(frame.size), where=roots > 0)
    gradient = frame.coordinates(problem.riemannian_gradient(point))
    other = aside(geometry, point, frame.vector(-(scales**2) * gradient))
    probe = scales * random_signs(np.random.default_rng(0), frame.size)
    vector = geometry.transport(point, other, frame.vector(probe))
    product = problem.riemannian_hessian(other, vector)
    change = (
        frame.coordinates(geometry.transport(other, point, product)) - matrix @ probe
    )
    terms = _part_means(frame, scales * (abs(matrix) @ np.abs(probe)))
    errors = _part_means(frame, scales * np.abs(change))
    # A row with many entries has many terms, but their errors add up at random.
    return NULL_MARGIN * errors > np.sqrt(terms)


def estimated_metric(problem: Smooth, point: Point) -> Metric:
    """Equilibrate a Hessian from its products, if its rows differ widely in size.

    This is Ruiz's iteration with random estimates of the rows' norms (Bradley and
    Murray, 2011). It returns the problem's own metric if that serves.
    """
    metric, rng = problem.metric, np.random.default_rng(1)
    for _ in range(SWEEPS if are_unlike(problem, point) else 0):
        squares = 1.0 if metric.weights is None else metric.weights**2
        rows = _row_sizes(problem, point, metric, rng, PROBES)
        metric = metric.with_stiffness(np.nan_to_num(rows, posinf=0.0) * squares)
    return metric


def are_unlike(problem: Smooth, point: Point) -> bool:
    """Tell whether the Hessian's rows differ widely in the problem's metric."""
    if len(problem.geometry.part_dimensions) == 1:
        return False
    rng = np.random.default_rng(0)
    rows = _row_sizes(problem, point, problem.metric, rng, FIRST_PROBES)
    seen = rows[rows > 0]
    return bool(len(seen) and ALIKE * seen.min() < seen.max() < np.inf)


def _row_sizes(
    problem: Smooth, point: Point, metric: Metric, rng: np.random.Generator, probes: int
) -> Array:
    """Estimate the norms of the equilibrated Hessian's rows, part by part."""
    geometry = problem.geometry
    dimensions = np.maximum(geometry.part_dimensions, 1)
    squares = np.zeros(len(dimensions))
    for _ in range(probes):
        # Parts of like size keep a diagonal matrix's estimate free of chance.
        noise = geometry.seeded_tangent(point, rng)
        lengths = geometry.part_norms(point, noise)
        wanted = np.sqrt(dimensions) * np.abs(random_signs(rng, len(dimensions)))
        noise = geometry.scaled(noise, wanted / np.where(lengths, lengths, 1))
        product = problem.riemannian_hessian(point, metric.weighted(noise, -1))
        squares += geometry.part_norms(point, metric.weighted(product, -1)) ** 2
    return np.sqrt(squares / dimensions / probes)


def _part_means(frame: Frame, values: Array) -> Array:
    """Average over the coordinates of each part."""
    dimensions = frame.part_dimensions
    if len(dimensions) == len(values) and dimensions.all():
        return values
    parts = np.repeat(np.arange(len(dimensions)), dimensions)
    return np.bincount(parts, values, len(dimensions)) / np.maximum(dimensions, 1)
