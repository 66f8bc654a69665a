"""The nonsmooth terms of a `CompositeProblem`."""

import copy
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from .._checks import accepts, finite_number, nonnegative, positive
from .envelope import (
    Array,
    Curvature,
    Envelope,
    Function,
    Margins,
    Proximal,
    Term,
    secant_slope,
)

# Max starts with about this share of its entries active. With many more it is the
# mean, whose minimiser forgets the start: the points of a packing then coalesce.
ACTIVE_SHARE = 0.1
# TruncatedSquares is quadratic for this share of its width beyond the threshold.
QUADRATIC_SHARE = 0.3
# A width below this share of the threshold no longer changes the basin.
DECIDED = 0.1
# An entry within this share of the edge of a kink counts as in it for Newton's matrix.
# At a degenerate minimum it lies on that edge, and rounding would flip it to and fro.
EDGE = 1e-4
# A user's proximal map is differenced over this share of what it removes.
STEP = 1e-4
# A path must be solved right beside its knots, which that step would blur. There it is
# this share of the map's argument.
PATH_STEP = 1e-10
# With this step, a proximal map projects onto the set where its function is finite.
VANISHING_STEP = 1e-30
# Rounding may leave a projection outside that set. It is moved in by these shares.
INWARD_SHARES = np.geomspace(1e-15, 1e-8, 15)
# The settings that may be functions of the user's λ.
MOVING = ("weight", "threshold")


