"""report.html: one file with the verdict, the intervals, the plots and all it takes to repeat the run."""

import math
from importlib import resources
from typing import Any

import jinja2

from bayesfit.bayesian.diagnosis import verdict
from bayesfit.bayesian.groups import require_trace_of
from bayesfit.bayesian.traces import posterior_of, record_of
from bayesfit.display import counted, percent, probability, resolution, rounded
from bayesfit.files import PathLike, write_text
from bayesfit.frequentist import FitResult
from bayesfit.model import BuiltModel, Model, built_of
from bayesfit.report import provenance
from bayesfit.report.arguments import require, vector_of
from bayesfit.report.gallery import Gallery
from bayesfit.studies.comparison import compare_intervals

_POOR_FIT = 0.01


def write_report(
    path: PathLike, model: Model, fit: FitResult, trace: Any, *, command: str | None = None
) -> None:
    """Write the page, whole or not at all. It needs no network and runs no script."""
    built = built_of(model)
    require(fit, FitResult, "fit")
    vector_of(built, fit)
    require_trace_of(built, trace, "trace")
    judged, table, sizes = verdict(trace), compare_intervals(fit, trace), posterior_of(trace).sizes
    source = provenance.analysis_file(model)
    sections = [step() for step in Gallery(model, fit, trace, judged.good).steps()]
    replicated, draws = judged.p_value, sizes["chain"] * sizes["draw"]
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = resources.files("bayesfit.report").joinpath("page.html.jinja").read_text(encoding="utf-8")
    page = environment.from_string(template).render(
        name=f"{source[0].parent.name}/{source[0].name}" if source else "",
        facts=_facts(built),
        fit=fit,
        verdict=judged,
        poor=any(p is not None and p < _POOR_FIT for p in (fit.p_value, replicated)),
        p_value=probability(fit.p_value),
        predictive_p_value=f"< {1 / draws:.1g}" if replicated == 0 else probability(replicated),
        level=percent(fit.cl),
        rows=[_row(built, fit, name, row) for name, row in table.iterrows()],
        fixed=[f"{name} = {fit.values[name]:g}" for name in fit.fixed],
        differences=table.attrs["notes"],
        sections=[section for section in sections if section.pictures or section.remarks],
        command=command,
        seed=record_of(trace).seed,
        chains=f"{counted(sizes['chain'], 'chain')} of {counted(sizes['draw'], 'draw')}",
        model=model._repr_html_(),
        analysis=source[1] if source else None,
        inputs=provenance.inputs(model, source[0].parent if source else None),
        versions=provenance.versions(),
    )
    # A file's name may hold bytes that are no text.
    write_text(path, page.encode("utf-8", "replace").decode("utf-8"))


def _facts(built: BuiltModel) -> list[str]:
    channels = built.channels.values()
    weighted = any(channel.data.weighted for channel in channels)
    merged = any(channel.size < (channel.target >= 0).sum() for channel in channels)
    bins = counted(sum(channel.size for channel in channels), "bin") + " after merging" * merged
    return [
        counted(len(built.free), "free parameter"),
        counted(
            round(sum(channel.n_data for channel in channels)), "weighted event" if weighted else "event"
        ),
        bins + f" in {len(channels)} channels" * (len(channels) > 1),
        f"{built.statistic.name} statistic",
    ]


def _row(built: BuiltModel, fit: FitResult, name: Any, row: Any) -> dict[str, Any]:
    """One line of the interval table, all rounded alike."""
    error = resolution(row["estimate"], row["minos_lower"], row["minos_upper"])
    error = error or resolution(row["posterior_median"], row["credible_lower"], row["credible_upper"])

    def number(x: float) -> str:
        return "" if math.isnan(x) else rounded(x, error).replace("-", "−").replace("inf", "∞")

    def span(low: float, high: float) -> str:
        return "none" if math.isnan(low) else f"{number(low)} to {number(high)}"

    interval, label = fit.intervals.get(name), built.parameters[name].label if name in built.free else None
    marks = []
    if interval:
        sides = [side for side, stops in zip(("lower", "upper"), interval.at_bound, strict=True) if stops]
        marks = [f"{side} end at a bound" for side in sides] + ["from the profile"] * (
            interval.method != "minos"
        )
    return {
        "label": label or name,
        "detail": name if label else f"= {fit.formulas[name]}" if name in fit.formulas else "",
        "estimate": number(row["estimate"]),
        "plus": number(row["minos_upper"] - row["estimate"]),
        "minus": number(row["estimate"] - row["minos_lower"]),
        "confidence": span(row["minos_lower"], row["minos_upper"]),
        "marks": ", ".join(marks),
        "median": number(row["posterior_median"]),
        "credible": span(row["credible_lower"], row["credible_upper"]),
        "r_hat": f"{row['r_hat']:.3f}" if math.isfinite(row["r_hat"]) else "none",
        "ess": f"{row['ess_bulk']:,.0f}" if math.isfinite(row["ess_bulk"]) else "none",
    }
