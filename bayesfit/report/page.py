"""report.html: one file with the verdict, the intervals, the plots and all it takes to repeat the run."""

import math
from collections.abc import Callable
from importlib import resources
from typing import Any

import jinja2

from bayesfit import progress
from bayesfit.bayesian import diagnosis
from bayesfit.bayesian.groups import require_trace_of
from bayesfit.bayesian.traces import posterior_of, record_of
from bayesfit.display import Grid, counted, percent, probability, resolution, rounded
from bayesfit.files import PathLike, write_text
from bayesfit.frequentist import FitResult
from bayesfit.histfactory import is_workspace
from bayesfit.model import BuiltModel, Model, built_of, input_files
from bayesfit.report import provenance, style
from bayesfit.report.arguments import require, vector_of
from bayesfit.report.gallery import Gallery
from bayesfit.report.parameters import leading_names, pulls_of
from bayesfit.report.section import Run
from bayesfit.studies.comparison import compare_intervals

_POOR_FIT, _CONVERGED = 0.01, 1.01
_FIRST_SCREEN = 6
"""In a longer table, the constrained parameters are folded away."""
_MOST_PIECES = 6


def write_report(
    path: PathLike,
    model: Model,
    fit: FitResult,
    trace: Any,
    *,
    command: str | None = None,
    verdict: diagnosis.Verdict | None = None,
    table: Any = None,
    worded: Callable[[str], str] = str,
) -> None:
    """Write the page, whole or not at all. It needs no network and runs no script.

    `verdict` and `table` are what `verdict` and `compare_intervals` returned, if they have been called.
    `worded` rewrites each note for the reader.
    """
    built = built_of(model)
    require(fit, FitResult, "fit")
    vector_of(built, fit)
    require_trace_of(built, trace, "trace")
    judged, sizes = verdict or diagnosis.verdict(trace), posterior_of(trace).sizes
    run = Run(model, fit, trace, compare_intervals(fit, trace) if table is None else table, judged.good)
    source, gallery, sections = provenance.analysis_file(model), Gallery(run), []
    with progress.task("Drawing", len(gallery.steps())) as advance:
        for step in gallery.steps():
            sections.append(step())
            advance()
    first = sorted(leading_names(fit, _FIRST_SCREEN), key=lambda name: name != model.poi)
    rest = [name for name in run.table.index if name not in first]
    files = input_files(model)
    named = files[0] if source or (files and is_workspace(files[0])) else None
    replicated, draws = judged.p_value, sizes["chain"] * sizes["draw"]
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["worded"] = worded
    template = resources.files("bayesfit.report").joinpath("page.html.jinja").read_text(encoding="utf-8")
    page = environment.from_string(template).render(
        name=f"{named.parent.name}/{named.name}" if named else "",
        facts=_facts(built),
        fit=fit,
        verdict=judged,
        expected=built.is_asimov,
        converged=judged.r_hat <= _CONVERGED,
        poor=any(p is not None and p < _POOR_FIT for p in (fit.p_value, replicated)),
        p_value=probability(fit.p_value),
        predictive_p_value=f"< {1 / draws:.1g}" if replicated == 0 else probability(replicated),
        level=percent(fit.cl),
        rows=[_row(run, name) for name in first],
        more_rows=[_row(run, name) for name in rest],
        more=_summed_up(run, rest),
        limit=gallery.systematics.limit_text,
        modes=_modes(run, judged),
        fixed=[f"{name} = {fit.values[name]:g}" for name in fit.fixed],
        differences=run.table.attrs["notes"],
        sections=[section for section in sections if not section.is_empty],
        command=command,
        seed=record_of(trace).seed,
        chains=f"{counted(sizes['chain'], 'chain')} of {counted(sizes['draw'], 'draw')}",
        model=model._repr_html_(),
        # The file may hold the real data, and a digest depends on them.
        analysis=source[1] if source and not built.is_asimov else None,
        from_files=named is not None,
        inputs=provenance.inputs(model, named.parent if named else None, digests=not built.is_asimov),
        versions=provenance.versions(),
    )
    # A file's name may hold bytes that are no text.
    write_text(path, page.encode("utf-8", "replace").decode("utf-8"))


