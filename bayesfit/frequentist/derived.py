"""The confidence set of a formula of the parameters."""

from bayesfit.model.derived import Derived
from bayesfit.optimize.formula import FormulaProfile
from bayesfit.optimize.intervals import ConfidenceSet, Ends
from bayesfit.optimize.search import Landscape


def derived_set(
    landscape: Landscape, quantity: Derived, rise: float, notes: list[str]
) -> ConfidenceSet | None:
    """The ends and all segments; or None, with the reason added to `notes`."""
    profile = FormulaProfile(landscape, quantity.routine, rise)
    if reason := quantity.obstacle(profile.estimate, profile.sigma):
        notes.append(f"{quantity.name!r} has no interval: {reason}.")
        return None
    return profile.confidence_set()


def derived_interval(landscape: Landscape, quantity: Derived, rise: float, notes: list[str]) -> Ends | None:
    """The ends around the minimum alone."""
    found = derived_set(landscape, quantity, rise, notes)
    return found.ends if found else None
