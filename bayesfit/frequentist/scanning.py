"""Profile scans in one and two parameters."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bayesfit import progress
from bayesfit.display import Block, Displayed, Grid, counted, percent
from bayesfit.errors import InputError, listed
from bayesfit.frequentist.fitting import solved
from bayesfit.frequentist.notes import BLIND, REMEDY_FOR_BLINDNESS, crowded_notes, faults_of, minimum_notes
from bayesfit.frequentist.result import EXPECTED
from bayesfit.inputs import gathered
from bayesfit.model import BuiltModel, Model, built_of, derived_of, reading_notes
from bayesfit.model.problem import problem_of
from bayesfit.native import Floats, Ints
from bayesfit.optimize.grid import axis_over, through_minima
from bayesfit.optimize.profile import LOWER, Profile
from bayesfit.optimize.search import DEPTH, Landscape, search
from bayesfit.optimize.surface import Surface, surface
from bayesfit.statistics.distribution import ONE_SIGMA, threshold

if TYPE_CHECKING:
    import pandas as pd

_POINTS = {1: 61, 2: 31}
_MOST_SPANS = 3
_MARGIN = 0.6
"""How far the grid reaches past the widest region, in standard deviations."""


@dataclass(frozen=True, repr=False, eq=False)
class Scan(Displayed):
    """The cost on a grid, minimised over all other parameters.

    Attributes
    ----------
    axes
        The grid's values, by parameter. They are evenly spaced, unless they span decades or several minima.
    logarithmic
        The names of the axes that span decades.
    rise
        The profile above the minimum, with one dimension for each axis. It is infinite where a prediction is
        negative, and where an artefact of a blind simulation was set aside.
    levels
        For each confidence level, the rise at the edge of its region.
    values, statistic, cost, expected
        The best fit, as in `FitResult`.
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
    cost: float = math.nan
    logarithmic: tuple[str, ...] = ()
    expected: bool = False

    def __post_init__(self) -> None:
        if math.isnan(self.cost):
            object.__setattr__(self, "cost", self.statistic)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each point of the grid: the scanned parameters, then the rise."""
        import pandas as pd

        columns = [*np.meshgrid(*self.axes.values(), indexing="ij"), self.rise]
        return pd.DataFrame(np.reshape(columns, (len(columns), -1)).T, columns=[*self.axes, "rise"])

    def _blocks(self) -> list[Block]:
        rows = []
        for cl, rise in self.levels.items():
            inside = zip(self.axes.values(), np.nonzero(self.rise <= rise), strict=True)
            rows.append([percent(cl), f"{rise:.3f}", *(_spans(axis, indices) for axis, indices in inside)])
        best = ", ".join(f"{name} = {self.values[name]:.4g}" for name in self.axes)
        text = (
            f"Profile on {' × '.join(str(len(axis)) for axis in self.axes.values())} points; the minimum is "
            f"{self.cost:.2f} at {best}. The grid points inside each region span:"
        )
        return [f"{EXPECTED} {text}" if self.expected else text, Grid(["level", "rise", *self.axes], rows)]


def _spans(axis: Floats, indices: Ints) -> str:
    """The unbroken runs among some points of an axis."""
    indices = np.unique(indices)
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1) if len(indices) else []
    if len(runs) > _MOST_SPANS:
        return f"{axis[indices[0]]:.4g} to {axis[indices[-1]]:.4g}, in {len(runs)} pieces"
    return ", ".join(f"{axis[run[0]]:.4g} to {axis[run[-1]]:.4g}" for run in runs)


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
        Along each axis; by default 61 for one parameter, or 7 for each of its regions, and 31 for two.
    ranges
        `(low, high)` by name. By default the grid reaches a little past the widest region, and covers
        every minimum inside it. A range over decades gets logarithmic steps if even ones would miss a region.

    Returns
    -------
    Scan
        With the notes that `fit` has on the minimum.

    Raises
    ------
    InputError
        If a parameter is unknown, fixed or unmeasurable, or a range leaves its bounds.

    Examples
    --------
    >>> import bayesfit as bf
    >>> found = bf.scan(bf.examples.example2(seed=1).model(), ["a1", "a2"], cl=0.9, points=11)
    >>> found.rise.shape, round(found.levels[0.9], 3)
    ((11, 11), 4.605)
    """
    return scan_around(model, None, parameters, cl=cl, points=points, ranges=ranges)


