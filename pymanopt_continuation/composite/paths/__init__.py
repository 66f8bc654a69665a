"""Following the solution of a composite problem in a λ of the user's.

The solver's loop moves λ, and each of these calls the next:

1. `family.CompositePath` answers the loop.
2. `steps.KnotSteps` chooses and judges the steps, by what the `piece` foretells.
   `crossing` says what happened within a step of the finest length.
3. `solver.WarmSolver` has the method of multipliers solve at one λ, and returns a
   `node.Node`.

The words:

switch
    A place where a term or a constraint can hold z: a bound, or one side of a kink.
margin
    How far a switch is from changing. That is the multiplier's slack while it holds,
    and else the distance of z. See `envelope.Margins`.
piece
    A stretch of the path on which no switch changes. All is smooth there.
crossing
    A step of the finest length, the only kind that may lead from one piece to the next.
"""

from .family import CompositePath

__all__ = ["CompositePath"]
