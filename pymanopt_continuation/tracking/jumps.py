"""Getting past a singular point of a path of minima."""

import math
from dataclasses import replace
from typing import NamedTuple

from scipy.optimize import brentq

from ..correctors.base import Corrector
from ..geometry.arrays import Point
from ..geometry.interpolation import Node, interpolate
from ..hessian import Spectrum
from ..problem.derivatives import parameter_scale
from .minima import examine
from .records import Event, node
from .stability import Sample
from .state import PathState
from .trial import DESCENT, NEWTON, Trial, corrected

# Before it nears zero, a crossing eigenvalue may not be the lowest, or be unknown. In
# the search for its zero, a value counts as at most this multiple of the saddle's.
MAX_HEIGHT = 1e4

# Just past a pitchfork the new minimum is too shallow to find. So λ goes on by steps
# that grow by this factor, which deepens it a thousandfold.
RUNG = 30

# It goes on by at most this share of its scale, to keep the gap in the path narrow.
WIDEST_GAP = 1e-2

# The eigenvalue and the way out of the saddle are then this many times deeper than
# their noise.
DEPTH = 100

# A singular point is at hand if it was forecast within so many resolutions.
NEARBY = 100

# Past a zero of the eigenvalue, one point lies this many times further than another.
LOOK_AHEAD = 16

# The eigenvalue rises between them at least by this factor at a branch point, where it
# is linear in λ and rises 8 to 16 times. Past a cusp it rises 6.3 times at most.
BRANCH_RISE = 7.5


class Bracket(NamedTuple):
    """Where a branch lost its stability, and the trials on either side.

    `stable` is None if the last minimum is the latest step.
    """

    parameter: float
    stable: Trial | None
    beyond: Trial


def _examined(
    state: PathState,
    lam: float,
    start: Point,
    by: Corrector,
    crossing: Spectrum | None = None,
) -> Trial:
    return examine(replace(corrected(state, lam, start, by), crossing=crossing))


def _is_on_branch(trial: Trial) -> bool:
    return trial.converged and not trial.jumped


def across(state: PathState, lam: float, prediction: Point) -> Trial:
    """Take a step of the finest length, which may lead across a singular point.

    Newton's method stays on the branch, and shows if that goes on as a saddle. If
    the branch has ended, only a cautious descent from its last point tells where to.
    """
    if state.examines_at(lam):
        trial = _examined(state, lam, prediction, NEWTON)
        if _is_on_branch(trial):
            return trial
    return corrected(state, lam, state.current.point, DESCENT)


def before_saddle(saddle: Trial) -> Bracket:
    """Bracket the lowest eigenvalue's zero between the latest step and a saddle."""
    state, stable, beyond, vanished = saddle.state, None, saddle, None
    last, depth = state.samples[-1], abs(saddle.spectrum.lowest)
    ends = {state.current.parameter: last.positive, saddle.parameter: -depth}

    def eigenvalue(lam: float) -> float:
        nonlocal stable, beyond, vanished
        if lam in ends:
            return ends[lam]
        sides = [
            Node(t.parameter, t.point) for t in (stable, beyond) if t and t.converged
        ]
        nodes = sorted([node(state.current), *sides], key=lambda n: abs(n.time - lam))
        guess = interpolate(state.geometry, nodes, lam)
        trial = _examined(state, lam, guess, NEWTON, saddle.spectrum)
        if not _is_on_branch(trial) or trial.spectrum.downhill is not None:
            beyond = trial
            return trial.spectrum.lowest if _is_on_branch(trial) else -depth
        stable = trial
        if last.has_vanished_in(trial.spectrum):  # No nearer point could be told.
            vanished = lam
            return 0.0
        return trial.spectrum.positive

    finer = parameter_scale(state.run.family.interval, saddle.parameter) / state.scale
    cap, precision = MAX_HEIGHT * depth, min(finer, 1) * state.resolution
    brentq(lambda lam: min(eigenvalue(lam), cap), *ends, xtol=precision, disp=False)
    if vanished is not None:
        return Bracket(math.nextafter(vanished, state.run.end), stable, beyond)
    if not _is_on_branch(beyond):
        start = state.current.point if stable is None else stable.point
        beyond = _examined(state, beyond.parameter, start, DESCENT)
    return Bracket(beyond.parameter, stable, beyond)


