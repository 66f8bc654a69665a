"""Euclidean derivatives of a cost by autograd, JAX or PyTorch.

A backend takes and returns lists of NumPy arrays. On complex arrays a gradient is
the derivative in the real part plus i times that in the imaginary part. A second
derivative that the library finds it lacks raises NotImplementedError.
"""

import copy
import hashlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import autograd
import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, primitive, vspace
from autograd.tracer import getval

Arrays = Sequence[np.ndarray]
Product = Callable[[Arrays], Arrays]

# What the libraries raise for an operation that they cannot differentiate.
_REFUSALS = (RuntimeError, TypeError, ValueError)


class Backend:
    """Plain NumPy: it evaluates the cost, and differentiates nothing."""

    differentiates = False
    library = "numpy"
    # Parts of the messages that the library gives when NumPy meets its tracers.
    symptoms: tuple[str, ...] = ()

    def __init__(self, cost: Callable[..., Any]) -> None:
        self._cost = cost

    def refreshed(self, compiles: bool = True) -> "Backend":
        """Return a backend that sees the cost's data as it is now.

        Unless it `compiles`, it costs nothing to make, and sees later changes too.
        """
        return self

    def value(self, arrays: Arrays, lam: float) -> Any:
        """Evaluate the cost."""
        return self._cost(*arrays, lam)

    def gradient(self, arrays: Arrays, lam: float) -> Arrays:
        """Differentiate in the arrays."""
        with self._tracing():
            return self._gradient(arrays, lam)

    def hessian(self, arrays: Arrays, lam: float) -> Product:
        """Return the product with the Hessian, sharing work between its calls."""
        second = partial(self._second, partial(self._gradient, arrays, lam))
        return partial(second, second(self._hessian, arrays, lam))

    def gradient_derivative(self, arrays: Arrays, lam: float) -> Arrays:
        """Differentiate in λ first: the other order is wrong for ``x**lam`` at 0."""
        return self._second(partial(self._rate, arrays, lam), self._mixed, arrays, lam)

    def untraceable(self, evidence: str) -> str:
        """Explain a cost that the library cannot follow."""
        return (
            f"cost cannot be differentiated: {evidence}. The usual cause is plain "
            f"numpy or math applied to the cost's arguments. Write it with "
            f"{self.library} throughout, or pass backend='numpy' and a hand-written "
            "gradient."
        )

    def _lacking(self, arrays: Any, lam: Any) -> Any:
        raise NotImplementedError

    # A library supplies the derivatives in x, in x twice, in λ, and in λ and then x.
    _gradient = _hessian = _rate = _mixed = _lacking

    def _second(self, first: Callable[[], Any], second: Any, *arguments: Any) -> Any:
        """Call `second`. If the `first` derivative fails too, the cost is at fault."""
        try:
            return second(*arguments)
        except _REFUSALS as error:
            with self._tracing():
                first()
            raise NotImplementedError(
                f"{self.library} cannot differentiate cost twice: {error}"
            ) from error

    @contextmanager
    def _tracing(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            text = f"{type(error).__name__}: {error}"
            if not any(symptom in text for symptom in self.symptoms):
                raise
            evidence = text.splitlines()[0].rstrip(".")
            raise TypeError(self.untraceable(evidence)) from error


# autograd numbers nested traces with one global counter. Threads that interleave
# get the same number for different traces, and silently wrong second derivatives.
_AUTOGRAD_LOCK = threading.RLock()


def _renew_lock() -> None:
    """Drop a lock whose owner a fork has left behind.

    Its open traces leave the counter too high, which is harmless: only order matters.
    """
    global _AUTOGRAD_LOCK
    _AUTOGRAD_LOCK = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


@primitive
def _tied(value: Any, argument: Any) -> Any:
    """Make `value` depend on `argument`, or autograd warns about a constant."""
    return float(value) if isinstance(value, int | np.integer) else value


defvjp(_tied, lambda *_: lambda g: g, lambda _, v, x: lambda g: vspace(x).zeros())


def _pullback(function: Callable[[Any], Any], argument: Any) -> tuple[Any, Any]:
    return autograd.make_vjp(lambda x: _tied(function(x), x))(argument)


def _slope(function: Callable[[Any], Any], argument: Any) -> Any:
    with _AUTOGRAD_LOCK:
        pullback, value = _pullback(function, argument)
        return pullback(anp.ones(anp.shape(value)))


def _packed(arrays: Arrays) -> Any:
    """Leave a lone array bare, which autograd traces faster than a tuple."""
    return arrays[0] if len(arrays) == 1 else tuple(arrays)


def _conjugated(result: Any) -> Arrays:
    parts = result if type(result) is tuple else [result]
    return [np.conj(np.asarray(part)) for part in parts]


class _Autograd(Backend):
    """Reverse mode throughout, since most of ``linalg`` has no forward mode."""

    differentiates = True
    library = "autograd.numpy"
    symptoms = ("ArrayBox", "setting an array element with a sequence")

    def _at(self, lam: Any, x: Any) -> Any:
        return self._cost(*x, lam) if type(getval(x)) is tuple else self._cost(x, lam)

    def _gradient(self, arrays: Arrays, lam: float) -> Arrays:
        return _conjugated(_slope(partial(self._at, lam), _packed(arrays)))

    def _hessian(self, arrays: Arrays, lam: float) -> Product:
        """Record the gradient's graph once; a product is one pass back through it."""
        gradient = partial(_slope, partial(self._at, lam))
        with _AUTOGRAD_LOCK:
            back, _ = _pullback(gradient, _packed(arrays))

        def product(vectors: Arrays) -> Arrays:
            with _AUTOGRAD_LOCK:
                return _conjugated(back(_packed(vectors)))

        return product

    def _rate(self, arrays: Arrays, lam: float) -> Any:
        return self._rate_at(lam, _packed(arrays))

    def _rate_at(self, lam: float, x: Any) -> Any:
        return _slope(lambda t: self._at(t, x), np.float64(lam))

    def _mixed(self, arrays: Arrays, lam: float) -> Arrays:
        return _conjugated(_slope(partial(self._rate_at, lam), _packed(arrays)))


class _Jax(Backend):
    """Compiled once for all λ, or not at all if ``jit`` refuses the cost."""

    differentiates = True
    library = "jax.numpy"
    symptoms = ("TracerArrayConversionError", "ConcretizationTypeError")
    _compiles = True

    def __init__(self, cost: Callable[..., Any]) -> None:
        import jax

        def scalar(arrays: Any, lam: Any) -> Any:
            return jax.numpy.sum(cost(*arrays, lam)) + 0.0

        def hessian(arrays: Any, lam: Any) -> Any:
            # Reverse mode twice, since a custom_vjp has no forward mode.
            return jax.vjp(lambda x: jax.grad(scalar)(x, lam), arrays)[1]

        self._functions = {
            "value": lambda arrays, lam: cost(*arrays, lam),
            "gradient": jax.grad(scalar),
            "hessian": hessian,
            "product": lambda arrays, lam, vectors: hessian(arrays, lam)(vectors)[0],
            "rate": jax.grad(scalar, 1),
            "mixed": jax.grad(jax.grad(scalar, 1)),
        }
        # By name and types: what to call, and what was last compiled, with its digest.
        self._traced: dict[Any, Any] = {}
        self._compiled: dict[Any, tuple[bytes, Any]] = {}

    def refreshed(self, compiles: bool = True) -> Backend:
        twin = copy.copy(self)
        twin._traced, twin._compiles = {}, compiles
        return twin

    def _trace(self, key: Any, arguments: Any) -> Any:
        """Return the compiled function, or the plain one if ``jit`` refuses it."""
        try:
            return self._compile(key, arguments)
        except Exception:
            # Where a traced value meets Python, any type of error can result. If the
            # cost itself is at fault, the plain function raises that error again.
            return partial(self._eager, key[0])

    def _compile(self, key: Any, arguments: Any) -> Any:
        """Trace afresh; compile unless the program and its constants are unchanged."""
        import jax

        # jit remembers traces by the function's identity, so it gets a new one.
        function = partial(self._functions[key[0]])
        lowered = jax.jit(function, keep_unused=True).lower(*arguments)
        text = lowered.as_text()
        digest = hashlib.sha256(text.encode()).digest()
        # Callbacks, and constants passed as extra arguments, are not in the text.
        inputs = text.partition("@main")[2].partition("\n")[0].count("%arg")
        is_whole = "callback" not in text and inputs == len(jax.tree.leaves(arguments))
        last_digest, compiled = self._compiled.get(key, (None, None))
        if not is_whole or digest != last_digest:
            compiled = lowered.compile()
            self._compiled[key] = digest, compiled
        return compiled

    def _eager(self, name: str, *arguments: Any) -> Any:
        import jax

        return self._functions[name](*jax.tree.map(jax.numpy.array, arguments))

    def _call(self, name: str, arrays: Arrays, lam: float, *more: Any) -> Any:
        arguments = (tuple(arrays), np.float64(lam), *more)
        if not self._compiles:
            return self._eager(name, *arguments)
        key = name, *((a.shape, a.dtype) for part in (arrays, *more) for a in part)
        if key not in self._traced:
            self._traced[key] = self._trace(key, arguments)
        return self._traced[key](*arguments)

    def value(self, arrays: Arrays, lam: float) -> Any:
        with self._tracing():
            return self._call("value", arrays, lam)

    def _gradient(self, arrays: Arrays, lam: float) -> Arrays:
        return _conjugated(self._call("gradient", arrays, lam))

    def _hessian(self, arrays: Arrays, lam: float) -> Product:
        if not self._compiles:
            back = self._call("hessian", arrays, lam)
            return lambda v: _conjugated(back(tuple(v))[0])
        return lambda v: _conjugated(self._call("product", arrays, lam, tuple(v)))

    def _rate(self, arrays: Arrays, lam: float) -> Any:
        return self._call("rate", arrays, lam)

    def _mixed(self, arrays: Arrays, lam: float) -> Arrays:
        return _conjugated(self._call("mixed", arrays, lam))


class _PyTorch(Backend):
    """The cost gets tensors, with λ as one of dimension zero."""

    differentiates = True
    library = "torch"
    symptoms = ("Can't call numpy() on Tensor",)

    def __init__(self, cost: Callable[..., Any]) -> None:
        import torch

        self._cost, self._torch = cost, torch

    def _tensors(self, arrays: Sequence[Any], tracked: bool = False) -> list[Any]:
        convert = self._torch.from_numpy
        return [convert(np.array(a)).requires_grad_(tracked) for a in arrays]

    def _pull(self, outputs: Any, inputs: Any, weights: Any, **options: bool) -> Any:
        """Pull `weights` back, with zeros for whatever does not depend on an input."""
        live = [p for p in zip(outputs, weights, strict=True) if p[0].requires_grad]
        if not live:
            return [self._torch.zeros_like(x) for x in inputs]
        outputs, weights = zip(*live, strict=True)
        options |= {"retain_graph": True, "materialize_grads": True}
        return self._torch.autograd.grad(outputs, inputs, weights, **options)

    def _slopes(self, arguments: list[Any], graph: bool, part: slice) -> Any:
        """Differentiate in a slice of the arguments, with a graph to do it again."""
        with self._torch.enable_grad():
            value = self._torch.as_tensor(self._cost(*arguments))
            # With a tracked weight, once_differentiable leaves an error in the graph.
            weight = self._torch.ones(value.shape, requires_grad=graph).to(value)
            slopes = self._pull([value], arguments[part], [weight], create_graph=graph)
        nodes, seen = [slope.grad_fn for slope in slopes], {None}
        while nodes:
            node = nodes.pop()
            if node not in seen:
                if node.name() == "torch::autograd::Error":
                    raise NotImplementedError("a function is once_differentiable")
                seen.add(node)
                nodes += [following for following, _ in node.next_functions]
        return slopes

    def value(self, arrays: Arrays, lam: float) -> Any:
        value = self._cost(*self._tensors([*arrays, lam]))
        return value.numpy(force=True) if self._torch.is_tensor(value) else value

    def _gradient(self, arrays: Arrays, lam: float) -> Arrays:
        arguments = self._tensors(arrays, True) + self._tensors([lam])
        return _from_torch(self._slopes(arguments, False, np.s_[:-1]))

    def _hessian(self, arrays: Arrays, lam: float) -> Product:
        """Record the gradient's graph once; a product is one pass back through it."""
        inputs = self._tensors(arrays, True)
        gradient = self._slopes(inputs + self._tensors([lam]), True, np.s_[:-1])
        return lambda v: _from_torch(self._pull(gradient, inputs, self._tensors(v)))

    def _rate(self, arrays: Arrays, lam: float) -> Any:
        return self._slopes(self._tensors([*arrays, lam], True), False, np.s_[-1:])

    def _mixed(self, arrays: Arrays, lam: float) -> Arrays:
        arguments = self._tensors([*arrays, lam], True)
        rate = self._slopes(arguments, True, np.s_[-1:])
        return _from_torch(self._pull(rate, arguments[:-1], [None]))


def _from_torch(tensors: Any) -> Arrays:
    return [np.array(tensor.numpy(force=True)) for tensor in tensors]


_BACKENDS = {"autograd": _Autograd, "jax": _Jax, "numpy": Backend, "pytorch": _PyTorch}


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
