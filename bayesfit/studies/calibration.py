"""Checking a model's intervals and p-value with pseudo-experiments."""

from collections.abc import Mapping, Sequence
from typing import Literal

import pandas as pd

from bayesfit import progress as bars
from bayesfit.errors import InputError, whole_number
from bayesfit.files import PathLike
from bayesfit.frequentist.fitting import asked_for, faults_of, solved
from bayesfit.model import BuiltModel, Model, built_of, derived_of
from bayesfit.model.problem import problem_of
from bayesfit.native import Floats
from bayesfit.optimize.search import search
from bayesfit.statistics.distribution import ONE_SIGMA, p_value, threshold
from bayesfit.studies.calibration_result import Calibration
from bayesfit.studies.experiment import Experiment
from bayesfit.studies.toys import ToyGenerator, fingerprint
from bayesfit.studies.workers import Study, Where, Workers


def calibrate(
    model: Model,
    *,
    toys: int,
    values: Mapping[str, float] | Literal["prior"] | None = None,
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

    with bars.showing(progress), Workers(executor) as workers:
        with bars.task("Fitting the data"):
            solution = solved(
                built, search(problem_of(built)), [name for name in names if name in built.free], 1.0
            )
        best, notes = solution.landscape.best, faults_of(built, solution, {})
        if notes and values is None:
            raise InputError(f"There is no best fit to draw toys at. {notes[0]} Or give the values.")
        truth = None if from_prior else _truth(built, best.x, values)
        facts = ("calibrate", fingerprint(built), dict(model.derived), names, levels, chain)
        study = Study(
            workers, seed, checkpoint, (*facts, None if truth is None else [f"{x:.6g}" for x in truth])
        )
        rows = study.run(Experiment(built, truth, names, derived, levels, *chain), range(toys), "Toys")
    if from_prior:
        notes.append(
            "The p-value from these toys averages over the prior. For the usual one, draw them at the best fit."
        )
    return Calibration(
        pd.DataFrame(rows, columns=[*max(rows, key=len)]).rename_axis("toy"),
        None if truth is None else built.named(truth),
        names,
        levels,
        best.value,
        p_value(best.value, built.ndof),
        study.seed,
        {name: built.parameters[name].label or name for name in built.free}
        | {name: name for name in derived},
        tuple(estimated),
        notes + study.notes(),
    )


def _truth(built: BuiltModel, best: Floats, values: Mapping[str, float] | str | None) -> Floats:
    if values is not None and not hasattr(values, "keys"):
        raise InputError(f"values maps parameter names to numbers, or is 'prior'; not {values!r}.")
    truth = built.vector({**built.named(best), **({} if values is None else values)})  # type: ignore[dict-item]
    for (name, parameter), value in zip(built.parameters.items(), truth, strict=True):
        low, high = parameter.bounds
        if not low <= value <= high:
            raise InputError(f"The value {value:g} of {name!r} lies outside its bounds ({low:g}, {high:g}).")
    ToyGenerator(built, truth).require_possible()
    return truth
