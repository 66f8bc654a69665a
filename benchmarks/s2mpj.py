"""The S2MPJ problems that optiprofiler ships, as casadi expressions.

S2MPJ (Gratton and Toint) translates CUTEst into Python. It evaluates a problem so
slowly that it would hide any solver's time. So its evaluator runs once on symbols,
and the expressions that come out are compared with its own numbers.
"""

import importlib
import importlib.util
import operator
import re
import sys
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import casadi
import numpy as np
from scipy import special

PACKAGE = Path(importlib.util.find_spec("optiprofiler").origin).parent
LIBRARY = PACKAGE / "problem_libs" / "s2mpj" / "src"
PROBLEMS = LIBRARY / "python_problems"

# The problem files import the evaluator as a top-level module.
sys.path.append(str(LIBRARY))

# A bound of this size stands for none.
NO_BOUND = 1e20

# The expressions are compared with S2MPJ at this many points around the start.
CHECKS = 3

# Those points move each entry by about this share of its size.
CHECK_SPREAD = 0.1

# The values must agree to this relative tolerance.
CHECK_TOLERANCE = 1e-9


def binary(operation):
    def method(left, right):
        if isinstance(right, np.ndarray):
            return NotImplemented
        if not isinstance(right, Symbol):
            right = Symbol(casadi.SX(float(right)), np.float64(right))
        return Symbol(
            operation(left.expression, right.expression),
            operation(left.value, right.value),
        )

    return method


def reflected(operation):
    return binary(lambda right, left: operation(left, right))


def unary(symbolic, numeric):
    return lambda x: Symbol(symbolic(x.expression), numeric(x.value))


class Symbol:
    """A casadi scalar that can stand in a NumPy array, and its value at the start.

    The value decides branches. That is right only if all branches are one formula, as
    with the normal distribution in HS68 and HS69.
    """

    def __init__(self, expression, value):
        self.expression = expression
        self.value = value

    __add__ = __radd__ = binary(operator.add)
    __mul__ = __rmul__ = binary(operator.mul)
    __sub__, __rsub__ = binary(operator.sub), reflected(operator.sub)
    __truediv__, __rtruediv__ = binary(operator.truediv), reflected(operator.truediv)
    __pow__, __rpow__ = binary(operator.pow), reflected(operator.pow)
    __neg__ = unary(operator.neg, operator.neg)

    # NumPy applies a function to an object by calling the method of that name.
    arctan = unary(casadi.atan, np.arctan)
    cos = unary(casadi.cos, np.cos)
    erf = unary(casadi.erf, special.erf)
    exp = unary(casadi.exp, np.exp)
    log = unary(casadi.log, np.log)
    sin = unary(casadi.sin, np.sin)
    sqrt = unary(casadi.sqrt, np.sqrt)

    def __pos__(self):
        return self

    def __ge__(self, number):
        return self.value >= number

    def __abs__(self):
        return self if self >= 0 else -self

    def item(self):
        return self


class Original:
    """A problem as S2MPJ evaluates it, with flat arrays and optional parts filled."""

    def __init__(self, name):
        self.module = importlib.import_module(f"python_problems.{name}")
        self.problem = getattr(self.module, name)()
        self.has_cost = len(self.problem.objgrps) > 0 or hasattr(self.problem, "H")
        self.has_rows = getattr(self.problem, "m", 0) > 0
        if hasattr(self.problem, "H"):
            # A sparse matrix cannot multiply symbols.
            self.problem.H = self.problem.H.toarray()

    def limits(self, field):
        limits = np.ravel(getattr(self.problem, field, [])).astype(float)
        return np.where(abs(limits) < NO_BOUND, limits, np.copysign(np.inf, limits))

    def cost(self, x):
        return self.problem.fx(x[:, None]) if self.has_cost else 0.0

    def rows(self, x):
        return self.problem.cx(x[:, None]).ravel() if self.has_rows else np.zeros(0)

    def traced(self, x, start):
        """Return the cost and the constraints' rows as expressions in x."""
        numpy_zeros = np.zeros

        def zeros(shape, dtype=object, *arguments, **keywords):
            return numpy_zeros(shape, dtype, *arguments, **keywords)

        def first(values):
            return np.ravel(values)[0]

        def expression(result):
            result = first(result)
            return result.expression if isinstance(result, Symbol) else float(result)

        symbols = np.array([Symbol(x[i], value) for i, value in enumerate(start)])
        # These are the places where S2MPJ would turn a symbol into a float.
        with (
            mock.patch("numpy.zeros", zeros),
            mock.patch("scipy.special.erf", Symbol.erf),
            mock.patch("s2mpjlib.to_scalar", first),
            mock.patch.object(self.module, "to_scalar", first),
        ):
            cost, rows = self.cost(symbols), self.rows(symbols)
        rows = casadi.vertcat(*map(expression, rows))
        return casadi.SX(expression(cost)), casadi.SX(rows)


@dataclass(frozen=True)
class Program:
    """Minimise cost with lower ≤ x ≤ upper and row_lower ≤ rows ≤ row_upper."""

    x: casadi.SX
    cost: casadi.SX
    rows: casadi.SX
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray

    def in_units(self, units):
        """Return the same problem in the variable x / units."""
        cost, rows = casadi.substitute(
            [self.cost, self.rows], [self.x], [self.x * casadi.DM(units)]
        )
        return Program(
            self.x,
            cost,
            rows,
            self.start / units,
            self.lower / units,
            self.upper / units,
            self.row_lower,
            self.row_upper,
        )

    def vector(self, expression):
        """Return a NumPy function of x for the entries of an expression, row by row.

        It goes through casadi's buffers, since an ordinary call spends far longer on
        converting arrays than on the formula.
        """
        entries = casadi.densify(casadi.vec(expression.T))
        buffer, evaluate = casadi.Function("vector", [self.x], [entries]).buffer()
        argument, result = np.empty(len(self.start)), np.empty(entries.numel())
        buffer.set_arg(0, memoryview(argument))
        buffer.set_res(0, memoryview(result))

        def function(x):
            argument[:] = x
            evaluate()
            return result.copy()

        # casadi's `evaluate` does not keep its buffer alive.
        function.buffer = buffer
        return function

    def jacobian(self, expression):
        entries = self.vector(casadi.jacobian(expression, self.x))
        shape = expression.numel(), len(self.start)
        return lambda x: entries(x).reshape(shape)


def check(name, program, original):
    values = program.vector(casadi.vertcat(program.cost, program.rows))
    rng, start = np.random.default_rng(0), program.start
    for _ in range(CHECKS):
        move = CHECK_SPREAD * (1 + abs(start)) * rng.uniform(-1, 1, len(start))
        x = np.clip(start + move, program.lower, program.upper)
        np.testing.assert_allclose(
            values(x),
            np.r_[original.cost(x), original.rows(x)],
            rtol=CHECK_TOLERANCE,
            atol=CHECK_TOLERANCE,
            equal_nan=False,
            err_msg=f"The expressions of {name} differ from S2MPJ's values.",
        )


def load(name):
    original = Original(name)
    start = original.problem.x0.ravel().astype(float)
    x = casadi.SX.sym("x", len(start))
    program = Program(
        x,
        *original.traced(x, start),
        start,
        *map(original.limits, ("xlower", "xupper", "clower", "cupper")),
    )
    check(name, program, original)
    return program


def recorded_costs(name):
    """Return the costs of the solutions that a problem's file notes in comments."""
    source = (PROBLEMS / f"{name}.py").read_text()
    numbers = re.findall(r"SOLTN\s+(\S+)", source)
    return [float(number.replace("D", "E")) for number in numbers]
