"""Euclidean derivatives of a cost by autograd, JAX or PyTorch.

A backend takes and returns lists of NumPy arrays. On complex arrays a gradient is
the derivative in the real part plus i times that in the imaginary part.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import autograd
import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, primitive, vspace

Arrays = Sequence[np.ndarray]
Product = Callable[[Arrays], Arrays]


class Backend:
    """Plain NumPy: it evaluates the cost, and differentiates nothing."""

    differentiates = False
    library = "numpy"
    # Parts of the messages that the library gives when NumPy meets its tracers.
    symptoms: tuple[str, ...] = ()

    def __init__(self, cost: Callable[..., Any]) -> None:
        self._cost = cost

    def value(self, arrays: Arrays, lam: float) -> Any:
        """Evaluate the cost."""
        return self._cost(*arrays, lam)

    def gradient(self, arrays: Arrays, lam: float) -> Arrays:
        """Differentiate in the arrays."""
        raise NotImplementedError

    def hessian(self, arrays: Arrays, lam: float) -> Product:
        """Return the product with the Hessian, sharing work between its calls."""
        raise NotImplementedError

    def gradient_derivative(self, arrays: Arrays, lam: float) -> Arrays:
        """Differentiate in λ, and then in the arrays.

        The other order is wrong at λ = 0 for costs such as ``x**lam``.
        """
        raise NotImplementedError

    def untraceable(self, evidence: str) -> str:
        """Explain a cost that the library cannot follow."""
        return (
            f"cost cannot be differentiated: {evidence}. The usual cause is plain "
            f"numpy or math applied to the cost's arguments. Write it with "
            f"{self.library} throughout, or pass backend='numpy' and a hand-written "
            "gradient."
        )

    @contextmanager
    def _tracing(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            text = f"{type(error).__name__}: {error}"
            if not any(symptom in text for symptom in self.symptoms):
                raise
            raise TypeError(
                self.untraceable(text.splitlines()[0].rstrip("."))
            ) from error


@primitive
def _tied(value: Any, argument: Any) -> Any:
    """Make `value` depend on `argument`, or autograd warns about a constant."""
    return value


defvjp(
    _tied,
    lambda _, value, argument: lambda g: g,
    lambda _, value, argument: lambda g: vspace(argument).zeros(),
)

# autograd numbers nested traces with one global counter. Threads that interleave
# get the same number for different traces, and silently wrong second derivatives.
_AUTOGRAD_LOCK = threading.RLock()


def _pullback(function: Callable[[Any], Any], argument: Any) -> tuple[Any, Any]:
    def tied(x: Any) -> Any:
        value = function(x)
        return _tied(float(value) if isinstance(value, int | np.integer) else value, x)

    return autograd.make_vjp(tied)(argument)


def _slope(function: Callable[[Any], Any], argument: Any) -> Any:
    pullback, value = _pullback(function, argument)
    return pullback(anp.ones(anp.shape(value)))


class Autograd(Backend):
    """Reverse mode throughout, since most of ``linalg`` has no forward mode."""

    differentiates = True
    library = "autograd.numpy"
    symptoms = ("ArrayBox", "setting an array element with a sequence")

    def _function(self, count: int, lam: Any) -> Callable[[Any], Any]:
        if count == 1:
            return lambda x: self._cost(x, lam)
        return lambda x: self._cost(*x, lam)

    @staticmethod
    def _packed(arrays: Arrays) -> Any:
        return arrays[0] if len(arrays) == 1 else tuple(arrays)

    @staticmethod
    def _unpacked(result: Any) -> Arrays:
        return [np.conj(a) for a in (result if type(result) is tuple else [result])]

    def gradient(self, arrays: Arrays, lam: float) -> Arrays:
        """Differentiate in the arrays."""
        function = self._function(len(arrays), lam)
        with _AUTOGRAD_LOCK, self._tracing():
            return self._unpacked(_slope(function, self._packed(arrays)))

    def hessian(self, arrays: Arrays, lam: float) -> Product:
        """Record the gradient's graph once; a product is one pass back through it."""
        function = self._function(len(arrays), lam)
        with _AUTOGRAD_LOCK, self._tracing():
            back, _ = _pullback(lambda x: _slope(function, x), self._packed(arrays))

        def product(vectors: Arrays) -> Arrays:
            with _AUTOGRAD_LOCK:
                return self._unpacked(back(self._packed(vectors)))

        return product

    def gradient_derivative(self, arrays: Arrays, lam: float) -> Arrays:
        """Differentiate in λ, and then in the arrays."""

        def rate(x: Any) -> Any:
            return _slope(lambda t: self._function(len(arrays), t)(x), np.float64(lam))

        with _AUTOGRAD_LOCK, self._tracing():
            return self._unpacked(_slope(rate, self._packed(arrays)))


