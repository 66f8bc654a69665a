"""Following the solution of a composite problem in a λ of the user's.

The solver's loop moves λ, and each of these calls the next:

1. `family.CompositePath` answers the loop.
2. A controller from `approach` chooses and judges the steps. `steps.KnotSteps` does so
   by what the `piece` foretells, and `crossing` says what happened at a piece's end.
3. `solver.WarmSolver` solves at one λ. It improves the guess by a `prediction` if it
   can, and corrects by the method of multipliers if it must. It returns a `node.Node`,
   with the `switches` and the `sizes` there.

Here λ is always the user's, and the other is called the smoothing. The words:

switch
    A place where a term or a constraint can hold z: a bound, or one side of a kink.
margin
    How far a switch is from changing. That is the multiplier's slack while it holds,
    and else the distance of z. See `envelope.Margins`.
weakly held
    Held, but with no slack.
piece
    A stretch of the path on which no switch changes. All is smooth there.
crossing
    A step of the finest length, the only kind that may lead from one piece to the next.
"""

from .family import CompositePath

__all__ = ["CompositePath"]
