"""A table that ranks models of the same data."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesfit.display import Block, Grid, probability
from bayesfit.errors import InputError, listed
from bayesfit.frequentist import fit
from bayesfit.model import Model, built_of
from bayesfit.model.description import named
from bayesfit.studies.evidence import marginal_term_notes, require_comparable
from bayesfit.studies.evidence import require_same_data as require_same_data
from bayesfit.studies.tables import NotedFrame

_PARETO_K = 0.7
_FORMATS = {
    "statistic": ".2f",
    "elpd_loo": ".2f",
    "elpd_diff": ".2f",
    "elpd_diff_error": ".2f",
    "pareto_k": ".2f",
    "log_evidence": ".2f",
    "log_evidence_error": ".2f",
}


class Ranking(NotedFrame):
    """What `rank_models` returns."""

    def _blocks(self) -> list[Block]:
        def cell(key: str, x: float) -> str:
            return (
                ""
                if math.isnan(x)
                else probability(x)
                if key == "p_value"
                else format(x, _FORMATS.get(key, ".0f"))
            )

        rows = [[str(name), *(cell(key, x) for key, x in row.items())] for name, row in self.iterrows()]
        return [Grid(["model", *self.columns], rows)]


def rank_models(
    models: Mapping[str, Model],
    *,
    loo: bool = True,
    traces: Mapping[str, Any] | None = None,
    seed: int | None = None,
    **sample_options: Any,
) -> pd.DataFrame:
    """Rank any models of the same data by their p-value, as the paper proposes, by LOO and by their evidence.

    Parameters
    ----------
    models
        By name. They need not be nested.
    loo
        Whether to rank by leave-one-out prediction and by the evidence too, for which each model is sampled.
    traces
        Traces that you already have, by the same names.
    seed, **sample_options
        Go to `sample`.

    Returns
    -------
    A DataFrame by model, the highest p-value first: `rank`, `statistic`, `ndof`, `p_value`; with LOO also
    `loo_rank`, `elpd_loo`, `elpd_diff` to the best with its `elpd_diff_error`, and the largest `pareto_k`.
    Then, if the evidences can be compared, `log_evidence` and `log_evidence_error`, which are NaN for a model
    with an improper prior. Ranks count from 1.

    Raises
    ------
    InputError
        With LOO, if the models differ in their data or bins, or a trace is not its model's.

    Examples
    --------
    >>> import bayesfit as bf
    >>> example = bf.examples.example1(seed=1)
    >>> flat = example.model(parameters={"a": bf.Parameter(0, fixed=True)})
    >>> list(bf.rank_models({"flat": flat, "slope": example.model()}, loo=False).index)
    ['slope', 'flat']
    """
    models = named(models, (Model,), "models")
    if unknown := [name for name in traces or {} if name not in models]:
        raise InputError(f"There is a trace but no model named {listed(unknown)}.")
    if loo:
        require_same_data({name: built_of(model) for name, model in models.items()})
    fits = {name: fit(model, intervals=False) for name, model in models.items()}
    notes = [
        f"The fit of {name!r} is invalid. {result.notes[0]}"
        for name, result in fits.items()
        if not result.valid
    ]
    rows = {
        name: [r.statistic, r.ndof, math.nan if r.p_value is None else r.p_value] for name, r in fits.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["statistic", "ndof", "p_value"])
    # Far in the tail p-values underflow to zero, and the statistic breaks the tie.
    table = table.sort_values(["p_value", "statistic"], ascending=[False, True])
    table.insert(0, "rank", np.arange(1, len(table) + 1))
    trusted = not notes
    if loo:
        found = {
            name: _pointwise(name, model, (traces or {}).get(name), {"seed": seed, **sample_options}, notes)
            for name, model in models.items()
        }
        trusted = not notes
        evidences = _evidences(models, {name: own[2] for name, own in found.items()}, seed, notes)
        points = np.array([found[name][0] for name in table.index])
        gaps = points - points[points.sum(axis=1).argmax()]
        table["loo_rank"] = (-points.sum(axis=1)).argsort().argsort() + 1
        table["elpd_loo"], table["elpd_diff"] = points.sum(axis=1), gaps.sum(axis=1)
        table["elpd_diff_error"] = gaps.std(axis=1) * math.sqrt(gaps.shape[1])
        table["pareto_k"] = [found[name][1] for name in table.index]
        for j, column in enumerate(("log_evidence", "log_evidence_error") if evidences else ()):
            table[column] = [evidences.get(name, (math.nan, math.nan))[j] for name in table.index]
        if doubtful := list(table.index[table["pareto_k"] > _PARETO_K]):
            notes.append(
                f"LOO is unreliable for {listed(doubtful)}: a single bin dominates (Pareto k > {_PARETO_K})."
            )
    ranking = Ranking(table.rename_axis("model"))
    ranking.attrs.update(notes=notes, columns=list(table.columns), valid=trusted)
    return ranking


def _pointwise(
    name: str, model: Model, trace: Any, options: dict[str, Any], notes: list[str]
) -> tuple[np.ndarray, float, Any]:
    """Each bin's leave-one-out log density, the largest Pareto k, and the trace."""
    from bayesfit.bayesian import compat, groups
    from bayesfit.bayesian.diagnosis import verdict
    from bayesfit.bayesian.predictive import Replicas
    from bayesfit.bayesian.sampling import sample

    built = built_of(model)
    if not built.free:
        return Replicas.at(built, built.space.start[None]).log_density()[0], math.nan, None
    trace = sample(model, **{"predictive": True, **options}) if trace is None else trace
    groups.require_trace_of(built, trace, name)
    if compat.group(trace, "log_likelihood") is None:
        raise InputError(f"The trace {name!r} has no log_likelihood. Sample with predictive=True.")
    notes += [f"The posterior of {name!r} cannot be trusted. {fault}" for fault in verdict(trace).faults]
    densities, shapes = compat.loo(trace)
    return densities, float(np.nanmax(shapes)), trace


def _evidences(
    models: Mapping[str, Model], traces: Mapping[str, Any], seed: Any, notes: list[str]
) -> dict[str, tuple[float, float]]:
    """The log evidence and its error, of those models that have one."""
    from bayesfit.bayesian.bridge import integral
    from bayesfit.bayesian.sampling import whole_seed

    try:
        require_comparable(models)
    except InputError as error:
        notes.append(f"There is no evidence. {error}")
        return {}
    found, rng = {}, np.random.default_rng([whole_seed(seed), 2])
    for name, model in models.items():
        try:
            found[name] = integral(built_of(model), {}, rng, traces[name])
        except InputError as error:
            notes.append(f"{name!r} has no evidence. {error}")
    for name, own in found.items():
        unsaid = [fault for fault in own.faults if not any(fault in note for note in notes)]
        notes += [f"The evidence of {name!r} cannot be trusted. {fault}" for fault in unsaid]
    if found:
        notes += marginal_term_notes(built_of(models[next(iter(found))]), list(found.values()))
    if changes := [abs(change) for own in found.values() for change in own.doubling.values()]:
        notes.append(
            f"An evidence depends on the priors' widths: doubling one changes its log by up to {max(changes):.2f}."
        )
    return {name: (own.log, own.error) for name, own in found.items()}