def clear_of(state: PathState, lost_at: float, saddle: Trial, found: Trial) -> Trial:
    """Follow a branch that has just lost stability, until that is plain to see.

    If it is not soon, return the furthest saddle, which may be the one by which the
    loss was `found`.
    """
    direction, widest = state.run.direction, WIDEST_GAP * state.scale
    trial, gap = saddle if saddle.parameter == lost_at else None, state.resolution
    while gap < widest and not (trial and trial.parameter == state.next_landing):
        gap = min(RUNG * gap, widest)
        lam = direction * min(direction * lost_at + gap, direction * state.next_landing)
        start = trial.point if trial else state.current.point
        further = _examined(state, lam, start, NEWTON, found.spectrum)
        if not _is_on_branch(further):
            break
        if further.spectrum.downhill is None and not further.spectrum.nullity:
            break
        if _is_deep(trial := further):
            return trial
    ways_down = [t for t in (trial, found) if t and t.escape is not None]
    return max(ways_down, key=lambda t: direction * t.parameter, default=saddle)


def _is_deep(saddle: Trial) -> bool:
    """Tell whether the eigenvalue and the way down stand well out of their noise."""
    escape, spectrum = saddle.escape, saddle.spectrum
    if not (
        escape
        and escape.is_clear
        and -spectrum.lowest > DEPTH * spectrum.null_bounds[0]
    ):
        return False
    fall = saddle.correction.cost - saddle.problem.cost(escape.point)
    return fall > DEPTH * saddle.correction.noise


def branch_point_passed(trial: Trial) -> Event | None:
    """Return the branch point at which an examined trial went on as a minimum, if any.

    That is a pitchfork met from its ordered side. The lowest eigenvalue falls to zero,
    and rises again in proportion to the distance. Beside that zero all is noise, so two
    points a little further on decide.
    """
    state, run = trial.state, trial.state.run
    if not _has_touched_zero(trial):
        return None
    last, gap = state.samples[-1], max(NEARBY * state.resolution, trial.step_size)
    found: list[Sample] = []
    while len(found) < 2 and gap <= LOOK_AHEAD * WIDEST_GAP * state.scale:
        lam = trial.parameter + run.direction * gap
        if run.direction * (run.end - lam) < 0:
            return None
        ahead, gap = _examined(state, lam, trial.point, NEWTON), LOOK_AHEAD * gap
        if not ahead.converged or ahead.spectrum.downhill is not None:
            return None
        if not last.has_vanished_in(ahead.spectrum):
            found.append(Sample.of(lam, ahead.spectrum))
    if len(found) < 2 or not found[1].positive > BRANCH_RISE * found[0].positive:
        return None
    near, far = found
    share = near.positive / (far.positive - near.positive)
    zero = near.parameter - share * (far.parameter - near.parameter)
    if abs(zero - state.last_branch_point) < abs(near.parameter - zero):
        return None  # Noise has made the eigenvalue touch that zero twice.
    low, high = sorted((state.current.parameter, trial.parameter))
    along = -1.0 * state.geometry.chord(trial.point, state.current.point)
    tangent = along, trial.parameter - state.current.parameter
    return Event("branch", min(max(zero, low), high), trial.point, _tangent=tangent)


def _has_touched_zero(trial: Trial) -> bool:
    """Tell whether the eigenvalue has vanished, or turned upwards after a deep fall."""
    state, spectrum = trial.state, trial.spectrum
    if len(state.samples) < 2:
        return False
    before, last = state.samples[-2:]
    if last.has_vanished_in(spectrum):
        return True
    is_deep = last.positive < state.firmest / DEPTH
    return is_deep and before.positive > last.positive < spectrum.positive
