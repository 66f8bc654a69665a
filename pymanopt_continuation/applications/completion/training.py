"""The steps from entries to a model that `complete_matrix` and the imputer share."""

from typing import Any, NamedTuple

from ..._errors import ConvergenceWarning, warn
from .arguments import generator
from .choice import fit
from .coverage import warn_if_undetermined
from .entries import Entries
from .fences import Fences, column_fences
from .labels import Labels
from .model import Model, Settings
from .outliers import find_outliers, witnesses_needed


class Screened(NamedTuple):
    """Entries parted into those to fit and gross errors, and the rule that did it."""

    trusted: Entries
    outliers: Entries
    fences: Fences
    witnesses_needed: int


def screen(entries: Entries, settings: Settings) -> Screened:
    """Set the gross errors aside; least squares is asked to fit every entry."""
    if settings.shrinkage == 0:
        fences = Fences.open(entries.shape[1])
    else:
        fences = column_fences(entries)
    needed = witnesses_needed(entries, fences)
    is_gross = find_outliers(entries, fences, needed)
    trusted = entries.select(~is_gross) if is_gross.any() else entries
    return Screened(trusted, entries.select(is_gross), fences, needed)


def fit_entries(
    entries: Entries, settings: Settings, random_state: Any, labels: Labels
) -> Model:
    """Fit a model, and warn of any doubt about it."""
    rng = generator(random_state)
    warn_if_undetermined(entries, settings, labels)
    model = fit(entries, settings, rng)
    # A shrinkage that was given comes back to the bit, whatever the fit's own unit.
    model = model._replace(shrinkage=settings.shrinkage or float(model.shrinkage))
    if not model.converged:
        remedy = (
            "Lower the rank or raise the shrinkage; leaving both out has them chosen."
        )
        if settings.rank is None and settings.shrinkage is None:
            remedy = "Give a lower rank, or a higher shrinkage."
        warn(
            f"The fit of rank {model.factors.rank} did not converge at shrinkage "
            f"{model.shrinkage:.3g}, and may be far off in the gaps: the observed "
            f"entries hardly determine it. {remedy}",
            ConvergenceWarning,
        )
    return model
