"""The test of a model against a wider one that contains it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayesfit import progress as bars
from bayesfit.display import Block, Displayed, counted, probability
from bayesfit.errors import InputError, listed, whole_number
from bayesfit.files import PathLike
from bayesfit.frequentist.fitting import solved
from bayesfit.frequentist.notes import faults_of
from bayesfit.model import BuiltModel, Model, built_of
from bayesfit.model.problem import problem_of
from bayesfit.native import Floats
from bayesfit.optimize.intervals import Solution
from bayesfit.optimize.search import Landscape, search
from bayesfit.statistics.distribution import p_value
from bayesfit.studies import rates
from bayesfit.studies.checkpoint import Row
from bayesfit.studies.ensemble import Ensemble, reaches
from bayesfit.studies.migration import resume_nested
from bayesfit.studies.nesting import require_same_likelihood, require_same_simulation
from bayesfit.studies.outcomes import Outcomes
from bayesfit.studies.ratio import NO_FINITE_COST, tolerances
from bayesfit.studies.tables import fit_notes, for_user
from bayesfit.studies.toys import ToyGenerator, fingerprint
from bayesfit.studies.workers import Study, Where, Workers

_ROUNDING = 0.05
_FEW_OUTCOMES = 500


@dataclass(frozen=True, repr=False, eq=False)
class NestedTest(Displayed):
    """Whether the data need the wider model.

    Attributes
    ----------
    statistic, ndof
        How much lower the wider model's minimum is, and how many more parameters it measures.
    p_value, p_value_error
        From the toys if there were any, with the Monte Carlo error; else from the χ² law.
    exact
        Whether the outcomes were few enough to be summed in place of the toys. The error is then the
        probability of those that were left out.
    asimov
        Whether the data are Asimov data, so that this is an expected result.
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
    exact: bool = False
    asimov: bool = False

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
            toys = f"{len(self.toys):,} toys (seed {self.seed})"
            text += f", and {rates.p_value_text((self.p_value, self.p_value_error), toys, exact=self.exact)}"
        return [text + (". It is an expected result, from Asimov data." if self.asimov else ".")]