def scan_around(
    model: Model,
    landscape: Landscape | None,
    parameters: str | Sequence[str],
    *,
    cl: float | Sequence[float] = (ONE_SIGMA, 0.95),
    points: int | None = None,
    ranges: Mapping[str, tuple[float, float]] | None = None,
) -> Scan:
    """`scan`, without its search if that of a fit of the same model is given."""
    built = built_of(model)
    asked = [parameters] if isinstance(parameters, str) else list(parameters)
    for name in (name for name in derived_of(model, None) if name in asked):
        raise InputError(
            f"{name!r} is a derived quantity, and a scan takes parameters. A fit gives its segments."
        )
    names = checked_names(built, asked)
    by_default = points is None
    or_more = by_default and len(names) == 1
    points = _POINTS[len(names)] if points is None else points
    if not isinstance(points, numbers.Integral) or not 3 <= points <= 10_000 // 10 ** (len(names) - 1):
        raise InputError(
            f"points is a whole number from 3 to 10,000, or to 1,000 for two parameters; not {points!r}."
        )
    for name in (ranges or {}).keys() - set(names):
        raise InputError(f"ranges names {name!r}, which is not scanned.")
    levels = {level: threshold(level, len(names)) for level in (cl if isinstance(cl, Sequence) else [cl])}

    given = {name: _checked_range(built, name, span) for name, span in (ranges or {}).items()}
    indices, widest = built.space.indices(names).tolist(), max(levels.values(), default=4.0)
    reach = (math.sqrt(widest) + _MARGIN) ** 2

    hints: list[Floats] = []
    for _ in range(2):  # once more if the grid comes upon a lower minimum
        with progress.task("Searching for the minimum"):
            if landscape is None or hints or landscape.depth < reach:
                landscape = search(problem_of(built), hints, depth=max(DEPTH, reach))
            solution = solved(built, landscape, names, 1.0)
            landscape, axes, logarithmic = solution.landscape, {}, []
            for name, index in zip(names, indices, strict=True):
                axes[name], is_logarithmic = axis_over(
                    landscape, index, given.get(name), reach, int(points), or_more=or_more
                )
                if by_default and levels and name not in given:
                    axes[name] = through_minima(landscape, index, axes[name], widest)
                logarithmic += [name] if is_logarithmic else []
        profile = Profile(landscape, indices)
        with progress.task("Scanning", math.prod(map(len, axes.values()))) as advance:
            found = surface(profile, list(axes.values()), list(levels.values()), advance)
        hints = [profile.lowest.x, landscape.best.x]
        if not profile.lowest.value < landscape.best.value - 10 * LOWER:
            break
    best = profile.lowest
    faults = faults_of(built, solution, {}) + built.compression_faults([best.x])
    if found.undercut and not faults:
        faults.append(
            f"The scan failed: inside the {percent(max(levels))} region the profile falls below the minimum "
            f"{BLIND}. {REMEDY_FOR_BLINDNESS}"
        )
    notes = _grid_notes(built, axes, found, best.value, levels) + minimum_notes(built, landscape)
    notes += _skipped_minima(landscape, indices, list(axes.values()), found, levels)
    notes += crowded_notes(landscape, max(levels.values(), default=0))
    return Scan(
        axes,
        found.costs - best.value,
        levels,
        built.named(best.x),
        built.tested(best.x),
        {name: built.parameters[name].label or name for name in names},
        not faults,
        gathered([*map(built.worded, faults + notes), *built.notes(best.x), *reading_notes(model)]),
        best.value,
        tuple(logarithmic),
        built.is_asimov,
    )


def _grid_notes(
    built: BuiltModel,
    axes: Mapping[str, Floats],
    found: Surface,
    minimum: float,
    levels: Mapping[float, float],
) -> list[str]:
    if not levels:
        return []
    region, inside = f"The {percent(max(levels))} region", found.costs < minimum + max(levels.values())
    notes = [
        f"{region} reaches the edge of the grid in {name!r}. Give a wider range."
        for number, (name, axis) in enumerate(axes.items())
        if any(
            axis[side] not in built.parameters[name].bounds and inside.take(side, number).any()
            for side in (0, -1)
        )
    ]
    if not inside.any():
        notes.append(f"{region} holds no point of the grid. Give more points, or other ranges.")
    if found.set_aside:
        notes.append(f"The rise is given as infinite around an artefact, {BLIND}.")
    if found.ends_blind and not found.undercut:
        notes.append(f"{region} reaches points {BLIND}, and may be too wide. {REMEDY_FOR_BLINDNESS}")
    return notes


def _skipped_minima(
    landscape: Landscape,
    indices: list[int],
    axes: list[Floats],
    found: Surface,
    levels: Mapping[float, float],
) -> list[str]:
    """Whether a minimum well inside a region lies in a cell of the grid whose corners are all outside it."""
    for cl, rise in sorted(levels.items(), reverse=True):
        inside, skipped = found.costs < landscape.best.value + rise, 0
        for point in (landscape.best, *landscape.others) if inside.any() else ():
            pairs = list(zip(axes, point.x[indices], strict=True))
            if point.value < landscape.best.value + max(rise / 2, rise - 1) and all(
                a[0] <= x <= a[-1] for a, x in pairs
            ):
                after = [max(int(axis.searchsorted(x)), 1) for axis, x in pairs]
                skipped += not inside[tuple(slice(i - 1, i + 1) for i in after)].any()
        if skipped:
            return [
                f"The grid is too coarse for the {percent(cl)} region: it misses {counted(skipped, 'piece')} "
                "between its points. Give more points, or narrower ranges."
            ]
    return []


def checked_names(built: BuiltModel, parameters: str | Sequence[str]) -> list[str]:
    names = list(built.expanded([parameters] if isinstance(parameters, str) else list(parameters)))
    if len(names) not in _POINTS or len(set(names)) < len(names):
        raise InputError(f"A scan takes one parameter or two different ones, not {listed(names) or 'none'}.")
    for name in names:
        require_measurable(built, name)
    return names


def require_measurable(built: BuiltModel, name: str) -> None:
    built.require_known([name], "the parameters asked for")
    if name not in built.free:
        raise InputError(f"{name!r} is fixed. Free it first.")
    if name in built.measurability.unmeasurable:
        notes = (note for note in built.measurability.notes() if repr(name) in note)
        raise InputError(
            next(notes, f"{name!r} is unmeasurable: the data do not tell it from other parameters.")
        )


def _checked_range(built: BuiltModel, name: str, given: tuple[float, float]) -> tuple[float, float]:
    low, high = built.parameters[name].bounds
    if np.shape(given) != (2,) or not low <= given[0] < given[1] <= high or not np.isfinite(given).all():
        raise InputError(f"The range of {name!r} must be finite, increasing and within ({low:g}, {high:g}).")
    return float(given[0]), float(given[1])
