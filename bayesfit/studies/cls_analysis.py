"""The fits behind CLs, and the search for its limits."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from bayesfit import progress as bars
from bayesfit.errors import InputError, listed
from bayesfit.files import PathLike
from bayesfit.frequentist.fitting import solved
from bayesfit.frequentist.notes import faults_of
from bayesfit.model import BuiltModel
from bayesfit.model.problem import problem_of
from bayesfit.native import Floats
from bayesfit.optimize.search import search
from bayesfit.studies import rates
from bayesfit.studies.cls_curve import AT_ZERO, Asymptotic, Curve, Tested, from_ensembles
from bayesfit.studies.nested import lost_parameters
from bayesfit.studies.ratio import DataProfile, Ratios
from bayesfit.studies.toys import fingerprint
from bayesfit.studies.workers import Study, Where, Workers

_FEW_EVENTS = 10
_FARTHEST_DOUBLING = 30
CURVE_POINTS = 30
LINES = ("observed", "expected −2σ", "expected −1σ", "median expected", "expected +1σ", "expected +2σ")


class Analysis:
    """The data's fits, with the parameter kept from falling below zero, as q̃ is defined."""

    def __init__(self, built: BuiltModel, name: str) -> None:
        parameter = built.parameters[name]
        if parameter.bounds[0] < 0:
            built = built.with_parameters(
                {name: {"start": max(parameter.start, 0.0), "bounds": (0.0, parameter.bounds[1])}}
            )
        self.built, self.name, self.index = built, name, built.space.names.index(name)
        with bars.task("Fitting the data"):
            solution = solved(built, search(problem_of(built)), [name], 1.0)
        landscape, self.faults = solution.landscape, faults_of(built, solution, {})
        thorough = bool(built.nonlinear or landscape.others or landscape.problem.rough)
        self.data = DataProfile(landscape, self.index, thorough=thorough)
        null = self.data.profile.verify(self.data.at(0.0))
        self.null, self.unexplained = null.x, 0
        if null.value == math.inf:
            self._fit_what_the_background_can_explain(landscape.best.x)
        rows = self._expectation(0.0)
        if not np.all((rows[0] >= 0) & (rows[0] < math.inf)):
            raise InputError(
                f"CLs compares with {name} = 0, where a bin's prediction is negative or undefined."
            )
        self.ratios: Ratios | None = None
        self.study: Study | None = None

    def _fit_what_the_background_can_explain(self, best: Floats) -> None:
        """Events in bins without background are left out, which is the limit of a trace of background there."""
        built, self.null = self.built, best.copy()
        self.null[self.index] = 0.0
        unexplained = (self._expectation(0.0)[0] == 0) & (built.counts > 0)
        if len(built.free) == 1 or not unexplained.any():
            return
        null = search(problem_of(built.emptied(unexplained), self.null).holding([self.index], [0.0])).best
        if null.value < math.inf:
            self.null, self.unexplained = null.x, int(unexplained.sum())

    @cached_property
    def asymptotic(self) -> Asymptotic:
        return Asymptotic(self.built, self.data, self.null)

    @contextmanager
    def drawing(
        self, toys: int, seed: int | None, executor: Where, checkpoint: PathLike | None, asked: Any
    ) -> Iterator[None]:
        with Workers(executor) as workers:
            self.study = Study(
                workers, seed, checkpoint, ("cls", fingerprint(self.built), self.name, asked, toys)
            )
            self.ratios = Ratios(self.built, self.data, 1, toys, self.study)
            yield

    def __call__(self, value: float) -> Tested:
        if value == 0:
            return AT_ZERO
        return (
            from_ensembles(self.ratios, self.data, self.null, value)
            if self.ratios
            else self.asymptotic(value)
        )

    @property
    def method(self) -> str:
        return "asymptotic" if not self.ratios else "toys" if self.ratios.failures else "exact"

    @property
    def seed(self) -> int | None:
        return self.study.seed if self.study else None

    def _expectation(self, value: float) -> np.ndarray:
        x, rows = self.null.copy(), np.empty((3, len(self.built.counts)))
        x[self.index] = value
        self.built.expectation(x, rows)
        return rows

    def _effective_events(self, value: float) -> float:
        """The count of a single bin that would be as skewed as the bins are together, by their weight in the test."""
        without, with_signal = self._expectation(0.0), self._expectation(value)
        means, variances = (without + with_signal)[[0, 2]] / 2
        weights = (with_signal[0] - without[0]) ** 2 / variances
        counted = [np.full(channel.size, channel.counts_events) for channel in self.built.channels.values()]
        used = (weights > 0) & (means > 0) & np.concatenate(counted)
        skew = (weights[used] ** 1.5 * np.sqrt(variances[used]) / means[used]).sum()
        return float(weights[weights > 0].sum() ** 3 / skew**2) if skew > 0 else math.inf

    def notes(self, value: float) -> list[str]:
        """On the method, at the value that matters."""
        notes = []
        if self.unexplained:
            notes.append(
                f"Without signal nothing is predicted in {self.unexplained} of the bins that hold data. The fit of "
                "the background alone, on which the expected values rest, leaves those data out."
            )
        if self.ratios and self.study:
            failures = self.ratios.failures
            return notes + rates.failure_notes(failures, len(failures)) + self.study.notes()
        if (events := self._effective_events(value)) < _FEW_EVENTS:
            notes.append(
                f"The bins that hold the signal count like one bin of {events:.2g} events, which is too few to "
                "rely on the asymptotic formulae. Ask for toys."
            )
        if self.built.nonlinear and (lost := lost_parameters(self.built, {self.name: 0.0})):
            notes.append(
                f"Without signal {listed(lost)} cannot be measured, so the asymptotic formulae do not hold. "
                "Set a limit for each fixed value of it, or ask for toys."
            )
        return notes

    def all_faults(self, observed: float, value: float) -> list[str]:
        faults = list(self.faults)
        if self.data.profile.lowest.value < self.data.landscape.best.value - 0.01:
            faults.append(
                "The fit failed: the profile falls below its minimum. Try other start values or bounds."
            )
        problem = self.data.landscape.problem
        for own in (0.0, value) if value < math.inf else (0.0,):
            if problem.is_blind(self.data.at(own).x[None])[0]:
                faults.append(
                    f"At {self.name} = {own:.4g} so few simulated events carry the weight that the statistic would "
                    "fit any data. Use marginal=True, or simulate more."
                )
        if math.isnan(observed):
            faults.append(
                "No toy without signal lies as low as the data, so CLs is undefined. Use more toys, and check "
                "the background."
            )
        return faults


