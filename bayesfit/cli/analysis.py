"""The commands from an analysis file to its results."""

import logging
import shlex
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import bayesfit as bf
from bayesfit import progress
from bayesfit.cli import options
from bayesfit.cli.output import INTERRUPTED, finish, say, show, tell, worded, wrote
from bayesfit.cli.source import Source
from bayesfit.cli.tables import write_intervals
from bayesfit.errors import InputError, suggest
from bayesfit.files import prepare_file, prepare_folder

if TYPE_CHECKING:
    from bayesfit.model import Model

ONE_SIGMA = 0.6827
DEMO_SEED = 8
_EXAMPLE_FILES = ("analysis.toml", "data.csv", "simulation.parquet")


def demo(
    output: options.Folder = Path("bayesfit-demo"),
    seed: Annotated[int, typer.Option(min=0, help="For the events and the chains.")] = DEMO_SEED,
) -> None:
    """Generate the paper's Example 2, and run both paths on it."""
    generated = bf.examples.example2(seed=seed)
    folder = prepare_folder(output / "example2")
    say(
        f"{generated.title}, generated with "
        + ", ".join(f"{k} = {x:g}" for k, x in generated.truth.items())
        + "."
    )
    run(generated.write(folder), output, seed)


def example(
    name: Annotated[str, typer.Argument(metavar="NAME", help="example1 or example2.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write it.")],
    seed: Annotated[int, typer.Option(min=0, help="For the events.")] = DEMO_SEED,
    force: Annotated[bool, typer.Option("--force", help="Replace files that are there.")] = False,
) -> None:
    """Write an example's data and analysis file, to start from."""
    from bayesfit.studies.examples import EXAMPLES

    generate = EXAMPLES.get(name) or EXAMPLES.get(f"example{name}")
    if generate is None:
        raise InputError(f"There is no example {name!r}. {suggest(name, EXAMPLES)}")
    if not force and (taken := [item for item in _EXAMPLE_FILES if (folder / item).exists()]):
        raise InputError(f"{folder / taken[0]} exists. Choose another folder, or add --force.")
    file = generate(seed=seed).write(folder)
    wrote(*(folder / item for item in _EXAMPLE_FILES))
    say(f"Next: bayesfit run {shlex.quote(str(file))} -o results")


def check(file: options.File, patch: options.Patch = None, measurement: options.Measurement = None) -> None:
    """Read everything, and print the model and its notes without fitting."""
    model = Source(file, patch, measurement).described()
    if any(parameter.prior is not None for parameter in model.parameters.values()):
        from bayesfit.bayesian.priors import priors_of
        from bayesfit.model import built_of

        priors_of(built_of(model, needs_data=False))
    show(model)


def fit(
    file: options.File,
    as_json: Annotated[bool, typer.Option("--json", help="Print what FitResult.save writes.")] = False,
    cl: options.Level = ONE_SIGMA,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="FILE", help="Save the JSON too.")
    ] = None,
    interval: options.Intervals = None,
    patch: options.Patch = None,
    measurement: options.Measurement = None,
    asimov: options.Asimov = False,
    at: options.Truth = None,
    events: options.Events = None,
) -> None:
    """Find the best fit, its p-value and MINOS intervals."""
    if output:
        prepare_file(output)
    model = Source(file, patch, measurement, asimov, at, events).model()
    result = bf.fit(model, cl=cl, intervals=interval or True)
    if output:
        result.save(output)
    if as_json:
        typer.echo(result.to_json(), nl=False)
        tell(result.notes)
    else:
        show(result)
    finish(result.valid)


def sampled(model: "Model", save_to: Path | None = None, **settings: Any) -> Any:
    """A trace, with PyMC's own messages kept out of the way. After Ctrl-C its draws are saved, and that is all."""
    with progress.task("Loading the sampler"):
        from bayesfit.bayesian.traces import record_of, save_trace, scalars_of

        sample_model = bf.sample
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    with redirect_stdout(sys.stderr):
        given = {name: value for name, value in settings.items() if value is not None}
        trace = sample_model(model, compute_convergence_checks=False, **given)
    if save_to:
        save_trace(trace, save_to)
    if next(iter(scalars_of(trace).values())).size < (record_of(trace).draws or 0):
        raise typer.Exit(INTERRUPTED)
    return trace