class _Validated(Term):
    """A term whose settings are checked whenever they are assigned."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name in MOVING and callable(value):
            if not accepts(value, 1):
                raise TypeError(
                    f"{name} is a function, but does not take λ alone. Define it as "
                    f"{name}(lam), or pass a number."
                )
        else:
            value = self._validated(name, value)
        super().__setattr__(name, value)

    def _moving_settings(self) -> list[str]:
        return [name for name in MOVING if callable(getattr(self, name, None))]

    def _at(self, parameter: float, name: str) -> Term:
        term = copy.copy(self)
        for setting in self._moving_settings():
            value = self._setting_at(setting, parameter)
            try:
                setattr(term, setting, self._validated(setting, value))
            except (TypeError, ValueError) as error:
                raise type(error)(f"{name}, at λ = {parameter:g}: {error}") from None
        return term

    def _setting_at(self, setting: str, parameter: float) -> Any:
        return getattr(self, setting)(parameter)

    def _validated(self, name: str, value: Any) -> Any:
        if name == "weight":
            return _weight(value)
        if name == "threshold":
            return positive(finite_number(value, name), name)
        return _axis(value) if name == "axis" else value


@dataclass(eq=False)
class GroupL1(_Validated):
    """Σ weight·‖z‖ along `axis`, for z = function(x): sparse rows, sums of distances.

    Parameters
    ----------
    function, weight, jac : optional
        As for `L1`. An array of weights has an entry for each norm.
    axis : int or tuple of int, default -1
        The axes of z that each Euclidean norm runs over.
    """

    function: Function | None = None
    _: KW_ONLY
    weight: Any = 1
    axis: int | tuple[int, ...] = -1
    jac: Function | None = None

    def _validated(self, name: str, value: Any) -> Any:
        return _weights(value) if name == "weight" else super()._validated(name, value)

    def _check(self, z: Array, name: str) -> None:
        _weights(self.weight)  # Its entries may have been changed in place.
        shape = _norms(z, self.axis, name).squeeze(self.axis).shape
        pairs = zip(self.weight.shape[::-1], shape[::-1], strict=False)
        if self.weight.ndim > len(shape) or any(a not in (1, b) for a, b in pairs):
            raise ValueError(
                f"{name}: weight has shape {self.weight.shape}, but the term sums an "
                f"array of shape {shape}. Pass a number, or an array of that shape."
            )

    def _value(self, z: Array) -> float:
        return float(np.sum(self.weight * _norms(z, self.axis).squeeze(self.axis)))

    def _proximal(self, u: Array, width: float) -> Proximal:
        axis, norms = self.axis, _norms(u, self.axis)
        radius = np.broadcast_to(width * self.weight, norms.squeeze(axis).shape)
        radius = radius.reshape(norms.shape)
        shrink = np.divide(radius, norms, out=1.0 * (radius > 0), where=norms > radius)
        unit = np.divide(u, norms, out=0 * u, where=norms > radius)
        excess, unit = shrink * u, unit * (norms > (1 + EDGE) * radius)
        return u - excess, excess, lambda du: shrink * (du - _along(unit, du, axis))

    def _secant(self, envelope: Envelope, width: float, past: Array) -> Curvature:
        axis, nearest = self.axis, envelope.nearest
        norms, weights = _norms(nearest, axis), _norms(envelope.multiplier, axis)
        is_outside = norms > EDGE * width * weights
        unit = np.divide(nearest, norms, out=0 * nearest, where=is_outside)
        rise = weights - np.sum((unit.conj() * past).real, axis, keepdims=True)
        slopes = secant_slope(rise, norms, width)
        return lambda dz: envelope.curvature(dz) + slopes * _along(unit, dz, axis)

    def _admissible(self, y: Array) -> Array:
        return self._proximal(y, 1.0)[1]

    def _holds(self, z: Array) -> np.ndarray:
        """Tell which entries belong to a group that is zero and has a weight."""
        norms = _norms(z, self.axis)
        is_held = (norms.squeeze(self.axis) == 0) & (self.weight > 0)
        return np.broadcast_to(is_held.reshape(norms.shape), z.shape)

    def _margins(self, envelope: Envelope, sizes: Array) -> Margins:
        z, y = envelope.nearest, envelope.multiplier
        distances, forces, lengths = (
            _norms(array, self.axis).squeeze(self.axis) for array in (z, y, sizes)
        )
        if distances.size == z.size and np.isrealobj(z):
            # A real entry leaves zero to either side, and each side has its margins.
            z, y = z.reshape(distances.shape), y.reshape(distances.shape)
            distances, forces = np.maximum([z, -z], 0), np.array([y, -y])
            lengths = np.array([lengths, lengths])
        absent = np.where(self.weight > 0, 0.0, np.nan)
        return Margins(distances + absent, self.weight - forces + absent, lengths)


@dataclass(eq=False)
class L1(GroupL1):
    """Σ weight·|zᵢ|, for z = function(x): sparsity, or a robust fit.

    Parameters
    ----------
    function : callable, optional
        Takes the point as a pymanopt cost does, and returns a real or complex array.
        By default the point itself, whose zeros are then exact.
    weight : float, array_like or callable, default 1
        Not negative. An array has an entry for each entry of z. In a problem with an
        interval, ``weight(lam)`` may return either.
    jac : callable, optional
        The hand-written Jacobian of `function`: an array, a sparse matrix or a
        ``LinearOperator``, with a row for each entry of z and a column for each entry
        of the point. Both functions then take NumPy arrays.
    """

    axis: tuple[()] = field(default=(), init=False, repr=False)


@dataclass(eq=False)
class Max(_Validated):
    """weight·max zᵢ, for z = function(x): minimax problems and packings.

    Parameters
    ----------
    function, weight, jac : optional
        As for `L1`, with a real z and one weight.
    """

    function: Function | None = None
    _: KW_ONLY
    weight: Any = 1
    jac: Function | None = None

    def _value(self, z: Array) -> float:
        return self.weight * float(z.max())

    def _first_width(self, z: Array) -> float:
        rise = np.maximum(z - np.quantile(z, 1 - ACTIVE_SHARE), 0).sum()
        return rise / self.weight if self.weight else 0.0

    def _kink(self, z: Array) -> float:
        return np.inf

    def _envelope(self, z: Array, width: Any, shift: Array) -> Envelope:
        """Subtract the maximum first, so that a narrow width's shift is not lost."""
        top = z.max()
        below = super()._envelope(z - top, width, shift)
        value = below.value + self.weight * top
        return below._replace(value=value, nearest=below.nearest + top)

    def _proximal(self, u: Array, width: float) -> Proximal:
        """Cut the top off u, at the level where width·weight lies above it."""
        below = u - u.max()
        sums = np.cumsum(np.sort(below, axis=None)[::-1]) - width * self.weight
        above = below - np.max(sums / np.arange(1, u.size + 1))
        excess, top = np.maximum(above, 0), above > -EDGE * above.max()
        count = np.count_nonzero(top) or 1
        return u - excess, excess, lambda du: top * (du - np.vdot(top, du) / count)

    def _secant(self, envelope: Envelope, width: float, past: Array) -> Curvature:
        if not self.weight:
            return envelope.curvature
        multiplier = envelope.multiplier
        slack = envelope.nearest.max() - envelope.nearest
        is_top = (multiplier > 0) | (slack < EDGE * width * multiplier.max())
        slopes = np.where(is_top, 1 / width, secant_slope(past, slack, width))
        return lambda dz: slopes * (dz - np.vdot(slopes, dz) / slopes.sum())

    def _admissible(self, y: Array) -> Array:
        return self._proximal(y, 1.0)[1]

    def _margins(self, envelope: Envelope, sizes: Array) -> Margins:
        absent = 0.0 if self.weight else np.nan
        distances = envelope.nearest.max() - envelope.nearest
        # Each distance is the difference from an entry at the top.
        sizes = sizes + sizes.flat[np.argmax(envelope.multiplier)]
        return Margins(distances + absent, envelope.multiplier + absent, sizes)


