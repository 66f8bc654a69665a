"""Predicting from the optimality conditions, for `L1` terms and SciPy's constraints.

Between knots the KKT conditions are smooth equations, and Newton's first step on them
is the path's tangent. A row that a step leads across a kink is held there, and one
whose multiplier leaves its range is let go. So a few steps follow the path through any
number of knots. ALGENCAN accelerates the method of multipliers in the same way.

This has no merit function and no safeguards, and it gives no status. What it predicts
must pass the certificate, or else the method of multipliers takes over.

`newton` iterates, and `model` takes one step. Both see the problem as `rows`, with the
derivatives in `matrices`.
"""

from .newton import NewtonPredictor, OutOfReach, Prediction

__all__ = ["NewtonPredictor", "OutOfReach", "Prediction"]
