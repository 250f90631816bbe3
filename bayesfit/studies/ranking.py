"""A table that ranks models of the same data."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesfit.display import Block, Grid, probability
from bayesfit.errors import InputError, listed
from bayesfit.frequentist import fit
from bayesfit.model import BuiltModel, Model, built_of
from bayesfit.model.description import named
from bayesfit.studies.tables import NotedFrame

_PARETO_K = 0.7
_FORMATS = {
    "statistic": ".2f",
    "elpd_loo": ".2f",
    "elpd_diff": ".2f",
    "elpd_diff_error": ".2f",
    "pareto_k": ".2f",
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


def require_same_data(models: Mapping[str, BuiltModel]) -> None:
    """Refuse models that do not see the same numbers in the same bins."""
    (first, reference), *others = models.items()
    for name, built in others:
        same = list(built.channels) == list(reference.channels) and all(
            np.array_equal(own.target, other.target) and np.array_equal(own.counts, other.counts)
            for own, other in zip(built.channels.values(), reference.channels.values(), strict=True)
        )
        if not same:
            raise InputError(
                f"The models {first!r} and {name!r} differ in their channels, data or usable bins, so they cannot be "
                "compared bin by bin. Give both the same data, and exclude and merge the same bins."
            )


def rank_models(
    models: Mapping[str, Model],
    *,
    loo: bool = True,
    traces: Mapping[str, Any] | None = None,
    seed: int | None = None,
    **sample_options: Any,
) -> pd.DataFrame:
    """Rank any models of the same data by their p-value, as the paper proposes, and by leave-one-out prediction.

    Parameters
    ----------
    models
        By name. They need not be nested.
    loo
        Whether to rank by LOO too, for which each model is sampled.
    traces
        Traces that you already have, by the same names.
    seed, **sample_options
        Go to `sample`.

    Returns
    -------
    A DataFrame by model, the highest p-value first: `rank`, `statistic`, `ndof`, `p_value`; with LOO also
    `loo_rank`, `elpd_loo`, `elpd_diff` to the best with its `elpd_diff_error`, and the largest `pareto_k`.
    Ranks count from 1.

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
        points = np.array([found[name][0] for name in table.index])
        gaps = points - points[points.sum(axis=1).argmax()]
        table["loo_rank"] = (-points.sum(axis=1)).argsort().argsort() + 1
        table["elpd_loo"], table["elpd_diff"] = points.sum(axis=1), gaps.sum(axis=1)
        table["elpd_diff_error"] = gaps.std(axis=1) * math.sqrt(gaps.shape[1])
        table["pareto_k"] = [found[name][1] for name in table.index]
        if doubtful := list(table.index[table["pareto_k"] > _PARETO_K]):
            notes.append(
                f"LOO is unreliable for {listed(doubtful)}: a single bin dominates (Pareto k > {_PARETO_K})."
            )
    ranking = Ranking(table.rename_axis("model"))
    ranking.attrs.update(notes=notes, columns=list(table.columns), valid=trusted)
    return ranking


def _pointwise(
    name: str, model: Model, trace: Any, options: dict[str, Any], notes: list[str]
) -> tuple[np.ndarray, float]:
    """Each bin's leave-one-out log density, and the largest Pareto k."""
    from bayesfit.bayesian import compat, groups
    from bayesfit.bayesian.diagnosis import verdict
    from bayesfit.bayesian.predictive import Expectation
    from bayesfit.bayesian.sampling import sample

    built = built_of(model)
    if not built.free:
        at_start = (Expectation.at(channel, built.space.start[None]) for channel in built.channels.values())
        return np.concatenate([expectation.log_density()[0] for expectation in at_start]), math.nan
    trace = sample(model, **{"predictive": True, **options}) if trace is None else trace
    groups.require_trace_of(built, trace, name)
    if compat.group(trace, "log_likelihood") is None:
        raise InputError(f"The trace {name!r} has no log_likelihood. Sample with predictive=True.")
    notes += [f"The posterior of {name!r} cannot be trusted. {fault}" for fault in verdict(trace).faults]
    densities, shapes = compat.loo(trace)
    return densities, float(np.nanmax(shapes))