def _facts(built: BuiltModel) -> list[str]:
    channels = built.channels.values()
    weighted = any(channel.data.weighted for channel in channels)
    merged = any(channel.size < (channel.target >= 0).sum() for channel in channels)
    bins = counted(sum(channel.size for channel in channels), "bin") + (" after merging" if merged else "")
    kind = "expected event" if built.is_asimov else "weighted event" if weighted else "event"
    events = counted(round(sum(channel.n_data for channel in channels)), kind)
    return [
        counted(len(built.free), "free parameter"),
        events if all(channel.needs_positive for channel in channels) else "",
        bins + (f" in {len(channels)} channels" if len(channels) > 1 else ""),
        f"{built.statistic_name} statistic" + (" with the marginal term" if built.marginal else ""),
    ]


def _summed_up(run: Run, names: list[str]) -> str:
    pulls = pulls_of(run.built, run.fit)
    constrained, text = [name for name in names if name in pulls], counted(len(names), "more parameter")
    if not constrained:
        return text
    most = max(constrained, key=lambda name: abs(pulls[name]))
    share = "all" if len(constrained) == len(names) else f"{len(constrained):,}"
    pull = style.minus(f"{round(pulls[most], 2) + 0:.2f}")
    return f"{text}, {share} with a constraint. The largest pull is {pull}σ, of {run.label(most)}."


def _modes(run: Run, verdict: diagnosis.Verdict) -> Grid | None:
    if len(verdict.modes) < 2:
        return None
    names = diagnosis.telling_apart(verdict.modes)
    rows = [
        [f"{100 * mode.mass:.1f} ± {mode.error:.1%}", *(_signs(mode.place(name)) for name in names)]
        for mode in verdict.modes
    ]
    return Grid(["Mass", *(f"{run.label(name)}, central 90%" for name in names)], rows)


def _signs(text: str) -> str:
    return style.minus(text).replace("inf", "∞")


def _pieces(segments: list[tuple[float, float]], error: float | None) -> list[str]:
    """A set, piece by piece. Of several, each is rounded to its own length."""
    texts = []
    for ends in segments[:_MOST_PIECES]:
        own = resolution(sum(ends) / 2, *ends) if len(segments) > 1 and math.isfinite(sum(ends)) else None
        texts.append(_signs(" to ".join(rounded(end, own or error) for end in ends)))
    if hidden := segments[_MOST_PIECES:]:
        texts.append(_signs(f"{len(hidden)} more, up to {hidden[-1][1]:.4g}"))
    return texts or ["none"]


def _row(run: Run, name: str) -> dict[str, Any]:
    """One line of the interval table, all rounded alike."""
    fit, row, sets = run.fit, run.table.loc[name], run.table.attrs["segments"][name]
    error = resolution(row["estimate"], row["minos_lower"], row["minos_upper"])
    error = error or resolution(row["posterior_median"], row["credible_lower"], row["credible_upper"])

    def number(x: float) -> str:
        return "" if math.isnan(x) else _signs(rounded(x, error))

    interval, label, marks = fit.intervals.get(name), run.label(name), []
    is_skipped = (
        not interval
        and fit.valid
        and name in run.built.free
        and name not in run.built.measurability.unmeasurable
    )
    if interval:
        ends = zip(("lower", "upper"), interval.at_bound, strict=True)
        marks = [f"{side} end at a bound" for side, stops in ends if stops]
        marks += [] if interval.method == "minos" else ["from the profile"]
    return {
        "label": label,
        "detail": name if label != name else f"= {fit.formulas[name]}" if name in fit.formulas else "",
        "estimate": number(row["estimate"]),
        "plus": number(row["minos_upper"] - row["estimate"]),
        "minus": number(row["estimate"] - row["minos_lower"]),
        "confidence": ["not asked for"] if is_skipped else _pieces(sets["minos"], error),
        "marks": ", ".join(marks),
        "median": number(row["posterior_median"]),
        "credible": _pieces(sets["credible"], error),
        "r_hat": f"{row['r_hat']:.3f}" if math.isfinite(row["r_hat"]) else "none",
        "ess": f"{row['ess_bulk']:,.0f}" if math.isfinite(row["ess_bulk"]) else "none",
    }