@dataclass(eq=False)
class ProximalTerm(_Validated):
    """weight·g(z), for z = function(x) and a convex g of your own.

    Parameters
    ----------
    value, prox : callable
        ``value(z)`` is g(z), and ``prox(z, step)`` is the p that minimises
        step·g(p) + ‖p − z‖²/2. Both take NumPy arrays. g may be infinite outside a
        convex set, which then acts as a constraint. In a problem with an interval,
        both get λ last if they require one more argument.
    function, weight, jac : optional
        As for `L1`, with one weight.
    """

    value: Function
    prox: Function
    function: Function | None = None
    _: KW_ONLY
    weight: Any = 1
    jac: Function | None = None

    _is_on_path = False

    def _at(self, parameter: float, name: str) -> Term:
        term = super()._at(parameter, name)
        assert isinstance(term, ProximalTerm)
        term._is_on_path = True
        return term

    def _moving_settings(self) -> list[str]:
        usual = {"value": (self.value, 1), "prox": (self.prox, 2)}
        asking = [
            name
            for name, (function, count) in usual.items()
            if not accepts(function, count) and accepts(function, count + 1)
        ]
        return super()._moving_settings() + asking

    def _setting_at(self, setting: str, parameter: float) -> Any:
        if setting == "weight":
            return super()._setting_at(setting, parameter)
        function = getattr(self, setting)
        return lambda *arguments: function(*arguments, parameter)

    def _check(self, z: Array, name: str) -> None:
        width = (self._first_width(z) or 1) / 2
        if (p := self._nearest(z, width)).shape == z.shape:
            if (least := self._value(p)) == np.inf:
                raise ValueError(
                    f"{name}: value is infinite at what prox returns. Make prox map "
                    "into the set where value is finite, and let value allow for "
                    "rounding, as in abs(z.sum() - 1) <= 1e-9."
                )
            least = width * least + np.sum(abs(p - z) ** 2) / 2
            line = (p + t * v for t in (0.05, -0.05) for v in (z - p, p))
            costs = [width * self._exact(q) + np.sum(abs(q - z) ** 2) / 2 for q in line]
            slack = STEP**2 * (abs(least) + np.sum(abs(z) ** 2))
            if np.isfinite(least) and not any(cost < least - slack for cost in costs):
                return
        raise ValueError(
            f"{name}: prox is not the proximal map of value. Return the array p, "
            "shaped like z, that minimises step * value(p) + sum((p - z)**2) / 2."
        )

    def _exact(self, z: Array) -> float:
        return self.weight * float(self.value(z.copy())) if self.weight else 0.0

    def _value(self, z: Array) -> float:
        """Return the value at the nearest array where it is finite.

        As for a constraint, the distance to that is reported as a violation.
        """
        if (value := self._exact(z)) != np.inf:
            return value
        p, rng = self._projected(z), np.random.default_rng(0)
        for share in INWARD_SHARES:
            if (value := self._exact(p)) < np.inf:
                return value
            # The set is convex, so the mean of two of its points lies further in.
            offset = share * np.abs(z).max() * rng.normal(size=z.shape)
            p = (self._projected(p + offset) + self._projected(p - offset)) / 2
        return np.inf

    def _violation(self, z: Array) -> Array:
        if self._exact(z) != np.inf:
            return super()._violation(z)
        return np.nan_to_num(z - self._projected(z))

    def _first_width(self, z: Array) -> float:
        inside = self._exact(z) < np.inf and self._exact(0 * z) < np.inf
        return super()._first_width(z) if inside else 0.0

    def _projected(self, u: Array) -> Array:
        return np.array(self.prox(u.copy(), VANISHING_STEP))

    def _nearest(self, u: Array, width: float) -> Array:
        return np.array(self.prox(u.copy(), width * self.weight) if self.weight else u)

    def _proximal(self, u: Array, width: float) -> Proximal:
        p = self._nearest(u, width)
        reach = STEP * max(np.abs(u - p).max(), STEP * np.abs(u).max()) or 1
        if self._is_on_path:
            reach = PATH_STEP * max(np.abs(u).max(), np.abs(p).max()) or 1

        def derivative(du: Array) -> Array:
            h = reach / (np.abs(du).max() or 1)
            ahead, behind = (self._nearest(u + t * du, width) for t in (h, -h))
            return du - (ahead - behind) / (2 * h)

        return p, u - p, derivative


