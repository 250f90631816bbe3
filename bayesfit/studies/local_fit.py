"""The fit around which a parameter's error is taken apart."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesfit.errors import InputError, listed
from bayesfit.frequentist.fitting import solved
from bayesfit.frequentist.notes import faults_of
from bayesfit.frequentist.scanning import require_measurable
from bayesfit.model import BuiltModel, Model, built_of
from bayesfit.model.problem import problem_of
from bayesfit.native import Floats
from bayesfit.optimize.search import Landscape, search
from bayesfit.studies.outcomes import predicted
from bayesfit.studies.tables import fit_notes, for_user

_SKEWED, _MISLEADING = 1.5, 3.0
"""The factors between the curvature's error and the profile's longer side that give a note, and a fault."""
_AT_A_WALL = 1e-4
"""A bin's prediction counts as zero below this share of what the parameter's error does to it."""


@dataclass(frozen=True)
class LocalFit:
    """A minimum at which the parameter can move both ways."""

    built: BuiltModel
    name: str
    landscape: Landscape
    covariance: Floats
    """Over `landscape.problem.free`."""
    faults: list[str]
    notes: list[str]

    @property
    def index(self) -> int:
        return self.built.space.names.index(self.name)

    @property
    def errors(self) -> Floats:
        """For all parameters, from the curvature; NaN for those that are fixed or cannot be measured."""
        errors = np.full(len(self.landscape.best.x), math.nan)
        errors[self.landscape.problem.free] = np.sqrt(self.covariance.diagonal())
        errors[self.built.space.indices(self.built.measurability.unmeasurable)] = math.nan
        return errors

    def attributes(self, notes: list[str]) -> dict[str, Any]:
        """For the `attrs` of a table."""
        return {
            "notes": for_user(self.built, [*self.faults, *self.notes, *notes]),
            "valid": not self.faults,
            "parameter": self.name,
            "estimate": float(self.landscape.best.x[self.index]),
            "error": float(self.errors[self.index]),
            "asimov": self.built.is_asimov,
        }


def local_fit(model: Model, name: str, landscape: Landscape | None = None) -> LocalFit:
    """The model's fit, from its `landscape` if that is known. If the parameter ends on a bound, that is lifted."""
    built, notes = built_of(model), []
    require_measurable(built, name)
    index, (low, high) = built.space.names.index(name), built.parameters[name].bounds
    solution = solved(built, landscape or search(problem_of(built)), [name], 1.0)
    best = solution.landscape.best
    sigma = math.sqrt(solution.landscape.metric.diagonal()[solution.landscape.problem.free == index][0])
    if touched := [bound for bound in (low, high) if abs(best.x[index] - bound) < 1e-3 * sigma]:
        bounds = (-math.inf, high) if touched[0] == low else (low, math.inf)
        built = built.with_parameters({name: {"bounds": bounds}})
        solution = solved(built, search(problem_of(built), [best.x]), [name], 1.0)
        notes.append(
            f"{name!r} is at its bound {touched[0]:g}, where nothing can move it. The bound is lifted here, which "
            f"puts the best fit at {solution.landscape.best.x[index]:.4g}. model.asimov gives the expected errors."
        )
    landscape, faults = solution.landscape, faults_of(built, solution, {})
    if (touched and faults) or _is_at_a_wall(built, landscape, index):
        raise InputError(
            f"The best fit of {name!r} lies at its bound, or where a bin's prediction falls to zero, and there is no "
            "minimum beyond, so its error cannot be taken apart. Use model.asimov with a value further inside."
        )
    if landscape.covariance is None and not built.measurability.entangled:
        notes.append(
            "The cost does not curve upwards in every direction at the minimum, so the errors are rough."
        )
    problem, names = landscape.problem, built.space.names
    if bounded := [names[j] for j in problem.free if landscape.best.x[j] in problem.bounds[:, j]]:
        notes.append(f"At a bound, so that errors from the curvature are only a guide: {listed(bounded)}.")
    covariance = landscape.metric if landscape.covariance is None else landscape.covariance
    error, estimate = math.sqrt(covariance.diagonal()[problem.free == index][0]), landscape.best.x[index]
    ends = solution.ends[index]
    below, above = (abs(end.position - estimate) for end in ends)
    ratio = max(below, above) / error
    ratio = max(ratio, 1 / ratio) if all(end.kind == "crossing" for end in ends) else ratio
    if ratio > _SKEWED:
        text = (
            f"The profile gives {name!r} the errors -{below:.3g} +{above:.3g}, and the curvature {error:.3g}. These "
            "figures come from the curvature"
        )
        if ratio > _MISLEADING:
            faults.append(
                f"{text}, and do not hold: look for a kink or a one-sided variation at the minimum."
            )
        else:
            notes.append(f"{text}, and are only a guide.")
    notes += fit_notes(model, built, landscape) + built.measurability.notes()
    return LocalFit(built, name, landscape, covariance, faults, notes)


def _is_at_a_wall(built: BuiltModel, landscape: Landscape, index: int) -> bool:
    """Whether the minimum lies where the parameter has emptied a bin."""
    x = landscape.best.x.copy()
    means = predicted(built, x)
    step = 0.01 * math.sqrt(landscape.metric.diagonal()[landscape.problem.free == index][0])
    x[index] += step if x[index] + step <= landscape.problem.bounds[1, index] else -step
    changes = 100 * np.abs(predicted(built, x) - means)
    walled = np.concatenate([np.full(item.size, item.needs_positive) for item in built.channels.values()])
    return bool((walled & (np.abs(means) < _AT_A_WALL * changes)).any())
