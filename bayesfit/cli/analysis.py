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
from bayesfit.cli.output import INTERRUPTED, finish, say, show, tell, wrote
from bayesfit.display import Grid, resolution, rounded
from bayesfit.errors import InputError, suggest
from bayesfit.files import prepare_file, prepare_folder, write_csv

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


def check(file: options.File) -> None:
    """Read everything, and print the model and its notes without fitting."""
    model = bf.load(file)
    if any(parameter.prior is not None for parameter in model.parameters.values()):
        from bayesfit.bayesian.priors import priors_of
        from bayesfit.model import built_of

        priors_of(built_of(model))
    show(model)


def fit(
    file: options.File,
    as_json: Annotated[bool, typer.Option("--json", help="Print what FitResult.save writes.")] = False,
    cl: options.Level = ONE_SIGMA,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="FILE", help="Save the JSON too.")
    ] = None,
) -> None:
    """Find the best fit, its p-value and MINOS intervals."""
    if output:
        prepare_file(output)
    result = bf.fit(bf.load(file), cl=cl)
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
    with progress.task("Loading PyMC"):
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


def _require_samplable(model: "Model") -> None:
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
) -> None:
    """Sample the posterior with NUTS, and save the trace."""
    prepare_file(output)
    model = bf.load(file)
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

    import numpy as np

    from bayesfit.bayesian import compat
    from bayesfit.bayesian.traces import record_of, scalars_of

    rows = []
    for name, values in scalars_of(trace).items():
        numbers = float(np.median(values)), *compat.hdi(values, ONE_SIGMA)
        diagnostics = f"{compat.r_hat(values):.3f}", f"{compat.ess_bulk(values):.0f}"
        rows.append([name, *(rounded(x, resolution(*numbers)) for x in numbers), *diagnostics])
    typer.echo(f"Medians and highest-density intervals at 68.27% (seed {record_of(trace).seed}):\n")
    typer.echo(Grid(["parameter", "median", "lower", "upper", "R̂", "ESS"], rows).text() + "\n")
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
) -> None:
    """Fit, sample and compare: writes fit.json, trace.nc, intervals.csv and report.html."""
    folder = prepare_folder(output)
    paths = [prepare_file(folder / name) for name in ("fit.json", "trace.nc", "intervals.csv", "report.html")]
    model = bf.load(file)
    _require_samplable(model)
    best = bf.fit(model, cl=cl)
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
    write_csv(paths[2], table.reset_index())
    show(table)
    show(verdict)
    with progress.task("Writing the report"):
        from bayesfit.bayesian.traces import record_of
        from bayesfit.report.page import write_report

        settings = {"seed": record_of(trace).seed, "cl": cl, "draws": draws, "tune": tune, "chains": chains}
        flags = [f"--{name}={value}" for name, value in {**settings, "target-accept": target_accept}.items()]
        write_report(
            paths[3],
            model,
            best,
            trace,
            command=shlex.join(["bayesfit", "run", str(file), "-o", str(output), *flags]),
        )
    for path in paths[1:]:
        path.with_stem(f"{path.stem}.previous").unlink(missing_ok=True)
    wrote(*paths)
    finish(best.valid, verdict.good)