@dataclass(eq=False)
class TruncatedSquares(_Validated):
    """Σ min(|zᵢ|², threshold²), for z = function(x): a fit that ignores outliers.

    Parameters
    ----------
    function, jac : callable
        As for `L1`; `jac` is optional. z holds the residuals.
    threshold : float or callable
        The largest residual of an inlier. In a problem with an interval, it may be a
        function of λ.
    axis : int or tuple of int, optional
        If given, the residuals are the Euclidean norms along these axes of z.
    """

    function: Function | None = field()
    _: KW_ONLY
    threshold: Any
    axis: Any = None
    jac: Function | None = None

    def _validated(self, name: str, value: Any) -> Any:
        entrywise = name == "axis" and value is None
        return () if entrywise else super()._validated(name, value)

    def _check(self, z: Array, name: str) -> None:
        _norms(z, self.axis, name)

    def _value(self, z: Array) -> float:
        return float(np.sum(np.minimum(_norms(z, self.axis), self.threshold) ** 2))

    def _first_width(self, z: Array) -> float:
        return 2 * max(_norms(z, self.axis).max(), self.threshold)

    def _inliers(self, z: Array) -> Array:
        return 1.0 * (_norms(z, self.axis).squeeze(self.axis) <= self.threshold)

    def _margins(self, envelope: Envelope, sizes: Array) -> Margins:
        """Let the inliers be the active set."""
        excess = _norms(envelope.nearest, self.axis) - self.threshold
        lengths = _norms(sizes, self.axis)
        return Margins(np.maximum(excess, 0), np.maximum(-excess, 0), lengths)

    def _envelope(self, z: Array, width: float, shift: Array) -> Envelope:
        """Join r² to a constant by a concave parabola, between two radii.

        This is graduated non-convexity (Yang, Antonante, Tzoumas and Carlone, 2020),
        with both radii above the threshold, so that inliers keep their full weight.
        """
        r, span = _norms(z, self.axis), (1 - QUADRATIC_SHARE) * width
        inner = self.threshold + QUADRATIC_SHARE * width
        beyond, left = r > inner, np.maximum(inner + span - r, 0)
        unit = np.divide(z, r, out=0 * z, where=beyond)
        bend = np.divide(inner, span, out=0 * r, where=beyond & (left > 0))
        weight = np.divide(bend * left, r, out=np.ones_like(r), where=beyond)
        value = np.where(beyond, inner * (inner + span) - bend * left**2, r**2).sum()

        def curvature(dz: Array) -> Array:
            return 2 * (weight * dz - (weight + bend) * _along(unit, dz, self.axis))

        doubt = (r > self.threshold) & (left > 0) & (width > DECIDED * self.threshold)
        return Envelope(value, 2 * weight * z, curvature, np.where(doubt, 0, z))


def _weight(value: Any) -> float:
    return nonnegative(finite_number(value, "weight"), "weight")


def _weights(value: Any) -> Array:
    try:
        weights = np.array(value)
    except ValueError:  # Its rows differ in length.
        weights = np.array(None)
    if not weights.size or weights.dtype.kind not in "fiu":
        raise TypeError(
            f"weight must be a real number or an array of them, not {value!r}. Pass a "
            "float, or an array of floats."
        )
    for extreme in (weights.min(), weights.max()):
        _weight(extreme)
    return weights.astype(float)


def _axis(value: Any) -> Any:
    axes = value if isinstance(value, tuple) else (value,)
    if value is not None and not all(hasattr(axis, "__index__") for axis in axes):
        raise TypeError(
            f"axis must be an integer or a tuple of them, not {value!r}. Pass, for "
            "example, -1 for the norms of the rows."
        )
    return value


def _norms(z: Array, axis: Any, name: str = "") -> Array:
    try:
        return np.sqrt(np.sum((z.conj() * z).real, axis, keepdims=True))
    except (TypeError, ValueError):
        raise ValueError(
            f"{name}: z has shape {z.shape}, and no axis {axis!r}. Pass one it has."
        ) from None


def _along(unit: Array, dz: Array, axis: Any) -> Array:
    return unit * np.sum((unit.conj() * dz).real, axis, keepdims=True)
