"""What a run returns."""

import html
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymanopt.optimizers.optimizer import OptimizerResult

from .._status import Status
from .path import Path
from .records import Event


@dataclass(kw_only=True, repr=False, eq=False)
class ContinuationResult(OptimizerResult):
    """A pymanopt ``OptimizerResult``, with the path that led to it.

    Attributes
    ----------
    point, cost, gradient_norm
        The last good point and its values. For a plain problem that ended early,
        this is the lowest point reached.
    iterations : int
        The number of accepted steps.
    stopping_criterion : str
        Why the run ended; after a failure, with a remedy.
    success : bool
        Whether the run got to the end of its path or to a terminal event.
    status : Status
        Why the run ended.
    parameter : float
        The last λ reached.
    corrector_iterations, hessian_products, cost_evaluations : int
        Totals, rejected steps included.
    events : tuple of Event
        In the order in which they occurred.
    path : Path
        The steps, and a function of λ between them.
    last_attempt : point or None
        Where the corrector ended, if the run ended in an unfinished correction.
    multipliers : list of ndarray or None
        For a `CompositeProblem`, an array for each term and then each constraint. For
        `TruncatedSquares` it holds 1 for an inlier and 0 for an outlier.
    constraint_violation, optimality : float or None
        For a `CompositeProblem`, the largest violation in its constraint's own units,
        and the relative KKT residual.
    """

    success: bool
    status: Status
    parameter: float
    corrector_iterations: int
    hessian_products: int
    events: tuple[Event, ...]
    path: Path
    last_attempt: Any = None
    multipliers: list[np.ndarray] | None = None
    constraint_violation: float | None = None
    optimality: float | None = None

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return (
            f"ContinuationResult(success={self.success}, status={self.status.name}, "
            f"parameter={self.parameter:.6g}, cost={self.cost:.6g}, "
            f"gradient_norm={self.gradient_norm:.2g}, iterations={self.iterations}, "
            f"events={len(self.events)})"
        )

    def _repr_html_(self) -> str:
        events = [f"{e.kind} at λ = {e.parameter:.8g}" for e in self.events]
        if len(events) > 6:
            counts = Counter(event.kind for event in self.events)
            events = [f"{count} × {kind}" for kind, count in counts.items()]
        rows = {
            "status": self.status.name,
            "message": self.stopping_criterion,
            "manifold": self.path._geometry,
            "λ": f"{self.path[0].parameter:.6g} → {self.parameter:.6g}",
            "cost": f"{self.cost:.10g}",
            "gradient norm": f"{self.gradient_norm:.2e}",
            "steps": self.iterations,
            "corrector iterations": self.corrector_iterations,
            "Hessian products": self.hessian_products,
            "events": "; ".join(events) or "none",
            "time": f"{self.time:.3g} s",
        }
        left = 'style="text-align:left"'
        body = "".join(
            f"<tr><th {left}>{name}</th><td {left}>{html.escape(str(value))}</td></tr>"
            for name, value in rows.items()
        )
        outcome = "success" if self.success else "not a success"
        return f"<table><caption>ContinuationResult: {outcome}</caption>{body}</table>"
