"""The one place where a Hessian is chosen to be dense, sparse or matrix-free.

Nothing tells beforehand how many products a Krylov method will take. So each method
gets a budget of Hessian products: the `price` of assembling and factoring a matrix.
Once one exceeds it, the run assembles. That wastes half the work at most, and only
once.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from scipy.sparse import csr_array

from ..geometry import Geometry
from ..geometry.arrays import Point, Tangent, flatten
from .ambient import ambient_metric
from .assembled import Assembled, CarriedInverse
from .base import Hessian, Smooth
from .dense import Dense
from .factors import Ordering
from .matrices import SparseAssembler, dense_matrix
from .matrix_free import MatrixFree
from .metric import Metric
from .sparse import Sparse
from .stiffness import are_unlike, estimated_metric

# Up to this dimension a matrix takes no more products than the quickest Krylov method.
ALWAYS_DENSE = 8

# Up to this dimension a point with several parts gets a matrix unless the user
# preconditions it. Only that gives their weights exactly, and it takes less time than
# the interpreter's share of Lanczos's recurrence.
DENSE_FOR_WEIGHTS = 64

# Up to this dimension, a dense matrix is cheap enough to make at every step. A larger
# one preconditions the steps after it. It is also the least at which finding a
# sparsity pattern can pay.
DENSE_EACH_STEP = 128

# Above this dimension a pattern pays, if it serves a hundred matrices.
SPARSE_FOR_MANY = 32

# The most entries that a point may have for a dense matrix. That then takes 32 MB, and
# its eigenvalues a second or two.
MAX_DENSE = 2048

# A dense matrix takes a product for each dimension. It serves several solves, so it
# pays once one of them takes this share of that.
DENSE_SHARE = 0.5

# No matrix is cheaper than this many products, with the interpreter's time counted.
LEAST_PRICE = 6

# Sparsity is looked for once a method has taken this many products. A well-conditioned
# problem never gets so far, and on a dense one the look adds a quarter.
LOOK_FOR_SPARSITY = 40

# One iteration of a Krylov method costs about this many products with a sparse matrix.
ITERATION = 5


class TooDear(Exception):
    """A matrix-free method has spent what a matrix would cost."""


class Meter:
    """Counts the products of one method, and raises `TooDear` at a matrix's price.

    `price` gives that price for a number of products spent.
    """

    def __init__(self, price: Callable[[float], float], spent: float = 0.0) -> None:
        self._price: Callable[[float], float] | None = price
        self._spent = spent

    def __call__(self) -> None:
        """Count a product that is about to be made."""
        self._spent += 1
        if self._price and self._spent > self._price(self._spent):
            raise TooDear

    def stop(self) -> None:
        """Let all further products pass."""
        self._price = None


class Request(NamedTuple):
    """The arguments of `Chooser.examined` that a matrix-free attempt needs."""

    point: Point
    risk: float
    eigenpairs: bool


class Chooser:
    """What one run has learnt about the cost of its Hessians."""

    def __init__(self, geometry: Geometry, is_preconditioned: bool) -> None:
        dimension = int(geometry.dim)
        has_units = self._has_units = len(geometry.part_dimensions) > 1
        self._assembles = dimension <= (
            DENSE_FOR_WEIGHTS if has_units and not is_preconditioned else ALWAYS_DENSE
        )
        self._dense_price = math.inf
        if (
            dimension <= DENSE_EACH_STEP
            or flatten(geometry.example_tangent).size <= MAX_DENSE
        ):
            self._dense_price = max(DENSE_SHARE * dimension, LEAST_PRICE)
        self._assembles &= self._dense_price < math.inf
        self._is_small = dimension <= DENSE_EACH_STEP
        self._may_look = not self._is_small and (
            geometry.has_local_frames
            or (geometry.has_flat_metric and geometry.converts_hessians)
        )
        self._sparse: SparseAssembler | None = None

    @property
    def factors_each_step(self) -> bool:
        """Whether a Hessian that changes fast is best factored anew for each solve."""
        return self._sparse_price() < math.inf or (
            self._assembles and self._has_units and self._is_small
        )

    def expect_many(self, problem: Smooth, point: Point) -> None:
        """Prepare for a Hessian that changes much at each of a hundred solves.

        A small matrix is then made for each, so even there sparsity pays.
        """
        geometry = problem.geometry
        if self._is_small and self._has_units:
            self._assembles = True
            if geometry.has_local_frames and geometry.dim > SPARSE_FOR_MANY:
                self._look(problem, point)

    def first_metric(self, problem: Smooth, point: Point, exact: bool) -> Metric:
        """Return weights for the start of a run, which need not be critical.

        Unless they must be `exact`, parts that are about alike stay as they are.
        """
        if not (
            self._assembles
            and self._is_small
            and len(problem.geometry.part_dimensions) > 1
        ):
            return estimated_metric(problem, point)
        if exact or are_unlike(problem, point):
            return self._dense(problem, point, critical=False).metric
        return problem.metric

    def for_solves(self, problem: Smooth, point: Point) -> Hessian:
        """Return a Hessian at a critical point that may never be examined."""
        if self._assembles and self._is_small:
            return self._dense(problem, point, critical=True)
        return MatrixFree(problem, point)

    def examined(
        self,
        problem: Smooth,
        point: Point,
        risk: float,
        known: Hessian | None = None,
        eigenpairs: bool = False,
    ) -> Hessian:
        """Return a Hessian at a critical point, with its lower edge or its eigenpairs.

        `known` is what `for_solves` gave for that point. `risk` is the chance that a
        matrix-free verdict may miss a negative eigenvalue. The first of these that
        serves is taken:

        1. Products alone, within their budget, unless the run assembles already.
        2. A sparse matrix, if it is the Hessian in the soft directions too.
        3. Products with a sparse preconditioner, or with none if all else is too large.
        4. A dense matrix.
        """
        if isinstance(known, Assembled):
            return known
        request = Request(point, risk, eigenpairs)
        if not self._assembles:
            if problem.metric.inverse is None:
                problem = problem.measured_in(estimated_metric(problem, point))
            if found := _matrix_free(problem, request, self._price(problem, point)):
                return found

        sparse = self._sparse_hessian(problem, point, critical=True)
        if sparse and sparse.lower_edge().decided and sparse.is_faithful():
            self._assembles = True
            return sparse

        # A sparse matrix that is not quite the Hessian still preconditions it.
        metric = sparse.stand_in() if sparse else self._ambient_metric(problem, point)
        if metric or self._dense_price == math.inf:
            self._assembles = False
            problem = problem.measured_in(metric or problem.metric)
            if found := _matrix_free(problem, request, lambda _: self._dense_price):
                return found

        dense = self._dense(problem, point, critical=True)
        # A large matrix serves the steps ahead as their factor, unless it is singular.
        self._assembles = self._is_small or dense.lower_edge().nullity > 0
        return dense

    def improved(
        self, problem: Smooth, point: Point, gradient: Tangent, radius: float
    ) -> Metric:
        """Return a better metric for a descent whose solve was `TooDear`."""
        if sparse := self._sparse_hessian(problem, point, critical=False):
            return sparse.shifted(gradient, radius)
        if metric := self._ambient_metric(problem, point):
            return metric
        if self._dense_price == math.inf:
            return problem.metric
        return self._dense(problem, point, critical=False).shifted(gradient, radius)

    def _price(self, problem: Smooth, point: Point) -> Callable[[float], float]:
        """Return the price of a matrix in products, as a function of those spent."""

        def price(spent: float) -> float:
            if self._may_look and spent >= LOOK_FOR_SPARSITY:
                self._look(problem, point)
            return min(self._dense_price, self._sparse_price())

        return price

    def meter(self, problem: Smooth, point: Point, spent: float = 0.0) -> Meter:
        """Return a meter for a corrector's solve, with some products `spent` before."""
        price = self._price(problem, point)
        # A matrix that is not examined serves half as many purposes.
        return Meter(lambda products: 2 * price(products), spent)

    def _look(self, problem: Smooth, point: Point) -> None:
        self._may_look = False
        self._sparse = SparseAssembler(not problem.geometry.has_local_frames)
        is_sparse = self._sparse.look(problem, point)
        if not (is_sparse and self._sparse_price() < self._dense_price):
            self._sparse = None

    def _sparse_price(self) -> float:
        if self._sparse is None or self._sparse.ordering is None:
            return math.inf
        price = self._sparse.products + self._sparse.ordering.price / ITERATION
        # A preconditioner leaves some iterations to do, however new it is.
        return max(price, LOOK_FOR_SPARSITY if self._sparse.is_ambient else LEAST_PRICE)

    def _sparse_matrix(
        self, problem: Smooth, point: Point, is_ambient: bool
    ) -> tuple[csr_array, Ordering] | None:
        """Return the sparse matrix of one kind, or give sparsity up if it has gone."""
        if self._sparse is None or self._sparse.is_ambient != is_ambient:
            return None
        matrix, ordering = self._sparse.matrix(problem, point), self._sparse.ordering
        if matrix is None or ordering is None or ordering.price == math.inf:
            self._sparse = None
            return None
        return matrix, ordering

    def _sparse_hessian(
        self, problem: Smooth, point: Point, critical: bool
    ) -> Sparse | None:
        if found := self._sparse_matrix(problem, point, is_ambient=False):
            frame = problem.geometry.frame(point)
            return Sparse(problem, point, frame, found[0], critical, found[1])
        return None

    def _ambient_metric(self, problem: Smooth, point: Point) -> Metric | None:
        found = self._sparse_matrix(problem, point, is_ambient=True)
        return ambient_metric(problem, point, *found) if found else None

    def _dense(self, problem: Smooth, point: Point, critical: bool) -> Dense:
        frame = problem.geometry.frame(point)
        matrix = dense_matrix(problem, point, frame)
        return Dense(problem, point, frame, matrix, critical)


def _matrix_free(
    problem: Smooth, request: Request, price: Callable[[float], float]
) -> MatrixFree | None:
    """Examine a Hessian by its products, or return None if a matrix would be better."""
    meter = Meter(price)
    hessian = MatrixFree(problem, request.point, request.risk, charge=meter)
    try:
        spectrum = hessian.eigenpairs() if request.eigenpairs else hessian.lower_edge()
    except TooDear:
        return None
    meter.stop()
    # Through a factor from another point, soft and null directions look alike.
    is_blurred = spectrum.nullity and isinstance(problem.metric.inverse, CarriedInverse)
    return None if is_blurred and price(math.inf) < math.inf else hessian
