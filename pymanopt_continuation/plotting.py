"""Plots of runs, diagrams and completions. They need the ``plot`` extra."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from ._errors import import_extra
from .applications.completion import Completion
from .bifurcations import BifurcationCurve, BifurcationDiagram
from .tracking import ContinuationResult, Step
from .tracking.dense import between
from .tracking.records import event_position, position

_MARKERS = {
    "jump": "x",
    "fold": "o",
    "branch": "s",
    "knot": ".",
    "user": "D",
    "cusp": "^",
}

Quantity = str | Callable[[Any, float], float]
# A line style with rows of λ and a quantity; and such rows for each kind of event.
Line = tuple[str, np.ndarray]
Marks = dict[str, list[np.ndarray]]


def plot_convergence(results: Any, *, ax: Any = None) -> Any:
    """Plot the gradient norm against the corrector iterations, as in the paper.

    Corrections at intermediate λ are dashed, and the one at the last λ is solid.
    Rejected steps leave gaps, so each curve ends at the run's total.

    Parameters
    ----------
    results : ContinuationResult, or a sequence or dict of them
        The runs; a dict's keys are their labels.
    ax : matplotlib.axes.Axes, optional
        Where to draw. A new figure by default.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(results, Mapping):
        runs = list(results) if isinstance(results, Iterable) else [results]
        results = {f"run {k + 1}": run for k, run in enumerate(runs)}
    for result in results.values():
        _check(result, ContinuationResult, "results")
    ax = _axes(ax)
    for label, result in results.items():
        done, color = 0, None
        for step in result.path:
            done += step.corrector_iterations
            norms, last = step.gradient_norms, step is result.path[-1]
            if len(norms) < 2 and not last:
                continue
            own = min(step._accepted_iterations, step.corrector_iterations)
            (line,) = ax.semilogy(
                np.linspace(done - own, done, len(norms)),
                norms,
                "-" if last else "--",
                marker="." if len(norms) < 15 else "",
                color=color,
                label=label if last else None,
            )
            color = line.get_color()
    ax.set(xlabel="corrector iterations", ylabel="gradient norm")
    ax.locator_params(axis="x", integer=True)
    if len(results) > 1:
        ax.legend()
    return ax


def plot_steps(result: ContinuationResult, *, ax: Any = None) -> Any:
    """Plot the step sizes and, for `AsymptoticSteps`, δ, κ, α and their limits.

    Parameters
    ----------
    result : ContinuationResult
        The run.
    ax : matplotlib.axes.Axes, optional
        Where to draw. A new figure by default.

    Returns
    -------
    matplotlib.axes.Axes
    """
    _check(result, ContinuationResult, "result")
    ax, steps = _axes(ax), result.path[1:]
    sizes = [step.step_size for step in steps]
    ax.semilogy(result.path.parameters[1:], sizes, "k.-", label="step size")
    if measured := [step for step in steps if step.indicators]:
        for k, name in enumerate(["δ, distance", "κ, contraction", "α, angle"]):
            values = np.array([step.indicators[k] for step in measured])
            (line,) = ax.semilogy(
                [step.parameter for step in measured],
                np.where(values > 0, values, np.nan),
                ".-",
                label=name,
            )
            ax.axhline(measured[0].indicators.limits[k], ls="--", c=line.get_color())
        ax.plot([], [], "--", color="grey", label="limits")
        ax.legend()
    ax.set(xlabel="λ", ylabel="step size and indicators" if measured else "step size")
    return ax


