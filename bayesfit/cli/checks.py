"""The commands that test: histograms, calibration, models against each other, and the paper."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

import bayesfit as bf
from bayesfit.cli import options
from bayesfit.cli.analysis import DEMO_SEED, ONE_SIGMA, require_samplable, sampled
from bayesfit.cli.output import finish, say, show, wrote
from bayesfit.cli.source import Source, is_workspace
from bayesfit.cli.tables import write_table
from bayesfit.display import probability
from bayesfit.errors import InputError
from bayesfit.files import prepare_folder, write_csv

_HISTOGRAM = "file.root:name, a text file of bare counts, or a table with a row for each bin."
_FOR_TABLES = "For tables, name the column of bin contents with --values, and of errors with --errors."


def _require_histogram(source: str) -> None:
    from bayesfit.inputs import read_histogram

    try:
        read_histogram(source, prediction=True)
    except InputError as error:
        if ".root" in source.lower():
            raise
        # The reader's own remedy for a table is the analysis file's.
        reason = re.sub(r"[^.]*BinnedTable.*", "", str(error))
        raise InputError(f"{reason} {_FOR_TABLES}".strip()) from None


def test(
    data: Annotated[str, typer.Argument(metavar="DATA", help=_HISTOGRAM)],
    simulated: Annotated[str, typer.Argument(metavar="SIMULATED", help=_HISTOGRAM)],
    values: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The tables' column of contents.")
    ] = None,
    errors: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Their column of errors; the data may lack it.")
    ] = None,
    entries: Annotated[
        float | None, typer.Option(min=1, help="The number of events behind the simulated table.")
    ] = None,
    statistic: Annotated[str, typer.Option(help="As in the analysis file.")] = "median",
) -> None:
    """Test whether a histogram and a weighted one have the same shape."""
    from bayesfit.frequentist.paired_tables import paired_histograms

    if values is None:
        if errors or entries:
            raise InputError(_FOR_TABLES)
        for source in (data, simulated):
            _require_histogram(source)
        show(bf.homogeneity_test(data, simulated, statistic=statistic))
        return
    first, second, notes = paired_histograms(data, simulated, values, errors, entries)
    result = bf.homogeneity_test(first, second, statistic=statistic)
    result.notes.extend(notes)
    show(result)


def calibrate(
    file: options.File,
    toys: Annotated[int, typer.Option(min=1, help="How many.")] = 1000,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="DIR", help="By default FILE-calibration.")
    ] = None,
    seed: options.Seed = None,
    at: Annotated[
        list[str] | None, typer.Option(metavar="NAME=NUMBER", help="A true value; by default the best fit.")
    ] = None,
    from_prior: Annotated[
        bool, typer.Option("--from-prior", help="Draw each toy's truth from the prior.")
    ] = False,
    cl: Annotated[
        list[float] | None, typer.Option(help="A level; may be repeated. By default 0.6827.")
    ] = None,
    interval: options.Intervals = None,
    sample: Annotated[bool, typer.Option("--sample", help="Sample each toy too.")] = False,
    draws: options.Draws = 500,
    tune: options.Tune = 200,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    patch: options.Patch = None,
    measurement: options.Measurement = None,
) -> None:
    """Check bias, coverage and the p-value with pseudo-experiments.

    Toys are saved as they finish, and the same command goes on from there.
    """
    if at and from_prior:
        raise InputError("Give --at or --from-prior, not both.")
    model, where = Source(file, patch, measurement).model(), options.executor(workers, scheduler)
    folder = prepare_folder(options.beside(file, output, "calibration"))
    study = bf.calibrate(
        model,
        toys=toys,
        values="prior" if from_prior else options.assignments(at, "--at", model.poi) if at else None,
        seed=seed,
        executor=where,
        cl=cl or ONE_SIGMA,
        intervals=interval or True,
        sample=sample,
        draws=draws,
        tune=tune,
        checkpoint=folder,
    )
    paths = [folder / "toys.csv", folder / "summary.csv"]
    write_table(paths[0], study.toys.reset_index())
    write_csv(paths[1], study.table.reset_index())
    show(study)
    if study.names and study.failed < toys:
        from bayesfit.report.pictures import write_calibration

        paths.append(folder / "calibration.png")
        write_calibration(paths[-1], study)
    wrote(*paths)
    finish(study.failed < toys)


def nested(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="The analysis file or workspace of the wider model.")
    ],
    null: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=NUMBER|FILE",
            help="Values that make the narrower model, or its file. In a workspace, by default no signal.",
        ),
    ] = None,
    toys: Annotated[int | None, typer.Option(min=1, help="Take the p-value from this many toys.")] = None,
    bayes: Annotated[bool, typer.Option("--bayes", help="Add the Bayes factor.")] = False,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="DIR", help="For toys; by default FILE-nested.")
    ] = None,
    seed: options.Seed = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    patch: options.Patch = None,
    measurement: options.Measurement = None,
) -> None:
    """Test a model against a narrower one that it contains."""
    model, where = Source(file, patch, measurement).model(), options.executor(workers, scheduler)
    narrow: Any
    if null and len(null) == 1 and (other := Path(null[0])).is_file():
        narrow = Source(other, measurement=measurement if is_workspace(other) else None).model()
    elif null or model.poi:
        narrow = options.assignments(null or ["0"], "--null", model.poi)
    else:
        raise InputError("Give the narrower model with --null: as NAME=NUMBER, or as its file.")
    if bayes:
        require_samplable(model)
    folder = options.beside(file, output, "nested") if toys else None
    show(result := bf.nested_test(narrow, model, toys=toys, seed=seed, executor=where, checkpoint=folder))
    if bayes:
        show(factor := bf.bayes_factor(narrow, model, seed=seed))
        finish(factor.valid)
    finish(result.valid)


def rank(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Analysis files or workspaces of the same data.")
    ],
    loo: Annotated[bool, typer.Option(help="Whether to sample each model and rank by LOO too.")] = True,
    seed: options.Seed = None,
    patch: options.Patch = None,
    measurement: options.Measurement = None,
) -> None:
    """Rank models by p-value, by leave-one-out prediction and by evidence."""
    from bayesfit.model import built_of
    from bayesfit.studies.ranking import require_same_data

    # The options hold for every workspace. If there is none, they are refused.
    patched = [file for file in files if is_workspace(file)] or files
    models = {
        str(file): (Source(file, patch, measurement) if file in patched else Source(file)).model()
        for file in files
    }
    if loo:
        require_same_data({name: built_of(model) for name, model in models.items()})
    traces = {
        name: sampled(model, seed=seed, predictive=True)
        for name, model in models.items()
        if loo and built_of(model).free
    }
    show(table := bf.rank_models(models, loo=loo, traces=traces))
    finish(table.attrs["valid"])


def reproduce(
    output: options.Folder = Path("bayesfit-paper"),
    runs: Annotated[int, typer.Option(min=2, help="For each of Table 1's 42 cells.")] = 10_000,
    seed: Annotated[int, typer.Option(min=0, help="For the examples and the table.")] = DEMO_SEED,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Reproduce the paper's examples, figures and Table 1.

    Runs are saved as they finish, and the same command goes on from there.
    """
    from bayesfit.report.pictures import write_paper_figure
    from bayesfit.studies.reproduction import CELL, NUMBERS, example_fit, table1

    where, folder, paths, valid = options.executor(workers, scheduler), prepare_folder(output), [], []
    for number in (1, 2):
        found = example_fit(f"example{number}", seed)
        paths += [folder / f"example{number}.json", folder / f"figure{number}.png"]
        found.fit.save(paths[-2])
        write_paper_figure(paths[-1], found)
        test = found.true_test
        typer.echo(
            f"{found.example.title}. True histograms: {test.statistic:.2f}, ndof {test.ndof}, "
            f"p-value {probability(test.p_value)}."
        )
        show(found.fit)
        valid.append(found.fit.valid)
    say(f"Table 1 takes {42 * runs:,} fits.")
    table = table1(runs=runs, seed=seed, executor=where, checkpoint=folder)
    paths += [folder / "table1.csv", folder / "table1_beside_paper.csv"]
    write_csv(paths[-2], table.found[CELL + NUMBERS].round(4))
    write_csv(paths[-1], table.beside_the_paper().round(4))
    show(table)
    wrote(*paths)
    finish(*valid)
