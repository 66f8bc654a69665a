"""A cost on a manifold that depends on a parameter."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymanopt
from pymanopt.manifolds.manifold import Manifold

from .._checks import accepts, checked_interval, finite_number
from .._errors import printable
from .._pymanopt import picklable, taking_arrays, undecorated
from ..geometry import Geometry, repair
from ..geometry.arrays import Point
from ..geometry.cache import cached_property
from .backends import make_backend
from .family import Approach, Family
from .frozen import FrozenProblem
from .sources import UserDerivatives

Function = Callable[..., Any]


class ParametricProblem:
    """Minimise ``cost(x, lam)`` over a manifold, for each λ of an interval.

    Every function takes the arguments that it takes in ``pymanopt.Problem``, and
    then λ. It may be plain or carry one of pymanopt's backend decorators. A
    derivative that is not given comes from the backend or, for ``"numpy"``, from
    finite differences of the gradient.

    Parameters
    ----------
    manifold : pymanopt.manifolds.manifold.Manifold
        The search space.
    cost : callable
        ``cost(*arrays, lam)``, with one argument for each array of a point.
    interval : tuple of float, default (0.0, 1.0)
        The first and last λ. It may decrease.
    initial_point : optional
        A minimiser at the first λ, or a guess at one. Random by default.
    backend : {"autograd", "jax", "pytorch", "numpy"}, default "autograd"
        The library that a plain cost is written with. A decorator overrides it.
        ``"numpy"`` needs a hand-written gradient.
    euclidean_gradient, riemannian_gradient : callable, optional
        ``gradient(*arrays, lam)``. Give at most one.
    euclidean_hessian, riemannian_hessian : callable, optional
        ``hessian(*arrays, *tangent_arrays, lam)``. Give at most one.
    hessian_matrix : callable, optional
        ``hessian_matrix(*arrays, lam)``, the Euclidean Hessian as a real symmetric
        NumPy array or SciPy sparse matrix. Its rows are the entries of the point's
        arrays in C order, one array after another; a complex entry is its real part
        and then its imaginary part. The result is copied, so it may be a buffer that
        is reused. Without a Hessian function above, products come from this matrix.
    euclidean_gradient_derivative, riemannian_gradient_derivative : callable, optional
        ``derivative(*arrays, lam)``, the derivative of that gradient in λ. Give at
        most one.
    preconditioner : callable, optional
        ``preconditioner(point, tangent_vector, lam)``, a positive definite
        approximation of the inverse Hessian.

    Attributes
    ----------
    manifold, interval, initial_point
        As given.

    Examples
    --------
    >>> import numpy as np
    >>> from pymanopt.manifolds import Sphere
    >>> problem = ParametricProblem(Sphere(2), lambda x, lam: lam * x[0] - x[1])
    >>> problem.gradient_derivative(np.array([0.0, 1.0]), 0.5)
    array([1., 0.])
    """

    # Set on an artificial homotopy; see `Approach`.
    _homotopy_steps: int | None = None

    def __init__(
        self,
        manifold: Manifold,
        cost: Function,
        *,
        interval: tuple[float, float] = (0.0, 1.0),
        initial_point: Any = None,
        backend: str = "autograd",
        euclidean_gradient: Function | None = None,
        riemannian_gradient: Function | None = None,
        euclidean_hessian: Function | None = None,
        riemannian_hessian: Function | None = None,
        hessian_matrix: Function | None = None,
        euclidean_gradient_derivative: Function | None = None,
        riemannian_gradient_derivative: Function | None = None,
        preconditioner: Function | None = None,
    ) -> None:
        if not isinstance(manifold, Manifold):
            raise TypeError(
                f"manifold must be an instance of a pymanopt manifold, not "
                f"{manifold!r}. Pass, for example, pymanopt.manifolds.Sphere(3)."
            )
        given = {
            "euclidean_gradient": euclidean_gradient,
            "riemannian_gradient": riemannian_gradient,
            "euclidean_hessian": euclidean_hessian,
            "riemannian_hessian": riemannian_hessian,
            "hessian_matrix": hessian_matrix,
            "euclidean_gradient_derivative": euclidean_gradient_derivative,
            "riemannian_gradient_derivative": riemannian_gradient_derivative,
            "preconditioner": preconditioner,
        }
        self._manifold = manifold
        self._interval = checked_interval(interval)
        self.initial_point = initial_point
        self._cost, self._backend = cost, backend
        self._given = {name: f for name, f in given.items() if f is not None}
        _check_functions(manifold, {"cost": cost, **self._given})
        if not self._derivatives.backend.differentiates and not (
            euclidean_gradient or riemannian_gradient
        ):
            raise ValueError(
                "backend 'numpy' cannot differentiate the cost. Pass "
                "euclidean_gradient or riemannian_gradient, or write the cost with "
                "autograd.numpy."
            )
        if hessian_matrix is not None:
            _check_conversion(self._derivatives)

    @property
    def manifold(self) -> Manifold:
        """The search space."""
        return self._manifold

    @property
    def interval(self) -> tuple[float, float]:
        """The first and last λ."""
        return self._interval

    def at(self, lam: float) -> pymanopt.Problem:
        """Fix the parameter.

        Parameters
        ----------
        lam : float
            The value of λ.

        Returns
        -------
        pymanopt.Problem
            A problem with a working Riemannian Hessian, for any pymanopt optimizer.
            It reads the cost's data at every call, so JAX does not compile it, unless
            one of this package's optimizers runs it.
        """
        lam = finite_number(lam, "lam")
        problem = FrozenProblem(self._derivatives.live(), lam, remembers=False)
        problem.source = self
        return problem

    def gradient_derivative(self, point: Any, lam: float) -> Any:
        """Differentiate the Riemannian gradient in λ.

        Parameters
        ----------
        point
            A point of the manifold.
        lam : float
            The value of λ.

        Returns
        -------
        tangent vector
            ∂/∂λ grad f(point, λ).
        """
        return self.at(lam).gradient_derivative(point)

    @property
    def _geometry(self) -> Geometry:
        return self._derivatives.geometry

    def _family(self, start: Point) -> Family:
        derivatives = self._derivatives.refreshed()
        if self._homotopy_steps:
            return Approach(derivatives, self.interval, self._homotopy_steps)
        return Family(derivatives, self.interval)

    @cached_property
    def _derivatives(self) -> UserDerivatives:
        cost, decorator = undecorated(self._cost)
        return UserDerivatives(
            repair(self._manifold),
            make_backend(decorator or self._backend, cost),
            {name: taking_arrays(f) for name, f in self._given.items()},
            self._interval,
        )

    def __getstate__(self) -> dict[str, Any]:
        # Compiled functions do not pickle, and are cheap to ask for again.
        state = {k: v for k, v in vars(self).items() if k != "_derivatives"}
        given = {name: picklable(f) for name, f in self._given.items()}
        return state | {"_cost": picklable(self._cost), "_given": given}

    def __copy__(self) -> "ParametricProblem":
        twin = object.__new__(type(self))
        # Unlike a pickle, a copy shares all attributes, the compiled ones too.
        twin.__dict__ = dict(vars(self))
        return twin

    def __repr__(self) -> str:
        return printable(
            f"<ParametricProblem on {self.manifold}, λ in {self.interval}>"
        )


def _check_functions(manifold: Manifold, functions: dict[str, Function]) -> None:
    for name, function in functions.items():
        if not callable(function):
            raise TypeError(
                f"{name} must be callable, not {function!r}. Pass a function."
            )
        rival = name.replace("euclidean", "riemannian")
        if rival != name and rival in functions:
            raise ValueError(f"{name} and {rival} are both given. Pass only one.")
        count = manifold.num_values
        arguments = ["x"] if count == 1 else [f"x{i + 1}" for i in range(count)]
        if name.endswith("hessian"):
            arguments += [argument.replace("x", "v") for argument in arguments]
        elif name == "preconditioner":
            arguments = ["point", "vector"]
        if not accepts(function, len(arguments) + 1):
            raise TypeError(
                f"{name} must take pymanopt's arguments and then the parameter λ. "
                f"Define it as {name}({', '.join(arguments)}, lam). A problem with no "
                "parameter can be passed to the solver as a plain pymanopt.Problem."
            )


def _check_conversion(derivatives: UserDerivatives) -> None:
    """Raise unless a Euclidean Hessian can be turned into the Riemannian one."""
    geometry = derivatives.geometry
    if not geometry.converts_hessians:
        raise ValueError(
            printable(
                f"hessian_matrix cannot be used: the manifold ({geometry}) does not "
                "convert Euclidean Hessians to Riemannian ones. Leave it out, or pass "
                "riemannian_hessian instead."
            )
        )
    # Where every entry is free, the two gradients are the same.
    is_euclidean = geometry.is_cone and np.all(geometry.part_dimensions == 1)
    if not (is_euclidean or derivatives.has_euclidean_gradient):
        raise ValueError(
            "hessian_matrix needs the Euclidean gradient, through which the manifold's "
            "curvature enters the Hessian. Pass euclidean_gradient instead of "
            "riemannian_gradient."
        )
