"""Nonsmooth terms, constraints, and the path that sharpens them.

The solver's loop lowers λ, and each of these calls the next:

1. `family.Sharpening` answers the loop.
2. `multipliers.MethodOfMultipliers` does rounds, by the `schedule` and within the
   `safeguards`, until the `certificate` holds.
3. `newton.SemismoothNewton` minimises the `smoothed` cost in a round.
4. `system.NewtonSteps` gives a step, and `line_search` its length.

The words:

block
    A term or a constraint, g(z(x)). J is the Jacobian of z.
envelope, width
    min over p of g(p) + |p − z − w·y|²/2w, for a width w and a multiplier estimate y.
round
    One minimisation with the widths and the estimates held fixed.
gap
    |z − p| for that p. It is zero at a solution.
kept bound
    A bound on a Euclidean entry, which holds by projection and has no envelope.
part, unit
    A Euclidean entry or any other factor of the point; the size it is measured in.
force, energy
    A gradient's norm in those units; the cost's change over a move of the point's size.
"""
