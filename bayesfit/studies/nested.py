"""The test of a model against a wider one that contains it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesfit import progress as bars
from bayesfit.display import Block, Displayed, counted, probability, rounded
from bayesfit.errors import InputError, listed, whole_number
from bayesfit.files import PathLike
from bayesfit.frequentist.fitting import faults_of, solved
from bayesfit.model import BuiltModel, Model, built_of
from bayesfit.model.problem import problem_of
from bayesfit.optimize.intervals import Solution
from bayesfit.optimize.search import search
from bayesfit.prediction.fold import Fold
from bayesfit.prediction.source import Streamed
from bayesfit.prediction.template import TemplateFold
from bayesfit.statistics.distribution import p_value
from bayesfit.studies import rates
from bayesfit.studies.checkpoint import Row
from bayesfit.studies.ranking import require_same_data
from bayesfit.studies.toys import ToyGenerator, fingerprint
from bayesfit.studies.workers import Study, Where, Workers

_ROUNDING = 0.05


@dataclass(frozen=True, repr=False, eq=False)
class NestedTest(Displayed):
    """Whether the data need the wider model.

    Attributes
    ----------
    statistic, ndof
        How much lower the wider model's minimum is, and how many more parameters it measures.
    p_value, p_value_error
        From the toys if there were any, with the Monte Carlo error; else from the χ² law.
    asymptotic_p_value
        From the χ² law.
    toys, failed, seed
        The statistic in each toy that did not fail, the number that did, and the seed that repeats them.
    valid, notes
        Whether both fits can be trusted, and sentences on anything unusual.
    """

    statistic: float
    ndof: int
    p_value: float
    p_value_error: float
    asymptotic_p_value: float
    toys: np.ndarray
    failed: int
    seed: int | None
    valid: bool
    notes: list[str]

    @property
    def significance(self) -> float:
        """The p-value as a one-sided number of standard deviations."""
        return float(-special.ndtri(self.p_value))

    def _blocks(self) -> list[Block]:
        text = (
            f"The wider model lowers the minimum by {self.statistic:.2f} with {counted(self.ndof, 'more parameter')}: "
            f"p-value {probability(self.asymptotic_p_value)} from the χ² law"
        )
        if self.seed is not None:
            error = self.p_value_error
            text += f", and {rounded(self.p_value, error)} ± {rounded(error, error)}"
            text += f" from {len(self.toys):,} toys (seed {self.seed})"
        return [text + "."]


@dataclass(frozen=True)
class _BothFits:
    generator: ToyGenerator
    wider: BuiltModel
    held: dict[str, float]

    def __call__(self, seed: int, number: int) -> Row:
        try:
            null = self.generator.toy(seed, number)
            wider = (
                null if self.wider is self.generator.built else self.generator.toy(seed, number, self.wider)
            )
        except InputError as error:
            return {"failure": str(error)}
        narrow, wide = _minima(null, wider, self.held, checked=False)
        return {"failure": "", "rise": max(narrow.landscape.best.value - wide.landscape.best.value, 0.0)}


def _minima(
    null: BuiltModel, wider: BuiltModel, held: dict[str, float], *, checked: bool
) -> tuple[Solution, Solution]:
    problem = problem_of(null).holding(null.space.indices(list(held)).tolist(), list(held.values()))
    names = [name for name in null.free if name not in held and name not in null.measurability.unmeasurable]
    narrow = solved(null, search(problem), names if checked and problem.rough else [], 1.0)
    shared = {name: x for name, x in null.named(narrow.landscape.best.x).items() if name in wider.free}
    landscape = search(problem_of(wider), [wider.vector(shared, complete=False)])
    names = [name for name in wider.free if name not in wider.measurability.unmeasurable]
    return narrow, solved(wider, landscape, names if checked and problem.rough else [], 1.0)


def nested_test(
    null: Model | Mapping[str, float],
    alternative: Model,
    *,
    toys: int | None = None,
    seed: int | None = None,
    executor: Where = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> NestedTest:
    """Test a model against a wider one, by the difference of their minima.

    Parameters
    ----------
    null
        The narrower model; or the values at which some of the alternative's parameters make it.
    alternative
        The wider model, of the same data, simulation and statistic.
    toys
        How many to draw at the null's best fit. Without any, the p-value is that of the χ² law, which does
        not hold if the null lies on a bound or leaves a parameter without effect.
    seed, executor, checkpoint, progress
        As for `calibrate`.

    Examples
    --------
    >>> import bayesfit as bf
    >>> test = bf.nested_test({"a": 0}, bf.examples.example1(seed=1).model())
    >>> test.ndof, test.p_value < 1e-6
    (1, True)
    """
    wider = built_of(alternative)
    built, held = (built_of(null), {}) if isinstance(null, Model) else (wider, _held(wider, null))
    if built is not wider:
        require_same_data({"null": built, "alternative": wider})
        if built.statistic is not wider.statistic:
            raise InputError("Nested models need the same statistic.")
        _require_same_simulation(built, wider, toys is not None)
    ndof = len(held) or built.ndof - wider.ndof
    if ndof <= 0:
        raise InputError(
            f"The alternative must have fewer degrees of freedom than the null, but they have {wider.ndof} and "
            f"{built.ndof}. Give the narrower model first, or as values of the alternative's parameters."
        )
    with bars.showing(progress), Workers(executor) as workers:
        with bars.task("Fitting the data"):
            narrow, wide = _minima(built, wider, held, checked=True)
        at_null = narrow.landscape.best
        ToyGenerator(built, at_null.x).require_possible()
        rise = at_null.value - wide.landscape.best.value
        if rise < -_ROUNDING:
            raise InputError(
                f"The models are not nested: the null fits better than the alternative, by {-rise:.2f}. Compare them "
                "with rank_models."
            )
        faults = faults_of(built, narrow, {}) + faults_of(wider, wide, {})
        rise = max(rise, 0.0)
        chance = p_value(rise, ndof) or 0.0
        doubts = _doubts(built, wider, built.named(at_null.x), held)
        if toys is None:
            notes = faults + [f"{doubt} Ask for toys." for doubt in doubts]
            return NestedTest(rise, ndof, chance, 0.0, chance, np.empty(0), 0, None, not faults, notes)
        study = Study(workers, seed, checkpoint, ("nested", fingerprint(built), fingerprint(wider), held))
        rows = study.run(
            _BothFits(ToyGenerator(built, at_null.x), wider, held),
            range(whole_number(toys, "toys", 1)),
            "Toys",
        )
    rises = np.array([row["rise"] for row in rows if not row["failure"]])
    notes = faults + rates.failure_notes((row["failure"] for row in rows), len(rows)) + study.notes()
    notes += [f"{doubt} Quote the p-value from the toys." for doubt in doubts]
    if not (rises >= rise - 1e-6).any():
        notes.append("No toy reached the data's value, so the p-value from the toys is only an upper bound.")
    return NestedTest(
        rise,
        ndof,
        *rates.tail(rises >= rise - 1e-6),
        chance,
        rises,
        len(rows) - len(rises),
        study.seed,
        not faults,
        notes,
    )


def _held(built: BuiltModel, values: Mapping[str, float]) -> dict[str, float]:
    vector = built.named(built.vector(values, complete=False))
    for name in values:
        low, high = built.parameters[name].bounds
        if name not in built.free or name in built.measurability.unmeasurable:
            raise InputError(f"The null cannot hold {name!r}: the alternative does not measure it.")
        if not (low <= vector[name] <= high and math.isfinite(vector[name])):
            raise InputError(
                f"The null's value {vector[name]:g} of {name!r} lies outside its bounds ({low:g}, {high:g})."
            )
    return {name: vector[name] for name in values}


def _resampling(fold: Fold) -> tuple[bool, bool]:
    return isinstance(fold, TemplateFold), isinstance(getattr(fold, "source", None), Streamed)


def _require_same_simulation(null: BuiltModel, wider: BuiltModel, toys: bool) -> None:
    """Toys must resample the events that the models share in the same way."""
    for name, channel in null.channels.items() if toys else ():
        others = {sample.name: sample.fold for sample in wider.channels[name].prediction.samples}
        for sample in channel.prediction.samples:
            own, other = sample.fold, others.get(sample.name)
            if (
                other is None
                or _resampling(own) != _resampling(other)
                or not np.array_equal(own.entries, other.entries)
            ):
                raise InputError(
                    f"For toys, the alternative needs the null's sample {sample.name!r} under the same name "
                    "and with the same events. Or give the null as values of the alternative's parameters."
                )


def _doubts(
    null: BuiltModel, wider: BuiltModel, at_null: dict[str, float], held: dict[str, float]
) -> list[str]:
    """Where the χ² law cannot be relied on."""
    held = held or {name: at_null[name] for name in wider.free if name in at_null and name not in null.free}
    if unknown := [name for name in wider.free if name not in at_null]:
        return [f"If the null has {listed(unknown)} on a bound or without effect, the χ² law does not hold."]
    notes = [
        f"The null puts {name!r} on its bound, so the χ² law does not hold."
        for name, x in held.items()
        if x in wider.parameters[name].bounds
    ]
    fixed = wider.with_parameters({name: {"start": x, "fixed": True} for name, x in held.items()})
    if lost := [
        name for name in fixed.measurability.unmeasurable if name not in wider.measurability.unmeasurable
    ]:
        notes.append(f"Under the null {listed(lost)} cannot be measured, so the χ² law does not hold.")
    return notes