class Jax(Backend):
    """Compiled once for all λ, or not at all if the cost branches on its values."""

    differentiates = True
    library = "jax.numpy"
    symptoms = ("TracerArrayConversionError", "ConcretizationTypeError")

    def __init__(self, cost: Callable[..., Any]) -> None:
        import jax

        def value(arrays: Any, lam: Any) -> Any:
            return cost(*arrays, lam)

        def scalar(arrays: Any, lam: Any) -> Any:
            return jax.numpy.sum(value(arrays, lam)) + 0.0

        def product(arrays: Any, lam: Any, vectors: Any) -> Any:
            return jax.jvp(lambda x: jax.grad(scalar)(x, lam), [arrays], [vectors])[1]

        self._eager = {
            "value": value,
            "gradient": jax.grad(scalar),
            "product": product,
            "derivative": jax.grad(jax.grad(scalar, 1)),
        }
        self._compiled = {name: jax.jit(f) for name, f in self._eager.items()}
        self._not_compilable = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)

    def _call(self, name: str, arrays: Arrays, lam: float, *more: Any) -> Any:
        arguments = (tuple(arrays), np.float64(lam), *more)
        if compiled := self._compiled:
            try:
                return compiled[name](*arguments)
            except self._not_compilable:
                self._compiled = {}
        with self._tracing():
            return self._eager[name](*arguments)

    def _arrays(self, name: str, arrays: Arrays, lam: float, *more: Any) -> Arrays:
        return [np.conj(np.asarray(a)) for a in self._call(name, arrays, lam, *more)]

    def value(self, arrays: Arrays, lam: float) -> Any:
        """Evaluate the cost."""
        return self._call("value", arrays, lam)

    def gradient(self, arrays: Arrays, lam: float) -> Arrays:
        """Differentiate in the arrays."""
        return self._arrays("gradient", arrays, lam)

    def hessian(self, arrays: Arrays, lam: float) -> Product:
        """Return the forward-over-reverse product."""
        return lambda vectors: self._arrays("product", arrays, lam, tuple(vectors))

    def gradient_derivative(self, arrays: Arrays, lam: float) -> Arrays:
        """Differentiate in λ, and then in the arrays."""
        return self._arrays("derivative", arrays, lam)


class PyTorch(Backend):
    """The cost gets tensors, with λ as one of dimension zero."""

    differentiates = True
    library = "torch"
    symptoms = ("Can't call numpy() on Tensor",)

    def __init__(self, cost: Callable[..., Any]) -> None:
        import torch

        super().__init__(cost)
        self._torch = torch

    def _tensors(self, arrays: Sequence[Any], tracked: bool = False) -> list[Any]:
        convert = self._torch.from_numpy
        return [convert(np.array(a)).requires_grad_(tracked) for a in arrays]

    def _pull(
        self, outputs: Any, inputs: Any, weights: Any = None, graph: bool = False
    ) -> list[Any]:
        """Pull `weights` back, with zeros for whatever does not depend on an input."""
        torch = self._torch
        weights = weights or [torch.ones_like(output) for output in outputs]
        live = [i for i, output in enumerate(outputs) if output.requires_grad]
        if not live:
            return [torch.zeros_like(x) for x in inputs]
        return list(
            torch.autograd.grad(
                [outputs[i] for i in live],
                inputs,
                [weights[i] for i in live],
                retain_graph=True,
                create_graph=graph,
                materialize_grads=True,
            )
        )

    def _traced(self, inputs: list[Any], lam: Any) -> list[Any]:
        with self._tracing():
            return [self._torch.as_tensor(self._cost(*inputs, lam))]

    @staticmethod
    def _arrays(tensors: list[Any]) -> Arrays:
        return [np.array(tensor.numpy(force=True)) for tensor in tensors]

    def value(self, arrays: Arrays, lam: float) -> Any:
        """Evaluate the cost."""
        value = self._cost(*self._tensors([*arrays, lam]))
        return value.numpy(force=True) if self._torch.is_tensor(value) else value

    def gradient(self, arrays: Arrays, lam: float) -> Arrays:
        """Differentiate in the arrays."""
        inputs = self._tensors(arrays, True)
        with self._torch.enable_grad():
            value = self._traced(inputs, *self._tensors([lam]))
            return self._arrays(self._pull(value, inputs))

    def hessian(self, arrays: Arrays, lam: float) -> Product:
        """Record the gradient's graph once; a product is one pass back through it."""
        inputs = self._tensors(arrays, True)
        with self._torch.enable_grad():
            value = self._traced(inputs, *self._tensors([lam]))
            gradient = self._pull(value, inputs, graph=True)
        return lambda vectors: self._arrays(
            self._pull(gradient, inputs, self._tensors(vectors))
        )

    def gradient_derivative(self, arrays: Arrays, lam: float) -> Arrays:
        """Differentiate in λ, and then in the arrays."""
        *inputs, parameter = self._tensors([*arrays, lam], True)
        with self._torch.enable_grad():
            rate = self._pull(self._traced(inputs, parameter), [parameter], graph=True)
            return self._arrays(self._pull(rate, inputs))


_BACKENDS = {"autograd": Autograd, "jax": Jax, "numpy": Backend, "pytorch": PyTorch}


def make_backend(name: str, cost: Callable[..., Any]) -> Backend:
    """Return the backend of that name for a cost."""
    if not isinstance(name, str) or name not in _BACKENDS:
        raise ValueError(
            f"backend {name!r} is not supported. Write the cost for one of "
            f"{', '.join(map(repr, _BACKENDS))}."
        )
    try:
        return _BACKENDS[name](cost)
    except ImportError as error:
        package = "torch" if name == "pytorch" else name
        raise ImportError(
            f"backend {name!r} needs a package that could not be imported. Install "
            f"it with: pip install {package}"
        ) from error
