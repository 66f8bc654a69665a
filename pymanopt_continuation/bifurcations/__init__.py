"""Whole diagrams, and singular points followed in a second parameter.

A diagram's walks are runs of the arclength solver, whose loop knows nothing of them. A
curve has a loop of its own, and takes only that solver's settings.

A diagram is a `search` over nodes. A `shell` round a node meets each branch that leaves
in one of the `exits`. These are the `zeros` of a `polynomial` that is fitted to the
force on that shell. A `walk` from an exit gives a `branch`, of which the search keeps
the part that is new.

A curve lies in a `plane` of two parameters. `singular` corrects a point of it, and
`tracing` takes the steps.

========  ===========================================================================
node      a fold or branch point of the diagram
visit     one branch's passage through a node, with its own event there
place     a point of a shell, as a unit vector
family    a connected set of exits, whose branches a continuous symmetry maps to one
          another. An `Orbit` is the same for single points
copy      a node that is on the orbit of an earlier one
position  the arclength along a branch
knot      a step or an event, as a point to interpolate through
stretch   the part of a branch between two events
unit      the length in x that counts as much as the interval. It and the weights are
          the arclength solver's `Curve`, which is no `BifurcationCurve`
share     a change of a parameter, over its interval's length
vertex    a point of a curve in two parameters. A mark is one that is kept
========  ===========================================================================
"""

from .curve import BifurcationCurve, bifurcation_curve
from .diagram import BifurcationDiagram, bifurcation_diagram

__all__ = [
    "BifurcationCurve",
    "BifurcationDiagram",
    "bifurcation_curve",
    "bifurcation_diagram",
]
