"""The one place where a Hessian is chosen to be dense, sparse or matrix-free.

Nothing tells beforehand how many products a Krylov method will take. So a run rents
before it buys: it works matrix-free until one method has spent what a matrix would
cost, and assembles from then on. That wastes half the work at most, and only once.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from operator import methodcaller

from ..geometry import Geometry
from ..geometry.arrays import Point, Tangent, flatten
from .ambient import ambient_metric
from .assembled import Assembled, CarriedInverse
from .base import Hessian, Smooth
from .dense import Dense
from .matrices import SparseAssembler, dense_matrix
from .matrix_free import MatrixFree
from .metric import Metric
from .sparse import Sparse
from .stiffness import are_unlike, estimated_metric

# Up to this dimension a matrix takes no more products than the quickest Krylov method.
TINY = 8

# Up to this dimension a point with several parts gets a matrix unless the user
# preconditions it. Only that
# gives their weights exactly, and it takes less time than the interpreter's share of
# Lanczos's recurrence.
FEW = 64

# Up to this dimension, a dense matrix is cheap enough to make at every step. A larger
# one preconditions the steps after it. It is also the least at which finding a
# sparsity pattern can pay.
SMALL = 128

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
LOOK = 40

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
        self.spend(1)

    def spend(self, products: float) -> None:
        """Count some products."""
        self._spent += products
        if self._price and self._spent > self._price(self._spent):
            raise TooDear

    def stop(self) -> None:
        """Let all further products pass."""
        self._price = None


class Chooser:
    """What one run has learnt about the cost of its Hessians."""

    def __init__(self, geometry: Geometry, is_preconditioned: bool) -> None:
        dimension = int(geometry.dim)
        has_units = len(geometry.part_dimensions) > 1
        self._assembles = dimension <= (
            FEW if has_units and not is_preconditioned else TINY
        )
        self._dense_price = math.inf
        if dimension <= SMALL or flatten(geometry.example_tangent).size <= MAX_DENSE:
            self._dense_price = max(DENSE_SHARE * dimension, LEAST_PRICE)
        self._assembles &= self._dense_price < math.inf
        self._is_small = dimension <= SMALL
        self._may_look = not self._is_small and (
            geometry.has_local_frames
            or (geometry.has_flat_metric and geometry.converts_hessians)
        )
        self._sparse: SparseAssembler | None = None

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
        matrix-free verdict may miss a negative eigenvalue.
        """
        if isinstance(known, Assembled):
            return known
        examine = methodcaller("eigenpairs" if eigenpairs else "lower_edge")

        def matrix_free(problem: Smooth, price: Callable[[float], float]) -> Hessian:
            meter = Meter(price)
            hessian = MatrixFree(problem, point, risk, charge=meter)
            is_singular = examine(hessian).nullity > 0
            if is_singular and isinstance(problem.metric.inverse, CarriedInverse):
                # Through a factor from elsewhere, soft and null directions look alike.
                meter.spend(math.inf)
            meter.stop()
            return hessian

        if not self._assembles:
            if problem.metric.inverse is None:
                problem = problem.measured_in(estimated_metric(problem, point))
            with suppress(TooDear):
                return matrix_free(problem, self._price(problem, point))
        sparse = self._sparse_matrix(problem, point, critical=True)
        if isinstance(sparse, Sparse):
            self._assembles = sparse.lower_edge().decided and sparse.is_faithful()
            if self._assembles:
                return sparse
            sparse = sparse.stand_in()
        if isinstance(sparse, Metric):
            problem = problem.measured_in(sparse)
        if isinstance(sparse, Metric) or self._dense_price == math.inf:
            with suppress(TooDear):
                return matrix_free(problem, lambda _: self._dense_price)
        dense = self._dense(problem, point, critical=True)
        self._assembles = self._is_small or dense.lower_edge().nullity > 0
        return dense

    def improved(
        self, problem: Smooth, point: Point, gradient: Tangent, radius: float
    ) -> Metric:
        """Return a better metric for a descent whose solve was `TooDear`."""
        found = self._sparse_matrix(problem, point, critical=False)
        if isinstance(found, Metric):
            return found
        if found is None and self._dense_price == math.inf:
            return problem.metric
        hessian = found or self._dense(problem, point, critical=False)
        return hessian.shifted(gradient, radius)

    def _price(self, problem: Smooth, point: Point) -> Callable[[float], float]:
        """Return the price of a matrix in products, as a function of those spent."""

        def price(spent: float) -> float:
            if self._may_look and spent >= LOOK:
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
        return max(price, LOOK if self._sparse.is_ambient else LEAST_PRICE)

    def _sparse_matrix(
        self, problem: Smooth, point: Point, critical: bool
    ) -> Sparse | Metric | None:
        """Return a sparse Hessian, or a metric from the Euclidean one, or nothing."""
        if self._sparse is None:
            return None
        matrix, ordering = self._sparse.matrix(problem, point), self._sparse.ordering
        if matrix is None or ordering is None or ordering.price == math.inf:
            self._sparse, self._assembles = None, False
            return None
        if self._sparse.is_ambient:
            return ambient_metric(problem.metric, matrix, ordering)
        frame = problem.geometry.frame(point)
        return Sparse(problem, point, frame, matrix, critical, ordering)

    def _dense(self, problem: Smooth, point: Point, critical: bool) -> Dense:
        frame = problem.geometry.frame(point)
        matrix = dense_matrix(problem, point, frame)
        return Dense(problem, point, frame, matrix, critical)