def plot_path(
    result: ContinuationResult,
    quantity: str | Callable[[Any, float], float] = "cost",
    *,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Plot a quantity along the path, with stability and events marked.

    Minima are solid, other critical points dashed, and jumps dotted.

    Parameters
    ----------
    result : ContinuationResult
        The run.
    quantity : str or callable, default "cost"
        A numeric column of ``result.path.columns()``, or ``quantity(point, lam)``,
        which is also evaluated between the steps.
    ax : matplotlib.axes.Axes, optional
        Where to draw. A new figure by default.
    **style
        Properties of the lines, such as ``color`` and ``label``.

    Returns
    -------
    matplotlib.axes.Axes
    """
    _check(result, ContinuationResult, "result")
    _check_quantity(result, quantity)
    marks: Marks = {}
    for index, step in enumerate(result.path[1:], 1):
        for event in step.events:
            place = _rows(result, quantity, index, [event_position(event)])[0]
            marks.setdefault(event.kind, []).append(place)
    lines = _lines(result, quantity)
    ax = _axes(ax)
    _draw(ax, lines, marks, quantity, style)
    return ax


def plot_diagram(
    diagram: BifurcationDiagram,
    quantity: str | Callable[[Any, float], float] = "cost",
    *,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Plot a quantity along every branch, with stability and events marked.

    Minima are solid, and other critical points dashed.

    Parameters
    ----------
    diagram : BifurcationDiagram
        From `bifurcation_diagram`.
    quantity : str or callable, default "cost"
        As for `plot_path`. Mirror images coincide unless it tells them apart.
    ax : matplotlib.axes.Axes, optional
        Where to draw. A new figure by default.
    **style
        Properties of the lines, such as ``color`` and ``label``.

    Returns
    -------
    matplotlib.axes.Axes
    """
    _check(diagram, BifurcationDiagram, "diagram")
    lines: list[Line] = []
    for branch in diagram.branches:
        _check_quantity(branch, quantity)
        lines += _lines(branch, quantity)
    ax = _axes(ax)
    _draw(ax, lines, _event_places(diagram, quantity), quantity, style)
    return ax


def _event_places(diagram: BifurcationDiagram, quantity: Quantity) -> Marks:
    """Return where each event of a diagram lies, once."""
    marks: Marks = {}
    for node in diagram._nodes:
        if callable(quantity):
            value = np.asarray(quantity(node.point, node.parameter)).item()
        else:
            value = _value(node, quantity)
        place = np.array([node.parameter, value], float)
        marks.setdefault(node.events[0].kind, []).append(place)
    return marks


def plot_curve(curve: BifurcationCurve, *, ax: Any = None, **style: Any) -> Any:
    """Plot a curve of folds or branch points in the plane of λ and μ, with its cusps.

    Parameters
    ----------
    curve : BifurcationCurve
        From `bifurcation_curve`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. A new figure by default.
    **style
        Properties of the line, such as ``color`` and ``label``.

    Returns
    -------
    matplotlib.axes.Axes
    """
    _check(curve, BifurcationCurve, "curve")
    ax = _axes(ax)
    ax.plot(curve.parameters, curve.second_parameters, **style)
    _mark(ax, {"cusp": list(np.array(curve.cusps))} if curve.cusps else {})
    ax.set(xlabel="λ", ylabel="μ")
    return ax


def plot_validation(completion: Completion, *, ax: Any = None) -> Any:
    """Plot the held-out error against the shrinkage, with ranks and the choice.

    Parameters
    ----------
    completion : Completion
        From `complete_matrix`, with a setting left for it to choose.
    ax : matplotlib.axes.Axes, optional
        Where to draw. A new figure by default.

    Returns
    -------
    matplotlib.axes.Axes
    """
    _check(completion, Completion, "completion")
    curve = completion.validation_curve
    if curve is None:
        raise ValueError(
            "completion has no validation curve, since nothing was chosen on held-out "
            "entries. Call complete_matrix with shrinkage='auto'."
        )
    ax = _axes(ax)
    # Zero has no place on a logarithmic axis, so it goes just past the rest.
    least = np.min(curve.shrinkage, where=curve.shrinkage > 0, initial=np.inf)
    places = np.maximum(curve.shrinkage, least / 2 if least < np.inf else 1)
    ax.loglog(places, curve.error, ".-")
    labelled = np.flatnonzero(np.diff(curve.rank, prepend=-1))
    for k in labelled[:: len(labelled) // 12 + 1]:
        offset = {"xytext": (3, 4), "textcoords": "offset points"}
        ax.annotate(curve.rank[k], (places[k], curve.error[k]), size="small", **offset)
    best = curve.best
    label = f"chosen: rank {curve.rank[best]}, shrinkage {curve.shrinkage[best]:.3g}"
    ax.plot(places[best], curve.error[best], "ko", fillstyle="none", ms=11, label=label)
    ax.set(xlabel="shrinkage (numbers give the rank)", ylabel="held-out RMSE")
    ax.xaxis.set_inverted(True)
    ax.legend()
    return ax


def _rows(
    result: ContinuationResult, quantity: Quantity, index: int, positions: Any
) -> np.ndarray:
    """Return rows of λ and a quantity, between a step and the one before it."""
    path = result.path
    pairs = [between(path._geometry, path, index, at) for at in positions]
    if callable(quantity):
        values = [np.asarray(quantity(x, lam)).item() for lam, x in pairs]
    else:
        steps = path[index - 1 : index + 1]
        ends = [position(step) for step in steps]
        shares = (np.asarray(positions) - ends[0]) / (ends[1] - ends[0])
        known = [_value(step, quantity) for step in steps]
        values = np.interp(shares, [0, 1], known).tolist()
    return np.column_stack([[lam for lam, _ in pairs], values])


def _value(step: Step, name: str) -> float:
    """Return a step's entry in a numeric column."""
    return getattr(step, name, getattr(step.indicators, name, np.nan))


def _check_quantity(result: ContinuationResult, quantity: Quantity) -> None:
    if callable(quantity):
        return
    columns = result.path.columns()
    numeric = [key for key, column in columns.items() if column.dtype.kind in "fi"]
    if quantity not in numeric:
        raise ValueError(
            f"quantity {quantity!r} is no numeric column of this path. Pass a "
            f"function of the point and λ, or one of {', '.join(numeric)}."
        )


def _lines(result: ContinuationResult, quantity: Quantity) -> list[Line]:
    """Return a path as stretches of one line style each."""
    path = result.path
    lines: list[Line] = []
    for index in range(1, len(path)):
        for dashes, start, end in _pieces(path[index - 1], path[index]):
            count = 2 if dashes == ":" else 2 + 300 // len(path)
            rows = _rows(result, quantity, index, np.linspace(start, end, count))
            if lines and lines[-1][0] == dashes:
                rows = np.vstack([lines.pop()[1], rows[1:]])
            lines.append((dashes, rows))
    return lines


def _draw(
    ax: Any, lines: list[Line], marks: Marks, quantity: Quantity, style: dict[str, Any]
) -> None:
    """Draw lines in one colour and under one label, and mark their events."""
    for dashes, rows in lines:
        (line,) = ax.plot(*rows.T, **{"linestyle": dashes} | style)
        style = style | {"color": line.get_color(), "label": None}
    _mark(ax, marks)
    ax.set_xlabel("λ")
    name = getattr(quantity, "__name__", "") if callable(quantity) else quantity
    if name.isidentifier():
        ax.set_ylabel(name.replace("_", " "))


def _mark(ax: Any, marks: Marks) -> None:
    """Draw markers, and a legend that names each kind once."""
    shown = ax.get_legend_handles_labels()[1]
    for kind, places in marks.items():
        label, marker = None if kind in shown else kind, "k" + _MARKERS[kind]
        ax.plot(*np.transpose(places), marker, fillstyle="none", label=label)
    if ax.get_legend_handles_labels()[1]:
        ax.legend()


def _pieces(before: Step, step: Step) -> list[tuple[str, float, float]]:
    """Split a step where its stability changes, and give each part its line style."""
    start, end = position(before), position(step)
    if not step.continuous:
        return [(":", start, end)]
    first, last = ("--" if s.is_minimum is False else "-" for s in (before, step))
    if first == last or any(
        event.kind == "branch" and event_position(event) == start
        for event in before.events
    ):
        return [(last, start, end)]
    changes = [event_position(e) for e in step.events if e.kind in ("fold", "branch")]
    middle = changes[0] if changes else (start + end) / 2
    return [(first, start, middle), (last, middle, end)]


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    return import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def _check(value: Any, kind: type, name: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(
            f"{name} must be a {kind.__name__}, not {type(value).__name__}. Pass what "
            "this package's solver or function returned."
        )