def first_guess(analysis: Analysis) -> float:
    """A first guess of the limit."""
    return analysis.data.estimate + 2 * analysis.data.sigma


def _landmarks(analysis: Analysis, bound: float) -> list[float]:
    """The values at which CLs may come back above the level, or fall below it in between."""
    data = analysis.data
    values = [float(other.x[data.index]) for other in data.landscape.others]
    if analysis.name in analysis.built.nonlinear:
        values += [*analysis.asymptotic.valleys, bound]
        for positions in (line.positions for line in data.landscape.lines if line.index == data.index):
            values += positions[:: max(len(positions) // (2 * CURVE_POINTS), 1)].tolist()
    return [x for x in values if 0 < x < math.inf and data.landscape.problem.sees(data.at(x))]


def asymptotic_limits(analysis: Analysis, curve: Curve) -> list[rates.Estimate]:
    curve.add(
        [first_guess(analysis), *_landmarks(analysis, analysis.built.parameters[analysis.name].bounds[1])]
    )
    curve.extend(2.0, _FARTHEST_DOUBLING)
    return [curve.limit(line, _tolerance(analysis)) for line in range(len(LINES))]


def _tolerance(analysis: Analysis) -> float:
    return 1e-4 if analysis.data.landscape.problem.rough else 1e-6


def notes_on_pieces(analysis: Analysis, curve: Curve, name: str, cl: float) -> list[str]:
    """A note if a limit has excluded values below it."""
    if name not in analysis.built.nonlinear and not analysis.data.landscape.others:
        return []
    firsts = {title: curve.first_exclusion(line, _tolerance(analysis)) for line, title in enumerate(LINES)}
    places = [f"{first:.4g} ({title})" for title, first in firsts.items() if first is not None]
    text = (
        f"The allowed values of {name!r} lie in several pieces. CLs first falls to {1 - cl:.3g} at "
        f"{', '.join(places)}, and comes back. Each limit is the last crossing within the bounds; `curve` shows "
        "what is excluded below it."
    )
    return [text] if places else []


def toy_limits(analysis: Analysis, curve: Curve, guesses: list[float]) -> list[rates.Estimate]:
    assert analysis.ratios
    for guess in guesses:
        if all(abs(guess - value) > 0.1 * guess for value in curve.points):
            curve.add([guess])
    curve.extend(1.25, 12)
    tolerance = 1e-6 if not curve.noisy and analysis.ratios.sums_are_cheap else 2e-3
    limits = [curve.limit(line, tolerance) for line in range(len(LINES))]
    return [(x, max(error, tolerance * x) if x < math.inf else error) for x, error in limits]