@dataclass(frozen=True)
class _BothFits:
    generator: ToyGenerator
    wider: BuiltModel
    held: dict[str, float]

    def rise(self, null: BuiltModel, wider: BuiltModel) -> float:
        narrow, wide = (
            found.landscape.best.value for found in _minima(null, wider, self.held, checked=False)
        )
        if wide == math.inf:
            raise InputError(NO_FINITE_COST)
        return max(narrow - wide, 0.0)

    def __call__(self, seed: int, number: int) -> Row:
        row: Row = {"truth": self.generator.truth.tolist()}
        try:
            null = self.generator.toy(seed, number)
            wider = (
                null if self.wider is self.generator.built else self.generator.toy(seed, number, self.wider)
            )
            return row | {"failure": "", "rise": self.rise(null, wider)}
        except (InputError, np.linalg.LinAlgError) as error:
            return row | {"failure": str(error)}

    def summed(self, at_wider: Floats, most: int) -> Ensemble | None:
        """The exact distribution, if toys redraw only counts, and those have at most so many outcomes."""
        null, means = self.generator.built, self.generator.discrete_means
        if means is None or ToyGenerator(self.wider, at_wider).discrete_means is None:
            return None
        outcomes = Outcomes.sufficient([null] if null is self.wider else [null, self.wider])
        if not (likely := outcomes.likely(means, most)):
            return None

        def rise(counts: Floats) -> float:
            return self.rise(null.with_counts(counts), self.wider.with_counts(counts))

        return Ensemble(np.array(outcomes.each(likely.totals, means, rise, 0.0)), likely)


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
    null: Model | Mapping[str, Any],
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
        not hold if the null lies on a bound or leaves a parameter without effect. If only counts vary and
        their outcomes are few, the p-value is summed exactly.
    seed, executor, checkpoint, progress
        As for `calibrate`.

    Returns
    -------
    NestedTest
        The difference of the minima, and its p-value.

    Raises
    ------
    InputError
        If the models differ in their data, statistic, covariances or constraints, or are not nested.

    Examples
    --------
    >>> import bayesfit as bf
    >>> test = bf.nested_test({"a": 0}, bf.examples.example1(seed=1).model())
    >>> test.ndof, test.p_value < 1e-6
    (1, True)
    """
    wider = built_of(alternative)
    built, held = (built_of(null), {}) if isinstance(null, Model) else (wider, _held(wider, null))
    if isinstance(null, Model):
        require_same_likelihood(null, alternative)
        if toys is not None:
            require_same_simulation(built, wider)
    toys = None if toys is None else whole_number(toys, "toys", 1)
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
        if at_null.value == math.inf:
            raise InputError(
                "The null cannot have given these data: it predicts nothing in a bin that has events, or less "
                "than nothing. Give the background a prediction there, or merge the bin."
            )
        rise = at_null.value - wide.landscape.best.value
        if built is wider and wide.landscape.problem.is_blind(at_null.x[None])[0]:
            raise InputError(
                wider.worded(
                    "Under the null so few simulated events carry the weight that the statistic would fit any "
                    "data. Use marginal=True, or simulate more."
                )
            )
        if rise < -_ROUNDING:
            raise InputError(
                f"The models are not nested: the null fits better than the alternative, by {-rise:.2f}. Compare them "
                "with rank_models."
            )
        faults = faults_of(built, narrow, {}) + faults_of(wider, wide, {})
        rise, remarks = max(rise, 0.0), fit_notes(alternative, wider, wide.landscape, second_minima=False)
        chance = p_value(rise, ndof) or 0.0
        doubts = _doubts(built, wider, built.named(at_null.x), held)
        if toys is None:
            notes = for_user(wider, faults + [f"{doubt} Ask for toys." for doubt in doubts] + remarks)
            return NestedTest(
                rise,
                ndof,
                chance,
                0.0,
                chance,
                np.empty(0),
                0,
                None,
                not faults,
                notes,
                asimov=wider.is_asimov,
            )
        work = _BothFits(ToyGenerator(built, at_null.x), wider, held)
        work.generator.require_possible()
        facts = ("nested", fingerprint(built), fingerprint(wider), held)
        study = Study(workers, seed, checkpoint, facts)
        ensemble, failures = work.summed(wide.landscape.best.x, max(toys, _FEW_OUTCOMES)), list[str]()
        if ensemble and ensemble.likely:
            chances = ensemble.likely.probabilities
            rises = np.random.default_rng(study.seed).choice(
                ensemble.statistics, toys, p=chances / chances.sum()
            )
        else:
            resume_nested(study, facts, work, at_null.x, bool(wider.nonlinear or built.nonlinear))
            rows = study.run(work, range(toys), "Toys", _drawn_at(narrow.landscape))
            rises = np.array([row["rise"] for row in rows if not row["failure"]])
            ensemble, failures = Ensemble(rises), [row["failure"] for row in rows]
    notes = for_user(wider, faults + remarks + rates.failure_notes(failures, toys)) + study.notes()
    notes += [
        f"{doubt} Quote the p-value from the {'sum' if ensemble.exact else 'toys'}." for doubt in doubts
    ]
    found, error = ensemble.p_value(rise)
    if not reaches(ensemble.statistics, rise).any():
        found = error if ensemble.exact else found
        notes.append(
            "No outcome in the sum reached the data's value, so its p-value is only an upper bound."
            if ensemble.exact
            else "No toy reached the data's value, so the p-value from the toys is only an upper bound."
        )
    return NestedTest(
        rise,
        ndof,
        found,
        error,
        chance,
        rises,
        toys - len(rises),
        study.seed,
        not faults,
        notes,
        ensemble.exact,
        wider.is_asimov,
    )


def _drawn_at(landscape: Landscape) -> Callable[[Row], bool]:
    """Whether a saved toy was drawn at this minimum."""
    allowed = tolerances(landscape)
    return lambda row: bool(np.all(np.abs(row["truth"] - landscape.best.x) <= allowed))


def _held(built: BuiltModel, values: Mapping[str, Any]) -> dict[str, float]:
    vector = built.named(built.vector(values, complete=False))
    # A vector's fixed elements may be listed with the others, at the values that they have.
    names = [
        name
        for name in built.expanded(list(values.keys()))
        if name in values or name in built.free or vector[name] != built.parameters[name].start
    ]
    for name in names:
        low, high = built.parameters[name].bounds
        if name not in built.free or name in built.measurability.unmeasurable:
            raise InputError(f"The null cannot hold {name!r}: the alternative does not measure it.")
        if not (low <= vector[name] <= high and math.isfinite(vector[name])):
            raise InputError(
                f"The null's value {vector[name]:g} of {name!r} lies outside its bounds ({low:g}, {high:g})."
            )
    return {name: vector[name] for name in names}


def lost_parameters(built: BuiltModel, held: dict[str, float]) -> list[str]:
    """Those that can no longer be measured when these are held, such as the place of a peak of height zero."""
    fixed = built.with_parameters({name: {"start": x, "fixed": True} for name, x in held.items()})
    return [name for name in fixed.measurability.unmeasurable if name not in built.measurability.unmeasurable]


def _doubts(
    null: BuiltModel, wider: BuiltModel, at_null: dict[str, float], held: dict[str, float]
) -> list[str]:
    """Where the χ² law cannot be relied on."""
    held = held or {name: at_null[name] for name in wider.free if name in at_null and name not in null.free}
    if unknown := [name for name in wider.free if name not in at_null]:
        return [f"If the null has {listed(unknown)} on a bound or without effect, the χ² law does not hold."]
    notes = []
    if bounded := [name for name, x in held.items() if x in wider.parameters[name].bounds]:
        where = "its bound" if len(bounded) == 1 else "their bounds"
        notes.append(f"The null puts {listed(bounded)} on {where}, so the χ² law does not hold.")
    if lost := lost_parameters(wider, held):
        notes.append(f"Under the null {listed(lost)} cannot be measured, so the χ² law does not hold.")
    return notes
