"""Whole diagrams, and singular points followed in a second parameter.

Both are clients of the arclength solver, whose loop knows nothing of them.

A diagram is a `search` over nodes, which are its folds and branch points. A small
`sphere` round a node meets each branch that leaves in one of the `exits`. These are the
`zeros` of a `polynomial` that is fitted to the force on that sphere. A `walk` from an
exit gives a `branch`, of which the search keeps the part that is new.

A curve lies in a `plane` of two parameters. `singular` corrects a point of it, and
`tracing` takes the steps.
"""

from .curve import BifurcationCurve, bifurcation_curve
from .diagram import BifurcationDiagram, bifurcation_diagram

__all__ = [
    "BifurcationCurve",
    "BifurcationDiagram",
    "bifurcation_curve",
    "bifurcation_diagram",
]
