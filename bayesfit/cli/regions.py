"""The commands for scans, contours, limits and impacts."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import bayesfit as bf
from bayesfit.cli import options
from bayesfit.cli.analysis import require_samplable, sampled
from bayesfit.cli.output import finish, show, tell, wrote
from bayesfit.cli.source import Source, parameter_of
from bayesfit.cli.tables import write_table
from bayesfit.errors import InputError, suggest
from bayesfit.files import prepare_folder

if TYPE_CHECKING:
    from bayesfit.model import Model

_LEVELS, _FC_TOYS = {"fc": 0.9, "cls": 0.95}, 2000

Posterior = Annotated[bool, typer.Option(help="Whether to set the posterior beside it, sampling if need be.")]


def _posterior(model: "Model", saved: Path | None, wanted: bool, seed: int | None) -> tuple[Any, bool]:
    """The trace, if one is wanted, and whether it can be trusted."""
    if not wanted:
        return None, True
    if saved is None:
        try:
            require_samplable(model)
        except InputError as error:
            raise InputError(f"{error} Or leave the posterior out, with --no-posterior.") from None
        trace = sampled(model, seed=seed, predictive=False)
    else:
        from bayesfit.bayesian.groups import require_trace_of
        from bayesfit.bayesian.traces import open_trace
        from bayesfit.model import built_of

        trace = open_trace(saved)
        require_trace_of(built_of(model), trace, saved.name)
    verdict = bf.verdict(trace)
    tell(verdict.faults)
    return trace, verdict.good


def scan(
    file: options.File,
    parameters: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="NAME [NAME]", help="One parameter, or two; in a workspace, by default its own."
        ),
    ] = None,
    output: options.Picture = Path("scan.png"),
    cl: Annotated[
        list[float] | None, typer.Option(help="A level; may be repeated. By default 0.6827 and 0.95.")
    ] = None,
    points: Annotated[int | None, typer.Option(help="Along each axis.")] = None,
    trace: options.Trace = None,
    posterior: Posterior = True,
    seed: options.Seed = None,
    patch: options.Patch = None,
    measurement: options.Measurement = None,
    asimov: options.Asimov = False,
    at: options.Truth = None,
    events: options.Events = None,
) -> None:
    """Draw a profile or confidence contours over the posterior.

    The grid's values go into a .csv beside the picture.
    """
    from bayesfit.frequentist.scanning import checked_names
    from bayesfit.model import built_of
    from bayesfit.report.pictures import write_scan
    from bayesfit.statistics.distribution import ONE_SIGMA, threshold

    (numbers,) = options.picture_with_tables(output, ".csv")
    model, levels = Source(file, patch, measurement, asimov, at, events).model(), cl or [ONE_SIGMA, 0.95]
    names = checked_names(built_of(model), parameters or [parameter_of(model, None)])
    for level in levels:
        threshold(level)
    draws, good = _posterior(model, trace, posterior, seed)
    found = bf.scan(model, names, cl=levels, points=points)
    write_table(numbers, found.to_frame(), asimov=asimov)
    write_scan(output, found, draws)
    show(found)
    wrote(output, numbers)
    finish(found.valid, good)


def limit(
    file: options.File,
    parameter: options.Name = None,
    method: Annotated[
        str, typer.Option(metavar="fc|cls", help="Feldman–Cousins, or a CLs upper limit with its bands.")
    ] = "fc",
    cl: Annotated[
        float | None, typer.Option(help="The confidence level; by default 0.9, and 0.95 for cls.")
    ] = None,
    side: Annotated[
        str | None, typer.Option(help="For fc: both, the default, or upper or lower for a limit.")
    ] = None,
    toys: Annotated[
        int | None,
        typer.Option(min=1, help=f"At each value that is tested; by default {_FC_TOYS}, and none for cls."),
    ] = None,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="DIR", help="By default FILE-limit.")
    ] = None,
    trace: options.Trace = None,
    posterior: Posterior = True,
    seed: options.Seed = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    patch: options.Patch = None,
    measurement: options.Measurement = None,
    asimov: options.Asimov = False,
    at: options.Truth = None,
    events: options.Events = None,
) -> None:
    """A Feldman–Cousins interval or a limit, beside the credible one.

    Toys are saved as they finish, and the same command goes on from there. With --asimov, the parameter's
    true value is 0 unless --at gives another.
    """
    from bayesfit.frequentist.scanning import require_measurable
    from bayesfit.model import built_of
    from bayesfit.statistics.distribution import threshold
    from bayesfit.studies.cls import require_signal

    if (method := method.lower()) not in _LEVELS:
        raise InputError(f"There is no method {method!r}. {suggest(method, _LEVELS)}")
    if method == "cls" and side is not None:
        raise InputError("--method cls gives an upper limit, and takes no --side.")
    threshold(cl := _LEVELS[method] if cl is None else cl)
    source, where = Source(file, patch, measurement, asimov, at, events), options.executor(workers, scheduler)
    model = source.described()
    name = parameter_of(model, parameter)
    built_of(model, needs_data=False).require_known([name], "the parameters asked for")
    model = source.with_data(model, zero=name)
    (require_signal if method == "cls" else require_measurable)(built_of(model), name)
    folder = prepare_folder(options.beside(file, output, "limit"))
    draws, good = _posterior(model, trace, posterior, seed)
    shared: dict[str, Any] = {"cl": cl, "seed": seed, "executor": where, "trace": draws, "checkpoint": folder}
    found: Any
    if method == "cls":
        from bayesfit.report.pictures import write_limit

        found, paths = (
            bf.upper_limit(model, name, toys=toys, **shared),
            [folder / "cls.csv", folder / "cls.png"],
        )
        write_table(paths[0], found.curve.reset_index(), asimov=asimov)
        write_limit(paths[1], found)
    else:
        found = bf.feldman_cousins(model, name, side=side or "both", toys=toys or _FC_TOYS, **shared)
        paths = [folder / "belt.csv"]
        write_table(paths[0], found.belt.reset_index(), asimov=asimov)
    show(found)
    wrote(*paths)
    finish(found.valid, good)


def impacts(
    file: options.File,
    parameter: options.Name = None,
    output: options.Picture = Path("impacts.png"),
    group: Annotated[
        list[str] | None,
        typer.Option(
            metavar="LABEL=PATTERN", help="A row of the breakdown, as in jets=JET_*; may be repeated."
        ),
    ] = None,
    trace: options.Trace = None,
    posterior: Annotated[
        bool | None,
        typer.Option(help="Whether to set the posterior beside the fit; by default only with --trace."),
    ] = None,
    seed: options.Seed = None,
    patch: options.Patch = None,
    measurement: options.Measurement = None,
    asimov: options.Asimov = False,
    at: options.Truth = None,
    events: options.Events = None,
) -> None:
    """Pulls, ranked impacts, and the error taken apart by its sources.

    Both tables go into .csv files beside the picture.
    """
    from bayesfit.report.pictures import write_impacts
    from bayesfit.studies.breakdown import breakdown_of
    from bayesfit.studies.impacts import impacts_of
    from bayesfit.studies.local_fit import local_fit

    paths, groups = options.picture_with_tables(output, ".csv", ".breakdown.csv"), _groups(group or [])
    model = Source(file, patch, measurement, asimov, at, events).model()
    fit = local_fit(model, parameter_of(model, parameter))
    parts = breakdown_of(fit, groups or None)
    draws, good = _posterior(model, trace, trace is not None if posterior is None else posterior, seed)
    ranking = impacts_of(fit, draws)
    for path, table in zip(paths, (ranking, parts), strict=True):
        write_table(path, table.reset_index(), asimov=asimov)
    write_impacts(output, ranking, parts)
    show(*([ranking] if len(ranking) else []), parts)
    wrote(output, *paths)
    finish(ranking.attrs["valid"], good)


def _groups(items: list[str]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for item in items:
        label, _, pattern = (part.strip() for part in item.partition("="))
        if not (label and pattern):
            raise InputError(f"--group takes LABEL=PATTERN, as in --group 'jets=JET_*', not {item!r}.")
        groups.setdefault(label, []).append(pattern)
    return groups
