"""Checking a model's intervals and p-value with pseudo-experiments."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayesfit import progress as bars
from bayesfit.errors import InputError, whole_number
from bayesfit.files import PathLike
from bayesfit.frequentist.fitting import asked_for, solved
from bayesfit.frequentist.notes import faults_of
from bayesfit.model import BuiltModel, Model, built_of, derived_of
from bayesfit.model.problem import problem_of
from bayesfit.native import Floats
from bayesfit.optimize.search import Landscape, search
from bayesfit.statistics.distribution import ONE_SIGMA, p_value, threshold
from bayesfit.studies.calibration_result import Calibration
from bayesfit.studies.checkpoint import Row
from bayesfit.studies.ensemble import Ensemble
from bayesfit.studies.experiment import Experiment, column, truth_of
from bayesfit.studies.migration import resume_calibration
from bayesfit.studies.outcomes import Outcomes
from bayesfit.studies.rates import Estimate
from bayesfit.studies.ratio import Hints, tolerances
from bayesfit.studies.tables import for_user
from bayesfit.studies.toys import ToyGenerator, fingerprint
from bayesfit.studies.workers import Study, Where, Workers

_FEW_OUTCOMES = 500


def calibrate(
    model: Model,
    *,
    toys: int,
    values: Mapping[str, Any] | Literal["prior"] | None = None,
    seed: int | None = None,
    executor: Where = None,
    cl: float | Sequence[float] = ONE_SIGMA,
    intervals: bool | Sequence[str] = True,
    sample: bool = False,
    draws: int = 500,
    tune: int = 200,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> Calibration:
    """Repeat the experiment many times, and see whether intervals cover and the test has its size.

    Each toy draws new data, resamples the simulated events, and fluctuates templates and the
    constraints' outside measurements.

    Parameters
    ----------
    model
        The measurement.
    toys
        How many.
    values
        The truth; parameters that are left out take their best fit. With `"prior"` each toy draws its own
        from the prior, which makes the ranks those of simulation-based calibration.
    seed
        Gives the same toys on any number and kind of workers.
    executor
        Any `concurrent.futures.Executor`, a Dask scheduler's address, or a number of local processes.
        By default, one process per core.
    cl
        The intervals' level, or several.
    intervals
        Which parameters get one, as for `fit`. Fewer are faster.
    sample, draws, tune
        Whether to sample each toy too, with one chain of this length.
    checkpoint
        A folder in which toys are saved as they finish. The same call goes on from there, also with more `toys`.
    progress
        Whether to show a progress bar.

    Returns
    -------
    Calibration
        Every toy, and the bias, coverage, size and p-value that they add up to.

    Raises
    ------
    InputError
        If the values are out of bounds or give a negative prediction, or are left to a fit that failed.

    Examples
    --------
    >>> import bayesfit as bf
    >>> study = bf.calibrate(bf.examples.example1(seed=1).model(), toys=100, seed=1)
    >>> study.failed, 0.55 < study.coverage["a"] < 0.8
    (0, True)
    """
    built, derived, toys = built_of(model), derived_of(model), whole_number(toys, "toys", 1)
    levels = tuple(dict.fromkeys(cl if isinstance(cl, Sequence) else [cl])) or (ONE_SIGMA,)
    for level in levels:
        threshold(level)
    chain = (whole_number(draws, "draws", 10), whole_number(tune, "tune", 0)) if sample else (0, 0)
    from_prior = isinstance(values, str) and values == "prior"
    if sample or from_prior:
        from bayesfit.bayesian.priors import priors_of, require_proper

        require_proper(priors_of(built))
    estimated = [name for name in built.free if name not in built.measurability.unmeasurable] + list(derived)
    names = tuple(name for name in asked_for(built, intervals, list(derived)) if name in estimated)
    given = {} if from_prior else _given(built, values)

    with bars.showing(progress), Workers(executor) as workers:
        with bars.task("Fitting the data"):
            solution = solved(
                built, search(problem_of(built)), [name for name in names if name in built.free], 1.0
            )
        landscape, notes = solution.landscape, faults_of(built, solution, {})
        if notes and values is None:
            raise InputError(f"There is no best fit to draw toys at. {notes[0]} Or give the values.")
        truth = None if from_prior else _truth(built, landscape.best.x, given)
        facts = ("calibrate", fingerprint(built), dict(model.derived), names, levels, chain)
        study = Study(workers, seed, checkpoint, (*facts, "prior" if from_prior else sorted(given.items())))
        truth = _resumed(study, facts, built, landscape, truth, given)

        def usable(row: Row) -> bool:
            return truth is None or np.array_equal(truth_of(row, built, truth), truth)  # type: ignore[arg-type]

        rows = study.run(
            Experiment(built, truth, names, derived, levels, *chain), range(toys), "Toys", usable
        )
        statistic = built.tested(landscape.best.x)
        summed = None if truth is None else _summed_p_value(built, landscape, truth, statistic, toys)
    if built.is_asimov:
        notes.append("The model's data are Asimov data, so their p-value means nothing.")
    if from_prior:
        notes.append(
            "The p-value from these toys averages over the prior. For the usual one, draw them at the best fit."
        )
    return Calibration(
        _frame(rows, names, levels),
        None if truth is None else built.named(truth),
        names,
        levels,
        statistic,
        p_value(statistic, built.ndof),
        study.seed,
        {name: built.parameters[name].label or name for name in built.free}
        | {name: name for name in derived},
        tuple(estimated),
        for_user(built, notes) + study.notes(),
        built.ndof,
        frozenset(built.constraints),
        summed,
    )


def _given(built: BuiltModel, values: Any) -> dict[str, float]:
    """The values that the user chose, by element."""
    if values is None:
        return {}
    if not hasattr(values, "keys"):
        raise InputError(f"values maps parameter names to numbers, or is 'prior'; not {values!r}.")
    named = built.named(built.vector(values, complete=False))
    given = {name: named[name] for name in built.expanded(list(values.keys()))}
    for name, value in given.items():
        low, high = built.parameters[name].bounds
        if not (low <= value <= high and math.isfinite(value)):
            raise InputError(f"The value {value:g} of {name!r} lies outside its bounds ({low:g}, {high:g}).")
    return given


def _truth(built: BuiltModel, best: Floats, given: dict[str, float]) -> Floats:
    truth = best.copy()
    truth[built.space.indices(list(given))] = list(given.values())
    ToyGenerator(built, truth).require_possible()
    return truth


def _resumed(
    study: Study,
    facts: tuple[Any, ...],
    built: BuiltModel,
    landscape: Landscape,
    truth: Floats | None,
    given: dict[str, float],
) -> Floats | None:
    """The truth to go on at: that of saved toys, if it differs from this one only as two fits of the same data do."""
    allowed = tolerances(landscape)
    allowed[built.space.indices(list(given))] = 0

    def is_same(stored: Floats) -> bool:
        return truth is not None and bool(np.all(np.abs(stored - truth) <= allowed + 1e-9 * np.abs(truth)))

    resume_calibration(study, facts, built, truth, is_same)
    if truth is None or not study.saved:
        return truth
    stored = (truth_of(row, built, truth) for row in study.saved.rows.values())
    return next((own for own in stored if own is not None and is_same(own)), truth)


def _summed_p_value(
    built: BuiltModel, landscape: Landscape, truth: Floats, statistic: float, toys: int
) -> Estimate | None:
    """The exact p-value, if toys redraw only counts, and those have no more outcomes than there are toys."""
    means, outcomes, hints = (
        ToyGenerator(built, truth).discrete_means,
        Outcomes.of_bins(built),
        Hints.of(landscape, truth),
    )
    if means is None or not (likely := outcomes.likely(means, max(toys, _FEW_OUTCOMES))):
        return None

    def tested(counts: Floats) -> float:
        other = built.with_counts(counts)
        return other.tested(hints.minimum(problem_of(other), truth).x)

    return Ensemble(np.array(outcomes.each(likely.totals, means, tested, 0.0)), likely).p_value(statistic)


def _frame(rows: list[Row], names: tuple[str, ...], levels: tuple[float, ...]) -> pd.DataFrame:
    """The rows as a table, with segments as tuples. Rows that were saved in format 1 have none."""
    toys = pd.DataFrame(rows, columns=[*max(rows, key=len)]).rename_axis("toy")
    for name in names:
        for what in ("segments", "credible_segments"):
            for key in {column(name, what, levels, level) for level in levels}.intersection(toys):
                toys[key] = [tuple(map(tuple, row.get(key, ()))) for row in rows]
    return toys