def require_samplable(model: "Model") -> None:
    from bayesfit.bayesian.priors import priors_of, require_proper
    from bayesfit.model import built_of

    require_proper(priors_of(built_of(model)))


def sample(
    file: options.File,
    output: Annotated[Path, typer.Option("-o", "--output", metavar="FILE", help="The NetCDF file.")] = Path(
        "trace.nc"
    ),
    seed: options.Seed = None,
    draws: options.Draws = 1000,
    tune: options.Tune = 1000,
    chains: options.Chains = 4,
    cores: options.Cores = None,
    target_accept: options.TargetAccept = 0.9,
    patch: options.Patch = None,
    measurement: options.Measurement = None,
    asimov: options.Asimov = False,
    at: options.Truth = None,
    events: options.Events = None,
) -> None:
    """Sample the posterior with NUTS, and save the trace."""
    prepare_file(output)
    model = Source(file, patch, measurement, asimov, at, events).model()
    tell(model.notes)
    trace = sampled(
        model,
        output,
        seed=seed,
        draws=draws,
        tune=tune,
        chains=chains,
        cores=cores,
        target_accept=target_accept,
    )

    from bayesfit.cli.posterior import PosteriorTable

    show(PosteriorTable(trace, ONE_SIGMA))
    show(verdict := bf.verdict(trace))
    wrote(output)
    finish(verdict.good)


def run(
    file: options.File,
    output: options.Folder = Path("bayesfit-results"),
    seed: options.Seed = None,
    cl: options.Level = ONE_SIGMA,
    draws: options.Draws = 1000,
    tune: options.Tune = 1000,
    chains: options.Chains = 4,
    cores: options.Cores = None,
    target_accept: options.TargetAccept = 0.9,
    interval: options.Intervals = None,
    patch: options.Patch = None,
    measurement: options.Measurement = None,
    asimov: options.Asimov = False,
    at: options.Truth = None,
    events: options.Events = None,
) -> None:
    """Fit, sample and compare: writes fit.json, trace.nc, intervals.csv and report.html."""
    folder = prepare_folder(output)
    paths = [prepare_file(folder / name) for name in ("fit.json", "trace.nc", "intervals.csv", "report.html")]
    source = Source(file, patch, measurement, asimov, at, events)
    model = source.model()
    require_samplable(model)
    best = bf.fit(model, cl=cl, intervals=interval or True)
    best.save(paths[0])
    # If this run stops early, an earlier one's files must not pass for its results.
    for path in paths[1:]:
        if path.exists():
            path.replace(path.with_stem(f"{path.stem}.previous"))
    show(best)

    trace = sampled(
        model,
        paths[1],
        seed=seed,
        draws=draws,
        tune=tune,
        chains=chains,
        cores=cores,
        target_accept=target_accept,
    )
    table, verdict = bf.compare_intervals(best, trace), bf.verdict(trace)
    write_intervals(paths[2], table)
    show(table)
    show(verdict)
    with progress.task("Writing the report"):
        from bayesfit.bayesian.traces import record_of
        from bayesfit.report.page import write_report

        settings = {"seed": record_of(trace).seed, "cl": cl, "draws": draws, "tune": tune, "chains": chains}
        flags = [f"--{name}={value}" for name, value in {**settings, "target-accept": target_accept}.items()]
        flags += [f"--interval={name}" for name in interval or ()]
        command = shlex.join(["bayesfit", "run", *source.arguments, "-o", str(output), *flags])
        write_report(
            paths[3], model, best, trace, command=command, verdict=verdict, table=table, worded=worded
        )
    for path in paths[1:]:
        path.with_stem(f"{path.stem}.previous").unlink(missing_ok=True)
    wrote(*paths)
    finish(best.valid, verdict.good)
