"""The commands for scans, contours and limits."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import bayesfit as bf
from bayesfit.cli import options
from bayesfit.cli.analysis import sampled
from bayesfit.cli.output import finish, show, tell, wrote
from bayesfit.errors import InputError
from bayesfit.files import prepare_file, prepare_folder, write_csv

if TYPE_CHECKING:
    from bayesfit.model import Model

Posterior = Annotated[bool, typer.Option(help="Whether to set the posterior beside it, sampling if need be.")]


def _posterior(model: "Model", saved: Path | None, wanted: bool, seed: int | None) -> tuple[Any, bool]:
    """The trace, if one is wanted, and whether it can be trusted."""
    if not wanted:
        return None, True
    if saved is None:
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
    parameters: Annotated[list[str], typer.Argument(metavar="NAME [NAME]", help="One parameter, or two.")],
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="FILE", help="A .png, .pdf or .svg.")
    ] = Path("scan.png"),
    cl: Annotated[
        list[float] | None, typer.Option(help="A level; may be repeated. By default 0.6827 and 0.95.")
    ] = None,
    points: Annotated[int | None, typer.Option(help="Along each axis.")] = None,
    trace: options.Trace = None,
    posterior: Posterior = True,
    seed: options.Seed = None,
) -> None:
    """Draw a profile or confidence contours over the posterior.

    The grid's values go into a .csv beside the picture.
    """
    from bayesfit.frequentist.scanning import checked_names
    from bayesfit.model import built_of
    from bayesfit.report.pictures import write_scan
    from bayesfit.statistics.distribution import ONE_SIGMA, threshold

    if output.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"The picture {output} must end in .png, .pdf or .svg.")
    prepare_file(output)
    numbers = prepare_file(output.with_name(f"{output.name}.csv"))
    model, levels = bf.load(file), cl or [ONE_SIGMA, 0.95]
    checked_names(built_of(model), parameters)
    for level in levels:
        threshold(level)
    draws, good = _posterior(model, trace, posterior, seed)
    found = bf.scan(model, parameters, cl=levels, points=points)
    write_csv(numbers, found.to_frame())
    write_scan(output, found, draws)
    show(found)
    wrote(output, numbers)
    finish(found.valid, good)


def limit(
    file: options.File,
    parameter: Annotated[str, typer.Argument(metavar="NAME", help="The parameter.")],
    cl: options.Level = 0.9,
    side: Annotated[str, typer.Option(help="both for Feldman–Cousins; upper or lower for a limit.")] = "both",
    toys: Annotated[int, typer.Option(min=1, help="At each value that is tested.")] = 2000,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="DIR", help="By default FILE-limit.")
    ] = None,
    trace: options.Trace = None,
    posterior: Posterior = True,
    seed: options.Seed = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """A Feldman–Cousins interval or a limit from toys, beside the credible one.

    Toys are saved as they finish, and the same command goes on from there.
    """
    from bayesfit.frequentist.scanning import require_measurable
    from bayesfit.model import built_of

    model, where = bf.load(file), options.executor(workers, scheduler)
    require_measurable(built_of(model), parameter)
    folder = prepare_folder(options.beside(file, output, "limit"))
    draws, good = _posterior(model, trace, posterior, seed)
    found = bf.feldman_cousins(
        model,
        parameter,
        cl=cl,
        side=side,
        toys=toys,
        seed=seed,
        executor=where,
        trace=draws,
        checkpoint=folder,
    )
    write_csv(folder / "belt.csv", found.belt.reset_index())
    show(found)
    wrote(folder / "belt.csv")
    finish(found.valid, good)
