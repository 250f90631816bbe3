"""One toy of a calibration, from its draw to its row of results."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesfit.errors import InputError
from bayesfit.frequentist.derived import derived_set
from bayesfit.frequentist.fitting import solved
from bayesfit.frequentist.notes import faults_of
from bayesfit.model import BuiltModel
from bayesfit.model.derived import Derived
from bayesfit.model.problem import problem_of
from bayesfit.native import Floats, Rebuilt
from bayesfit.optimize.intervals import Solution
from bayesfit.optimize.profile import Profile
from bayesfit.optimize.search import Landscape, search
from bayesfit.statistics.distribution import p_value, threshold
from bayesfit.studies.checkpoint import Row
from bayesfit.studies.toys import ToyGenerator, stream


def column(name: str, what: str, levels: tuple[float, ...] = (), level: float | None = None) -> str:
    """The name of a column of the toys. Intervals at any but the first level carry their percentage."""
    return f"{name}_{what}" + (f"_{100 * level:.6g}" if level is not None and level != levels[0] else "")


def truth_of(row: Row, built: BuiltModel, others: Floats) -> Floats | None:
    """The vector at which a row's toy was drawn, with the fixed parameters from `others`; None if it has none."""
    if not all(column(name, "true") in row for name in built.free):
        return None
    truth = others.copy()
    truth[built.space.indices(built.free)] = [row[column(name, "true")] for name in built.free]
    return truth


@dataclass(frozen=True)
class Experiment(Rebuilt):
    """Draws a toy, fits it as `fit` would, and on request samples it."""

    built: BuiltModel
    truth: Floats | None
    """None to draw it from the prior for each toy."""
    names: tuple[str, ...]
    """The parameters and derived quantities that get intervals."""
    derived: dict[str, Derived]
    levels: tuple[float, ...]
    draws: int
    tune: int

    @cached_property
    def _fixed_generator(self) -> ToyGenerator | None:
        return None if self.truth is None else ToyGenerator(self.built, self.truth)

    @cached_property
    def _priors(self) -> Any:
        from bayesfit.bayesian.priors import priors_of

        return priors_of(self.built)

    @cached_property
    def _sampler(self) -> Any:
        from bayesfit.bayesian.repeated import ToySampler

        return ToySampler(self.built)

    def _generator(self, rng: np.random.Generator) -> ToyGenerator:
        if self._fixed_generator:
            return self._fixed_generator
        from bayesfit.bayesian.groups import prior_vectors

        for _ in range(20):
            for truth in prior_vectors(self.built, self._priors, rng, 1):
                return ToyGenerator(self.built, truth, outside_measurements=False)
        raise InputError("The prior gave no values at which every bin's prediction is positive.")

    def _named(self, vector: Floats) -> dict[str, float]:
        named = self.built.named(vector)
        values = {name: named[name] for name in self.built.free}
        return values | {name: quantity.value(vector) for name, quantity in self.derived.items()}

    def __call__(self, seed: int, number: int) -> Row:
        row: Row = {}
        try:
            generator = self._generator(stream(seed, number, "truth"))
            row |= {column(name, "true"): value for name, value in self._named(generator.truth).items()}
            toy = generator.toy(seed, number)
            with np.errstate(all="ignore"):
                faults, landscape = self._fit(toy, generator.truth, row)
            if self.draws and not faults:
                self._sample(toy, landscape, generator.truth, row, stream(seed, number, "chain"))
        except (InputError, np.linalg.LinAlgError) as error:
            faults = [str(error)]
        return {"valid": not faults, "failure": " ".join(faults), **row}

    def _fit(self, toy: BuiltModel, truth: Floats, row: Row) -> tuple[list[str], Landscape]:
        parameters = [name for name in self.names if name in toy.free]
        landscape, solutions = search(problem_of(toy)), []
        for level in self.levels:
            solutions.append(solved(toy, landscape, parameters, threshold(level)))
            landscape = solutions[-1].landscape
        faults = []
        for level, solution in zip(self.levels, solutions, strict=True):
            if solution.landscape is not landscape:  # a wider profile found a lower minimum
                solution = solved(toy, landscape, parameters, threshold(level))
            faults += self._intervals(toy, solution, level, row)
        best = landscape.best
        statistic = toy.tested(best.x)
        row |= {"statistic": statistic, "ndof": toy.ndof, "p_value": p_value(statistic, toy.ndof)}
        row |= {column(name, "estimate"): value for name, value in self._named(best.x).items()}
        for name, index in zip(parameters, toy.space.indices(parameters).tolist(), strict=True):
            profile = Profile(landscape, [index])
            at_truth = profile.verify(profile.follow(truth[[index]], best), effort=0.5)
            row[column(name, "rise")] = max(at_truth.value - best.value, 0.0)
        return list(dict.fromkeys(faults)), landscape

    def _intervals(self, toy: BuiltModel, solution: Solution, level: float, row: Row) -> list[str]:
        ends, segments, reasons = {}, {}, list[str]()
        for name in self.names:
            if name not in self.derived:
                index = toy.space.names.index(name)
                ends[name], segments[name] = solution.ends[index], solution.segments[index]
            elif found := derived_set(solution.landscape, self.derived[name], threshold(level), reasons):
                ends[name], segments[name] = found.ends, found.segments
        for name, pair in ends.items():
            for side, end in zip(("lower", "upper"), pair, strict=True):
                row[column(name, side, self.levels, level)] = float(end.position)
            row[column(name, "segments", self.levels, level)] = np.array(segments[name]).tolist()
        return faults_of(toy, solution, ends) + reasons

    def _sample(
        self, toy: BuiltModel, fitted: Landscape, truth: Floats, row: Row, rng: np.random.Generator
    ) -> None:
        from bayesfit.bayesian import compat
        from bayesfit.bayesian.regions import credible_segments

        chain, divergences = self._sampler.draws(toy, fitted, self.draws, self.tune, rng)
        draws = dict(zip(toy.free, chain, strict=True))
        sizes = [compat.ess_bulk(values[None]) for values in chain]
        row |= {
            "ess_bulk": min(size if math.isfinite(size) else 0.0 for size in sizes),
            "divergences": int(divergences),
        }
        true = self._named(truth)
        for name in self.names:
            values = draws[name] if name in draws else self.derived[name].values(draws)
            row[column(name, "rank")] = float(np.mean(values < true[name]))
            for level in self.levels:
                pieces = np.array(credible_segments(values, level))
                held = [np.mean((lower <= values) & (values <= upper)) for lower, upper in pieces]
                for side, end in zip(("lower", "upper"), pieces[np.argmax(held)].tolist(), strict=True):
                    row[column(name, f"credible_{side}", self.levels, level)] = end
                row[column(name, "credible_segments", self.levels, level)] = pieces.tolist()
