"""Profile scans in one and two parameters."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bayesfit import progress
from bayesfit.display import Block, Displayed, Grid, percent
from bayesfit.errors import InputError
from bayesfit.frequentist.fitting import faults_of, solved
from bayesfit.model import BuiltModel, Model, built_of
from bayesfit.model.problem import problem_of
from bayesfit.native import Floats
from bayesfit.optimize.profile import Profile, find_end
from bayesfit.optimize.search import Landscape, search
from bayesfit.optimize.surface import surface
from bayesfit.statistics.distribution import ONE_SIGMA, threshold

if TYPE_CHECKING:
    import pandas as pd

_POINTS = {1: 61, 2: 31}


@dataclass(frozen=True, repr=False, eq=False)
class Scan(Displayed):
    """The cost on a grid, minimised over all other parameters.

    Attributes
    ----------
    axes
        The grid's values, by parameter.
    rise
        The profile above the minimum, with one dimension for each axis.
    levels
        For each confidence level, the rise at the edge of its region.
    values, statistic
        The best fit, and the cost there.
    labels
        The scanned parameters' labels.
    valid, notes
        Whether the minimum can be trusted, and sentences on anything unusual.
    """

    axes: dict[str, Floats]
    rise: Floats
    levels: dict[float, float]
    values: dict[str, float]
    statistic: float
    labels: dict[str, str]
    valid: bool
    notes: list[str]

    def to_frame(self) -> "pd.DataFrame":
        """A row for each point of the grid: the scanned parameters, then the rise."""
        import pandas as pd

        columns = [*np.meshgrid(*self.axes.values(), indexing="ij"), self.rise]
        return pd.DataFrame(np.reshape(columns, (len(columns), -1)).T, columns=[*self.axes, "rise"])

    def _blocks(self) -> list[Block]:
        rows = []
        for cl, rise in self.levels.items():
            inside = zip(self.axes.values(), np.nonzero(self.rise <= rise), strict=True)
            spans = [
                f"{axis[at].min():.4g} to {axis[at].max():.4g}" if len(at) else "" for axis, at in inside
            ]
            rows.append([percent(cl), f"{rise:.3f}", *spans])
        best = ", ".join(f"{name} = {self.values[name]:.4g}" for name in self.axes)
        return [
            f"Profile on {' × '.join(str(len(axis)) for axis in self.axes.values())} points; the minimum is "
            f"{self.statistic:.2f} at {best}. The grid points inside each region span:",
            Grid(["level", "rise", *self.axes], rows),
        ]


def scan(
    model: Model,
    parameters: str | Sequence[str],
    *,
    cl: float | Sequence[float] = (ONE_SIGMA, 0.95),
    points: int | None = None,
    ranges: Mapping[str, tuple[float, float]] | None = None,
) -> Scan:
    """Profile the cost over a grid of one parameter, or of two for confidence contours.

    Parameters
    ----------
    model
        What to scan.
    parameters
        One name or two.
    cl
        The confidence levels of the regions. With two parameters they are joint ones.
    points
        Along each axis; by default 61 for one parameter and 31 for two.
    ranges
        `(low, high)` by name. By default the grid reaches a little past the widest region.

    Examples
    --------
    >>> import bayesfit as bf
    >>> found = bf.scan(bf.examples.example2(seed=1).model(), ["a1", "a2"], cl=0.9, points=11)
    >>> found.rise.shape, round(found.levels[0.9], 3)
    ((11, 11), 4.605)
    """
    built = built_of(model)
    names = checked_names(built, parameters)
    points = _POINTS[len(names)] if points is None else points
    if not isinstance(points, numbers.Integral) or not 3 <= points <= 10_000 // 10 ** (len(names) - 1):
        raise InputError(
            f"points is a whole number from 3 to 10,000, or to 1,000 for two parameters; not {points!r}."
        )
    for name in (ranges or {}).keys() - set(names):
        raise InputError(f"ranges names {name!r}, which is not scanned.")
    levels = {level: threshold(level, len(names)) for level in (cl if isinstance(cl, Sequence) else [cl])}

    with progress.task("Searching for the minimum"):
        solution = solved(built, search(problem_of(built)), names, 1.0)
        landscape, reach = solution.landscape, (math.sqrt(max(levels.values(), default=4)) + 0.6) ** 2
        spans = [_span(built, landscape, name, reach, (ranges or {}).get(name)) for name in names]
    axes = [np.linspace(*span, points) for span in spans]
    profile = Profile(landscape, built.space.indices(names).tolist())
    with progress.task("Scanning", points ** len(names)) as advance:
        costs = surface(profile, axes, list(levels.values()), advance)
    best = profile.lowest
    faults = faults_of(built, solution, {}) + built.compression_faults([best.x])
    notes = [
        f"The {percent(max(levels))} region reaches the edge of the grid in {name!r}. Give a wider range."
        for number, name in enumerate(names if levels else [])
        if any(
            axes[number][side] not in built.parameters[name].bounds
            and np.take(costs, side, number).min() < best.value + max(levels.values())
            for side in (0, -1)
        )
    ]
    return Scan(
        dict(zip(names, axes, strict=True)),
        costs - best.value,
        levels,
        built.named(best.x),
        best.value,
        {name: built.parameters[name].label or name for name in names},
        not faults,
        faults + notes,
    )


def checked_names(built: BuiltModel, parameters: str | Sequence[str]) -> list[str]:
    names = [parameters] if isinstance(parameters, str) else list(parameters)
    if len(names) not in _POINTS or len(set(names)) < len(names):
        raise InputError(f"A scan takes one parameter or two different ones, not {names}.")
    for name in names:
        require_measurable(built, name)
    return names


def require_measurable(built: BuiltModel, name: str) -> None:
    built.require_known([name], "the parameters asked for")
    if name not in built.free:
        raise InputError(f"{name!r} is fixed. Free it first.")
    if name in built.measurability.unmeasurable:
        raise InputError(next(note for note in built.measurability.notes() if repr(name) in note))


def _span(
    built: BuiltModel, landscape: Landscape, name: str, rise: float, given: tuple[float, float] | None
) -> tuple[float, float]:
    low, high = built.parameters[name].bounds
    if given is not None:
        if len(given) != 2 or not low <= given[0] < given[1] <= high or not np.isfinite(given).all():
            raise InputError(
                f"The range of {name!r} must be finite, increasing and within ({low:g}, {high:g})."
            )
        return given
    place = built.space.names.index(name)
    profile, centre = Profile(landscape, [place]), landscape.best.x[place]
    sigma = float(profile.sigmas[0])
    ends = [find_end(profile, side, rise).position for side in (-1, 1)]
    ends = [float(np.clip(end, centre - 30 * sigma, centre + 30 * sigma)) for end in ends]
    for other in landscape.others:
        if other.value < landscape.best.value + rise:
            ends += [other.x[place] - 2 * sigma, other.x[place] + 2 * sigma]
    return max(min(ends), low), min(max(ends), high)
